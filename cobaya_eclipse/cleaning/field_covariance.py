"""How much a foreground's spectral indices vary, inferred from the data themselves.

A foreground has one or two indices. Their fields share one angular spectrum, and have a covariance
R R^T in a pixel, in units of their prior rms. R is lower triangular:

    R = a for one index,    R = a [[1, 0], [b, c]] for two.

Each of a, b and c has a unit Gaussian prior. The fields are Gaussian, so they can be integrated out
exactly, which leaves the marginal likelihood of R. That is sampled with the affine-invariant
stretch move of Goodman and Weare 2010, as in emcee (Foreman-Mackey et al. 2013, arXiv:1202.3665).
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

# The sampler's effort. Each walker moves _SWEEPS times: half of that is burn-in, and in the other
# half the ensemble is recorded every _THINNING half-sweeps. More would lower the Monte Carlo error
# of a covariance that only serves as a prior, and would cost time in proportion.
_WALKERS, _SWEEPS, _THINNING = 32, 100, 10
# The walkers start at the best of this many draws, which also give the odds of there being a field.
_STARTING_DRAWS = 8 * _WALKERS
# Those draws are uniform in ln a over this range: from a thousandth of the prior rms to five times
# it, where the prior has all but ended.
_LOG_AMPLITUDE_RANGE = (-7.0, 1.6)
# The draws can miss a narrow peak. So the log odds are at least the walkers' highest log posterior,
# less this allowance for the peak's small volume. A lower value would let noise pass for a field
# more often, and a higher one would suppress a faint field that is real.
_OCCAM_PENALTY = 5


@dataclass(frozen=True)
class FieldData:
    """The data on one foreground's index fields, under each of several trial angular spectra.

    The Fisher matrix of the fields' coefficients is taken to be a Kronecker product of one matrix
    over the indices and one over the modes. The latter is diagonal in the modes used here, which
    are the signal-to-noise eigenmodes of each trial spectrum.

    Attributes
    ----------
    index_fisher
        (indices, indices): the factor over the indices.
    mode_fisher
        (spectra, modes): the eigenvalues of the factor over the modes.
    score
        (spectra, modes, indices): the score of each coefficient.
    log_priors
        (spectra,): the logarithm of each one's prior odds against there being no field.
    """

    index_fisher: np.ndarray
    mode_fisher: np.ndarray
    score: np.ndarray
    log_priors: np.ndarray

    def log_likelihood(self, roots: np.ndarray) -> np.ndarray:
        """The (walkers, spectra) marginal ln L of each walker's R, less that of R = 0.

        Let R^T `index_fisher` R have eigenvalues f_j and eigenvectors v_j, and let mode i have the
        score g_i and the Fisher eigenvalue h_i. Then

            2 ln L = sum over i and j of (g_i^T R v_j)^2 / (1 + h_i f_j) - ln(1 + h_i f_j).

        Each spectrum's `log_priors` is added to that.
        """
        eigenvalues, eigenvectors = np.linalg.eigh(roots.swapaxes(1, 2) @ self.index_fisher @ roots)
        score = self.score @ (roots @ eigenvectors)[:, None]
        precision = 1 + self.mode_fisher[:, :, None] * np.maximum(eigenvalues, 0)[:, None, None]
        terms = score**2 / precision - np.log(precision)
        return np.asarray(0.5 * terms.sum(axis=(2, 3)) + self.log_priors)


def _roots(walkers: np.ndarray) -> np.ndarray:
    """The (walkers, indices, indices) R, from rows that hold either a, or a, b and c."""
    count = (walkers.shape[1] + 1) // 2
    relative = np.zeros((len(walkers), count, count))
    relative[:, 0, 0] = 1
    if count > 1:
        relative[:, 1] = walkers[:, 1:]
    return np.asarray(walkers[:, :1, None] * relative)


def _log_posterior(data: FieldData, walkers: np.ndarray) -> np.ndarray:
    """The (walkers,) log posterior, each under the trial spectrum that suits it best."""
    log_likelihood = data.log_likelihood(_roots(walkers)).max(axis=1)
    return np.asarray(log_likelihood - 0.5 * (walkers**2).sum(axis=1))


def _starting_walkers(data: FieldData, rng: np.random.Generator) -> tuple[np.ndarray, float]:
    """The best of some random draws, and the log Bayes factor of a field against none.

    The Bayes factor is the likelihood's mean over the prior. It is found by importance sampling:
    b and c are drawn from their priors, and a uniformly in its logarithm.
    """
    draws = rng.normal(size=(_STARTING_DRAWS, 2 * len(data.index_fisher) - 1))
    draws[:, 0] = np.exp(rng.uniform(*_LOG_AMPLITUDE_RANGE, len(draws)))
    log_posterior = _log_posterior(data, draws)
    importance = draws[:, 0] * np.ptp(_LOG_AMPLITUDE_RANGE) * np.sqrt(2 / np.pi) / len(draws)
    log_odds = special.logsumexp(
        log_posterior + 0.5 * (draws[:, 1:] ** 2).sum(axis=1), b=importance
    )
    return draws[np.argsort(-log_posterior)[:_WALKERS]], log_odds


def _run_ensemble(
    data: FieldData, walkers: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """The (samples, parameters) chain, and the highest log posterior among the final walkers.

    The even and the odd walkers move in turn, each along the line to a walker of the other half.
    """
    log_posterior, samples = _log_posterior(data, walkers), []
    for step in range(2 * _SWEEPS):
        moving = np.arange(step % 2, _WALKERS, 2)
        partners = walkers[rng.choice(moving ^ 1, len(moving))]
        stretch = (1 + rng.random(len(moving))) ** 2 / 2  # the usual z^-1/2, from 1/2 to 2
        proposal = partners + stretch[:, None] * (walkers[moving] - partners)
        proposed = _log_posterior(data, proposal)
        log_ratio = proposed - log_posterior[moving] + (walkers.shape[1] - 1) * np.log(stretch)
        accepted = np.log(rng.random(len(moving))) < log_ratio
        walkers[moving[accepted]] = proposal[accepted]
        log_posterior[moving[accepted]] = proposed[accepted]
        if step >= _SWEEPS and step % _THINNING == 0:
            samples.append(walkers.copy())
    return np.concatenate(samples), log_posterior.max()


def infer_covariance(data: FieldData) -> tuple[np.ndarray, int]:
    """The posterior mean of R R^T, and the position of the trial spectrum that fits best.

    Where the data prefer no field at all, the covariance is multiplied by the odds of there being
    one, so that constant indices cost little extra variance. The seed is fixed, so that the same
    maps always give the same cleaning.
    """
    rng = np.random.default_rng(0)
    walkers, log_odds = _starting_walkers(data, rng)
    samples, peak = _run_ensemble(data, walkers, rng)
    roots = _roots(samples)
    best_spectrum = data.log_likelihood(roots[-_WALKERS:]).mean(axis=0).argmax()
    log_odds = max(log_odds, peak - _OCCAM_PENALTY)
    covariance = (roots @ roots.swapaxes(1, 2)).mean(axis=0) * np.exp(min(log_odds, 0))
    return covariance, int(best_spectrum)
