"""What the readers took from each input, and why: for the log and for `inspect`."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from enum import Enum, auto

from ..runtime.doubts import keeping_doubts


class Trait(Enum):
    """Something about an input that decides whether an old chain was right. See `compat.faults`."""

    NESTED_COVARIANCE = auto()
    MASK_IN_A_LATER_COLUMN = auto()
    SQUARED_BEAM = auto()
    NOISE_COLUMNS_OUT_OF_ORDER = auto()
    TRANSFER_COLUMNS_BY_HEADER = auto()
    BANDPASS_BY_HEADER = auto()
    MILLIJANSKY = auto()
    RAYLEIGH_JEANS_SPECTRUM = auto()
    INHERITED_DEFAULT = auto()
    TEMPLATE_IN_TOP_LEVEL_UNITS = auto()
    TEMPLATES_BEYOND_THE_FIRST_MASK = auto()
    HITS_BEYOND_THE_MASK = auto()
    FILTER_AND_BIN_NOISE = auto()
    CUT_OF_SEVERAL_MASKS = auto()
    NOISY_MASKED_PIXELS = auto()
    UNMEASURABLE_INDICES = auto()
    SMALL_SCALE_RESIDUAL = auto()
    RESIDUAL_OF_A_PRODUCT = auto()
    RESIDUAL_NOT_SIMULATED = auto()
    LEAK_IN_SIMULATIONS = auto()


@dataclass
class Notes:
    """`facts` go by input, then by what was settled, to its value and the reason.

    `traits` are those that the inputs have, each with the names of what has it. `doubts` are the
    warnings that stay with the result.
    """

    facts: dict[str, dict[str, tuple[str, str]]] = field(default_factory=dict)
    traits: dict[Trait, tuple[str, ...]] = field(default_factory=dict)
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


def note_trait(trait: Trait, *names: object) -> None:
    if notes := _open.get():
        notes.traits.setdefault(trait, tuple(map(str, names)))
