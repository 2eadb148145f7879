"""`plan`: what a job will cost, without doing it."""

from dataclasses import dataclass
from typing import Any

from threadpoolctl import threadpool_limits

from ..engine.scalapack import fewest_ranks
from ..options import checks
from ..options.options import Options
from ..runtime import threads
from ..runtime.memory import memory_limit
from .budget import budget_for, flop_rate
from .job import planned_setup, sky_of


@dataclass(frozen=True)
class Plan:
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


def plan(*, ranks: int = 1, nside: int | None = None, **options: Any) -> Plan:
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
    A `Plan`, with memory in GB and time in seconds.

    Examples
    --------
    >>> import cobaya_eclipse as eclipse
    >>> found = eclipse.plan(nside=32, lmax_signal=64, fwhm_arcmin=264, noise_uK_arcmin=2.5)
    >>> found.routes, found.orders
    (['harmonic'], [8442])
    """
    ranks = checks.checked("ranks", ranks, checks.number(1, whole=True))
    setup = planned_setup(Options.of(options), "plan", nside)
    observation, start = setup.observation, setup.start(sky_of(setup.options, setup.templates))
    maps = max(1, len(observation.maps[0].skies))
    reach = setup.lmax_signal if maps == 1 else observation.lmax
    budget = budget_for(setup.instruments, start, reach, maps, setup.options.route)
    with threadpool_limits(1 if ranks > 1 else None):
        seconds, cores = budget.seconds(flop_rate(), ranks), threads.count() * ranks
    orders = [cost.order for cost in budget.costs]
    return Plan(
        [cost.route for cost in budget.costs],
        orders,
        maps,
        observation.lmax,
        setup.lmax_signal,
        budget.memory(ranks) / 1e9,
        memory_limit() / 1e9,
        seconds,
        cores,
        fewest_ranks(max(orders)),
    )
