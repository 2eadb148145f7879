"""`plan`: what a job will cost, without doing it."""

from dataclasses import dataclass
from typing import Any

from threadpoolctl import threadpool_limits

from ..engine.dense.scalapack import fewest_ranks
from ..options import checks
from ..options.options import Options
from ..pipeline.budget import flop_rate
from ..pipeline.features import Feature
from ..pipeline.planning import LARGEST_DENSE, as_given, make_plan
from ..pipeline.routing import budget_of
from ..runtime import threads
from ..runtime.memory import interpreter_bytes, memory_limit


@dataclass(frozen=True)
class Costs:
    """The cost of y and F under one fiducial.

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


def plan(*, ranks: int = 1, nside: int | None = None, **options: Any) -> Costs:
    """Work out the route, order, memory and time of `estimate`, as `cobaya-eclipse plan` does.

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
    setup, features = as_given(Options.of(options), [Feature.PLAN], planned=True, nside=nside)
    route, large = setup.options.route, setup.dataset.nside > LARGEST_DENSE
    # The ranks' memory together is not this machine's, so that cannot decide their route.
    if ranks == 1 or route != "auto" or large or setup.dataset.to_clean:
        decided, setup, _ = make_plan(setup, features, planned=True)
        route = decided.route
    dataset, budget = setup.dataset, budget_of(setup, route)
    with threadpool_limits(1 if ranks > 1 else None):
        seconds, cores = budget.seconds(flop_rate(), ranks), threads.count() * ranks
    orders = [cost.order for cost in budget.costs]
    return Costs(
        [cost.route for cost in budget.costs],
        orders,
        max(1, dataset.count()),
        setup.lmax,
        setup.lmax_signal,
        max(budget.memory(ranks), interpreter_bytes() + setup.stepping_bytes) / 1e9,
        memory_limit() / 1e9,
        seconds,
        cores,
        1 if route == "iterative" else fewest_ranks(max(orders)),
        dataset.nside,
    )
