"""Text files and tables of numbers, however they were saved."""

import codecs
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import EclipseError
from .notes import note
from .opening import first_bytes

LARGEST_TEXT = 64 * 2**20
# Fortran writes 1.0D-05, and drops the letter from 1.0-105.
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[eEdD]([+-]?\d+)|([+-]\d{3}))?", re.ASCII)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
)  # fmt: skip


@dataclass(frozen=True)
class Table:
    header: list[str]  # the lines above the first row, without comment signs
    values: np.ndarray
    bare: list[str]  # those of them that had no comment sign


def read_text(path: Path, option: str, most: int = LARGEST_TEXT) -> str:
    data = first_bytes(path, option, most + 1)
    if len(data) > most:
        raise EclipseError(f"{option}: {path} is over {most >> 20} MB, too large for a text input.")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("latin-1")
    if "\0" in text:
        raise EclipseError(f"{option}: {path} is not text. Save it as UTF-8.")
    return text.rstrip("\x1a")


def parse_number(text: str) -> float | None:
    match = _NUMBER.fullmatch(text.replace("\u2212", "-"))
    number = float(f"{match[1]}e{match[2] or match[3] or 0}") if match else np.inf
    return number if np.isfinite(number) else None


def _cells(line: str) -> list[str]:
    # One separator to a line, so that a decimal comma is an error and not two numbers.
    separator = next((s for s in ";," if s in line), None)
    cells = [cell.strip().strip("\"'").strip() for cell in line.split(separator)]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def read_table(path: Path, option: str) -> Table:
    header: list[str] = []
    bare: list[str] = []
    rows: list[list[float | None]] = []
    for number, whole in enumerate(read_text(path, option).splitlines(), 1):
        cells = _cells(re.split("[#!%]", whole)[0])
        starts_as_number = bool(cells) and bool(re.match(r"[+-]?\.?\d[^:]*$", cells[0]))
        words = sum(bool(re.match(r"[^\W\d]{2}", cell)) for cell in cells)  # as in "100 GHz beam"
        if not rows and (not starts_as_number or words > len(cells) / 2):
            header.append(whole.strip().lstrip("#!% "))
            bare += [" ".join(cells)] * bool(cells)
        elif cells:
            row = [parse_number(cell) for cell in cells]
            where = f"{option}: {path}, line {number}"
            if None in row:
                raise EclipseError(
                    f"{where}: {cells[row.index(None)][:40]!r} is not a finite number. Use a "
                    "decimal point, one kind of separator, and # before comments."
                )
            if rows and len(row) != len(rows[0]):
                raise EclipseError(
                    f"{where} has {len(row)} columns, but the first row has {len(rows[0])}. "
                    "The file may be truncated: write it again."
                )
            rows.append(row)
    if not rows:
        raise EclipseError(f"{option}: {path} holds no numbers. Give a table.")
    return Table([line for line in header if line], np.array(rows, float), bare)


def multipole_column(values: np.ndarray) -> int | None:
    """The column of whole numbers that count up by 1, if there is one."""
    counts = (np.diff(values, axis=0) == 1).all(axis=0) & (values[0] == np.round(values[0]))
    return int(counts.argmax()) if len(values) > 2 and counts.any() else None


def from_zero(ell: np.ndarray, values: np.ndarray, where: str) -> np.ndarray:
    """Rows indexed by l, from a table that starts at l = 0, 1 or 2. Missing rows are 0."""
    if ell[0] not in (0, 1, 2) or (np.diff(ell) != 1).any():
        raise EclipseError(
            f"{where}: the l column must count up by 1 from 0, 1 or 2, with no gap. Check "
            "the order of the columns, and give every multipole."
        )
    return np.concatenate([np.zeros((int(ell[0]), *values.shape[1:])), values])


def read_edges(path: Path, option: str) -> list[int]:
    """Upper edges of bins, in one column or one row."""
    table = read_table(path, option)
    values = table.values
    for line in table.bare:  # a title has several words, or names the column
        if not re.search(
            r"\D\s+\D|(?i:^(l|ell)$|l_?(max|hi)|edge|bin|upper|limit|multipole)", line
        ):
            raise EclipseError(
                f"{option}: {path} starts with {line[:40]!r}, which is not a number. Correct that "
                "edge, or put # before it if it is a title."
            )
    note(f"{option}: {path}", "columns", f"{values.size} upper edges", "one to a line")
    if min(values.shape) > 1 or (values != np.round(values)).any():
        raise EclipseError(f"{option}: {path} must hold whole upper edges, one to a line.")
    return [int(value) for value in values.ravel()]
