"""The score form: the pixel likelihood's score and Fisher matrix, continued as on the full sky.

Let g be the score and F the Fisher matrix at the fiducial, and let T be the fiducial plus its
effective noise. For a spectrum D, with x = 1 + (D - fiducial) / T at each multipole,

    -2 ln L = q^T F q - 2 g^T p,
    q = T sign(x - 1) sqrt(2 (1/x + ln x - 1)),    p = T (1 - 1/x).

Near the fiducial q and p both tend to D - fiducial, so the form has the true slope and the mean
curvature there. On the full sky with isotropic noise it is exact for every D. For several fields x
is a matrix at each l, and the functions act on its eigenvalues.

q is the transform of Hamimeche and Lewis 2008 (arXiv:0801.0554), with the fiducial in the place of
the measured spectrum. The data enter only through g, and linearly. So the form needs no inverse of
F and no bins, and it meets no negative estimates.

Simulations give g and F only in bins, and with noise of their own, which q and p would magnify far
from the fiducial. On a small patch any data can run away there (see `estimates.far_terms`). So
g and F act on t = T tanh(q / T), which stays bounded. The rest is left to the score g' and the
Fisher matrix F' of single multipoles:

    -2 ln L = (t^T F t - 2 g^T t) + (q^T F' q - t^T F' t) - 2 g'^T (p - t).

The hybrid has no such terms. It would then have a false peak wherever a negative spectrum all but
cancels the noise of one multipole, since F lends that multipole the data of its neighbours. So x is
held where half of the noise is cancelled.
"""

import numpy as np

from ..estimates.expansion import Expansion
from ..estimates.simulated import widened
from ..spectra import diagonal, outer, root, to_vector, turned, turned_slopes

# Below this |x - 1|, the terms under the root in q cancel to all but some ten digits. The series of
# q to second order is as good as that there, and takes over.
_SERIES_BELOW = 1e-5
# The share of the effective noise that a negative spectrum may cancel before x is held. At 1 the
# model's total power would vanish, and x would diverge.
_MOST_CANCELLED = 0.5


class Score:
    """The score form of one expansion.

    Its methods take (..., multipoles, fields, fields) D_l from l = 0.
    """

    def __init__(self, expansion: Expansion) -> None:
        self._angle, expansion = expansion.angle, expansion.turned_to(0)
        self._expansion, self._range = expansion, slice(2, expansion.lmax + 1)
        self._total_root = root(expansion.total)
        self._whitening = np.linalg.inv(self._total_root)
        self._noise = (self._whitening * expansion.noise[:, None]) @ self._whitening.mT
        ell = np.arange(2, expansion.lmax + 1)
        self._ell = np.tile(ell, len(expansion.fisher) // len(ell))
        self._used = (ell >= expansion.lmin)[:, None, None]

    def _transformed(self, dl: np.ndarray, above: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """The (..., values) q and p. They are NaN where signal plus noise is not positive.

        Up to the multipole `above` that is left to a low block, since the noise here is only rough.
        """
        dl = turned(dl[..., self._range, :, :], -self._angle)
        change = (dl - self._expansion.fiducial[self._range]) * self._used
        # The eigenvalues are x - 1.
        step, vectors = np.linalg.eigh(self._whitening @ change @ self._whitening.swapaxes(1, 2))
        in_block = self._ell[: step.shape[-2], None] <= above
        step = np.where((step > -1) | in_block, step, np.nan)
        if self._expansion.far_score is None:
            noise = (self._noise @ vectors * vectors).sum(axis=-2)
            step = np.maximum(step, (1 - _MOST_CANCELLED) * noise - 1)
        p = step / (1 + step)
        closed_form = np.sign(step) * np.sqrt(2 * np.maximum(np.log1p(step) - p, 0))
        q = np.where(np.abs(step) < _SERIES_BELOW, step * (1 - 2 * step / 3), closed_form)
        to_fields = self._total_root @ vectors
        matrices = (to_fields * np.array([q, p])[..., None, :]) @ to_fields.swapaxes(-1, -2)
        q, p = to_vector(matrices, self._expansion.fields)
        return q, p

    def _deviance_with_far_terms(self, q: np.ndarray, p: np.ndarray) -> np.ndarray:
        """The (..., maps) -2 ln L of the module's last equation."""
        expansion = self._expansion
        far_score, far_fisher = expansion.far_score, expansion.far_fisher
        assert far_score is not None and far_fisher is not None
        total = to_vector(outer(np.sqrt(diagonal(expansion.total))), expansion.fields)
        t = total * np.tanh(q / total)
        quadratic = (t @ expansion.fisher * t + (q - t) @ far_fisher * (q + t)).sum(axis=-1)
        linear = t @ expansion.score.T + (p - t) @ far_score.T
        return np.asarray(quadratic[..., None] - 2 * linear)

    def deviance(
        self, dl: np.ndarray, above: int = 1, score: np.ndarray | None = None
    ) -> np.ndarray:
        """The (..., maps) -2 ln L, less its value with every l past `above` at the fiducial.

        By default that is -2 ln L relative to the fiducial. It is infinite for a sky whose signal
        plus noise is not positive.

        Parameters
        ----------
        above
            The last multipole of a low block, whose own likelihood the caller adds.
        score
            (maps, values). It stands in for the score of the multipoles past `above`, and may be
            non-zero below them too.
        """
        (q, p), high, expansion = self._transformed(dl, above), self._ell > above, self._expansion
        if expansion.far_score is None:
            # q^T F q - q_low^T F q_low = q_high^T F (q_high + 2 q_low)
            quadratic = ((q * high) @ expansion.fisher * q * (2 - high)).sum(axis=-1)
            if score is None:
                linear = (p * high) @ expansion.score.T
            else:
                linear = p @ turned_slopes(score, expansion.fields, -self._angle).T
            deviance = quadratic[..., None] - 2 * linear
        else:  # with far terms there is no low block, and so no `above`
            deviance = self._deviance_with_far_terms(q, p)
        if (misfit := expansion.misfit) is not None:
            deviance = widened(deviance + misfit, expansion.tail) - widened(misfit, expansion.tail)
        return np.where(np.isnan(deviance), np.inf, deviance)

    def chi2_change(self, dl: np.ndarray) -> np.ndarray:
        """The (..., maps) change of each map's pixel chi2, from the fiducial to this sky.

        It is -2 p^T (g + F T), where g + F T is the part of the score that is quadratic in the map.
        """
        expansion = self._expansion
        power = expansion.score + expansion.fisher @ to_vector(expansion.total, expansion.fields)
        _, p = self._transformed(dl)
        return np.asarray(-2 * p @ power.T)
