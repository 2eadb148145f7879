"""The downgrade, for maps that are too large to be analysed as they are.

A map that fits a dense route keeps its pixels, whichever route is then quicker.
"""

from dataclasses import dataclass

import numpy as np

from ...resolution.choice import MOST_CLEANED, Resolution, choose_resolution
from ...resolution.downgrade import downgrade_bytes, with_downgraded_data
from ...runtime.progress import log
from ...sky.cosmology import LENSING_LMAX
from ...sky.model import SkyModel
from ...spectra import dl_to_cl, without_te
from .. import rules
from ..features import Feature, Features
from ..resources.budget import Budget, budget_for
from ..routing import ALWAYS_DENSE, LARGEST_DENSE, budget_of
from ..setup import Setup
from .read_maps import sky_count, value_count
from .step import MapStep, StepCost

# The operations that take as long as one pixel value does: for the masks and the noise, for the
# average of each sky, and for a smoothing before that. They are fitted to benchmarks/ladder.py.
_DESCRIBING, _AVERAGING, _SMOOTHING = 4000.0, 1500.0, 8000.0


def _least_budget(setup: Setup) -> Budget:
    """A lower bound for a dense route, which needs no choice of lmax_signal."""
    options = setup.options
    with setup.team.agreed():
        instruments = setup.dataset.instruments(options.lmax_signal or setup.lmax)
    dl = np.ones_like(instruments[0].noise_spectrum)
    dl = setup.as_fiducial(dl) if options.fiducial is None else without_te(dl)
    return budget_for(instruments, dl, setup.lmax, max(setup.dataset.count(), 1), options.route)


def _why_too_large(given: Setup, by_multipole: bool) -> str | None:
    """None for maps that can be analysed as they are."""
    dataset, machine = given.dataset, given.machine
    if by_multipole:
        return "the bands are too fine to be cleaned" if dataset.nside >= LARGEST_DENSE else None
    if dataset.to_clean:
        fewest = min(band.pixels.size for band in dataset.maps)
        too_many = dataset.nside > LARGEST_DENSE or fewest > 2 * MOST_CLEANED
        return "the bands have too many pixels to be cleaned" if too_many else None
    if max(map_data.pixels.nside for map_data in dataset.maps) > LARGEST_DENSE:
        return f"no route takes a map above Nside {LARGEST_DENSE}"
    dense_noise = any(map_data.pixel_noise.dense for map_data in dataset.maps)
    if given.options.route != "auto" or dense_noise or dataset.nside <= ALWAYS_DENSE:
        return None
    fits = machine.fits(_least_budget(given)) and machine.fits(budget_of(given, "auto"))
    return None if fits else "no dense route fits this job in memory"


def working_resolution(
    given: Setup, lmax: int | None, highest: int, least: float, own_beams: bool = False
) -> Resolution:
    """Collective. As `choose_resolution` gives it for the fiducial."""
    with given.team.agreed():
        end = LENSING_LMAX if given.file is None else len(given.file) - 1
    cl = given.spectrum(SkyModel(given.camb), end) * dl_to_cl(end)[:, None, None]
    limits = lmax, highest, least, own_beams
    return given.team.on_root(lambda: choose_resolution(given.dataset, cl, *limits))


@dataclass(frozen=True)
class Downgrade(MapStep):
    """To a working resolution. That may be the maps' own, with a lower lmax."""

    name = "downgrade"
    resolution: Resolution

    @classmethod
    def of(cls, given: Setup, features: Features) -> "Downgrade | None":
        """Collective. None for maps that need none."""
        options, dataset, own_beams = given.options, given.dataset, Feature.BY_MULTIPOLE in features
        if not (reason := _why_too_large(given, own_beams)):
            return None
        words = f"from Nside {dataset.pixels.nside}"
        if Feature.NOISE_COVARIANCE in features:  # It has no depth per pixel to choose by.
            rules.admit(features, {Feature.DOWNGRADE: words})
        highest, least = (options.ell_range or [0])[-1], (options.lmax_signal or 0) / 4
        resolution = working_resolution(given, options.lmax, highest, least, own_beams)
        each_sky = _AVERAGING + _SMOOTHING * bool(resolution.fwhm_arcmin)
        operations = sum(
            value_count(map_data) * (_DESCRIBING + sky_count(map_data) * each_sky)
            for map_data in dataset.maps
            if map_data.pixels.nside > resolution.nside
        )
        brings = {Feature.DOWNGRADE: f"{words} to {resolution.nside}"}
        return cls(
            resolution,
            reason=reason,
            cost=StepCost(operations, downgrade_bytes(dataset)),
            features=brings if resolution.lowers(dataset) else {},
        )

    def foreseen(self, setup: Setup) -> Setup:
        return setup.at(self.resolution)

    def apply(self, setup: Setup) -> Setup:
        low, resolution = setup.at(self.resolution), self.resolution
        log.info(
            "Working at Nside %d, up to lmax = %d, since %s.",
            *(resolution.nside, resolution.lmax, self.reason),
        )
        if self.features:
            fwhm, both = resolution.fwhm_arcmin, (low.dataset.pixels, setup.dataset.pixels)
            log.info(
                "Pixels are averaged%s, and %.1f%% of the sky stays, of %.1f%%.",
                f" after a smoothing of {fwhm:.0f} arcmin" * bool(fwhm),
                *(100 * len(pixels.kept[-1]) / pixels.npix for pixels in both),
            )
        return low.with_skies(with_downgraded_data(low.dataset, setup.dataset, setup.team))
