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

import ducc0
import numpy as np
from scipy.interpolate import CubicSpline

from .indexing import Pixels

# The sums are taken at so many nodes for each radian of l times the separation, and a cubic spline
# errs by 1 / 384 of the fourth power of their spacing: 1e-8 at the last multipole.
_NODES_PER_RADIAN = 24
# The spline is then tabulated this many times more finely, for a linear look-up that errs by 1e-8
# too: an eighth of the square of its spacing.
_REFINEMENT = 128


def _jacobi_sum(weights: np.ndarray, alpha: int, beta: int, x: np.ndarray) -> np.ndarray:
    """Sum weights[n] P_n^(alpha, beta)(x) over n, by the three-term recurrence."""
    previous, current = np.ones_like(x), (alpha - beta + (alpha + beta + 2) * x) / 2
    total = weights[0] * previous
    for n, weight in enumerate(weights[1:], 2):
        total = total + weight * current
        c = 2 * n + alpha + beta
        rising = (c - 1) * (c * (c - 2) * x + alpha**2 - beta**2) * current
        falling = 2 * (n + alpha - 1) * (n + beta - 1) * c * previous
        previous, current = current, (rising - falling) / (2 * n * (c - n) * (c - 2))
    return np.asarray(total)


def _frames(nside: int, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the (pixels, 3) directions n and complex tangent vectors m of some RING pixels."""
    theta, phi = ducc0.healpix.Healpix_Base(nside, "RING").pix2ang(pixels).T
    outward = np.stack([np.cos(phi), np.sin(phi), 0 * phi], axis=1)
    east, up = np.cross([0, 0, 1.0], outward), np.array([0, 0, 1.0])
    sine, cosine = np.sin(theta)[:, None], np.cos(theta)[:, None]
    return sine * outward + cosine * up, cosine * outward - sine * up + 1j * east


class Correlations:
    """Y S Y^T between the pixels of a map, for a (multipoles, fields, fields) C_l from l = 0."""

    def __init__(self, pixels: Pixels, cl: np.ndarray) -> None:
        self._stokes = pixels.stokes
        self.directions, self._tangents = _frames(pixels.nside, pixels.union)
        ell = np.arange(2.0, len(cl))
        weighted = cl[2:] * ((2 * ell + 1) / (4 * np.pi))[:, None, None]

        def spectrum(name: str) -> np.ndarray:
            return weighted[:, pixels.fields.index(name[0]), pixels.fields.index(name[1])]

        # The weights and the orders of the Jacobi polynomials of each sum.
        series: dict[str, tuple[np.ndarray, int, int]] = {}
        if "T" in pixels.fields:
            series["TT"] = np.concatenate([[0, 0], spectrum("TT")]), 0, 0
        if "E" in pixels.fields:
            series["PP*"] = (spectrum("EE") + spectrum("BB")) / 4, 0, 4
            series["PP"] = (spectrum("EE") - spectrum("BB") + 2j * spectrum("EB")) / 4, 4, 0
        if pixels.fields == "TEB":
            norm = np.sqrt((ell + 2) * (ell + 1) / (ell * (ell - 1))) / 4
            series["PT"] = -norm * (spectrum("TE") + 1j * spectrum("TB")), 2, 2
        # The functions are tabulated against the chord, and none is longer than this.
        from_centre = self.directions - self.directions.mean(axis=0)
        reach = 2 * min(np.linalg.norm(from_centre, axis=1).max() + pixels.area**0.5, 1)
        count = int(_NODES_PER_RADIAN * len(cl) * reach) + 4
        nodes = np.linspace(0, reach, count)
        self._step = nodes[1] / _REFINEMENT
        fine = self._step * np.arange((count - 1) * _REFINEMENT + 2)
        self._tables = {}
        for name, terms in series.items():
            values = CubicSpline(nodes, _jacobi_sum(*terms, 1 - nodes**2 / 2))(fine)
            values = values if values.imag.any() else values.real.copy()
            self._tables[name] = values, np.diff(values)

    def between(self, sites: np.ndarray) -> np.ndarray:
        """The covariance of some rows of `Pixels.sites`, with their Stokes values side by side."""
        n, m = self.directions[sites], self._tangents[sites]
        from_centre = n - n.mean(axis=0)  # which keeps the digits of short chords
        squares = (from_centre**2).sum(axis=1)
        chords = squares[:, None] + squares - 2 * from_centre @ from_centre.T
        place = np.sqrt(np.abs(chords)) / self._step
        index = place.astype(np.intp)
        place -= index

        def correlation(name: str) -> np.ndarray:
            values, slopes = self._tables[name]
            return np.asarray(values.take(index) + place * slopes.take(index))

        whole = np.empty((len(sites), len(self._stokes)) * 2)
        result = whole.transpose(1, 0, 3, 2)
        if "TT" in self._tables:
            result[0, :, 0] = correlation("TT")
        if "PP" in self._tables:
            plus = (m @ m.conj().T) ** 2 * (correlation("PP*") / 2)
            minus = (m @ m.T) ** 2 * (correlation("PP") / 2)
            result[-2, :, -2], result[-1, :, -1] = plus.real + minus.real, plus.real - minus.real
            result[-1, :, -2], result[-2, :, -1] = minus.imag + plus.imag, minus.imag - plus.imag
        if "PT" in self._tables:
            mixed = (m @ n.T) ** 2 * correlation("PT")
            result[1, :, 0], result[2, :, 0] = mixed.real, mixed.imag
            result[0, :, 1], result[0, :, 2] = mixed.real.T, mixed.imag.T
        return whole.reshape(len(sites) * len(self._stokes), -1)
