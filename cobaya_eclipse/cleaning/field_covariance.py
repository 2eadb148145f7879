"""How much a foreground's spectral indices vary, inferred from the data themselves.

A foreground has one or two indices. Their fields share one angular spectrum, and have a covariance
R R^T in a pixel, in units of their prior rms. R is lower triangular:

    R = a for one index,    R = a [[1, 0], [b, c]] for two.

Each of a, b and c has a unit Gaussian prior. The fields are Gaussian, so they can be integrated out
exactly, which leaves the marginal likelihood of R. That gives both the posterior of R and the odds
of there being a field at all.

R R^T does not depend on the signs of a and c, so both are taken as positive. Bright foregrounds can
confine a to a thousandth of its prior's width, or drive any of the three far beyond it. So the
sampler works in variables z that span all of that within a few units:

    a = exp(mu_a + s_a z_a),    b = sinh(z_b),    c = exp(mu_c + s_c z_c).
"""

from dataclasses import dataclass

import numpy as np

from .sampling import sample_posterior

# More walkers would lower the Monte Carlo error of a covariance that only serves as a prior, and
# would cost time in proportion. tests/cleaning/test_sampling.py checks it against a quadrature.
_WALKERS = 128
# These are mu and s of ln a, and of ln c. They change the sampler's path, and not the posterior.
# Within the sampler's reach of 4.5 in z, a runs from 2e-6 to 1500, and c from 7e-4 to 500.
_LOG_A, _LOG_C = (-3.0, 2.3), (-0.5, 1.5)
# The log odds are at least the highest log posterior less this allowance for the peak's small
# volume, however narrow the peak is. A lower value would let noise pass for a field more often, and
# a higher one would suppress a faint field that is real.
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


def _entries(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Map rows of the sampler's z to rows of either a, or a, b and c.

    With them comes the logarithm of each row's Jacobian. It has a factor of 2 for each of a and c,
    which stand for both of their signs.
    """
    a = np.exp(_LOG_A[0] + _LOG_A[1] * z[:, 0])
    if z.shape[1] == 1:
        return a[:, None], np.log(2 * _LOG_A[1] * a)
    b, c = np.sinh(z[:, 1]), np.exp(_LOG_C[0] + _LOG_C[1] * z[:, 2])
    jacobian = 2 * _LOG_A[1] * a * np.cosh(z[:, 1]) * 2 * _LOG_C[1] * c
    return np.column_stack([a, b, c]), np.log(jacobian)


def _roots(entries: np.ndarray) -> np.ndarray:
    """The (walkers, indices, indices) R, from rows that hold either a, or a, b and c."""
    count = (entries.shape[1] + 1) // 2
    relative = np.zeros((len(entries), count, count))
    relative[:, 0, 0] = 1
    if count > 1:
        relative[:, 1] = entries[:, 1:]
    return np.asarray(entries[:, :1, None] * relative)


def infer_covariance(data: FieldData) -> tuple[np.ndarray, int]:
    """Return the posterior mean of R R^T, and the position of the trial spectrum that fits best.

    Where the data prefer no field at all, the covariance is multiplied by the odds of there being
    one, so that constant indices cost little extra variance.
    """

    def log_posterior(entries: np.ndarray, log_likelihood: np.ndarray) -> np.ndarray:
        """Each walker takes the trial spectrum that suits it best."""
        return np.asarray(log_likelihood.max(axis=1) - 0.5 * (entries**2).sum(axis=1))

    def deviance(z: np.ndarray) -> np.ndarray:
        """The sampler assumes a unit Gaussian prior of z, which is divided out here."""
        entries, log_jacobian = _entries(z)
        log_density = log_posterior(entries, data.log_likelihood(_roots(entries))) + log_jacobian
        return np.asarray(-2 * log_density - (z**2).sum(axis=1))

    # The likelihood is relative to that of R = 0, so its evidence is the odds of a field.
    z, log_odds = sample_posterior(deviance, 2 * len(data.index_fisher) - 1, _WALKERS)
    entries = _entries(z)[0]
    roots = _roots(entries)
    log_likelihood = data.log_likelihood(roots[-_WALKERS:])
    peak = log_posterior(entries[-_WALKERS:], log_likelihood).max()
    log_odds = max(log_odds, peak - _OCCAM_PENALTY)
    covariance = (roots @ roots.swapaxes(1, 2)).mean(axis=0) * np.exp(min(log_odds, 0))
    return covariance, int(log_likelihood.mean(axis=0).argmax())
