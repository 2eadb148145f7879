"""Delensing: the template is subtracted before the measurement, and checked with its weights."""

from dataclasses import dataclass, replace

import numpy as np

from ...delensing import amplitude, uncovered
from ...delensing.checks import check_amplitudes
from ...delensing.description import check_against_lensing
from ...delensing.subtraction import OfSky, subtracted
from ...delensing.weighted import Weighted
from ...errors import EclipseError
from ...runtime.progress import headline, log
from ...sky.delensed import Delensed
from ...sky.model import SkyModel
from ..features import Feature, Features
from ..job import sky_of
from ..setup import Delensing, Setup
from ..sources.measured import Measured
from .step import MapStep, StepCost

# The operations that take as long as one value of a template does, through its transforms.
_TRANSFORMING = 20_000.0
# A template that covers less than this share of the maps could gain under 1% in the error on r.
_LEAST_COVERAGE = 0.01
# The chi2 that a solve for the amplitudes may miss. That moves them by under 0.05 sigma.
_TOLERANCE = 2.5e-3


def used_multipoles(setup: Setup) -> slice:
    low, high = setup.options.ell_range or (2, setup.lmax_signal)
    return slice(low, high + 1)


def weighted_for(setup: Setup, lmax: int) -> Weighted:
    """Collective. The template of a job, for its maps as they now are, at most up to `lmax`."""
    assert setup.lensing
    description = setup.lensing.description(lmax, setup.dataset.pixels, setup.cache)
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
        rule = "The template's power and its correlation with the maps give what it has removed."
        error = given.options.lensing_error
        return cls(error, rule=rule * bool(error), cost=StepCost(_TRANSFORMING * values))

    def foreseen(self, setup: Setup) -> Setup:
        weighted, used = weighted_for(setup, setup.lmax_signal), used_multipoles(setup)
        lensing, dataset, stated = weighted.lensing, setup.dataset, weighted.removed_dl
        delensing = Delensing(weighted, Delensed(stated, stated), setup, partly=False)
        fiducial = setup.delensed_by(delensing, dataset).start(SkyModel(setup.camb))
        with setup.team.agreed():
            if weighted.coverage(dataset.pixels) < _LEAST_COVERAGE:
                raise EclipseError(
                    "lensing_template covers next to none of the maps' sky. Check lensing_mask, "
                    "the template's gaps and its frame."
                )
            first = dataset.instruments(setup.lmax_signal)[0]
            if uncovered.matters(weighted, first, fiducial, used):
                covered = stated * uncovered.share_inside(
                    weighted, first, fiducial, setup.tensor_bb
                )
                delensing = Delensing(weighted, Delensed(stated, covered), setup, partly=True)
        by_kind: dict[str, OfSky] = {
            "map": weighted.of_data,
            "simulations": weighted.of(lensing.simulated),
        }
        if delensing.partly:
            by_kind["noise_simulations"] = lambda i: -weighted.missed(weighted.unit_draw(3, i))
        return setup.delensed_by(delensing, subtracted(dataset, by_kind, weighted.lmax))

    def apply(self, setup: Setup) -> Setup:
        delensed = self.foreseen(setup)
        assert delensed.delensing
        weighted = delensed.delensing.weighted
        a_lens = sky_of(setup.options, setup.camb).fixed.get("A_lens", 1.0)
        lmax = min(weighted.lmax, used_multipoles(setup).stop - 1)
        with setup.team.agreed():
            lensing = a_lens * setup.camb.lensing[: lmax + 1, -1, -1]
            share = check_against_lensing(weighted.description, lensing)
        headline(
            "The lensing template removes %.0f%% of the lensing power up to l = %d, on %.0f%% of "
            "the maps' sky.",
            *(100 * share, lmax, 100 * weighted.coverage(setup.dataset.pixels)),
        )
        if delensed.delensing.partly:
            log.info("The lensing that it misses, outside its mask and along its edge, is noise.")
        return delensed


def with_measured_amplitude(source: Measured, sky: SkyModel) -> Measured:
    """Collective. The same maps, with the power that their template has in fact removed."""
    setup, selected = source.setup, source.selected
    assert setup.delensing
    weighted, used = setup.delensing.weighted, used_multipoles(setup)
    fiducial = setup.start(sky)

    def inputs() -> object:
        template = setup.options.hashes["lensing_template"], weighted.of_data(0), weighted.outside
        described = weighted.description.auto, weighted.description.cross, used.start, used.stop
        return selected.data.digest, selected.given[0].parts, fiducial, template, described

    def compute() -> dict[str, np.ndarray]:
        weigh = selected.weighting(fiducial, _TOLERANCE)
        return vars(amplitude.measure(weighted, setup.dataset, selected.data.maps, weigh, used))

    found = amplitude.Amplitudes(
        **setup.cache.fetch("amplitudes", inputs, compute, everywhere=True)
    )
    with setup.team.agreed():
        check_amplitudes(found, weighted.description.where)
    headline(
        "Against its description, the lensing template's cross-spectrum has an amplitude of %.3f "
        "+- %.3f, and its own power one of %.3f +- %.3f.",
        *found.mean,
    )
    delensed = setup.delensing.delensed.given(found.measured, setup.options.lensing_error)
    return replace(source, setup=setup.with_delensed(delensed))
