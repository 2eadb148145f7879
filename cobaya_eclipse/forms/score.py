"""The score form: the pixel likelihood's slope and curvature, continued as on the full sky.

With tau the fiducial plus its noise, and x = 1 + (c - fiducial) / tau,

    -2 ln L = q^T F q - 2 g^T p,
    q = tau sign(x - 1) sqrt(2 (1/x + ln x - 1)),    p = tau (1 - 1/x).

For several fields x is a matrix at each l. The form is linear in the data's score g, and
needs no inverse of F, so it has no negative estimates and no bins.

Simulations give g and F only in bands, and with noise of their own, which q and p would magnify far
from the fiducial. So those act on t = tau tanh(q / tau), which stays bounded. The rest is left to
the slope g' and the curvature F' of single multipoles:

    -2 ln L = (t^T F t - 2 g^T t) + (q^T F' q - t^T F' t) - 2 g'^T (p - t).
"""

import numpy as np

from ..estimates.expansion import Expansion
from ..estimates.simulated import widened
from ..spectra import diagonal, outer, root, to_vector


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

    def _with_far_terms(self, q: np.ndarray, p: np.ndarray) -> np.ndarray:
        one = self._expansion
        assert one.far_score is not None and one.far_fisher is not None
        tau = to_vector(outer(np.sqrt(diagonal(one.total))), one.fields)
        t = tau * np.tanh(q / tau)
        curvature = (t @ one.fisher * t + (q - t) @ one.far_fisher * (q + t)).sum(axis=-1)
        return np.asarray(curvature[..., None] - 2 * (t @ one.score.T + (p - t) @ one.far_score.T))

    def deviance(
        self, dl: np.ndarray, above: int = 1, slope: np.ndarray | None = None
    ) -> np.ndarray:
        """-2 ln L, less its value with every multipole past `above` at the fiducial.

        `slope` stands in for the score of those multipoles, and may reach below them.
        """
        (q, p), high, one = self.steps(dl), self._ell > above, self._expansion
        if one.far_score is None:
            curvature = ((q * high) @ one.fisher * q * (2 - high)).sum(axis=-1)
            linear = (p * high) @ one.score.T if slope is None else p @ slope.T
            result = curvature[..., None] - 2 * linear
        else:  # with simulations there is no exact part, and so no `above`
            result = self._with_far_terms(q, p)
        if one.misfit is not None:
            result = widened(result + one.misfit, one.tail) - widened(one.misfit, one.tail)
        return np.where(np.isnan(result), np.inf, result)

    def chi2_change(self, dl: np.ndarray) -> np.ndarray:
        """Of x^T C^-1 x, from the fiducial to this sky."""
        one = self._expansion
        power = one.score + one.fisher @ to_vector(one.total, one.fields)
        return np.asarray(-2 * self.steps(dl)[1] @ power.T)
