"""K = I + s^T A s between the lowest modes, where it is small enough to be inverted."""

import numpy as np

from ...errors import EclipseError
from ...spectra import root
from ..dense.harmonic import LEAST_SIGNAL
from ..dense.tiles import Tiles
from ..indexing import Modes
from .operator import NoiseWeight


class DenseBlock:
    """That block under the (multipoles, fields, fields) fiducial `dl`.

    Attributes
    ----------
    root
        s at every multipole, where s s^T is the map's C_l.
    inverse
        The inverse of the block. If the lowest multipoles are cut, its first rows belong to the
        operator's patterns.
    """

    def __init__(self, operator: NoiseWeight, dl: np.ndarray) -> None:
        self._operator, modes, patterns = operator, operator.dense, operator.patterns
        self.root = root(
            operator.instrument.observed(dl), LEAST_SIGNAL / operator.peak_weight.max()
        )
        k_block = self._times_s_transposed(self._times_s_transposed(operator.dense_block).T)
        k_block[np.diag_indices(modes.size)] += np.where(
            np.arange(modes.size) < patterns.shape[1], operator.pattern_prior, 1
        )
        inverse = Tiles(modes.size)
        inverse.set_columns(np.arange(modes.size), k_block)
        try:
            inverse.cholesky()
        except np.linalg.LinAlgError:
            raise EclipseError(
                "The noise is so far below the signal that route: iterative loses it in rounding. "
                "Check its level and units, set regularising_noise_uK_arcmin, or use route: pixel."
            ) from None
        inverse.invert_factor()
        inverse.square()
        self.inverse = inverse.corner(0, modes.size)

    def _times_s_transposed(self, columns: np.ndarray) -> np.ndarray:
        """Below a cut, the patterns take the place of s."""
        operator, (n_cut, n_patterns) = self._operator, self._operator.patterns.shape
        result = operator.dense.times((self.root * operator.uncut).swapaxes(1, 2), columns)
        result[:n_patterns] = operator.patterns.T @ columns[:n_cut]
        return result

    def low_matrix(self, low: Modes) -> np.ndarray:
        """Compute M between the modes `low`, with no solve.

        This leaves the signal above the block out of C. `low_block.py` corrects for it.
        """
        operator, span = self._operator, self._operator.dense.span(low)
        st_a = self._times_s_transposed(operator.dense_block[:, span])
        # M = s^-T K^-1 s^T A. Unlike A - A s K^-1 s^T A, it keeps its digits under strong signal.
        matrix = low.times(np.linalg.inv(self.root).swapaxes(1, 2), (self.inverse @ st_a)[span])
        response = operator.instrument.response[low.ell].reshape(-1, 1)
        return np.asarray(response * (matrix + matrix.T) / 2 * response.T)
