"""`plan`: what a job will cost, without doing it."""

import time
from dataclasses import dataclass, field, replace
from importlib.util import find_spec
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from ..engine.dense.scalapack import fewest_ranks
from ..engine.iterative.cost import transform_rate
from ..options import checks
from ..options.options import Options
from ..pipeline.features import Feature, Features, is_likelihood
from ..pipeline.plan import Plan
from ..pipeline.planning import as_taken, foreseen, make_plan
from ..pipeline.reading import as_given
from ..pipeline.resources.budget import flop_rate
from ..pipeline.resources.machine import Machine
from ..pipeline.setup import Setup
from ..pipeline.sources.dense import EXACT_BYTES, LARGEST_LOW_BLOCK
from ..pipeline.steps.downgrade import Downgrade
from ..runtime import threads
from ..runtime.memory import interpreter_bytes, memory_limit
from ..runtime.progress import quiet_unless
from ..runtime.team import SOLO
from ..runtime.timing import least_seconds

# The constants of the forecast are fitted to benchmarks/ladder.py and to the other benchmarks that
# run Cobaya. The imports and a chain of r take as long as so many turns of a loop in Python.
_CHAIN_TURNS = 4.6e7
# Where numba is installed, Cobaya's mcmc compiles a function with it at every start. That takes so
# many turns, and leaves so many bytes.
_NUMBA_TURNS, _NUMBA_BYTES = 8.6e7, 0.15e9
# The seconds that CAMB takes where the cache lacks its spectra, and the bytes that it leaves.
_CAMB_SECONDS, _CAMB_BYTES = 4.0, 0.27e9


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
    steps
        The plan, as a product stores it. Each step has its `name`, its `settings`, the `reason` for
        them, any `rule` by which the data decide in it, and its cost in `operations` and `bytes`.
        Here it also has its `seconds`.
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
    steps: list[dict[str, Any]] = field(default_factory=list)


def _around_chain() -> tuple[float, float]:
    """The seconds and the bytes that Cobaya itself takes for a chain of r."""
    numba, turns = find_spec("numba") is not None, 100_000
    turn = least_seconds(lambda: sum(k * k for k in range(turns))) / turns
    held = interpreter_bytes(cobaya=True) - interpreter_bytes()
    return turn * (_CHAIN_TURNS + numba * _NUMBA_TURNS), held + numba * _NUMBA_BYTES


def _seconds_of_steps(plan: Plan, setup: Setup, ranks: int) -> list[float]:
    """On this machine, with the threads in force on each rank."""
    measure, rate, cores = plan.measurement, flop_rate(), threads.count()
    assert measure.budget, "A plan that has been taken on noise has its route."
    before = [step.cost.operations * cores**step.cost.serial / rate for step in plan.preparation]
    pilot = plan.fiducial.pilot
    iterates = plan.iterative or pilot is not None
    transforms = transform_rate(setup.instruments[0], patient=True) * cores if iterates else 0.0
    seconds = measure.budget.seconds(transforms if plan.iterative else rate, ranks)
    # Besides its pilot pass, placing the fiducial repeats a share of the measurement.
    repeated = plan.fiducial.cost.operations - (pilot.seconds(1.0) if pilot else 0)
    placing = seconds * repeated / measure.cost.operations
    placing += pilot.seconds(transforms, ranks) if pilot else 0
    return [*before, seconds, placing, 0.0][: len(plan.steps)]


def _bytes_of(plan: Plan, ranks: int, held: float) -> float:
    """The peak on each rank. A downgrade is over before anything else is `held`."""
    measure = plan.measurement
    assert measure.budget, "A plan that has been taken on noise has its route."
    downgrade = sum(step.cost.bytes for step in plan.steps if isinstance(step, Downgrade))
    held += sum(step.cost.bytes for step in plan.steps) - downgrade
    if is_likelihood(plan.asked) and not plan.iterative:
        held += EXACT_BYTES * min(max(measure.orders), LARGEST_LOW_BLOCK) ** 2
    spared = measure.budget.memory() - measure.budget.memory(ranks)
    return max(held - spared, interpreter_bytes() + downgrade)


def _costs(given: Setup, features: Features, ranks: int) -> tuple[Costs, Plan]:
    """Planning does a job's own set-up but for the maps' values, and so times that itself."""
    options, likelihood = given.options, is_likelihood(features)
    runs_camb = (options.fiducial is None or likelihood) and not given.camb.in_cache
    if options.fiducial is None:
        _ = given.camb.arrays
    if ranks > 1 and not likelihood:  # The ranks' memory together is not this machine's.
        given = replace(given, machine=Machine(SOLO, limit=np.inf))
    start = time.perf_counter()
    planned = make_plan(given, features)
    setup = foreseen(planned, given)
    planned = as_taken(planned, setup)
    setting_up = time.perf_counter() - start + _CAMB_SECONDS * runs_camb
    chain_seconds, chain_bytes = _around_chain() if likelihood else (0.0, 0.0)
    with threadpool_limits(1 if ranks > 1 else None):
        seconds, cores = _seconds_of_steps(planned, setup, ranks), threads.count() * ranks
    measure, each = planned.measurement, zip(planned.steps, seconds, strict=True)
    costs = Costs(
        measure.routes,
        measure.orders,
        max(1, setup.dataset.count()),
        measure.lmax,
        measure.lmax_signal,
        (_bytes_of(planned, ranks, _CAMB_BYTES * runs_camb) + chain_bytes) / 1e9,
        memory_limit() / 1e9,
        setting_up + sum(seconds) + chain_seconds,
        cores,
        1 if planned.iterative else fewest_ranks(max(measure.orders)),
        setup.dataset.nside,
        steps=[step.record() | {"seconds": own} for step, own in each],
    )
    return costs, planned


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
    given, features = as_given(Options.of(options), [Feature.PLAN], nside=nside)
    found, planned = _costs(given, features, ranks)
    if not (planned.iterative and planned.measurement.other_budget):
        return found
    # The likelihood leaves a dense route for its time alone, as `estimate` does on a patch.
    with quiet_unless(False):
        of_estimate = _costs(given, features | {Feature.ESTIMATE: "estimate"}, ranks)[0]
    return replace(found, estimate=None if of_estimate.routes == found.routes else of_estimate)
