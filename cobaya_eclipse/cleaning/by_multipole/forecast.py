"""What the noise and the residual do to r, and which sky is therefore worth keeping.

The forecast takes the sky patch by patch, each with its own depth and its own foregrounds, and
weights the patches as the QML estimator does.

The *caution* is a factor on the residual's power in the bands' weights. Above 1 it leaves less
residual and more noise.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import optimize

from .brightness import Brightness
from .fitted_foregrounds import FittedForegrounds
from .weights import Weights, separation, to_cl

# The forecast takes about this many of the pixels, so that its time does not grow with Nside. A
# mean over them is good to about 2% of their scatter.
_SAMPLED_PIXELS = 2000
# At least this share of the user's mask is kept, from the faintest foregrounds up. A cut of less
# than the second share is not made, since the search finds the best cut only to about 1%.
_LEAST_KEPT, _LEAST_CUT = 0.3, 0.02
# The search for the caution ends here, where the weights take the residual at ten times its rms.
_MOST_CAUTION = 100.0
# The residual is taken to be uncertain by this share of itself. That is a choice, somewhat above
# the 40% with which `cmb_map` carries it from the sky of the fit.
_RESIDUAL_ERROR = 0.6
# The error of r is taken to be larger by these shares for all of the sky cut, since edges cost
# modes, and for each factor of e in the caution. So neither is chosen for no gain.
_COST_OF_CUT, _COST_OF_CAUTION = 0.05, 0.005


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
        """Return `signal` up to lmax, with its last value continued above `high`."""
        return np.asarray(self.signal[:, np.minimum(np.arange(lmax + 1), self.high)])

    def signal_cl(self, lmax: int) -> np.ndarray:
        return np.asarray(self.signal_dl(lmax) * to_cl(np.arange(lmax + 1)))


@dataclass(frozen=True, eq=False)
class Forecast:
    """The weights that suit one part of the sky, and the error of r that they give there.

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
    foregrounds: FittedForegrounds,
    brightness: Brightness,
    goal: Goal,
    kept: np.ndarray,
    caution: float,
) -> Forecast:
    """Forecast r from the `kept` pixels of the survey's region.

    The weights and the foregrounds' levels depend on each other, and two rounds settle them.
    """
    survey = foregrounds.survey
    ell, inside = np.arange(survey.lmax + 1), np.flatnonzero(survey.inside)
    sampled = inside[:: len(inside) // _SAMPLED_PIXELS + 1]
    some = sampled[kept[sampled]]
    signal = goal.signal_dl(survey.lmax)[goal.field]
    watched = goal.watched[np.minimum(ell, goal.high)] * (ell >= goal.low) * (ell <= goal.high)
    variance = survey.variance[some] / np.average(survey.variance, weights=survey.window**2)
    power, reference = brightness.power[:, some], int((goal.low * goal.high) ** 0.5)
    levels = np.tile(np.median(power, axis=1), (len(ell), 1))
    for _ in range(2):
        separated = separation(survey, foregrounds.mixing, foregrounds.as_noise(caution * levels))
        weights = Weights(survey, separated, min(reference, survey.lmax))
        residuals = foregrounds.mean_residual_dl(weights.on_sky)
        # The estimator's weights follow the hits only in the white noise.
        noise = weights.sky_noise / to_cl(ell)
        white = noise * np.minimum(weights.noise[-1] / weights.noise, 1)
        even = signal + (residuals * levels).sum(axis=1) + noise - white
        shares = (even[:, None] + white[:, None] * variance) ** -2
        levels = shares @ power.T / shares.sum(axis=1, keepdims=True)
    fisher = (ell + 0.5) * len(inside) / survey.region.npix * shares.sum(axis=1) / len(sampled)
    response = fisher * watched / (fisher @ watched**2)
    error = (fisher @ watched**2) ** -0.5
    return Forecast(
        kept, caution, weights, levels, response, error, response @ (residuals * levels)
    )


def best_choice(
    foregrounds: FittedForegrounds, brightness: Brightness, goal: Goal
) -> tuple[np.ndarray, float]:
    """Choose the part of the user's mask and the caution that give the least error.

    Both vary continuously, so that a slight change of the maps cannot make the result jump.
    """
    inside, given = foregrounds.survey.inside, (foregrounds, brightness, goal)
    whole = forecast_of(*given, inside, 1.0)
    if not goal.field or not whole.mimicked.any():
        return inside, 1.0
    harm = whole.mimicked / np.average(whole.levels, 0, whole.response) @ brightness.power

    def choice(cut: float, log_caution: float) -> tuple[np.ndarray, float]:
        return inside & (harm <= np.quantile(harm[inside], 1 - cut)), float(np.exp(log_caution))

    def cost(cut: float, log_caution: float) -> float:
        error = forecast_of(*given, *choice(cut, log_caution)).total_error
        return float(np.log(error)) + _COST_OF_CUT * cut + _COST_OF_CAUTION * log_caution

    def least(function: Callable[[float], float], most: float) -> float:
        found = optimize.minimize_scalar(function, bounds=(0, most), options={"xatol": most / 100})
        return float(found.x)

    cut = log_caution = 0.0
    for _ in range(2):
        cut = least(partial(cost, log_caution=log_caution), 1 - _LEAST_KEPT)
        log_caution = least(partial(cost, cut), np.log(_MOST_CAUTION))
    return choice(cut * (cut > _LEAST_CUT), log_caution)
