"""The covariance between a few pixels, from the correlation functions of an isotropic sky.

Let n be a pixel's direction, m = e_theta + i e_phi its tangent vector, P = Q + i U and x = n . n'.
With w_l = (2 l + 1) / 4 pi and Wigner's d^l(x), the addition theorems give

    <T T'>  =  sum w_l TT_l                    d^l_00
    <P T'>  = -sum w_l (TE_l + i TB_l)         d^l_20   (m . n')^2  / (1 - x^2)
    <P P'*> =  sum w_l (EE_l + BB_l)           d^l_22   (m . m'*)^2 / (1 + x)^2
    <P P'>  =  sum w_l (EE_l - BB_l + 2i EB_l) d^l_2-2  (m . m')^2  / (1 - x)^2

The last factor of each is a phase, which turns Q and U to the great circle through the two pixels.
Each d^l over its denominator is a Jacobi polynomial, so nothing is singular where they coincide.
"""

from collections.abc import Iterator
from typing import NamedTuple

import ducc0
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.spatial.distance import cdist

from .indexing import Pixels

# The functions are tabulated against the angle, at so many nodes for each radian of the last
# multipole's phase. A cubic through four nodes then errs by 3 / 128 / 32^4 = 2e-8 of that
# multipole's part, and by far less for the others.
_NODES_PER_RADIAN = 32
# It takes the values at the nodes -1, 0, 1 and 2 to the coefficients of that cubic.
_TO_CUBIC = np.linalg.inv(np.vander([-1, 0, 1, 2], increasing=True))


class _Series(NamedTuple):
    """One of the four sums, as sum_l (sum_fg weights[l, f, g] C_l[f, g]) J_l(x).

    J_l is the Jacobi polynomial P^(alpha, beta) of degree l - (alpha + beta) / 2.
    """

    weights: np.ndarray
    alpha: int
    beta: int

    def polynomials(self, x: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Yield each l with J_l(x), by the three-term recurrence."""
        alpha, beta = self.alpha, self.beta
        previous, current = np.ones_like(x), (alpha - beta + (alpha + beta + 2) * x) / 2
        for n, ell in enumerate(range((alpha + beta) // 2, len(self.weights)), 2):
            yield ell, previous
            c = 2 * n + alpha + beta
            rising = (c - 1) * (c * (c - 2) * x + alpha**2 - beta**2) * current
            falling = 2 * (n + alpha - 1) * (n + beta - 1) * c * previous
            previous, current = current, (rising - falling) / (2 * n * (c - n) * (c - 2))


def _series(fields: str, lmax: int) -> dict[str, _Series]:
    """Return the sums that these fields have. Those of P P' and P P'* are halved."""
    ell = np.arange(lmax + 1.0)
    w = ((ell >= 2) * (2 * ell + 1) / (4 * np.pi))[:, None, None]

    def spectrum(name: str) -> np.ndarray:
        first, second = (np.eye(len(fields))[fields.index(field)] for field in name)
        return np.asarray(w * (np.outer(first, second) + np.outer(second, first)) / 2)

    series = {}
    if "T" in fields:
        series["TT"] = _Series(spectrum("TT"), 0, 0)
    if "E" in fields:
        series["PP*"] = _Series((spectrum("EE") + spectrum("BB")) / 8, 0, 4)
        series["PP"] = _Series((spectrum("EE") - spectrum("BB") + 2j * spectrum("EB")) / 8, 4, 0)
    if fields == "TEB":
        norm = np.sqrt((ell + 2) * (ell + 1) / np.maximum(ell * (ell - 1), 1))[:, None, None] / 4
        series["PT"] = _Series(-norm * (spectrum("TE") + 1j * spectrum("TB")), 2, 2)
    return series


def _frames(nside: int, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the (pixels, 3) directions n and complex tangent vectors m of some RING pixels."""
    theta, phi = ducc0.healpix.Healpix_Base(nside, "RING").pix2ang(pixels).T
    outward = np.stack([np.cos(phi), np.sin(phi), 0 * phi], axis=1)
    east, up = np.cross([0, 0, 1.0], outward), np.array([0, 0, 1.0])
    sine, cosine = np.sin(theta)[:, None], np.cos(theta)[:, None]
    return sine * outward + cosine * up, cosine * outward - sine * up + 1j * east


def _by_stokes(matrix: np.ndarray, sites: int) -> np.ndarray:
    """View a matrix between so many pixels as (Stokes, Stokes, sites, sites)."""
    return matrix.reshape(sites, -1, sites, len(matrix) // sites).transpose(1, 3, 0, 2)


class Correlations:
    """Y S Y^T between the pixels of a map, for a (multipoles, fields, fields) C_l from l = 0.

    Pixels are named by their rows in `Pixels.sites`. A matrix between some of them holds the Stokes
    values of each side by side, even those that a mask removes.
    """

    def __init__(self, pixels: Pixels, cl: np.ndarray) -> None:
        self._width, self._series = len(pixels.fields), _series(pixels.fields, len(cl) - 1)
        self.directions, self._tangents = _frames(pixels.nside, pixels.union)
        from_centre = self.directions - self.directions.mean(axis=0)
        widest = 2 * np.arcsin(min(np.linalg.norm(from_centre, axis=1).max(), 1))
        self._step = 1 / (_NODES_PER_RADIAN * len(cl))
        self._x = np.cos(self._step * np.arange(-1, widest // self._step + 4))
        self._cubics = {}
        for name, series in self._series.items():
            weights = np.einsum("lfg,lfg->l", series.weights, cl)
            weights = weights if weights.imag.any() else weights.real
            values = sum(weights[ell] * jacobi for ell, jacobi in series.polynomials(self._x))
            self._cubics[name] = _TO_CUBIC @ sliding_window_view(values, 4).T

    def _pairs(self, sites: np.ndarray) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
        """Each pair's interval in the tables, its place within that, and its factor in each sum."""
        n, m = self.directions[sites], self._tangents[sites]
        place = np.arcsin(np.minimum(cdist(n, n) / 2, 1)) * (2 / self._step)
        interval = place.astype(np.intp)
        vectors = {"PP*": m.conj(), "PP": m, "PT": n}
        factors = {
            name: np.square(m @ vectors[name].T) if name in vectors else np.ones(())
            for name in self._series
        }
        return interval, place - interval, factors

    def between(self, sites: np.ndarray) -> np.ndarray:
        """Compute the covariance between some pixels."""
        interval, place, factors = self._pairs(sites)
        terms = {}
        for name, cubics in self._cubics.items():
            value = cubics[3].take(interval)
            for coefficients in cubics[2::-1]:
                value *= place
                value += coefficients.take(interval)
            terms[name] = factors[name] * value
        matrix = np.empty((len(sites) * self._width,) * 2)
        c = _by_stokes(matrix, len(sites))
        if "TT" in terms:
            c[0, 0] = terms["TT"]
        if "PP" in terms:
            total, difference = terms["PP*"] + terms["PP"], terms["PP*"] - terms["PP"]
            c[-2, -2], c[-1, -2] = total.real, total.imag
            c[-1, -1], c[-2, -1] = difference.real, -difference.imag
        if "PT" in terms:
            c[1, 0], c[2, 0] = terms["PT"].real, terms["PT"].imag
            c[0, 1], c[0, 2] = c[1, 0].T, c[2, 0].T
        return matrix

    def moments(self, sites: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        """Bin a symmetric matrix between some pixels by their distance, for `traces`.

        This is the transpose of `between`. The moments of several matrices may be added.
        """
        interval, place, factors = self._pairs(sites)
        g, conjugates = _by_stokes(matrix, len(sites)), {}
        if "TT" in factors:
            conjugates["TT"] = g[0, 0]
        if "PP" in factors:
            conjugates["PP*"] = g[-2, -2] + g[-1, -1] - 1j * (g[-1, -2] - g[-2, -1])
            conjugates["PP"] = g[-2, -2] - g[-1, -1] - 1j * (g[-1, -2] + g[-2, -1])
        if "PT" in factors:
            conjugates["PT"] = 2 * (g[1, 0] - 1j * g[2, 0])
        moments = np.zeros((len(factors), 4, len(self._x) - 3), complex)
        for own, name in zip(moments, factors, strict=True):
            terms = (factors[name] * conjugates[name]).astype(complex).ravel()
            for power in range(4):
                np.add.at(own[power], interval.ravel(), terms)
                terms *= place.ravel()
        return moments

    def traces(self, moments: np.ndarray) -> np.ndarray:
        """Compute the (multipoles, fields, fields) sums over m of Y^T G Y from G's moments."""
        total = 0
        for series, own in zip(self._series.values(), moments, strict=True):
            at_nodes = sum(
                np.pad(part, (first, 3 - first)) for first, part in enumerate(_TO_CUBIC.T @ own)
            )
            parts, sums = (
                np.array([at_nodes.real, at_nodes.imag]),
                np.zeros((len(series.weights), 2)),
            )
            for ell, jacobi in series.polynomials(self._x):
                sums[ell] = parts @ jacobi
            total += (series.weights * (sums @ [1, 1j])[:, None, None]).real
        return np.asarray(total)
