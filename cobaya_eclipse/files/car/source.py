"""CAR images in FITS files, and pixell's arrays. Any other source is taken as HEALPix."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, cast

import ducc0
import numpy as np

from ...errors import EclipseError
from .. import healpix
from ..healpix import Column, Source
from ..notes import note
from ..opening import extensions, is_image, open_fits, where_is
from .grid import Grid, grid_of
from .regridding import Regridding, regridding_of

# The frames by the name of their longitude, and the Stokes parameters by their numbers, in FITS.
_FRAMES = {"RA": "equatorial", "GLON": "Galactic", "ELON": "ecliptic"}
_STOKES = {1: "T", 2: "Q", 3: "U"}
# So many planes are read each time that a file is opened.
_AT_ONCE = 6


@dataclass(kw_only=True)
class CarSource(Source):
    """Its columns are the planes of an image, and its `nside` that of the map which it becomes.

    Attributes
    ----------
    planes
        The shape of the image without its last two axes.
    order
        The slices that put a plane in the order of the grid.
    """

    grid: Grid
    planes: tuple[int, ...]
    order: tuple[slice, slice]

    @property
    def size(self) -> int:
        return self.grid.size

    @cached_property
    def regridding(self) -> Regridding:
        return regridding_of(self.grid, str(self))

    def convention(self) -> tuple[str, str]:
        if not self.stated_convention and not self.given_convention:
            raise EclipseError(
                f"{self} does not state the sign of U, and CAR maps come with either. Set "
                "pol_convention to COSMO (as pixell makes maps) or IAU, or POLCCONV in its header."
            )
        return super().convention()

    def read(self, columns: Sequence[Column]) -> Iterator[np.ndarray]:
        """Flattened planes in float64 and in the grid's order, with NaN where there is no value."""
        for start in range(0, len(columns), _AT_ONCE):
            places = [
                np.unravel_index(one.index, self.planes) for one in columns[start:][:_AT_ONCE]
            ]
            if isinstance(self.origin, np.ndarray):
                planes = [np.asarray(self.origin)[place] for place in places]
            else:
                with open_fits(self.origin, self.option) as hdus:
                    image = hdus[columns[0].table].section
                    planes = [np.array(image[(*map(int, place), ...)]) for place in places]
            yield from (self._tidy(plane[self.order], None) for plane in planes)

    def on_healpix(self, maps: np.ndarray) -> np.ndarray:
        return self.regridding.stokes(maps)

    def wholly(self, kept: np.ndarray) -> np.ndarray:
        """Which HEALPix pixels overlap only these CAR pixels."""
        return np.asarray(self.regridding.mean(~kept) == 0)

    def place(self, pixel: int) -> str:
        polar, east = ducc0.healpix.Healpix_Base(self.nside, "RING").pix2ang(np.array([pixel]))[0]
        return f"near RA {np.degrees(east):.2f}, dec {90 - np.degrees(polar):.2f}"

    def as_noise(self) -> "CarSource":
        """With (Stokes, Stokes) planes taken as one matrix, and not as several skies."""
        if self.planes not in ((2, 2), (3, 3)):
            return self
        count = self.planes[0]
        stokes = "IQU"[-count:]
        columns = [
            replace(self.columns[count * i + j], name=stokes[i] + stokes[j])
            for i, j in zip(*np.triu_indices(count), strict=True)
        ]
        return replace(self, columns=columns)


def _source(origin: Path | np.ndarray, option: str, wcs: Any, shape: tuple[int, ...]) -> CarSource:
    where = where_is(origin, option)
    if not wcs.has_celestial or {wcs.wcs.lng, wcs.wcs.lat} != {0, 1} or not 2 <= len(shape) <= 4:
        raise EclipseError(
            f"{where} holds an image of shape {shape}, which is neither a HEALPix table nor a CAR "
            "map of ([skies,] [Stokes,] dec, RA) with its WCS. Write it with pixell or healpy."
        )
    grid, order = grid_of(wcs.celestial, shape[-2], shape[-1], where)
    source = CarSource(origin, option, grid.nside, grid=grid, planes=shape[:-2], order=order)
    note(source, "geometry", f"{grid}, averaged to Nside {grid.nside}", "by its WCS")
    return source


def _stokes_axis(source: CarSource, wcs: Any) -> list[str] | None:
    """The names of the planes of one sky, if the header numbers them."""
    types = [str(name).upper() for name in wcs.wcs.ctype][: 2 + len(source.planes)]
    if "STOKES" not in types:
        return None
    if types.index("STOKES") != 2:
        raise EclipseError(f"{source} has its STOKES axis before the skies. Make it axis 3.")
    numbers = wcs.sub([3]).wcs_pix2world(np.arange(source.planes[-1]), 0)[0]
    return [_STOKES.get(round(number), "other") for number in numbers]


def _describe_image(path: Path, option: str) -> CarSource:
    """From the first image that has a sky's coordinates."""
    from astropy.wcs import WCS

    with open_fits(path, option) as hdus:
        images = [(i, hdu) for i, hdu in extensions(path, option, hdus) if is_image(hdu)]
        index, hdu = next((one for one in images if "CTYPE1" in one[1].header), images[0])
        try:
            wcs = WCS(hdu.header, hdus)
        except ValueError as error:
            cause = str(error).strip().splitlines()[-1].rstrip(".")
            raise EclipseError(
                f"{option}: {path} has a WCS that cannot be read ({cause}). Write it again with "
                "pixell."
            ) from None
        source = _source(path, option, wcs, hdu.shape)
        source.take_cards(hdus[0].header, hdu.header)
    note(
        source, "extension", f"extension {index}", "the first image" if images[1:] else "its image"
    )
    unit = source.cards.get("BUNIT") or source.cards.get("UNITS", "")
    source.columns = healpix.columns_of(source.planes, unit, index, _stokes_axis(source, wcs))
    source.settle_cards(_FRAMES.get(wcs.wcs.lngtyp))
    return source


def describe(
    origin: Path | np.ndarray, option: str, ordering: str | None, convention: str | None
) -> Source:
    """Inspect a CAR or a HEALPix source. The last two are the options that serve for its header."""
    source: Source
    if isinstance(origin, np.ndarray) and (wcs := getattr(origin, "wcs", None)) is not None:
        source = _source(origin, option, wcs, origin.shape)
        source.columns = healpix.columns_of(source.planes)
        source.settle_cards(_FRAMES.get(wcs.wcs.lngtyp))
    else:
        try:
            source = healpix.describe(origin, option, ordering)
        except healpix.ImageError:
            source = _describe_image(cast(Path, origin), option)
    source.given_convention = convention
    return source


def common_grid(sources: Sequence[Source]) -> CarSource | None:
    """The first of one map's files if they are CAR. They must then all have the same pixels."""
    grids = [source.grid if isinstance(source, CarSource) else None for source in sources]
    for source, grid in zip(sources[1:], grids[1:], strict=True):
        if not (grid.matches(grids[0]) if grid and grids[0] else grid is grids[0]):
            raise EclipseError(
                f"{source} has {grid or 'HEALPix pixels'}, but {sources[0]} has "
                f"{grids[0] or 'HEALPix pixels'}. Give both on the same pixels; pixell's "
                "enmap.extract cuts a CAR map to another's patch."
            )
    return next((source for source in sources if isinstance(source, CarSource)), None)
