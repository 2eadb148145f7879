"""The hybrid form: the exact likelihood up to a low multipole, and the score form above it.

For a spectrum D, let D_low equal D in the low block and the fiducial at every other multipole. Then

    ln L(D) = ln L_exact(D_low) + ln L_score(D) - ln L_score(D_low).

So the coupling between low and high multipoles is kept, as the score form gives it. If the low
block's matrix is only approximate, the last term takes that block's own score, so that the sum
still has the true score at the fiducial.
"""

import math
from collections.abc import Callable

import numpy as np

from ..engine.dense.exact import diagonalise
from ..estimates.expansion import Expansion, score_beyond_low_block
from .block import Block, at_shifted_fiducial
from .exact import ExactInR
from .score import Score

# The low block is re-expanded about this share of the fiducial, so that nearly any sky exceeds it
# and takes the fast path of `Block`. Taking all of the fiducial out would cancel digits in
# proportion to the signal-to-noise ratio.
_BASE_SHARE = 1e-5
# For a fit of r alone, the score part is a cubic spline in ln(r + _R_KNEE), from r = 0 to
# _LARGEST_R. The nodes are evenly spaced below the knee, which is less than any experiment's error
# on r, and 2% apart above it. More of them would only cost time at the start.
_R_KNEE, _LARGEST_R, _INTERVALS = 1e-5, 10.0, 700
# The spline serves up to this share of _LARGEST_R, so that rounding cannot pass its last interval.
_SPLINE_REACH = 0.99
# The nodes are evaluated this many at a time, which bounds the memory.
_NODES_AT_ONCE = 50


class Hybrid:
    """The hybrid form of one expansion. With no low block it is the score form."""

    def __init__(self, expansion: Expansion) -> None:
        self._expansion, self._score_form, low = expansion, Score(expansion), expansion.low
        self._block_lmax = low.modes.lmax if low else 1
        self._remaining_score = (
            score_beyond_low_block(expansion, low) if low and not low.exact else None
        )
        self._block: Block | None = None
        self._block_at_fiducial = np.zeros(len(expansion.score))
        if low:
            fiducial = expansion.fiducial
            matrix, filtered = at_shifted_fiducial(low, (_BASE_SHARE - 1) * fiducial)
            self._block = Block(matrix, filtered, low.modes, _BASE_SHARE * fiducial)
            self._block_at_fiducial = self._block(fiducial)

    def _score_part(self, dl: np.ndarray) -> np.ndarray:
        """The (..., maps) -2 (ln L_score(D) - ln L_score(D_low))."""
        if self._block_lmax >= self._expansion.lmax and self._remaining_score is None:
            return np.zeros((*dl.shape[:-3], len(self._block_at_fiducial)))
        return self._score_form.deviance(dl, self._block_lmax, self._remaining_score)

    def __call__(self, dl: np.ndarray) -> np.ndarray:
        """Each map's -2 ln L, relative to the fiducial, at (multipoles, fields, fields) D_l."""
        exact_part = self._block(dl) - self._block_at_fiducial if self._block else 0.0
        return np.asarray(exact_part + self._score_part(dl))

    def in_r(self, base: np.ndarray, slope: np.ndarray) -> Callable[[float], np.ndarray]:
        """A fast function of r that gives each map's ln L for the spectrum base + r slope.

        The low block is diagonalised once, and the score part is tabulated once. Each call then
        takes a time in proportion to the number of modes in the block.
        """
        from scipy.interpolate import CubicSpline  # slow to import

        low, exact_in_r, block_at_base = self._expansion.low, None, 0 * self._block_at_fiducial
        if low and self._block:
            matrix, filtered = at_shifted_fiducial(low, base - self._expansion.fiducial)
            exact_in_r = ExactInR(*diagonalise(matrix, filtered, low.modes, slope))
            block_at_base = self._block(base) - self._block_at_fiducial

        def other_terms(r: np.ndarray) -> np.ndarray:
            """The (values of r, maps) ln L, but for the low block's change from r = 0."""
            spectra = base + r[:, None, None, None] * slope
            return np.asarray(-0.5 * (block_at_base + self._score_part(spectra)))

        spacing = math.log(1 + _LARGEST_R / _R_KNEE) / _INTERVALS
        nodes = _R_KNEE * np.expm1(spacing * np.arange(_INTERVALS + 1))
        batches = np.split(nodes, range(_NODES_AT_ONCE, _INTERVALS, _NODES_AT_ONCE))
        table = np.concatenate([other_terms(batch) for batch in batches])
        cubics = None
        if np.isfinite(table).all():
            cubics = CubicSpline(np.arange(_INTERVALS + 1), table).c.swapaxes(0, 1)

        def loglike(r: float) -> np.ndarray:
            if cubics is not None and 0 <= r < _SPLINE_REACH * _LARGEST_R:
                interval, t = divmod(math.log1p(r / _R_KNEE) / spacing, 1)
                others = np.dot((t**3, t**2, t, 1.0), cubics[int(interval)])
            else:
                others = other_terms(np.array([r]))[0]
            return np.asarray(others + exact_in_r(r) if exact_in_r else others)

        return loglike
