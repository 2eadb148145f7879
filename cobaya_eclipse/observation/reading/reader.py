"""From the headers and the options to a data set."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from ...engine.indexing import Pixels
from ...errors import EclipseError
from ...files.car.source import describe
from ...files.healpix import Source, check_same_sky
from ...files.maps import find_skies, read_skies
from ...files.masks import mask_columns, read_mask
from ...files.units import like_the_map
from ...options.checks import Given
from ...options.nested import FilterOptions
from ...options.options import Options
from ...runtime.memory import memory_limit, require_memory
from ...spectra import STOKES
from ..dataset import Dataset, distinct_pixels
from ..filtering import Filter, ring_filter
from ..map_data import MapData
from ..noise import AddedNoise, WhiteNoise
from ..skies import KINDS, Skies
from .car import CarSkies, regridded_red_noise, within_grid
from .harmonics import read_harmonics
from .headers import Headers, MapHeaders
from .noise import stated_noise, stated_red_noise
from .observation_matrix import matrix_filter
from .templates import FileTemplates

# By default no input is read further in l than four times the Nside, where the pixel window ends,
# or than this, which is far above the large scales that QML serves and only bounds the arrays.
_FURTHEST = 4096


def _kept_pixels(options: Options, mask: Source | None, pol: Source | None, nside: int) -> Pixels:
    read: dict[tuple[str, object], np.ndarray] = {}

    def kept(source: Source | None, column: int | str | None, stokes: str) -> np.ndarray:
        if source is None:
            return np.arange(12 * nside**2)
        require_memory(480.0 * source.nside**2, memory_limit(), str(source), "Lower its Nside.")
        columns = mask_columns(source, column, stokes)
        if (key := (source.option, columns)) not in read:
            read[key] = np.flatnonzero(read_mask(source, columns, nside, options.mask_threshold))
        return read[key]

    t = p = np.zeros(0, int)
    if "T" in options.fields:
        t = kept(mask, options.mask_column, "T")
    if "E" in options.fields:
        own = pol is not None or options.mask_pol_column is not None
        p = kept(pol or mask, options.mask_pol_column if own else options.mask_column, "QU")
    return Pixels(
        nside, options.fields, tuple(t if s == "T" else p for s in STOKES[options.fields])
    )


def _pixels_of_each(headers: Headers) -> list[Pixels]:
    """The pixels that each map keeps. A mask that maps share is read once."""
    keys = [
        (id(header.mask), id(header.mask_pol), header.nside, header.car and header.car.grid)
        for header in headers.maps
    ]
    owners = dict(zip(keys, headers.maps, strict=True))
    read = [_kept_pixels(headers.options, m.mask, m.mask_pol, m.nside) for m in owners.values()]
    read = [
        within_grid(pixels, header.car) if header.car else pixels
        for pixels, header in zip(read, owners.values(), strict=True)
    ]
    by_key = dict(zip(owners, distinct_pixels(read), strict=True))
    return [by_key[key] for key in keys]


def _filter_maker(
    stated: FilterOptions, pixels: Pixels, skies: Skies
) -> Callable[[], Filter] | None:
    """The filter on the pixels, which is computed once. The first sky can show its ordering."""

    def from_matrix() -> Filter:
        return matrix_filter(
            stated, pixels, skies.vectors(pixels, slice(1))[:, 0] if skies else None
        )

    if "remove_m" in stated:
        return cache(partial(ring_filter, pixels, "remove_m", stated["remove_m"]))
    if "polynomial" in stated:
        return cache(partial(ring_filter, pixels, "polynomial", stated["polynomial"]))
    return cache(from_matrix) if "matrix" in stated else None


def _read_foreground(origin: Given, header: MapHeaders, job: Options) -> np.ndarray:
    options = header.options
    source = describe(origin, options.label("foreground_map"), job.ordering, job.pol_convention)
    check_same_sky([*header.sources["map"], source])
    units = like_the_map(source.columns[-1].unit, options.units)
    labels = "its column names", options.label("units")
    maps = next(read_skies(find_skies(source, "QU", None, units, labels, header.band)[:1]))[1]
    maps = source.on_healpix(maps)
    if np.isnan(maps).any():
        raise EclipseError(f"{source} has pixels with no value. Give the whole sky.")
    return maps


def read_dataset(headers: Headers, top: int | None = None) -> Dataset:
    """Read the masks, beams and spectra, as far as the multipole `top` if that is given."""
    options, maps = headers.options, []
    top = top or min(4 * headers.nside, _FURTHEST)
    filters: dict[int, Callable[[], Filter] | None] = {}
    for header, pixels in zip(headers.maps, _pixels_of_each(headers), strict=True):
        own, foreground = header.options, None
        if own.foreground_map is not None:
            foreground = partial(_read_foreground, own.foreground_map, header, options)
        maker = _filter_maker(options.filtering, pixels, header.skies["map"])
        grid = header.car.grid if header.car else None
        harmonics = read_harmonics(own, options, pixels, top, header.band, grid)
        noise = stated_noise(own, pixels.fields, header.noise_map, options.ordering, header.band)
        skies, red = dict(header.skies), stated_red_noise(own, pixels)
        if header.car:
            seed = options.regularising_seed
            skies |= {
                k: CarSkies(skies[k].find, header.car, pixels, noise, seed) for k in KINDS[:3]
            }
            red = red and regridded_red_noise(red, header.car.grid, pixels)
        maps.append(
            MapData(
                pixels=pixels,
                skies_by_kind=skies,
                harmonics=harmonics,
                pixel_noise=noise,
                band=header.band,
                split=own.split,
                labels=own.labels,
                make_filter=filters.setdefault(id(pixels), maker),
                noise_case=options.filtering.get("noise"),
                read_foreground=foreground,
                red_noise=red,
                calibration_errors=(own.gain_error or 0.0, own.angle_error or 0.0),
            )
        )
    level, pol_level = (
        options.regularising_noise_uK_arcmin,
        options.regularising_noise_pol_uK_arcmin,
    )
    regularising = WhiteNoise(level, level if pol_level is None else pol_level)
    return Dataset(
        maps,
        headers.frame,
        FileTemplates(options, headers.templates),
        options.marginalise_monopole_dipole,
        AddedNoise(regularising, options.regularising_seed),
        headers.foregrounds,
    )
