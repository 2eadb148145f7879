"""Beams and pixel window tables.

The format option, the column names and the values each say what a column is. A line of
the header counts as names only where the values bear it out.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from ..errors import EclipseError
from ..options.checks import split_extension
from ..runtime.doubts import doubt
from .labels import Label, Word, parse_label
from .notes import note
from .opening import format_option
from .tables.header import column_labels
from .tables.reading import (
    Table,
    extension_listing,
    note_extension,
    read_tables,
    several_extensions,
)
from .text import multipole_column, parse_number

_MEANING = {
    "T": "T", "TT": "T", "E": "E", "EE": "E", "B": "B", "BB": "B", "P": "P", "QU": "P",
}  # fmt: skip
_OF_A_BEAM = (Word.BEAM, Word.WINDOW, Word.SQUARED, Word.POLARISATION, Word.TO)
# The words of the format option that are no names of columns.
_POWERS, _SCALES = {"squared": 2, "plain": 1}, ("normalise", "normalize", "absolute")
# A beam that misses 1 at l = 0 by the first of these draws a warning, as it moves every spectrum
# by 2%. One that misses it by the factor is refused: no calibration or efficiency is that far off.
_OFF_ONE, _FAR_FROM_ONE = 0.01, 1.5
# In a comment or in a file's name, these can only stop the reading.
_MAYBE_SQUARED = re.compile(
    r"(?i)squar|\bw_?\{?\\?(ell|l)\b|b_?\{?\\?(ell|l)\}?\s*(\^|\*\*)\s*\{?2"
)


@dataclass(frozen=True)
class _Name:
    """`power` is 1 for B_l and 2 for its square. It is None for W_l, which is used for both."""

    meaning: str
    power: int | None = 1


@dataclass(frozen=True)
class _Columns:
    table: Table
    names: list[_Name] | None
    why: str

    @property
    def values(self) -> np.ndarray:
        return self.table.values


def _name(label: Label) -> _Name:
    if label.is_multipole:
        return _Name("L")
    power = 2 if label.has(Word.SQUARED, Word.TO) else None if label.has(Word.WINDOW) else 1
    fields = label.fields
    # Planck's TT_2_TT has its field twice, and in B_T the first letter is the beam.
    if len(fields) == 2 and fields[0] in (fields[1], "B"):
        fields = fields[1:]
    if label.number or len(fields) > 1 or not label.has_only(*_OF_A_BEAM):
        return _Name("", power)
    is_beam = label.has(Word.BEAM, Word.WINDOW)
    return _Name(_MEANING.get(fields[0], "") if fields else "ALL" * is_beam, power)


def _names(labels: Sequence[Label]) -> list[_Name]:
    names = [_name(label) for label in labels]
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


def _score(values: np.ndarray, labels: Sequence[Label]) -> int:
    """A title of one word would name the second of two columns, after a first of row numbers."""
    names, is_title = _names(labels), len(labels) == 2 and labels[0].is_row_number
    is_row = _borne_out(names, values) and not is_title
    return sum(bool(name.meaning) for name in names) if is_row else 0


def _from_text(table: Table) -> _Columns:
    if table.width > 1 and column_labels(table, _is_profile)[0].starts_with(Word.ANGLE):
        raise EclipseError(
            f"{table.where} is a profile in angle, and no B_l. Transform it with healpy.beam2bl."
        )
    labels = column_labels(table, partial(_score, table.values))
    return _Columns(table, _borne_out(_names(labels), table.values), "by the header")


def _is_profile(labels: Sequence[Label]) -> bool:
    return labels[0].starts_with(Word.ANGLE) and not any(label.number for label in labels)


def _from_named(table: Table) -> _Columns:
    names = _names([*map(parse_label, table.names)])
    if (ell := multipole_column(table.values)) is not None:
        names[ell] = _Name("L")
    known = {name.meaning for name in names} - {"L", ""}
    return _Columns(table, names if known else None, "by the column names")


def _are_alike(beams: np.ndarray) -> bool:
    """Whether some columns are as near to each other as the beams of one map's fields are."""
    least_tolerance = 1e-3 * np.fmax.reduce(np.abs(beams[2:3]), axis=None, initial=0)
    return bool(
        (np.abs(beams[2:] - beams[2:, :1]) <= least_tolerance + 0.25 * np.abs(beams[2:, :1])).all()
    )


def _from_unnamed(table: Table) -> _Columns:
    """Unnamed rows are HEALPix's T, E, B and TE, if they are as alike as those are."""
    alike = table.width in (3, 4) and _are_alike(table.values)
    names = [_Name(meaning) for meaning in ("T", "E", "B", "")[: table.width]] if alike else None
    return _Columns(table, names, "in HEALPix's order")


def _is_plancks(table: Table) -> bool:
    return any(
        (label := parse_label(name)).has(Word.TO) and label.letters == "TTTT"
        for name in table.names
    )


def _joined(parts: list[_Columns]) -> _Columns:
    """Planck's window files keep TT_2_TT, EE_2_EE and BB_2_BB in an extension each."""
    found = {
        name.meaning: part.values[:, i]
        for part in reversed(parts)
        for i, name in enumerate(part.names or [])
        if name.power == 2 and name.meaning and part.values[:, i].any()
    }
    if not found:
        raise EclipseError(f"{parts[0].table.where} has no W_l in TT_2_TT. Give a beam.")
    names = [_Name("B" if meaning == "ALL" else meaning, 2) for meaning in found]
    table = Table(parts[0].table.part, np.transpose(list(found.values())), list(found))
    return _Columns(table, names, "Planck's names for W_l")


def _from_binary(tables: list[Table]) -> _Columns:
    """From the parts of a FITS, HDF5 or NumPy file."""
    found = [_from_named(table) if table.names else _from_unnamed(table) for table in tables]
    if planck := [beams for beams in found if _is_plancks(beams.table)]:
        return _joined(
            planck + [beams for beams in found if beams.table.part.name.upper() in ("EE", "BB")]
        )
    found = [beams for beams in found if beams.names] or found
    first, rivals = found[0].table, [beams.table for beams in found]
    if len(rivals) > 1 and (first.part.index, first.part.format) != (1, "FITS"):
        raise several_extensions(rivals, "beam")
    if len(rivals) > 1:
        doubt(
            "%s has beams in %s. Using the first; end the path in one to pick.",
            first.where,
            extension_listing(rivals),
        )
    note_extension(first, "the first that holds a beam")
    return found[0]


def _suggestion(table: Table) -> str:
    """A format to try. Numbered columns, and unlike ones, are not offered as fields."""
    values, ell = table.values, multipole_column(table.values)
    peaks = np.nan_to_num(values).max(axis=0)
    others = [i for i in range(table.width) if i != ell and peaks[i] > 0]
    beams = [i for i in others if _fault(values[:, i]) is None]
    scaled, beams = not beams, beams or others[:1]
    labels = column_labels(table, lambda labels: ell is not None and labels[ell].is_multipole)
    if any(labels[i].number for i in beams) or not _are_alike(values[:, beams]):
        beams = beams[:1]
    names = dict(zip(beams, {1: "B", 2: "TP"}.get(len(beams), "TEB"), strict=False))
    listed = ["l" if i == ell else names.get(i, "-") for i in range(table.width)]
    return " ".join(listed + ["normalise"] * scaled)


def _at_the_origin(beam: np.ndarray) -> tuple[list[float], float]:
    """The values that a beam may have been normalised by, the likeliest first, and their error.

    Where the rows start at l = 2 they are those of a Gaussian through the first two, for spin 0 and
    for spin 2.
    """
    stated = [float(value) for value in beam[:2] if value > 0]
    if len(beam) < 4 or not (beam[2:4] > 0).all():
        return stated, 0.0
    fall = np.log(beam[2] / beam[3])  # from l (l + 1) = 6 to 12
    return [*stated, *(beam[2] * np.exp(fall * np.array([1, 1 / 3]))).tolist()], float(fall**2)


def _is_normalised(beam: np.ndarray) -> bool:
    """One that rises holds a filter."""
    origins, error = _at_the_origin(beam)
    if not origins or any(abs(origin - 1) <= _OFF_ONE + error for origin in origins):
        return True
    return bool(origins[0] < 1 and beam.max() > (1 + _OFF_ONE) * max(origins))


def check_normalised(beams: np.ndarray, where: str, mend: str, strict: bool = True) -> None:
    """Question any of (multipoles, fields) B_l that misses 1.

    Only a `strict` check refuses. It is for files, whose format option can overrule it.
    """
    for i, beam in enumerate(beams.T, -beams.shape[1]):
        origins = _at_the_origin(beam)[0]
        # A filter can take more of E than of B.
        if _is_normalised(beam) or (i == -2 and not strict and origins[0] < 1):
            continue
        problem = f"{where} is not normalised: B_0 is {origins[0]:.4g}, and not 1. {mend}"
        if strict and not 1 / _FAR_FROM_ONE < origins[0] < _FAR_FROM_ONE:
            raise EclipseError(problem)
        doubt("%s", problem)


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
    count, names = values.shape[1], _names([*map(parse_label, given)])
    if given and len(given) == count and {name.meaning for name in names} - {"L", ""}:
        return names, f"by {option}"
    if not given and found.names:
        return found.names, found.why
    if not given and count == 1 + (ell is not None):
        return [_Name("L" if i == ell else "ALL") for i in range(count)], "by the values"
    raise EclipseError(
        f"{where} does not say what its {count} columns are. Set {option} to one name for each, "
        f'such as "{_suggestion(found.table)}", with - for one to skip. Of several bands, name '
        "only this map's."
    )


def read_beam(
    path: Path, option: str, fields: str, given: str | None = None, window_of: int | None = None
) -> np.ndarray:
    """(multipoles, fields) B_l from l = 0. One column serves every field.

    `given` is the format option. For a pixel window, `window_of` is the map's Nside. There w_l is
    never a square, and the values are taken as they are.
    """
    tables, where, mend = read_tables(path, option), f"{option}: {path}", format_option(option)
    found = _from_text(tables[0]) if tables[0].is_text else _from_binary(tables)
    part, window = found.table.part, window_of is not None
    if window and parse_number(part.card("NSIDE")) not in (None, window_of):
        raise EclipseError(
            f"{where} is for Nside {part.card('NSIDE')}, but the map has Nside {window_of}. Give "
            "that table, or pixwin: true."
        )
    words = (given or "").lower().replace(",", " ").split()
    powers = [_POWERS.get(word) for word in words]
    listed = [word for word in words if word not in (*_POWERS, *_SCALES)]
    names, why = _settled(found, listed, where, mend)
    meanings, values = [name.meaning for name in names], found.values
    ell = meanings.index("L") if "L" in meanings else None
    if ell is None and part.format != "FITS" and not (np.abs(values[0] - 1) <= 1e-6).any():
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
            f'"{_suggestion(found.table)}".'
        )
    own = found.names[chosen[0]].power if found.names and names[chosen[0]].power == 1 else None
    power = 1 if window else next(filter(None, powers), None)
    power = power or (own if own == 2 else names[chosen[0]].power)
    remarks = [] if part.format == "FITS" else found.table.header
    name = split_extension(path)[0].name.replace("_", " ")
    maybe_squared = _MAYBE_SQUARED.search(" ".join([*remarks, name]))
    is_said = listed or any(powers) or found.names or window
    if power is None or (power == 1 and maybe_squared and not is_said):
        raise EclipseError(
            f"{where} speaks of W_l or of a square, so it may hold B_l or B_l squared. Set {mend} "
            'to "squared" or to "plain".'
        )
    beam = found.table.by_multipole(ell, chosen)
    if normalising := bool({*_SCALES[:2]} & {*words}):
        beam /= [next(iter(_at_the_origin(column)[0]), 1) for column in beam.T]
    for i, column in zip(chosen, beam.T, strict=True):
        if fault := _fault(column):
            raise EclipseError(
                f"{where}: column {i + 1} cannot be a beam, since {fault}. Give B_l with B_0 = 1, "
                f'or in {mend} name the right columns, or add "normalise".'
            )
    taken = ", ".join(f"{f} from column {i + 1}" for f, i in zip(fields, chosen, strict=True))
    note(where, "columns", f"{taken}, to l = {len(beam) - 1}", why)
    form = "B_l" if power == 1 else "B_l squared, so its root is taken"
    note(where, "convention", form + ", divided by its value at l = 0" * normalising, why)
    if power == 2:
        beam = np.sqrt(np.maximum(beam, 0))
    if not window and "absolute" not in words:
        ways = '"normalise" to divide by that, or "absolute" if the map has that factor too'
        check_normalised(beam, where, f"In {mend}, add {ways}.")
    return beam


def read_pixel_window(path: Path, option: str, fields: str, nside: int) -> np.ndarray:
    """A HEALPix table, as it is."""
    return read_beam(path, option, fields, window_of=nside)
