"""Pseudo-spectra: those of Q and U times a window, with the mask's coupling left in them.

They take one transform and no solve. They serve the checks, the calibrations and the fits of the
foregrounds, and never as the estimate of r.
"""

from functools import lru_cache
from itertools import pairwise

import numpy as np
from scipy import special

from .indexing import Pixels
from .transform import Transform, multipoles


@lru_cache(maxsize=1)
def _quadrature(lmax: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the Gauss-Legendre weights, and the (multipoles, nodes) P_l and Wigner d^l_22."""
    nodes, weights = special.roots_legendre(3 * lmax // 2 + 2)
    ell = np.arange(lmax + 1)[:, None]
    d22 = ((1 + nodes) / 2) ** 2 * special.eval_jacobi(np.maximum(ell - 2, 0), 0, 4, nodes)
    return weights, np.polynomial.legendre.legvander(nodes, lmax).T, d22 * (ell >= 2)


def mode_sums(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For each l, the sum over all m of the product of two sets of a_lm: (2 l + 1) C_l."""
    lmax, products = round((2 * len(first) + 0.25) ** 0.5 - 1.5), (first * second.conj()).real
    products[lmax + 1 :] *= 2  # each m above 0 stands for -m too
    return np.bincount(multipoles(lmax), products)


def window_spectrum(pixels: Pixels, window: np.ndarray, lmax: int) -> np.ndarray:
    """Return the C_l of a scalar map that has these values at the pixels, and is zero elsewhere."""
    scalar = Transform(Pixels(pixels.nside, "T", pixels.kept[-1:]), lmax)
    alm = scalar.scalar_alm(scalar.paint(window)[0], np.ones(lmax + 1))[0]
    return np.asarray(pixels.area**2 * mode_sums(alm, alm) / (2 * np.arange(lmax + 1) + 1))


def coupled(cl: np.ndarray, window_cl: np.ndarray, alone: bool = False) -> np.ndarray:
    """Return the mean pseudo-C_l of a field with this (..., multipoles) C_l in both E and B.

    With `alone` the field is pure E, or pure B, and the result is the power that stays there. The
    window multiplies the correlation functions xi_+ and xi_- by its own correlation function (Chon
    et al. 2004, arXiv:astro-ph/0303414).
    """
    weights, legendre, d22 = _quadrature(len(window_cl) - 1)
    ell = np.arange(len(window_cl))
    density = (2 * ell + 1) / (4 * np.pi)
    window_xi = (density * window_cl) @ legendre

    def through(wigner: np.ndarray) -> np.ndarray:
        return np.asarray(2 * np.pi * (weights * ((density * cl) @ wigner) * window_xi) @ wigner.T)

    # d^l_2-2 is d^l_22 mirrored, times (-1)^l.
    return (
        (through(d22) + through((-1.0) ** ell[:, None] * d22[:, ::-1])) / 2
        if alone
        else through(d22)
    )


class PseudoSpectra:
    """The pseudo-spectra up to `lmax` of data vectors of Q and U, under one (pixels,) window.

    A caller that holds the `transform` of these pixels and this lmax can share it, to save memory.

    Attributes
    ----------
    window
        The window, scaled to a mean square of 1 over the sphere. So white noise keeps its C_l.
    """

    def __init__(
        self, pixels: Pixels, window: np.ndarray, lmax: int, transform: Transform | None = None
    ) -> None:
        self._pixels, self._transform = pixels, transform or Transform(pixels, lmax)
        self.window = window / np.sqrt((window**2).sum() / pixels.npix)

    @property
    def window_cl(self) -> np.ndarray:
        return window_spectrum(self._pixels, self.window, self._transform.lmax)

    def harmonics(self, vector: np.ndarray) -> np.ndarray:
        """Return the packed E and B of a data vector times the window."""
        weighted = self._transform.paint(np.tile(self.window, 2) * vector)
        return self._pixels.area * self._transform.analyse(weighted)

    def of_alm(self, alm: np.ndarray) -> np.ndarray:
        """Return the `harmonics` of the map that has these (E and B, a_lm)."""
        return self.harmonics(self._transform.vector(self._transform.from_alm(alm.astype(complex))))

    def power(self, harmonics: np.ndarray) -> np.ndarray:
        """Return the (EE BB and EB, multipoles) C_l of one map's harmonics."""
        (e, b), ell = harmonics, self._transform.ell
        sums = np.array([np.bincount(ell, product) for product in (e * e, b * b, e * b)])
        return np.asarray(sums / (2 * np.arange(sums.shape[1]) + 1))

    def cross_power(self, harmonics: np.ndarray, edges: np.ndarray) -> np.ndarray:
        """Return the (EE BB and EB, bins, maps, maps) C_l of every pair of maps.

        `harmonics` is (E and B, maps, packed). Each bin is the mean over the modes from one of the
        `edges` to just below the next. EB is the first map's E with the second's B.
        """
        ell, bins = self._transform.ell, []
        for first, end in pairwise(edges):
            e, b = harmonics[..., (ell >= first) & (ell < end)]
            bins.append(np.array([e @ e.T, b @ b.T, e @ b.T]) / (end**2 - first**2))
        return np.stack(bins, axis=1)
