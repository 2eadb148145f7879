"""What the header of a spectrum file, or a format option, says of its columns and units."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from ..spectra import SPECTRA
from . import units
from .bandpass import Band

_KIND = r"(?<![a-z])\\?{}_?\{{?\\?(?:ell|l)s?(?:(?![a-z])|(?=[teb]{{2}}(?![a-z])))"
_UNIT = re.compile(
    r"(?<![A-Za-z])(?:(?:(?i:(?:micro|\\?mu|[um\u00b5\u03bc])\s?k)|K)"
    rf"(?:_?(?i:cmb)|(?:\^?2)?(?: \()?{units.RAYLEIGH_JEANS})?"
    r"|[Mk]?Jy(?:\^?2)?\s*/\s*sr)(?![A-Za-z])"
)
_FACTOR = r"\[?\\?(ell|l)\s*\*?\s*\(\s*\\?(ell|l)\s*\+\s*1\s*\)(\s*/?\s*\(?2\s*\*?\\?pi\)?)?\]?"
# A temperature with a number before it, or a depth, is a remark and not the table's unit.
_QUANTITY = re.compile(
    rf"(?<![\w^])\d[\d.]*(e[-+]?\d+)?\s*{_UNIT.pattern}|{_UNIT.pattern}[\s.*-]*arcmin"
)


@dataclass(frozen=True)
class Said:
    """All that a text mentions. `kinds` holds True for D_l, and `scales` are `units` in uK."""

    columns: tuple[str, ...] | None = None
    kinds: frozenset[bool] = frozenset()
    scales: frozenset[float] = frozenset()
    units: frozenset[str] = frozenset()


def column_names(line: str) -> tuple[str, ...]:
    """The words of a line that can name a column."""
    line = re.sub(r"\[.*?\]|\(.*?\)|\d+\s*:", " ", line)
    result = []
    for word in re.findall(r"[^\s,;\"']+", _UNIT.sub(" ", line)):
        word = re.sub(r"[\\_^{}$*\d]", "", word.upper())
        word = re.sub(r"^[CD](ELL|L)?(?=[TEB]{2}$)|^[CD](ELL|L)$", "", word)
        if word in ("ELL", "MULTIPOLE"):
            word = "L"
        if word and word != "DIMENSIONLESS":
            result.append(word[::-1] if word[::-1] in SPECTRA else word)
    return tuple(result)


def _kinds(text: str) -> frozenset[bool]:
    text = text.lower()
    if re.search(r"\b(not?|without)\b[^\n]{0,25}(l\s*\+\s*1|\b[cd]_?(ell|l)\b)", text):
        return frozenset({True, False})
    cl = _KIND.format("c")
    # The C_l within the definition of D_l is no mention of C_l.
    text, defined = re.subn(rf"({cl}\s*\*?\s*)?{_FACTOR}(\s*\*?\s*{cl})?", " ", text)
    dl = defined or re.search(_KIND.format("d") + r"|(?<![a-z])d_?(tt|ee|bb)\b", text)
    return frozenset(kind for kind, found in ((True, dl), (False, re.search(cl, text))) if found)


def _units(text: str) -> frozenset[str]:
    """A table that was converted from the units of a band has them no longer."""
    if "dimensionless" in text.lower():
        return frozenset({"dimensionless"})
    text = _QUANTITY.sub(" ", text)
    return frozenset(
        re.sub(r"\^?2", "", match[0])
        for match in _UNIT.finditer(text)
        if not (units.needs_band(match[0]) and text[: match.start()].endswith("from "))
    )


def _scales(stated: frozenset[str], band: Band | None) -> frozenset[float]:
    if "dimensionless" in stated:
        return frozenset({units.T_CMB_UK})
    return frozenset(filter(None, (units.parse(unit, 1, band) for unit in stated)))


def said_by(lines: Sequence[str], count: int, band: Band | None = None) -> Said:
    """The row of names is the line that names most columns. Its labels overrule the prose."""
    # CLASS's notes on its other formats start with an arrow.
    lines = [line for line in lines if not line.startswith("->")]
    rows = [(column_names(line), line) for line in reversed(lines)]
    rows = [(names, line) for names, line in rows if len(names) == count and {*names} & {*SPECTRA}]
    names, row = max(rows, key=lambda one: len({*one[0]} & {"L", *SPECTRA}), default=(None, ""))
    text = "\n".join(lines)
    stated = _units(row) or _units(text)
    return Said(names, _kinds(row) or _kinds(text), _scales(stated, band), stated)
