"""Noise per pixel: variances, their inverses, hits, and blocks over the Stokes parameters."""

from collections.abc import Sequence

import numpy as np

from ..errors import EclipseError
from ..runtime.doubts import doubt
from ..spectra import diagonal
from . import units
from .bandpass import Band
from .healpix import Source
from .labels import Word
from .notes import note
from .planes import Column
from .text import parse_number

_POWER = {
    "rms": 1, "variance": 2, "covariance": 2, "inverse_variance": -2, "inverse_covariance": -2,
}  # fmt: skip
_BLOCK = ("TT", "TQ", "TU", "QQ", "QU", "UU")
# The words by which a column's name tells its kind, as a power of the rms, with 0 for hits.
_MARKS = {
    0: (Word.HITS, Word.OBSERVATIONS),
    -2: (Word.WEIGHT, Word.INVERSE),
    2: (Word.VARIANCE,),
    1: (Word.RMS,),
}
_OF_NOISE = (Word.SKY, Word.POLARISATION, Word.NOISE, *sum(_MARKS.values(), ()))
# Leaving out a correlation of Q and U changes the noise's weights by its square. Below this rms,
# that is under 0.1%.
_NEGLIGIBLE_CORRELATION = 0.03


def _element(column: Column, full: bool) -> str | None:
    """The element of the Stokes block that a column is named for, such as QU."""
    label = column.label
    name = label.letters if label.has_only(*_OF_NOISE) and not label.number else ""
    name = "".join(sorted(name * 2 if len(name) == 1 and not full else name, key="TQU".find))
    return name if name in _BLOCK else None


def _kind_of(column: Column) -> int | None:
    return next((power for power, words in _MARKS.items() if column.label.has(*words)), None)


def _hits(columns: Sequence[Column]) -> dict[str, Column]:
    """WMAP gives N_OBS for T, and weights QQ, QU and UU in the same units. QUIJOTE gives two.

    Where no column is called hits, those named for the Stokes parameters alone are.
    """
    hits = [column for column in columns if _kind_of(column) == 0]
    unmarked = [column for column in columns if _kind_of(column) is None]
    weights = {
        name: column for column in unmarked if (name := _element(column, True)) in _BLOCK[3:]
    }
    if len(weights) == 3 and all(column.label.has(Word.OBSERVATIONS) for column in hits):
        return {str(n): column for n, column in weights.items()} | ({"TT": hits[0]} if hits else {})
    if len(hits) == 1:
        return dict.fromkeys(("TT", "QQ", "UU"), hits[0])
    found = {_element(column, False): column for column in hits or unmarked}
    both = dict.fromkeys(("QQ", "UU"), found.pop("QU")) if "QU" in found else {}
    return both | {name: column for name, column in found.items() if name}


def _by_name(columns: Sequence[Column], kind: str) -> dict[str, Column]:
    """A name that says the kind comes first: beside II_COV, a column I is the map itself."""
    if kind == "hits":
        return _hits(columns)
    full, power = kind.endswith("covariance"), _POWER[kind]
    unmarked = [column for column in columns if _kind_of(column) is None]
    unmarked.sort(key=lambda column: not column.label.has(Word.SKY))  # the later ones win
    if not full:  # a single letter before a pair, which only a variance has
        unmarked.sort(key=lambda column: _element(column, True) is not None)
        unmarked = [column for column in unmarked if kind != "rms" or not _element(column, True)]
    fitting = (power, 2) if power == -2 and full else (power,)  # an inverse may keep the word COV
    ranked = [column for own in fitting[::-1] for column in columns if _kind_of(column) == own]
    return {name: column for column in unmarked + ranked if (name := _element(column, full))}


def _chosen(
    source: Source, kind: str, chosen: Sequence[int | str], option: str
) -> dict[str, Column]:
    """Names go by what they say, and numbers by their position."""
    full, columns = kind.endswith("covariance"), [source.find(choice, option) for choice in chosen]
    orders = {6: _BLOCK, 3: _BLOCK[3:] if full else ("TT", "QQ", "UU"), 2: ("QQ", "UU")}
    if (
        kind == "hits"
        and any(_element(column, True) == "QU" for column in columns)
        and len(set(columns)) > 2
    ):
        return _hits(columns)
    placed = dict(zip(orders.get(len(columns), ()), columns, strict=False))
    named = {name: column for column in columns if (name := _element(column, full))}
    if len(named) < len(columns) or named == placed:
        return placed
    if all(isinstance(choice, str) for choice in chosen):
        return named
    doubt(
        "%s: by their position, %s are read as %s. Give names, if theirs are right.",
        option,
        ", ".join(column.name for column in columns),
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
        label, named = columns[0].label, _kind_of(columns[0])
        if chosen is None and kind in ("rms", "variance") and named not in (None, _POWER[kind]):
            doubt(
                "%s is read as %s, but is called %s. Check noise_type, or confirm it by %s: 1.",
                *(source, kind, columns[0].name, option),
            )
        # healpy calls any single map T or TEMPERATURE, so those names say nothing.
        of_t = _element(columns[0], False) == "TT" and (label.words or label.letters == "TT")
        if of_t and chosen is None and kind != "hits" and stokes == "QU":
            doubt(
                "%s has only %s, the noise of T, and it is taken for Q and U, whose variance is "
                "usually twice as large. Give theirs, or set %s: 1 if it does hold for them.",
                source,
                columns[0].name,
                option,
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


def _coupling(source: Source, kind: str, stokes: str) -> Column | None:
    """The QU element of a file that holds a whole matrix, of which `kind` names the diagonal."""
    if kind not in ("variance", "inverse_variance") or "Q" not in stokes:
        return None
    own = _by_name(source.columns, kind)
    whole = _by_name(source.columns, kind.replace("variance", "covariance"))
    alike = all(name in whole and whole[name] == own.get(name) for name in ("QQ", "UU"))
    return whole.get("QU") if alike else None


def _question_diagonal(
    source: Source, coupling: Column, columns: dict[str, Column], pixel: np.ndarray
) -> None:
    qq, uu, qu = (values[pixel] for values in source.read([columns["QQ"], columns["UU"], coupling]))
    known = (qq > 0) & (uu > 0) & np.isfinite(qu)
    squares = qu[known] ** 2 / qq[known] / uu[known]
    if squares.size and squares.mean() > _NEGLIGIBLE_CORRELATION**2:
        doubt(
            "%s correlates Q and U in %s, which noise_type: variance leaves out. Set it to "
            "covariance, or pick the variances with noise_columns.",
            source,
            coupling.name,
        )


def _inverted(blocks: np.ndarray) -> np.ndarray:
    """A Stokes parameter with no weight at all has no variance, and leaves the others theirs."""
    blind = ~blocks.any(axis=2)
    diagonal(blocks)[:] += blind * diagonal(blocks).max(axis=1, keepdims=True)
    good = np.asarray(np.isfinite(blocks).all(axis=(1, 2)))
    spectrum = np.linalg.eigvalsh(np.where(good[:, None, None], blocks, 0))
    good &= spectrum[:, 0] > 1e-7 * spectrum[:, -1]  # the precision of float32 files
    blocks[good], blocks[~good] = np.linalg.inv(blocks[good]), np.nan
    diagonal(blocks)[blind] = np.nan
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
    source = source.as_noise()
    coupling = None if chosen else _coupling(source, kind, stokes)
    if coupling and kind == "inverse_variance":  # its diagonal is not the inverse of the variances
        kind, coupling = "inverse_covariance", None
    columns = _columns(source, kind, stokes, chosen, labels[0])
    if coupling:
        _question_diagonal(source, coupling, columns, pixel)
    taken = ", ".join(
        f"{name.replace('T', 'I')} = {candidate.name}" for name, candidate in columns.items()
    )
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
    stated = [source.first.card(*keys["T" if s == "T" else "P"]) for s in stokes]
    values = (
        [given[0 if s == "T" else -1] for s in stokes] if given else list(map(parse_number, stated))
    )
    if None in values:
        return None
    own = next((column.unit for column in source.columns if units.parse(column.unit, 1, band)), "")
    header = "" if given and given_units else own
    scale = units.resolve(header, given_units, option, str(source), 1, band, map_units)
    note(source, "sigma_0", f"sigma_0 = {values}", "by the option" if given else "by the header")
    return np.array(values, float) * scale
