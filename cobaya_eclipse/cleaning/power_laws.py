"""The foregrounds' angular spectra, as power laws that are fitted to all bins at once.

A covariance that follows each bin's measured power gives most weight to the bins that scatter low,
and so biases a fit. These laws have too few parameters to follow the scatter.
"""

from typing import NamedTuple

import numpy as np

from ..spectra import diagonal, outer

# Gaussian priors, which keep the laws from following the scatter where there are few modes. The
# slope of D_l is about -0.4 for dust and -0.8 for synchrotron, and they correlate by some 0.3.
_SLOPE, _SLOPE_WIDTH, _CORRELATION_WIDTH = -0.6, 0.3, 0.3
# The search keeps within these many e-folds of the measured amplitude and widths of the slope,
# and short of a correlation of 1. Further out the fit is flat, or its numbers overflow.
_LOG_RANGE, _SLOPE_RANGE, _MOST_CORRELATION = 20.0, 15.0, 0.95


class PowerLaws(NamedTuple):
    """The (E and B, multipoles from l = 2, foregrounds) D_l, and their correlation matrix."""

    dl: np.ndarray
    correlation: np.ndarray

    @property
    def crossed(self) -> np.ndarray:
        """(E and B, multipoles from l = 2, foregrounds, foregrounds)."""
        return np.asarray(outer(np.sqrt(self.dl)) * self.correlation)


def fit_power_laws(
    mixing: np.ndarray,
    power: np.ndarray,
    noise: np.ndarray,
    response: np.ndarray,
    modes: np.ndarray,
) -> PowerLaws:
    """The likeliest laws, with an amplitude and a slope for each foreground in E and in B.

    Two foregrounds have one correlation coefficient. The CMB is left free in every bin. The fit is
    to the power as the mask has coupled it, which unlike an estimate is never negative.

    Parameters
    ----------
    mixing
        (bands, 1 + foregrounds), with the CMB first.
    power, noise
        (E and B, bins, bands, bands) coupled power, and (E and B, bins, bands) noise's part in it.
    response
        (E and B, bins, E and B, multipoles from l = 2): the coupled power of a unit D_l.
    modes
        (E and B, bins): how many independent modes each bin measures.
    """
    from scipy.optimize import minimize  # slow to import

    count, ell = mixing.shape[1] - 1, np.arange(2, response.shape[-1] + 2)
    if not count:
        return PowerLaws(np.zeros((2, len(ell), 0)), np.eye(0))
    gain = response.sum(axis=(2, 3))[..., None, None]
    response, power, rms = response / gain, power / gain, np.sqrt(noise[..., None] / gain)
    separating = np.linalg.pinv(mixing / rms)[..., 1:, :]
    measured = separating @ (power / outer(rms[..., 0])) @ separating.swapaxes(-1, -2)
    separated_noise = separating @ separating.swapaxes(-1, -2)

    # The search starts from the geometric mean of the power, at the multipole where that applies.
    share = modes / modes.sum(axis=1, keepdims=True)
    seen = np.maximum(diagonal(measured), diagonal(separated_noise))
    excess = np.maximum(seen - diagonal(separated_noise), seen / np.sqrt(modes)[..., None])
    start = np.exp(np.einsum("fb,fbk->fk", share, np.log(excess)))
    pivot = np.exp(np.einsum("fb,fbgl,l->", share, response, np.log(ell)) / 2)

    def laws(parameters: np.ndarray) -> PowerLaws:
        log_amplitude, pull = parameters[:-1].reshape(2, 2, 1, count)
        shape = (ell[:, None] / pivot) ** (_SLOPE + _SLOPE_WIDTH * pull)
        correlation = np.where(np.eye(count), 1, parameters[-1])
        return PowerLaws(start[:, None] * np.exp(log_amplitude) * shape, correlation)

    def deviance(parameters: np.ndarray) -> float:
        """-2 ln L of Gaussian skies for each mode, in units of the power that is seen."""
        total = np.einsum("fbgl,glij->fbij", response, laws(parameters).crossed) + separated_noise
        misfit = diagonal(np.linalg.solve(total, measured)).sum(axis=-1)
        misfit += np.linalg.slogdet(total / outer(np.sqrt(seen)))[1]
        prior = (parameters[2 * count : -1] ** 2).sum() + (parameters[-1] / _CORRELATION_WIDTH) ** 2
        return float(((modes * misfit).sum() + prior) / modes.sum())

    limits = np.repeat([_LOG_RANGE, _SLOPE_RANGE, _MOST_CORRELATION], [2 * count, 2 * count, 1])
    bounds = np.transpose([-limits, limits])
    return laws(minimize(deviance, 0 * limits, method="L-BFGS-B", jac="3-point", bounds=bounds).x)
