"""The hybrid form: exact up to a low multipole, and the score form above it.

    D(c) = D_exact(c at low l) + D_score(c) - D_score(c at low l),    D = -2 ln L,

where "c at low l" holds the other multipoles at the fiducial. Where the low block's matrix
is only close, the last term takes that block's own slope, so that the whole has the true one.
"""

import math
from collections.abc import Callable

import numpy as np

from ..engine.dense.exact import diagonalise
from ..estimates.expansion import Expansion, unclaimed_score
from .block import Block, moved
from .exact import ExactInR
from .score import Score

# The low block keeps this share of the fiducial. Taking all of it out would cancel digits
# in proportion to the signal-to-noise ratio.
_LEFT_IN = 1e-5
# The score part is tabulated in ln(r + _KNEE), from r = 0 to _LARGEST_R.
_KNEE, _LARGEST_R, _NODES = 1e-5, 10.0, 700


class Hybrid:
    """-2 ln L of each map, 0 at the fiducial. With no low block it is the score form."""

    def __init__(self, expansion: Expansion) -> None:
        self._expansion, self._score, low = expansion, Score(expansion), expansion.low
        self._above = low.modes.lmax if low else 1
        self._slope = unclaimed_score(expansion, low) if low and not low.exact else None
        self._block: Block | None = None
        self._reference = np.zeros(len(expansion.score))
        if low:
            fiducial = expansion.fiducial
            matrix, filtered = moved(low, (_LEFT_IN - 1) * fiducial)
            self._block = Block(matrix, filtered, low.modes, _LEFT_IN * fiducial)
            self._reference = self._block(fiducial)

    def _high(self, dl: np.ndarray) -> np.ndarray:
        if self._above >= self._expansion.lmax and self._slope is None:
            return np.zeros((*dl.shape[:-3], len(self._reference)))
        return self._score.deviance(dl, self._above, self._slope)

    def __call__(self, dl: np.ndarray) -> np.ndarray:
        low = self._block(dl) - self._reference if self._block else 0.0
        return np.asarray(low + self._high(dl))

    def in_r(self, base: np.ndarray, slope: np.ndarray) -> Callable[[float], np.ndarray]:
        """ln L of base + r slope, at O(order) for each r."""
        from scipy.interpolate import CubicSpline

        low, exact, offset = self._expansion.low, None, 0 * self._reference
        if low and self._block:
            at_zero = moved(low, base - self._expansion.fiducial)
            exact = ExactInR(*diagonalise(*at_zero, low.modes, slope))
            offset = self._block(base) - self._reference

        def direct(r: np.ndarray) -> np.ndarray:
            return np.asarray(-0.5 * (offset + self._high(base + r[:, None, None, None] * slope)))

        step = math.log(1 + _LARGEST_R / _KNEE) / _NODES
        nodes = np.split(_KNEE * np.expm1(step * np.arange(_NODES + 1)), range(50, _NODES, 50))
        table = np.concatenate([direct(part) for part in nodes])
        smooth = np.isfinite(table).all()
        pieces = CubicSpline(np.arange(_NODES + 1), table).c.swapaxes(0, 1) if smooth else table

        def loglike(r: float) -> np.ndarray:
            if smooth and 0 <= r < 0.99 * _LARGEST_R:
                node, t = divmod(math.log1p(r / _KNEE) / step, 1)
                rest = np.dot((t**3, t**2, t, 1.0), pieces[int(node)])
            else:
                rest = direct(np.array([r]))[0]
            return np.asarray(rest + exact(r) if exact else rest)

        return loglike
