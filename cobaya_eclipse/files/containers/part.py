"""What every format is read into."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from ...errors import EclipseError

# One of a part's arrays by its position, and an index into its first axes, or () for all of it.
Key: TypeAlias = tuple[int, tuple[int, ...]]
_SIGNS_OF_U = ("POLCCONV", "POLCONV", "POL_CONV", "POL_CONVENTION")
# The cards that say how to read values. A part without one takes that of its file.
INHERITED = (
    "ORDERING", "NSIDE", "COORDSYS", "SKYCOORD", "COORDREF", *_SIGNS_OF_U, "BUNIT",
    "UNITS", "WEIGHTED", "SIGMA0", "SIGMA0_I", "SIGMA0_T", "SIGMA0_P",
)  # fmt: skip


@dataclass(frozen=True)
class Array:
    """A column or an image, before it is read. `kind` is NumPy's letter for its type."""

    name: str
    unit: str
    shape: tuple[int, ...]
    kind: str

    @property
    def is_real(self) -> bool:
        return self.kind in "biuf" and bool(self.shape) and min(self.shape) > 0


@dataclass(frozen=True, kw_only=True, eq=False)
class Part(ABC):
    """Arrays under one header: a FITS extension, like arrays of an archive, or a whole file.

    Attributes
    ----------
    where
        The option and the file, for messages.
    format
        FITS, HDF5, NumPy, text or array.
    index, name
        What a path may call it. The index is None in a format that has only one part.
    cards
        The header's keywords, in upper case, with their values.
    comments
        Its free text. In a text file, these are all the lines above the rows.
    lines, bare
        For text, the line of each row, and the comments that had no comment sign.
    """

    where: str
    format: str
    arrays: Sequence[Array]
    index: int | None = None
    name: str = ""
    cards: Mapping[str, Any] = field(default_factory=dict)
    comments: Sequence[str] = ()
    lines: Sequence[int] = ()
    bare: Sequence[str] = ()

    @abstractmethod
    def load(self, keys: Sequence[Key]) -> list[np.ndarray]:
        """The values, from one opening of the file. They may be views that must not be changed."""

    def card(self, *keys: str) -> str:
        """The first of these cards that has a value, as text."""
        values = (str(self.cards.get(key, "")).strip() for key in keys)
        return next(filter(None, values), "")

    def says(self, key: str) -> bool:
        """Whether a card that is a switch is on."""
        return self.card(key).upper() not in ("", "F", "FALSE", "0", "NO", "N", "NONE")

    @property
    def convention(self) -> str | None:
        """The sign of U, COSMO or IAU, if the header states it."""
        stated = self.card(*_SIGNS_OF_U).upper() or "IAU" * self.says("IAU")
        if not stated and self.card("CONVENTION").upper() in ("COSMO", "IAU"):
            stated = self.card("CONVENTION").upper()
        if stated not in ("COSMO", "IAU", ""):
            raise EclipseError(f"{self.where} has POLCCONV = {stated!r}. Set it to COSMO or IAU.")
        return stated or None

    @property
    def ordering(self) -> str | None:
        """RING or NESTED, if the header states it."""
        stated = self.card("ORDERING").upper()
        if stated and not stated.startswith(("RING", "NEST")):
            raise EclipseError(f"{self.where} has ORDERING = {stated}. Make it RING or NESTED.")
        return {"RING": "RING", "NEST": "NESTED"}.get(stated[:4])


@dataclass(frozen=True, kw_only=True, eq=False)
class HeldPart(Part):
    """A part whose values are at hand."""

    values: Sequence[np.ndarray]

    def load(self, keys: Sequence[Key]) -> list[np.ndarray]:
        return [self.values[which][place] for which, place in keys]


def held(where: str, format: str, values: Sequence[np.ndarray], **more: Any) -> HeldPart:
    """A part of these arrays. `more` has its other attributes, and perhaps `names` and `units`."""
    names, units = (more.pop(key, [""] * len(values)) for key in ("names", "units"))
    arrays = [
        Array(name, unit, array.shape, array.dtype.kind)
        for name, unit, array in zip(names, units, values, strict=True)
    ]
    return HeldPart(where=where, format=format, arrays=arrays, values=values, **more)


def listing(parts: Sequence[tuple[int | None, str]], most: int = 12) -> str:
    """Some parts, from their indices and names, as a path may name them."""
    labels = [
        f"[{index or 0}]" + f" or [{name}]" * (name.upper() not in ("", "XTENSION", "PRIMARY"))
        for index, name in parts[:most]
    ]
    return ", ".join(labels) + ", ..." * (len(parts) > most)


def no_such_part(where: str, found: int, parts: Sequence[tuple[int | None, str]]) -> EclipseError:
    return EclipseError(
        f"{where} matches {found or 'no'} extensions. Name one of {listing(parts)}."
    )
