"""Reads and checks everything that the options say of the sky and the instrument."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from ..engine.estimator import Maps
from ..engine.indexing import Pixels
from ..engine.instrument import Instrument, Noise
from ..errors import EclipseError
from ..files.healpix import Source, check_same_sky, describe
from ..files.maps import Sky, find_skies
from ..files.masks import mask_columns, read_mask
from ..options.checks import split_extension
from ..options.options import MapOptions, Options
from ..runtime.memory import memory_limit, require_memory
from ..runtime.progress import log
from ..spectra import STOKES
from .data import data_vectors, template_basis
from .harmonic_inputs import HarmonicInputs
from .noise import pixel_noise, regularising_rms

# Of a map, and of one that a dense route takes as it is.
LARGEST_NSIDE, LARGEST_DENSE = 4096, 256
# No input is read further in l than this, or than four times the Nside.
_FURTHEST = 4096
# More pixel values than this are read from disk in batches, each time they are needed.
HELD_VALUES = 10**7


@dataclass(frozen=True, eq=False)
class ObservedMap:
    """One map with its beam and its noise. Each is read when first asked for.

    Its beam is checked as far as `lmax`, and read as far as `top`.
    """

    options: MapOptions
    pixels: Pixels
    sources: Sequence[Source]
    noise_map: Source | None
    ordering: str | None
    lmax: int
    top: int
    pixwin: bool | Path

    @cached_property
    def skies(self) -> list[Sky]:
        own = self.options
        labels = own.label("map_columns"), own.label("units")
        return [
            sky
            for source in self.sources
            for sky in find_skies(source, self.pixels.stokes, own.map_columns, own.units, labels)
        ]

    @cached_property
    def harmonic(self) -> HarmonicInputs:
        return HarmonicInputs(self.options, self.pixels, self.pixwin, self.lmax, self.top)

    @cached_property
    def _noise(self) -> tuple[Noise, np.ndarray]:
        return pixel_noise(self.options, self.pixels, self.noise_map, self.ordering)

    @property
    def noise(self) -> Noise:
        """The pixel noise of the map as it is on disk."""
        return self._noise[0]

    @property
    def unmeasured(self) -> np.ndarray:
        """(pixels, modes) that a singular inverse covariance gives no weight."""
        return self._noise[1]


@dataclass(frozen=True, eq=False)
class Observation:
    """The maps of a job, and what they share. `frame` names their coordinates, if stated."""

    options: Options
    pixels: Pixels
    lmax: int
    frame: str | None
    maps: Sequence[ObservedMap]
    templates: Sequence[Source]

    @property
    def nside(self) -> int:
        return self.pixels.nside

    @property
    def count(self) -> int:
        """How many skies each map holds."""
        first, *others = (len(one.skies) for one in self.maps)
        for one, count in zip(self.maps[1:], others, strict=True):
            if count != first:
                names = self.maps[0].options.label("map"), one.options.label("map")
                raise EclipseError(
                    f"{names[0]} holds {first} skies and {names[1]} {count}. Give equally many."
                )
        return first

    @cached_property
    def _regularising(self) -> np.ndarray:
        return regularising_rms(self.options, self.pixels)

    def data(self) -> list[Maps]:
        """For each map its data vectors, with the regularising noise added."""
        rms, count = self._regularising, self.count
        check_independent(self.maps)

        def reader(which: int, skies: list[Sky]) -> Maps:
            def read(span: slice) -> np.ndarray:
                data = data_vectors(self.pixels, skies[span])
                for column, index in enumerate(range(count)[span] if rms.any() else []):
                    rng = np.random.default_rng([self.options.regularising_seed, which, index, 1])
                    data[:, column] += rms * rng.standard_normal(len(rms))
                return data

            held = count * self.pixels.size <= HELD_VALUES
            return Maps.of(read(slice(None))) if held else Maps(count, read)

        return [reader(which, one.skies) for which, one in enumerate(self.maps)]

    @cached_property
    def _noise(self) -> list[Noise]:
        extra = sparse.diags_array(self._regularising**2, format="csr")
        return [one.noise + extra if extra.data.any() else one.noise for one in self.maps]

    @cached_property
    def _template_basis(self) -> np.ndarray:
        lost = [vector for one in self.maps for vector in one.unmeasured.T]
        dipole = self.options.marginalise_monopole_dipole
        return template_basis(self.pixels, self.templates, dipole, lost)

    def instruments(self, lmax: int) -> list[Instrument]:
        """One for each map, with a covariance that reaches `lmax`."""
        return [
            Instrument(
                self.pixels,
                one.harmonic.beam(lmax),
                noise,
                one.harmonic.noise_spectrum(lmax),
                self._template_basis,
            )
            for one, noise in zip(self.maps, self._noise, strict=True)
        ]


def check_independent(maps: Sequence[ObservedMap]) -> None:
    """Maps that are crossed must differ by their noise."""
    firsts = [data_vectors(one.pixels, one.skies[:1])[:, 0] for one in maps] if maps[1:] else []
    for (a, x), (b, z) in combinations(zip(maps, firsts, strict=False), 2):
        names = a.options.label("map"), b.options.label("map")
        expected = a.noise.diagonal() + b.noise.diagonal()
        if not expected.min() > 0:
            continue
        if np.abs(x - z).max() <= 1e-6 * np.abs(x).max() and x.any():
            raise EclipseError(
                f"{names[0]} and {names[1]} hold the same values, so their noise is not "
                f"independent and would bias the spectra. Give two halves, or remove {names[1]}."
            )
        share = float(np.mean((x - z) ** 2 / expected))
        sparse_noise = not isinstance(a.noise, np.ndarray) and not isinstance(b.noise, np.ndarray)
        if sparse_noise and share < 0.7 - 5 * np.sqrt(2 / len(x)):
            log.warning(
                "%s and %s differ by only %.2f of the variance of their noise. Either it is "
                "overstated, or they share some of it, which biases their cross-spectra.",
                *names,
                share,
            )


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
    if options.maps[0].map is None and not planned:
        raise EclipseError("No map is given. Set `map` to a HEALPix FITS file.")

    def described(origin: Path | np.ndarray | None, option: str) -> Source | None:
        return None if origin is None else describe(origin, option, options.ordering)

    sources = [
        [
            describe(origin, one.label("map"), options.ordering)
            for origin in one.map or []
            if not planned or isinstance(origin, np.ndarray) or split_extension(origin)[0].exists()
        ]
        for one in options.maps
    ]
    noise_maps = [described(one.noise_map, one.label("noise_map")) for one in options.maps]
    templates = [describe(t, "templates", options.ordering) for t in options.templates or []]
    mask, mask_pol = (described(getattr(options, name), name) for name in ("mask", "mask_pol"))
    at_nside = [s for group in sources for s in group] + [s for s in noise_maps if s] + templates
    everything = at_nside + [s for s in (mask, mask_pol) if s]
    if not everything and not nside:
        raise EclipseError("Nothing sets the resolution. Give a mask, or --nside.")
    nside = nside or everything[0].nside
    check_same_sky(at_nside, nside)
    frame, top = check_same_sky(everything), lmax or min(4 * nside, _FURTHEST)
    if lmax is None:
        # A larger map is always stepped down, which chooses its lmax.
        lmax = int(options.lmax or (2 * nside if nside <= LARGEST_DENSE else 2))
        _check_sizes(options, nside, lmax)
    pixels = _kept_pixels(options, mask, mask_pol, nside)
    maps = [
        ObservedMap(one, pixels, own, noise_map, options.ordering, lmax, top, options.pixwin)
        for one, own, noise_map in zip(options.maps, sources, noise_maps, strict=True)
    ]
    return Observation(options, pixels, lmax, frame, maps, templates)
