"""Foregrounds for simulated skies: the user's maps, or Gaussian ones."""

from collections.abc import Iterator

import numpy as np

from ..engine.transform import multipoles
from ..errors import EclipseError
from ..files.healpix import check_same_sky, describe
from ..files.maps import find_skies, read_skies
from ..files.units import like_the_map
from ..observation.observation import Observation
from ..observation.observed_map import ObservedMap
from ..observation.sphere import analysed, synthesised
from ..runtime.progress import log
from ..spectra import dl_to_cl
from .laws import Model
from .matching import bands_of

# D_l of E and of B at l = 80, in uK_RJ^2 at the reference frequency, and its slope. They are
# about what Planck finds on half of the sky.
_POWER = {"dust": (0.72, 0.38, -0.42), "synchrotron": (1.9, 0.6, -0.8)}
# The indices' fields have C_l proportional to (l + 1) to this power.
_FIELD_SLOPE = -3.0
_FURTHEST = 1024


def _named(one: ObservedMap, lmax: int) -> np.ndarray:
    label = one.options.label("foreground_map")
    if one.options.foreground_map is None:
        raise EclipseError(f"{label} is missing, and other channels have theirs. Give all or none.")
    source = describe(one.options.foreground_map, label, one.shared.ordering)
    check_same_sky([*one.sources["map"], source])
    units = like_the_map(source.columns[-1].unit, one.options.units)
    skies = find_skies(
        source, "QU", None, units, ("its column names", one.options.label("units")), one.band
    )
    maps = next(read_skies(skies[:1]))[1]
    if np.isnan(maps).any():
        raise EclipseError(f"{source} has pixels with no value. Give the whole sky.")
    return analysed(maps, lmax)


def _drawn(cl: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """a_lm for (fields, multipoles) C_l."""
    ell = multipoles(cl.shape[1] - 1)
    alm = rng.standard_normal((len(cl), len(ell), 2)) @ [1, 1j] / np.sqrt(2)
    alm[:, : cl.shape[1]] = np.sqrt(2) * alm[:, : cl.shape[1]].real
    return np.asarray(alm * np.sqrt(cl[:, ell]))


def _gaussian(given: Observation, lmax: int, seed: int) -> Iterator[np.ndarray]:
    """The components of `foregrounds`, whose indices vary to first order unless they are fixed."""
    model, rng = (
        Model.of(given.options.foregrounds, bands_of(given)),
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
    for row in np.hstack([model.mixing(list(values))[:, 1:], model.slopes(values)]):
        yield np.tensordot(row, every, 1)


def galaxy_maps(given: Observation, working: Observation, seed: int) -> list[np.ndarray]:
    """For each channel of `working`, (Q and U, pixels) in uK_CMB with its beam.

    `given` has the same channels, with the names and the units of the user's maps.
    """
    reach = (end for one in working.maps for end in one.harmonic.reach.values())
    lmax = min(3 * max(one.pixels.nside for one in working.maps) - 1, _FURTHEST, *reach)
    if any(one.options.foreground_map is not None for one in given.maps):
        skies: Iterator[np.ndarray] = (_named(one, lmax) for one in given.maps)
    else:
        log.info("The skies share one Gaussian Galaxy. For another, set each foreground_map.")
        skies = _gaussian(given, lmax, seed)
    return [
        synthesised(alm * one.harmonic.beam(lmax)[multipoles(lmax)].T, one.pixels.nside, lmax)
        for alm, one in zip(skies, working.maps, strict=True)
    ]
