"""A low-rank correction to M = Y^T C^-1 Y at the low multipoles, for the hybrid likelihood.

`DenseBlock.low_matrix` gives an approximation M_0, whose C lacks the signal above the
preconditioner's dense block. That signal leaks in at the mask's edge and acts as noise. So M_0 is
too large, most of all for the modes that are only partly observed. Full solves give the true M
along a few such modes, and from those follows a low-rank estimate of M_0 - M.
"""

import numpy as np

from ...spectra import outer

# The squared error left in each of the solves. The modes are normalised to a^T M_0 a = 1, so
# this is relative to their weight.
TOLERANCE = 1e-3
# An eigenvalue of the measured excess is divided by, so it must stand well above the solves' error.
_LEAST_EXCESS = 5 * TOLERANCE
# Even a mode that seems fully observed is ranked as if this share of it were hidden, so that it
# can still be chosen if it matters much. The share was tuned on benchmarks/iterative.py.
_LEAST_HIDDEN = 0.05
# A mode whose importance is below this share of the greatest is not worth a solve.
_LEAST_IMPORTANCE = 1e-6


def modes_to_solve(
    matrix: np.ndarray, total: np.ndarray, watched: np.ndarray, most: int
) -> np.ndarray:
    """Choose the partly observed modes that carry the most of the watched spectrum.

    With tau the signal plus noise, an eigenvalue lambda of tau^1/2 M_0 tau^1/2 is about 1 for an
    observed mode and 0 for a masked one. The eigenvectors are weighted by lambda (1 - lambda) and
    by the watched spectrum's share of tau, and their principal components are taken.

    Parameters
    ----------
    matrix
        (size, size): M_0.
    total, watched
        (size,): for each mode the D_l of signal plus noise, and that of the spectrum whose
        amplitude matters most, such as the tensors'.

    Returns
    -------
    (vectors, size): up to `most` vectors a, each with a^T M_0 a = 1.
    """
    observed, eigenmodes = np.linalg.eigh(matrix * outer(np.sqrt(total)))
    eigenmodes *= np.sqrt(np.maximum(watched, 0) / total)[:, None]
    at_edge = np.maximum(observed, 0) * np.maximum(1 - observed, _LEAST_HIDDEN)
    importance, components = np.linalg.eigh((eigenmodes * at_edge) @ eigenmodes.T)
    chosen = components[:, importance > _LEAST_IMPORTANCE * importance[-1]][:, -most:]
    chosen = chosen.T * np.sqrt(np.maximum(watched, 0))
    return np.asarray(chosen / np.sqrt((chosen @ matrix * chosen).sum(axis=1))[:, None])


def excess(matrix: np.ndarray, vectors: np.ndarray, images: np.ndarray) -> np.ndarray:
    """Find the (size, rank) factor W for which M_0 - W W^T acts on the vectors as M does.

    `matrix` is M_0, and the rows of `images` are M times the rows of `vectors`. With those vectors
    as the columns of V, and E = M_0 - M, this is the Nystrom approximation

        W W^T = E V (V^T E V)^-1 V^T E.

    E is positive semi-definite, and so with exact solves W W^T never exceeds it.
    """
    differences = vectors @ matrix - images
    values, rotation = np.linalg.eigh((differences @ vectors.T + vectors @ differences.T) / 2)
    significant = values > _LEAST_EXCESS
    return np.asarray(differences.T @ rotation[:, significant] / np.sqrt(values[significant]))
