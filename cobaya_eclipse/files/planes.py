"""The maps that a part of a file holds, each with its name and its unit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from ..errors import EclipseError
from .containers.part import Part
from .labels import Label, Word, parse_label

# The planes of one sky, by their count, where nothing names them.
_USUAL = {1: "T", 2: "QU", 3: "TQU", 6: ("II", "IQ", "IU", "QQ", "QU", "UU")}
# The cards by which a part says which Stokes parameter, or which element of a weight, it holds.
_STOKES_CARDS = ("WTYPE", "POLTYPE", "STOKES")
# What an array's name may say that its planes are, other than the sky.
_NO_SKY = (
    Word.MASK, Word.HITS, Word.OBSERVATIONS, Word.RMS, Word.VARIANCE, Word.WEIGHT, Word.INVERSE,
)  # fmt: skip


@dataclass(frozen=True)
class Column:
    """One map of a source.

    Attributes
    ----------
    table, index, place
        The number of its part, that of its array there, and its index in the array's first axes.
    stokes
        The Stokes parameter that its part's header gives it, which overrules its name.
    """

    name: str
    unit: str
    table: int
    index: int
    place: tuple[int, ...] = ()
    stokes: str = ""

    @property
    def label(self) -> Label:
        label = parse_label(self.name)
        if not self.stokes:
            return label
        words = (Word.SKY,) if label.is_placeholder or not label.words else label.words
        number = "" if label.is_placeholder else label.number
        return replace(label, fields=(self.stokes,), words=words, number=number)


def stated_stokes(part: Part) -> str:
    """The Stokes parameter of a whole part, or its element of a matrix, by a card or its name."""
    for text in (part.card(*_STOKES_CARDS), part.name if part.format == "FITS" else ""):
        label = parse_label(text)
        if label.understood and 0 < len(label.letters) < 3 and set(label.letters) <= set("TQUP"):
            return label.letters
    return ""


def _listed_stokes(part: Part, count: int) -> Sequence[str] | None:
    """The planes of one sky by a card such as STOKES = 'IQU', which must then fit them."""
    key = next((key for key in _STOKES_CARDS if part.card(key)), "")
    letters = [letter for letter in part.card(key).upper() if letter.isalnum()]
    if count == 1 or not letters or not set(letters) <= set("ITQUVEB"):
        return None
    if len(letters) != count and count != len(letters) * (len(letters) + 1) // 2:
        raise EclipseError(
            f"{part.where} has {key} = {part.card(key)!r}, but {count} planes for each sky. "
            "Correct that card, or remove it."
        )
    return letters if len(letters) == count else None


def plane_names(
    shape: tuple[int, ...], names: Sequence[str] | None = None, axis: int = -1
) -> list[str]:
    """For planes whose Stokes parameters run along `axis`. The other axes count skies."""
    each = shape[axis] if shape else 1
    names, after = names or _USUAL.get(each), prod(shape[axis:][1:])
    skies = (i // (each * after) * after + i % after + 1 for i in range(prod(shape)))
    return [
        names[i // after % each] + str(sky) * (prod(shape) > each) if names else "row"
        for i, sky in enumerate(skies)
    ]


def columns_of(
    part: Part, which: int, pixel_axes: int, unit: str, names: Sequence[str] | None = None
) -> list[Column]:
    """The maps in one array, whose last `pixel_axes` axes run over the sky.

    `unit` serves where the array has none, and `names` are those of all its planes, if known.
    """
    array, table = part.arrays[which], part.index or 0
    shape, unit = array.shape[:-pixel_axes], array.unit or part.card("BUNIT", "UNITS") or unit
    label, alone = parse_label(array.name), len(part.arrays) == 1
    if prod(shape) == 1 and not names:
        name = array.name or "T" * alone
        return [Column(name, unit, table, which, (0,) * len(shape))]
    names = names or plane_names(shape, _listed_stokes(part, shape[-1]))
    prefix = f"{array.name}_" if not alone or label.has(*_NO_SKY) else ""
    return [
        Column(prefix + name, unit, table, which, place)
        for name, place in zip(names, np.ndindex(shape), strict=True)
    ]


def with_stokes_of(part: Part, columns: list[Column]) -> list[Column]:
    """Give the columns of a part the Stokes parameter of its header, unless they name their own.

    A lone T is no such name, since healpy calls every single map so.
    """
    stokes = stated_stokes(part)
    labels = [column.label for column in columns if stokes]
    skies = sum(bool(label.stokes or label.is_placeholder) for label in labels)
    if not stokes or skies > 1 or any(label.letters not in ("", "T") for label in labels):
        return columns
    return [replace(column, stokes=stokes) for column in columns]


def as_matrix(columns: list[Column]) -> list[Column]:
    """The upper triangle of (Stokes, Stokes) planes. Any other columns stay as they are."""
    count = {4: 2, 9: 3}.get(len(columns), 0)
    if not count or columns[-1].place[-2:] != (count - 1, count - 1):
        return columns
    stokes = "IQU"[-count:]
    return [
        replace(columns[count * i + j], name=stokes[i] + stokes[j])
        for i, j in zip(*np.triu_indices(count), strict=True)
    ]
