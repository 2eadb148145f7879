"""Any part of a file as rows of numbers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import prod
from pathlib import Path

import numpy as np

from ...errors import EclipseError
from ..containers.part import Part, listing
from ..containers.reading import read_parts
from ..labels import parse_label
from ..notes import note
from ..opening import where_is
from ..text import from_zero, parse_number

# Text with at most this many rows, and far more columns, was saved with a row for each quantity.
_FEW_ROWS = 3
# A table with a row for each multipole or frequency seldom has more columns than this.
_MANY_COLUMNS = 12
# No function of l or of frequency has more values, so a larger array is not even read.
_MOST_VALUES = 2**25


@dataclass(frozen=True)
class Table:
    """Rows of numbers, with all that their file says of them.

    Attributes
    ----------
    part
        Its header, and the option and the file for messages.
    values
        (rows, columns), with NaN where a value is missing.
    names, units
        Of each column, where the format has a place for them. Text has only its header.
    turned
        Whether it was stored with a row for each quantity.
    """

    part: Part
    values: np.ndarray
    names: Sequence[str] = ()
    units: Sequence[str] = ()
    turned: bool = False

    @property
    def where(self) -> str:
        return self.part.where

    @property
    def width(self) -> int:
        return int(self.values.shape[1])

    @property
    def is_text(self) -> bool:
        return self.part.format == "text"

    @property
    def header(self) -> list[str]:
        """The comments, with the name and the unit of an array whose columns have none."""
        own = [] if self.names else [self.part.arrays[0].name, self.part.arrays[0].unit]
        return list(filter(None, [*self.part.comments, *own, self.part.card("BUNIT")]))

    def require_finite(self, values: np.ndarray, columns: Sequence[int]) -> None:
        """Refuse a gap in `values`, which stand for these columns of the table."""
        for row, column in np.argwhere(~np.isfinite(values))[:1]:
            place = (
                f"line {self.part.lines[0 if self.turned else row]}"
                if self.is_text
                else f"row {row + 1}"
            )
            raise EclipseError(
                f"{self.where}, {place}: column {columns[column] + 1} is empty, NaN or infinite, "
                "which is not a finite number. Correct that value."
            )

    def by_multipole(self, ell_column: int | None, columns: Sequence[int]) -> np.ndarray:
        """(multipoles, columns) from l = 0, where the rows start if there is no l column.

        A gap below the quadrupole becomes zero, as many programs leave those values undefined.
        """
        ell = np.arange(len(self.values)) if ell_column is None else self.values[:, ell_column]
        values = self.values[:, list(columns)]
        values[(ell < 2)[:, None] & ~np.isfinite(values)] = 0
        self.require_finite(values, columns)
        return from_zero(ell, values, self.where)


def _is_map(part: Part) -> bool:
    npix = 12 * (parse_number(part.card("NSIDE")) or 0) ** 2
    return "ORDERING" in part.cards and part.arrays[0].shape[-1] == npix


def _as_rows(array: np.ndarray) -> tuple[np.ndarray, bool]:
    """(rows, columns) with the longer axis over the rows, and whether that took a turn."""
    values = np.array(np.squeeze(array), float, ndmin=1)
    values = values.reshape(len(values), -1)
    return (values.T, True) if len(values) < values.shape[1] else (values, False)


def _from_text(part: Part) -> Table:
    (values,) = part.load([(0, ())])
    turned = len(values) <= _FEW_ROWS and values.shape[1] > _MANY_COLUMNS
    return Table(part, values.T if turned else values, turned=turned)


def _from_part(part: Part) -> Table | None:
    """None for a map, and for whatever else is no table. Named flags are left out."""
    if part.format == "text":
        return _from_text(part)
    kept = {i: a for i, a in enumerate(part.arrays) if a.is_real and (a.kind != "b" or not a.name)}
    shapes = [[length for length in array.shape if length > 1] for array in kept.values()]
    if not kept or _is_map(part) or sum(map(prod, shapes)) > _MOST_VALUES:
        return None
    if max(map(len, shapes)) > 2 or len({max(shape, default=1) for shape in shapes}) > 1:
        return None
    arrays = [_as_rows(array) for array in part.load([(i, ()) for i in kept])]
    is_unnamed = len(shapes[0]) == 2 or parse_label(part.arrays[0].name).is_placeholder
    if len(part.arrays) == 1 and is_unnamed:
        return Table(part, arrays[0][0], turned=arrays[0][1])
    columns = [
        (f"{array.name}_{i + 1}" if values.shape[1] > 1 else array.name, array.unit)
        for array, (values, _) in zip(kept.values(), arrays, strict=True)
        for i in range(values.shape[1])
    ]
    names, units = zip(*columns, strict=True)
    return Table(part, np.hstack([values for values, _ in arrays]), names, units)


def read_tables(origin: Path | np.ndarray, option: str) -> list[Table]:
    """Every table of an input, or the extension that its path names. Maps are passed over."""
    tables = list(filter(None, map(_from_part, read_parts(origin, option))))
    if not tables:
        raise EclipseError(
            f"{where_is(origin, option)} holds no table of real numbers. Give one with a column "
            "for each quantity."
        )
    return tables


def extension_listing(tables: Sequence[Table]) -> str:
    """The extensions of some tables, as a path may name them."""
    return listing([(table.part.index, table.part.name) for table in tables])


def several_extensions(tables: Sequence[Table], what: str) -> EclipseError:
    path = tables[0].where.split(": ", 1)[1]
    return EclipseError(
        f"{tables[0].where} has several extensions that could be the {what}: "
        f'{extension_listing(tables)}. Name one, as in "{path}[{tables[0].part.index}]".'
    )


def note_extension(table: Table, why: str) -> None:
    if table.part.index is not None:
        why = "as the path asks" if table.where.endswith("]") else why
        note(table.where, "extension", f"extension {table.part.index}", why)


def read_only_table(
    origin: Path | np.ndarray, option: str, what: str, is_named: Callable[[Table], bool]
) -> Table:
    """The input's one table, or of several the only one whose columns are named as a `what`."""
    tables = read_tables(origin, option)
    tables = list(filter(is_named, tables)) or tables
    if len(tables) > 1:
        raise several_extensions(tables, what)
    note_extension(tables[0], f"the only one that holds a {what}")
    return tables[0]
