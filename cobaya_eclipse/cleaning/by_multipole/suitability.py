"""Set-ups that a cleaning by multipole does not suit, though nothing is wrong with their data."""

from collections.abc import Iterator
from contextlib import contextmanager

from ...errors import EclipseError
from ...runtime.team import Team


class UnsuitedError(EclipseError):
    """The bands' Nsides, beams or mask do not suit this method. Another may serve them."""


@contextmanager
def agreed_or_unsuited(team: Team) -> Iterator[None]:
    """As `Team.agreed`, which would turn an `UnsuitedError` into a plain one under MPI.

    Such an error depends on the set-up alone, so all ranks meet it alike.
    """
    unsuited = None
    with team.agreed():
        try:
            yield
        except UnsuitedError as error:
            unsuited = error
    if unsuited:
        raise unsuited
