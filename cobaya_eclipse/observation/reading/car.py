"""What the averaging of a CAR map over HEALPix pixels does to its skies, noise and beam."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import ducc0
import numpy as np

from ...engine.indexing import Pixels
from ...errors import EclipseError
from ...files.car.grid import Grid
from ...files.car.source import CarSource
from ...files.healpix import Source
from ...spectra import diagonal, lowest_correlation, outer, root
from ..checks.maps import is_quantised
from ..noise import LEAST_CORRELATION, PixelNoise, seed_from
from ..red_noise import RedNoise
from ..skies import FileSkies
from ..windows import pixel_window

# The variance of a second difference along both axes, over that of the white noise in one pixel.
# Each axis gives 1^2 + 2^2 + 1^2 = 6.
_DIFFERENCE_VARIANCE = 36
# The mean square of n such differences scatters by 2.75 / sqrt(n). It is raised by thrice that, so
# that chance does not put noise which is as stated below it.
_MARGIN = 3 * 2.75
# So many pixels' covariances are decomposed at a time, which bounds each array to 19 MB.
_AT_ONCE = 2**18


def _coupled(blocks: np.ndarray) -> np.ndarray:
    """The pixels whose Stokes parameters are correlated."""
    found = np.zeros(len(blocks), bool)
    for i, j in zip(*np.triu_indices(blocks.shape[1], 1), strict=True):
        found |= np.abs(blocks[:, i, j]) > 0
    return np.flatnonzero(found)


def _known(blocks: np.ndarray) -> np.ndarray:
    """Zero the covariances of each Stokes parameter whose variance is missing, as T's may be."""
    return np.asarray(np.nan_to_num(blocks * outer(np.isfinite(diagonal(blocks))), copy=False))


def _in_batches(pixels: np.ndarray) -> list[np.ndarray]:
    return np.array_split(pixels, len(pixels) // _AT_ONCE + 1)


def depths_of(source: CarSource, blocks: np.ndarray) -> np.ndarray:
    """Covariances per CAR pixel times its area. Those that no noise has become NaN."""
    blocks *= source.grid.areas[:, None, None]
    diagonal(blocks)[diagonal(blocks) <= 0] = np.nan
    for batch in _in_batches(_coupled(blocks)):
        known = _known(blocks[batch])
        diagonal(known)[diagonal(known) == 0] = 1
        blocks[batch[lowest_correlation(known) < LEAST_CORRELATION]] = np.nan
    return blocks


def regridded_noise(source: CarSource, depths: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """The covariances of some HEALPix pixels, each of which has the mean depth of its pieces."""
    blocks, area = np.zeros((len(pixels), *depths.shape[1:])), np.pi / 3 / source.nside**2
    for i, j in zip(*np.triu_indices(depths.shape[1]), strict=True):
        if depths[:, i, j].any():
            mean = source.regridding.mean(depths[:, i, j])
            blocks[:, i, j] = blocks[:, j, i] = mean[pixels] / area
    return blocks


def _roots(depths: np.ndarray) -> np.ndarray:
    """The Cholesky factors of the pixels' covariances, or zero where the noise is not known."""
    if depths.ndim == 2:
        return np.asarray(np.sqrt(depths), np.float32)
    roots = np.zeros(depths.shape, np.float32)
    diagonal(roots)[:] = np.nan_to_num(np.sqrt(diagonal(depths)), copy=False)
    for batch in _in_batches(_coupled(depths)):
        roots[batch] = root(_known(depths[batch]))
    return roots


def _shown_noise(grid: Grid, maps: np.ndarray, roots: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """(Stokes,): the rms of a map from one kept pixel to the next, over the stated, but at most 1.

    The averaging cannot lose more noise than the map has at that scale. So a sky with no noise
    gets none, and nor does a map get too much if its noise is overstated.
    """
    shape, shares = (grid.rows, grid.columns), []
    for values, own, inside in zip(maps, np.moveaxis(roots, -2, 0), kept, strict=True):
        plane = np.where(inside & (values != 0), values, np.nan).reshape(shape)
        rough = np.diff(np.diff(plane, 2, axis=0), 2, axis=1)
        variance = ((own**2).sum(axis=-1) / grid.areas).reshape(shape)[1:-1, 1:-1]
        usable = np.isfinite(rough) & (variance > 0)
        found = np.sum(rough[usable] ** 2 / variance[usable]) / _DIFFERENCE_VARIANCE
        count = max(usable.sum(), 1)
        shares.append(found / count * (1 + _MARGIN / np.sqrt(count)))
    return np.asarray(np.sqrt(np.minimum(shares, 1)))


@dataclass(frozen=True, eq=False)
class CarSkies(FileSkies):
    """The skies of a CAR map that hold its `noise`, which is kept white in the HEALPix `pixels`.

    What is drawn for that depends on the sky's own values as well as on `seed`, so that no two
    splits or simulations share it.
    """

    source: CarSource
    pixels: Pixels
    noise: PixelNoise
    seed: int

    def _regridded(self, roots: np.ndarray, _: Source, maps: np.ndarray) -> np.ndarray:
        regridding, pixels = self.source.regridding, self.pixels
        kept = pixels.paint(np.ones(pixels.size, bool), False)[:, regridding.hosts]
        shown = _shown_noise(self.source.grid, maps, roots, kept).astype(np.float32)
        seed = [self.seed, seed_from([maps[kept]]), 6]
        result = regridding.stokes(maps, shown[:, None] * roots if shown.any() else None, seed)
        # Map-makers write zero where nothing was observed. Later steps know such pixels by that.
        for group in [slice(1)] * ("T" in pixels.fields) + [slice(-2, None)] * (len(maps) > 1):
            blank = ~maps[group].any(axis=0)
            if blank.any() and not is_quantised(maps[group][kept[group]]):
                result[group, regridding.mean(blank) > 0] = 0
        return result

    def _to_healpix(self) -> Callable[[Source, np.ndarray], np.ndarray]:
        return partial(self._regridded, _roots(self.noise.depths(self.pixels)))


def regridding_window(grid: Grid, pixels: Pixels, lmax: int, averaged: bool = False) -> np.ndarray:
    """(multipoles, fields): what the regridding does to the amplitude of a field in the CAR map.

    It spreads each value over its CAR pixel, and then averages over a HEALPix pixel. If the map's
    values are themselves `averaged` over its pixels, the window of those comes in twice.
    """
    some = pixels.kept[-1][:: len(pixels.kept[-1]) // 10**4 + 1]
    declinations = np.pi / 2 - ducc0.healpix.Healpix_Base(pixels.nside, "RING").pix2ang(some)[:, 0]
    own = grid.window(lmax, declinations, 1 + averaged)
    return np.asarray(own[:, None] * pixel_window(pixels.nside, lmax, pixels.fields))


def regridded_red_noise(red: RedNoise, grid: Grid, pixels: Pixels) -> RedNoise:
    """The white noise stays white, where this is smoothed as the sky is."""
    window = regridding_window(grid, pixels, len(red.excess) - 1)
    return replace(red, excess=red.excess * window**2)


def within_grid(pixels: Pixels, source: CarSource) -> Pixels:
    """The pixels of a mask that a CAR map covers."""
    covered = source.regridding.covered
    kept = tuple(own[covered[own]] for own in pixels.kept)
    if not min(map(len, kept)):
        raise EclipseError(
            f"{source} has {source.grid}, which cover no whole pixel of Nside {pixels.nside} that "
            "the mask keeps. Check the mask and the coordinates."
        )
    return replace(pixels, kept=kept)
