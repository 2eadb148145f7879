"""Noise per pixel, and dense pixel covariances."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..errors import EclipseError
from . import units
from .healpix import Column, Source
from .opening import is_fits, open_fits

_POWER = {"rms": 1, "variance": 2, "covariance": 2, "inverse_covariance": -2}
_BLOCK = ("TT", "TQ", "TU", "QQ", "QU", "UU")
_FILLER = r"STOKES|POLARI[SZ]ATION|COV(ARIANCE)?|VAR(IANCE)?|RMS|SIGMA|NOISE|INV|[ _-]"


def _plain(column: Column) -> str:
    name = re.sub(_FILLER, "", column.name.upper())
    return "T" if name == "TEMPERATURE" else name.replace("I", "T")


def _columns(
    source: Source, kind: str, stokes: str, chosen: Sequence[int | str] | None, option: str
) -> dict[str, Column]:
    """The column of each element of the Stokes block, by names such as QU."""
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
    if chosen is not None:
        orders = {6: _BLOCK, 3: _BLOCK[3:] if full else ("TT", "QQ", "UU"), 2: ("QQ", "UU")}
        found = dict(zip(orders.get(len(columns), ()), columns, strict=False))
    else:
        found = {_plain(c) * 2: c for c in columns if not full and len(_plain(c)) == 1}
        if kind != "rms":  # beside II_COV, a column I is the map itself
            found |= {_plain(c): c for c in columns if _plain(c) in _BLOCK}
        if kind == "hits":
            hits = [c for c in columns if re.search("HIT|N_?OBS", c.name.upper())]
            found = dict.fromkeys(wanted, hits[0]) if len(hits) == 1 else {}
    if not set(wanted) <= set(found):
        raise EclipseError(
            f"{source}: cannot tell which columns are the {kind} of {', '.join(wanted)}; it "
            f"has {source.listing()}. Set {option}, or check noise_type."
        )
    # An inverse is inverted whole: its Q, U part alone is not the inverse of theirs.
    whole = kind == "inverse_covariance" and set(_BLOCK) <= set(found)
    return {name: found[name] for name in (_BLOCK if whole else wanted)}


def read_noise_map(
    source: Source,
    kind: str,
    stokes: str,
    pixel: np.ndarray,
    chosen: Sequence[int | str] | None,
    given_units: str | None,
    labels: tuple[str, str],
) -> np.ndarray:
    """(pixels, Stokes, Stokes) covariances in uK^2, or 1 / hits. NaN marks bad ones."""
    columns = _columns(source, kind, stokes, chosen, labels[0])
    order = [s for s in "TQU" if s * 2 in columns]
    blocks = np.zeros((len(pixel), len(order), len(order)))
    maps = source.read(list(columns.values()))
    for (name, column), whole in zip(columns.items(), maps, strict=True):
        values = whole[pixel]
        if kind == "hits":
            values = 1 / np.where(values > 0, values, np.nan)
        else:
            values *= units.resolve(column.unit, given_units, labels[1], str(source), _POWER[kind])
        if kind == "rms":
            values = values * np.abs(values)  # a negative rms stays bad
        i, j = (order.index(s) for s in name)
        blocks[:, i, j] = blocks[:, j, i] = values * source.sign(name)
    if kind == "inverse_covariance":
        good = np.asarray(np.isfinite(blocks).all(axis=(1, 2)))
        spectrum = np.linalg.eigvalsh(np.where(good[:, None, None], blocks, 0))
        good &= spectrum[:, 0] > 1e-7 * spectrum[:, -1]  # the precision of float32 files
        blocks[good], blocks[~good] = np.linalg.inv(blocks[good]), np.nan
    index = np.array([order.index(s) for s in stokes])
    return blocks[:, index[:, None], index]


def read_covariance(
    origin: Path | np.ndarray,
    option: str,
    npix: int,
    stokes: str,
    kept: Sequence[np.ndarray],
    given_units: str | None,
    units_option: str,
) -> np.ndarray:
    """The kept part, in uK^2, of a RING matrix over the kept pixels or the whole sky."""
    where = f"{option}: {origin if isinstance(origin, Path) else 'the array'}"

    def cut(matrix: np.ndarray, unit: str) -> np.ndarray:
        size = sum(map(len, kept))
        layouts = {size: np.arange(size)}
        for order in ("TQU", stokes):
            parts = [order.index(s) * npix + p for s, p in zip(stokes, kept, strict=True)]
            layouts[len(order) * npix] = np.concatenate(parts)
        if matrix.dtype.kind not in "fiu" or matrix.shape not in [(n, n) for n in layouts]:
            raise EclipseError(
                f"{where} has shape {matrix.shape}. Give a real square matrix of order "
                f"{size} (the kept pixels) or {len(stokes) * npix} (the whole sky)."
            )
        index = layouts[len(matrix)]
        part = matrix[np.ix_(index, index)].astype(float)
        part *= units.resolve(unit, given_units, units_option, where, 2)
        return part

    if isinstance(origin, np.ndarray):
        return cut(origin, "")
    if is_fits(origin, option):
        with open_fits(origin, option) as hdus:
            hdu = next((h for h in hdus if h.is_image and h.header["NAXIS"]), hdus[0])
            for key, plain in (("ORDERING", "RING"), ("POLCCONV", "COSMO")):
                if str(hdu.header.get(key, plain)).strip().upper() != plain:
                    raise EclipseError(f"{where} has {key} = {hdu.header[key]}. Make it {plain}.")
            return cut(np.asarray(hdu.data), str(hdu.header.get("BUNIT", "")))
    try:
        stored = np.lib.format.open_memmap(origin, "r")
    except (ValueError, OSError, EOFError):
        raise EclipseError(
            f"{where} is truncated, or neither a .npy array nor FITS. Write it with numpy.save."
        ) from None
    return cut(stored, "")
