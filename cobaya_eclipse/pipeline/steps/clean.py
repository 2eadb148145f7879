"""Component separation, for maps in several frequency bands: by pixel or by multipole.

The cleaning by pixel maps how the spectral indices vary up to l = 32, and so serves the lowest
multipoles best. That by multipole serves all other bands, unless it lacks a feature of theirs.
"""

from dataclasses import dataclass, field, replace

from ...cleaning.by_multipole.suitability import UnsuitedError
from ...cleaning.cleaned import Cleaning, clean
from ...cleaning.matching import common_beam
from ...cleaning.outcome import PixelCleaning
from ...cleaning.separation import FIELD_LMAX
from ...errors import EclipseError
from ...files.notes import taking_notes
from ...forms.selection import Selection
from ...observation.checks.simulations import check_simulations
from ...observation.dataset import Dataset
from ...runtime.doubts import doubt
from ...runtime.progress import headline, log, quiet_unless
from .. import rules
from ..features import Feature, Features
from ..setup import Setup
from .read_maps import simulation_count
from .step import MapStep, StepCost

# So many simulations are checked before a cleaning uses them, which is as many as its fit reads.
_FIRST_CHECKED = 20
# The operations that take as long as cleaning one pixel value of a simulation does, and the bytes
# that a cleaning holds for each value of a band. They are fitted to benchmarks/whole_analysis.py.
_CLEANING, _BYTES_PER_VALUE = 4000.0, 60.0
# For each method, the rule by which `auto` lets the data choose the other, and the reason then.
_OTHERWISE = {
    "pixel": (
        f"If the indices prove to vary above l = {FIELD_LMAX}, the bands are cleaned again, by "
        "multipole.",
        f"the indices vary above l = {FIELD_LMAX}, which a cleaning by pixel does not follow",
    ),
    "multipole": (
        "If the sky that the bands can use does not allow that, they are cleaned by pixel.",
        "they could not be cleaned by multipole",
    ),
}


def _why_not_by_multipole(given: Setup, features: Features) -> str | None:
    """None for bands that would gain by it, and could keep all their options."""
    options = given.options
    bands = [(entry.frequency_GHz, str(entry.bandpass)) for entry in options.maps]
    beams = [(entry.fwhm_arcmin, str(entry.beam)) for entry in options.maps]
    if "BB" not in (options.spectra or ["BB"]):
        return "BB is not used"
    if options.exact_lmax:
        return "exact_lmax is set"
    if Feature.CROSS in features and len(set(zip(bands, beams, strict=True))) > len(set(bands)):
        return "the splits of a band differ in their beams"
    others = dict(features)
    others.pop(Feature.MIXED_NSIDE, None)  # A downgrade may bring them to one.
    brings = {Feature.BY_MULTIPOLE: "small scales", Feature.APPROXIMATE_NOISE: "uneven noise"}
    if rules.would_admit(others, brings):
        return None
    return "a cleaning by multipole does not support all of their options"


def _choice(given: Setup, features: Features) -> tuple[str, str, bool]:
    """The method, the reason, and whether the data may choose the other one."""
    options = given.options
    if options.cleaning != "auto":
        return options.cleaning, "the input asks for it", False
    if words := [features[feature] for feature in rules.ONLY_BY_MULTIPOLE if feature in features]:
        return "multipole", f"a cleaning by pixel does not support {words[0]}", False
    if reason := _why_not_by_multipole(given, features):
        return "pixel", reason, False
    if len({band.pixels.nside for band in given.dataset.maps}) > 1:
        return "pixel", "they differ in Nside", True
    highest = (options.ell_range or [options.lmax or 2 * given.dataset.nside])[-1]
    if highest > 2 * FIELD_LMAX:
        return "multipole", f"multipoles above l = {2 * FIELD_LMAX} are used", True
    return "pixel", f"no multipole above l = {2 * FIELD_LMAX} is used", True


def _smoothed_covariance(bands: Dataset) -> Features:
    """A band whose beam is not the widest is smoothed, which dense noise cannot follow."""
    if any(band.pixel_noise.dense for band in bands.maps):
        for band, smoothing in zip(bands.maps, common_beam(bands)[1], strict=True):
            if band.pixel_noise.dense and smoothing is not None:
                return {Feature.SMOOTHED_COVARIANCE: band.label("noise_covariance")}
    return {}


@dataclass(frozen=True)
class Clean(MapStep):
    """By the `method` "pixel" or "multipole", for a job that removes these `foregrounds`."""

    name = "clean the foregrounds"
    method: str
    foregrounds: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, given: Setup, features: Features) -> "Clean | None":
        """None for maps of one band."""
        if given.dataset.foregrounds is None:
            return None
        method, reason, may_change = _choice(given, features)
        causes = (Feature.NAMED_CLEANING, *rules.ONLY_BY_MULTIPOLE)
        cause = next(
            (features[feature] for feature in causes if feature in features), "small scales"
        )
        brings = {Feature.BY_MULTIPOLE: cause} if method == "multipole" else {}
        return cls(
            method,
            list(given.dataset.foregrounds),
            reason=reason,
            rule=_OTHERWISE[method][0] * may_change,
            features=brings | _smoothed_covariance(given.dataset),
        )

    def at_nside(self, bands: Dataset, nside: int) -> "Clean":
        """With its cost, for bands that come to this Nside."""
        values = sum(band.pixels.size * (nside / band.pixels.nside) ** 2 for band in bands.maps)
        simulated = sum(map(simulation_count, bands.maps)) * 2 * 12 * nside**2
        return replace(self, cost=StepCost(_CLEANING * simulated, _BYTES_PER_VALUE * values))

    def _by_multipole(self, setup: Setup, planned: bool) -> tuple[Dataset, Cleaning] | None:
        """None where it fails, if the rule leaves the cleaning by pixel.

        If it does not suit the bands' set-up, the log only says so. If it fails on their data, that
        casts doubt on the other cleaning too.
        """
        try:
            return clean(setup.dataset, setup.goal(_selection(setup)), setup.cache, planned)
        except EclipseError as error:
            if not self.rule:
                raise
            if isinstance(error, UnsuitedError):
                log.info("The bands cannot be cleaned by multipole. %s", error)
            else:
                doubt("The cleaning by multipole failed, so do not trust that by pixel. %s", error)
        return None

    def _cleaned(self, setup: Setup, planned: bool) -> Setup:
        found = self._by_multipole(setup, planned) if self.method == "multipole" else None
        dataset, cleaning = found or clean(setup.dataset, None, setup.cache, planned)
        if self.method == "pixel" and self.rule and isinstance(cleaning, PixelCleaning):
            # Scatter that no variation can explain is a fault of the noise, and draws a warning.
            credible = not cleaning.separation.overstrained.any()
            if credible and cleaning.leaves_small_scales(_selection(setup).high):
                dataset, cleaning = self._by_multipole(setup, planned) or (dataset, cleaning)
        return replace(setup, dataset=dataset, cleaning=cleaning)

    def foreseen(self, setup: Setup) -> Setup:
        """That of bands which hold noise alone. It is only a guide to that of the data."""
        return self._cleaned(setup, planned=True)

    def apply(self, setup: Setup) -> Setup:
        with taking_notes(), quiet_unless(False):  # Any warning comes from the check of them all.
            setup.team.on_root(lambda: check_simulations(setup.dataset, _FIRST_CHECKED))
        cleaned = self._cleaned(setup, planned=False)
        taken = self.as_taken(cleaned)
        headline("The bands are cleaned by %s, since %s.", taken.method, taken.reason)
        assert cleaned.cleaning
        cleaned.cleaning.report(_selection(setup).high)
        return cleaned

    def as_taken(self, setup: Setup) -> "Clean":
        method = "pixel" if isinstance(setup.cleaning, PixelCleaning) else "multipole"
        if method == self.method:
            return self
        brings = {Feature.BY_MULTIPOLE: "small scales"} if method == "multipole" else {}
        return replace(self, method=method, reason=_OTHERWISE[self.method][1], features=brings)


def _selection(setup: Setup) -> Selection:
    options = setup.options
    return Selection.of(options.fields, setup.lmax, options.spectra, options.ell_range)
