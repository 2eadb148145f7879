"""The geometry of a CAR map, and the window of its pixels."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import EclipseError

# Positions that differ by less than this share of a pixel are the same. Headers are rounded.
_SAME = 1e-3
# A CAR pixel is at most this wide beside the HEALPix pixels that it is averaged over, which keeps
# the beat between the two grids out of the sky. No analysis needs more than the finest Nside here.
_WIDEST, _FINEST_NSIDE = 0.75, 2048
# The window is averaged over this many declinations, and over this many directions in a quadrant.
# It varies smoothly with both, and more points would cost time in proportion.
_DECLINATIONS, _DIRECTIONS = 32, 6


@dataclass(frozen=True)
class Grid:
    """Rows that run from south to north, of columns that run towards rising right ascension.

    Attributes
    ----------
    south, west
        The edges of the first pixel, in radians. A row that is centred on a pole, as in the
        Clenshaw-Curtis geometry, has an edge beyond it.
    height, width
        The steps in declination and in right ascension, in radians.
    """

    rows: int
    columns: int
    south: float
    west: float
    height: float
    width: float

    def __str__(self) -> str:
        west, south = np.degrees([self.west, self.south])
        return (
            f"{self.columns} x {self.rows} CAR pixels of {60 * np.degrees(self.height):.4g} arcmin "
            f"from RA {west:.6g}, dec {south:.6g}"
        )

    @property
    def size(self) -> int:
        return self.rows * self.columns

    @property
    def nside(self) -> int:
        """That of the HEALPix map which it becomes. It is under 1 if the pixels are too large."""
        most = _WIDEST * np.sqrt(np.pi / 3) / max(self.height, self.width)
        return min(int(2 ** np.floor(np.log2(most))), _FINEST_NSIDE)

    @property
    def row_edges(self) -> np.ndarray:
        """The declinations between the rows, which end at the poles."""
        return np.clip(self.south + self.height * np.arange(self.rows + 1), -np.pi / 2, np.pi / 2)

    @property
    def areas(self) -> np.ndarray:
        """(pixels,) in steradians."""
        return np.repeat(self.width * np.diff(np.sin(self.row_edges)), self.columns)

    def matches(self, other: "Grid") -> bool:
        """Whether the two have the same pixels."""
        gaps = (
            self.south - other.south,
            (self.west - other.west + np.pi) % (2 * np.pi) - np.pi,
            (self.height - other.height) * self.rows,
            (self.width - other.width) * self.columns,
        )
        alike = (self.rows, self.columns) == (other.rows, other.columns)
        return alike and bool(np.abs(gaps).max() < _SAME * self.height)

    def window(self, lmax: int, declinations: np.ndarray, times: int) -> np.ndarray:
        """(multipoles,): what averaging over a pixel so many `times` does to a sky's amplitude.

        Pixels narrow towards the poles, so this is the rms over the places of the kept pixels, as
        well as over the directions of a wave.
        """
        places = np.quantile(declinations, (np.arange(_DECLINATIONS) + 0.5) / _DECLINATIONS)
        angles = (np.arange(_DIRECTIONS) + 0.5) * np.pi / 2 / _DIRECTIONS
        cycles = (np.arange(lmax + 1)[:, None, None] + 0.5) / (2 * np.pi)
        along = np.sinc(cycles * self.width * np.outer(np.cos(places), np.cos(angles)))
        across = np.sinc(cycles * self.height * np.sin(angles))
        return np.asarray(np.sqrt(np.mean((along * across) ** (2 * times), axis=(1, 2))))


def _steps(wcs: Any, where: str) -> np.ndarray:
    """The degrees from one column to the next and from one row to the next, with their signs."""
    projection = str(wcs.wcs.ctype[0])[5:8]
    mend = "Reproject it to CAR with pixell, or to HEALPix."
    if projection != "CAR":
        raise EclipseError(
            f"{where} is in the {projection} projection, and only CAR and HEALPix are read. {mend}"
        )
    steps = wcs.pixel_scale_matrix.diagonal()
    # Only about the equator, and with no rotation, do steps in pixels give even steps on the sky.
    offsets = np.array([[0, 0], [1, 0], [0, 1], [-1, -1]])
    gaps = wcs.all_pix2world(wcs.wcs.crpix + offsets, 1) - [wcs.wcs.crval[0], 0] - offsets * steps
    if wcs.wcs.lng != 0 or not (np.abs((gaps + 180) % 360 - 180) < 1e-6 * np.abs(steps)).all():
        raise EclipseError(
            f"{where} is in an oblique or rotated CAR projection, whose rows are not of one "
            f"declination (CRVAL2 = {wcs.wcs.crval[1]:g}). {mend}"
        )
    return np.asarray(steps)


def grid_of(wcs: Any, rows: int, columns: int, where: str) -> tuple[Grid, tuple[slice, slice]]:
    """The grid of an image with this celestial WCS, and the slices that put it in that order."""
    steps = _steps(wcs, where)
    # The WCS itself gives no position more than 180 degrees from its reference pixel.
    ends = [wcs.wcs.crval[0], 0] + (
        np.array([[0, 0], [columns, rows]]) + 0.5 - wcs.wcs.crpix
    ) * steps
    (west, south), (east, north), (width, height) = ends.min(0), ends.max(0), np.abs(steps)
    if east - west > 360 + _SAME * width or max(north, -south) > 90 + (0.5 + _SAME) * height:
        raise EclipseError(
            f"{where} spans {east - west:g} degrees of RA, and dec {south:g} to {north:g}, so it "
            "holds some of the sky twice. Cut it to 360 degrees, and to the poles."
        )
    if east - west > 360 - _SAME * width:
        width = 360 / columns
    grid = Grid(rows, columns, *np.radians([south, west % 360, height, width]).tolist())
    if grid.nside < 1:
        raise EclipseError(
            f"{where} has pixels of {max(width, height):g} degrees. Give finer ones."
        )
    along, across = (slice(None, None, int(np.sign(step))) for step in steps)
    return grid, (across, along)
