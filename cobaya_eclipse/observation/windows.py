"""Gaussian beams, and HEALPix pixel windows computed with no table."""

from functools import cache

import ducc0
import numpy as np
from scipy.special import eval_jacobi, eval_legendre

ARCMIN = np.pi / (180 * 60)

# The quadrature of the pixel window. With these three, tests/estimates/test_statistics.py finds it
# within 5e-4 of HEALPix's tables up to l = 4 Nside.
_NODES = 6  # Gauss-Legendre points along a pixel's edge
_SAMPLES = 32  # pixels along a face's edge
_TERMS = 12  # Chebyshev terms in the squared distance


def gaussian_beam(fwhm_arcmin: float, lmax: int, fields: str) -> np.ndarray:
    """(multipoles, fields), with the spin-2 form for E and B."""
    ell = np.arange(lmax + 1)[:, None]
    spin = np.array([0 if field == "T" else 2 for field in fields])
    variance = (fwhm_arcmin * ARCMIN) ** 2 / (8 * np.log(2))
    return np.exp(-0.5 * (ell * (ell + 1) - spin**2) * variance)


@cache
def _pair_distances(nside: int) -> tuple[np.ndarray, np.ndarray]:
    """A quadrature for the mean over pixels of a smooth function of 1 - cos(gamma).

    Gamma is the angle between two points of one pixel. Above Nside 32 a grid of
    pixels stands for each face, since their shapes change slowly.
    """
    # Past Nside 256 the shapes no longer change, and only their size does.
    shape_nside = min(nside, 256)
    fine = ducc0.healpix.Healpix_Base(shape_nside * 2**16, "RING")
    samples = min(shape_nside, _SAMPLES)
    corner = (np.arange(samples) + 0.5) * shape_nside / samples - 0.5
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    place = ((corner[:, None] + (nodes + 1) / 2) * 2**16).astype(np.int64)
    # A face is symmetric about its diagonal, and a pair of points in its order.
    i, j = np.triu_indices(samples)
    first, second = np.triu_indices(_NODES**2)
    faces = np.array([0, 4]).reshape(2, 1, 1, 1)
    x, y, face = np.broadcast_arrays(place[i, :, None], place[j, None, :], faces)
    pixel = fine.xyf2pix(np.stack([x, y, face], axis=-1).reshape(-1, 3))
    points = fine.pix2vec(pixel).reshape(2, len(i), _NODES**2, 3)
    gaps = 1 - (points @ points.swapaxes(-1, -2))[..., first, second]
    gaps = gaps.ravel() * (shape_nside / nside) ** 2
    within = np.outer(weights, weights).ravel() / 4
    # Eight of the twelve faces are polar, like face 0.
    of_pixel = np.outer([2, 1], 2 - (i == j)) / (3 * samples**2)
    share = np.outer(of_pixel, within[first] * within[second] * (2 - (first == second))).ravel()

    top, degree = gaps.max(), np.arange(_TERMS)
    unit = 2 * gaps / top - 1
    moments, last, now = [], unit, np.ones_like(unit)
    for _ in degree:
        moments.append(np.einsum("i,i", now, share))
        last, now = now, 2 * unit * now - last
    angle = np.pi * (degree + 0.5) / _TERMS
    rule = np.cos(np.outer(angle, degree)) @ (np.where(degree, 2, 1) * moments) / _TERMS
    return top * (np.cos(angle) + 1) / 2, rule


def pixel_window(nside: int, lmax: int, fields: str) -> np.ndarray:
    """(multipoles, fields), for l up to 4 Nside.

    w_l^2 is the mean of P_l(cos gamma), or of Wigner's d^l_22 for polarisation.
    """
    gap, rule = _pair_distances(nside)
    ell = np.arange(lmax + 1)[:, None]
    scalar = eval_legendre(ell, 1 - gap) @ rule
    tensor = ((1 - gap / 2) ** 2 * eval_jacobi(np.maximum(ell - 2, 0), 0, 4, 1 - gap)) @ rule
    return np.sqrt(np.stack([scalar if f == "T" else tensor for f in fields], axis=1))


def gaussian_width(beam: np.ndarray) -> float:
    """The FWHM in arcmin of a Gaussian that falls as this (multipoles, fields) beam does."""
    fall = beam[2:, -1] / beam[2, -1]
    last = int(np.flatnonzero(fall > 0.3).max())
    variance = -2 * np.log(fall[last]) / max((last + 2) * (last + 3) - 6, 1)
    return float(np.sqrt(8 * np.log(2) * max(variance, 0)) / ARCMIN)
