"""Which route a job takes where the option is `auto`, and what each route would cost."""

from ..engine.iterative.conjugate import MOST_STEPS
from ..engine.iterative.effort import FINE_TOLERANCE, Effort, coupling_width
from ..engine.iterative.operator import DENSE_LMAX
from ..forms.selection import Selection
from ..observation.depth import noise_dl
from ..observation.skies import KINDS
from ..runtime import threads
from ..runtime.progress import duration, log
from ..sky.model import SkyModel
from ..spectra import diagonal
from .bins import Bins, are_resolved
from .features import Feature, Features
from .plan import CURRENT, Method
from .resources.budget import Budget, budget_for, flop_rate, iterative_budget
from .resources.machine import Machine
from .setup import Setup

# Up to this Nside no other route needs less memory, or much less time.
ALWAYS_DENSE = 16
# A map that was stepped down or cleaned takes a dense route only up to this order.
_CHEAP_ORDER = 12_000
# Any other leaves it if that takes over so many seconds, and so many times the iterative route's.
_SLOW_SECONDS, _SLOWER = 60.0, 3.0
# Those times are for two cores with this many operations a second in all, or for as many such cores
# as there are ranks. So the choice does not depend on the speed of the machine.
_REFERENCE_RATE = 8e10
# A likelihood's fiducial often has to move. That repeats a dense pass, and adds a rough one to an
# iterative pass.
_DENSE_PASSES, _ITERATIVE_PASSES = 2.0, 1.2
# That route places a sharp end in l only roughly. So a job that takes it by choice has an ell_range
# of at least so many times the mask's coupling width.
_LEAST_RANGE = 3
# Release 0.3.1 left a dense route only if the signal that it did not probe was at most this many
# times the noise.
_MOST_LEFT_OUT = 10.0
_LIKELIHOODS = {Feature.LIKELIHOOD, Feature.VALIDATE, Feature.PLAN}


def budget_of(setup: Setup, route: str, rough: bool = False, method: Method = CURRENT) -> Budget:
    """Collective. What one pass over the maps takes on a route, or a `rough` one."""
    count, instruments = max(setup.dataset.count(), 1), setup.instruments
    sets = [setup.dataset.count(kind) for kind in KINDS[1:]]
    simulations = sum(sets)
    dl = setup.start(SkyModel(setup.camb))
    if route != "iterative":
        reach = setup.lmax_signal if count == 1 else setup.lmax
        return budget_for(instruments, dl, reach, count + simulations, route)
    lmin, true_noise = (setup.options.ell_range or [2])[0], setup.true_noise
    count += sum(maps.count for maps in true_noise.pairs) if true_noise else 0
    effort = Effort.of(instruments[0], count, method.probes, rough)
    low_block = lmin < DENSE_LMAX / 2 and not (instruments[1:] or simulations or true_noise)
    cost = method.forecast(instruments, dl, lmin).cost(effort, count, sets, low_block)
    return iterative_budget(instruments, cost, setup.lmax, count + simulations)


def seconds_of(setup: Setup, route: str, ranks: int | None = None) -> float:
    """Collective. The time of that pass on this machine, with the threads in force on each rank."""
    rate = setup.transform_rate * threads.count() if route == "iterative" else flop_rate()
    return budget_of(setup, route).seconds(rate, ranks or setup.team.size)


def is_cheap(setup: Setup, machine: Machine) -> bool:
    """Collective. Whether a map that was stepped down or cleaned stays on a dense route."""
    budget = budget_of(setup, "auto")
    return max(cost.order for cost in budget.costs) <= _CHEAP_ORDER and machine.fits(budget)


def is_likelihood(setup: Setup, features: Features) -> bool:
    """Whether the job is that of a likelihood, or tries or plans one."""
    return (
        bool(_LIKELIHOODS & set(features))
        and Feature.ESTIMATE not in features
        and setup.dataset.count() <= 1
    )


def _is_plain(setup: Setup, bins: Bins) -> bool:
    """Whether a job may leave a dense route, if it is not then probed up to lmax_signal."""
    options, above = setup.options, slice(last_coupled(setup) + 1, None)
    signal = diagonal(setup.start(SkyModel(setup.camb)))[above]
    noise = noise_dl(setup.instruments, setup.lmax_signal)[above]
    return (
        not (options.spectra or options.ell_range or options.iterations)
        and options.fields == "EB"
        and (signal / noise).max(initial=0) <= _MOST_LEFT_OUT
        and (bins is None or are_resolved(bins, setup))
    )


def _can_iterate(setup: Setup, features: Features, method: Method) -> bool:
    """Whether the iterative route takes this job, and its solves converge in good time."""
    if {Feature.MATRIX, Feature.NULLS} & set(features):
        return False
    if not all(one.noisy for one in setup.instruments):
        return False
    dl = setup.start(SkyModel(setup.camb))
    return method.forecast(setup.instruments, dl, 2).map_steps(FINE_TOLERANCE) < MOST_STEPS / 3


def _needs_dense(setup: Setup, features: Features, selection: Selection, bins: Bins) -> str | None:
    """What this job has that the iterative route would not give as a dense one does."""
    options, width = setup.options, coupling_width(setup.dataset.pixels)
    if not is_likelihood(setup, features):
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


def last_coupled(setup: Setup) -> int:
    """The last multipole that the mask couples to the estimated ones."""
    return min(setup.lmax + coupling_width(setup.dataset.pixels), setup.lmax_signal)


def _reference_seconds(setup: Setup, features: Features, route: str, method: Method) -> float:
    passes = _ITERATIVE_PASSES if route == "iterative" else _DENSE_PASSES
    seconds = budget_of(setup, route, method=method).seconds(
        _REFERENCE_RATE * max(setup.team.size / 2, 1)
    )
    return seconds * (passes if is_likelihood(setup, features) else 1)


def is_much_quicker(
    setup: Setup, features: Features, selection: Selection, bins: Bins, method: Method
) -> bool:
    """Collective. Whether a job that fits a dense route should leave it. The log says why."""
    slow = _reference_seconds(setup, features, "auto", method)
    if slow < _SLOW_SECONDS or not _can_iterate(setup, features, method):
        return False
    if slow < _SLOWER * _reference_seconds(setup, features, "iterative", method):
        return False
    if not method.probes_all_signal and not _is_plain(setup, bins):
        return False
    there, here = duration(seconds_of(setup, "auto")), duration(seconds_of(setup, "iterative"))
    if need := _needs_dense(setup, features, selection, bins):
        log.info(
            "This job stays on a dense route for %s, and takes about %s. With route: iterative and "
            "bins: %d or wider, it would take about %s.",
            need,
            there,
            coupling_width(setup.dataset.pixels),
            here,
        )
        return False
    log.info(
        "Taking the iterative route: a pass takes about %s, and %s on a dense one. The price is a "
        "random error of about %.2f sigma in r and up to 0.1 sigma at the lowest multipoles, and a "
        "few percent in the error bars. For none, set route: %s.",
        here,
        there,
        Effort.of(setup.instruments[0], 1).target,
        budget_of(setup, "auto").costs[0].route,
    )
    return True
