"""The score form: the pixel likelihood's slope and curvature, continued as on the full sky.

With tau the fiducial plus its noise, and x = 1 + (c - fiducial) / tau,

    -2 ln L = q^T F q - 2 g^T p,
    q = tau sign(x - 1) sqrt(2 (1/x + ln x - 1)),    p = tau (1 - 1/x).

For several fields x is a matrix at each l. The form is linear in the data's score g, and
needs no inverse of F, so it has no negative estimates and no bins.
"""

import numpy as np

from ..estimates.expansion import Expansion
from ..estimates.simulated import widened
from ..spectra import root, to_vector


class Score:
    """Takes (..., multipoles, fields, fields) D_l from l = 0, and gives (..., maps)."""

    def __init__(self, expansion: Expansion) -> None:
        self._expansion, self._range = expansion, slice(2, expansion.lmax + 1)
        self._root = root(expansion.total)
        self._inverse = np.linalg.inv(self._root)
        ell = np.arange(2, expansion.lmax + 1)
        self._ell = np.tile(ell, len(expansion.fisher) // len(ell))
        self._used = (ell >= expansion.lmin)[:, None, None]

    def steps(self, dl: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (..., values) q and p. They are NaN where signal plus noise is not positive."""
        change = (dl[..., self._range, :, :] - self._expansion.fiducial[self._range]) * self._used
        step, vectors = np.linalg.eigh(self._inverse @ change @ self._inverse.swapaxes(1, 2))
        step = np.where(step > -1, step, np.nan)
        p = step / (1 + step)
        exact = np.sign(step) * np.sqrt(2 * np.maximum(np.log1p(step) - p, 0))
        q = np.where(np.abs(step) < 1e-5, step * (1 - 2 * step / 3), exact)
        left = self._root @ vectors
        both = (left * np.array([q, p])[..., None, :]) @ left.swapaxes(-1, -2)
        q, p = to_vector(both, self._expansion.fields)
        return q, p

    def deviance(
        self, dl: np.ndarray, above: int = 1, slope: np.ndarray | None = None
    ) -> np.ndarray:
        """-2 ln L, less its value with every multipole past `above` at the fiducial.

        `slope` stands in for the score of those multipoles, and may reach below them.
        """
        (q, p), high = self.steps(dl), self._ell > above
        curvature = ((q * high) @ self._expansion.fisher * q * (2 - high)).sum(axis=-1)
        linear = (p * high) @ self._expansion.score.T if slope is None else p @ slope.T
        result = curvature[..., None] - 2 * linear
        if (misfit := self._expansion.misfit) is not None:
            tail = self._expansion.tail
            result = widened(result + misfit, tail) - widened(misfit, tail)
        return np.where(np.isnan(result), np.inf, result)

    def chi2_change(self, dl: np.ndarray) -> np.ndarray:
        """Of x^T C^-1 x, from the fiducial to this sky."""
        one = self._expansion
        power = one.score + one.fisher @ to_vector(one.total, one.fields)
        return np.asarray(-2 * self.steps(dl)[1] @ power.T)
