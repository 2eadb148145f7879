"""Warnings that cast doubt on a result, and so stay with it after the log has scrolled by."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from .progress import log

_kept: ContextVar[list[str] | None] = ContextVar("doubts", default=None)


@contextmanager
def keeping_doubts(kept: list[str]) -> Iterator[None]:
    """Add the text of every doubt that is raised inside this block to the list."""
    token = _kept.set(kept)
    try:
        yield
    finally:
        _kept.reset(token)


def doubt(message: str, *values: object) -> None:
    """Log a warning and keep it with the result, unless the result has it already.

    A warning about the machine or the cache changes no number, and goes to the log alone.
    """
    text, kept = message % values if values else message, _kept.get()
    if kept is None or text not in kept:
        log.warning("%s", text)
        if kept is not None:
            kept.append(text)
