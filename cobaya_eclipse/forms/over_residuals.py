"""A likelihood under a residual of uncertain size: averaged over it, or with it sampled."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from ..observation.residuals import NEGLIGIBLE_R

# A sky's D_l, or r.
Sky = TypeVar("Sky")


@dataclass(frozen=True, eq=False)
class OverStrata(Generic[Sky]):
    """`each` gives the (strata, maps) ln L. The strata have these `weights`, and mimic these r."""

    each: Callable[[Sky], np.ndarray]
    weights: np.ndarray
    mimicked: np.ndarray

    def __call__(self, sky: Sky) -> np.ndarray:
        return np.asarray(np.logaddexp.reduce(self.each(sky) + np.log(self.weights)[:, None]))

    @property
    def can_be_sampled(self) -> bool:
        return bool(np.ptp(self.mimicked) > NEGLIGIBLE_R)

    def at(self, sky: Sky, mimicked: float) -> float:
        """The first map's ln L for a residual that mimics this r, plus the ln p of that size.

        Each stratum is spread as a triangle, as far as its neighbours. So the integral over the
        size is the average over the strata.
        """
        r, loglikes = self.mimicked, self.each(sky)[:, 0]
        lowest = 2 * r[0] - r[1]
        nodes = np.array([max(lowest, 0) if r[0] > 0 else lowest, *r, 2 * r[-1] - r[-2]])
        if not nodes[0] < mimicked < nodes[-1] or not np.isfinite(peak := loglikes.max()):
            return -np.inf
        heights = 2 * self.weights * np.exp(loglikes - peak) / (nodes[2:] - nodes[:-2])
        with np.errstate(divide="ignore"):
            return float(peak + np.log(np.interp(mimicked, nodes, np.pad(heights, 1))))
