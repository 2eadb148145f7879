"""Where the data put the sky, and whether the fiducial is too far from there.

The sky model is fitted through the score form, on ladders of values. So the fit does not
depend on where it starts, and skies that are alike share one fiducial.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..estimates.expansion import Expansion
from ..forms.score import Score
from ..sky.model import NEUTRAL, SkyModel
from ..spectra import diagonal, outer, to_vector

_LADDERS = {
    "r": 3e-4 * (1.25 ** np.arange(42) - 1),
    "reionisation": 1.15 ** np.arange(-14, 15),
    "calibration": 1.03 ** np.arange(-16, 17),
    "A_lens": np.concatenate([[0], 1.15 ** np.arange(-16, 13)]),
    "pol_angle": np.sinh(np.arange(-30, 31) / 7) / 3,
    "A_residual": np.concatenate([[0], 1.3 ** np.arange(-16, 17)]),
}
# Any parameter but r moves only if -2 ln L gains this much by it: one that is known to be
# sampled, and any other.
_SIGNIFICANT = {True: 9.0, False: 20.0}
# The estimated error of a form, in sigma, above which the fiducial is too far.
TOLERATED = 0.05
# Past this error, another parameter must also gain this share of what r does.
_REMOTE, _REMOTE_SHARE = 0.1, 0.3


class Point(NamedTuple):
    """A sky. The nuisance parameters count from their fixed values.

    `reionisation` scales the E power below l = 16, and stands in for tau.
    """

    r: float = 0.0
    reionisation: float = 1.0
    calibration: float = 1.0
    A_lens: float = 1.0
    pol_angle: float = 0.0
    A_residual: float = 1.0

    def spectrum(self, sky: SkyModel, lmax: int) -> np.ndarray:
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
        bump = (self.reionisation - 1) / (1 + (np.arange(lmax + 1) / 16) ** 6)
        is_e = [field == "E" for field in sky.camb.fields]
        return np.asarray(dl * outer(np.sqrt(1 + np.outer(bump, is_e))))

    def __str__(self) -> str:
        words = {"reionisation": "low-l EE x", "pol_angle": "pol_angle +"}
        moved = [n for n in self._fields[1:] if getattr(self, n) != self._field_defaults[n]]
        others = (f"{words.get(n, n + ' x')} {getattr(self, n):.2f}" for n in moved)
        return ", ".join([f"r = {self.r:.2g}", *others])


@dataclass(frozen=True)
class Fit:
    """`point` is None where the fiducial fits no worse.

    `error` is that of the form there, in sigma, and `gain` is what the point gains in chi2.
    """

    point: Point | None
    error: float
    gain: float = 0.0

    @property
    def rejects_fiducial(self) -> bool:
        """By three sigma, which a sky drawn from the fiducial seldom does."""
        return self.gain > _SIGNIFICANT[True]

    @property
    def far(self) -> bool:
        return self.error > TOLERATED


def expected_error(expansion: Expansion, dl: np.ndarray) -> float:
    """Roughly how many sigma a form errs by, for a sky `dl` that is not its fiducial.

    The error follows the change of signal plus noise where the score form serves. The
    factors are fitted to the shifts from the exact posterior, on a space and a ground mask.
    """
    ell = np.arange(2, expansion.lmax + 1)
    change = diagonal(dl[ell] - expansion.fiducial[ell]) / diagonal(expansion.total)
    change[ell < expansion.lmin] = 0
    distance = float(np.abs(np.log(np.maximum(1 + change, 1e-6))).max())
    if expansion.low is None:
        return 0.1 * distance
    above = np.abs(change[ell > expansion.low.modes.lmax])
    error = max(0.3 * float(above.max()), 0.012 * distance) if above.size else 0.0
    if expansion.low.exact:
        return error
    # The iterative route's curvature is good only to some 5%.
    step = to_vector(dl[ell] - expansion.fiducial[ell], expansion.fields)
    return max(error, 0.06 * (float(np.abs(step @ expansion.fisher @ step)) ** 0.5 - 1))


def best_fits(
    expansion: Expansion, sky: SkyModel, varied: Collection[str] = tuple(_LADDERS)
) -> list[Fit]:
    """For each map: the best r, with whichever of `varied` its data demand."""
    score, lmax = Score(expansion), expansion.lmax
    polarised = "E" in expansion.fields
    axes = [n for n in _LADDERS if n in varied and n != "r" and (polarised or n == "calibration")]
    axes = [name for name in axes if name != "A_residual" or sky.residual]
    tables: dict[tuple[str, Point], np.ndarray] = {}

    def along(axis: str, point: Point, which: int) -> tuple[float, Point]:
        def at(value: float) -> Point:
            return point._replace(**{axis: float(value)})

        if (key := (axis, at(0))) not in tables:
            tables[key] = score.deviance(
                np.array([at(v).spectrum(sky, lmax) for v in _LADDERS[axis]])
            )
        column = tables[key][:, which]
        return float(column.min()), at(_LADDERS[axis][column.argmin()])

    def fit(which: int) -> Fit:
        (deviance, point), moving = along("r", Point(), which), set()
        # From far off the score form is too rough to judge any other parameter.
        remote = expected_error(expansion, point.spectrum(sky, lmax)) > _REMOTE
        least = _REMOTE_SHARE * -deviance * remote
        for _ in range(12):
            trials = []
            for axis in axes:
                value, trial = along("r", along(axis, point, which)[1], which)
                needed = max(least, _SIGNIFICANT[axis in (*sky.free, "reionisation")])
                trials.append((value + (1e-3 if axis in moving else needed), value, trial, axis))
            if not trials or min(trials)[0] >= deviance:
                break
            _, deviance, point, axis = min(trials)
            moving.add(axis)
        if not deviance < -1e-6:
            return Fit(None, 0.0)
        gain, misfit, tail = -deviance, expansion.misfit, expansion.tail
        if tail and misfit is not None:  # the tails of few simulations flatten a large chi2
            gain *= (tail[1] + misfit[which]) / tail[0]
        return Fit(point, expected_error(expansion, point.spectrum(sky, lmax)), gain)

    return [fit(which) for which in range(len(expansion.score))]
