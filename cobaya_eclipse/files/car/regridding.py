"""Averaging a CAR map over HEALPix pixels, so that its sky and its noise both stay known.

The two grids cut each other into *pieces*. A HEALPix pixel is the mean of its pieces, weighted by
their areas. Its centre of weight then lies where it should, as it would not if each CAR pixel went
whole to the nearest one, which would lens E into B.

Neighbours share the CAR pixels on their border, so their noise would be correlated. A CAR pixel
holds only the mean of the white noise within it, and what departs from that mean is independent of
it. With such departures drawn for the pieces, those are independent, and so are the new pixels.
"""

from dataclasses import dataclass
from functools import cached_property
from weakref import WeakValueDictionary

import ducc0
import numpy as np
from scipy import sparse

from ...runtime.memory import memory_limit, require_memory
from ..healpix import meridian_turn
from .grid import Grid

# Areas are exact along a parallel. They are summed over this many Gauss-Legendre parallels between
# each edge of a row, or ring of HEALPix corners, and the next.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
# A piece under this share of a CAR pixel comes from the rounding of two edges that coincide.
_SLIVER = 1e-7
# A HEALPix pixel lies within the map if no more than this share of it is missing. Its mean is then
# off by no more than about that share.
_MISSING = 1e-4
# A strip has about this many CAR pixels. Larger strips take more memory, and smaller ones more
# calls.
_STRIP = 2**15
# What the pieces take, with one sky and its noise on their way through.
_BYTES_PER_CAR_PIXEL = 250.0


@dataclass(frozen=True, eq=False)
class _Strip:
    """The pieces of some rows. Each has its place within `car` and within `healpix`.

    Its `area` is in steradians, and `turn` is the angle by which Q + iU turns on the way from the
    centre of its CAR pixel to that of its HEALPix pixel.
    """

    car: slice
    healpix: slice
    in_car: np.ndarray
    in_healpix: np.ndarray
    area: np.ndarray
    turn: np.ndarray

    def summed(self, values: np.ndarray) -> np.ndarray:
        """The sum over the pieces of each HEALPix pixel."""
        return np.bincount(self.in_healpix, values, self.healpix.stop - self.healpix.start)

    def departures(self, depths: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """(Stokes, pieces) integrals of white noise, which sum to zero over each CAR pixel."""
        count = depths.shape[-1]
        unit = np.sqrt(self.area) * rng.standard_normal((count, len(self.area)), np.float32)
        share = self.area / np.bincount(self.in_car, self.area)[self.in_car]
        own = depths if depths.ndim == 2 else depths[self.car]
        drawn = np.zeros(unit.shape)
        for j, values in enumerate(unit):
            values = values - share * np.bincount(self.in_car, values)[self.in_car]
            for i in (i for i in range(count) if own[..., i, j].any()):
                drawn[i] += values * (own[i, j] if own.ndim == 2 else own[self.in_car, i, j])
        return drawn


def _crossings(nside: int, declination: float) -> np.ndarray:
    """The right ascensions at which a parallel meets the edges of HEALPix pixels.

    They follow from section 4 of Gorski et al. 2005, ApJ 622, 759.
    """
    z = np.sin(declination)
    if abs(z) <= 2 / 3:
        quarters = np.arange(4 * nside)[:, None] / nside - 0.5 + [0.75 * z, -0.75 * z]
    else:
        per_quarter = nside * np.sqrt(6) * np.sin(np.pi / 4 - abs(declination) / 2)
        within = np.arange(per_quarter) / per_quarter
        quarters = np.arange(4)[:, None] + np.concatenate([within, 1 - within])
    return np.asarray(quarters.ravel() * np.pi / 2)


def _strip(grid: Grid, base: ducc0.healpix.Healpix_Base, rings: np.ndarray, rows: range) -> _Strip:
    """`rings` are the declinations of the HEALPix rings."""
    edges = grid.row_edges[rows.start : rows.stop + 1]
    breaks = np.union1d(edges, rings[(rings > edges[0]) & (rings < edges[-1])])
    half = np.diff(breaks)[:, None] / 2
    parallels = breaks[:-1, None] + half * (1 + _NODES)
    heights = half * _WEIGHTS * np.cos(parallels)
    row_of = np.repeat(np.searchsorted(edges, breaks[:-1], "right") - 1, len(_NODES))
    sides, segments = grid.width * np.arange(grid.columns + 1), []
    for row, parallel, height in zip(row_of, parallels.ravel(), heights.ravel(), strict=True):
        crossings = (_crossings(base.nside(), parallel) - grid.west) % (2 * np.pi)
        cuts = np.sort(np.concatenate([sides, crossings[crossings < sides[-1]]]))
        middles = (cuts[1:] + cuts[:-1]) / 2
        angles = np.broadcast_arrays(np.pi / 2 - parallel, (middles + grid.west) % (2 * np.pi))
        column = np.minimum(middles / grid.width, grid.columns - 1).astype(int)
        pixel = base.ang2pix(np.column_stack(angles))
        segments.append((height * np.diff(cuts), row * grid.columns + column, pixel))
    area, car, pixel = map(np.concatenate, zip(*segments, strict=True))
    first, last = int(pixel.min()), int(pixel.max())
    pieces = sparse.csr_array((area, (car, pixel - first))).tocoo()  # which adds up the segments
    real = pieces.data > _SLIVER * pieces.sum(axis=1)[pieces.row]
    in_car, in_healpix = pieces.row[real].astype(np.int32), pieces.col[real].astype(np.int32)
    row, column = np.divmod(in_car, grid.columns)
    centres = np.column_stack(
        [
            np.pi / 2 - grid.south - grid.height * (rows.start + row + 0.5),
            grid.west + grid.width * (column + 0.5),
        ]
    )
    turn = 2 * meridian_turn(base.pix2ang(np.arange(first, last + 1))[in_healpix], centres)
    return _Strip(
        slice(rows.start * grid.columns, rows.stop * grid.columns),
        slice(first, last + 1),
        in_car,
        in_healpix,
        pieces.data[real].astype(np.float32),
        turn.astype(np.float32),
    )


class Regridding:
    """From the flattened pixels of a grid to RING pixels at its Nside.

    A HEALPix pixel is NaN unless it lies wholly within the grid, and all its pieces have values.
    """

    def __init__(self, grid: Grid) -> None:
        self._grid, self._npix = grid, 12 * grid.nside**2
        base, step = ducc0.healpix.Healpix_Base(grid.nside, "RING"), _STRIP // grid.columns + 1
        rings = np.pi / 2 - base.sht_info()["theta"]
        self._strips = [
            _strip(grid, base, rings, range(grid.rows)[start : start + step])
            for start in range(0, grid.rows, step)
        ]
        areas = np.zeros(self._npix)
        for strip in self._strips:
            areas[strip.healpix] += strip.summed(strip.area)
        self._areas = np.where(areas > (1 - _MISSING) * 4 * np.pi / self._npix, areas, np.nan)

    @property
    def covered(self) -> np.ndarray:
        """Which HEALPix pixels lie wholly within the grid."""
        return np.asarray(np.isfinite(self._areas))

    @cached_property
    def hosts(self) -> np.ndarray:
        """For each CAR pixel, one of the HEALPix pixels that it overlaps."""
        hosts = np.zeros(self._grid.size, np.int32)
        for strip in self._strips:
            hosts[strip.car][strip.in_car] = strip.in_healpix + strip.healpix.start
        return hosts

    def mean(self, values: np.ndarray) -> np.ndarray:
        """The average of a scalar map over each HEALPix pixel."""
        return np.asarray(self.stokes(values[None])[0])

    def stokes(
        self, maps: np.ndarray, depths: np.ndarray | None = None, seed: int | list[int] = 0
    ) -> np.ndarray:
        """The averages of T, of Q and U, or of all three, with Q and U carried along great circles.

        `depths` keep white noise white. They are roots of its (Stokes, Stokes) covariance times the
        pixel's area: one for all CAR pixels, or one for each.
        """
        result, rng = np.zeros((len(maps), self._npix)), np.random.default_rng(seed)
        for strip in self._strips:
            pieces = maps[:, strip.car].take(strip.in_car, axis=1) * strip.area.astype(float)
            if depths is not None:
                pieces += strip.departures(depths, rng)
            if len(maps) > 1:
                (q, u), cos, sin = pieces[-2:], np.cos(strip.turn), np.sin(strip.turn)
                pieces[-2:] = q * cos - u * sin, q * sin + u * cos
            result[:, strip.healpix] += [strip.summed(values) for values in pieces]
        result /= self._areas
        return result


_IN_USE: WeakValueDictionary[Grid, Regridding] = WeakValueDictionary()


def regridding_of(grid: Grid, where: str) -> Regridding:
    """The maps of one grid share it, for as long as any of them is in use."""
    if (found := _IN_USE.get(grid)) is None:
        mend = (
            "Lower its resolution first, with pixell's enmap.downgrade; for hits or an inverse "
            "variance, with op=np.sum."
        )
        require_memory(_BYTES_PER_CAR_PIXEL * grid.size, memory_limit(), where, mend)
        found = _IN_USE[grid] = Regridding(grid)
    return found
