"""CAR images in FITS and HDF5 files, and pixell's arrays. Any other source is taken as HEALPix."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import ducc0
import numpy as np

from ...errors import EclipseError
from ..containers.part import Part
from ..containers.reading import read_parts
from ..healpix import Source, from_parts, is_image, no_map, question_unused, with_gaps
from ..labels import parse_label
from ..notes import note
from ..opening import reporting_damage, where_is
from ..planes import Column, columns_of, plane_names, with_stokes_of
from .grid import Grid, grid_of
from .regridding import Regridding, regridding_of

# The frames by the name of their longitude, and the Stokes parameters by their numbers, in FITS.
_FRAMES = {"RA": "equatorial", "GLON": "Galactic", "ELON": "ecliptic"}
_STOKES = {1: "I_STOKES", 2: "Q_STOKES", 3: "U_STOKES"}
# The types of an axis that do not say what runs along it.
_UNTYPED = ("", "LINEAR", "PIXEL", "NONE", "UNKNOWN")
_FITS_KEYWORD = re.compile(r"[A-Z\d_-]{1,8}")


@dataclass(kw_only=True)
class CarSource(Source):
    """Its columns are the planes of images, and its `nside` that of the map which it becomes.

    Attributes
    ----------
    orders
        For each part, the slices that put its planes in the order of the grid.
    """

    grid: Grid
    orders: dict[int, tuple[slice, slice]] = field(default_factory=dict)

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

    def _arranged(self, part: Part, raw: np.ndarray, pixel: np.ndarray | None) -> np.ndarray:
        return with_gaps(part, raw[self.orders[part.index or 0]])

    def on_healpix(self, maps: np.ndarray) -> np.ndarray:
        return self.regridding.stokes(maps)

    def wholly(self, kept: np.ndarray) -> np.ndarray:
        """Which HEALPix pixels overlap only these CAR pixels."""
        return np.asarray(self.regridding.mean(~kept) == 0)

    def place(self, pixel: int) -> str:
        polar, east = ducc0.healpix.Healpix_Base(self.nside, "RING").pix2ang(np.array([pixel]))[0]
        return f"near RA {np.degrees(east):.2f}, dec {90 - np.degrees(polar):.2f}"


def _wcs_of(part: Part, origin: Path | np.ndarray, option: str) -> Any:
    from astropy.io import fits
    from astropy.wcs import WCS

    if not isinstance(origin, Path):
        return getattr(origin, "wcs", None)
    with reporting_damage(origin, option, part.format):
        try:
            cards = {
                key: value for key, value in part.cards.items() if _FITS_KEYWORD.fullmatch(key)
            }
            return WCS(
                fits.Header({k: value for k, value in cards.items() if str(value).isascii()})
            )
        except ValueError as error:
            cause = str(error).strip().splitlines()[-1].rstrip(".")
            raise EclipseError(
                f"{part.where} has a WCS that cannot be read ({cause}). Write it again with pixell."
            ) from None


def _geometry(part: Part, wcs: Any) -> tuple[Grid, tuple[slice, slice]]:
    shape = part.arrays[0].shape
    if len(part.arrays) > 1:
        names = [array.name for array in part.arrays]
        raise EclipseError(
            f"{part.where} holds the images {', '.join(names)}. End the path in one, such as "
            f"[{names[0]}]."
        )
    many = sum(length > 1 for length in shape[:-2])
    if not wcs.has_celestial or {wcs.wcs.lng, wcs.wcs.lat} != {0, 1} or len(shape) < 2 or many > 2:
        raise EclipseError(
            f"{part.where} holds an image of shape {shape}, which is neither a HEALPix table nor a "
            "CAR map of ([skies,] [Stokes,] dec, RA) with its WCS. Write it with pixell or healpy."
        )
    return grid_of(wcs.celestial, shape[-2], shape[-1], part.where)


def _names_by_axes(shape: tuple[int, ...], wcs: Any) -> list[str] | None:
    """The names of the planes, if the header says what their axes are.

    Planes along an axis such as FREQ are called after it, so they are never taken for T, Q and U.
    """
    types = [str(name).upper() for name in wcs.wcs.ctype][2:][: len(shape)]
    types = (types + [""] * len(shape))[: len(shape)][::-1]
    names = None
    if "STOKES" in types:
        axis = types.index("STOKES")
        numbers = wcs.sub([2 + len(shape) - axis]).wcs_pix2world(np.arange(shape[axis]), 0)[0]
        names = plane_names(shape, [_STOKES.get(round(n), "other") for n in numbers], axis)
    elif shape and types[-1] not in _UNTYPED and shape[-1] > 1:
        return [f"{types[-1]} plane {i + 1}" for i in range(np.prod(shape))]
    if "FREQ" in (kind[:4] for kind, length in zip(types, shape, strict=True) if length > 1):
        return [f"FREQ plane {name}" for name in names or plane_names(shape)]
    return names


def _columns(part: Part, wcs: Any, unit: str) -> list[Column]:
    names = _names_by_axes(part.arrays[0].shape[:-2], wcs)
    columns = with_stokes_of(part, columns_of(part, 0, 2, unit, names))
    if stokes := columns[0].stokes:  # a name such as Q_IVAR says more than the Stokes parameter
        says_it = parse_label(part.name).letters == stokes and part.name != "T"
        return [replace(columns[0], name=part.name if says_it else f"{stokes}_STOKES")]
    return columns


def _are_alike(first: Part, later: Part) -> bool:
    """Whether nothing but a number tells two images apart. The names of groups say nothing."""
    return later.format != "FITS" or parse_label(later.name).words == parse_label(first.name).words


def _add_plane(source: CarSource, part: Part) -> None:
    """A later image of one plane may be another Stokes parameter of the first, as SPT's are."""
    first, index = source.first, part.index or 0
    wcs = _wcs_of(part, source.origin, source.option)
    column, *more = _columns(part, wcs, first.card("BUNIT", "UNITS"))
    unnamed = column.name == "T"
    if more or (unnamed and not _are_alike(first, part)):
        return
    grid, order = _geometry(part, wcs)
    if grid.matches(source.grid):
        source.parts[index], source.orders[index] = part, order
        source.columns.append(replace(column, name=f"image {index}") if unnamed else column)


def _describe_images(origin: Path | np.ndarray, option: str, images: Sequence[Part]) -> CarSource:
    """From the first image that has a sky's coordinates, and if it is one plane, others like it."""
    first, *others = [part for part in images if "CTYPE1" in part.cards] or images[:1]
    wcs, table = _wcs_of(first, origin, option), first.index or 0
    grid, order = _geometry(first, wcs)
    source = CarSource(origin, option, grid.nside, grid=grid, orders={table: order})
    source.parts[table], source.columns = first, _columns(first, wcs, "")
    is_one_plane = len(source.columns) == 1 and first.format == "FITS"
    for part in (other for other in others if other.arrays[0].shape == first.arrays[0].shape):
        if is_one_plane:
            _add_plane(source, part)
        elif _are_alike(first, part):
            question_unused(source, part.index or 0)
    note(source, "geometry", f"{grid}, averaged to Nside {grid.nside}", "by its WCS")
    if first.index is not None:
        why = "the first image, with any like it" if images[1:] else "its image"
        note(source, "extension", f"extension {', '.join(map(str, source.parts))}", why)
    source.settle_cards(_FRAMES.get(wcs.wcs.lngtyp))
    return source


def describe(
    origin: Path | np.ndarray, option: str, ordering: str | None, convention: str | None
) -> Source:
    """Inspect a CAR or a HEALPix source. The last two are the options that serve for its header."""
    parts, is_pixells = read_parts(origin, option), getattr(origin, "wcs", None) is not None
    source = None if is_pixells else from_parts(origin, option, parts, ordering)
    images = parts if is_pixells else list(filter(is_image, parts))
    if not (source or images):
        raise no_map(where_is(origin, option), parts)
    source = source or _describe_images(origin, option, images)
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
