"""The pixel likelihood as a form."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..errors import EclipseError
from .selection import Selection


class Selected:
    """ln L from a pixel deviance, -2 ln L. What is not selected stays at `held`.

    It is -inf for a sky whose pixel covariance is not positive definite.
    """

    def __init__(
        self,
        deviance: Callable[[np.ndarray], np.ndarray],
        held: np.ndarray,
        selection: Selection,
        reference: np.ndarray,
    ) -> None:
        self._deviance, self._held, self._selection = deviance, held, selection
        self._reference = reference

    def __call__(self, dl: np.ndarray) -> np.ndarray:
        try:
            return -0.5 * (self._deviance(self._selection.merge(dl, self._held)) - self._reference)
        except (EclipseError, np.linalg.LinAlgError):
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
