"""Power spectra from CAMB, CLASS, Planck, ECLIPSE and HEALPix files."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import EclipseError
from ..runtime.progress import log
from ..spectra import SPECTRA, dl_to_cl, from_columns, names, restrict
from . import units
from .opening import is_fits, open_fits
from .text import from_zero, read_table

_ECLIPSE = ("L", *SPECTRA)
# These state neither kind nor units, and always hold D_l in uK^2.
_CONVENTIONS = {
    _ECLIPSE: "ECLIPSE",
    ("L", "TT", "EE", "BB", "TE"): "CAMB",
    ("L", "TT", "EE", "BB", "TE", "PP", "TP", "EP"): "CAMB",
    ("L", "TT", "EE", "TE"): "CAMB",
    ("L", "TT", "EE", "TE", "PP", "TP"): "CAMB",
    ("L", "TT", "TE", "EE", "BB", "PP"): "Planck",
}
_HEALPIX = {
    "TEMPERATURE": "TT", "GRADIENT": "EE", "GRAD": "EE", "CURL": "BB", "G-T": "TE",
    "C-T": "TB", "C-G": "EB", "GRAD-TEMP": "TE", "CURL-TEMP": "TB", "CURL-GRAD": "EB",
}  # fmt: skip
_KIND = r"(?<![a-z])\\?{}_?\{{?\\?(?:ell|l)s?(?:(?![a-z])|(?=[teb]{{2}}(?![a-z])))"
_UNIT = re.compile(
    r"(?<![A-Za-z])(?:(?i:(?:micro|\\?mu|[um\u00b5\u03bc])\s?k)|K)(?:_?(?i:cmb))?(?![A-Za-z])"
)


@dataclass(frozen=True)
class _Layout:
    """What a header or a format option says. `scale` takes the values to uK^2."""

    columns: tuple[str, ...] | None
    is_dl: bool | None
    scale: float | None


def _column_names(line: str) -> tuple[str, ...]:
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


def _layout(lines: list[str], count: int, where: str) -> _Layout:
    named = [_column_names(line) for line in reversed(lines)]
    columns = next((n for n in named if len(n) == count and set(n) & set(SPECTRA)), None)
    # CLASS's notes on its other formats start with an arrow.
    text = "\n".join(line for line in lines if not line.startswith("->"))
    lower = text.lower()
    factor = re.search(r"(ell|l)\s*\*?\s*\(\s*(ell|l)\s*\+\s*1\s*\)", lower)
    said_dl, said_cl = (re.search(_KIND.format(letter), lower) for letter in "dc")
    said_dl = said_dl or re.search(r"(?<![a-z])d_?(tt|ee|bb)\b", lower)
    is_dl = True if factor or said_dl else False if said_cl else None
    denied = re.search(r"\b(not?|without)\b[^\n]{0,25}(l\s*\+\s*1|\b[cd]_?(ell|l)\b)", lower)
    if denied or (said_dl and said_cl and not factor):
        is_dl = None
    scales = {units.parse(match[0]) for match in _UNIT.finditer(text)} - {None}
    if "dimensionless" in lower:
        scales = {units.T_CMB_UK}
    if any((columns or ()).count(name) > 1 for name in _ECLIPSE):
        raise EclipseError(f"{where} names a column twice. Name each once.")
    scale = scales.pop() if len(scales) == 1 else None
    return _Layout(columns, is_dl, scale**2 if scale else None)


def _read_fits(path: Path, option: str) -> tuple[np.ndarray, _Layout]:
    with open_fits(path, option) as hdus:
        table = hdus[1]
        values = np.array([np.ravel(table.data.field(i)) for i in range(len(table.columns))])
        words = [re.sub(r" ?C_L$", "", name.upper()) for name in table.columns.names]
        unit = table.columns[-1].unit or ""
    scale = units.parse(unit, 2)
    named = _column_names(" ".join(_HEALPIX.get(word, word) for word in words))
    known = len(named) == len(words) and set(named) & set(SPECTRA)
    is_dl = False if words[0] in _HEALPIX else None  # HEALPix tables hold C_l
    return values.T.astype(float), _Layout(named if known else None, is_dl, scale and scale**2)


def _looks_like_dl_in_uk(table: dict[str, np.ndarray]) -> bool:
    """Whether TT has the size and the flatness of the CMB's D_l, where it is given."""
    tt = table.get("TT", np.zeros(0))[2:21]
    return not tt.any() or bool(tt.min() > 100 and tt.max() < min(1e5, 4 * tt.min()))


def read_spectrum(
    path: Path, option: str, fields: str, given: str | None = None, noise: bool = False
) -> np.ndarray:
    """(multipoles, fields, fields) D_l in uK^2, from l = 0.

    `given` is the format option. A noise spectrum needs no cross-spectra, and no
    convention says what it holds.
    """
    where, format_option = (f"{option}: {path}", re.sub(r"(2?)$", r"_format\1", option, count=1))
    fits, lines = is_fits(path, option), []
    if fits:
        values, found = _read_fits(path, option)
    else:
        text = read_table(path, option)
        values, lines = text.values, text.header
        found = _layout(lines, values.shape[1], where)
    count = values.shape[1]
    asked = _layout([given or ""], count, format_option)
    if given and _column_names(given) and not asked.columns:
        raise EclipseError(
            f"{format_option} is {given!r}, but {path} has {count} columns. Name each, with "
            "- for one to skip, then Dl or Cl, and the units."
        )
    merged = []
    for name in ("columns", "is_dl", "scale"):
        header, chosen = getattr(found, name), getattr(asked, name)
        if None not in (header, chosen) and header != chosen and name != "columns":
            raise EclipseError(
                f"{where}: its header contradicts {format_option} = {given!r}. Correct one."
            )
        merged.append(header if chosen is None else chosen)
    columns, is_dl, scale = merged
    headerless = not fits and not any(set(_column_names(n)) & set(SPECTRA) for n in lines)
    fixed = columns is None and headerless and count == 7
    columns = _ECLIPSE if fixed else columns

    def ask(what: str) -> EclipseError:
        example = " ".join(columns or ["l", "TT", "EE", "BB", "TE"]) + " Dl uK"
        return EclipseError(
            f'{where} does not say {what}. Set {format_option}, such as "{example}" '
            "(Dl or Cl; uK, mK, K or dimensionless)."
        )

    if columns is None:
        raise ask(f"what its {count} columns are")
    if "L" in columns:
        values = from_zero(values[:, columns.index("L")], values, where)
    elif not fits:
        raise ask("which column is l")
    table = {name: values[:, i] for i, name in enumerate(columns) if name in SPECTRA}
    if is_dl is None or scale is None:
        convention = None if fits or noise else _CONVENTIONS.get(columns)
        agrees = is_dl is not False and scale in (None, 1)
        if not (agrees and (fixed or (convention and _looks_like_dl_in_uk(table)))):
            raise ask("its units" if is_dl is not None else "whether it holds C_l or D_l")
        log.info("%s is read as D_l in uK^2, the convention of %s.", where, convention or "ECLIPSE")
        is_dl, scale = True, 1.0
    needed = [n for n in names(fields) if n[0] == n[1] or (n == "TE" and not noise)]
    if missing := [name for name in needed if name not in table]:
        raise EclipseError(f"{where} has no {', '.join(missing)}. Add that, or change `fields`.")
    dl = restrict(from_columns(table, len(values)), fields) * scale
    if not np.isfinite(dl).all():
        raise EclipseError(f"{where} holds NaN or infinity. Correct those values.")
    if not is_dl:
        dl[1:] /= dl_to_cl(len(dl) - 1)[1:, None, None]
    dl[0] = 0
    return dl
