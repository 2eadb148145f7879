"""What either engine gives: y, F and b, and the exact likelihood of a few low multipoles."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ..spectra import turned_slopes
from .indexing import Modes


@dataclass(frozen=True)
class Statistics:
    """Vectors over the estimated values, with <y> = fisher @ D_l.

    For cross-spectra `fisher` is the response W, and `variance`, the covariance of
    y, differs from it. The last three hold one entry for each instrument.
    """

    coupled_power: np.ndarray  # (maps, values): 1/2 u^T D_i u
    noise_bias: np.ndarray
    signal_bias: np.ndarray  # from the fiducial above lmax
    fisher: np.ndarray
    variance: np.ndarray
    chi2: np.ndarray  # (instruments, maps)
    auto_fisher: np.ndarray
    auto_bias: np.ndarray  # noise_bias + signal_bias of the auto-spectrum

    @property
    def y(self) -> np.ndarray:
        return self.coupled_power - self.noise_bias - self.signal_bias

    def of_maps(self, which: np.ndarray) -> "Statistics":
        return replace(self, coupled_power=self.coupled_power[which], chi2=self.chi2[:, which])

    def turned(self, fields: str, degrees: float) -> "Statistics":
        """The statistics after Q + iU is turned by exp(2i angle), in the maps and the fiducial."""
        vectors = ("coupled_power", "noise_bias", "signal_bias", "auto_bias")
        axes = dict.fromkeys(vectors, 1) | dict.fromkeys(("fisher", "variance", "auto_fisher"), 2)
        return replace(
            self,
            **{k: turned_slopes(getattr(self, k), fields, degrees, n) for k, n in axes.items()},
        )

    def within(self, inside: np.ndarray, fiducial: np.ndarray) -> "Statistics":
        """The statistics of the C_l marked `inside`, with the others fixed at the fiducial's."""
        square, above = np.ix_(inside, inside), np.where(inside, 0, fiducial)
        return Statistics(
            self.coupled_power[:, inside],
            self.noise_bias[inside],
            (self.signal_bias + self.fisher @ above)[inside],
            self.fisher[square],
            self.variance[square],
            self.chi2,
            np.array([fisher[square] for fisher in self.auto_fisher]),
            (self.auto_bias + self.auto_fisher @ above)[:, inside],
        )


@dataclass(frozen=True)
class LowBlock:
    """M and the (size, maps) u at a few low multipoles: their whole likelihood.

    Where `exact` is false the matrix is only close, and can only correct the score form. It then
    comes closer by taking away W W^T, where W is the (size, any) `excess`.
    """

    modes: Modes
    matrix: np.ndarray
    filtered: np.ndarray
    exact: bool = True
    excess: np.ndarray | None = None


def pair_count(counts: Sequence[int]) -> int:
    """How many cross-spectra the maps of these groups have."""
    return sum(counts) * (sum(counts) - 1) // 2


def mean_power(
    filtered: Sequence[np.ndarray], product: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> np.ndarray:
    """A map's product with itself, or the mean product of all pairs of several."""
    if len(filtered) == 1:
        return product(filtered[0], filtered[0])
    total, before = product(filtered[0], filtered[1]), filtered[0]
    for last, current in pairwise(filtered[1:]):
        before = before + last
        total += product(before, current)
    return np.asarray(total / pair_count([len(filtered)]))
