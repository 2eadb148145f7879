"""What the header of a spectrum file, or a format option, says of its columns and units."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ..errors import EclipseError
from ..spectra import SPECTRA
from . import units
from .bandpass import Band
from .labels import Label, Word, parse_label
from .tables.header import names_in, row_of_labels
from .tables.reading import Table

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
# What a label may say beside the name of its spectrum.
_OF_A_SPECTRUM = (
    Word.CL, Word.DL, Word.C, Word.D, Word.UNIT, Word.K, Word.SQUARED, Word.SKY,
    Word.RAYLEIGH_JEANS,
)  # fmt: skip


@dataclass(frozen=True)
class Said:
    """All that a text mentions. `kinds` holds True for D_l, and `scales` are `units` in uK."""

    columns: tuple[str, ...] | None = None
    kinds: frozenset[bool] = frozenset()
    scales: frozenset[float] = frozenset()
    units: frozenset[str] = frozenset()


def _column(label: Label, spelt: bool = False) -> str:
    """L, a spectrum, or else the name as it is. HEALPix's names are `spelt`, as in GRADIENT."""
    if label.is_multipole:
        return "L"
    letters = label.letters * 2 if label.spelt and len(label.letters) == 1 else label.letters
    if len(letters) != 2 or not label.has_only(*_OF_A_SPECTRUM) or (label.spelt and not spelt):
        return label.name.upper()
    return letters[::-1] if letters[::-1] in SPECTRA else letters


def column_names(line: str) -> tuple[str, ...]:
    """The columns that a line names, whatever their number."""
    return tuple(_column(parse_label(word)) for word in names_in(line))


def _score(labels: Sequence[Label]) -> int:
    names = {*map(_column, labels)}
    is_row = names & {*SPECTRA} and not any(label.is_qualifier for label in labels)
    return len(names & {"L", *SPECTRA}) if is_row else 0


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


def said_by_option(given: str, count: int, band: Band | None) -> Said:
    """What a format option says of a table of so many columns."""
    names, stated = column_names(given), _units(given)
    fitting = len(names) == count and {*names} & {*SPECTRA}
    return Said(names if fitting else None, _kinds(given), _scales(stated, band), stated)


def _in_one_unit(table: Table, labels: Sequence[Label], band: Band | None) -> tuple[Table, float]:
    """The table with every column that has a unit in the last one's, and that in uK, or 0."""
    stated = [units.parse(label.unit, 2, band) for label in labels]
    scale = next(filter(None, reversed(stated)), 0.0)
    factors = [(own / scale) ** 2 if own else 1.0 for own in stated]
    return replace(table, values=table.values * factors), scale


def said_by_header(table: Table, band: Band | None) -> tuple[Table, Said]:
    """The table in one unit, and what its header says. The row of labels overrules the prose."""
    # CLASS's notes on its other formats start with an arrow.
    lines = [line for line in table.header if not line.startswith("->")]
    labels, row = row_of_labels(replace(table, part=replace(table.part, comments=lines)), _score)
    names = tuple(_column(label, bool(table.names)) for label in labels)
    # Of other formats only the unit and the array's name count, and no comment.
    prose = "\n".join(lines if table.is_text else table.header[len(table.part.comments) :])
    kinds, stated = _kinds(row) or _kinds(prose), _units(row) or _units(prose)
    table, scale = _in_one_unit(table, labels, band)
    own = {_kinds(label.name) for label, name in zip(labels, names, strict=True) if name in SPECTRA}
    if {frozenset({True}), frozenset({False})} <= own:
        raise EclipseError(
            f"{table.where} has some columns of C_l and some of D_l. Give all in one form."
        )
    if labels[0].spelt and names[0] in SPECTRA:  # HEALPix's tables hold C_l
        kinds = frozenset({False})
    scales = frozenset({scale}) if scale else _scales(stated, band)
    columns = names if {*names} & {*SPECTRA} else None
    return table, Said(columns, kinds, scales, stated | {*table.units})
