"""The one reader of tables: text, FITS tables and images, .npy files and arrays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import EclipseError
from ..notes import note
from ..opening import (
    extensions,
    is_fits,
    is_image,
    is_npy,
    is_table,
    label,
    open_fits,
    open_npy,
    where_is,
)
from ..text import from_zero, read_rows

# Text with at most this many rows, and far more columns, was saved with a row for each quantity.
_FEW_ROWS = 3
_MANY_COLUMNS = 12


@dataclass(frozen=True)
class Table:
    """Rows of numbers, with all that their file says of them.

    Attributes
    ----------
    where
        The option and the file, for messages.
    values
        (rows, columns), with NaN where a value is missing.
    header
        The lines above the rows of a text file, or the comments of a FITS extension.
    names, units
        Of each column, where the format has a place for them. Text has only its header.
    lines
        The line of each row in a text file, and empty for any other table.
    turned
        Whether it was stored with a row for each quantity.
    extension, cards
        The number and the header of a FITS extension.
    """

    where: str
    values: np.ndarray
    header: Sequence[str] = ()
    names: Sequence[str] = ()
    units: Sequence[str] = ()
    lines: Sequence[int] = ()
    turned: bool = False
    extension: int | None = None
    cards: dict[str, str] = field(default_factory=dict)

    @property
    def width(self) -> int:
        return int(self.values.shape[1])

    @property
    def extension_name(self) -> str:
        return self.cards.get("EXTNAME", "").upper()

    def require_finite(self, values: np.ndarray, columns: Sequence[int]) -> None:
        """Refuse a gap in `values`, which stand for these columns of the table."""
        for row, column in np.argwhere(~np.isfinite(values))[:1]:
            place = f"line {self.lines[row]}" if self.lines else f"row {row + 1}"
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


def _from_array(array: np.ndarray, where: str) -> Table | None:
    """The longer axis runs over the rows. An array of records has named columns."""
    if array.dtype.names:
        names = [name for name in array.dtype.names if array[name].dtype.kind in "fiu"]
        columns = [np.ravel(array[name]).astype(float) for name in names]
        if len({len(column) for column in columns}) != 1 or not len(columns[0]):
            return None
        return Table(where, np.transpose(columns), names=names, units=[""] * len(names))
    values = np.squeeze(array)
    if values.ndim not in (1, 2) or not values.size or values.dtype.kind not in "biuf":
        return None
    values = np.array(values, float).reshape(len(values), -1)
    turned = len(values) < values.shape[1]
    return Table(where, values.T if turned else values, turned=turned)


def _is_map(hdu: Any) -> bool:
    if not (is_table(hdu) and "ORDERING" in hdu.header and hdu.header["NAXIS2"]):
        return False
    return bool(hdu.data.field(0).size == 12 * int(hdu.header.get("NSIDE", 0)) ** 2)


def _from_extension(index: int, hdu: Any, where: str) -> Table | None:
    if not (is_table(hdu) or is_image(hdu)) or _is_map(hdu):
        return None
    if (table := _from_array(hdu.data, where)) is None:
        return None
    header = hdu.header
    return replace(
        table,
        header=[*map(str, header.get("COMMENT", [])), str(header.get("BUNIT", ""))],
        units=[hdu.columns[name].unit or "" for name in table.names],
        extension=index,
        cards={key: str(header[key]).strip() for key in ("EXTNAME", "CREATOR") if key in header},
    )


def _from_text(path: Path, option: str) -> Table:
    rows, where = read_rows(path, option), where_is(path, option)
    if len(rows.values) <= _FEW_ROWS and rows.values.shape[1] > _MANY_COLUMNS:
        lines = rows.lines[:1] * rows.values.shape[1]
        return Table(where, rows.values.T, rows.header, lines=lines, turned=True)
    return Table(where, rows.values, rows.header, lines=rows.lines)


def read_tables(origin: Path | np.ndarray, option: str) -> list[Table]:
    """Every table of an input, or the extension that its path names. Maps are passed over."""
    where = where_is(origin, option)
    if isinstance(origin, np.ndarray):
        tables = [_from_array(origin, where)]
    elif is_fits(origin, option):
        with open_fits(origin, option) as hdus:
            chosen = extensions(origin, option, hdus)
            tables = [_from_extension(index, hdu, where) for index, hdu in chosen]
    elif is_npy(origin, option):
        tables = [_from_array(open_npy(origin, where), where)]
    else:
        tables = [_from_text(origin, option)]
    if not any(tables):
        raise EclipseError(
            f"{where} holds no table of real numbers. Give one with a column for each quantity."
        )
    return [table for table in tables if table]


def extension_listing(tables: Sequence[Table], most: int = 12) -> str:
    """The extensions of some tables, as a path may name them."""
    labels = [label(table.extension or 0, table.extension_name) for table in tables[:most]]
    return ", ".join(labels) + ", ..." * (len(tables) > most)


def several_extensions(tables: Sequence[Table], what: str) -> EclipseError:
    path = tables[0].where.split(": ", 1)[1]
    return EclipseError(
        f"{tables[0].where} has several extensions that could be the {what}: "
        f'{extension_listing(tables)}. Name one, as in "{path}[{tables[0].extension}]".'
    )


def note_extension(table: Table, why: str) -> None:
    if table.extension is not None:
        why = "as the path asks" if table.where.endswith("]") else why
        note(table.where, "extension", f"extension {table.extension}", why)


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
