"""Foregrounds for simulated skies: the user's maps, or Gaussian ones."""

from collections.abc import Iterator

import numpy as np

from ..engine.transform import multipoles
from ..errors import EclipseError
from ..observation.dataset import Dataset
from ..observation.map_data import MapData
from ..observation.sphere import analysed, synthesised
from ..runtime.progress import log
from ..spectra import dl_to_cl
from .matching import bands_of
from .seds import ForegroundModel

# D_l of E and of B at l = 80, in uK_RJ^2 at the reference frequency, and its slope. They are
# about what Planck finds on half of the sky.
_POWER = {"dust": (0.72, 0.38, -0.42), "synchrotron": (1.9, 0.6, -0.8)}
# The indices' fields have C_l proportional to (l + 1) to this power, so that they vary mostly on
# large scales. It is the steepest of the rough spectra that the cleaning by pixel tries.
_FIELD_SLOPE = -3.0
# The Galaxy ends at this multipole at the latest, far above any that an analysis estimates.
_FURTHEST = 1024


def _from_file(band: MapData, lmax: int) -> np.ndarray:
    if band.read_foreground is None:
        raise EclipseError(
            f"{band.label('foreground_map')} is missing, and other channels have theirs. Give all "
            "or none."
        )
    return analysed(band.read_foreground(), lmax)


def _drawn(cl: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw Gaussian a_lm for each row of a (fields, multipoles) C_l."""
    ell = multipoles(cl.shape[1] - 1)
    alm = rng.standard_normal((len(cl), len(ell), 2)) @ [1, 1j] / np.sqrt(2)
    alm[:, : cl.shape[1]] = np.sqrt(2) * alm[:, : cl.shape[1]].real
    return np.asarray(alm * np.sqrt(cl[:, ell]))


def _gaussian(bands: Dataset, lmax: int, seed: int) -> Iterator[np.ndarray]:
    """Yield each band's a_lm of a Gaussian Galaxy, whose indices vary as their priors say."""
    model, rng = (
        ForegroundModel.of(bands.foregrounds, bands_of(bands)),
        np.random.default_rng([seed, 6]),
    )
    ell, grid = np.arange(lmax + 1), lmax // 2 + 1
    values = np.array([index.value for index in model.indices])
    shape = (ell + 1.0) ** _FIELD_SLOPE * (ell > 0)
    shape *= 4 * np.pi / ((2 * ell + 1) @ shape)
    amplitudes, parts = {}, []
    for name in model.components:
        *levels, slope = _POWER[name]
        dl = np.outer(levels, (np.maximum(ell, 1) / 80) ** slope * (ell > 1))
        amplitudes[name] = _drawn(dl * dl_to_cl(lmax), rng)
    for index in model.indices:
        field = index.spread * synthesised(_drawn(shape[None], rng), grid, lmax)
        parts.append(analysed(field * synthesised(amplitudes[index.component], grid, lmax), lmax))
    every = np.reshape([*amplitudes.values(), *parts], (-1, 2, len(multipoles(lmax))))
    for row in np.hstack([model.mixing(list(values))[:, 1:], model.sed_derivatives(values)]):
        yield np.tensordot(row, every, 1)


def galaxy_maps(bands: Dataset, seed: int) -> list[np.ndarray]:
    """For each band, the (Q and U, pixels) of the Galaxy in uK_CMB, with the band's beam."""
    reach = (band.harmonics.end for band in bands.maps)
    lmax = min(3 * max(band.pixels.nside for band in bands.maps) - 1, _FURTHEST, *reach)
    if any(band.read_foreground for band in bands.maps):
        skies: Iterator[np.ndarray] = (_from_file(band, lmax) for band in bands.maps)
    else:
        log.info("The skies share one Gaussian Galaxy. For another, set each foreground_map.")
        skies = _gaussian(bands, lmax, seed)
    return [
        synthesised(alm * band.harmonics.beam(lmax)[multipoles(lmax)].T, band.pixels.nside, lmax)
        for alm, band in zip(skies, bands.maps, strict=True)
    ]
