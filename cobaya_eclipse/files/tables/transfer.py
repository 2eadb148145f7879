"""Transfer functions: the share of each auto-spectrum that a filter leaves."""

import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from ...errors import EclipseError
from ...runtime.doubts import doubt
from ..labels import Label, Word, parse_label
from ..notes import note
from ..text import multipole_column
from .header import column_labels
from .reading import Table, read_only_table

_NAME_THEM = 'Name the columns above the rows, as in "# l EE BB error".'
# The roles that can serve each field, the best first.
_SERVED_BY = {"T": ("T", "all"), "E": ("E", "P", "all"), "B": ("B", "P", "all")}
_AUTO = ("T", "E", "B", "P", "all")
# The words of a label for a share of power, for any transfer function, and for what a filter takes
# away or what undoes it.
_POWER = {Word.POWER, Word.SQUARED, Word.CL, Word.DL}
_TRANSFER = (Word.TRANSFER, Word.F, Word.RESPONSE, Word.AMPLITUDE, Word.POWER)
_NOT_LEFT = {Word.LOSS, Word.INVERSE}
# In comments: what is denied, what squaring would give, and the amplitude of something else.
_BESIDE_THE_POINT = re.compile(
    r"(\bnot?|rather than|instead of)\s+(\w+\s+){0,2}(amp\w*|a_?\{?lm|sqrt|square.root)"
    r"|square (it|them|th\w+)\b[^.\n]*|amplitudes?\s*(\w+\s*=|[=\d]|squared)"
)
_OF_THE_VALUES = re.compile(
    r"(?m)amp\w*[ _-]*(transfer|response|ratio|gain|factor)|(^|\b(in|are|is|on) (the )?)amp"
    r"|a_?\{?lm|sqrt|square.root"
)
_NOT_LEFT_IN_PROSE = r"(fraction|share|part) of (the )?power (that is )?(removed|lost)"
# Simulations scatter a measured share a little below 0, and may lift it above 1, but not to 2.
_LEAST, _MOST = -1e-3, 2.0
# The beam is divided by the root of the share, which therefore must not vanish.
_SMALLEST_SHARE = 1e-12
# One filter does not leave of one field less than this of what it leaves of another, at all l.
_LEAST_RATIO = 0.2
# E has some ten times the power of B, so a smaller leak changes BB by under 1%.
_NEGLIGIBLE_LEAK = 1e-3


def _role(label: Label) -> str:
    """What a label says that its column is, or nothing if it is not understood."""
    if label.is_uncertainty or label.has(Word.FLAG) or label.starts_with(Word.D):
        return "other"
    if label.starts_with(Word.MULTIPOLE) and not label.fields:
        return "l"
    if spectra := {name for name in label.fields if len(name) == 2} - {"QU", "PP"}:
        if any(name[0] != name[1] for name in spectra):
            return "other"
        return spectra.pop()[0] if len(spectra) == 1 else "leak"
    fields = {{"QU": "P", "PP": "P"}.get(name, name) for name in label.fields} - {"Q", "U"}
    fields |= {"P"} if fields == {"T"} and label.has(Word.POLARISATION) else set()
    if fields := fields - {"T"} or fields:  # in T_E the T is no field
        return fields.pop() if len(fields) == 1 else "leak"
    if label.has(*_TRANSFER) or label.words == (Word.BEAM,):
        return "all"
    return "row" if label.is_row_number else ""


def _score(values: np.ndarray, labels: Sequence[Label]) -> int:
    """A title such as "Simulated BB transfer" has no l where the values have it."""
    roles, counting = [_role(label) for label in labels], multipole_column(values)
    known = sum(role not in ("", "row") for role in roles)
    if "l" in roles:
        return known + 1 if (np.diff(values[:, roles.index("l")]) >= 1).all() else 0
    if counting is not None and roles.pop(counting) not in ("", "row"):
        return 0
    return 0 if "" in roles or ("all" in roles and set(roles) & set("TEBP")) else known


def _ell_column(table: Table, roles: Sequence[str]) -> int | None:
    """None for a table without one, which starts at l = 0 unless it is text."""
    values = table.values
    ell = roles.index("l") if "l" in roles else multipole_column(values)
    if "l" not in roles and ell == 0 and multipole_column(values[:, 1:]) == 0:
        ell = 1  # after the row numbers
    steps = np.diff(values[:, ell or 0])
    if (steps >= 1).all() and (steps > 1).any():
        raise EclipseError(
            f"{table.where} is binned: its column of l skips multipoles. The value of a bin "
            "depends on its window, so interpolate the table yourself to every l from 2."
        )
    if ell is None and table.is_text:
        raise EclipseError(f"{table.where} has no column of every l. Add one. {_NAME_THEM}")
    return ell


def _by_position(columns: Sequence[int], fields: str) -> list[int] | None:
    """The column of each field, where there is one for all, one for each, or T, E and B."""
    if len(columns) == 3:
        return [columns["TEB".index(field)] for field in fields]
    if len(columns) == 1:
        return list(columns) * len(fields)
    return list(columns) if len(columns) == len(fields) else None


def _unnamed(table: Table, labels: Sequence[Label], columns: list[int], fields: str) -> list[int]:
    """The column of each field, if nothing in the header speaks against their position."""
    chosen = _by_position(columns, fields)
    in_order = "TEB" if len(columns) == 3 else fields
    mentions = ("".join(re.findall(r"\b([TEB])\1\b", line)) for line in table.header)
    other_orders = [said for said in mentions if said[1:] and said != in_order]
    belied = any(len(said) == len(columns) for said in other_orders)
    if chosen is None or belied:
        raise EclipseError(
            f"{table.where} does not say which of its columns are the transfer function of "
            f"{', '.join(fields)}. {_NAME_THEM}"
        )
    peaks = np.nan_to_num(table.values[:, chosen]).max(axis=0)
    has_names = not all(labels[i].is_placeholder for i in columns)
    if columns[1:] and (has_names or other_orders or peaks.min() < _LEAST_RATIO * peaks.max()):
        doubt(
            "%s: by position its columns are read as %s, which its header or their sizes do not "
            "suggest. %s",
            table.where,
            ", ".join(in_order),
            _NAME_THEM,
        )
    return chosen


def _named(table: Table, labels: Sequence[Label], roles: Sequence[str], fields: str) -> list[int]:
    """The column of each field. A table of one field alone serves the others too."""
    served = [next((role for role in _SERVED_BY[f] if role in roles), None) for f in fields]
    present = [role for role in roles if role in _AUTO]
    if None in served and len(present) == 1 and "" not in roles:
        served, label = list(present * len(fields)), labels[roles.index(present[0])].text
        if label.upper() != "T":  # which may stand for "transfer"
            doubt("%s has only the column %s, which serves every field.", table.where, label)
    if any(roles.count(role) != 1 for role in served):
        raise EclipseError(
            f"{table.where} does not have one column for each of {', '.join(fields)}; it has "
            f"{', '.join(repr(label.text) for label in labels)}. {_NAME_THEM}"
        )
    leaks = [i for i, role in enumerate(roles) if role == "leak"]
    if "B" in fields and (np.abs(table.values[:, leaks]) > _NEGLIGIBLE_LEAK).any():
        doubt(
            "%s: a transfer function cannot turn one field into another, so %s is not used. Give "
            "the filter's matrix, or pure_e and pure_b.",
            table.where,
            ", ".join(labels[i].text for i in leaks),
        )
    return [roles.index(role) for role in served]


def _holds_amplitudes(table: Table, label: Label) -> bool:
    """Whether the label says that the values multiply a_lm and not C_l.

    A comment never squares them. It can only stop the reading, or put it in doubt.
    """
    if Word.AMPLITUDE in label.anywhere:
        return Word.SQUARED not in label.anywhere
    if _POWER & label.anywhere:
        return False
    mend = (
        'Say which in the names of the columns, as in "# l EE_power BB_power" or '
        '"# l EE_amplitude BB_amplitude".'
    )
    prose = _BESIDE_THE_POINT.sub(" ", "\n".join(table.header).lower())
    if Word.AMPLITUDE not in parse_label(prose).anywhere:
        if label.has(Word.BEAM):
            doubt(
                "%s is read as a share of power, though %s is a beam's name.",
                table.where,
                label.text,
            )
    elif _OF_THE_VALUES.search(prose):
        raise EclipseError(
            f"{table.where} speaks of amplitudes, so it may hold the share of power that is left "
            f"or its root. {mend}"
        )
    else:
        doubt(
            "%s speaks of an amplitude, but is read as power, not its root. %s", table.where, mend
        )
    return False


def _check_is_what_is_left(table: Table, labels: Sequence[Label]) -> None:
    said = [label.text for label in labels if _NOT_LEFT & label.anywhere]
    said += [found[0] for found in re.finditer(_NOT_LEFT_IN_PROSE, "\n".join(table.header).lower())]
    if said:
        raise EclipseError(
            f"{table.where} says {said[0]!r}, so it may not hold the share of power that is left. "
            f"Give that share. {_NAME_THEM}"
        )


def read_transfer(origin: Path | np.ndarray, fields: str, option: str = "filter") -> np.ndarray:
    """(multipoles, fields) from l = 0: the share of each auto-spectrum that the filter leaves."""
    table = read_only_table(
        origin,
        option,
        "transfer function",
        lambda candidate: any(_role(parse_label(n)) in _AUTO for n in candidate.names),
    )
    where, labels = table.where, column_labels(table, partial(_score, table.values))
    roles = [_role(label) for label in labels]
    ell = _ell_column(table, roles)
    for i in range(0 if ell is None else ell + 1):
        if i == ell or multipole_column(table.values[:, [i]]) is not None:
            roles[i] = "l"
    if is_named := bool(set(roles) & set(_AUTO)):
        chosen = _named(table, labels, roles, fields)
    else:
        chosen = _unnamed(table, labels, [i for i, role in enumerate(roles) if not role], fields)
    _check_is_what_is_left(table, [labels[i] for i in chosen])
    in_percent = [Word.PERCENT in labels[i].anywhere for i in chosen]
    share = table.by_multipole(ell, chosen) / np.where(in_percent, 100, 1)
    if not _LEAST <= share.min() <= share.max() < _MOST:
        raise EclipseError(
            f"{where} is no transfer function: it runs from {share.min():.3g} to "
            f"{share.max():.3g}. Give the share of power that is left, from 0 to 1. {_NAME_THEM}"
        )
    amplitudes = [_holds_amplitudes(table, labels[i]) for i in chosen]
    share[:, amplitudes] **= 2
    taken = ", ".join(
        f"{field} from column {i + 1}" for field, i in zip(fields, chosen, strict=True)
    )
    why = "by their names" if is_named else "by position"
    note(where, "columns", f"{taken}, to l = {len(share) - 1}", why)
    if any(amplitudes):
        note(where, "convention", "amplitudes, so they are squared", "by their names")
    note(
        where,
        "convention",
        "a transfer function of power",
        "unless its columns are called amplitudes",
    )
    return np.asarray(np.maximum(share, _SMALLEST_SHARE))
