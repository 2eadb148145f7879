"""Progress of long steps: a bar on a terminal, plain log lines elsewhere."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

log = logging.getLogger("eclipse")

Advance = Callable[[float], None]

SECONDS_BETWEEN_LINES = 20.0


@contextmanager
def stage(name: str, total: float = 1.0) -> Iterator[Advance]:
    """Report a step. The yielded function takes the work done since its last call."""
    start = last = time.perf_counter()
    done = 0.0
    on_terminal = sys.stderr.isatty() and log.isEnabledFor(logging.INFO)
    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    bar = tqdm(
        desc=name, total=total, delay=1, leave=False, disable=not on_terminal, bar_format=layout
    )

    def advance(work: float) -> None:
        nonlocal done, last
        work = min(work, total - done)
        done += work
        bar.update(work)
        if done and not on_terminal and time.perf_counter() - last > SECONDS_BETWEEN_LINES:
            last = time.perf_counter()
            spent, share = last - start, done / total
            log.info(
                "%s: %.0f%% after %.0f s, about %.0f s left",
                name,
                100 * share,
                spent,
                spent / share - spent,
            )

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
