"""A sparse approximation to the inverse of the pixel covariance.

Put the pixels in any order. A Gaussian is then the product of each pixel's distribution given all
those before it. Its nearest neighbours among those tell nearly all that there is to know, so the
others are left out (Vecchia 1988, J. R. Stat. Soc. B 50, 297). Each pixel, less its prediction and
over the error of that, is then a white number, and with those as the rows of a sparse W,

    C^-1 ~ W^T W.

That is positive definite for any mask and any noise. The order goes from a coarse grid of pixels to
finer ones, so that the first rows hold the large scales (Guinness 2018, Technometrics 60, 415).
The pixels of one tile of a grid share their neighbours, and so one Cholesky factorisation.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from ducc0.healpix import Healpix_Base
from scipy import linalg

from ...runtime import threads
from ...spectra import diagonal
from ..correlations import Correlations
from ..instrument import Instrument

# The next three trade the cost of W against the number of iterations, and do not change a solution.
# They were tuned on benchmarks/patches.py. The grids hold every fourth pixel along each side, every
# second, and all.
_SPACINGS = (4, 2, 1)
# A tile has this many points of its grid along each side.
_TILE_SIDE = 8
# A tile is conditioned on this many pixels.
_NEIGHBOURS = 256
TILE_PIXELS = _NEIGHBOURS + _TILE_SIDE**2
# This share of the signal's variance is added to the noise. It outweighs the errors of the
# correlation functions, so that each tile's covariance is positive definite.
_ADDED_VARIANCE = 1e-8
# Up to this ratio of signal to noise, single precision rounds a pixel by under 1e-4 of its noise.
_MOST_IN_SINGLE = 1e6


def pixel_signal_to_noise(instrument: Instrument, cl: np.ndarray) -> float:
    """The greatest ratio of the signal's variance in a pixel to the noise's."""
    signal = (2 * np.arange(len(cl)) + 1) @ diagonal(cl) / (4 * np.pi)
    noise = [instrument.noise.diagonal()[span].min() for span in instrument.pixels.spans]
    return float((signal / noise).max())


def precision(instrument: Instrument, cl: np.ndarray) -> np.dtype:
    """That of the preconditioner. Single is twice as quick, as the speed of memory limits it."""
    return np.dtype("f4" if pixel_signal_to_noise(instrument, cl) < _MOST_IN_SINGLE else "f8")


class _Block(NamedTuple):
    """A tile's rows of W. Their columns are these `places` of a data vector, at these `sites`."""

    sites: np.ndarray
    places: np.ndarray
    rows: np.ndarray


def _tiles(
    instrument: Instrument, directions: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each tile's neighbours and its own pixels, as rows of `Pixels.sites`."""
    pixels = instrument.pixels
    nested = Healpix_Base(pixels.nside, "RING").ring2nest(pixels.union)
    earlier = np.zeros(len(nested), bool)
    for spacing in _SPACINGS:
        new = np.flatnonzero((nested % spacing**2 == 0) & ~earlier)
        tile = nested[new] // (_TILE_SIDE * spacing) ** 2
        # Pixels are in RING order, so the tiles go from north to south as their first pixels do.
        for label in dict.fromkeys(tile):
            own, near = new[tile == label], np.flatnonzero(earlier)
            if len(near) > _NEIGHBOURS:
                # The nearest to the tile's centre are candidates, and the nearest to any of its
                # pixels are taken.
                to_centre = directions[near] @ directions[own].mean(axis=0)
                near = near[np.argsort(-to_centre)[: 4 * _NEIGHBOURS]]
                to_any = (directions[near] @ directions[own].T).max(axis=1)
                near = near[np.argsort(-to_any)[:_NEIGHBOURS]]
            earlier[own] = True
            yield near, own


class Vecchia:
    """W^T W, for an instrument's pixel noise and a (multipoles, fields, fields) C_l in its map."""

    def __init__(self, instrument: Instrument, cl: np.ndarray) -> None:
        self._pixels = pixels = instrument.pixels
        self.precision = precision(instrument, cl)
        self._correlations = correlations = Correlations(pixels, cl)

        def rows_of_w(tile: tuple[np.ndarray, np.ndarray]) -> _Block:
            sites = np.concatenate(tile)
            places = pixels.sites[sites].ravel()
            covariance = correlations.between(sites)
            if not (kept := places >= 0).all():  # T and polarisation may have different masks
                places, covariance = places[kept], covariance[np.ix_(kept, kept)]
            covariance[np.diag_indices(len(places))] *= 1 + _ADDED_VARIANCE
            noise = instrument.noise[places][:, places].tocoo()
            covariance[noise.row, noise.col] += noise.data
            # They are the last rows of L^-1, where the covariance is L L^T.
            count = int((pixels.sites[tile[1]] >= 0).sum())
            last = np.eye(len(places), count, count - len(places))
            factor = np.linalg.cholesky(covariance)
            rows = linalg.solve_triangular(factor.T, last, check_finite=False).T
            return _Block(sites, places, np.ascontiguousarray(rows, self.precision))

        tiles = _tiles(instrument, correlations.directions)
        self._blocks = threads.parallel(rows_of_w, tiles, pixels.size * _NEIGHBOURS)

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        """Multiply a data vector, or in double precision the columns of (pixels, vectors)."""
        given = vectors.astype(self.precision) if vectors.ndim == 1 else vectors
        result = np.zeros(vectors.shape)
        for _, places, rows in self._blocks:
            result[places] += rows.T @ (rows @ given[places])
        return result

    def traces(self) -> np.ndarray:
        """Compute the (multipoles, fields, fields) sums over m of Y^T W^T W Y, with no probe."""

        def moments(blocks: Sequence[_Block]) -> np.ndarray:
            total = np.zeros(())
            for sites, _, rows in blocks:
                kept = self._pixels.sites[sites].ravel() >= 0
                padded = np.zeros((len(rows), len(kept)))
                padded[:, kept] = rows
                total = total + self._correlations.moments(sites, padded.T @ padded)
            return total

        count = min(threads.count(), len(self._blocks))
        shares = [self._blocks[first::count] for first in range(count)]
        parts = threads.parallel(moments, shares, self._pixels.size * _NEIGHBOURS)
        return self._correlations.traces(np.sum(parts, axis=0))
