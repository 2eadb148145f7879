"""What the noise and the residual do to r, and which sky is therefore worth keeping.

The forecast takes the sky patch by patch, each with its own depth and its own foregrounds, and
weights the patches as the QML estimator does.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .brightness import Brightness
from .contamination import Contamination
from .weights import Weights, separation, to_cl

# The forecast takes about so many of the pixels.
_SAMPLED_PIXELS = 2000
# The shares of the user's mask that may be kept, from the faintest foregrounds up.
_KEPT_SHARES = (1.0, 0.98, 0.95, 0.9, 0.85, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3)
# The weights may take the residual at so many times its power, which trades it for noise.
_CAUTIONS = (1.0, 3.0, 10.0, 30.0, 100.0)
# The residual is taken to be uncertain by this share of itself.
_RESIDUAL_ERROR = 0.5
# Sky is left out, or caution raised, only where that lowers the error of r by this share.
_WORTHWHILE = 0.01


class Goal(NamedTuple):
    """What the cleaned map is for: the amplitude of one spectrum, from l = `low` to `high`.

    `signal` is the fiducial's (E and B, multipoles) D_l up to `high`. `watched` is the D_l whose
    amplitude is wanted, in the `field` 1 or 0: the tensors' BB, or EE where the job uses no BB.
    """

    low: int
    high: int
    field: int
    signal: np.ndarray
    watched: np.ndarray

    def signal_dl(self, lmax: int) -> np.ndarray:
        """`signal`, which goes on at its last value."""
        return np.asarray(self.signal[:, np.minimum(np.arange(lmax + 1), self.high)])

    def signal_cl(self, lmax: int) -> np.ndarray:
        return np.asarray(self.signal_dl(lmax) * to_cl(np.arange(lmax + 1)))


@dataclass(frozen=True, eq=False)
class Forecast:
    """For one part of the sky.

    Attributes
    ----------
    kept
        Whether each pixel of the survey's region is in that part.
    caution, weights
        The factor by which the weights overstate its residual, and those weights.
    levels
        (multipoles, foregrounds): the power of each as the estimator weights that part, over its
        power in the fit.
    response
        (multipoles,): the weight of each D_l in the estimate of r.
    error, mimicked
        The statistical error of r, and the (foregrounds,) r that the residual of each mimics.
    """

    kept: np.ndarray
    caution: float
    weights: Weights
    levels: np.ndarray
    response: np.ndarray
    error: float
    mimicked: np.ndarray

    @property
    def total_error(self) -> float:
        return float(np.hypot(self.error, _RESIDUAL_ERROR * self.mimicked.sum()))


def forecast_of(
    contamination: Contamination,
    brightness: Brightness,
    goal: Goal,
    kept: np.ndarray,
    caution: float,
) -> Forecast:
    """The weights and the levels depend on each other, and two rounds settle them."""
    survey = contamination.survey
    ell, some = (
        np.arange(survey.lmax + 1),
        np.flatnonzero(kept)[:: kept.sum() // _SAMPLED_PIXELS + 1],
    )
    signal = goal.signal_dl(survey.lmax)[goal.field]
    watched = goal.watched[np.minimum(ell, goal.high)] * (ell >= goal.low) * (ell <= goal.high)
    variance = survey.variance[some] / np.average(survey.variance, weights=survey.window**2)
    power, reference = brightness.power[:, some], int((goal.low * goal.high) ** 0.5)
    levels = np.tile(np.median(power, axis=1), (len(ell), 1))
    for _ in range(2):
        separated = separation(
            survey, contamination.mixing, contamination.in_bands(caution * levels)
        )
        weights = Weights(survey, separated, min(reference, survey.lmax))
        residuals = contamination.mean_residuals(weights.seen)
        # The estimator's weights follow the hits only in the white noise.
        noise = weights.sky_noise / to_cl(ell)
        white = noise * np.minimum(weights.noise[-1] / weights.noise, 1)
        even = signal + (residuals * levels).sum(axis=1) + noise - white
        shares = (even[:, None] + white[:, None] * variance) ** -2
        levels = shares @ power.T / shares.sum(axis=1, keepdims=True)
    fisher = (ell + 0.5) * kept.sum() / survey.region.npix * shares.mean(axis=1)
    response = fisher * watched / (fisher @ watched**2)
    error = (fisher @ watched**2) ** -0.5
    return Forecast(
        kept, caution, weights, levels, response, error, response @ (residuals * levels)
    )


def best_forecast(contamination: Contamination, brightness: Brightness, goal: Goal) -> Forecast:
    """That with the least error, among parts of the user's mask and degrees of caution."""
    survey, given = contamination.survey, (contamination, brightness, goal)
    whole = best = forecast_of(*given, survey.inside, _CAUTIONS[0])
    if not goal.field or not whole.mimicked.any():
        return whole
    harm = whole.mimicked / np.average(whole.levels, 0, whole.response) @ brightness.power
    for limit in np.quantile(harm[survey.inside], _KEPT_SHARES):
        last = np.inf
        for caution in _CAUTIONS:
            trial = forecast_of(*given, survey.inside & (harm <= limit), caution)
            if trial.total_error > last:
                break
            last = trial.total_error
            best = trial if last < (1 - _WORTHWHILE) * best.total_error else best
    return best
