"""A map-maker's observation matrix as a `Filter` of the kept pixels, in the right ordering."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from ...engine.indexing import Pixels
from ...errors import EclipseError
from ...files.filters import read_matrix, where_of
from ...files.healpix import ring_to_nest
from ...files.notes import note
from ...options.nested import FilterOptions
from ...runtime.doubts import doubt
from ...runtime.memory import memory_limit, require_memory
from ...runtime.progress import stage
from ...runtime.threads import safe_for
from ..filtering import Filter

# A mode that the filter scales by less than this is lost. Single precision leaves 1e-7.
_LOST = 1e-5
# A noise-weighted matrix, in 1 / K^2, has gains far above this.
_LARGEST_GAIN = 1e3
# A map fits an ordering if at most this share of it is in modes that the matrix cannot make. That
# is ten times what the lost modes may still hold.
_STRAY = 1e-4
# T is a thousand times stronger than Q and U, so it cannot feel a smaller leak of them than this.
_HARMLESS_IN_T = 1e-3


@dataclass(frozen=True, eq=False)
class _Rows:
    """The rows of the kept pixels, as a dense matrix over the pixels that those depend on."""

    seen: Pixels
    dense: np.ndarray
    t_leakage: sparse.csr_array | None = None

    @property
    def blind(self) -> int:
        """How many kept values the matrix makes no part of."""
        return int((~self.dense.any(axis=1)).sum())

    def decomposed(self, where: str) -> Filter:
        if not self.dense.any():
            raise EclipseError(
                f"{where} is zero at every kept pixel. Check its ordering, and the mask."
            )
        with stage("Filter"), safe_for(max(self.dense.shape)):
            left, gains, right = linalg.svd(self.dense)
        if np.median(gains) > _LARGEST_GAIN:
            raise EclipseError(
                f"{where} scales a typical mode by {np.median(gains):.2g}, where a filter leaves "
                "at most about 1. Give the matrix from sky to map, and not the noise-weighted one."
            )
        rank = int((gains > _LOST * gains[0]).sum())
        parts = left[:, :rank], gains[:rank], right[:rank].T
        return Filter(self.seen, right[rank:].T, parts, self.t_leakage)


def _rows(matrix: sparse.csr_array, pixels: Pixels, ordering: str, where: str) -> _Rows:
    npix, kept = pixels.npix, pixels.kept
    place = ring_to_nest(pixels.nside) if ordering == "NESTED" else np.arange(npix)
    layouts = {len(order) * npix: order for order in ("TQU", pixels.stokes)}
    if matrix.shape not in [(n, n) for n in (*layouts, pixels.size)]:
        raise EclipseError(
            f"{where} has shape {matrix.shape}. For this map it must be square, of order "
            f"{' or '.join(map(str, layouts))} (the whole sky) or {pixels.size} (the kept pixels)."
        )
    require_memory(64.0 * pixels.size**2, memory_limit(), where, "Lower Nside, or keep less sky.")
    if matrix.shape[0] not in layouts:
        pairs = zip(pixels.spans, kept, strict=True)
        rows = np.concatenate([span.start + place[p].argsort().argsort() for span, p in pairs])
        return _Rows(pixels, matrix[rows][:, rows].toarray())
    layout = layouts[matrix.shape[0]]
    offsets = [layout.index(s) * npix for s in pixels.stokes]
    part = matrix[np.concatenate([a + place[p] for a, p in zip(offsets, kept, strict=True)])]
    used = np.asarray(abs(part).sum(axis=0)).ravel() > 0
    inputs = [used[a + place] for a in offsets]
    if "Q" in pixels.stokes:
        inputs[-2:] = [inputs[-1] | inputs[-2]] * 2
    seen = Pixels(pixels.nside, pixels.fields, tuple(map(np.flatnonzero, inputs)))
    dense = part[:, np.concatenate([a + place[p] for a, p in zip(offsets, seen.kept, strict=True)])]
    if pixels.stokes == "T" and abs(part).sum() > (1 + _HARMLESS_IN_T) * abs(dense).sum():
        raise EclipseError(
            f"{where} mixes T with Q and U. Use fields: TEB, or give a matrix without that."
        )
    require_memory(64.0 * seen.size**2, memory_limit(), where, "Lower Nside, or keep less sky.")
    leaks = (layout, pixels.stokes) == ("TQU", "QU") and used[:npix].any()
    return _Rows(seen, dense.toarray(), part[:, place] if leaks else None)


def _likeliest(
    rows: Mapping[str, _Rows], data: np.ndarray | None, where: str
) -> tuple[str, Filter, str | None]:
    """The ordering, its filter, and what rules the other out. The first is the format's default."""
    first, *others = (
        name for name in rows if rows[name].blind == min(row.blind for row in rows.values())
    )
    found = rows[first].decomposed(where)
    if not others:
        return first, found, "by the pixels that it covers"
    (second,) = others
    if np.array_equal(rows[first].dense, rows[second].dense):
        return first, found, "both orderings give the same"
    if data is None or (found.parts and len(found.parts[1]) == len(data)):  # it can make any map
        return first, found, None
    other = rows[second].decomposed(where)
    strays = found.outside(data), other.outside(data)
    if strays[0] > max(strays[1], _STRAY):
        first, found, strays = second, other, strays[::-1]
    return (
        first,
        found,
        "the map lies in its range" if strays[1] > 10 * max(strays[0], _LOST) else None,
    )


def matrix_filter(given: FilterOptions, pixels: Pixels, data: np.ndarray | None) -> Filter:
    """Read the observation matrix of `filter`. `data` is a vector that went through it, or None."""
    origin = given["matrix"]
    matrix, where = read_matrix(origin), where_of(origin)
    usual = ["NESTED", "RING"] if getattr(origin, "suffix", "") == ".npz" else ["RING", "NESTED"]
    usual = usual if pixels.nside.bit_count() == 1 else ["RING"]
    possible = [given["ordering"]] if "ordering" in given else usual
    rows = {name: _rows(matrix, pixels, name, where) for name in possible}
    ordering, found, why = _likeliest(rows, data, where)
    if why is None:
        doubt(
            "%s is read as %s, which nothing confirms. Give the filter its `ordering`: TOAST's "
            "matrices are NESTED.",
            where,
            ordering,
        )
    note(where, "ordering", ordering, "by the option" if "ordering" in given else why or "a guess")
    note(where, "rank", f"{found.lost.shape[1]} modes lost", f"their gain is under {_LOST:g}")
    return found
