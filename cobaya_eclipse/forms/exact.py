"""The pixel likelihood as a form. Unselected power is held at the fiducial."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..errors import EclipseError
from ..spectra import lowest_correlation, nearest_physical
from .selection import Selection


class Exact:
    """One factorisation for each sample. ln L is 0 at the fiducial."""

    def __init__(
        self,
        deviance: Callable[[np.ndarray], np.ndarray],
        fiducial: np.ndarray,
        selection: Selection,
    ) -> None:
        self._deviance, self._fiducial, self._selection = deviance, fiducial, selection
        self._reference = deviance(fiducial)

    def __call__(self, dl: np.ndarray) -> np.ndarray:
        sky = self._selection.merge(dl, self._fiducial)
        try:
            if lowest_correlation(sky).min() > -1e-4:
                return -0.5 * (self._deviance(nearest_physical(sky)) - self._reference)
        except (EclipseError, np.linalg.LinAlgError):
            pass  # with no noise, a sky that lacks power cannot have made these data
        return np.full(len(self._reference), -np.inf)


@dataclass(frozen=True)
class ExactInR:
    """O(order) for each r. ln L is 0 at r = 0."""

    eigenvalues: np.ndarray
    squares: np.ndarray  # (maps, order): z^2

    def __call__(self, r: float) -> np.ndarray:
        growth = 1 + r * self.eigenvalues
        if r < 0 and growth.min() <= 0:
            return np.full(len(self.squares), -np.inf)
        return np.asarray(0.5 * (self.squares @ (r / growth) - np.log(growth).sum()))

    def amplitude(self, r: float) -> tuple[np.ndarray, float]:
        """The paper's r-hat and Delta r under the fiducial r, with no inversion."""
        growth = 1 + r * self.eigenvalues
        information = 0.5 * float(((self.eigenvalues / growth) ** 2).sum())
        score = 0.5 * (self.squares @ growth**-2.0 - (self.eigenvalues / growth).sum())
        return r + score / information, information**-0.5
