"""Making the plan of a job, from its options, masks, beams and noise. No sky is read for it."""

from dataclasses import replace

from ..estimates.binning import upper_edges
from ..forms.selection import Selection
from ..runtime.progress import log
from . import rules
from .bins import check_simulation_counts, stated_bins
from .features import Features, measures
from .plan import Plan
from .setup import Setup
from .steps.clean import Clean
from .steps.delens import Delens
from .steps.downgrade import Downgrade
from .steps.likelihood import PlaceFiducial, TakeForm
from .steps.matrix_noise import MatrixNoise
from .steps.measure import Measure
from .steps.read_maps import ReadMaps


def make_plan(given: Setup, asked: Features) -> Plan:
    """Collective. Choose the steps of a job with these features, or refuse it."""
    options, features = given.options, asked
    if clean := Clean.of(given, features):
        features = rules.admit(features, clean.features)
    if downgrade := Downgrade.of(given, features):
        features = rules.admit(features, downgrade.features)
    nside, lmax = given.dataset.nside, given.lmax
    if downgrade:
        nside, lmax = downgrade.resolution.nside, downgrade.resolution.lmax
    selection = Selection.of(options.fields, lmax, options.spectra, options.ell_range)
    with given.team.agreed():
        bins = stated_bins(options)
        upper_edges(bins, lmax)
        if measures(features):
            check_simulation_counts(given, bins, selection if bins else None)
    clean = clean and clean.at_nside(given.dataset, nside)
    steps = ReadMaps.of(given), downgrade, clean, Delens.of(given, features)
    plan = Plan(
        asked,
        selection,
        tuple(step for step in steps if step),
        Measure.awaiting_cleaning(given, nside, lmax, bins),
        PlaceFiducial.of(options, features),
        TakeForm.of(options),
    )
    if options.shrinkage and not plan.simulated:
        log.warning("shrinkage does nothing without simulations or noise_simulations. Remove it.")
    if clean:
        return plan
    plan = _with_route(plan, foreseen(plan, given))
    noise = MatrixNoise.of(options, plan.features)
    return replace(plan, preparation=(*plan.preparation, noise)) if noise else plan


def _with_route(plan: Plan, setup: Setup) -> Plan:
    """For the maps that its preparation leaves. This runs once for a job."""
    reduced = any(isinstance(step, Downgrade | Clean) for step in plan.preparation)
    measure = Measure.of(setup, plan.features, plan.selection, plan.bins, reduced)
    plan = replace(
        plan, measurement=replace(measure, rule=plan.measurement.rule * bool(setup.cleaning))
    )
    return replace(plan, fiducial=plan.fiducial.after(measure, setup, plan.features))


def foreseen(plan: Plan, given: Setup) -> Setup:
    """Collective. The maps that the plan will measure, as far as they are known with no sky."""
    for step in plan.preparation:
        given = step.foreseen(given)
    return given


def as_taken(plan: Plan, prepared: Setup) -> Plan:
    """Collective. The plan with all that its rules left to the data, which are now prepared."""
    plan = replace(plan, preparation=tuple(step.as_taken(prepared) for step in plan.preparation))
    if prepared.cleaning:
        return _with_route(plan, prepared)
    return replace(plan, measurement=plan.measurement.as_taken(prepared))
