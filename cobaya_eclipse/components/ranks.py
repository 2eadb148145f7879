"""Which MPI ranks build a likelihood together."""

from collections.abc import Iterator
from contextlib import contextmanager

from cobaya import mpi

from ..runtime.team import SOLO, Team, team_of

_lent: list[Team] = []


def disable_broken_mpi() -> None:
    """Cobaya ends in a traceback where mpi4py is installed but finds no MPI library."""
    try:
        mpi.get_mpi()
    except RuntimeError:
        mpi.set_mpi_disabled()


def building_team() -> Team:
    """All ranks inside `cobaya.run`, where each is known to build the same model.

    A program that calls `get_model` may do so on any of its ranks, so there each works alone.
    """
    if _lent:
        return _lent[-1]
    if mpi.process_state is not None:  # Cobaya sets it for a run on several ranks
        return team_of(mpi.get_mpi_comm())
    return SOLO if mpi.more_than_one_process() else team_of(None)


def in_private_model() -> bool:
    """Whether the model that is being built is one of this package's own, and not the user's."""
    return bool(_lent)


@contextmanager
def built_by(team: Team) -> Iterator[None]:
    """Around a model that all of a team build, outside `cobaya.run`."""
    _lent.append(team)
    try:
        yield
    finally:
        _lent.pop()
