"""Reads and checks everything that the options say of the sky and the instrument."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from ..engine.indexing import Pixels
from ..engine.instrument import Instrument
from ..engine.maps import Maps
from ..errors import EclipseError
from ..files.healpix import Source, check_same_sky, describe
from ..files.masks import mask_columns, read_mask
from ..files.notes import corrected
from ..files.storage.cache import digest
from ..options.checks import split_extension
from ..options.options import Options
from ..runtime.memory import memory_limit, require_memory
from ..spectra import STOKES
from .borrowing import report_partial_defaults
from .observed_map import KINDS, ObservedMap

# Of a map, and of one that a dense route takes as it is.
LARGEST_NSIDE, LARGEST_DENSE = 4096, 256
# No input is read further in l than this, or than four times the Nside.
_FURTHEST = 4096
# Splits whose measured band centres lie within this ratio are of one band. Detectors of one array
# differ by a few percent, and the bands of an experiment by more than ten.
_SAME_BAND = 1.05
_MASKS = ("mask", "mask_pol")
# More pixel values than this are read from disk in batches, each time they are needed.
HELD_VALUES = 10**7


@dataclass(frozen=True, eq=False)
class Leftover:
    """What a cleaning left in all the maps alike: `Instrument.uncertain`, and a further C_l."""

    modes: np.ndarray | None
    spectrum: np.ndarray


@dataclass(frozen=True, eq=False)
class Observation:
    """The maps of a job. `frame` names their coordinates, if any file states them."""

    options: Options
    lmax: int
    frame: str | None
    maps: Sequence[ObservedMap]
    leftover: Leftover | None = None

    @property
    def to_clean(self) -> bool:
        """Whether its maps are bands that make one CMB map, and not maps to cross."""
        centres, components = (
            [one.band.centre for one in self.maps if one.band],
            self.options.foregrounds,
        )
        if components or len({round(centre, 3) for centre in centres}) < 2:
            return bool(components)
        splits = {one.options.split for one in self.maps} - {None}
        one_band = components is not None or max(centres) < _SAME_BAND * min(centres)
        return not (one_band and len(splits) == len(self.maps))

    @property
    def pixels(self) -> Pixels:
        """Those that the first map keeps."""
        return self.maps[0].pixels

    @property
    def nside(self) -> int:
        """The lowest of the maps'."""
        return min(one.pixels.nside for one in self.maps)

    def count(self, kind: str = "map") -> int:
        """How many skies each map has of the option `kind`."""
        first, *others = (len(one.skies(kind)) for one in self.maps)
        for one, count in zip(self.maps[1:], others, strict=True):
            if count != first:
                names = self.maps[0].options.label(kind), one.options.label(kind)
                raise EclipseError(
                    f"{names[0]} holds {first} skies and {names[1]} {count}. Give equally many."
                )
        return first

    def data(self, kind: str = "map") -> list[Maps]:
        """For each map the data vectors of `kind`, with any regularising noise added."""
        count, stream = self.count(kind), [1, *[KINDS.index(kind)] * (kind != "map")]

        def reader(which: int, one: ObservedMap) -> Maps:
            rms = one.regularising * (kind not in ("pure_e", "pure_b"))

            def read(span: slice) -> np.ndarray:
                data = one.vectors(kind, span)
                for column, index in enumerate(range(count)[span] if rms.any() else []):
                    rng = np.random.default_rng(
                        [self.options.regularising_seed, which, index, *stream]
                    )
                    data[:, column] += rms * rng.standard_normal(len(rms))
                return data

            held = count * len(rms) * len(self.maps) <= HELD_VALUES
            return Maps.of(read(slice(None))) if held else Maps(count, read)

        return [reader(which, one) for which, one in enumerate(self.maps)]

    @cached_property
    def _templates(self) -> dict[int, tuple[np.ndarray, np.ndarray | None]]:
        """Maps with one mask share them, so a mode that one cannot measure goes from all."""
        found = {}
        for one in self.maps:
            if id(one.seen) not in found:
                lost = [
                    v for other in self.maps if other.seen is one.seen for v in other.unmeasured.T
                ]
                found[id(one.seen)] = one.template_vectors(lost)
        return found

    @staticmethod
    def _with_leftover(one: Instrument, leftover: Leftover) -> Instrument:
        modes = [some for some in (one.uncertain, leftover.modes) if some is not None]
        spectrum = leftover.spectrum[: one.lmax + 1]
        return replace(
            one,
            noise_spectrum=one.noise_spectrum + spectrum,
            uncertain=np.hstack(modes) if modes else None,
            common=spectrum,
        )

    def instruments(self, lmax: int) -> list[Instrument]:
        """One for each map, with a covariance that reaches `lmax`. Like maps get the same one."""
        made: dict[str, Instrument] = {}
        result = []
        for one in self.maps:
            harmonic = one.harmonic.beam(lmax), one.total_noise, one.harmonic.noise_spectrum(lmax)
            instrument = Instrument(one.seen, *harmonic, *self._templates[id(one.seen)])
            if instrument.uncertain is not None and self.maps[1:] and not self.to_clean:
                raise EclipseError(
                    "A finite value in template_widths is not supported with cross-spectra. Set it "
                    "to .inf, or give the template's spectrum as `residual`."
                )
            if self.leftover:
                instrument = self._with_leftover(instrument, self.leftover)
            result.append(
                made.setdefault(digest(instrument.parts) if self.maps[1:] else "", instrument)
            )
        return result


def _check_sizes(options: Options, nside: int, lmax: int) -> None:
    if nside > LARGEST_NSIDE:
        raise EclipseError(
            f"The map has Nside {nside}, and the limit is {LARGEST_NSIDE}. Lower it with "
            "healpy.ud_grade."
        )
    if lmax > 3 * nside:
        raise EclipseError(
            f"lmax is {lmax}, but a map of Nside {nside} carries at most {3 * nside}. Lower lmax."
        )
    if not lmax <= (options.lmax_signal or lmax) <= 4 * nside:
        raise EclipseError(
            f"lmax_signal is {options.lmax_signal}. Choose it from lmax = {lmax} to "
            f"4 Nside = {4 * nside}, or leave it out."
        )


def _kept_pixels(options: Options, mask: Source | None, pol: Source | None, nside: int) -> Pixels:
    read: dict[Any, np.ndarray] = {}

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


def observe(
    options: Options, planned: bool = False, nside: int | None = None, lmax: int | None = None
) -> Observation:
    """Read the headers and the masks, and check that they describe one sky.

    Parameters
    ----------
    planned
        The maps need not exist yet: `nside` or the mask then sets the resolution.
    lmax
        For a map that is only to be smoothed, which may then have any Nside.
    """
    for one in options.maps:
        if one.map is None and not planned:
            raise EclipseError(f"No map is given. Set `{one.label('map')}` to a HEALPix FITS file.")

    report_partial_defaults(options)

    def described(origins: Any, option: str, needed: bool = True) -> list[Source]:
        listed = [] if origins is None else origins if isinstance(origins, list) else [origins]
        present = (
            o for o in listed if needed or not isinstance(o, Path) or split_extension(o)[0].exists()
        )
        return [describe(origin, option, options.ordering) for origin in present]

    sources = [
        {
            "map": described(one.map, one.label("map"), not planned),
            **{k: described(getattr(one, k), one.label(k), not planned) for k in KINDS[1:3]},
            **{
                k: described((options.filter or {}).get(k), f"filter: {k}", not planned)
                for k in KINDS[3:]
            },
            "noise_map": described(one.noise_map, one.label("noise_map")),
        }
        for one in options.maps
    ]
    templates = described(options.templates, "templates")
    masks = [[described(getattr(options, name), name) for name in _MASKS]]
    masks += [
        [described(getattr(one, name), one.label(name)) for name in _MASKS] for one in options.maps
    ]
    at_nside = [[s for group in own.values() for s in group] for own in sources]
    everything = [s for group in (*at_nside, templates, *chain(*masks)) for s in group]
    if not everything and not nside:
        raise EclipseError("Nothing sets the resolution. Give a mask, or --nside.")
    nside = nside or everything[0].nside
    # Maps of a list may differ in Nside. They are brought to one before they are measured.
    nsides = [own[0].nside if own and options.channels else nside for own in at_nside]
    for group, own_nside in zip(at_nside, nsides, strict=True):
        check_same_sky(group + templates, own_nside)
    frame, nside = check_same_sky(everything), min(nsides)
    top = lmax or min(4 * nside, _FURTHEST)
    if lmax is None:
        # A larger map is always stepped down, which chooses its lmax.
        lmax = int(options.lmax or (2 * nside if nside <= LARGEST_DENSE else 2))
        _check_sizes(options, nside, lmax)
    kept: dict[Any, Pixels] = {}
    maps: list[ObservedMap] = []
    for one, own, own_masks, own_nside in zip(
        options.maps, sources, masks[1:], nsides, strict=True
    ):
        mask, pol = (next(iter(found), None) for found in (own_masks if own_masks[0] else masks[0]))
        if options.fields == "TEB" and own_masks[0] and masks[0][1] and not own_masks[1]:
            pol = masks[0][1][0]
            corrected(f"{one.label('map')} lost the top level's mask_pol", "0.2.1")
        pol = next(iter(own_masks[1]), pol)
        if (key := (id(mask), id(pol), own_nside)) not in kept:
            new = _kept_pixels(options, mask, pol, own_nside)
            same = (old for old in kept.values() if digest(old) == digest(new))
            kept[key] = next(same, new)
        like = next((other for other in maps if other.pixels is kept[key]), None)
        maps.append(
            ObservedMap(one, options, kept[key], own | {"templates": templates}, lmax, top, like)
        )
    return Observation(options, lmax, frame, maps)
