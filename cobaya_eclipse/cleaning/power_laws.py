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
# The search keeps within this many e-folds of the measured amplitude, within this many prior widths
# of the slope, and short of a correlation of 1. Further out the fit is flat, or it overflows.
_LOG_RANGE, _SLOPE_RANGE, _MOST_CORRELATION = 20.0, 15.0, 0.95


class PowerLaws(NamedTuple):
    """The foregrounds' spectra, D_l = amplitude (l / pivot)^slope, at their reference frequencies.

    Attributes
    ----------
    dl
        (E and B, multipoles from l = 2, foregrounds): the auto-spectra.
    correlation
        (foregrounds, foregrounds): their correlation matrix, which is the same at every multipole.
    """

    dl: np.ndarray
    correlation: np.ndarray

    @property
    def crossed(self) -> np.ndarray:
        """All auto- and cross-spectra: (E and B, multipoles, foregrounds, foregrounds)."""
        return np.asarray(outer(np.sqrt(self.dl)) * self.correlation)


def fit_power_laws(
    mixing: np.ndarray,
    power: np.ndarray,
    noise: np.ndarray,
    response: np.ndarray,
    modes: np.ndarray,
) -> PowerLaws:
    """The maximum-posterior power laws: an amplitude and a slope for each foreground, in E and B.

    Two foregrounds have one correlation coefficient. The fit is to the power as the mask has
    coupled it, which unlike a QML estimate is never negative.

    In each bin, generalised least squares first separates the bands into the CMB and the
    foregrounds, and the CMB is dropped, which leaves its power free. The foregrounds' measured
    power P is then compared with the model's C, noise included, by the Wishart likelihood

        -2 ln L = sum over E, B and the bins of modes [tr(C^-1 P) + ln det C].

    Parameters
    ----------
    mixing
        The (bands, 1 + foregrounds) mixing matrix, with the CMB first.
    power, noise
        The (E and B, bins, bands, bands) coupled power, and its (E and B, bins, bands) noise bias.
    response
        (E and B, bins, E and B, multipoles from l = 2): the coupled power of a unit D_l.
    modes
        (E and B, bins): how many independent modes each bin measures.
    """
    from scipy.optimize import minimize  # slow to import

    count, ell = mixing.shape[1] - 1, np.arange(2, response.shape[-1] + 2)
    if not count:
        return PowerLaws(np.zeros((2, len(ell), 0)), np.eye(0))
    # In these units a flat D_l of 1 gives a power of 1 in every bin.
    flat_response = response.sum(axis=(2, 3))[..., None, None]
    response, power = response / flat_response, power / flat_response
    noise_rms = np.sqrt(noise[..., None] / flat_response)
    unmixing = np.linalg.pinv(mixing / noise_rms)[..., 1:, :]
    measured = unmixing @ (power / outer(noise_rms[..., 0])) @ unmixing.swapaxes(-1, -2)
    separated_noise = unmixing @ unmixing.swapaxes(-1, -2)

    # The search starts from the geometric mean of the power, at the multipole where that applies.
    # A bin with no detected signal counts as about its own error.
    bin_weights = modes / modes.sum(axis=1, keepdims=True)
    auto_power = np.maximum(diagonal(measured), diagonal(separated_noise))
    error = auto_power / np.sqrt(modes)[..., None]
    signal = np.maximum(auto_power - diagonal(separated_noise), error)
    start = np.exp(np.einsum("fb,fbk->fk", bin_weights, np.log(signal)))
    pivot = np.exp(np.einsum("fb,fbgl,l->", bin_weights, response, np.log(ell)) / 2)

    def laws(parameters: np.ndarray) -> PowerLaws:
        """The parameters are ln(amplitude / start), the slopes' pulls, and the correlation."""
        log_amplitude, slope_pull = parameters[:-1].reshape(2, 2, 1, count)
        shape = (ell[:, None] / pivot) ** (_SLOPE + _SLOPE_WIDTH * slope_pull)
        correlation = np.where(np.eye(count), 1, parameters[-1])
        return PowerLaws(start[:, None] * np.exp(log_amplitude) * shape, correlation)

    def deviance(parameters: np.ndarray) -> float:
        """-2 ln of the posterior, per mode and with C in units of the measured power.

        Both keep it of order 1, which the minimiser's default tolerances assume.
        """
        model = np.einsum("fbgl,glij->fbij", response, laws(parameters).crossed) + separated_noise
        per_mode = diagonal(np.linalg.solve(model, measured)).sum(axis=-1)
        per_mode += np.linalg.slogdet(model / outer(np.sqrt(auto_power)))[1]
        prior = (parameters[2 * count : -1] ** 2).sum() + (parameters[-1] / _CORRELATION_WIDTH) ** 2
        return float(((modes * per_mode).sum() + prior) / modes.sum())

    limits = np.repeat([_LOG_RANGE, _SLOPE_RANGE, _MOST_CORRELATION], [2 * count, 2 * count, 1])
    bounds = np.transpose([-limits, limits])
    return laws(minimize(deviance, 0 * limits, method="L-BFGS-B", jac="3-point", bounds=bounds).x)
