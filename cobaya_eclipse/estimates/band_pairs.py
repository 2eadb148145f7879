"""The spectra of pairs of frequency bands that one filter has weighted, and their covariance.

The bands are sums of independent Gaussian sources: the CMB, the foregrounds, and each band's noise.
By Wick's theorem the covariance of their spectra is a sum, over pairs of sources, of the scatter
that the two sources' cross-spectrum has. n draws of each source give n^2 samples of that scatter,
with all that the mask, uneven noise and the leakage of E into B do to it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from .binning import Binning

# The covariance spans the square of a bright foreground's power over the noise's, which can be
# more than double precision holds. This share of each variance is added, so that it has an inverse.
_ROUNDING_MARGIN = 1e-14


@dataclass(frozen=True)
class Source:
    """Maps that may correlate with each other, but with no other source's.

    Attributes
    ----------
    mixing
        (bands, maps): how much of each map each band holds.
    filtered
        (modes from l = 2, E and B, maps, draws): u = Y^T C^-1 x.
    bias_draws
        How many draws gave the mean power that is subtracted for it; infinite if none is.
    """

    mixing: np.ndarray
    filtered: np.ndarray
    bias_draws: float = np.inf


def crossed_power(binning: Binning, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """1/2 u^T D v in flat bins, for every u and v of two (modes from l = 2, E and B, n) arrays.

    The result is (EE, BB and the mean of EB and BE, bins, left's n, right's n).
    """
    power = []
    for low, high in zip(binning.low, binning.high, strict=True):
        span = slice(low**2 - 4, (high + 1) ** 2 - 4)
        (e, b), (other_e, other_b) = (modes[span].swapaxes(0, 1).copy() for modes in (left, right))
        power.append([e.T @ other_e, b.T @ other_b, e.T @ other_b + b.T @ other_e])
    return np.asarray(np.swapaxes(power, 0, 1) / 2)


def _scatter(binning: Binning, decoupling: np.ndarray, first: Source, second: Source) -> np.ndarray:
    """(spectra, pairs of maps, bins, pairs of maps, bins): the covariance of the cross-spectra."""
    (maps, draws), (other_maps, other_draws) = first.filtered.shape[2:], second.filtered.shape[2:]
    left, right = (
        source.filtered.reshape(len(source.filtered), 2, -1) for source in (first, second)
    )
    estimates = np.tensordot(decoupling, crossed_power(binning, left, right), 2)
    spectra, bins = decoupling.shape[:2]
    samples = estimates.reshape(spectra, bins, maps, draws, other_maps, other_draws)
    samples = samples.transpose(0, 2, 4, 1, 3, 5).reshape(spectra, -1, draws * other_draws)
    if first is second:  # a draw is not independent of itself
        samples = samples[..., ~np.eye(draws, dtype=bool).ravel()]
    moments = samples @ samples.swapaxes(1, 2) / samples.shape[-1]
    return np.asarray(moments.reshape(spectra, maps * other_maps, bins, -1, bins))


def pair_covariance(
    binning: Binning, decoupling: np.ndarray, sources: Sequence[Source]
) -> np.ndarray:
    """(spectra, pairs, bins, pairs, bins). Pairs of bands run (1, 1), (1, 2), ... (2, 2), ...

    `decoupling` is (spectra, bins, 3, all bins), and takes `crossed_power` to the estimates.
    """
    a, b = np.triu_indices(len(sources[0].mixing))
    spectra, bins = decoupling.shape[:2]
    total = np.zeros((len(a), len(a), spectra, bins, bins))
    for first, second in combinations_with_replacement(sources, 2):
        shares = first.mixing[:, None, :, None] * second.mixing[None, :, None, :]
        shares = (shares[a, b] + shares[b, a]).reshape(len(a), -1)
        held = np.flatnonzero(shares.any(axis=1))
        scatter = _scatter(binning, decoupling, first, second)
        if first is second:  # the shares count it twice; and its subtracted mean has an error too
            scatter *= (1 + 1 / first.bias_draws) / 2
        total[np.ix_(held, held)] += np.einsum(
            "ap,spiqj,bq->absij", shares[held], scatter, shares[held], optimize=True
        )
    np.einsum("aasii->asi", total)[...] *= 1 + _ROUNDING_MARGIN
    return total.transpose(2, 0, 3, 1, 4)
