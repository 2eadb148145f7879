"""Where a job runs: on one rank, or spread over all of them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from .engine import threads
from .engine.estimator import Engine
from .engine.instrument import Instrument
from .engine.tiles import SERIAL
from .progress import log
from .resources import Plan, interpreter_bytes, memory_limit, require_memory
from .team import Team


def plan_for(
    instruments: Sequence[Instrument],
    dl: np.ndarray,
    lmax: int,
    maps: int,
    route: str = "auto",
    lmin: int = 2,
) -> Plan:
    engines = [Engine(one, lmax, lmin=lmin, route=route) for one in instruments]
    costs = [cost for engine in engines for cost in engine.costs(dl, maps)]
    dense = sum(one.noise.nbytes for one in instruments if one.dense)
    values = (lmax + 1) * len(dl[0]) * (len(dl[0]) + 1) // 2
    return Plan(costs, len(instruments) == 2, dense + 8.0 * values * (3 * maps + 8 * values))


class Machine:
    """The back end and the memory of a team. Making one is collective."""

    def __init__(self, team: Team) -> None:
        self.team, self.backend = team, SERIAL
        self._neighbours = team.neighbours()
        if team.size > 1:
            from .engine.scalapack import distributed

            self.backend = distributed(team) or SERIAL
            if self.distributed:
                log.info("Spreading the matrices over %d ranks with ScaLAPACK.", team.size)
            else:
                log.info("ScaLAPACK was not found: one rank computes, and shares the result.")
        self._each = min(team.gather(memory_limit(self._neighbours)))
        self._limit = self._each if self.distributed else team.on_root(memory_limit)

    @property
    def distributed(self) -> bool:
        return self.backend is not SERIAL

    def require(self, plan: Plan) -> None:
        ranks, mend = self.backend.team.size, "Lower lmax_signal, lmax or Nside, or "
        if self.distributed:
            mend += "use more nodes."
        elif self.team.size > 1:
            mend += (
                "install ScaLAPACK (Debian: libscalapack-openmpi-dev; or set "
                "COBAYA_ECLIPSE_SCALAPACK to its path) to spread the job over the ranks."
            )
        else:
            mend += "run it under mpirun on several nodes."
        job = f"This job ({plan.describe()})" + f", on each of {ranks} ranks," * (ranks > 1)
        require_memory(plan.memory(ranks), self._limit, job, mend)

    def has_room_for_copy(self, plan: Plan) -> bool:
        ranks = self.backend.team.size
        return plan.memory(ranks) + plan.matrix_bytes(ranks) < 0.7 * self._limit

    def require_on_each(self, needed: float, order: int) -> None:
        """For the exact form, which no rank shares with another."""
        mend = "Use form: hl, or lower lmax or ell_range."
        require_memory(
            interpreter_bytes() + needed, self._each, f"form: exact at order {order:,}", mend
        )

    @contextmanager
    def working(self) -> Iterator[None]:
        """Around the engine: ranks share the cores, and none is left waiting."""
        if not self.distributed:
            yield
            return
        with self.team.together(), threads.shared_by(self._neighbours):
            yield
