"""Posteriors of one parameter under a flat prior, for many skies at once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..runtime.progress import stage


def _tabulate(loglike: Callable[[float], np.ndarray], grid: np.ndarray) -> np.ndarray:
    values = []
    with stage("Posteriors", len(grid)) as advance:
        for point in grid:
            values.append(loglike(float(point)))
            advance(1)
    return np.array(values)


@dataclass(frozen=True)
class Posteriors:
    """A cumulative curve for each sky. Both arrays are (skies, points)."""

    grid: np.ndarray
    cumulative: np.ndarray

    @classmethod
    def tabulated(cls, grid: np.ndarray, values: np.ndarray) -> "Posteriors":
        """Integrate the posteriors from the (points, skies) ln L on a fine grid."""
        density = np.exp(values - values.max(axis=0)).T
        mass = np.cumsum((density[:, 1:] + density[:, :-1]) * np.diff(grid), axis=1)
        cumulative = np.pad(mass / mass[:, -1:], ((0, 0), (1, 0)))
        return cls(np.broadcast_to(grid, cumulative.shape), cumulative)

    @classmethod
    def of(cls, loglike: Callable[[float], np.ndarray], guess: float) -> "Posteriors":
        """The posteriors of r under a flat prior on r >= 0.

        `guess` is any scale of r. The grid grows from it until it holds every posterior.
        """
        top, coarse = guess, [loglike(0.0), loglike(guess)]
        while (coarse[-1] > np.max(coarse, axis=0) - 12).any() and top < 1e6 * guess:
            top *= 2
            coarse.append(loglike(top))
        grid = top * np.linspace(0, 1, 400) ** 3
        return cls.tabulated(grid, _tabulate(loglike, grid))

    @classmethod
    def between(cls, loglike: Callable[[float], np.ndarray], nodes: np.ndarray) -> "Posteriors":
        """The posteriors between the first node and the last, from a spline through ln L."""
        from scipy.interpolate import CubicSpline

        grid = np.linspace(nodes[0], nodes[-1], 1000)
        values = _tabulate(loglike, nodes)
        values = np.maximum(values - values.max(axis=0), -1e9)
        return cls.tabulated(grid, CubicSpline(nodes, values)(grid))

    @classmethod
    def joined(cls, parts: Sequence[tuple[np.ndarray, "Posteriors"]]) -> "Posteriors":
        """Merge the posteriors of groups of skies, each given with its positions in the whole."""
        order = np.argsort(np.concatenate([which for which, _ in parts]))
        return cls(
            np.concatenate([part.grid for _, part in parts])[order],
            np.concatenate([part.cumulative for _, part in parts])[order],
        )

    def quantile(self, share: float) -> np.ndarray:
        """(skies,): the value below which this share of the posterior lies."""
        pairs = zip(self.grid, self.cumulative, strict=True)
        return np.array([np.interp(share, curve, grid) for grid, curve in pairs])

    def width(self) -> np.ndarray:
        """(skies,): half of the central 68% interval."""
        return np.asarray((self.quantile(0.8413) - self.quantile(0.1587)) / 2)

    def rank(self, value: float) -> np.ndarray:
        """The posterior mass below a value: uniform over skies, if the posteriors are honest."""
        pairs = zip(self.grid, self.cumulative, strict=True)
        return np.array([np.interp(value, grid, curve) for grid, curve in pairs])

    def coverage(self, value: float, level: float) -> float:
        """The share of central intervals that hold a value."""
        return float(np.mean(np.abs(self.rank(value) - 0.5) <= level / 2))
