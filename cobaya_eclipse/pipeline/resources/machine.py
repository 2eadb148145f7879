"""Where a job runs: on one rank, or spread over all of them."""

from collections.abc import Iterator
from contextlib import contextmanager

from ...engine.dense.tiles import SERIAL
from ...runtime import threads
from ...runtime.memory import interpreter_bytes, memory_limit, require_memory
from ...runtime.progress import headline
from ...runtime.team import Team
from .budget import Budget


class Machine:
    """The back end and the memory of a team. Making one is collective.

    `limit` takes the place of the bytes that this machine allows a job.
    """

    def __init__(self, team: Team, dense: bool = True, limit: float | None = None) -> None:
        self.team, self.backend = team, SERIAL
        self.neighbours = team.neighbours()
        if team.size > 1 and dense:
            from ...engine.dense.scalapack import distributed

            self.backend = distributed(team) or SERIAL
        self._each = min(team.gather(memory_limit(self.neighbours)))
        own = self._each if self.distributed or not dense else team.on_root(memory_limit)
        self._limit = limit or own

    @property
    def distributed(self) -> bool:
        return self.backend is not SERIAL

    def announce(self) -> None:
        """Log how several ranks share a dense route."""
        if self.distributed:
            headline("Spreading the matrices over %d ranks with ScaLAPACK.", self.team.size)
        elif self.team.size > 1:
            headline("ScaLAPACK was not found: one rank computes, and shares the result.")

    def fits(self, plan: Budget) -> bool:
        return plan.memory(self.backend.team.size) <= self._limit

    def fits_each(self, plan: Budget) -> bool:
        """Whether every rank has room for all of it."""
        return plan.memory() <= self._each

    def require(self, plan: Budget) -> None:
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

    def has_room_for_copy(self, plan: Budget) -> bool:
        ranks = self.backend.team.size
        return plan.memory(ranks) + plan.matrix_bytes(ranks) < 0.7 * self._limit

    def require_on_each(self, needed: float, order: int, option: str = "form: exact") -> None:
        """For an exact likelihood, which no rank shares with another."""
        mend = "Use form: hybrid with its default exact_lmax, or lower lmax_signal."
        require_memory(
            interpreter_bytes() + needed, self._each, f"{option} at order {order:,}", mend
        )

    @contextmanager
    def working(self) -> Iterator[None]:
        """Around the engine: ranks share the cores, and none is left waiting."""
        if not self.distributed:
            yield
            return
        with self.team.together(), threads.shared_by(self.neighbours):
            yield
