"""Progress of long steps: a bar on a terminal, plain log lines elsewhere."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from tqdm import tqdm

log = logging.getLogger("eclipse")

Advance = Callable[[float], None]

# With no terminal, progress is logged this seldom: enough to show life, and not to fill a log.
SECONDS_BETWEEN_LINES = 20.0


# The seconds that the job will take after the present stage, where they are known.
_LATER: ContextVar[float | None] = ContextVar("later", default=None)


def headline(message: str, *values: object) -> None:
    """Log a line that is shown even where the details are not."""
    log.info(message, *values, extra={"headline": True})


@contextmanager
def details_at_debug() -> Iterator[None]:
    """Show only headlines and warnings, unless the log is at the level DEBUG."""

    def demote(record: logging.LogRecord) -> bool:
        if record.levelno == logging.INFO and not hasattr(record, "headline"):
            record.levelno, record.levelname = logging.DEBUG, "DEBUG"
        return log.isEnabledFor(record.levelno)

    log.addFilter(demote)
    try:
        yield
    finally:
        log.removeFilter(demote)


def duration(seconds: float) -> str:
    """A time in words, in the unit that suits it."""
    if seconds < 120:
        return f"{seconds:.{int(seconds < 10)}f} s"
    return f"{seconds / 60:.1f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


@contextmanager
def followed_by(seconds: float) -> Iterator[None]:
    """Tell the stages within how long the job will take after them."""
    token = _LATER.set(seconds)
    try:
        yield
    finally:
        _LATER.reset(token)


@contextmanager
def stage(name: str, total: float = 1.0) -> Iterator[Advance]:
    """Report a step. The yielded function takes the work done since its last call."""
    start = last = time.perf_counter()
    done, later = 0.0, _LATER.get()
    on_terminal = sys.stderr.isatty() and log.isEnabledFor(logging.INFO)
    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
    bar = tqdm(
        desc=name, total=total, delay=1, leave=False, disable=not on_terminal, bar_format=layout
    )

    def advance(work: float) -> None:
        nonlocal done, last
        work = min(work, total - done)
        done += work
        if not done:
            return
        spent = time.perf_counter() - start
        left = spent * (total / done - 1)
        whole = "" if later is None else f"{duration(left + later)} left of the whole job"
        bar.set_postfix_str(whole, refresh=False)
        bar.update(work)
        if not on_terminal and start + spent - last > SECONDS_BETWEEN_LINES:
            last = start + spent
            own = f"{name}: {done / total:.0%} after {spent:.0f} s, about {left:.0f} s left"
            headline("%s", ", and ".join(filter(None, [own, whole])))

    with bar:
        yield advance
    seconds = time.perf_counter() - start
    level = logging.INFO if seconds > 2 else logging.DEBUG
    log.log(level, "%s: %.1f s", name, seconds, extra={"stage": (name, seconds)})


@contextmanager
def quiet_unless(speaker: bool) -> Iterator[None]:
    """Silence the MPI ranks that would only repeat the first."""
    before, log.disabled = log.disabled, log.disabled or not speaker
    try:
        yield
    finally:
        log.disabled = before


def unreported(work: float) -> None:
    """Stands in for a stage's function where a step is not worth reporting."""
