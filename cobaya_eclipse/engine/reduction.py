"""From blocks of M to the Fisher matrix: shared by all routes and back ends."""

import numpy as np

from ..runtime import threads
from ..spectra import pairs
from .indexing import Modes, runs


class Reduction:
    """Accumulates 1/2 tr(D_i A D_j B^T), for any multipole in i and l <= lmax in j.

    With A = B = M this is the Fisher matrix, as sums of elementwise products
    (the paper's appendix on the computational approach).
    """

    def __init__(self, modes: Modes, lmax: int) -> None:
        self.modes, self.lmax = modes, lmax
        self.sums = np.zeros((modes.lmax + 1, lmax + 1, modes.width**2, modes.width**2))

    def add(
        self,
        rows: np.ndarray,
        cols: np.ndarray,
        a: np.ndarray,
        b: np.ndarray | None = None,
        *,
        lower: bool = False,
    ) -> None:
        """Add the blocks of A and B at some ascending row and column modes.

        With `lower`, A = B is symmetric and only its lower triangle counts; call
        `mirror` after the last block.
        """
        width, ell = self.modes.width, self.modes.ell
        cols = cols[ell[cols] <= self.lmax]
        if not len(cols):
            return
        col_ells, starts = np.unique(ell[cols], return_index=True)

        def stacked(block: np.ndarray, span: slice) -> np.ndarray:
            part = block[span.start * width : span.stop * width, : len(cols) * width]
            part = part.reshape(-1, width, len(cols), width).transpose(2, 1, 3, 0)
            return part.copy().reshape(len(cols), width**2, -1)

        def reduce(run: tuple[int, slice]) -> None:
            row_ell, span = run
            left = stacked(a, span)
            if lower and rows[span.start] <= cols[-1]:
                gap = rows[span] - cols[:, None]
                left *= ((gap > 0) + np.sqrt(0.5) * (gap == 0))[:, None]
            right = left if b is None else stacked(b, span)
            products = np.vecdot(left[:, :, None], right[:, None, :])
            self.sums[row_ell, col_ells] += np.add.reduceat(products, starts)

        threads.parallel(reduce, runs(ell[rows]), len(rows) * len(cols) * width**2)

    def mirror(self) -> None:
        """Complete the sums, which so far cover one triangle of a symmetric matrix."""
        size = self.lmax + 1
        square = self.sums[:size].reshape(size, size, *[self.modes.width] * 4)
        square += square.transpose(1, 0, 3, 2, 5, 4).copy()

    def fisher(self) -> np.ndarray:
        """(estimated values, values of every multipole)."""
        lmin, width = self.modes.lmin, self.modes.width
        rows, cols = pairs(self.modes.fields)
        selection = np.zeros((len(rows), width, width))
        index = np.arange(len(rows))
        selection[index, rows, cols] = selection[index, cols, rows] = 1
        sums = self.sums[lmin:, lmin:]
        sums = sums.reshape(*sums.shape[:2], *[width] * 4)
        fisher = np.einsum("ifg,lkfpgq,jpq->jkil", selection, sums, selection, optimize=True)
        return 0.5 * fisher.reshape(len(rows) * sums.shape[1], -1)


def half_traces(modes: Modes, lmax: int, blocks: np.ndarray) -> np.ndarray:
    """1/2 tr(D_i X), from the (modes, fields, fields, ...) diagonal blocks of X."""
    rows, cols = pairs(modes.fields)
    starts = [modes.first(ell) for ell in range(modes.lmin, lmax + 1)]
    sums = np.add.reduceat(blocks[: modes.first(lmax + 1)], starts)
    traces = [
        (sums[:, f, g] + sums[:, g, f]) / (4 if f == g else 2)
        for f, g in zip(rows, cols, strict=True)
    ]
    return np.concatenate(traces)


def coupled_power(modes: Modes, lmax: int, u: np.ndarray, v: np.ndarray) -> np.ndarray:
    """1/2 u^T D_i v for (size, maps) filtered vectors: (maps, values)."""
    count = modes.first(lmax + 1)
    left, right = (w.reshape(modes.count, modes.width, -1)[:count] for w in (u, v))
    return half_traces(modes, lmax, left[:, :, None] * right[:, None]).T
