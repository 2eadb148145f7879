"""A filter on the pixels, undone as far as it can be.

A map x = F s tells all of s but its part in the null space of F. So F^+ x is an unfiltered
map in which that null space is marginalised, and every dense route and form applies to it.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import ducc0
import numpy as np
from scipy import linalg, sparse

from ..engine.basis import ring_starts
from ..engine.indexing import Pixels, runs
from ..engine.instrument import Noise
from ..errors import EclipseError
from ..files.filters import read_matrix, where_of
from ..files.healpix import ring_to_nest
from ..files.notes import note
from ..runtime.doubts import doubt
from ..runtime.memory import memory_limit, require_memory
from ..runtime.progress import stage
from ..runtime.threads import safe_for

# A mode that the filter scales by less than this is lost. Single precision leaves 1e-7.
_LOST = 1e-5


@dataclass(frozen=True, eq=False)
class Filter:
    """F = left diag(gains) right^T, from the pixels `seen` to the kept ones.

    A projection has only `lost`, the orthonormal (seen pixels, modes) of its null space.
    """

    seen: Pixels
    lost: np.ndarray
    noise_before: bool
    parts: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None

    def apply(self, vectors: np.ndarray) -> np.ndarray:
        if self.parts is None:
            return np.asarray(vectors - self.lost @ (self.lost.T @ vectors))
        left, gains, right = self.parts
        return np.asarray(left @ (gains[:, None] * (right.T @ vectors)))

    def undo(self, vectors: np.ndarray) -> np.ndarray:
        if self.parts is None:
            return vectors
        left, gains, right = self.parts
        return np.asarray(right @ ((left.T @ vectors) / gains[:, None]))

    def undo_noise(self, noise: Noise) -> Noise:
        """For noise that is added after the filter."""
        if self.parts is None:
            return noise
        dense = noise if isinstance(noise, np.ndarray) else noise.toarray()
        undone = self.undo(self.undo(dense).T)
        return (undone + undone.T) / 2 + np.median(dense.diagonal()) * self.lost @ self.lost.T

    def outside(self, data: np.ndarray) -> float:
        """The share of a data vector's norm that the filter cannot have made."""
        made = self.apply(self.undo(data[:, None]))[:, 0]
        return float(np.linalg.norm(data - made) / (np.linalg.norm(data) + 1e-300))


def _along_rings(pixels: Pixels, kind: str, order: int) -> np.ndarray:
    """The shapes that are fitted to each ring's kept pixels, for each Stokes map."""
    base, starts, columns = (
        ducc0.healpix.Healpix_Base(pixels.nside, "RING"),
        ring_starts(pixels.nside),
        [],
    )
    for kept in pixels.kept:
        for _, ring in runs(np.searchsorted(starts, kept, "right")):
            phi = base.pix2ang(kept[ring])[:, 1]
            if kind == "remove_m":
                angle = np.outer(phi, np.arange(order + 1))
                shapes = np.hstack([np.cos(angle), np.sin(angle)])
            else:  # the scan starts after the widest gap
                gaps = np.diff(phi, prepend=phi[-1] - 2 * np.pi).round(9)
                phi = (phi - phi[gaps.argmax()]) % (2 * np.pi)
                shapes = np.polynomial.legendre.legvander(2 * phi / max(phi.max(), 1e-9) - 1, order)
            columns.append(linalg.orth(shapes, rcond=1e-9))
    count = sum(block.shape[1] for block in columns)
    require_memory(
        40.0 * pixels.size * count,
        memory_limit(),
        "filter",
        "Lower Nside, or give a transfer function.",
    )
    return np.asarray(linalg.block_diag(*columns))


def _rows(
    matrix: sparse.csr_array, pixels: Pixels, ordering: str, where: str
) -> tuple[Pixels, np.ndarray]:
    """The pixels that the kept ones depend on, and the dense matrix between the two."""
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
        rows = np.concatenate(
            [
                s.start + place[p].argsort().argsort()
                for s, p in zip(pixels.spans, kept, strict=True)
            ]
        )
        return pixels, matrix[rows][:, rows].toarray()
    offsets = [layouts[matrix.shape[0]].index(s) * npix for s in pixels.stokes]
    part = matrix[np.concatenate([a + place[p] for a, p in zip(offsets, kept, strict=True)])]
    used = np.asarray(abs(part).sum(axis=0)).ravel() > 0
    inputs = [used[a + place] for a in offsets]
    if "Q" in pixels.stokes:
        inputs[-2:] = [inputs[-1] | inputs[-2]] * 2
    seen = Pixels(pixels.nside, pixels.fields, tuple(map(np.flatnonzero, inputs)))
    dense = part[:, np.concatenate([a + place[p] for a, p in zip(offsets, seen.kept, strict=True)])]
    if abs(part).sum() - abs(dense).sum() > 1e-3 * abs(dense).sum():
        raise EclipseError(
            f"{where} mixes T with Q and U. Use fields: TEB, or give a matrix without that."
        )
    require_memory(64.0 * seen.size**2, memory_limit(), where, "Lower Nside, or keep less sky.")
    return seen, dense.toarray()


def _decomposed(seen: Pixels, dense: np.ndarray, before: bool, where: str) -> Filter:
    if not dense.any():
        raise EclipseError(
            f"{where} is zero at every kept pixel. Check its ordering, and the mask."
        )
    with stage("Filter"), safe_for(max(dense.shape)):
        left, gains, right = linalg.svd(dense)
    rank = int((gains > _LOST * gains[0]).sum())
    return Filter(seen, right[rank:].T, before, (left[:, :rank], gains[:rank], right[:rank].T))


def _from_matrix(given: Mapping[str, Any], pixels: Pixels, data: np.ndarray | None) -> Filter:
    """The ordering is the option's, or the one that fits the mask and the map."""
    origin, before = given["matrix"], given.get("noise", "before") == "before"
    matrix, where = read_matrix(origin), where_of(origin)
    usual = ["NESTED", "RING"] if getattr(origin, "suffix", "") == ".npz" else ["RING", "NESTED"]
    usual = usual if pixels.nside.bit_count() == 1 else ["RING"]
    parts = {
        one: _rows(matrix, pixels, one, where)
        for one in ([given["ordering"]] if "ordering" in given else usual)
    }
    blind = {one: int((~dense.any(axis=1)).sum()) for one, (_, dense) in parts.items()}
    fitting = [one for one in parts if blind[one] == min(blind.values())]
    why = "by the option" if "ordering" in given else "by the pixels that it covers"
    found = {one: _decomposed(*parts[one], before, where) for one in fitting[:1]}
    stray = {one: f.outside(data) if data is not None else 0.0 for one, f in found.items()}
    if len(fitting) > 1:
        why = "the default of this format"
        if stray[fitting[0]] > 1e-4:
            found[fitting[1]] = other = _decomposed(*parts[fitting[1]], before, where)
            stray[fitting[1]], why = other.outside(np.asarray(data)), "the map lies in its range"
        elif data is None or not found[fitting[0]].lost.size:
            doubt(
                "%s is read as %s, which nothing confirms. Give it `ordering`.", where, fitting[0]
            )
    ordering = min(stray, key=stray.__getitem__)
    note(where, "ordering", ordering, why)
    note(
        where,
        "rank",
        f"{found[ordering].lost.shape[1]} modes lost",
        f"their gain is under {_LOST:g}",
    )
    return found[ordering]


def pixel_filter(
    given: Mapping[str, Any] | None, pixels: Pixels, data: np.ndarray | None
) -> Filter | None:
    """From the option `filter`, if it acts on pixels. `data` is a vector that went through it."""
    kind = next(
        (name for name in ("matrix", "remove_m", "polynomial") if name in (given or {})), None
    )
    if not given or not kind:
        return None
    if kind == "matrix":
        found = _from_matrix(given, pixels, data)
    else:
        found = Filter(
            pixels,
            _along_rings(pixels, kind, given[kind]),
            given.get("noise", "before") == "before",
        )
    when = "before" if found.noise_before else "after"
    note(
        where_of(given[kind]) if kind == "matrix" else "filter",
        "noise",
        f"the noise is that {when} it",
        "by `noise`, or by default",
    )
    if found.noise_before and data is not None and found.outside(data) > 1e-3:
        doubt(
            "filter: %.2g of the map is in modes that this filter removes. Either noise came after "
            "it (then set `noise: after` in it), or the map went through another filter or mask.",
            found.outside(data),
        )
    return found
