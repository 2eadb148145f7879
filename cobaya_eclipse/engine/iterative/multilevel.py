"""The multilevel term of the preconditioner, which follows the mask.

K = I + s^T A s is about 1 under the mask, and about the signal-to-noise ratio on the observed sky.
No function of l approximates both. So the signal is written as a sum of Gaussian blobs, in levels
whose widths lie an octave apart, and each blob is divided by its own diagonal entry of K:

    s K^-1 s^T  ~  sum over the levels j of  g_j Y_j^T w_j Y_j g_j.

Here g_j^2 is the level's part of C_l, Y_j is a scalar synthesis on a grid that resolves it, and
w_j is each grid point's area divided by that diagonal entry. This is multilevel diagonal scaling
(Zhang 1992, Numer. Math. 63, 521). Seljebotn et al. 2014 (arXiv:1308.5299) meet the same difficulty
with a multigrid solver. For E and B the blobs are Gaussian in the potential whose second
derivatives are Q and U, so that each is compact and also pure E or pure B.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import ducc0
import numpy as np

from .operator import NoiseWeight

# These constants set the number and the cost of the iterations, and not the solution. They were
# tuned on benchmarks/iterative.py, and a factor of two in any of the first four matters little.
# The levels cover the multipoles up to the last whose signal-to-noise ratio in power exceeds this.
STRONG_SIGNAL = 25.0
# A level's band limit is the last multipole at which its own signal-to-noise ratio exceeds this.
_BAND_LIMIT_SNR = 8.0
# A Gaussian can fall more slowly than the signal, so a level's power is capped at this times C_l.
_POWER_CAP = 2.0
# The noise term s^T A s enters a blob's diagonal entry of K with this factor.
_NOISE_TERM_WEIGHT = 0.5
# The levels are fitted from this share of the dense block's lmax on, so that the two overlap.
_FIT_FROM = 0.75
# T gets this many more levels at the wide end. Unlike E and B, a scalar blob has its greatest power
# at the lowest l, and it takes wider ones to follow a C_l that falls steeply.
_EXTRA_SCALAR_LEVELS = 2
# Each ring of a grid has this many spare points, which matter for the short rings near the poles.
_SPARE_RING_POINTS = 4


@dataclass(frozen=True)
class Level:
    """One level of the multilevel preconditioner: all the blobs of one width in one field.

    Attributes
    ----------
    places
        The indices of the a_lm within the level's band limit.
    window
        g at each of those a_lm.
    weights
        w at each point of the grid.
    grid
        ducc0's arguments for a transform on the level's grid.
    """

    field: int
    places: np.ndarray
    window: np.ndarray
    weights: np.ndarray
    grid: dict[str, Any]

    def __call__(self, alm: np.ndarray, threads: int) -> np.ndarray:
        """Apply g Y^T w Y g to (fields, a_lm), and return the result at `places`."""
        smoothed = (alm[self.field, self.places] * self.window)[None]
        amplitudes = ducc0.sht.synthesis(alm=smoothed, nthreads=threads, **self.grid)
        amplitudes *= self.weights
        weighted = ducc0.sht.adjoint_synthesis(map=amplitudes, nthreads=threads, **self.grid)
        return np.asarray(self.window * weighted[0])


def _grid(lmax: int) -> tuple[dict[str, Any], np.ndarray]:
    """Lay out rings of evenly spread points that resolve `lmax`, and give each point's area."""
    n_rings = lmax + 2
    theta = (np.arange(n_rings) + 0.5) * np.pi / n_rings
    least_points = [int(2 * n_rings * sine) + _SPARE_RING_POINTS for sine in np.sin(theta)]
    points = np.array([ducc0.fft.good_size(least, True) for least in least_points])
    rings = {
        "theta": theta,
        "nphi": points.astype(np.uint64),
        "phi0": np.zeros(n_rings),
        "ringstart": (np.cumsum(points) - points).astype(np.uint64),
    }
    area = 4 * np.pi * np.sin(theta) / np.sin(theta).sum() / points
    return rings | {"spin": 0, "lmax": lmax}, np.repeat(area, points)


def _level_spectra(cl: np.ndarray, scalar: bool, lmin: int, lmax: int) -> np.ndarray:
    """Split `cl` into (levels, multipoles) spectra whose sum fits it from `lmin` to `lmax`.

    Each is an amplitude times exp(-sigma^2 l (l + 1)), and for E and B also times
    (l + 2)! / (l - 2)!. The narrowest has sigma = sqrt(2) / lmax, where that product peaks at
    `lmax`. The amplitudes are a non-negative least-squares fit to the relative error, with the
    weight 1 / l so that every octave counts alike.
    """
    from scipy.optimize import nnls

    ell, fitted = np.arange(len(cl), dtype=float), slice(lmin, lmax + 1)
    spin_factor = (ell >= 2) * (1.0 if scalar else np.abs((ell**2 - 1) * ell * (ell + 2)))
    n_levels = int(np.log2(lmax / lmin)) + 1 + _EXTRA_SCALAR_LEVELS * scalar
    sigmas = 2**0.5 / lmax * 2.0 ** np.arange(n_levels)
    shapes = spin_factor * np.exp(-np.outer(sigmas**2, ell * (ell + 1)))
    design = shapes[:, fitted] / cl[fitted] / ell[fitted] ** 0.5
    scales = design.max(axis=1)
    amplitudes = nnls(design.T / scales, ell[fitted] ** -0.5)[0] / scales
    return np.asarray(np.minimum(amplitudes[:, None] * shapes, _POWER_CAP * cl))


def _squared_blob_window(level_cl: np.ndarray, spin: int) -> np.ndarray:
    """Compute the window that smooths a map by the square of a blob's profile.

    It is 1 at l = 0, and reaches twice the band limit of `level_cl`. The blob is put at the pole,
    so that Gauss-Legendre quadrature along one meridian is enough.
    """
    lmax, n_nodes = len(level_cl) - 1, 2 * len(level_cl)
    ones = np.ones(n_nodes, np.uint64)
    meridian = {"theta": ducc0.misc.GL_thetas(n_nodes), "nphi": ones, "phi0": np.zeros(n_nodes)}
    meridian |= {"ringstart": np.cumsum(ones) - ones, "mmax": 0}
    alm = np.zeros((1 + spin // 2, lmax + 1), complex)
    alm[0] = np.sqrt(level_cl * (2 * np.arange(lmax + 1) + 1))
    profile = ducc0.sht.synthesis(alm=alm, spin=spin, lmax=lmax, **meridian)[:1]
    weighted = profile**2 * ducc0.misc.GL_weights(n_nodes, 1)
    window = ducc0.sht.adjoint_synthesis(map=weighted, spin=0, lmax=2 * lmax, **meridian)[0].real
    return np.asarray(window / window[0] / np.sqrt(2 * np.arange(2 * lmax + 1) + 1))


def _levels(operator: NoiseWeight, field: int, cl: np.ndarray) -> Iterator[Level]:
    """Build one field's levels. It has none unless its signal is strong above the dense block."""
    transform, weight, ell = operator.transform, operator.mean_weight[field], np.arange(len(cl))
    # A signal that is still strong at the last multipole would make the narrowest blobs ring. So
    # it is tapered to _BAND_LIMIT_SNR there, and the cube keeps the taper away from the low l.
    tapered = cl * np.maximum(cl[-1] * weight / _BAND_LIMIT_SNR, 1) ** -((ell / ell[-1]) ** 3)
    last_strong = ell[tapered * weight > STRONG_SIGNAL].max(initial=0)
    if last_strong <= operator.dense.lmax:
        return
    scalar, first_fitted = transform.fields[field] == "T", int(_FIT_FROM * operator.dense.lmax)
    for spectrum in _level_spectra(tapered, scalar, max(2, first_fitted), last_strong):
        lmax = int(ell[spectrum * weight > _BAND_LIMIT_SNR].max(initial=0))
        if not lmax:
            continue
        level_cl, (grid, area), n_modes = spectrum[: lmax + 1], _grid(lmax), 2 * ell[: lmax + 1] + 1
        # A blob p has the diagonal entry p^T S^-1 p + p^T A p. The ratio of the second term to the
        # first is its local signal-to-noise ratio, and comes from N^-1 smoothed by p^2.
        smoothing = _squared_blob_window(level_cl, 0 if scalar else 2)
        alm = transform.scalar_alm(operator.weights[field], smoothing)
        local_snr = ducc0.sht.synthesis(alm=alm, **grid | {"lmax": 2 * lmax})
        local_snr *= (n_modes @ level_cl) / (n_modes @ (level_cl / cl[: lmax + 1]))
        places = np.flatnonzero(transform.ell[::2] <= lmax)
        weights = area / (1 + _NOISE_TERM_WEIGHT * np.abs(local_snr))
        yield Level(field, places, np.sqrt(level_cl)[transform.ell[2 * places]], weights, grid)


class MultilevelPreconditioner:
    """An approximation to the sky's posterior covariance (S^-1 + A)^-1, on packed vectors.

    It is meant for the masked sky, where the diagonal term of the preconditioner fails.

    Parameters
    ----------
    cl
        (multipoles, fields): each field's power in the map given the other fields, 1 / (S^-1)_ff.

    Attributes
    ----------
    covered
        (multipoles, fields): the share of that power which the levels hold.
    """

    def __init__(self, operator: NoiseWeight, cl: np.ndarray) -> None:
        self._transform, self.covered = operator.transform, 0 * cl
        self._levels = [
            level
            for field, field_cl in enumerate(cl.T)
            for level in _levels(operator, field, field_cl)
        ]
        for level in self._levels:
            # The first a_lm are those of m = 0, and so they run over l.
            ells = slice(level.grid["lmax"] + 1)
            self.covered[ells, level.field] += level.window[ells] ** 2 / cl[ells, level.field]

    def __call__(self, packed: np.ndarray, threads: int) -> np.ndarray:
        alm = self._transform.to_alm(packed)
        result = np.zeros_like(alm)
        for level in self._levels:
            result[level.field, level.places] += level(alm, threads)
        return self._transform.from_alm(result)
