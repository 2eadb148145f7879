"""The low modes that a mask's edge makes doubtful, and what true solves of them teach.

The iterative route's low block knows no signal far above it. That signal leaks in at the edges,
so the block's M is too large, most of all for modes that are only partly seen.
"""

import numpy as np

from ...spectra import outer

# This many modes get a solve each, to this squared error.
COUNT, TOLERANCE = 24, 1e-3


def doubtful(matrix: np.ndarray, total: np.ndarray, watched: np.ndarray) -> np.ndarray:
    """The (vectors, size) partly seen modes with most of the `watched` power, each of weight 1.

    `total`, the signal plus noise, and `watched` are (size,) powers.
    """
    seen, vectors = np.linalg.eigh(matrix * outer(np.sqrt(total)))
    vectors *= np.sqrt(np.maximum(watched, 0) / total)[:, None]
    doubt = np.maximum(seen, 0) * np.maximum(1 - seen, 0.05)
    sizes, chosen = np.linalg.eigh((vectors * doubt) @ vectors.T)
    chosen = chosen[:, sizes > 1e-6 * sizes[-1]][:, -COUNT:].T * np.sqrt(np.maximum(watched, 0))
    return np.asarray(chosen / np.sqrt((chosen @ matrix * chosen).sum(axis=1))[:, None])


def excess(matrix: np.ndarray, vectors: np.ndarray, images: np.ndarray) -> np.ndarray:
    """W, such that `matrix` - W W^T takes the vectors to their true images.

    It is Nystrom's approximation of the error, and so never takes away too much.
    """
    gaps = vectors @ matrix - images
    sizes, turn = np.linalg.eigh((gaps @ vectors.T + vectors @ gaps.T) / 2)
    sure = sizes > 5 * TOLERANCE
    return np.asarray(gaps.T @ turn[:, sure] / np.sqrt(sizes[sure]))
