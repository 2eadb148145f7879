"""Which route a job takes where the option is `auto`, and what each route would cost."""

from ..engine.iterative.conjugate import MOST_STEPS
from ..engine.iterative.cost import Forecast, transform_rate
from ..engine.iterative.effort import FINE_TOLERANCE, Effort, coupling_width
from ..engine.iterative.operator import DENSE_LMAX
from ..observation.skies import KINDS
from ..runtime import threads
from ..runtime.progress import duration, log
from ..sky.model import SkyModel
from .bins import Bins, are_resolved
from .features import Feature, Features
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
# as there are ranks. So one input gives one likelihood, whichever machine it runs on.
_REFERENCE_RATE = 8e10
# A likelihood's fiducial often has to move. That repeats a dense pass, and adds a rough one to an
# iterative pass.
_DENSE_PASSES, _ITERATIVE_PASSES = 2.0, 1.2
_LIKELIHOODS = {Feature.LIKELIHOOD, Feature.VALIDATE, Feature.PLAN}


def budget_of(setup: Setup, route: str, rough: bool = False) -> Budget:
    """Collective. What one pass over the maps takes on a route, or a `rough` one."""
    count, instruments = max(setup.dataset.count(), 1), setup.instruments
    simulations = sum(setup.dataset.count(kind) for kind in KINDS[1:])
    dl = setup.start(SkyModel(setup.camb))
    if route != "iterative":
        reach = setup.lmax_signal if count == 1 else setup.lmax
        return budget_for(instruments, dl, reach, count + simulations, route)
    lmin, true_noise = (setup.options.ell_range or [2])[0], setup.true_noise
    count += sum(maps.count for maps in true_noise.pairs) if true_noise else 0
    effort = Effort.of(instruments[0], count, rough=rough)
    low_block = lmin < DENSE_LMAX / 2 and not (instruments[1:] or simulations or true_noise)
    cost = Forecast(instruments, dl, lmin).cost(effort, count, simulations, low_block)
    return iterative_budget(instruments, cost, setup.lmax, count + simulations)


def seconds_of(setup: Setup, route: str, ranks: int | None = None, rough: bool = False) -> float:
    """Collective. The time of that pass on this machine, with the threads in force on each rank."""
    rate = (
        transform_rate(setup.instruments[0]) * threads.count()
        if route == "iterative"
        else flop_rate()
    )
    return budget_of(setup, route, rough).seconds(rate, ranks or setup.team.size)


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


def _can_iterate(setup: Setup, features: Features) -> bool:
    options, likelihood = setup.options, is_likelihood(setup, features)
    if Feature.MATRIX in features or not all(one.noisy for one in setup.instruments):
        return False
    if (likelihood and options.form == "exact") or (options.exact_lmax or 0) > DENSE_LMAX:
        return False
    lmin, dl = (options.ell_range or [2])[0], setup.start(SkyModel(setup.camb))
    return Forecast(setup.instruments, dl, lmin).map_steps(FINE_TOLERANCE) < MOST_STEPS / 3


def _needs_resolved_bins(setup: Setup, features: Features, bins: object) -> bool:
    """A likelihood of the pixels can do without the bins that are given, unless it uses them."""
    options = setup.options
    if Feature.NULLS in features:
        return False
    if not is_likelihood(setup, features):
        return True
    if options.form in ("hl", "gaussian") or (options.iterations and options.refresh == "smooth"):
        return True
    simulated = Feature.SIMULATIONS in features or Feature.NOISE_SIMULATIONS in features
    return bins is not None and bool(simulated or options.iterations)


def _reference_seconds(setup: Setup, features: Features, route: str) -> float:
    passes = _ITERATIVE_PASSES if route == "iterative" else _DENSE_PASSES
    seconds = budget_of(setup, route).seconds(_REFERENCE_RATE * max(setup.team.size / 2, 1))
    return seconds * (passes if is_likelihood(setup, features) else 1)


def is_slow(setup: Setup, features: Features) -> bool:
    """Collective. Whether a dense route is worth leaving, if another is much quicker."""
    return _reference_seconds(setup, features, "auto") > _SLOW_SECONDS


def is_much_quicker(dense: Setup, iterative: Setup, features: Features, bins: Bins) -> bool:
    """Collective. Whether a job that fits a dense route should leave it. The log says why.

    `iterative` is the same job with any noise that the solves need.
    """
    if not _can_iterate(iterative, features):
        return False
    slow, quick = (
        _reference_seconds(dense, features, "auto"),
        _reference_seconds(iterative, features, "iterative"),
    )
    if slow < _SLOWER * quick:
        return False
    there, here = duration(seconds_of(dense, "auto")), duration(seconds_of(iterative, "iterative"))
    if _needs_resolved_bins(dense, features, bins) and not are_resolved(bins, dense):
        log.info(
            "Bins this narrow need a dense route, which takes about %s. With bins: %d or wider, "
            "the iterative route would take about %s.",
            there,
            coupling_width(dense.dataset.pixels),
            here,
        )
        return False
    target = Effort.of(iterative.instruments[0], 1).target
    log.info(
        "Taking the iterative route: a pass takes about %s, and %s on a dense one. The price is a "
        "random error of about %.2f sigma in r, and a few percent in the error bars of the bands. "
        "For none, set route: %s.",
        here,
        there,
        target,
        budget_of(dense, "auto").costs[0].route,
    )
    level = iterative.dataset.added_noise.regularising.level
    if level > dense.options.regularising_noise_uK_arcmin:
        log.info("T also gets %.3g uK arcmin of seeded noise, which the solves need.", level)
    return True
