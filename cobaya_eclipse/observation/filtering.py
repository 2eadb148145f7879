"""A filter on the pixels, undone as far as it can be.

A map x = R s tells all of s but its part in the null space of R. So R^+ x is an unfiltered
map in which that null space is marginalised, and every dense route and form applies to it.
"""

from dataclasses import dataclass

import ducc0
import numpy as np
from scipy import linalg, sparse

from ..engine.basis import ring_starts
from ..engine.indexing import Pixels, runs
from ..engine.instrument import Vectors, as_array
from ..runtime.memory import memory_limit, require_memory
from .difference import shared_pixels


@dataclass(frozen=True, eq=False)
class Filter:
    """R = left diag(gains) right^T, from the pixels `seen` to the kept ones.

    Attributes
    ----------
    lost
        The orthonormal (seen pixels, modes) of its null space. Those along the rings are sparse.
    parts
        left, gains and right. A projection has none.
    t_leakage
        (kept values, whole-sky RING pixels): what it puts into Q and U of a T that is not analysed.
    """

    seen: Pixels
    lost: Vectors
    parts: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
    t_leakage: sparse.csr_array | None = None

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

    def undo_noise(self, covariance: np.ndarray, level: float) -> np.ndarray:
        """Take a filtered map's noise to the seen pixels. The lost modes get variance `level`."""
        undone = self.undo(self.undo(covariance).T)
        return np.asarray((undone + undone.T) / 2 + level * as_array(self.lost @ self.lost.T))

    def within(self, pixels: Pixels) -> "Filter":
        """Restrict a filter along the rings to fewer pixels, on which it loses the same shapes."""
        here = shared_pixels([self.seen, pixels])[1][0]
        starts = ring_starts(pixels.nside)
        rings = np.concatenate(
            [
                np.searchsorted(starts, kept, "right") + k * len(starts)
                for k, kept in enumerate(self.seen.kept)
            ]
        )
        lost = sparse.csr_array(self.lost)
        ring_of_shape = rings[abs(lost).argmax(axis=0)]
        blocks = [
            linalg.orth(lost[here[rows]][:, ring_of_shape == ring].toarray(), rcond=1e-9)
            for ring, rows in runs(rings[here])
        ]
        return Filter(pixels, _along_rings(blocks))

    def outside(self, data: np.ndarray) -> float:
        """The share of a data vector's norm that the filter cannot have made."""
        made = self.apply(self.undo(data[:, None]))[:, 0]
        return float(np.linalg.norm(data - made) / np.linalg.norm(data)) if data.any() else 0.0


def _along_rings(blocks: list[np.ndarray]) -> sparse.csr_array:
    """The block-diagonal matrix of the removed shapes, from each ring's (pixels, shapes)."""
    count = sum(block.shape[1] for block in blocks)
    needed = 40.0 * count**2
    require_memory(needed, memory_limit(), "filter", "Lower Nside, or give a transfer function.")
    return sparse.csr_array(sparse.block_diag(blocks))


def ring_filter(pixels: Pixels, kind: str, order: int) -> Filter:
    """It removes the shapes that are fitted to each ring's kept pixels, in each Stokes map."""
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
    return Filter(pixels, _along_rings(columns))
