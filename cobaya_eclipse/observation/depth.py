"""How deep a map is, and how far up in l its signal therefore matters."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..engine.basis import Basis
from ..engine.dense.pixel import add_noise
from ..engine.dense.tiles import Tiles
from ..engine.indexing import Modes
from ..engine.instrument import Instrument
from ..errors import EclipseError
from ..runtime.doubts import doubt
from ..runtime.progress import log
from ..spectra import diagonal, quotient

# Signal below this share of the pixel noise is left out of the covariance. A smaller share would
# take more multipoles, and so more time, to model less of the variance.
NEGLIGIBLE = 0.01
# A noise spectrum that ends below this share of it is in the map only that far, as after `prepare`,
# or else changes chi2 too little to matter.
_FAINT_NOISE = 0.05


def white_cl(instrument: Instrument) -> np.ndarray:
    """The C_l of white noise as deep as the pixel noise, for each field."""
    pixels, variance = instrument.pixels, instrument.noise.diagonal()
    if not instrument.noisy:
        return np.zeros(len(pixels.fields))
    return np.array([pixels.area / np.mean(variance[s] ** -0.5) ** 2 for s in pixels.spans])


def noise_dl(instruments: Sequence[Instrument], lmax: int) -> np.ndarray:
    """(multipoles, fields) noise as beam-corrected D_l; the geometric mean of several maps."""
    each = []
    for instrument in instruments:
        cl = (white_cl(instrument) + diagonal(instrument.noise_spectrum))[: lmax + 1]
        power = instrument.response[: lmax + 1] ** 2
        each.append(quotient(cl, power))
    return np.asarray(
        np.sqrt(each[0] * each[-1])
        if len(each) < 3
        else np.prod(np.power(each, 1 / len(each)), axis=0)
    )


def _dense_cl(instrument: Instrument) -> np.ndarray:
    """(multipoles, fields): the white C_l that would weight each multipole as dense noise does.

    Smoothed noise lies far below its diagonal at high l. A few random skies of each
    multipole measure that.
    """
    pixels, white = instrument.pixels, white_cl(instrument)
    result, factor = np.tile(white, (instrument.lmax + 1, 1)), Tiles(pixels.size)
    add_noise(factor, instrument)
    factor.set_diagonal(factor.diagonal() * (1 + 1e-6))
    try:
        factor.cholesky()
    except np.linalg.LinAlgError:
        return 1e-6 * result
    modes = Modes(pixels.fields, 2, instrument.lmax)
    basis, signs = Basis(pixels, modes), np.random.default_rng(0).choice([-1.0, 1.0], modes.count)
    for field in range(modes.width):
        alm = np.zeros((modes.count, modes.width, modes.lmax - 1))
        alm[np.arange(modes.count), field, modes.ell - 2] = signs
        probes = basis.synthesise(alm.reshape(modes.size, -1))
        weight = np.einsum("pl,pl->l", probes, factor.solve(probes)) / (probes**2).sum(axis=0)
        # Near the diagonal's own level, the difference is only the probes' scatter.
        level = pixels.area / weight
        result[2:, field] = np.where(level < 0.5 * white[field], level, white[field])
    return result


def signal_over_noise(instrument: Instrument, dl: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """(multipoles,): the greatest signal-to-noise ratio of any field; infinite with no noise."""
    signal = diagonal(instrument.observed(dl))
    ratio = np.where((noise == 0) & (signal > 0), np.inf, quotient(signal, noise))
    return np.asarray(ratio.max(axis=1))


def default_lmax_signal(
    instruments: Sequence[Instrument], dl: np.ndarray, lmax: int, shortest: str | None
) -> int:
    """The last multipole whose power in the map is not negligible beside the noise.

    The inputs end together, at 4 Nside or where the one named by `shortest` does.
    """
    depths = [
        _dense_cl(instrument) if instrument.dense and instrument.noisy else white_cl(instrument)
        for instrument in instruments
    ]
    ratio = np.max(
        [signal_over_noise(i, dl, n) for i, n in zip(instruments, depths, strict=True)], 0
    )
    end = len(ratio) - 1
    chosen = max(lmax, int(np.flatnonzero(ratio > NEGLIGIBLE).max(initial=0)))
    if ratio[end] <= NEGLIGIBLE:
        log.info(
            "lmax_signal = %d: above it the signal is under %.0f%% of the noise.",
            chosen,
            100 * NEGLIGIBLE,
        )
        return chosen
    skies = [
        replace(instrument, noise_spectrum=0 * instrument.noise_spectrum)
        for instrument in instruments
    ]
    sky = max(
        signal_over_noise(instrument, dl, n)[end]
        for instrument, n in zip(skies, depths, strict=True)
    )
    if sky <= NEGLIGIBLE and ratio[end] < _FAINT_NOISE:
        log.info("lmax_signal = %d, as far as the noise spectrum can be followed.", end)
        return end
    level = f"the signal is still {ratio[end]:.2g} times the noise"
    if not all(instrument.noisy for instrument in instruments):
        level = "there is still signal, and no noise"
    if shortest and any(
        signal_over_noise(instrument, dl, white_cl(instrument))[end] > 1
        for instrument in instruments
    ):
        raise EclipseError(
            f"{shortest} is too short: it ends at l = {end}, where {level}. Extend it to 4 "
            f"Nside, or set lmax_signal: {end} if the map has no power above that."
        )
    doubt(
        "lmax_signal = %d, the end of %s, where %s. Power above it biases the top "
        "multipoles: smooth the map further, or count that power as noise.",
        end,
        shortest or "what Nside allows",
        level,
    )
    return end
