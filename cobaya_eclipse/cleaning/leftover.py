"""What the cleaning leaves in the CMB map, in forms that a covariance can take."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..engine.indexing import Pixels
from ..engine.transform import Transform
from .variation import Moments, Posterior, marginalise_other_indices

_DRAWS = 16
# The finer scales' C_l is a power law with one of these slopes, and counts from so many sigma.
_SLOPES, _SIGNIFICANT = np.arange(1.0, 4.1, 0.5), 4.0


def mean_spectrum(pixels: Pixels, maps: np.ndarray, lmax: int) -> np.ndarray:
    """The C_l of complex (pixels, maps), averaged over E, B and the maps, with no mask coupling."""
    transform, power = Transform(pixels, lmax), np.zeros(lmax + 1)
    for one in maps.T:
        packed = transform.analyse(transform.paint(np.concatenate([one.real, one.imag])))
        power += np.bincount(transform.ell, (packed**2).mean(axis=0))
    share = len(maps) / pixels.npix
    return power * pixels.area**2 / (2 * np.arange(lmax + 1) + 1) / share / maps.shape[1]


def summarised(
    left: Posterior, noise: np.ndarray, pixels: Pixels, lmax: int, most: int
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


class FinerScales(NamedTuple):
    """The C_l left in the CMB map, the chi2 accounted for, and the rms of each index it implies."""

    cl: np.ndarray
    chi2: float
    index_rms: np.ndarray


def finer_scales(
    moments: Moments,
    own: Sequence[int],
    spread: np.ndarray,
    pixels: Pixels,
    first: int,
    beam: np.ndarray,
) -> FinerScales:
    """What the variation of one component's indices leaves from l = `first` on.

    `moments` hold what the fields have not explained. Their power beyond the noise is taken to
    be shared among the indices `own` as the fields' covariance `spread` says.
    """
    values, vectors = np.linalg.eigh(spread)
    turn = vectors * np.sqrt(np.maximum(values, 0))
    measured, precision = marginalise_other_indices(moments, own)
    gain, ell = turn.T @ precision @ turn, np.arange(len(beam))
    noise, response = np.einsum("pii->", gain) / len(gain), (gain**2).sum() / len(gain)
    counts = (4 * ell + 2) * len(gain) / pixels.npix
    shapes = (ell >= first) * beam**2 / np.maximum(ell, 1) ** _SLOPES[:, None]
    sizes = np.sqrt(shapes**2 @ counts)
    nothing = FinerScales(0 * beam, 0.0, np.zeros(len(own)))
    if not response or not sizes.all():
        return nothing
    excess = len(own) * mean_spectrum(pixels, measured @ turn, ell[-1]) - noise * pixels.area
    amounts = shapes @ (counts * excess) / sizes
    best = amounts.argmax()
    if amounts[best] < _SIGNIFICANT * np.sqrt(2 * response) * pixels.area:
        return nothing
    cl = shapes[best] * amounts[best] / sizes[best] / response
    leak = ((moments.leak[:, own] @ turn) ** 2).sum(axis=1).mean()
    polarised = np.mean(np.abs(moments.amplitude[:, own[0]]) ** 2) / 2
    index_variance = spread.diagonal() * ((2 * ell + 1) @ cl) / (4 * np.pi) / polarised
    return FinerScales(leak * cl, float(counts @ cl * noise / pixels.area), np.sqrt(index_variance))
