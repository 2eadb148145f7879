"""What the readers took from each input, and why: for the log and for `inspect`."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from ..runtime.doubts import keeping_doubts


@dataclass
class Notes:
    """`facts` go by input, then by what was settled, to its value and the reason.

    `doubts` are the warnings that stay with the result.
    """

    facts: dict[str, dict[str, tuple[str, str]]] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)

    def summary(self) -> list[str]:
        """A line for each option. Of a list of files, the first stands for all."""
        lines: dict[str, str] = {}
        for where, facts in self.facts.items():
            values = "; ".join(value for value, _ in facts.values())
            lines.setdefault(where.split(": ")[0], f"{where}: {values}.")
        return list(lines.values())


_open: ContextVar[Notes | None] = ContextVar("notes", default=None)


@contextmanager
def taking_notes(earlier: Notes | None = None) -> Iterator[Notes]:
    """Start new notes, or go on with earlier ones."""
    token = _open.set(notes := earlier or Notes())
    try:
        with keeping_doubts(notes.doubts):
            yield notes
    finally:
        _open.reset(token)


def note(where: object, what: str, value: str, why: str) -> None:
    if notes := _open.get():
        notes.facts.setdefault(str(where), {}).setdefault(what, (value, why))
