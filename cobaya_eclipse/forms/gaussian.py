"""The paper's Gaussian form, which needs no inverse of F."""

import numpy as np

from ..errors import EclipseError
from ..estimates.bandpowers import SINGULAR, whitener
from ..estimates.binning import Binning
from ..estimates.products import Products
from ..estimates.simulated import tail_of, widened
from .selection import Selection


class Gaussian:
    """chi2 of R^T y against R^T F c, with the unselected bandpowers marginalised."""

    def __init__(self, products: Products, binning: Binning, selection: Selection) -> None:
        self._products, self._selection = products, selection
        statistics, matrix = products.statistics, binning.matrix
        rows = whitener(matrix.T @ statistics.variance @ matrix) @ matrix.T
        free = np.delete(rows @ statistics.fisher @ matrix, selection.bandpowers(binning), axis=1)
        if free.size:
            left, strength, _ = np.linalg.svd(free / np.linalg.norm(free, axis=0))
            rows = left[:, (strength**2 > SINGULAR).sum() :].T @ rows
        if not len(rows):
            raise EclipseError(
                "With the other spectra and multipoles marginalised, this mask leaves no "
                "information. Set bins, or widen `spectra` and `ell_range`."
            )
        self._tail = tail_of(products.effective_simulations, len(rows))
        self._data = statistics.y @ rows.T
        self._response = rows @ statistics.fisher

    @property
    def dof(self) -> int:
        return len(self._response)

    def _residual(self, dl: np.ndarray) -> np.ndarray:
        model = self._selection.merge(dl, self._products.fiducial)
        return np.asarray(self._data - self._response @ self._products.vector(model))

    def __call__(self, dl: np.ndarray) -> np.ndarray:
        return -0.5 * widened((self._residual(dl) ** 2).sum(axis=1), self._tail)

    def amplitude(self, base: np.ndarray, slope: np.ndarray) -> tuple[np.ndarray, float]:
        """The best a in base + a slope for each map, and its error.

        With the scalar and tensor templates, the paper's r-hat and Delta r.
        """
        selected = slope[: self._selection.lmax + 1] * self._selection.mask
        direction = self._response @ self._products.vector(selected)
        information = float(direction @ direction)
        if not information:
            return np.zeros(len(self._data)), np.inf
        return self._residual(base) @ direction / information, information**-0.5
