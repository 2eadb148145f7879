"""Which route a job takes, and what each route would cost."""

from typing import NamedTuple

from ..engine.iterative.conjugate import MOST_STEPS
from ..engine.iterative.cost import Forecast
from ..engine.iterative.effort import FINE_TOLERANCE, Effort, coupling_width
from ..engine.iterative.operator import DENSE_LMAX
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
_REFERENCE_RATE = 8e10
# A likelihood's fiducial often has to move. That repeats a dense pass, and adds a pilot pass to an
# iterative one.
_DENSE_PASSES, _ITERATIVE_PASSES = 2.0, 1.2
# That route places a sharp end in l only roughly. So a job that takes it by choice has an ell_range
# of at least so many times the mask's coupling width.
_LEAST_RANGE = 3


class Route(NamedTuple):
    """Its `name` is as `Measure.route` has it. `other_budget` is set if time was what decided."""

    name: str
    reason: str
    other_budget: Budget | None = None


def budget_of(setup: Setup, route: str, pilot: bool = False) -> Budget:
    """Collective. What one pass over the maps takes on a route, or a `pilot` pass."""
    count, instruments = max(setup.dataset.count(), 1), setup.instruments
    sets = [setup.dataset.count(kind) for kind in KINDS[1:]]
    simulations = sum(sets)
    dl = setup.start(SkyModel(setup.camb))
    if route != "iterative":
        reach = setup.lmax_signal if count == 1 else setup.lmax
        return budget_for(instruments, dl, reach, count + simulations, route)
    lmin, true_noise = (setup.options.ell_range or [2])[0], setup.true_noise
    count += sum(maps.count for maps in true_noise.pairs) if true_noise else 0
    effort = Effort.of(instruments[0], count, pilot)
    low_block = lmin < DENSE_LMAX / 2 and not (instruments[1:] or simulations or true_noise)
    cost = Forecast(instruments, dl, lmin).cost(effort, count, sets, low_block)
    return iterative_budget(instruments, cost, setup.lmax, count + simulations)


def seconds_of(setup: Setup, budget: Budget) -> float:
    """The time of a pass on this machine, with the threads in force on each rank."""
    iterative = budget.costs[0].route == "iterative"
    rate = setup.transform_rate * threads.count() if iterative else flop_rate()
    return budget.seconds(rate, setup.team.size)


def is_small(setup: Setup) -> bool:
    """Whether a dense route would take its red noise whole."""
    return max(map_data.pixels.size for map_data in setup.dataset.maps) <= MOST_DENSE_RED


def _can_iterate(setup: Setup, features: Features) -> bool:
    """Whether the iterative route takes this job, and its solves converge in good time."""
    if {Feature.MATRIX, Feature.NULLS} & set(features):
        return False
    if not all(instrument.noisy for instrument in setup.instruments):
        return False
    dl = setup.start(SkyModel(setup.camb))
    return Forecast(setup.instruments, dl, 2).map_steps(FINE_TOLERANCE) < MOST_STEPS / 3


def _needs_dense(setup: Setup, features: Features, selection: Selection, bins: Bins) -> str | None:
    """What this job has that the iterative route would not give as a dense one does."""
    options, width = setup.options, coupling_width(setup.dataset.pixels)
    if not is_likelihood(features):
        return "its bandpowers"
    if options.form not in ("auto", "hybrid", "score"):
        return f"form: {options.form}"
    if options.exact_lmax:
        return "exact_lmax"
    if selection.held_cross_spectrum(setup.start(SkyModel(setup.camb))):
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
    rate, dense = _REFERENCE_RATE * max(setup.team.size / 2, 1), budget_of(setup, "auto")
    passes = (_DENSE_PASSES, _ITERATIVE_PASSES) if is_likelihood(features) else (1, 1)
    if (slow := passes[0] * dense.seconds(rate)) < SLOW_SECONDS:
        return Route("auto", "it is quick for this job")
    if not _can_iterate(setup, features):
        return Route("auto", "the iterative one does not suit this job")
    iterative = budget_of(setup, "iterative")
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
        return Route(setup.options.route, "the input asks for it")
    if any(map_data.pixel_noise.dense for map_data in dataset.maps):
        return Route("auto", "the noise is a dense covariance")
    if reduced:
        dense = budget_of(setup, "auto")
        if max(cost.order for cost in dense.costs) <= CHEAP_ORDER and setup.machine.fits(dense):
            return Route("auto", "it is quick for this job")
        return Route("iterative", "a dense one would need too large a matrix")
    if dataset.nside <= ALWAYS_DENSE:
        return Route("auto", "the map is small")
    if dataset.has_red_noise and is_small(setup):
        return Route("auto", "it takes the 1/f noise whole")
    return _quicker_route(setup, features, selection, bins)
