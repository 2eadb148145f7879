"""The exact likelihood of a range of multipoles, from M and u at those modes alone."""

import numpy as np
from scipy import linalg

from ..engine.dense.harmonic import LEAST_SIGNAL
from ..engine.dense.tiles import Tiles
from ..engine.indexing import Modes
from ..engine.statistics import LowBlock
from ..runtime.threads import safe_for
from ..spectra import diagonal, outer

# A mode that the mask or the beam hides is scaled as if it had this share of the greatest weight.
_LEAST_WEIGHT = 1e-30


class Block:
    """-2 ln L of each map, less that of the sky `base`, at which M and u were taken.

    With S the sky's excess over `base`, that is ln det(I + S M) - u^T (S^-1 + M)^-1 u.
    Raises LinAlgError for a sky whose pixel covariance is not positive definite.
    """

    def __init__(self, matrix: Tiles, filtered: np.ndarray, modes: Modes, base: np.ndarray) -> None:
        self._matrix, self._filtered, self._modes = matrix, filtered, modes
        self._range = slice(modes.lmin, modes.lmax + 1)
        self._base, self._work = base[self._range], Tiles(modes.size, matrix.width)
        self._row = modes.ell - modes.lmin
        self._counts = np.bincount(self._row)
        self._least = LEAST_SIGNAL / matrix.diagonal().max()

    def __call__(self, dl: np.ndarray) -> np.ndarray:
        excess = dl[self._range] - self._base
        scale = np.sqrt(np.abs(diagonal(excess)) + self._least)
        padded = excess + self._least * np.eye(len(scale.T))
        values, vectors = np.linalg.eigh(padded / outer(scale))
        if values.min() < 1e-5:
            return self._indefinite(scale[:, :, None] * vectors, values)
        inverse = ((vectors / values[:, None]) @ vectors.swapaxes(1, 2) / outer(scale))[self._row]
        work, width = self._work, self._modes.width
        for (_, cols, target), source in zip(work.blocks, self._matrix.blocks, strict=True):
            np.copyto(target, source.values)
            own = np.arange(len(cols)).reshape(-1, width)
            target[own[:, :, None], own[:, None]] += inverse[cols[::width] // width]
        work.cholesky()
        pivots = np.concatenate([block.values.diagonal() for block in work.blocks])
        determinant = 2 * np.log(pivots).sum() + self._counts @ np.log(values * scale**2).sum(1)
        quadratic = np.einsum("kn,kn->n", self._filtered, work.solve(self._filtered))
        return np.asarray(determinant - quadratic)

    def _indefinite(self, vectors: np.ndarray, values: np.ndarray) -> np.ndarray:
        """For S = s J s^T with signs J, as at a negative r: first its positive part."""
        modes = self._modes
        left = (vectors * np.sqrt(np.abs(values))[:, None]).swapaxes(1, 2)
        left = np.concatenate([np.zeros((modes.lmin, *left.shape[1:])), left])
        matrix = modes.times(left, modes.times(left, self._matrix.corner(0, modes.size)).T)
        data, plus = modes.times(left, self._filtered), (values >= 0)[self._row].ravel()
        with safe_for(modes.size):
            first = np.linalg.cholesky(np.eye(plus.sum()) + matrix[np.ix_(plus, plus)])
            link = linalg.solve_triangular(first, matrix[np.ix_(plus, ~plus)], lower=True)
            rest = matrix[np.ix_(~plus, ~plus)] - link.T @ link
            second = np.linalg.cholesky(np.eye(len(rest)) - rest)
        a = linalg.solve_triangular(first, data[plus], lower=True)
        b = linalg.solve_triangular(second, data[~plus] - link.T @ a, lower=True)
        determinant = 2 * np.log(np.concatenate([first.diagonal(), second.diagonal()])).sum()
        return np.asarray(determinant - (a**2).sum(axis=0) + (b**2).sum(axis=0))


def moved(low: LowBlock, change: np.ndarray) -> tuple[Tiles, np.ndarray]:
    """M and u once the fiducial has changed at these modes: both times (I + M change)^-1."""
    modes = low.modes
    # In units of each mode's weight, so that pivoting sees T and B alike.
    weights = low.matrix.diagonal()
    scale = np.sqrt(np.maximum(weights, _LEAST_WEIGHT * weights.max()))[:, None]
    system = np.eye(modes.size) + modes.times(change, low.matrix).T / scale * scale.T
    factor = linalg.lu_factor(system, overwrite_a=True)
    matrix, filtered = (
        scale * linalg.lu_solve(factor, right / scale) for right in (low.matrix, low.filtered)
    )
    return Tiles.of((matrix + matrix.T) / 2), filtered
