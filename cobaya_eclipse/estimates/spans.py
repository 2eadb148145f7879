"""Ranges of multipoles of every width, so that a fault shows whether it is narrow or wide."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..spectra import diagonal, names, pairs, to_vector

# A message names no more ranges than this, the worst first, so that it stays a few lines long.
_MOST_NAMED = 6


@dataclass(frozen=True)
class Spans:
    """The same ranges for each spectrum of `fields`, from `low` to `high`. The last is the widest.

    `weights` is (spectra, spans, values): times y, it gives the coupled power in each range, with
    every well-measured mode counting alike. The first `finest` ranges do not overlap.
    """

    fields: str
    low: np.ndarray
    high: np.ndarray
    finest: int
    weights: np.ndarray

    @classmethod
    def of(cls, fields: str, total: np.ndarray, first: int, upper_edges: Sequence[int]) -> "Spans":
        """Merge the narrowest bins into ranges. `total` is the signal plus noise from l = 2."""
        ends, count = np.array([first - 1, *upper_edges]), len(upper_edges)
        ranges, width = [], 1
        while width < 2 * count:
            starts = range(0, max(count - width // 2, 1), max(width // 2, 1))
            ranges += [(ends[a] + 1, ends[min(a + width, count)]) for a in starts]
            width *= 2
        low, high = np.transpose([*dict.fromkeys(ranges), (first, ends[-1])])
        ell, (rows, cols) = np.arange(2, len(total) + 2), pairs(fields)
        inside = np.tile((ell >= low[:, None]) & (ell <= high[:, None]), len(rows))
        # y is quadratic in C^-1 x. These columns take that back to each field, in units of its rms.
        back = (total / np.sqrt(diagonal(total))[:, None]).transpose(2, 0, 1)
        both = back[rows, :, :, None] * back[cols, :, None]
        both = (both + both.swapaxes(-1, -2)) / (1 + (rows == cols))[:, None, None, None]
        return cls(fields, low, high, count, to_vector(both, fields)[:, None] * inside)

    def variance(self, covariance: np.ndarray) -> np.ndarray:
        """(spectra, spans), from the covariance of y."""
        return np.asarray((self.weights @ covariance * self.weights).sum(axis=-1))

    def describe(self, sigmas: np.ndarray, limit: float) -> str:
        """In words, the narrowest ranges whose (spectra, spans) `sigmas` pass a limit."""
        holds = (self.low[:, None] <= self.low) & (self.high[:, None] >= self.high)
        holds &= (self.high - self.low)[:, None] > self.high - self.low
        found = []
        for name, row in zip(names(self.fields), sigmas, strict=True):
            for sign, word in ((1, "high"), (-1, "low")):
                fails = sign * row > limit
                marked = np.zeros(self.high.max() + 2, int)
                for span in np.flatnonzero(fails & ~(holds & fails).any(axis=1)):
                    marked[self.low[span] : self.high[span] + 1] = 1
                for before, last in np.flatnonzero(np.diff(marked)).reshape(-1, 2):
                    worst = (sign * row)[(self.low > before) & (self.high <= last)].max()
                    ell = f"{before + 1}" + f" to {last}" * bool(last > before + 1)
                    found.append((worst, f"{name} at l = {ell} ({worst:.0f} sigma {word})"))
        words = [text for _, text in sorted(found, reverse=True)]
        return ", ".join(words[:_MOST_NAMED]) + ", and more" * (len(words) > _MOST_NAMED)
