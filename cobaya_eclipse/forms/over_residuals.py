"""A likelihood under a residual of uncertain size: averaged over it, or with it sampled."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np
from scipy import stats

# A sky's D_l, or r.
Sky = TypeVar("Sky")


@dataclass(frozen=True, eq=False)
class OverStrata(Generic[Sky]):
    """`each` gives the (strata, maps) ln L. The strata have these `weights`, and mimic these r."""

    each: Callable[[Sky], np.ndarray]
    weights: np.ndarray
    mimicked: np.ndarray | None

    def __call__(self, sky: Sky) -> np.ndarray:
        return np.asarray(np.logaddexp.reduce(self.each(sky) + np.log(self.weights)[:, None]))

    @property
    def can_be_sampled(self) -> bool:
        return self.mimicked is not None and bool((np.diff(self.mimicked) > 0).all())

    @cached_property
    def _pull(self) -> Callable[..., np.ndarray]:
        """The unit Gaussian with the quantile of a mimicked r. It is straight past the strata."""
        from scipy.interpolate import PchipInterpolator  # slow to import

        assert self.mimicked is not None
        edges = stats.norm.ppf(np.clip(np.cumsum([0, *self.weights]), 0, 1))
        pulls, r = -np.diff(stats.norm.pdf(edges)) / self.weights, self.mimicked
        far = np.arange(1, 40)
        r, pulls = (
            np.concatenate([x[0] - far[::-1] * (x[1] - x[0]), x, x[-1] + far * (x[-1] - x[-2])])
            for x in (r, pulls)
        )
        return PchipInterpolator(r, pulls, extrapolate=False)  # type: ignore[no-any-return]

    def at(self, sky: Sky, mimicked: float) -> float:
        """The first map's ln L for a residual that mimics this r, plus the ln p of that size."""
        assert self.mimicked is not None
        pull, slope = (float(self._pull(mimicked, order)) for order in (0, 1))
        loglikes = self.each(sky)[:, 0]
        if not slope > 0:
            return -np.inf
        with np.errstate(invalid="ignore"):
            loglike = np.nan_to_num(
                np.interp(mimicked, self.mimicked, loglikes), nan=-np.inf, neginf=-np.inf
            )
        return float(loglike - pull**2 / 2 + np.log(slope / np.sqrt(2 * np.pi)))
