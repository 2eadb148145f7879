"""The exact pixel likelihood of a range of multipoles, computed in harmonic space.

Let C be the covariance of the map x for some base sky, and let Y take the harmonic coefficients of
these multipoles to the map. A sky whose spectra exceed the base by S there has the covariance
C + Y S Y^T. With M = Y^T C^-1 Y and u = Y^T C^-1 x, the Woodbury identity gives

    -2 ln (L / L_base) = ln det(I + S M) - u^T (S^-1 + M)^-1 u.

Its matrices have the order of the number of modes, however many pixels the map has.
"""

import numpy as np
from scipy import linalg

from ..engine.dense.harmonic import LEAST_SIGNAL
from ..engine.dense.tiles import Tiles
from ..engine.indexing import Modes
from ..engine.statistics import LowBlock
from ..runtime.threads import safe_for
from ..spectra import diagonal, outer

# A mode that the mask or the beam hides is scaled as if it had this share of the greatest weight.
# This lower bound only keeps the scaling from dividing by zero.
_LEAST_WEIGHT = 1e-30
# The fast path inverts S, and so needs it to be safely positive definite. It is taken if every
# eigenvalue of the fields' correlation matrix reaches this value, so that it loses five digits at
# most.
_LEAST_EIGENVALUE = 1e-5


class Block:
    """The exact -2 ln L of each map, less that of the sky `base`.

    Parameters
    ----------
    matrix, filtered
        M, and the (modes, maps) u, both for the covariance of the sky `base`.
    base
        (multipoles, fields, fields): that sky's D_l, from l = 0.
    """

    def __init__(self, matrix: Tiles, filtered: np.ndarray, modes: Modes, base: np.ndarray) -> None:
        self._matrix, self._filtered, self._modes = matrix, filtered, modes
        self._range = slice(modes.lmin, modes.lmax + 1)
        self._base, self._work = base[self._range], Tiles(modes.size, matrix.width)
        self._multipole_of_mode = modes.ell - modes.lmin
        self._mode_counts = np.bincount(self._multipole_of_mode)
        self._least_signal = LEAST_SIGNAL / matrix.diagonal().max()

    def __call__(self, dl: np.ndarray) -> np.ndarray:
        """The (maps,) -2 ln L at (multipoles, fields, fields) D_l from l = 0.

        It takes one Cholesky factorisation, since ln det(I + S M) = ln det S + ln det(S^-1 + M).
        Raises LinAlgError for a sky whose pixel covariance is not positive definite.
        """
        signal = dl[self._range] - self._base
        rms = np.sqrt(np.abs(diagonal(signal)) + self._least_signal)
        regularised = signal + self._least_signal * np.eye(len(rms.T))
        eigenvalues, eigenvectors = np.linalg.eigh(regularised / outer(rms))
        if eigenvalues.min() < _LEAST_EIGENVALUE:
            return self._for_indefinite_signal(rms[:, :, None] * eigenvectors, eigenvalues)
        inverse = (eigenvectors / eigenvalues[:, None]) @ eigenvectors.swapaxes(1, 2) / outer(rms)
        inverse_by_mode = inverse[self._multipole_of_mode]

        # Build S^-1 + M tile by tile. S^-1 couples only the fields of one (l, m).
        work, width = self._work, self._modes.width
        for (_, cols, target), source in zip(work.blocks, self._matrix.blocks, strict=True):
            np.copyto(target, source.values)
            rows = np.arange(len(cols)).reshape(-1, width)
            target[rows[:, :, None], rows[:, None]] += inverse_by_mode[cols[::width] // width]
        work.cholesky()
        pivots = np.concatenate([block.values.diagonal() for block in work.blocks])
        log_det_signal = self._mode_counts @ np.log(eigenvalues * rms**2).sum(1)
        # With L the factor, u^T (L L^T)^-1 u = |L^-1 u|^2 needs only the forward substitution.
        rest, quadratic = self._filtered, 0.0
        for _, cols, tile in work.blocks:
            corner, below = tile[: len(cols)], tile[len(cols) :]
            part = linalg.solve_triangular(
                corner, rest[: len(cols)], lower=True, check_finite=False
            )
            rest, quadratic = rest[len(cols) :] - below @ part, quadratic + (part**2).sum(axis=0)
        return np.asarray(2 * np.log(pivots).sum() + log_det_signal - quadratic)

    def _for_indefinite_signal(self, vectors: np.ndarray, values: np.ndarray) -> np.ndarray:
        """-2 ln L where S = vectors diag(values) vectors^T may be singular or negative.

        That happens at a negative r, for one. Write S = s J s^T, where J is diagonal and holds the
        signs. With K = s^T M s and v = s^T u,

            -2 ln L = ln |det(J + K)| - v^T (J + K)^-1 v.

        The modes of positive sign are factorised first. The Schur complement of the others is then
        negative definite exactly if the pixel covariance is positive definite.
        """
        modes = self._modes
        root = (vectors * np.sqrt(np.abs(values))[:, None]).swapaxes(1, 2)  # s^T at each l
        root = np.concatenate([np.zeros((modes.lmin, *root.shape[1:])), root])
        k = modes.times(root, modes.times(root, self._matrix.corner(0, modes.size)).T)
        v, plus = modes.times(root, self._filtered), (values >= 0)[self._multipole_of_mode].ravel()
        with safe_for(modes.size):
            plus_factor = np.linalg.cholesky(np.eye(plus.sum()) + k[np.ix_(plus, plus)])
            coupling = linalg.solve_triangular(plus_factor, k[np.ix_(plus, ~plus)], lower=True)
            schur = k[np.ix_(~plus, ~plus)] - coupling.T @ coupling
            minus_factor = np.linalg.cholesky(np.eye(len(schur)) - schur)
        v_plus = linalg.solve_triangular(plus_factor, v[plus], lower=True)
        v_minus = linalg.solve_triangular(minus_factor, v[~plus] - coupling.T @ v_plus, lower=True)
        pivots = np.concatenate([plus_factor.diagonal(), minus_factor.diagonal()])
        log_det = 2 * np.log(pivots).sum()
        return np.asarray(log_det - (v_plus**2).sum(axis=0) + (v_minus**2).sum(axis=0))


def at_shifted_fiducial(low: LowBlock, change: np.ndarray) -> tuple[Tiles, np.ndarray]:
    """M and u for a fiducial that differs by S at the block's multipoles, with no new solve of C.

    They are (I + M S)^-1 M and (I + M S)^-1 u. `change` is S, as (multipoles, fields, fields) D_l
    from l = 0.
    """
    modes = low.modes
    # The system is solved in units of each mode's weight, so that pivoting sees T and B alike.
    weights = low.matrix.diagonal()
    scale = np.sqrt(np.maximum(weights, _LEAST_WEIGHT * weights.max()))[:, None]
    system = np.eye(modes.size) + modes.times(change, low.matrix).T / scale * scale.T
    factor = linalg.lu_factor(system, overwrite_a=True)
    matrix, filtered = (
        scale * linalg.lu_solve(factor, right / scale) for right in (low.matrix, low.filtered)
    )
    return Tiles.of((matrix + matrix.T) / 2), filtered
