"""Samples from a posterior of a dozen parameters, whose likelihood takes many points at once.

This is sequential Monte Carlo (Del Moral, Doucet and Jasra 2006, J. R. Stat. Soc. B 68, 411). The
likelihood is raised to a power that climbs from 0 to 1. At each power the samples are drawn anew by
their weights, and then moved by some Metropolis steps. Those are Crank-Nicolson steps about a
Gaussian with the samples' own moments (Cotter et al. 2013, arXiv:1202.0709), which go far where the
posterior is nearly Gaussian.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg, special

from ...errors import EclipseError

# So many samples move together, and so many of their last positions are kept.
_WALKERS, _KEPT_ROUNDS = 400, 3
SAMPLES = _WALKERS * _KEPT_ROUNDS
# Each rise of the power leaves this share of the samples effective. There are at most so many.
_EFFECTIVE, _MOST_RISES = 0.4, 150
# A round has so many steps, whose length is tuned so that this share of them is accepted.
_STEPS, _ACCEPTED = 3, 0.3
# No sample lies further than this from the prior's centre, in its widths. The dust would be below
# 0 K.
_FURTHEST = 4.5


class _Walkers:
    """Their (walkers, parameters) `points`, each with its `loglike`."""

    def __init__(self, deviance: Callable[[np.ndarray], np.ndarray], size: int) -> None:
        self._deviance, self._rng, self._stride = deviance, np.random.default_rng(0), 1.0
        self.points = self._rng.standard_normal((_WALKERS, size)).clip(-_FURTHEST, _FURTHEST)
        self.loglike = self._loglike_at(self.points)

    def _loglike_at(self, points: np.ndarray) -> np.ndarray:
        loglike = -0.5 * self._deviance(points.clip(-_FURTHEST, _FURTHEST))
        return np.where(
            np.isfinite(loglike) & (np.abs(points) <= _FURTHEST).all(axis=1), loglike, -1e30
        )

    def resample(self, weights: np.ndarray) -> None:
        chosen = np.searchsorted(weights.cumsum(), (np.arange(_WALKERS) + 0.5) / _WALKERS)
        self.points, self.loglike = self.points[chosen], self.loglike[chosen]

    def move(self, power: float) -> None:
        """One round, which leaves the prior times the likelihood to this power as it is."""
        mean = self.points.mean(axis=0)
        covariance = np.atleast_2d(np.cov(self.points.T)) + 1e-14 * np.eye(len(mean))
        root = np.linalg.cholesky(covariance)

        def over_gaussian(points: np.ndarray, loglike: np.ndarray) -> np.ndarray:
            white = linalg.solve_triangular(root, (points - mean).T, lower=True)
            return np.asarray(
                power * loglike + ((white**2).sum(axis=0) - (points**2).sum(axis=1)) / 2
            )

        for _ in range(_STEPS):
            kick = self._stride * self._rng.standard_normal(self.points.shape) @ root.T
            trial = mean + np.sqrt(1 - self._stride**2) * (self.points - mean) + kick
            loglike = self._loglike_at(trial)
            gain = over_gaussian(trial, loglike) - over_gaussian(self.points, self.loglike)
            accepted = gain > np.log(self._rng.random(_WALKERS))
            self.points = np.where(accepted[:, None], trial, self.points)
            self.loglike = np.where(accepted, loglike, self.loglike)
            self._stride = min(self._stride * np.exp(2 * (accepted.mean() - _ACCEPTED)), 1.0)


def sampled(deviance: Callable[[np.ndarray], np.ndarray], size: int) -> np.ndarray:
    """Equally likely (samples, parameters), for a prior of unit Gaussians and this -2 ln L."""
    if not size:
        return np.zeros((SAMPLES, 0))
    walkers, power = _Walkers(deviance, size), 0.0
    for _ in range(_MOST_RISES):
        rises = (1 - power) * 0.8 ** np.arange(200)
        weights = special.softmax(
            rises[:, None] * (walkers.loglike - walkers.loglike.max()), axis=1
        )
        largest = np.argmax(1 / (weights**2).sum(axis=1) > _EFFECTIVE * _WALKERS)
        power += rises[largest]
        walkers.resample(weights[largest])
        walkers.move(power)
        if not largest:
            break
    else:
        raise EclipseError(
            "The spectral indices cannot be fitted, so the foreground model is far from these "
            "bands. Check each band's units, frequency, beam and noise."
        )
    kept = []
    for _ in range(_KEPT_ROUNDS):
        walkers.move(1.0)
        kept.append(walkers.points)
    return np.concatenate(kept)
