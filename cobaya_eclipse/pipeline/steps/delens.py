"""Delensing: the template is subtracted before the measurement, and checked with its weights."""

from dataclasses import dataclass, replace

import numpy as np

from ...delensing import amplitude, uncovered
from ...delensing.checks import check_power
from ...delensing.description import check_against_lensing
from ...delensing.subtraction import OfSky, subtracted
from ...delensing.weighted import Weighted
from ...runtime.progress import headline, log
from ...sky.model import SkyModel
from ..features import Feature, Features
from ..setup import Setup
from ..sources.measured import Measured
from .step import MapStep, StepCost

# The operations that take as long as one value of a template does, through its transforms.
_TRANSFORMING = 20_000.0


def used_multipoles(setup: Setup) -> slice:
    low, high = setup.options.ell_range or (2, setup.lmax_signal)
    return slice(low, high + 1)


def weighted_for(setup: Setup, lmax: int) -> Weighted:
    """Collective. The template of a job, for its maps as they now are, at most up to `lmax`."""
    assert setup.lensing
    description = setup.lensing.description(lmax, setup.cache)
    return Weighted(setup.lensing, description, setup.dataset.nside)


@dataclass(frozen=True)
class Delens(MapStep):
    """`error` is the rms of the prior on the amplitude of the template's cross-spectrum."""

    name = "delens"
    error: float

    @classmethod
    def of(cls, given: Setup, features: Features) -> "Delens | None":
        """None without a template, and for null tests, in whose differences it cancels."""
        if not given.lensing or Feature.NULLS in features:
            return None
        values = sum(12 * own.source.nside**2 for own in given.lensing.templates)
        rule = "The template's correlation with the maps gives the power that it has removed."
        error = given.options.lensing_error
        return cls(error, rule=rule * bool(error), cost=StepCost(_TRANSFORMING * values))

    def foreseen(self, setup: Setup) -> Setup:
        weighted, used = weighted_for(setup, setup.lmax_signal), used_multipoles(setup)
        lensing, dataset = weighted.lensing, setup.dataset
        delensed = setup.delensed_by(weighted, dataset, False)
        fiducial = delensed.start(SkyModel(setup.camb))
        with setup.team.agreed():
            first = dataset.instruments(setup.lmax_signal)[0]
            partly = uncovered.matters(weighted, first, fiducial, used)
        by_kind: dict[str, OfSky] = {
            "map": weighted.of_data,
            "simulations": weighted.of(lensing.simulated),
        }
        if partly:
            by_kind["noise_simulations"] = lambda i: -weighted.missed(weighted.unit_draw(3, i))
        dataset = subtracted(dataset, by_kind, weighted.lmax)
        return setup.delensed_by(weighted, dataset, partly)

    def apply(self, setup: Setup) -> Setup:
        delensed = self.foreseen(setup)
        assert delensed.delensing
        weighted = delensed.delensing.weighted
        setup.team.on_root(lambda: check_power(weighted, used_multipoles(setup)))
        lensing = setup.camb.lensing[: used_multipoles(setup).stop, -1, -1]
        with setup.team.agreed():
            share = check_against_lensing(weighted.description, lensing)
        covered = 1.0
        if weighted.outside is not None:
            covered -= weighted.outside[setup.dataset.pixels.kept[-1]].mean()
        headline(
            "The lensing template removes %.0f%% of the lensing power, on %.0f%% of the maps' sky.",
            *(100 * share, 100 * covered),
        )
        if delensed.delensing.partly:
            log.info("The lensing that it misses, outside its mask and along its edge, is noise.")
        return delensed


def with_measured_amplitude(source: Measured, sky: SkyModel) -> Measured:
    """Collective. The same maps, with the power that their template has in fact removed."""
    setup, whole = source.setup, source.whole
    assert setup.delensing
    weighted, used = setup.delensing.weighted, used_multipoles(setup)
    fiducial = setup.start(sky)

    def inputs() -> object:
        template = setup.options.hashes["lensing_template"], weighted.of_data(0), weighted.outside
        described = weighted.description.auto, weighted.description.cross, used.start, used.stop
        return whole.data.digest, whole.given[0].parts, fiducial, template, described

    def compute() -> dict[str, np.ndarray]:
        weigh = whole.weighting(fiducial)
        return {
            "measured": amplitude.measure(weighted, setup.dataset, whole.data.maps, weigh, used)
        }

    measured = setup.cache.fetch("amplitude", inputs, compute, everywhere=True)["measured"]
    with setup.team.agreed():
        found = amplitude.judge(measured, weighted.description.where)
    headline("The lensing template's cross-spectrum has an amplitude of %.3f +- %.3f.", *found)
    delensed = setup.delensing.delensed.given(measured, setup.options.lensing_error)
    return replace(source, setup=setup.with_delensed(delensed))
