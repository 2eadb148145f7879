"""`prepare`: a map, its mask and its noise at a low Nside."""

import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..engine.indexing import Modes, Pixels
from ..engine.iterative.operator import check_noise
from ..errors import EclipseError
from ..files.maps import MAPS_PER_TABLE
from ..files.masks import regrade
from ..files.storage.atomic import check_outputs
from ..files.storage.cache import Cache
from ..files.storage.prepared import Prepared, outputs_in
from ..observation.checks.maps import check_observed
from ..observation.dataset import Dataset
from ..observation.reading.headers import read_headers
from ..observation.reading.reader import read_dataset
from ..observation.windows import ARCMIN, gaussian_beam
from ..options import checks
from ..options.options import Options
from ..pipeline import rules
from ..pipeline.features import Feature, in_options
from ..pipeline.job import sky_of
from ..pipeline.resources.machine import Machine
from ..pipeline.setup import Setup
from ..pipeline.steps.downgrade import working_resolution
from ..resolution.downgrade import downgraded, with_downgraded_data
from ..resolution.filling import filled_maps
from ..resolution.harmonic import HarmonicDowngrade
from ..runtime.doubts import keeping_doubts
from ..runtime.memory import memory_limit, require_memory
from ..runtime.progress import log
from ..runtime.team import SOLO
from ..sky.cosmology import CambSpectra
from ..spectra import diagonal

# The most of a kept pixel's kernel that may fall on masked sky, zeroed or inpainted. A zeroed
# share biases the pixel by as much, and an inpainted one only by the error of the filling.
MOST_LEAK = {False: 0.002, True: 0.1}
# A masked pixel lies in a hole if less than this of the kernel around it is masked. At a
# straight edge that is a half.
_HOLE = 0.25
# Smoothed noise has no inverse. White noise at this share of its level gives it one, and adds 4% to
# its power.
REGULARISING = 0.2
_CARRIED_OVER = (
    "fields", "fiducial", "fiducial_format", "fiducial_te", "cosmology",
    "marginalise_monopole_dipole", "nuisance",
)  # fmt: skip
# These choose the analysis, and are written only where the input sets them.
_CARRIED_IF_SET = (
    "residual", "spectra", "bins", "bin_weights", "form", "exact_lmax", "iterations", "refresh",
    "refresh_tolerance", "smoothing_weights",
)  # fmt: skip
# These suit the large map alone.
_NOT_CARRIED = (
    "lmax", "lmax_signal", "route", "regularising_noise_uK_arcmin",
    "regularising_noise_pol_uK_arcmin", "regularising_seed",
)  # fmt: skip


def _dataset(options: Options, nside: int) -> Dataset:
    """The map may have any Nside, since it is only to be smoothed."""
    rules.check(in_options(options, Feature.PREPARE))
    headers = read_headers(options)
    high, width = headers.nside, len(options.fields)
    if high < 4 * nside:
        raise EclipseError(
            f"--nside is {nside}, and the map has Nside {high}. Lower --nside to at most a quarter "
            "of that."
        )
    needed = 12 * high**2 * 48.0 * width
    if options.noise_map is not None:
        needed += 12 * high**2 * 32.0 * width**2 + 8.0 * (12 * nside**2 * width) ** 2
        needed += 5.0 * Modes(options.fields, 2, 4 * nside).size ** 2
    require_memory(needed, memory_limit(), "prepare", "Lower --nside, or the map's Nside.")
    dataset = read_dataset(headers, top=4 * nside)
    dataset.maps[0].harmonics.require_beam(4 * nside)
    return dataset


def _analysis(given: Options, nside: int) -> dict[str, Any]:
    """The options of the input that hold for the new map too."""
    record, changed = given.record(), given.changed
    names = [*_CARRIED_OVER, *(name for name in _CARRIED_IF_SET if name in changed)]
    names += given.stated & {"fiducial_r"}  # even 0, which keeps the fiducial from the data
    carried: dict[str, Any] = {name: record[name] for name in names if record[name] is not None}
    if idle := [name for name in _NOT_CARRIED if name in changed]:
        log.warning("prepare does not pass on %s: the new map has its own.", ", ".join(idle))
    if given.ell_range:
        low, high = given.ell_range
        if low > 2 * nside:
            raise EclipseError(
                f"ell_range starts at l = {low}, and a map of Nside {nside} is analysed up to "
                f"{2 * nside}. Raise --nside, or change ell_range."
            )
        carried["ell_range"] = [low, min(high, 2 * nside)]
    return carried


def _beams(dataset: Dataset, nside: int, fwhm: float | None) -> tuple[np.ndarray, np.ndarray]:
    """The new beam, and its ratio to the old one."""
    fwhm, lmax = fwhm or 2.4 * np.sqrt(np.pi / 3) / nside / ARCMIN, 4 * nside
    new, old = (
        gaussian_beam(fwhm, lmax, dataset.pixels.fields),
        dataset.maps[0].harmonics.beam(lmax),
    )
    if new[-1].max() > 0.01:
        raise EclipseError(f"--fwhm-arcmin {fwhm:g} leaves power above l = {lmax}. Widen it.")
    transfer = new / np.where(old > 0, old, 1)  # a table need not give l < 2
    if transfer[2:].max() > 1.05:
        raise EclipseError(
            f"The map's beam is wider than the new one of {fwhm:g} arcmin. Raise --fwhm-arcmin."
        )
    return new, transfer


def _holes_cost_sky(high: Pixels, downgrade: HarmonicDowngrade) -> bool:
    """Whether closing the holes that are smaller than the kernel would keep notably more."""
    mask = high.paint(np.ones(high.size), 0.0)[-1] > 0
    leak = downgrade.leak(mask)
    closed = mask | (regrade(leak, high.nside) < _HOLE)
    if (closed == mask).all():
        return False
    now, then = ((leaked <= MOST_LEAK[False]).sum() for leaked in (leak, downgrade.leak(closed)))
    return bool(now < 0.9 * then)


def _filled(given: Options, nside: int, seed: int) -> tuple[Dataset, Iterator[np.ndarray]]:
    """The map at a working resolution, and its skies with every masked pixel filled."""
    log.info("The mask has holes. They are filled with a sky that the kept pixels allow.")
    camb = CambSpectra(given.cosmology, given.fields, Cache.at(given.cache))
    dataset = read_dataset(read_headers(given))
    dataset = replace(dataset, added_noise=replace(dataset.added_noise, seed=seed))
    setup = Setup(given, dataset, 2, None, camb, Machine(SOLO))
    resolution = working_resolution(setup, None, 0, 4 * nside)
    if resolution.lowers(dataset):
        log.info("Working at Nside %d to fill them.", resolution.nside)
    low = with_downgraded_data(downgraded(dataset, resolution, Cache(None)), dataset, SOLO)
    setup = replace(setup, dataset=low, lmax=resolution.lmax)
    check_noise(setup.instruments)
    fiducial, working = setup.start(sky_of(given, camb)), setup.dataset
    return working, filled_maps(setup.instruments[0], working.data()[0], fiducial, seed)


def _new_masks(high: Pixels, downgrade: HarmonicDowngrade, inpainted: bool) -> list[np.ndarray]:
    masks = high.paint(np.ones(high.size), 0.0) > 0
    kept = [downgrade.leak(mask) <= MOST_LEAK[inpainted] for mask in masks]
    if not all(mask.any() for mask in kept):
        raise EclipseError(
            "No pixel is far enough from the mask's edge. Raise --nside, or lower --fwhm-arcmin."
        )
    shares = 100 * kept[-1].mean(), 100 * masks[-1].mean()
    log.info("The new mask keeps %.1f%% of the sky, the old one %.1f%%.", *shares)
    return kept


def _read(dataset: Dataset, inpainted: bool) -> Iterator[np.ndarray]:
    """Each sky, with zeros where it may not be used."""
    used, skies = dataset.pixels, dataset.maps[0].skies()
    if inpainted:
        used = Pixels(used.nside, used.fields, (np.arange(used.npix),) * len(used.kept))
    at_once = int(np.clip(2**24 // used.size, 1, MAPS_PER_TABLE))
    for start in range(0, len(skies), at_once):
        yield from (
            used.paint(x, 0.0) for x in skies.vectors(used, slice(start, start + at_once)).T
        )


def _noise(
    dataset: Dataset, downgrade: HarmonicDowngrade, low: Pixels, inpainted: bool
) -> tuple[np.ndarray, np.ndarray | None]:
    """The mean C_l of each field's pixel noise, and its new covariance if it is uneven."""
    high = dataset.pixels
    blocks = dataset.maps[0].pixel_noise.blocks(high)
    if blocks.ndim == 2:
        return diagonal(blocks) * high.area, None
    variance = diagonal(blocks).mean(axis=0, where=high.sites >= 0)
    whole = np.zeros((high.npix, *blocks.shape[1:]))
    whole[high.union] = blocks
    if inpainted:
        np.copyto(diagonal(whole), variance, where=diagonal(whole) == 0)
    return variance * high.area, downgrade.covariance(whole, low)


def _prepared(
    given: Options, nside: int, new_fwhm_arcmin: float | None, inpainted: bool, seed: int
) -> Prepared:
    dataset, fields = _dataset(given, nside), given.fields
    analysis = _analysis(given, nside)
    check_observed(dataset.maps)
    beam, transfer = _beams(dataset, nside, new_fwhm_arcmin)
    downgrade = HarmonicDowngrade(fields, dataset.nside, nside, transfer)
    filled, added = None, np.zeros(len(fields))
    if not inpainted and _holes_cost_sky(dataset.pixels, downgrade):
        (dataset, filled), inpainted = _filled(given, nside, seed), True
        beam, transfer = _beams(dataset, nside, new_fwhm_arcmin)
        downgrade, pixels = (
            HarmonicDowngrade(fields, dataset.nside, nside, transfer),
            dataset.pixels,
        )
        # The filled maps hold the regularising noise of the solves.
        added = dataset.added_noise.regularising.rms(pixels) ** 2 * pixels.area
    kept = _new_masks(dataset.pixels, downgrade, inpainted)
    low = Pixels(nside, fields, tuple(np.flatnonzero(mask) for mask in kept))
    white, covariance = _noise(dataset, downgrade, low, inpainted)
    noise_cl = diagonal(dataset.maps[0].harmonics.noise_spectrum(4 * nside)) + added
    skies = _read(dataset, inpainted) if filled is None else filled
    levels = REGULARISING * np.sqrt(white + added) / ARCMIN
    settings = {
        "pixwin": False,
        "regularising_noise_uK_arcmin": float(levels[0]),
        "regularising_noise_pol_uK_arcmin": float(levels[-1]),
        "regularising_seed": checks.checked("seed", seed, checks.COUNT),
        **analysis,
    }
    return Prepared(
        np.array([low.paint(low.take(downgrade.maps(maps)), np.nan) for maps in skies]),
        1.0 * np.array([kept[0], kept[-1]]),
        beam,
        (noise_cl + white * (covariance is None)) * transfer**2,
        covariance,
        settings,
        dataset.frame,
    )


def prepare(
    *,
    nside: int,
    new_fwhm_arcmin: float | None = None,
    inpainted: bool = False,
    seed: int = 0,
    out: str | os.PathLike | None = None,
    **options: Any,
) -> Prepared:
    """Smooth a map and take it to a low Nside, as `cobaya-eclipse prepare` does.

    Parameters
    ----------
    nside
        The new one, which is at most a quarter of the map's.
    new_fwhm_arcmin
        The Gaussian that replaces the beam and the pixel window. Default: 2.4 new pixels.
    inpainted
        Whether the masked pixels hold clean sky, and may be used. Otherwise, holes that would
        cost much sky are filled.
    seed
        Of the filling, and of the regularising noise that the new options ask for.
    out
        A folder to write the files to.
    **options
        The options of the likelihoods for the map as it is, as for `estimate`.

    Returns
    -------
    A `Prepared`, whose `maps` are (skies, Stokes, pixels) in uK, and whose `options` can go
    to `estimate` or to a likelihood.

    Examples
    --------
    >>> import cobaya_eclipse as eclipse
    >>> instrument = dict(fwhm_arcmin=300, noise_uK_arcmin=2.5)
    >>> sky = eclipse.simulate(nside=16, **instrument).maps[0]
    >>> low = eclipse.prepare(nside=4, map=sky, units="uK", **instrument)
    >>> low.maps.shape, eclipse.estimate(**low.options)["dl"].shape
    ((1, 2, 192), (1, 21))
    """
    nside = checks.checked("nside", nside, checks.MULTIPOLE)
    checks.checked("new_fwhm_arcmin", new_fwhm_arcmin or 0, checks.LEVEL)
    given = Options.of(options)
    if out is not None:
        check_outputs(outputs_in(Path(out).expanduser(), given.noise_map is not None), given.files)
    warnings = list(given.map_warnings or [])
    with keeping_doubts(warnings):
        prepared = _prepared(given, nside, new_fwhm_arcmin, inpainted, seed)
    if warnings:
        prepared = replace(prepared, settings={**prepared.settings, "map_warnings": warnings})
    if out is not None:
        prepared.write(out)
    return prepared
