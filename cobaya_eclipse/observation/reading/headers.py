"""What the headers of a job's files say. No value of a map or of a mask is read here."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain
from pathlib import Path

from ...errors import EclipseError
from ...files.bandpass import Band
from ...files.car.source import CarSource, common_grid, describe
from ...files.healpix import Source, check_same_sky
from ...files.maps import Sky, find_skies
from ...files.tables.bandpasses import read_band
from ...options.checks import Given, split_extension
from ...options.nested import COMPONENTS, ComponentOptions
from ...options.options import MapOptions, Options
from ...spectra import STOKES
from ..dataset import equal_count
from ..skies import FileSkies
from .borrowing import report_partial_defaults

# Splits whose measured band centres lie within this ratio are of one band. Detectors of one array
# differ by a few percent, and the bands of an experiment by more than ten.
_SAME_BAND = 1.05


@dataclass(frozen=True, eq=False)
class MapHeaders:
    """The files of one map. `sources` has those that hold skies, by their option.

    If the map is in CAR, `car` is the first of its files.
    """

    options: MapOptions
    stokes: str
    nside: int
    sources: Mapping[str, Sequence[Source]]
    noise_map: Source | None
    mask: Source | None
    mask_pol: Source | None
    car: CarSource | None

    @cached_property
    def band(self) -> Band | None:
        options = self.options
        return read_band(options.frequency_GHz, options.bandpass, options.label("bandpass"))

    def _find(self, kind: str) -> list[Sky]:
        options, skies = self.options, []
        labels = options.label("map_columns"), options.label("units")
        widest = max((len(source.columns) for source in self.sources["map"][:1]), default=0)
        for source in self.sources[kind]:
            # map_columns picks one sky, so it cannot serve a file of many simulations.
            columns = (
                options.map_columns if kind == "map" or len(source.columns) <= widest else None
            )
            skies += find_skies(source, self.stokes, columns, options.units, labels, self.band)
        return skies

    @cached_property
    def skies(self) -> dict[str, FileSkies]:
        return {kind: FileSkies(partial(self._find, kind)) for kind in self.sources}


@dataclass(frozen=True, eq=False)
class Headers:
    """The files of all maps. `frame` names their coordinates, if any of them states them."""

    options: Options
    maps: Sequence[MapHeaders]
    templates: Sequence[Source]
    frame: str | None

    @property
    def nside(self) -> int:
        """The lowest Nside of the maps."""
        return min(header.nside for header in self.maps)

    def count(self, kind: str = "map") -> int:
        """How many skies each map has of the option `kind`."""
        counts = [len(header.skies[kind]) for header in self.maps]
        return equal_count(counts, [header.options.label(kind) for header in self.maps])

    @property
    def foregrounds(self) -> Mapping[str, ComponentOptions] | None:
        """The components to remove. It is None for one map, and for splits of a single band."""
        centres = [header.band.centre for header in self.maps if header.band]
        stated = self.options.foregrounds
        if stated or len({round(centre, 3) for centre in centres}) < 2:
            return stated or None
        splits = {header.options.split for header in self.maps} - {None}
        one_band = stated is not None or max(centres) < _SAME_BAND * min(centres)
        if one_band and len(splits) == len(self.maps):
            return None
        return {name: {} for name in COMPONENTS} if stated is None else stated


def _described(
    origins: Given | Sequence[Given] | None, option: str, job: Options, planned: bool = False
) -> list[Source]:
    """Read a map's headers. With `planned`, a file that does not exist yet is left out."""
    if origins is None:
        return []
    listed = origins if isinstance(origins, Sequence) else [origins]
    return [
        describe(origin, option, job.ordering, job.pol_convention)
        for origin in listed
        if not planned or not isinstance(origin, Path) or split_extension(origin)[0].exists()
    ]


def _sky_sources(own: MapOptions, job: Options, planned: bool) -> dict[str, list[Source]]:
    of_map = {
        "map": own.map,
        "simulations": own.simulations,
        "noise_simulations": own.noise_simulations,
    }
    keys, label = job.filter_of(own)
    of_filter = {"pure_e": keys.get("pure_e"), "pure_b": keys.get("pure_b")}
    return {
        **{k: _described(origins, own.label(k), job, planned) for k, origins in of_map.items()},
        **{
            k: _described(origins, f"{label}: {k}", job, planned)
            for k, origins in of_filter.items()
        },
    }


def _single(origin: Given | None, option: str, job: Options) -> Source | None:
    return next(iter(_described(origin, option, job)), None)


def _masks(
    own: MapOptions, job: Options, top: tuple[Source | None, Source | None]
) -> tuple[Source | None, Source | None]:
    """A map's own mask replaces both of the top level's, except that of Q and U beside T."""
    mask = _single(own.mask, own.label("mask"), job)
    mask_pol = _single(own.mask_pol, own.label("mask_pol"), job)
    if mask and job.fields != "TEB":
        return mask, mask_pol
    return mask or top[0], mask_pol or top[1]


def read_headers(options: Options, planned: bool = False, nside: int | None = None) -> Headers:
    """Describe every map and mask, and check that they are of one sky.

    With `planned` the maps need not exist yet, and `nside` or the mask sets the resolution.
    """
    for own in options.maps:
        if own.map is None and not planned:
            raise EclipseError(
                f"No map is given. Set `{own.label('map')}` to a HEALPix or CAR FITS file."
            )
    report_partial_defaults(options)
    skies = [_sky_sources(own, options, planned) for own in options.maps]
    noise_maps = [_single(own.noise_map, own.label("noise_map"), options) for own in options.maps]
    templates = _described(options.templates, "templates", options)
    top = _single(options.mask, "mask", options), _single(options.mask_pol, "mask_pol", options)
    masks = [_masks(own, options, top) for own in options.maps]
    # These must be at the Nside of their map, where a mask may have any.
    groups = [[*chain(*own.values()), noise] for own, noise in zip(skies, noise_maps, strict=True)]
    everything = [source for source in chain(*groups, templates, top, *masks) if source]
    if not everything and not nside:
        raise EclipseError("Nothing sets the resolution. Give a mask, or --nside.")
    maps, usual = [], nside or everything[0].nside
    for i, own in enumerate(options.maps):
        group = [source for source in groups[i] if source]
        # The entries of `channels` may differ in Nside.
        own_nside = group[0].nside if group and options.channels else usual
        car = common_grid(group + templates)
        check_same_sky(group + templates, own_nside)
        maps.append(
            MapHeaders(
                own, STOKES[options.fields], own_nside, skies[i], noise_maps[i], *masks[i], car
            )
        )
    return Headers(options, maps, templates, check_same_sky(everything))
