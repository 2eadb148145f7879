"""Power spectra from CAMB, CLASS, Planck, ECLIPSE and HEALPix files.

The format option, the header and the values each say what a table holds. Where they
disagree, and the option does not settle it, the user is asked.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

import numpy as np

from ..errors import EclipseError
from ..runtime.doubts import doubt
from ..spectra import SPECTRA, dl_to_cl, from_columns, names, restrict
from . import units
from .bandpass import Band
from .labels import parse_label
from .notes import note
from .opening import format_option
from .spectrum_header import Said, column_names, said_by_header, said_by_option
from .tables.reading import Table, extension_listing, note_extension, read_tables
from .text import multipole_column

_ECLIPSE = ("L", *SPECTRA)
_CAMB = ("L", "TT", "EE", "BB", "TE")
# These state neither kind nor units, and hold D_l in uK^2.
_CONVENTIONS = {
    _ECLIPSE: "ECLIPSE",
    _CAMB: "CAMB",
    (*_CAMB, "PP", "TP", "EP"): "CAMB",
    (*_CAMB, "PP", "PT", "PE"): "CAMB",
    ("L", "TT", "EE", "TE"): "CAMB",
    ("L", "TT", "EE", "TE", "PP", "TP"): "CAMB",
    ("L", "TT", "TE", "EE", "BB", "PP"): "Planck",
}
_UNIT_NAMES = {1.0: "uK", 1e3: "mK", 1e6: "K", units.T_CMB_UK: "dimensionless"}

# Whether the values are D_l, and their unit in uK.
Convention = tuple[bool, float]


@dataclass(frozen=True)
class _File:
    table: Table
    said: Said
    by_healpy: bool = False  # under its default column names
    headerless: bool = False

    @property
    def values(self) -> np.ndarray:
        return self.table.values

    @property
    def binary(self) -> bool:
        """Whether it is no text, so that its rows start at l = 0 if they have no l column."""
        return not self.table.is_text


def _file(table: Table, band: Band | None) -> _File:
    table, said = said_by_header(table, band)
    by_healpy = table.part.card("CREATOR") == "healpy" and "C-T" in table.names[4:5]
    named = any({*column_names(line)} & {*SPECTRA} for line in table.header)
    return _File(table, said, by_healpy, table.is_text and not named and not said.columns)


def _read(path: Path, option: str, band: Band | None) -> _File:
    files = [_file(table, band) for table in read_tables(path, option)]
    rivals = [candidate for candidate in files if candidate.said.columns]
    file = (rivals or [candidate for candidate in files if candidate.table.names] or files)[0]
    if rivals[1:]:
        doubt(
            "%s has spectra in %s. Using the first; end the path in one to pick.",
            file.table.where,
            extension_listing([candidate.table for candidate in rivals]),
        )
    note_extension(file.table, "the first table of spectra")
    return file


def _as_dl(values: np.ndarray, convention: Convention) -> np.ndarray:
    """For values whose last axis counts l from 0."""
    factor = np.ones(values.shape[-1])
    if not convention[0]:
        factor[1:] = 1 / dl_to_cl(len(factor) - 1)[1:]
    return np.asarray(values * convention[1] ** 2 * factor)


def _like_the_cmb(table: dict[str, np.ndarray]) -> list[Convention]:
    """The conventions under which TT, or failing that EE, has the size and shape of the CMB's."""

    def fits(convention: Convention) -> bool:
        tt, ee = (_as_dl(table.get(name, np.zeros(3)), convention)[2:21] for name in ("TT", "EE"))
        if tt.any():
            return bool(tt.min() > 100 and tt.max() < min(1e5, 4 * tt.min()))
        return bool(len(ee) > 12 and 1e-3 < ee[8:].mean() < 0.1 and ee.max() < 1)

    return list(filter(fits, product((True, False), _UNIT_NAMES)))


def _guessed_columns(values: np.ndarray) -> list[str]:
    """For a message. At low l the sizes run TT, TE, EE, BB."""
    ell, size = multipole_column(values), np.abs(values[2:21]).sum(axis=0)
    data = [i for i in range(values.shape[1]) if i != ell]
    order = ["TT", "EE", "BB", "TE"]
    if np.count_nonzero(size[data]) == 4:
        data, order = sorted(data, key=lambda i: -size[i]), ["TT", "TE", "EE", "BB"]
    guess = dict(zip(data, order, strict=False))
    return ["l" if i == ell else guess.get(i, "-") for i in range(values.shape[1])]


def _table(
    file: _File, columns: tuple[str, ...], used: Sequence[str] = ()
) -> dict[str, np.ndarray]:
    """Each spectrum from l = 0. Only those that are not `used` may have gaps."""
    kept = [i for i, name in enumerate(columns) if name in SPECTRA]
    values = np.where(np.isin(columns, used) | np.isfinite(file.values), file.values, 0)
    ell = columns.index("L") if "L" in columns else None
    spectra = replace(file.table, values=values).by_multipole(ell, kept)
    return {columns[i]: spectrum for i, spectrum in zip(kept, spectra.T, strict=True)}


def _words(convention: Convention) -> str:
    unit = _UNIT_NAMES.get(convention[1], f"in units of {convention[1]:.5g} uK")
    return f"{'Dl' if convention[0] else 'Cl'} {unit}"


def _ask(
    where: str, option: str, problem: str, file: _File, columns: tuple[str, ...] | None
) -> EclipseError:
    listed = [name if name in ("L", *SPECTRA) else "-" for name in columns or ()]
    listed = listed or [name.upper() for name in _guessed_columns(file.values)]
    likely = _like_the_cmb(_table(file, tuple(listed)))
    stated = next(iter(file.said.kinds), True), next(iter(file.said.scales), 1.0)
    example = " ".join([*listed, _words(likely[0] if likely else stated)]).replace("L ", "l ")
    return EclipseError(
        f'{where} {problem}. Set {format_option(option)}, such as "{example}" (Dl or Cl; uK, mK, '
        "K or dimensionless), after checking that."
    )


def _columns(
    file: _File, asked: Said, given: str | None, where: str, option: str
) -> tuple[str, ...]:
    count, ell = file.values.shape[1], multipole_column(file.values)
    if given and column_names(given) and not asked.columns:
        raise EclipseError(
            f"{format_option(option)} is {given!r}, but {where} has {count} columns. Name each, "
            "with - for one to skip, then Dl or Cl, and the units."
        )
    columns = asked.columns or file.said.columns
    columns = _ECLIPSE if columns is None and file.headerless and count == 7 else columns
    if not file.binary and ell is None and "L" not in (columns or ()):
        raise EclipseError(
            f"{where} has no column that counts the multipoles, so the first is unknown. Add an l "
            "column, with every multipole from 0, 1 or 2."
        )
    if columns is None or (
        ell is not None
        and "L" not in columns
        and (not file.binary or columns[ell] in SPECTRA or file.values[0, ell] != 0)
    ):
        raise _ask(where, option, f"does not say what its {count} columns are", file, None)
    return _each_once(file.values, columns, where, option)


def _each_once(
    values: np.ndarray, columns: tuple[str, ...], where: str, option: str
) -> tuple[str, ...]:
    """A column that repeats another, as ET does TE, is skipped."""
    again = [i for i, name in enumerate(columns) if name in _ECLIPSE and name in columns[:i]]
    for i in again:
        if not np.allclose(values[:, i], values[:, columns.index(columns[i])], 1e-6, 0, True):
            raise EclipseError(
                f"{where} names the column {columns[i]} twice, with different values. Name each "
                f"once in {format_option(option)}, with - for one to skip."
            )
    return tuple("-" if i in again else name for i, name in enumerate(columns))


def _check_healpy(table: dict[str, np.ndarray], where: str, option: str, file: _File) -> None:
    """healpy computes EB before TB, and labels them the other way round."""
    fifth, sixth = table["TB"], table.get("EB", 0 * table["TB"])
    could_be_eb = (fifth**2 <= 1.001 * table["EE"] * table["BB"])[2:].all()
    if could_be_eb and (fifth.any() or sixth.any()):
        swapped = ("TT", "EE", "BB", "TE", "EB", "TB", *"-" * 9)[: file.values.shape[1]]
        problem = "was written by healpy, which labels the EB of anafast as TB, and TB as EB"
        raise _ask(where, option, problem, file, swapped)


def _convention(
    file: _File, asked: Said, columns: tuple[str, ...], likely: list[Convention], noise: bool
) -> tuple[Convention | None, str]:
    """The convention and the reason for it, or None and what is in doubt."""
    said = file.said
    kinds, scales = asked.kinds or said.kinds, asked.scales or said.scales
    why = "by the format option" if asked.kinds or asked.scales else "by the header"
    usual = None if file.binary or noise else _CONVENTIONS.get(columns)
    bare = file.headerless and columns == _ECLIPSE and not asked.columns
    open_to_it = (not kinds or True in kinds) and (not scales or 1.0 in scales)
    if not (kinds and scales) and open_to_it and (bare or (usual and (True, 1.0) in likely)):
        kinds, scales = frozenset({True}), frozenset({1.0})
        why = f"the convention of {usual or 'ECLIPSE'}"
    allowed = list(product(kinds, scales))
    agreed = [convention for convention in allowed if convention in likely]
    if len(agreed) == 1:
        return agreed[0], f"{why}, and the values agree"
    if len(allowed) == 1 and (not likely or (asked.kinds and asked.scales)):
        return allowed[0], why
    if len(allowed) == 1:
        kind = "D_l" if likely[0][0] else "C_l"
        read = f"would be read as {_words(allowed[0])} ({why})"
        return (
            None,
            f"{read}, but its values look like the CMB's {kind} in {_UNIT_NAMES[likely[0][1]]}",
        )
    return None, "does not say " + (
        "its units" if len(kinds) == 1 else "whether it holds C_l or D_l"
    )


def _in_band(file: _File, asked: Said, band: Band | None) -> _File:
    """Refuse a unit that needs a band. In one, the option may say that a bare K is RJ."""
    where, said = file.table.where, file.said
    deciding = asked if asked.units else said
    if not deciding.scales and any(map(units.needs_band, deciding.units)):
        raise EclipseError(
            f"{where} is in Rayleigh-Jeans or flux units, which only the noise of a channel with "
            "a frequency may have. Convert it to uK_CMB^2, and say so in its header."
        )
    if band and asked.scales == {scale * band.rayleigh_jeans for scale in said.scales}:
        return replace(file, said=replace(said, scales=asked.scales))
    return file


def _check_complete(
    table: dict[str, np.ndarray],
    needed: list[str],
    columns: tuple[str, ...],
    where: str,
    some: bool,
) -> None:
    """With `some`, a missing spectrum is zero, unless a column that is not understood may be it."""
    missing = [name for name in needed if name not in table]
    unknown = [
        name
        for name in columns
        if name not in ("L", "-", *table)
        and not ((label := parse_label(name)).is_uncertainty or label.is_row_number)
    ]
    if missing and some and unknown:
        raise EclipseError(
            f"{where} has no {', '.join(missing)}, unless the column {unknown[0]} is that. Rename "
            "it, or skip it with - in the format."
        )
    if missing == needed or (missing and not some):
        raise EclipseError(f"{where} has no {', '.join(missing)}. Add that, or change `fields`.")


def read_spectrum(
    path: Path,
    option: str,
    fields: str,
    given: str | None = None,
    noise: bool = False,
    cmb: bool = True,
    partial: bool = False,
    band: Band | None = None,
    map_units: str | None = None,
) -> np.ndarray:
    """(multipoles, fields, fields) D_l in uK^2, from l = 0.

    `given` is the format option. A `noise` spectrum needs no cross-spectra, and no convention
    says what it holds. Without `cmb`, the values need not look like the CMB's. In a `partial`
    file a missing auto-spectrum is zero. A `band` converts Rayleigh-Jeans and flux units, and
    `map_units` is the option `units` of the map whose noise it is.
    """
    where = f"{option}: {path}"
    file = _read(path, option, band)
    asked = said_by_option(given or "", file.table.width, band)
    file = _in_band(file, asked, band)
    columns = _columns(file, asked, given, where, option)
    table = _table(file, columns, names(fields))
    if file.by_healpy and not asked.columns and "E" in fields:
        _check_healpy(table, where, option, file)
    likely = _like_the_cmb(table) if cmb and not noise else []
    convention, why = _convention(file, asked, columns, likely, noise)
    if convention is None:
        raise _ask(where, option, why, file, columns)
    said = file.said
    overruled = convention[0] not in (said.kinds or convention[:1])
    overruled |= convention[1] not in (said.scales or convention[1:])
    if (
        overruled
        and convention not in likely
        and (noise or set(product(said.kinds, said.scales)) & set(likely))
    ):
        raise EclipseError(
            f"{where}: its header contradicts {format_option(option)} = {given!r}. Correct one."
        )
    if likely and convention not in likely:
        doubt(
            "%s is read as %s, but looks like the CMB as %s.",
            where,
            _words(convention),
            _words(likely[0]),
        )
    for unit in () if asked.units else said.units:
        units.question_kelvin(unit, map_units, where, format_option(option), 2)
    needed = [n for n in names(fields) if n[0] == n[1] or (n == "TE" and not noise)]
    _check_complete(table, needed, columns, where, partial)
    length = len(next(iter(table.values())))
    dl = restrict(from_columns(table, length), fields) * convention[1] ** 2
    if not convention[0]:
        dl[1:] /= dl_to_cl(length - 1)[1:, None, None]
    dl[0] = 0
    how = (
        "by the format option"
        if asked.columns
        else "by the header"
        if said.columns
        else "by position"
    )
    note(where, "columns", f"{' '.join(columns)}, to l = {length - 1}", how)
    note(where, "convention", _words(convention), why)
    return dl
