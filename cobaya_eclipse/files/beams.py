"""Beams and pixel window tables.

The format option, the column names and the values each say what a column is. A line of
the header counts as names only where the values bear it out.
"""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import EclipseError
from ..options.checks import split_extension
from ..runtime.doubts import doubt
from .notes import Trait, note, note_trait
from .opening import extensions, format_option, is_fits, open_fits
from .tables.reading import (
    Table,
    extension_listing,
    note_extension,
    read_tables,
    several_extensions,
)
from .text import multipole_column

_MEANING = {
    "L": "L", "ELL": "L", "ELLS": "L", "MULTIPOLE": "L",
    "T": "T", "TT": "T", "I": "T", "INT": "T", "TEMP": "T", "TEMPERATURE": "T", "INTENSITY": "T",
    "P": "P", "POL": "P", "POLARIZATION": "P", "POLARISATION": "P", "QU": "P",
    "E": "E", "EE": "E", "GRADIENT": "E", "GRAD": "E", "B": "B", "BB": "B", "CURL": "B",
    "": "ALL", "NOMINAL": "ALL",
}  # fmt: skip
_SQUARE = r"(\^|\*\*)\{?2\}?|\u00b2|_?SQ(UARED?)?$|(?<=L)2$"
_MAYBE_SQUARED = re.compile(
    r"(?i)squar|\bw_?\{?\\?(ell|l)\b|b_?\{?\\?(ell|l)\}?\s*(\^|\*\*)\s*\{?2"
)
_ANGLE = re.compile(r"(?i)^(theta|angle|radius|r)\b")


@dataclass(frozen=True)
class _Name:
    """`power` is 1 for B_l and 2 for its square. It is None for W_l, which is used for both."""

    meaning: str
    power: int | None = 1


@dataclass(frozen=True)
class _Columns:
    values: np.ndarray
    names: list[_Name] | None
    why: str
    remarks: str = ""


def _name(word: str) -> _Name:
    word, squares = re.subn(_SQUARE, "", re.sub(r"^\d+:", "", word.upper()))
    word = re.sub(r"[\\_^{}$()]", "", word)
    if planck := re.fullmatch(r"([TEB])\1[2]\1\1", word):  # TT_2_TT
        return _Name(planck[1], 2)
    rest = re.sub(r"^([BW](ELL|L)|BEAM|W$)|BEAM$", "", word)
    meaning = _MEANING.get(rest, "") if word else ""
    return _Name(meaning, 2 if squares else None if word[:1] == "W" else 1)


def _names(words: list[str]) -> list[_Name]:
    names = [_name(word) for word in words]
    if any(name.meaning == "E" for name in names):
        return names
    # With no E beside it, a column B is the beam and not the B modes.
    return [_Name("ALL", name.power) if name.meaning == "B" else name for name in names]


def _borne_out(names: list[_Name], values: np.ndarray) -> list[_Name] | None:
    """The names, with l where the values have it. None for a title."""
    ell, meanings = multipole_column(values), [name.meaning for name in names]
    if len(names) != values.shape[1] or not set(meanings) - {"L", ""}:
        return None
    if "L" in meanings:
        counts = multipole_column(values[:, [meanings.index("L")]]) is not None
        return names if ell is None or counts else None
    others = [meaning for i, meaning in enumerate(meanings) if i != ell]
    fields = [meaning for meaning in others if meaning not in ("", "ALL")]
    if (ell is not None and meanings[ell]) or not (len(fields) > 1 or fields == others):
        return None
    return [_Name("L") if i == ell else name for i, name in enumerate(names)]


def _from_text(table: Table) -> _Columns:
    lines = [re.findall(r"[^\s,;\"']+", line) for line in reversed(table.header)]
    if any(len(words) > 1 and _ANGLE.match(words[0]) for words in lines[:1]):
        raise EclipseError(
            f"{table.where} is a profile in angle, and no B_l. Transform it with healpy.beam2bl."
        )
    rows = [names for names in map(_names, lines) if _borne_out(names, table.values)]
    best = max(rows, key=lambda names: sum(bool(name.meaning) for name in names), default=[])
    names = _borne_out(best, table.values)
    return _Columns(table.values, names, "by the header", " ".join(table.header))


def _from_named(table: Table) -> _Columns:
    values, names = table.values, _names(list(table.names))
    if (ell := multipole_column(values)) is not None:
        names[ell] = _Name("L")
    known = {name.meaning for name in names} - {"L", ""}
    return _Columns(values, names if known else None, "by the column names")


def _from_unnamed(table: Table) -> _Columns:
    values = table.values
    # Unnamed rows are HEALPix's T, E, B and TE, if they are as alike as those are.
    alike = values.shape[1] in (3, 4) and np.allclose(values[2:], values[2:, :1], 0.25, 1e-3)
    names = _names(["T", "E", "B", "-"][: values.shape[1]]) if alike else None
    return _Columns(values, names, "in HEALPix's order")


def _joined(parts: list[_Columns]) -> _Columns:
    """Planck's window files keep TT_2_TT, EE_2_EE and BB_2_BB in an extension each."""
    found = {
        name.meaning: part.values[:, i]
        for part in reversed(parts)
        for i, name in enumerate(part.names or [])
        if name.power == 2 and name.meaning and part.values[:, i].any()
    }
    names = [_Name("B" if meaning == "ALL" else meaning, 2) for meaning in found]
    return _Columns(np.transpose(list(found.values())), names, "Planck's names for W_l")


def _from_binary(tables: list[Table]) -> _Columns:
    """From the extensions of a FITS file, or from a .npy file."""
    found = [(one, _from_named(one) if one.names else _from_unnamed(one)) for one in tables]
    if planck := [columns for one, columns in found if "TT_2_TT" in " ".join(one.names)]:
        return _joined(planck + [cs for one, cs in found if one.extension_name in ("EE", "BB")])
    found = [(one, columns) for one, columns in found if columns.names] or found
    (first, columns), rivals = found[0], [one for one, _ in found]
    if len(rivals) > 1 and first.extension != 1:
        raise several_extensions(rivals, "beam")
    if len(rivals) > 1:
        doubt(
            "%s has beams in %s. Using the first; end the path in one to pick.",
            first.where,
            extension_listing(rivals),
        )
    note_extension(first, "the first that holds a beam")
    return columns


def _suggestion(values: np.ndarray) -> str:
    ell, count = multipole_column(values), values.shape[1]
    beams = [i for i in range(count) if i != ell and _fault(values[:, i]) is None]
    names = dict(zip(beams, {1: "B", 2: "TP"}.get(len(beams), "TEB"), strict=False))
    return " ".join("l" if i == ell else names.get(i, "-") for i in range(count))


def _fault(beam: np.ndarray) -> str | None:
    """Why these values cannot be a beam."""
    beam = beam[np.isfinite(beam)]
    if not len(beam) or not 0.1 < beam.max() < 3 or beam.min() < -0.5:
        extent = f"{beam.min():.3g} to {beam.max():.3g}" if len(beam) else "nothing"
        return f"it runs from {extent}, where a beam falls from about 1"
    if len(beam) > 12 and np.median(np.abs(np.diff(beam, 2))) > 0.05 * beam.max():
        return "it jumps from one multipole to the next"
    return None


def _settled(found: _Columns, given: list[str], where: str, option: str) -> tuple[list[_Name], str]:
    values, ell = found.values, multipole_column(found.values)
    count, names = values.shape[1], _names(given)
    if given and len(given) == count and {name.meaning for name in names} - {"L", ""}:
        return names, f"by {option}"
    if not given and found.names:
        return found.names, found.why
    if not given and count == 1 + (ell is not None):
        return [_Name("L" if i == ell else "ALL") for i in range(count)], "by the values"
    raise EclipseError(
        f"{where} does not say what its {count} columns are. Set {option} to one name for each, "
        f'such as "{_suggestion(values)}", with - for one to skip.'
    )


def read_beam(
    path: Path, option: str, fields: str, given: str | None = None, window: bool = False
) -> np.ndarray:
    """(multipoles, fields) B_l from l = 0. One column serves every field.

    `given` is the format option. In a pixel `window`, w_l is never a square.
    """
    tables, where, mend = read_tables(path, option), f"{option}: {path}", format_option(option)
    found = _from_text(tables[0]) if tables[0].lines else _from_binary(tables)
    words = (given or "").replace(",", " ").split()
    powers = [{"squared": 2, "plain": 1}.get(word.lower()) for word in words]
    listed = [word for word, power in zip(words, powers, strict=True) if not power]
    names, why = _settled(found, listed, where, mend)
    meanings, values = [name.meaning for name in names], found.values
    ell = meanings.index("L") if "L" in meanings else None
    if ell is None and tables[0].extension is None and not (np.abs(values[0] - 1) <= 1e-6).any():
        raise EclipseError(
            f"{where} has no l column and does not start with B_0 = 1, so its first "
            "multipole is unknown. Add an l column."
        )
    beams = [i for i, meaning in enumerate(meanings) if meaning not in ("L", "")]
    beams = [i for i in beams if names[i].power == 1] or beams  # B_l, where W_l is there too
    place = {meanings[i]: i for i in beams}
    order = {"T": ["T", "ALL"], "E": ["E", "P", "ALL"], "B": ["B", "P", "E", "ALL"]}
    chosen = [next((place[n] for n in order[f] if n in place), -1) for f in fields]
    if -1 in chosen and list(place) == ["T"]:
        doubt("%s has only a T column, which serves for E and B too.", where)
        chosen = [place["T"]] * len(fields)
    if -1 in chosen or len(place) < len(beams):
        raise EclipseError(
            f"{where} does not have one column for each of {fields}. Set {mend}, such as "
            f'"{_suggestion(found.values)}".'
        )
    own = found.names[chosen[0]].power if found.names and names[chosen[0]].power == 1 else None
    power = 1 if window else next(filter(None, powers), None)
    power = power or (own if own == 2 else names[chosen[0]].power)
    maybe_squared = _MAYBE_SQUARED.search(
        found.remarks + " " + split_extension(path)[0].name.replace("_", " ")
    )
    if power is None or (power == 1 and maybe_squared and not (given or found.names or window)):
        raise EclipseError(
            f"{where} speaks of W_l or of a square, so it may hold B_l or B_l squared. Set {mend} "
            'to "squared" or to "plain".'
        )
    beam = Table(where, values, lines=tables[0].lines).by_multipole(ell, chosen)
    for i, column in zip(chosen, beam.T, strict=True):
        if fault := _fault(column):
            raise EclipseError(
                f"{where}: column {i + 1} cannot be a beam, since {fault}. Give B_l with B_0 = 1, "
                f"or name the right columns in {mend}."
            )
    taken = ", ".join(f"{f} from column {i + 1}" for f, i in zip(fields, chosen, strict=True))
    note(where, "columns", f"{taken}, to l = {len(beam) - 1}", why)
    note(where, "convention", "B_l" if power == 1 else "B_l squared, so its root is taken", why)
    if power == 1:
        return beam
    note_trait(Trait.SQUARED_BEAM, where)
    return np.sqrt(np.maximum(beam, 0))


def read_pixel_window(path: Path, option: str, fields: str, nside: int) -> np.ndarray:
    """A HEALPix table, as it is."""
    if is_fits(path, option):
        with open_fits(path, option) as hdus:
            headers = [hdu.header for _, hdu in extensions(path, option, hdus)]
        stated = next((header["NSIDE"] for header in headers if "NSIDE" in header), nside)
        if stated != nside:
            raise EclipseError(
                f"{option}: {path} is for Nside {stated}, but the map has Nside {nside}. "
                "Give that table, or pixwin: true."
            )
    return read_beam(path, option, fields, window=True)
