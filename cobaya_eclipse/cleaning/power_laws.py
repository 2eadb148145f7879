"""The foregrounds' angular spectra, as power laws that are fitted to all bins at once.

A covariance that follows each bin's measured power gives most weight to the bins that scatter low,
and so biases a fit. These laws have too few parameters to follow the scatter.

`fit_to_bandpowers` serves the cleaning by multipole, whose wide bins each hold a hundred modes or
more. `fit_to_coupled_power` serves the spectra of all pairs of bands. Their bins may hold only a
few modes, and their covariance needs the correlation of the foregrounds too.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..spectra import diagonal, outer

# Gaussian priors, which keep the laws from following the scatter where there are few modes. The
# slope of D_l is about -0.4 for dust and -0.8 for synchrotron, and they correlate by some 0.3.
_SLOPE_WIDTH, _CORRELATION_WIDTH = 0.3, 0.3
# Each fit centres the slopes' prior between those two.
_BANDPOWER_SLOPE, _COUPLED_SLOPE = -0.5, -0.6
# The fit to bandpowers tries these slopes, which reach five prior widths to each side.
_TRIAL_SLOPES = np.linspace(-2, 1, 31)
# The fit to coupled power keeps within this many e-folds of the measured amplitude, within this
# many prior widths of the slope, and short of a correlation of 1. Further out it is flat, or it
# overflows.
_LOG_RANGE, _SLOPE_RANGE, _MOST_CORRELATION = 20.0, 15.0, 0.95


@dataclass(frozen=True)
class PowerLaws:
    """The foregrounds' spectra, D_l = amplitude (l / pivot)^slope, at their reference frequencies.

    Attributes
    ----------
    amplitudes, slopes
        (E and B, foregrounds). Slopes that E and B share are (foregrounds,).
    first, last
        The laws are flat outside these multipoles, where nothing has measured them.
    """

    amplitudes: np.ndarray
    slopes: np.ndarray
    pivot: float
    first: float
    last: float

    def logarithm(self, ell: np.ndarray) -> np.ndarray:
        """Return the (multipoles, 1) ln(l / pivot)."""
        return np.asarray(np.log(np.clip(ell, self.first, self.last)[:, None] / self.pivot))

    def at(self, ell: np.ndarray) -> np.ndarray:
        """Return the (E and B, multipoles, foregrounds) D_l."""
        shape = np.exp(self.logarithm(ell) * self.slopes[..., None, :])
        return np.asarray(self.amplitudes[:, None] * shape)

    def crossed(self, ell: np.ndarray, correlation: np.ndarray) -> np.ndarray:
        """Return all (E and B, multipoles, foregrounds, foregrounds) auto- and cross-spectra."""
        return np.asarray(outer(np.sqrt(self.at(ell))) * correlation)


def fit_to_bandpowers(
    ell: np.ndarray, measured: np.ndarray, noise: np.ndarray, modes: np.ndarray, last: float
) -> PowerLaws:
    """Fit each foreground's amplitudes in E and in B, and one slope, by weighted least squares.

    Parameters
    ----------
    ell, modes
        (bins,): the centre of each bin, and its number of modes in E or in B.
    measured, noise
        The (E and B, bins, foregrounds) D_l less its noise bias, and that bias.
    last
        The multipole at which the last bin ends.
    """
    pivot, count = float(np.sqrt(ell[0] * ell[-1])), measured.shape[-1]
    shapes = ((ell / pivot) ** _TRIAL_SLOPES[:, None])[:, None, :, None]
    prior = ((_TRIAL_SLOPES[:, None] - _BANDPOWER_SLOPE) / _SLOPE_WIDTH) ** 2
    laws = PowerLaws(np.zeros((2, count)), np.zeros(count), pivot, ell[0] / 2, last)
    fitted = np.maximum(measured, 0)
    for _ in range(3):  # the errors follow the fit, and not each bin's own fluctuation
        weight = modes[:, None] / (fitted + noise) ** 2
        amplitudes = (weight * shapes * measured).sum(axis=2) / (weight * shapes**2).sum(axis=2)
        amplitudes = np.maximum(amplitudes, 0)
        chi2 = (weight / 2 * (measured - amplitudes[:, :, None] * shapes) ** 2).sum(axis=(1, 2))
        best = (chi2 + prior).argmin(axis=0)
        laws = replace(
            laws, amplitudes=amplitudes[best, :, np.arange(count)].T, slopes=_TRIAL_SLOPES[best]
        )
        fitted = laws.at(ell)
    return laws


def fit_to_coupled_power(
    mixing: np.ndarray,
    power: np.ndarray,
    noise: np.ndarray,
    response: np.ndarray,
    modes: np.ndarray,
) -> tuple[PowerLaws, np.ndarray]:
    """Return the maximum-posterior power laws, and the foregrounds' correlation matrix.

    Each foreground has an amplitude and a slope in E, and others in B. The correlation is the same
    at every multipole. The fit is to the power as the mask has coupled it, which unlike a QML
    estimate is never negative.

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
        return PowerLaws(np.zeros((2, 0)), np.zeros((2, 0)), 2, 2, ell[-1]), np.eye(0)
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

    def unpack(parameters: np.ndarray) -> tuple[PowerLaws, np.ndarray]:
        """The parameters are ln(amplitude / start), the slopes' pulls, and the correlation."""
        log_amplitude, slope_pull = parameters[:-1].reshape(2, 2, count)
        slopes = _COUPLED_SLOPE + _SLOPE_WIDTH * slope_pull
        laws = PowerLaws(start * np.exp(log_amplitude), slopes, pivot, 2, ell[-1])
        return laws, np.where(np.eye(count), 1, parameters[-1])

    def deviance(parameters: np.ndarray) -> float:
        """-2 ln of the posterior, per mode and with C in units of the measured power.

        Both keep it of order 1, which the minimiser's default tolerances assume.
        """
        laws, correlation = unpack(parameters)
        signal = np.einsum("fbgl,glij->fbij", response, laws.crossed(ell, correlation))
        model = signal + separated_noise
        per_mode = diagonal(np.linalg.solve(model, measured)).sum(axis=-1)
        per_mode += np.linalg.slogdet(model / outer(np.sqrt(auto_power)))[1]
        prior = (parameters[2 * count : -1] ** 2).sum() + (parameters[-1] / _CORRELATION_WIDTH) ** 2
        return float(((modes * per_mode).sum() + prior) / modes.sum())

    limits = np.repeat([_LOG_RANGE, _SLOPE_RANGE, _MOST_CORRELATION], [2 * count, 2 * count, 1])
    bounds = np.transpose([-limits, limits])
    return unpack(minimize(deviance, 0 * limits, method="L-BFGS-B", jac="3-point", bounds=bounds).x)
