"""The starting fiducial, and how far up in l it must go."""

from collections.abc import Sequence

import numpy as np

from .engine.instrument import Instrument
from .errors import EclipseError
from .progress import log
from .spectra import diagonal

# Signal below this share of the pixel noise is left out of the covariance.
NEGLIGIBLE = 0.01


def without_te(dl: np.ndarray) -> np.ndarray:
    """The spectrum with TE = TB = 0."""
    dl = dl.copy()
    if dl.shape[1] == 3:
        dl[:, 0, 1:] = dl[:, 1:, 0] = 0
    return dl


def white_cl(instrument: Instrument) -> np.ndarray:
    """The C_l of white noise as deep as the pixel noise, for each field."""
    pixels, variance = instrument.pixels, instrument.noise.diagonal()
    if not instrument.noisy:
        return np.zeros(len(pixels.fields))
    return np.array([pixels.area / np.mean(variance[s] ** -0.5) ** 2 for s in pixels.spans])


def noise_dl(instruments: Sequence[Instrument], lmax: int) -> np.ndarray:
    """(multipoles, fields) noise as beam-corrected D_l; the geometric mean of two maps."""
    each = []
    for one in instruments:
        cl = (white_cl(one) + diagonal(one.noise_spectrum))[: lmax + 1]
        power = one.response[: lmax + 1] ** 2
        each.append(cl / np.where(power > 0, power, np.inf))
    return np.asarray(np.sqrt(each[0] * each[-1]))


def default_lmax_signal(
    instruments: Sequence[Instrument], dl: np.ndarray, lmax: int, shortest: str | None
) -> int:
    """The last multipole whose power in the map is not negligible beside the noise.

    The inputs end together, at 4 Nside or where the one named by `shortest` does.
    """
    ratio = np.max(
        [diagonal(one.observed(dl)) / np.maximum(white_cl(one), 1e-100) for one in instruments],
        axis=(0, 2),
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
    level = f"the signal is still {ratio[end]:.2g} times the noise"
    if not all(one.noisy for one in instruments):
        level = "there is still signal, and no noise"
    if shortest and ratio[end] > 1:
        raise EclipseError(
            f"{shortest} is too short: it ends at l = {end}, where {level}. Extend it to 4 "
            f"Nside, or set lmax_signal: {end} if the map has no power above that."
        )
    log.warning(
        "lmax_signal = %d, the end of %s, where %s. Power above it biases the top "
        "multipoles: smooth the map further, or count that power as noise.",
        end,
        shortest or "what Nside allows",
        level,
    )
    return end
