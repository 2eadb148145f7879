"""Noise per pixel: variances, their inverses, hits, and blocks over the Stokes parameters."""

import re
from collections.abc import Sequence

import numpy as np

from ..errors import EclipseError
from ..runtime.doubts import doubt
from . import units
from .bandpass import Band
from .healpix import Column, Source
from .notes import Trait, note, note_trait
from .text import parse_number

_POWER = {
    "rms": 1, "variance": 2, "covariance": 2, "inverse_variance": -2, "inverse_covariance": -2,
}  # fmt: skip
_BLOCK = ("TT", "TQ", "TU", "QQ", "QU", "UU")
_HITS = r"N?_?HITS?|N_?OBS"
# The words by which a column's name tells its kind.
_MARKS = {
    1: r"RMS|SIG(MA)?|STD|ERR(OR)?",
    2: r"COV(ARIANCE)?|VAR(IANCE)?",
    -2: r"WEI(GHTS?)?|IVAR|INV(ERSE)?",
}
_FILLER = "|".join([r"STOKES|POLARI[SZ]ATION|NOISE|[ _-]", _HITS, _MARKS[-2], _MARKS[1], _MARKS[2]])


def _element(column: Column, full: bool) -> str | None:
    """The element of the Stokes block that a column is named for, such as QU."""
    name = re.sub(_FILLER, "", column.name.upper())
    name = "T" if name == "TEMPERATURE" else name.replace("I", "T")
    name = "".join(sorted(name * 2 if len(name) == 1 and not full else name, key="TQU".find))
    return name if name in _BLOCK else None


def _kind_of(column: Column) -> int | None:
    """As a power of the rms, with 0 for hits."""
    marks = {0: _HITS, -2: _MARKS[-2], 2: _MARKS[2], 1: _MARKS[1]}
    return next(
        (power for power, mark in marks.items() if re.search(mark, column.name.upper())), None
    )


def _hits(columns: Sequence[Column]) -> dict[str, Column]:
    """WMAP gives N_OBS for T, and weights QQ, QU and UU in the same units. QUIJOTE gives two."""
    hits = [one for one in columns if re.search("HIT|N_?OBS", one.name.upper())]
    weights = {one.name.upper(): one for one in columns if one.name.upper() in _BLOCK[3:]}
    if len(weights) == 3 and all("OBS" in one.name.upper() for one in hits):
        return weights | ({"TT": hits[0]} if hits else {})
    if len(hits) == 1:
        return dict.fromkeys(("TT", "QQ", "UU"), hits[0])
    found = {_element(one, False): one for one in hits}
    both = dict.fromkeys(("QQ", "UU"), found.pop("QU")) if "QU" in found else {}
    return both | {name: one for name, one in found.items() if name}


def _by_name(columns: Sequence[Column], kind: str) -> dict[str, Column]:
    """A name that says the kind comes first: beside II_COV, a column I is the map itself."""
    if kind == "hits":
        return _hits(columns)
    full, power = kind.endswith("covariance"), _POWER[kind]
    unmarked = [one for one in columns if _kind_of(one) is None]
    if not full:  # a single letter before a pair, which only a variance has
        unmarked.sort(key=lambda one: _element(one, True) is not None)
        unmarked = [one for one in unmarked if kind != "rms" or not _element(one, True)]
    fitting = (power, 2) if power == -2 and full else (power,)  # an inverse may keep the word COV
    ranked = [one for own in fitting[::-1] for one in columns if _kind_of(one) == own]
    return {name: one for one in unmarked + ranked if (name := _element(one, full))}


def _chosen(
    source: Source, kind: str, chosen: Sequence[int | str], option: str
) -> dict[str, Column]:
    """Names go by what they say, and numbers by their position."""
    full, columns = kind.endswith("covariance"), [source.find(one, option) for one in chosen]
    orders = {6: _BLOCK, 3: _BLOCK[3:] if full else ("TT", "QQ", "UU"), 2: ("QQ", "UU")}
    if (
        kind == "hits"
        and any(_element(one, True) == "QU" for one in columns)
        and len(set(columns)) > 2
    ):
        return _hits(columns)
    placed = dict(zip(orders.get(len(columns), ()), columns, strict=False))
    named = {name: one for one in columns if (name := _element(one, full))}
    if len(named) < len(columns) or named == placed:
        return placed
    if all(isinstance(one, str) for one in chosen):
        note_trait(Trait.NOISE_COLUMNS_OUT_OF_ORDER, option)
        return named
    doubt(
        "%s: by their position, %s are read as %s. Give names, if theirs are right.",
        option,
        ", ".join(one.name for one in columns),
        ", ".join(placed).replace("T", "I"),
    )
    return placed


def _columns(
    source: Source, kind: str, stokes: str, chosen: Sequence[int | str] | None, option: str
) -> dict[str, Column]:
    """The column of each element of the Stokes block."""
    full = kind.endswith("covariance")
    wanted = [n for n in _BLOCK if set(n) <= set(stokes) and (full or n[0] == n[1])]
    columns = source.columns if chosen is None else [source.find(c, option) for c in chosen]
    if len(columns) == 1 and (len(wanted) == 1 or not full):
        if chosen is None and kind != "hits" and stokes == "TQU":
            raise EclipseError(
                f"{source} has one column, but T and Q, U seldom have equal noise. Give "
                f"three columns, or set {option}: 1 if it does hold for all."
            )
        return dict.fromkeys(wanted, columns[0])
    found = _by_name(columns, kind) if chosen is None else _chosen(source, kind, chosen, option)
    if not set(wanted) <= set(found):
        raise EclipseError(
            f"{source}: cannot tell which columns are the {kind} of {', '.join(wanted)}; it "
            f"has {source.listing()}. Set {option}, or check noise_type."
        )
    wanted += ["QU"] * (kind == "hits" and "Q" in stokes and "QU" in found)
    # An inverse is inverted whole: its Q, U part alone is not the inverse of theirs.
    whole = kind == "inverse_covariance" and set(_BLOCK) <= set(found)
    return {name: found[name] for name in (_BLOCK if whole else wanted)}


def _inverted(blocks: np.ndarray) -> np.ndarray:
    good = np.asarray(np.isfinite(blocks).all(axis=(1, 2)))
    spectrum = np.linalg.eigvalsh(np.where(good[:, None, None], blocks, 0))
    good &= spectrum[:, 0] > 1e-7 * spectrum[:, -1]  # the precision of float32 files
    blocks[good], blocks[~good] = np.linalg.inv(blocks[good]), np.nan
    return blocks


def read_noise_map(
    source: Source,
    kind: str,
    stokes: str,
    pixel: np.ndarray,
    chosen: Sequence[int | str] | None,
    given_units: str | None,
    labels: tuple[str, str],
    band: Band | None = None,
    map_units: str | None = None,
) -> np.ndarray:
    """(pixels, Stokes, Stokes) covariances in uK^2, or 1 / hits. NaN marks bad ones."""
    columns = _columns(source, kind, stokes, chosen, labels[0])
    taken = ", ".join(f"{name.replace('T', 'I')} = {one.name}" for name, one in columns.items())
    note(source, "columns", f"{kind} {taken}", f"by {labels[0]}" if chosen else "by name")
    order = [s for s in "TQU" if s * 2 in columns]
    blocks = np.zeros((len(pixel), len(order), len(order)))
    maps, weights = source.read(list(columns.values())), kind == "hits" and "QU" in columns
    for (name, column), whole in zip(columns.items(), maps, strict=True):
        values = whole[pixel]
        if kind != "hits":
            values *= units.resolve(
                column.unit, given_units, labels[1], str(source), _POWER[kind], band, map_units
            )
        if kind in ("hits", "inverse_variance") and (name == "TT" or not weights):
            values = 1 / np.where(values > 0, values, np.nan)
        if kind == "rms":
            values = values * np.abs(values)  # a negative rms stays bad
        i, j = (order.index(s) for s in name)
        blocks[:, i, j] = blocks[:, j, i] = values * source.sign(name)
    if weights:
        blocks[:, -2:, -2:] = _inverted(blocks[:, -2:, -2:].copy())
    elif kind == "inverse_covariance":
        blocks = _inverted(blocks)
    index = np.array([order.index(s) for s in stokes])
    return blocks[:, index[:, None], index]


def noise_of_one_hit(
    source: Source,
    stokes: str,
    given: Sequence[float] | None,
    given_units: str | None,
    option: str,
    band: Band | None = None,
    map_units: str | None = None,
) -> np.ndarray | None:
    """sigma_0 of each Stokes map in uK, from the option or from WMAP's header."""
    keys = {"T": ("SIGMA0_I", "SIGMA0_T", "SIGMA0"), "P": ("SIGMA0_P",)}
    stated = [
        next(
            (source.cards[key] for key in keys["T" if s == "T" else "P"] if key in source.cards), ""
        )
        for s in stokes
    ]
    values = (
        [given[0 if s == "T" else -1] for s in stokes] if given else list(map(parse_number, stated))
    )
    if None in values:
        return None
    own = next((one.unit for one in source.columns if units.parse(one.unit, 1, band)), "")
    header = "" if given and given_units else own
    scale = units.resolve(header, given_units, option, str(source), 1, band, map_units)
    note(source, "sigma_0", f"sigma_0 = {values}", "by the option" if given else "by the header")
    return np.array(values, float) * scale
