"""Text files and tables of numbers, however they were saved."""

import codecs
import csv
import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import EclipseError
from .opening import first_bytes

# In bytes. A table of spectra or a beam is far smaller, so a larger file was given by mistake, and
# is refused before it fills the memory.
LARGEST_TEXT = 64 * 2**20
# The name given to the column of row numbers, which pandas leaves unnamed.
INDEX = "index"
# Cells that stand for a missing value, for infinity, or for a flag.
_WORDS = {
    "": np.nan, "nan": np.nan, "-nan": np.nan, "na": np.nan, "--": np.nan, "null": np.nan,
    "inf": np.inf, "-inf": -np.inf, "true": 1.0, "false": 0.0,
}  # fmt: skip
# Fortran writes 1.0D-05, and drops the letter from 1.0-105.
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[eEdD]([+-]?\d+)|([+-]\d{3}))?", re.ASCII)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
)  # fmt: skip


@dataclass(frozen=True)
class Rows:
    header: list[str]  # the lines above the first row, without comment signs
    values: np.ndarray
    bare: list[str]  # those of them that had no comment sign
    lines: list[int]  # the line of each row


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
    quoted = separator and '"' in line and len(line) < csv.field_size_limit()
    cells = next(csv.reader([line], delimiter=str(separator))) if quoted else line.split(separator)
    return [cell.strip().strip("\"'").strip() for cell in cells]


def _filled(cells: list[str]) -> int:
    """How many cells there are, up to the last that is not empty."""
    return max((i for i, cell in enumerate(cells, 1) if cell), default=0)


def _is_row(cells: list[str], is_under_names: bool) -> bool:
    """Whether a line is the first of the numbers, and no title such as "100 GHz beam".

    Under a row of names, it is so even if its first value is missing or spoilt.
    """
    measured = [cell for cell in cells[1:] if "." in cell and parse_number(cell) is not None]
    fits_them = is_under_names and len(measured) + 1 == len(cells) > 2
    if measured and (cells[0].lower() in _WORDS or fits_them):
        return True
    words = [cell for cell in cells if re.match(r"[^\W\d]{2}", cell) and cell.lower() not in _WORDS]
    starts_as_number = bool(cells) and bool(re.match(r"[+-]?\.?\d[^:]*$", cells[0]))
    return starts_as_number and len(words) <= len(cells) / 2


def _remarks(rows: Collection[list[str]]) -> set[int]:
    """The columns that hold words, and in no row a number."""
    worded: set[int] = set()
    numeric: set[int] = set()
    for cells in rows:
        for i, cell in enumerate(cells):
            if i not in numeric and cell.lower() not in _WORDS:
                (worded if cell[0].isalpha() else numeric).add(i)
    return worded - numeric


def _numbers(cells: list[str], remarks: set[int], where: str) -> list[float | None]:
    row = [
        np.nan if i in remarks else _WORDS.get(cell.lower(), parse_number(cell))
        for i, cell in enumerate(cells)
    ]
    if None in row:
        raise EclipseError(
            f"{where}: {cells[row.index(None)][:40]!r} is not a finite number. Use a "
            "decimal point, one kind of separator, and # before comments."
        )
    return row


def _first_row(lines: list[list[str]]) -> int:
    """Where the numbers start. If no line starts with one, the first column may hold remarks."""
    for skipped in (0, 1):
        is_under_names = False
        for i, cells in enumerate(lines):
            if _is_row(cells[skipped : _filled(cells)], is_under_names):
                return i
            is_under_names |= any(cells)
    return len(lines)


def read_rows(path: Path, option: str) -> Rows:
    """A missing value is NaN, for the caller to judge. So is a column of remarks."""
    whole = read_text(path, option).splitlines()
    lines = [_cells(re.split("[#!%]", line)[0]) for line in whole]
    start = _first_row(lines)
    header = [line.strip().lstrip("#!% ") for line in whole[:start]]
    header = [re.sub(r'^(""|Unnamed: 0)?(?=[,;]"?\w)', INDEX, line) for line in header]
    bare = [" ".join(cells[: _filled(cells)]) for cells in lines[:start] if any(cells)]
    texts = {n: cells for n, cells in enumerate(lines[start:], start + 1) if any(cells)}
    width = max(map(_filled, texts.values()), default=0)
    remarks = _remarks(texts.values())
    rows = {
        n: _numbers(cells, remarks, f"{option}: {path}, line {n}") for n, cells in texts.items()
    }
    if not rows:
        raise EclipseError(f"{option}: {path} holds no numbers. Give a table.")
    for number, row in rows.items():
        if len(row) < width:
            raise EclipseError(
                f"{option}: {path}, line {number} has {len(row)} columns, but another has {width}. "
                "The file may be truncated: write it again."
            )
    values = np.array([row[:width] for row in rows.values()], float)
    return Rows([line for line in header if line], values, bare, list(rows))


def multipole_column(values: np.ndarray) -> int | None:
    """The column of whole numbers that count up by 1, if there is one."""
    values = np.nan_to_num(values, posinf=0, neginf=0)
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
