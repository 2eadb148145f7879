"""What the cleaning leaves in the CMB map, in forms that a covariance can take."""

from collections.abc import Sequence

import numpy as np

from ..engine.indexing import Pixels
from ..engine.transform import Transform
from .variation import Moments, Uncertainty, alone

_DRAWS = 16
# Finer scales are measured in bands this wide, and count if they stand this many sigma out.
_WIDTH, _SIGNIFICANT = 16, 2.0


def mean_spectrum(pixels: Pixels, maps: np.ndarray, lmax: int) -> np.ndarray:
    """The C_l of complex (pixels, maps), averaged over E, B and the maps, with no mask coupling."""
    transform, power = Transform(pixels, lmax), np.zeros(lmax + 1)
    for one in maps.T:
        packed = transform.analyse(transform.paint(np.concatenate([one.real, one.imag])))
        power += np.bincount(transform.ell, (packed**2).mean(axis=0))
    share = len(maps) / pixels.npix
    return power * pixels.area**2 / (2 * np.arange(lmax + 1) + 1) / share / maps.shape[1]


def summarised(
    left: Uncertainty, noise: np.ndarray, pixels: Pixels, lmax: int, most: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Up to `most` (Q and U pixels, modes) that stand highest above the (pixels,) noise.

    With them come the C_l of the other modes, and the C_l of all.
    """
    rng, weight = np.random.default_rng(0), 1 / noise[:, None]
    chosen = np.eye(left.size, most)[:, : left.size]
    if 0 < most < left.size:
        start = rng.standard_normal((left.size, most))
        chosen = np.linalg.qr(left.transposed(weight * left.times(start)))[0]
    modes, draws = left.times(chosen), rng.standard_normal((left.size, _DRAWS))
    weight /= np.sqrt(np.mean(weight**2))
    rest, whole = (
        mean_spectrum(pixels, weight * left.times(one), lmax)
        for one in (draws - chosen @ (chosen.T @ draws), draws)
    )
    return np.vstack([modes.real, modes.imag]), rest, whole


def finer_scales(
    moments: Moments, own: Sequence[int], spread: np.ndarray, pixels: Pixels, first: int, lmax: int
) -> tuple[np.ndarray, float]:
    """The C_l that one component leaves from l = `first` on, and the chi2 that it accounts for.

    `moments` hold what the fields have not explained. Their power beyond the noise is taken to
    be shared among the indices `own` as the fields' covariance `spread` says.
    """
    values, vectors = np.linalg.eigh(spread)
    turn, (measured, precision) = vectors * np.sqrt(np.maximum(values, 0)), alone(moments, own)
    gain = turn.T @ precision @ turn
    noise, response = np.einsum("pii->", gain) / len(gain), (gain**2).sum() / len(gain)
    result, counts = np.zeros(lmax + 1), (4 * np.arange(lmax + 1) + 2) * len(gain) / pixels.npix
    if not response > 1e-30:
        return result, 0.0
    level = noise * pixels.area
    excess = len(own) * mean_spectrum(pixels, measured @ turn, lmax) - level
    for start in range(first, lmax + 1, _WIDTH):
        band = slice(start, start + _WIDTH)
        mean = np.average(excess[band], weights=counts[band])
        if mean > _SIGNIFICANT * response**0.5 * pixels.area * np.sqrt(2 / counts[band].sum()):
            result[band] = mean / response
    leak = ((moments.leak[:, own] @ turn) ** 2).sum(axis=1).mean()
    return leak * result, float(counts @ result * noise / pixels.area)
