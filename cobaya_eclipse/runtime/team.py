"""The MPI ranks that work on one job. Alone, every call here is trivial."""

import os
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from ..errors import EclipseError
from .progress import log

T = TypeVar("T")

_LAUNCHERS = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")


@dataclass(frozen=True)
class Team:
    """A communicator. Every method is collective."""

    comm: Any = None

    @property
    def rank(self) -> int:
        return 0 if self.comm is None else int(self.comm.rank)

    @property
    def size(self) -> int:
        return 1 if self.comm is None else int(self.comm.size)

    def gather(self, value: T) -> list[T]:
        """Every rank's value."""
        return [value] if self.comm is None else list(self.comm.allgather(value))

    def sum(self, array: np.ndarray) -> np.ndarray:
        """Sum a contiguous array over the ranks, in place."""
        if self.comm is not None:
            from mpi4py import MPI

            self.comm.Allreduce(MPI.IN_PLACE, array)
        return array

    def neighbours(self) -> int:
        """How many ranks share this machine."""
        if self.comm is None:
            return 1
        from mpi4py import MPI

        name = MPI.Get_processor_name()
        return self.gather(name).count(name)

    @contextmanager
    def agreed(self) -> Iterator[None]:
        """Run code that holds no collective; a failure on any rank stops them all."""
        if self.comm is None:
            yield
            return
        message = None
        try:
            yield
        except EclipseError as error:
            message = str(error)
        except MemoryError:
            message = "out of memory. Use more nodes, or lower lmax_signal."
        except Exception as error:
            traceback.print_exc()
            message = f"{type(error).__name__}: {error}"
        messages = self.gather(message)
        for rank, text in enumerate(messages):
            if text is not None:
                alone = rank > 0 and len(set(messages)) > 1
                raise EclipseError(f"on MPI rank {rank}: {text}" if alone else text)

    @contextmanager
    def together(self) -> Iterator[None]:
        """Run collective code, in which every rank meets an EclipseError at once.

        A rank that fails in any other way aborts the job, which would otherwise hang.
        """
        try:
            yield
        except EclipseError:
            raise
        except Exception:
            if self.comm is not None:
                traceback.print_exc()
                print(f"MPI rank {self.rank} failed: stopping.", file=sys.stderr)
                self.comm.Abort(1)
            raise

    def on_root(self, work: Callable[[], T]) -> T:
        """Run on the first rank alone, and give every rank the result."""
        if self.comm is None:
            return work()
        with self.agreed():
            result = work() if self.rank == 0 else None
        shared: T = self.comm.bcast(result)
        return shared

    def share_of(self, count: int) -> slice:
        """This rank's part of a range. Not collective."""
        return slice(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    def spread(self, work: Callable[[slice], np.ndarray], count: int) -> np.ndarray:
        """Share `count` columns out among the ranks, and join the results."""
        if self.comm is None:
            return work(slice(0, count))
        mine = self.share_of(count)
        with self.agreed():
            part = [work(mine)] if mine.stop > mine.start else []
        return np.concatenate([p for parts in self.gather(part) for p in parts], axis=-1)


SOLO = Team()


def _launched() -> int:
    """How many processes an MPI launcher or Slurm says that it started."""
    counts = (os.environ.get(name, "") for name in _LAUNCHERS)
    return max((int(count) for count in counts if count.isdigit()), default=1)


def team_of(comm: Any) -> Team:
    """The ranks of a communicator, which may be None."""
    if comm is not None and comm.size > 1:
        from mpi4py.util import pkl5  # a plain message holds at most 2 GiB

        return Team(pkl5.Intracomm(comm))
    if _launched() > 1:
        log.warning(
            "%d tasks were started, but this one is alone in MPI, so each repeats the whole "
            "job. Install mpi4py for this cluster's MPI, try `srun --mpi=pmix` or mpirun, or "
            "start one task.",
            _launched(),
        )
    return SOLO


def world() -> Team:
    """All ranks that an MPI launcher started, or this process alone."""
    if _launched() == 1:
        return SOLO
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):  # the second: mpi4py finds no MPI library
        return team_of(None)
    return team_of(MPI.COMM_WORLD)
