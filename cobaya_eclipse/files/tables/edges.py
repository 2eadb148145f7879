"""The edges of bins, from a list of upper ones or from a table of both."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...errors import EclipseError
from ..labels import Label, Word, parse_label
from ..notes import note
from .header import column_labels
from .reading import Table, read_only_table

_SIDES = (Word.LOWER, Word.UPPER, Word.CENTRE)
_OF_BINS = (*_SIDES, Word.BIN, Word.MULTIPOLE)
_LOW_L = re.compile(r"(?i)\blow[ -](el)?l\b")
_LOWER_EDGES = re.compile(
    r"(?i)(lower|left)\W+(\w+\W+)?(edge|limit|bound)|(first|lowest) (l|ell|multipole) (of|in) each"
)
_MEND = "Give the last multipole of each bin, one to a line."


def _side(label: Label) -> Word | None:
    """Lower, upper or centre, if a label says just one of them."""
    sides = [side for side in _SIDES if label.has(side)]
    return sides[0] if len(sides) == 1 else None


def _score(labels: Sequence[Label]) -> int:
    return len({*map(_side, labels)} - {None})


def _check_title(table: Table) -> None:
    """A single list is of upper edges, unless its name or a comment speaks against that."""
    for line in table.part.bare:  # a title has several words, or names the column
        label = parse_label(line)
        if not (re.search(r"\D\s+\D", line) or (label.has(*_OF_BINS) and not label.number)):
            raise EclipseError(
                f"{table.where} starts with {line[:40]!r}, which is not a number. Correct that "
                "edge, or put # before it if it is a title."
            )
    said = [parse_label(text) for text in (*table.names, *table.header)]
    if any(Word.UPPER in label.anywhere for label in said):
        return
    for label in said:
        # "low l" and "lmin = 2" say where the bins lie, and not which edge is listed.
        is_name = label.has_only(*_OF_BINS) or " " not in label.text
        is_name = is_name and not (label.number or _LOW_L.search(label.text))
        side = _side(label) if is_name else _LOWER_EDGES.search(label.text) and Word.LOWER
        if side:
            what = "lower edges" if side is Word.LOWER else "centres"
            raise EclipseError(
                f"{table.where} says {label.text!r}, so it holds {what} and not upper edges. "
                + _MEND
            )


def _from_both_edges(table: Table) -> tuple[np.ndarray, str]:
    """Unnamed, the first two columns must show by their values that they are the two edges."""
    sides = [_side(label) for label in column_labels(table, _score)]
    if sides.count(Word.UPPER) == 1 and Word.LOWER not in sides:
        return table.values[:, sides.index(Word.UPPER)], "by its name"
    is_named = sides.count(Word.UPPER) == sides.count(Word.LOWER) == 1
    columns = [sides.index(Word.LOWER), sides.index(Word.UPPER)] if is_named else [0, 1]
    lower, upper = table.values[:, columns].T
    if (any(sides) and not is_named) or not np.array_equal(lower[1:], upper[:-1] + 1):
        raise EclipseError(
            f"{table.where} must hold whole upper edges, or lower and upper ones with each bin "
            f"starting one above the end of the last. {_MEND}"
        )
    below = [lower[0] - 1] if lower[0] > 2 else []  # the multipoles before the first bin
    return np.r_[below, upper], "by their names" if is_named else "as the bins adjoin"


def read_edges(path: Path, option: str) -> list[int]:
    """The upper edges of bins, from one column, one row, or a table with lower edges too."""
    table = read_only_table(
        path,
        option,
        "list of bins",
        lambda candidate: Word.UPPER in map(_side, map(parse_label, candidate.names)),
    )
    is_one_bin = len(table.values) == 1 and _score(column_labels(table, _score)) > 1
    if min(table.values.shape) == 1 and not is_one_bin:
        _check_title(table)
        edges, why = table.values.ravel(), "one to a line"
    else:
        edges, why = _from_both_edges(table)
    if not (np.isfinite(edges) & (edges == edges.round())).all():
        raise EclipseError(f"{table.where} must hold whole upper edges, one to a line.")
    note(table.where, "columns", f"{edges.size} upper edges", why)
    return [int(edge) for edge in edges]
