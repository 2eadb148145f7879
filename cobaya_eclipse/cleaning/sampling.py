"""Samples from a posterior of up to a dozen parameters, and its evidence.

This is sequential Monte Carlo (Del Moral, Doucet and Jasra 2006, J. R. Stat. Soc. B 68, 411), for a
likelihood that takes many points at once. The likelihood is raised to a power that climbs from 0 to
1. At each power the walkers are drawn anew by their weights, and then moved by some Metropolis
steps. Those are Crank-Nicolson steps about a Gaussian with the walkers' own moments (Cotter et al.
2013, arXiv:1202.0709), which go far where the posterior is nearly Gaussian. The evidence is the
product of the mean weights.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg, special

from ..errors import EclipseError

# The next values trade Monte Carlo error for time. tests/cleaning/test_sampling.py checks them on
# posteriors whose moments and evidence are known.
# The walkers' positions after each of this many final rounds are the samples.
_KEPT_ROUNDS = 3
# Each rise of the power leaves this share of the walkers effective.
_EFFECTIVE = 0.4
# A round has this many steps. Their length is tuned so that this share of them is accepted, which
# lies between the optima of a random walk in one dimension, 0.44, and in many, 0.23.
_STEPS, _ACCEPTED = 3, 0.3
# This limit on the number of rises only bounds the time that a hopeless fit takes.
_MOST_RISES = 150
# No sample lies further than this from the prior's centre, in its widths. That leaves out 7e-6 of
# the prior, and keeps the dust's default temperature of 19.6 +- 4 K above 0 K.
FURTHEST_PULL = 4.5


class _Walkers:
    """The (walkers, parameters) `points` that move together, each with its `loglike`."""

    def __init__(self, deviance: Callable[[np.ndarray], np.ndarray], size: int, count: int) -> None:
        self._deviance, self._rng, self._stride = deviance, np.random.default_rng(0), 1.0
        self.points = self._rng.standard_normal((count, size)).clip(-FURTHEST_PULL, FURTHEST_PULL)
        self.loglike = self._loglike_at(self.points)

    def _loglike_at(self, points: np.ndarray) -> np.ndarray:
        loglike = -0.5 * self._deviance(points.clip(-FURTHEST_PULL, FURTHEST_PULL))
        return np.where(
            np.isfinite(loglike) & (np.abs(points) <= FURTHEST_PULL).all(axis=1), loglike, -1e30
        )

    def resample(self, weights: np.ndarray) -> None:
        """Draw the walkers anew, by systematic resampling with weights that sum to one."""
        chosen = np.searchsorted(weights.cumsum(), (np.arange(len(weights)) + 0.5) / len(weights))
        self.points, self.loglike = self.points[chosen], self.loglike[chosen]

    def move(self, power: float) -> None:
        """Take one round of steps, which leaves the prior times the likelihood^power as it is."""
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
            accepted = gain > np.log(self._rng.random(len(gain)))
            self.points = np.where(accepted[:, None], trial, self.points)
            self.loglike = np.where(accepted, loglike, self.loglike)
            self._stride = min(self._stride * np.exp(2 * (accepted.mean() - _ACCEPTED)), 1.0)


def sample_posterior(
    deviance: Callable[[np.ndarray], np.ndarray], size: int, count: int
) -> tuple[np.ndarray, float]:
    """Return equally likely (samples, parameters), and the logarithm of the evidence.

    The seed is fixed, so that the same maps always give the same cleaning.

    Parameters
    ----------
    deviance
        It gives -2 ln L for each row of (points, parameters).
    size
        The number of parameters. The prior of each is a unit Gaussian.
    count
        The number of walkers. The time grows in proportion to it.
    """
    if not size:
        nothing = np.zeros((count * _KEPT_ROUNDS, 0))
        return nothing, float(-0.5 * deviance(nothing[:1])[0])
    walkers, power, log_evidence = _Walkers(deviance, size, count), 0.0, 0.0
    for _ in range(_MOST_RISES):
        rises = (1 - power) * 0.8 ** np.arange(200)
        weights = special.softmax(
            rises[:, None] * (walkers.loglike - walkers.loglike.max()), axis=1
        )
        largest = np.argmax(1 / (weights**2).sum(axis=1) > _EFFECTIVE * count)
        power += rises[largest]
        log_evidence += special.logsumexp(rises[largest] * walkers.loglike) - np.log(count)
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
    return np.concatenate(kept), float(log_evidence)
