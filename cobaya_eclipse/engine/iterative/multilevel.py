"""The part of the preconditioner that knows the mask: K^-1 for the sky that no pixel sees.

K is about 1 there and the signal-to-noise ratio elsewhere, which no function of l can follow. So
the signal is split into Gaussian spots of several widths, and each spot is divided by its own
diagonal entry of K, which is known as multilevel diagonal scaling. For E and B the spots are in
the potential, so that each is both pure and compact.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import ducc0
import numpy as np

from .operator import Operator

# All four were found by trial, and a factor of two in any matters little.
# Spots serve as far as the signal is this many times the noise.
_STRONG = 25.0
# A spot's spectrum ends where it falls under this many times the noise.
_END = 8.0
# A Gaussian falls more slowly than the signal, whose power it may pass only this many times.
_EXCESS = 2.0
# The observed sky's part in a spot's entry of K counts by this share.
_SEEN = 0.5


@dataclass(frozen=True)
class Spots:
    """All spots of one width in one field.

    `spectrum` is of the sky's a_lm at `places`, and `weights` belong to the points of `grid`.
    """

    field: int
    places: np.ndarray
    spectrum: np.ndarray
    weights: np.ndarray
    grid: dict[str, Any]

    def __call__(self, alm: np.ndarray, threads: int) -> np.ndarray:
        seen = (alm[self.field, self.places] * self.spectrum)[None]
        heights = ducc0.sht.synthesis(alm=seen, nthreads=threads, **self.grid)
        heights *= self.weights
        back = ducc0.sht.adjoint_synthesis(map=heights, nthreads=threads, **self.grid)
        return np.asarray(self.spectrum * back[0])


def _grid(lmax: int) -> tuple[dict[str, Any], np.ndarray]:
    """Rings whose points lie evenly on the sphere, and the area of each point."""
    count = lmax + 2
    theta = (np.arange(count) + 0.5) * np.pi / count
    points = np.array([ducc0.fft.good_size(int(2 * count * s) + 4, True) for s in np.sin(theta)])
    rings = {
        "theta": theta,
        "nphi": points.astype(np.uint64),
        "phi0": np.zeros(count),
        "ringstart": (np.cumsum(points) - points).astype(np.uint64),
    }
    area = 4 * np.pi * np.sin(theta) / np.sin(theta).sum() / points
    return rings | {"spin": 0, "lmax": lmax}, np.repeat(area, points)


def _spectra(cl: np.ndarray, scalar: bool, first: int, last: int) -> np.ndarray:
    """The C_l of spots an octave apart, which add up to `cl` from `first` to `last`."""
    from scipy.optimize import nnls

    ell, fitted = np.arange(len(cl), dtype=float), slice(first, last + 1)
    spin = (ell >= 2) * (1.0 if scalar else np.abs((ell**2 - 1) * ell * (ell + 2)))
    widths = 2**0.5 / last * 2.0 ** np.arange(int(np.log2(last / first)) + 1 + 2 * scalar)
    shapes = spin * np.exp(-np.outer(widths**2, ell * (ell + 1)))
    shares = shapes[:, fitted] / cl[fitted] / ell[fitted] ** 0.5
    scales = shares.max(axis=1)
    powers = nnls(shares.T / scales, ell[fitted] ** -0.5)[0] / scales
    return np.asarray(np.minimum(powers[:, None] * shapes, _EXCESS * cl))


def _square(spot: np.ndarray, spin: int) -> np.ndarray:
    """The window, 1 at l = 0, that smooths a map by the square of a spot of this C_l."""
    lmax, count = len(spot) - 1, 2 * len(spot)
    ones = np.ones(count, np.uint64)
    meridian = {"theta": ducc0.misc.GL_thetas(count), "nphi": ones, "phi0": np.zeros(count)}
    meridian |= {"ringstart": np.cumsum(ones) - ones, "mmax": 0}
    alm = np.zeros((1 + spin // 2, lmax + 1), complex)
    alm[0] = np.sqrt(spot * (2 * np.arange(lmax + 1) + 1))
    profile = ducc0.sht.synthesis(alm=alm, spin=spin, lmax=lmax, **meridian)[:1]
    weighted = profile**2 * ducc0.misc.GL_weights(count, 1)
    window = ducc0.sht.adjoint_synthesis(map=weighted, spin=0, lmax=2 * lmax, **meridian)[0].real
    return np.asarray(window / window[0] / np.sqrt(2 * np.arange(2 * lmax + 1) + 1))


def _of_field(operator: Operator, field: int, cl: np.ndarray) -> Iterator[Spots]:
    transform, weight, ell = operator.transform, operator.typical[field], np.arange(len(cl))
    # A signal that is still strong where it is cut off would make the finest spots ring.
    faded = cl * np.maximum(cl[-1] * weight / _END, 1) ** -((ell / ell[-1]) ** 3)
    scalar, last = transform.fields[field] == "T", ell[faded * weight > _STRONG].max(initial=0)
    if last <= operator.dense.lmax:
        return
    for whole in _spectra(faded, scalar, max(2, 3 * operator.dense.lmax // 4), last):
        lmax = int(ell[whole * weight > _END].max(initial=0))
        if not lmax:
            continue
        spot, (grid, area), counts = whole[: lmax + 1], _grid(lmax), 2 * ell[: lmax + 1] + 1
        alm = transform.scalar_alm(operator.weights[field], _square(spot, 0 if scalar else 2))
        seen = ducc0.sht.synthesis(alm=alm, **grid | {"lmax": 2 * lmax})
        seen *= (counts @ spot) / (counts @ (spot / cl[: lmax + 1]))
        places = np.flatnonzero(transform.ell[::2] <= lmax)
        weights = area / (1 + _SEEN * np.abs(seen))
        yield Spots(field, places, np.sqrt(spot)[transform.ell[2 * places]], weights, grid)


class HiddenSky:
    """Roughly the signal's covariance under the mask, as an operator on packed skies.

    `cl` is (multipoles, fields): each field's power in the map, were the others known. `covered`
    is the share of that which the spots hold.
    """

    def __init__(self, operator: Operator, cl: np.ndarray) -> None:
        self._transform, self.covered = operator.transform, 0 * cl
        self._spots = [one for f, own in enumerate(cl.T) for one in _of_field(operator, f, own)]
        for spots in self._spots:
            own = np.s_[: spots.grid["lmax"] + 1, spots.field]
            self.covered[own] += spots.spectrum[own[0]] ** 2 / cl[own]

    def __call__(self, packed: np.ndarray, threads: int) -> np.ndarray:
        alm = self._transform.to_alm(packed)
        result = np.zeros_like(alm)
        for spots in self._spots:
            result[spots.field, spots.places] += spots(alm, threads)
        return self._transform.from_alm(result)
