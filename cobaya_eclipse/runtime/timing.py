"""Timing a short piece of work, to learn how quick this machine is."""

import time
from collections.abc import Callable

# One call can take twice as long as the next. So it is repeated, within these bounds.
_LEAST_CALLS, _MOST_CALLS = 3, 30


def least_seconds(work: Callable[[], object], patient: bool = False) -> float:
    """The time of the quickest of several calls.

    A `patient` timing outlasts the few seconds for which a shared machine can be slow.
    """
    seconds = 5.0 if patient else 0.2
    times: list[float] = []
    while len(times) < _LEAST_CALLS or (len(times) < _MOST_CALLS and sum(times) < seconds):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)
