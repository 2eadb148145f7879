"""`plan`: what a job will cost, without doing it."""

import time
from dataclasses import dataclass, replace
from importlib.util import find_spec
from typing import Any

from threadpoolctl import threadpool_limits

from ..engine.dense.scalapack import fewest_ranks
from ..engine.iterative.cost import transform_rate
from ..observation.map_data import MapData
from ..observation.skies import HELD_VALUES, KINDS
from ..options import checks
from ..options.options import Options
from ..pipeline.features import Feature, Features
from ..pipeline.planning import LARGEST_DENSE, as_given, make_plan
from ..pipeline.resources.budget import flop_rate
from ..pipeline.routing import budget_of, is_likelihood, seconds_of
from ..pipeline.setup import Setup
from ..runtime import threads
from ..runtime.memory import interpreter_bytes, memory_limit
from ..runtime.progress import quiet_unless
from ..runtime.timing import least_seconds

# The constants of the forecast are fitted to benchmarks/ladder.py and to the other benchmarks that
# run Cobaya. The imports and a chain of r take as long as so many turns of a loop in Python.
_CHAIN_TURNS = 4.6e7
# Where numba is installed, Cobaya's mcmc compiles a function with it at every start. That takes so
# many turns, and leaves so many bytes.
_NUMBA_TURNS, _NUMBA_BYTES = 8.6e7, 0.15e9
# The seconds that CAMB takes where the cache lacks its spectra, and the bytes that it leaves.
_CAMB_SECONDS, _CAMB_BYTES = 4.0, 0.27e9
# The operations of a matrix product that take as long as each pixel value of a sky does: to be
# read and checked, to take a job's first step down and any further one, to be smoothed before that,
# and to be cleaned by multipole.
_READING, _FIRST_STEP, _STEP, _SMOOTHING, _CLEANING = 1500.0, 4000.0, 1500.0, 8000.0, 4000.0
# The bytes that a cleaning holds for each pixel value of a band, and the batches of simulations
# that are in memory at once.
_PER_BAND_VALUE, _BATCHES = 60.0, 3
# A likelihood on a dense route takes this many times one pass.
_DENSE_LIKELIHOOD = 1.1


@dataclass(frozen=True)
class Costs:
    """Those of `cobaya-run`, or where there are many skies, of `estimate`.

    Attributes
    ----------
    routes, orders
        One entry for each matrix that is inverted.
    memory_gb, available_gb
        The peak on each rank, and what this machine allows.
    seconds
        On `cores` cores like this machine's.
    fewest_ranks
        That ScaLAPACK's 32-bit indices allow.
    nside
        The working resolution.
    estimate
        The costs of `estimate`, where it stays on a dense route that a likelihood leaves.
    """

    routes: list[str]
    orders: list[int]
    maps: int
    lmax: int
    lmax_signal: int
    memory_gb: float
    available_gb: float
    seconds: float
    cores: int
    fewest_ranks: int
    nside: int
    estimate: "Costs | None" = None


def _simulations(one: MapData) -> int:
    return sum(len(one.skies(kind)) for kind in KINDS[1:])


def _around_chain() -> tuple[float, float]:
    """The seconds and the bytes that Cobaya itself takes for a chain of r."""
    numba, turns = find_spec("numba") is not None, 100_000
    turn = least_seconds(lambda: sum(k * k for k in range(turns))) / turns
    held = interpreter_bytes(cobaya=True) - interpreter_bytes()
    return turn * (_CHAIN_TURNS + numba * _NUMBA_TURNS), held + numba * _NUMBA_BYTES


def _preparing_seconds(given: Setup, setup: Setup) -> float:
    """What the maps and their simulations take before they are measured."""
    stepped, flops = setup.cleaning.bands if setup.cleaning else setup.dataset, 0.0
    for one, working in zip(given.dataset.maps, stepped.maps, strict=True):
        values = one.pixels.npix * len(one.pixels.kept)
        skies = max(len(one.skies()), 1) + _simulations(one)
        flops += skies * values * _READING * threads.count()  # one thread does it
        if working.pixels.nside < one.pixels.nside:
            flops += values * (_FIRST_STEP + skies * (_STEP + _SMOOTHING * setup.smoothed))
        if setup.cleaning:
            flops += _simulations(one) * _CLEANING * 2 * working.pixels.npix
    return flops / flop_rate()


def _measuring_seconds(setup: Setup, route: str, ranks: int, likelihood: bool) -> float:
    if route != "iterative":
        return seconds_of(setup, route, ranks) * (_DENSE_LIKELIHOOD if likelihood else 1)
    rate = transform_rate(setup.instruments[0], patient=True) * threads.count()
    seconds = budget_of(setup, route).seconds(rate, ranks)
    if likelihood and not _simulations(setup.dataset.maps[0]) and not setup.true_noise:
        seconds += budget_of(setup, route, rough=True).seconds(rate, ranks)
    return seconds


def _held_bytes(setup: Setup) -> float:
    """What a cleaning keeps of its bands, and what any simulations take on their way."""
    bands = sum(one.pixels.size for one in setup.cleaning.bands.maps) if setup.cleaning else 0
    simulated = sum(one.pixels.size * _simulations(one) for one in setup.dataset.maps)
    return _PER_BAND_VALUE * bands + _BATCHES * 8.0 * min(simulated, HELD_VALUES)


def _is_reduced(given: Setup) -> bool:
    """Whether the maps must be stepped down or cleaned, on any machine."""
    return given.dataset.nside > LARGEST_DENSE or given.dataset.to_clean


def _costs(given: Setup, features: Features, ranks: int) -> Costs:
    """Planning does a job's own set-up but for the maps' values, and so times that itself."""
    options, likelihood = given.options, is_likelihood(given, features)
    runs_camb = (options.fiducial is None or likelihood) and not given.camb.in_cache
    if options.fiducial is None:
        _ = given.camb.arrays
    start, setup, route = time.perf_counter(), given, options.route
    # The ranks' memory together is not this machine's, so that cannot decide their route.
    if ranks == 1 or route != "auto" or _is_reduced(given) or likelihood:
        decided, setup, _ = make_plan(given, features, planned=True)
        route = decided.route
    budget = budget_of(setup, route)
    seconds = time.perf_counter() - start + _CAMB_SECONDS * runs_camb
    chain_seconds, chain_bytes = _around_chain() if likelihood else (0.0, 0.0)
    with threadpool_limits(1 if ranks > 1 else None):
        seconds += _preparing_seconds(given, setup)
        seconds += _measuring_seconds(setup, route, ranks, likelihood)
        cores = threads.count() * ranks
    measuring = budget.memory(ranks) + _held_bytes(setup) + _CAMB_BYTES * runs_camb
    memory = max(measuring, interpreter_bytes() + setup.stepping_bytes)
    orders = [cost.order for cost in budget.costs]
    return Costs(
        [cost.route for cost in budget.costs],
        orders,
        max(1, setup.dataset.count()),
        setup.lmax,
        setup.lmax_signal,
        (memory + chain_bytes) / 1e9,
        memory_limit() / 1e9,
        seconds + chain_seconds,
        cores,
        1 if route == "iterative" else fewest_ranks(max(orders)),
        setup.dataset.nside,
    )


def plan(*, ranks: int = 1, nside: int | None = None, **options: Any) -> Costs:
    """Work out the route, order, memory and time of a job, as `cobaya-eclipse plan` does.

    Parameters
    ----------
    ranks
        MPI ranks, with one thread each.
    nside
        Default: that of `map`, which need not exist, or of `mask`.
    **options
        The options of the likelihoods, as for `estimate`.

    Returns
    -------
    The `Costs`, with memory in GB and time in seconds.

    Examples
    --------
    >>> import cobaya_eclipse as eclipse
    >>> found = eclipse.plan(nside=32, lmax_signal=64, fwhm_arcmin=264, noise_uK_arcmin=2.5)
    >>> found.routes, found.orders
    (['harmonic'], [8442])
    """
    ranks = checks.checked("ranks", ranks, checks.whole_number(1))
    given, features = as_given(Options.of(options), [Feature.PLAN], planned=True, nside=nside)
    found = _costs(given, features, ranks)
    if found.routes != ["iterative"] or given.options.route != "auto" or _is_reduced(given):
        return found
    with quiet_unless(False):
        of_estimate = _costs(given, features | {Feature.ESTIMATE: "estimate"}, ranks)
    return found if of_estimate.routes == found.routes else replace(found, estimate=of_estimate)
