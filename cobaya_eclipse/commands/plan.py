"""`plan`: what a job will cost, without doing it."""

from dataclasses import dataclass
from typing import Any

from threadpoolctl import threadpool_limits

from ..engine.dense.scalapack import fewest_ranks
from ..files.storage.cache import Cache
from ..observation.observation import LARGEST_DENSE
from ..options import checks
from ..options.options import Options
from ..pipeline.budget import flop_rate
from ..pipeline.job import lacks_maps, planned_setup
from ..pipeline.resolution import budget_of, set_up
from ..runtime import threads
from ..runtime.memory import interpreter_bytes, memory_limit
from ..runtime.team import SOLO
from ..sky.cosmology import CambSpectra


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
    given = Options.of(options)
    if given.product is not None:
        raise lacks_maps("plan")
    templates = CambSpectra(given.cosmology, given.fields, Cache.at(given.cache))
    if ranks > 1 and given.route == "auto":  # the ranks' memory together is not this machine's
        setup, route = planned_setup(given, "plan", nside), "auto"
    if (
        ranks == 1
        or given.route != "auto"
        or setup.observation.nside > LARGEST_DENSE
        or setup.observation.to_clean
    ):
        setup, route, _ = set_up(given, templates, SOLO, planned=True, nside=nside)
    observation, maps = setup.observation, max(1, setup.observation.count())
    budget = budget_of(setup, maps, route)
    with threadpool_limits(1 if ranks > 1 else None):
        seconds, cores = budget.seconds(flop_rate(), ranks), threads.count() * ranks
    orders = [cost.order for cost in budget.costs]
    return Plan(
        [cost.route for cost in budget.costs],
        orders,
        maps,
        observation.lmax,
        setup.lmax_signal,
        max(budget.memory(ranks), interpreter_bytes() + setup.stepping_bytes) / 1e9,
        memory_limit() / 1e9,
        seconds,
        cores,
        1 if route == "iterative" else fewest_ranks(max(orders)),
        observation.nside,
    )
