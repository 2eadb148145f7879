"""Which route a job takes, and what each route would cost."""

from typing import NamedTuple

import numpy as np

from ..engine.iterative.cost import HarmonicForecast, PatchForecast, forecast_of
from ..engine.iterative.effort import FINE_TOLERANCE, Effort, coupling_width
from ..engine.iterative.gradients import MOST_STEPS
from ..engine.iterative.operator import DENSE_LMAX, dense_modes
from ..forms.selection import Selection
from ..observation.skies import KINDS
from ..runtime import threads
from ..sky.model import SkyModel
from .bins import Bins, are_resolved
from .features import Feature, Features, is_likelihood
from .resources.budget import Budget, budget_for, flop_rate, iterative_budget
from .setup import Setup

# Up to this Nside no other route needs less memory, or much less time.
ALWAYS_DENSE = 16
# The largest Nside that a dense route may take as it is. There, 2% of the sky in Q and U already
# gives a matrix of order 30,000.
LARGEST_DENSE = 256
# Red noise is taken whole for at most so many pixel values, whose covariance takes some seconds.
MOST_DENSE_RED = 6200
# A map that was downgraded or cleaned takes a dense route only up to this order, at which an
# inversion takes about 20 s.
CHEAP_ORDER = 12_000
# Any other leaves it if that takes over so many seconds, and so many times the iterative route's.
# The factor is well above the error of the two forecasts.
SLOW_SECONDS, SLOWER = 60.0, 3.0
# Those times are for two cores with this many operations a second in all, or for as many such cores
# as there are ranks. So the choice does not depend on the speed of the machine.
REFERENCE_RATE = 8e10
# A likelihood's fiducial often has to move. That can repeat a dense pass, and adds a pilot pass to
# an iterative one.
_DENSE_PASSES, _ITERATIVE_PASSES = 2.0, 1.2
# A dense pass of over so many seconds follows a pilot pass, if that takes under this share of it.
# About every second sky moves its fiducial, so the pilot then pays for itself twice over.
PILOTED_SECONDS, PILOT_SHARE = 15.0, 0.25
# The iterative route solves in pixels if in harmonics it would take over so many seconds, and so
# many times as long. The factor allows for the error of the forecasts.
PIXELS_FROM_SECONDS, PIXELS_GAIN = 2.0, 1.5
# A mask that keeps no more than this share of the sky is a small patch. It couples 17 multipoles or
# more, so it has no useful estimates at single ones.
SMALL_PATCH = 0.15
# That route places a sharp end in l only roughly. So a job that takes it by choice has an ell_range
# of at least so many times the mask's coupling width.
_LEAST_RANGE = 3


class Route(NamedTuple):
    """Its `name` is as `Measure.route` has it. `other_budget` is set if time was what decided."""

    name: str
    reason: str
    other_budget: Budget | None = None


def iterative_pass(setup: Setup, in_pixels: bool, pilot: bool = False) -> Budget:
    """Collective. What one pass of the iterative route takes with one of its two solvers."""
    count, instruments = max(setup.dataset.count(), 1), setup.instruments
    sets = [setup.dataset.count(kind) for kind in KINDS[1:]]
    lmin, true_noise = (setup.options.ell_range or [2])[0], setup.true_noise
    count += 2 * true_noise.count if true_noise else 0
    low_block = lmin < DENSE_LMAX / 2 and not (instruments[1:] or sum(sets) or true_noise)
    forecast = forecast_of(instruments, _start(setup), lmin, in_pixels)
    cost = forecast.cost(Effort.of(instruments[0], count, in_pixels, pilot), count, sets, low_block)
    return iterative_budget(instruments, cost, setup.lmax, count + sum(sets), in_pixels)


def _start(setup: Setup) -> np.ndarray:
    return setup.start(SkyModel(setup.camb))


def _with_quicker_solver(setup: Setup) -> Budget:
    """A solver's set-up counts twice, since the pilot pass has its own."""
    budgets = [iterative_pass(setup, in_pixels) for in_pixels in (False, True)]
    harmonic, pixels = (
        budget.seconds(REFERENCE_RATE) + budget.costs[0].unshared_flops / REFERENCE_RATE
        for budget in budgets
    )
    first = setup.instruments[0]
    suits = (
        harmonic > max(PIXELS_FROM_SECONDS, PIXELS_GAIN * pixels)
        and dense_modes(first, 2).lmax < first.lmax
        and PatchForecast(setup.instruments, _start(setup), 2).converges
    )
    return budgets[suits and setup.machine.fits_each(budgets[1])]


def budget_of(setup: Setup, route: str) -> Budget:
    """Collective. What one pass over the maps takes on a route."""
    if route == "iterative":
        return _with_quicker_solver(setup)
    count = max(setup.dataset.count(), 1)
    maps = count + sum(setup.dataset.count(kind) for kind in KINDS[1:])
    reach = setup.lmax_signal if count == 1 else setup.lmax
    return budget_for(setup.instruments, _start(setup), reach, maps, route)


def seconds_of(setup: Setup, budget: Budget) -> float:
    """The time of a pass on this machine, with the threads in force on each rank."""
    iterative = budget.costs[0].route == "iterative"
    rate = setup.transform_rate * threads.count() if iterative else flop_rate()
    return budget.seconds(rate, setup.team.size)


def is_small(setup: Setup) -> bool:
    """Whether a dense route would take its red noise whole."""
    return max(map_data.pixels.size for map_data in setup.dataset.maps) <= MOST_DENSE_RED


def _is_patch(setup: Setup) -> bool:
    pixels = setup.dataset.pixels
    return max(map(len, pixels.kept)) <= SMALL_PATCH * pixels.npix


def _can_iterate(setup: Setup, features: Features) -> bool:
    """Whether the iterative route takes this job at all."""
    noise_suits = all(split.noisy and not split.dense for split in setup.instruments)
    return noise_suits and not {Feature.MATRIX, Feature.NULLS} & set(features)


def _harmonic_solves_converge(setup: Setup) -> bool:
    forecast = HarmonicForecast(setup.instruments, _start(setup), 2)
    return forecast.map_steps(FINE_TOLERANCE) < MOST_STEPS / 3


def pilot_of(setup: Setup, features: Features, measured: Budget) -> Budget | None:
    """Collective. The pilot pass that places the fiducial for the `measured` one, if any pays."""
    if setup.dataset.count() > 1 or setup.dataset.simulation_count or setup.true_noise:
        return None  # the solves of those would all be repeated
    if measured.costs[0].route == "iterative":
        return iterative_pass(setup, measured.in_pixels, pilot=True)
    slow = measured.seconds(REFERENCE_RATE)
    if slow < PILOTED_SECONDS or not _can_iterate(setup, features):
        return None
    pilot = iterative_pass(setup, _with_quicker_solver(setup).in_pixels, pilot=True)
    converges = pilot.in_pixels or _harmonic_solves_converge(setup)
    return pilot if converges and pilot.seconds(REFERENCE_RATE) < PILOT_SHARE * slow else None


def _needs_dense(setup: Setup, features: Features, selection: Selection, bins: Bins) -> str | None:
    """What this job has that the iterative route would not give as a dense one does."""
    options, width = setup.options, coupling_width(setup.dataset.pixels)
    if not is_likelihood(features):
        if not _is_patch(setup):
            return "its bandpowers"
        return None if bins is None or are_resolved(bins, setup) else "such narrow bins"
    if options.form not in ("auto", "hybrid", "score"):
        return f"form: {options.form}"
    if options.exact_lmax:
        return "exact_lmax"
    if selection.held_cross_spectrum(_start(setup)):
        return "the form that these `spectra` need"
    if options.ell_range and selection.high - selection.low + 1 < _LEAST_RANGE * width:
        return "so narrow an ell_range"
    bins_enter = (
        setup.dataset.simulation_count or options.iterations or Feature.VALIDATE in features
    )
    if bins_enter and bins is not None and not are_resolved(bins, setup):
        return "such narrow bins"
    return None


def _quicker_route(setup: Setup, features: Features, selection: Selection, bins: Bins) -> Route:
    """For a job that fits a dense route."""
    rate, dense = REFERENCE_RATE * max(setup.team.size / 2, 1), budget_of(setup, "auto")
    passes = (_DENSE_PASSES, _ITERATIVE_PASSES) if is_likelihood(features) else (1, 1)
    if (slow := passes[0] * dense.seconds(rate)) < SLOW_SECONDS:
        return Route("auto", "it is quick for this job")
    iterative = budget_of(setup, "iterative") if _can_iterate(setup, features) else None
    if not iterative or not (
        (iterative.in_pixels and _is_patch(setup)) or _harmonic_solves_converge(setup)
    ):
        return Route("auto", "the iterative one does not suit this job")
    if slow < SLOWER * passes[1] * iterative.seconds(rate):
        return Route("auto", "the iterative one would save little")
    if need := _needs_dense(setup, features, selection, bins):
        return Route("auto", f"this job needs a dense one for {need}", iterative)
    return Route("iterative", "a dense one would take far longer", dense)


def choose_route(
    setup: Setup, features: Features, selection: Selection, bins: Bins, reduced: bool
) -> Route:
    """Collective. Maps that were downgraded or cleaned are `reduced`, and dense only if cheap."""
    dataset = setup.dataset
    if setup.options.route != "auto":
        return Route(setup.options.route.replace("dense", "auto"), "the input asks for it")
    if any(map_data.pixel_noise.dense for map_data in dataset.maps):
        return Route("auto", "the noise is a dense covariance")
    if reduced:
        dense = budget_of(setup, "auto")
        if max(cost.order for cost in dense.costs) > CHEAP_ORDER or not setup.machine.fits(dense):
            return Route("iterative", "a dense one would need too large a matrix")
    if dataset.nside <= ALWAYS_DENSE:
        return Route("auto", "the map is small")
    if dataset.has_red_noise and is_small(setup) and not setup.cleaning:
        return Route("auto", "it takes the 1/f noise whole")
    return _quicker_route(setup, features, selection, bins)
