"""Fit the sky model to each map, to judge whether the fiducial is too far from the data.

The score and hybrid forms are expansions about the fiducial, and their error grows with the
distance from it. So r, and any other parameter that the data demand, is fitted through the score
form, and the forms' error at that best fit is estimated. If it is too large, the best fit can serve
as the next fiducial.

Each parameter takes values on a fixed grid. So the fit needs no starting guess, and skies that are
alike arrive at the same fiducial, whose Fisher matrix they can then share.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..estimates.expansion import Expansion
from ..forms.peak import climb
from ..forms.score import Score
from ..sky.model import NEUTRAL, SkyModel
from ..spectra import outer, root, to_vector, without_te

# The grids are geometric, because the forms' error follows the fractional change of the power. A
# finer grid would put the fiducial nearer to each sky, but fewer skies would share one.
_GRIDS = {
    "r": 3e-4 * (1.25 ** np.arange(42) - 1),  # 0 to 2.8, in steps of 25% well above 3e-4
    "reionisation": 1.15 ** np.arange(-14, 15),  # 0.14 to 7.1
    "calibration": 1.03 ** np.arange(-16, 17),  # 0.62 to 1.6
    "A_lens": np.concatenate([[0], 1.15 ** np.arange(-16, 13)]),  # 0, and 0.11 to 5.4
    "pol_angle": np.sinh(np.arange(-39, 40) / 7) / 3,  # to 44 degrees, in steps of 0.05 near 0
    "A_residual": np.concatenate([[0], 1.3 ** np.arange(-16, 17)]),  # 0, and 0.015 to 67
}
# `reionisation` scales EE below about this multipole, where the reionisation bump ends. The cut is
# 1 / (1 + (l / _BUMP_ELL)^_BUMP_STEEPNESS), which is smooth, and is down to 1.5% at twice that l.
_BUMP_ELL, _BUMP_STEEPNESS = 16, 6

# A parameter other than r leaves its default only if that lowers -2 ln L by this much, so that the
# fiducial seldom follows noise. It is 3 sigma for a parameter that is known to be sampled, and for
# `reionisation`. For any other it is 4.5 sigma.
_THREE_SIGMA_GAIN, _UNSAMPLED_GAIN = 9.0, 20.0
# The posterior of a sampled parameter lies at its best fit, noise or not. So in the end r and all
# of those move together, if that gains 1 sigma.
_JOINT_GAIN = 1.0
# An angle that is found so is rounded to this many degrees. The E that it then leaves in B is below
# the lensing.
_ANGLE_STEP = 0.05
# A parameter that has moved already moves again for any gain above this, which only ends the fit.
_REFINING_GAIN = 1e-3
# The fit moves one parameter at a time, at most this often. The limit only bounds the time.
_MOST_STEPS = 12
# A best fit that gains less than this is the fiducial itself, up to rounding.
_LEAST_GAIN = 1e-6
# Far from the fiducial the score form is too rough to judge any parameter but r. So past this
# estimated error in sigma, another parameter must also gain this share of what r gains.
_REMOTE_ERROR, _REMOTE_SHARE = 0.1, 0.3

# The estimated error of a form, in sigma, above which the fiducial is too far. It is half of the
# 0.1 sigma that the forms aim for, since the estimate is itself rough.
TOLERATED_FORM_ERROR = 0.05
# The coefficients of `estimated_form_error`, in sigma. They were fitted to the shifts from the
# exact posterior, on a space mask and a ground mask. The first is for the score form, and the other
# two are for the hybrid form.
_SCORE_ERROR, _HYBRID_HIGH_ERROR, _HYBRID_ERROR = 0.1, 0.3, 0.012
# The iterative route's curvature is good only to some 5%. That shifts the posterior by about this
# share of its distance from the fiducial.
_CURVATURE_ERROR = 0.06
# The least ratio of a sky's total power to the fiducial's. It only keeps the logarithm finite.
_LEAST_POWER_RATIO = 1e-6


class SkyPoint(NamedTuple):
    """A point in the sky model's parameters.

    The nuisance parameters count from their fixed values: `pol_angle` is added to its fixed value,
    and the others multiply theirs. `reionisation` scales the E power below l = 16, and stands in
    for tau.
    """

    r: float = 0.0
    reionisation: float = 1.0
    calibration: float = 1.0
    A_lens: float = 1.0
    pol_angle: float = 0.0
    A_residual: float = 1.0

    @staticmethod
    def parameters(sky: SkyModel) -> list[str]:
        """The names of the parameters that change the spectra of a sky model, beginning with r."""
        if "E" not in sky.camb.fields:
            return ["r", "calibration"]
        return [name for name in _GRIDS if name != "A_residual" or sky.residual]

    @staticmethod
    def bounds(name: str) -> tuple[float, float]:
        """The least and the greatest value that a fit gives a parameter."""
        return float(_GRIDS[name][0]), float(_GRIDS[name][-1])

    def spectrum(self, sky: SkyModel, lmax: int) -> np.ndarray:
        """The (multipoles, fields, fields) D_l of this sky, from l = 0."""
        fixed = NEUTRAL | dict(sky.fixed)
        dl = sky.at(
            self.r,
            lmax,
            calibration=fixed["calibration"] * self.calibration,
            A_lens=fixed["A_lens"] * self.A_lens,
            pol_angle=fixed["pol_angle"] + self.pol_angle,
            A_residual=fixed["A_residual"] * self.A_residual,
        )
        if self.reionisation == 1:
            return dl
        bump = (self.reionisation - 1) / (1 + (np.arange(lmax + 1) / _BUMP_ELL) ** _BUMP_STEEPNESS)
        is_e = [field == "E" for field in sky.camb.fields]
        return np.asarray(dl * outer(np.sqrt(1 + np.outer(bump, is_e))))

    def __str__(self) -> str:
        words = {"reionisation": "low-l EE x", "pol_angle": "pol_angle +"}
        others = (
            f"{words.get(name, name + ' x')} {getattr(self, name):.2f}"
            for name in self._fields[1:]
            if getattr(self, name) != self._field_defaults[name]
        )
        return ", ".join([f"r = {self.r:.2g}", *others])


@dataclass(frozen=True)
class Fit:
    """The best fit to one map.

    Attributes
    ----------
    point
        The best point on the grids, or None if the fiducial fits no worse.
    error
        The estimated error of the likelihood form at that point, in sigma.
    gain
        By how much the point lowers chi2 from its value at the fiducial.
    """

    point: SkyPoint | None
    error: float
    gain: float = 0.0

    @property
    def rejects_fiducial(self) -> bool:
        """Whether the fit is three sigma better, as it seldom is for a sky of the fiducial."""
        return self.gain > _THREE_SIGMA_GAIN

    @property
    def far(self) -> bool:
        """Whether the fiducial is too far from the best fit for the form to be trusted there."""
        return self.error > TOLERATED_FORM_ERROR


def _power_change(expansion: Expansion, dl: np.ndarray) -> np.ndarray:
    """(multipoles, fields) from l = 2: the fractional change of signal plus noise in a sky.

    For E and B these are the extremes over all their mixtures. So a sky that is turned is far from
    one that has the same BB from tensors.
    """
    ell = np.arange(2, expansion.lmax + 1)
    change, total = without_te(dl[ell] - expansion.fiducial[ell]), without_te(expansion.total)
    whitening = np.linalg.inv(root(total))
    extremes = np.linalg.eigvalsh(whitening @ change @ whitening.mT)
    return np.asarray(extremes * (ell >= expansion.lmin)[:, None])


def log_distance(expansion: Expansion, dl: np.ndarray) -> float:
    """The largest |ln| of the ratio of signal plus noise in a sky to that in the fiducial.

    An error bar is proportional to that sum, so this is also how far the fiducial's are off.
    """
    ratio = np.maximum(1 + _power_change(expansion, dl), _LEAST_POWER_RATIO)
    return float(np.abs(np.log(ratio)).max())


def estimated_form_error(expansion: Expansion, dl: np.ndarray) -> float:
    """Roughly by how many sigma the form shifts the posterior, for a sky `dl` off its fiducial.

    Let x_l be the ratio of signal plus noise in that sky to that in the fiducial, for each
    auto-spectrum. The score form's error is proportional to the largest |ln x_l|. The hybrid form's
    is a much smaller multiple of that, or a multiple of the largest |x_l - 1| above its low block,
    whichever is larger. It has none if an exact block covers every multipole.
    """
    ell, distance = np.arange(2, expansion.lmax + 1), log_distance(expansion, dl)
    if expansion.low is None:
        return _SCORE_ERROR * distance
    high_change, error = np.abs(_power_change(expansion, dl)[ell > expansion.low.modes.lmax]), 0.0
    if high_change.size:
        error = max(_HYBRID_HIGH_ERROR * float(high_change.max()), _HYBRID_ERROR * distance)
    if expansion.low.exact:
        return error
    step = to_vector(dl[ell] - expansion.fiducial[ell], expansion.fields)
    sigmas = float(np.abs(step @ expansion.fisher @ step)) ** 0.5
    return max(error, _CURVATURE_ERROR * (sigmas - 1))


def _rounded(name: str, value: float) -> float:
    if name == "pol_angle":
        return round(value / _ANGLE_STEP) * _ANGLE_STEP
    return float(_GRIDS[name][np.abs(_GRIDS[name] - value).argmin()])


class _GridSearch:
    """Minimises the score form's -2 ln L along one parameter's grid at a time.

    Each line of the grid is evaluated for all maps at once, and is kept for the next map.
    """

    def __init__(self, expansion: Expansion, sky: SkyModel) -> None:
        self._score, self._sky, self._lmax = Score(expansion), sky, expansion.lmax
        self._lines: dict[tuple[str, SkyPoint], np.ndarray] = {}

    def best_along(self, name: str, point: SkyPoint, map_index: int) -> tuple[float, SkyPoint]:
        """One map's least -2 ln L as the parameter `name` of `point` varies, and where that is."""

        def at(value: float) -> SkyPoint:
            return point._replace(**{name: float(value)})

        if (line := (name, at(0))) not in self._lines:
            spectra = [at(value).spectrum(self._sky, self._lmax) for value in _GRIDS[name]]
            self._lines[line] = self._score.deviance(np.array(spectra))
        deviances = self._lines[line][:, map_index]
        return float(deviances.min()), at(_GRIDS[name][deviances.argmin()])

    def best_in(self, names: list[str], point: SkyPoint, map_index: int) -> tuple[float, SkyPoint]:
        """The same as several vary together, which can follow a valley between them."""

        def at(values: np.ndarray) -> SkyPoint:
            return point._replace(**dict(zip(names, map(float, values), strict=True)))

        def deviance(values: np.ndarray) -> float:
            dl = at(values).spectrum(self._sky, self._lmax)
            return float(self._score.deviance(dl)[map_index])

        start, grids = np.array([getattr(point, k) for k in names]), [_GRIDS[k] for k in names]
        steps = [
            np.interp(x, grid, np.gradient(grid)) for x, grid in zip(start, grids, strict=True)
        ]
        bounds = np.array([SkyPoint.bounds(name) for name in names])
        found = climb(lambda values: -0.5 * deviance(values), start, np.array(steps), bounds)
        found = np.array([_rounded(*pair) for pair in zip(names, found, strict=True)])
        return deviance(found), at(found)


def best_fits(
    expansion: Expansion, sky: SkyModel, varied: Collection[str] = tuple(_GRIDS)
) -> list[Fit]:
    """Fit r to each map, along with whichever of the parameters `varied` its data demand.

    The fit is greedy. It starts with r alone. Each step then tries every other parameter, refits r
    after it, and takes the move that lowers -2 ln L most beyond that parameter's threshold.
    """
    search, lmax = _GridSearch(expansion, sky), expansion.lmax
    others = [name for name in SkyPoint.parameters(sky)[1:] if name in varied]
    sampled = (*sky.free, "reionisation")

    def fit(map_index: int) -> Fit:
        deviance, point = search.best_along("r", SkyPoint(), map_index)
        remote = estimated_form_error(expansion, point.spectrum(sky, lmax)) > _REMOTE_ERROR
        remote_gain = _REMOTE_SHARE * -deviance * remote
        thresholds = {
            name: max(remote_gain, _THREE_SIGMA_GAIN if name in sampled else _UNSAMPLED_GAIN)
            for name in others
        }
        for _ in range(_MOST_STEPS):
            trials = []
            for name in others:
                _, trial = search.best_along(name, point, map_index)
                trial_deviance, trial = search.best_along("r", trial, map_index)
                trials.append((trial_deviance + thresholds[name], trial_deviance, trial, name))
            if not trials or min(trials)[0] >= deviance:
                break
            _, deviance, point, moved = min(trials)
            thresholds[moved] = _REFINING_GAIN
        if (free := [name for name in others if name in sky.free]) and deviance < np.inf:
            joint = search.best_in(["r", *free], point, map_index)
            if joint[0] < deviance - max(remote_gain, _JOINT_GAIN):
                deviance, point = joint
        if not deviance < -_LEAST_GAIN:
            return Fit(None, 0.0)
        gain, misfit, tail = -deviance, expansion.misfit, expansion.tail
        if tail and misfit is not None:
            # With few simulations, -2 ln L = a ln(1 + chi2 / b) flattens a large chi2. Dividing by
            # its slope at the fiducial, a / (b + chi2), turns the gain back into one of chi2.
            gain *= (tail[1] + misfit[map_index]) / tail[0]
        return Fit(point, estimated_form_error(expansion, point.spectrum(sky, lmax)), gain)

    return [fit(map_index) for map_index in range(len(expansion.score))]
