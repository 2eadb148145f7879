"""Timing a short piece of work, to learn how quick this machine is."""

import time
from collections.abc import Callable

# One call can take twice as long as the next. So it is repeated, within these bounds, until the
# calls have taken so many seconds.
_LEAST_CALLS, _MOST_CALLS, _SECONDS = 3, 20, 0.2


def least_seconds(work: Callable[[], object]) -> float:
    """The time of the quickest of several calls."""
    times: list[float] = []
    while len(times) < _LEAST_CALLS or (len(times) < _MOST_CALLS and sum(times) < _SECONDS):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)
