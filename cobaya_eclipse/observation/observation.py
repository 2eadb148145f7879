"""Reads and checks everything that the options say of the sky and the instrument."""

from functools import cached_property
from pathlib import Path

import numpy as np
from scipy import sparse

from ..engine.estimator import Maps
from ..engine.indexing import Pixels
from ..engine.instrument import Instrument, Noise
from ..errors import EclipseError
from ..files.healpix import Source, check_same_sky, describe
from ..files.maps import Sky, find_skies
from ..files.masks import read_mask
from ..options import Options
from ..resources import memory_limit, require_memory
from ..spectra import STOKES
from .data import data_vectors, template_basis
from .harmonic_inputs import HarmonicInputs
from .noise import pixel_noise, regularising_rms

LARGEST_NSIDE = 256
# More pixel values than this are read from disk in batches, each time they are needed.
HELD_VALUES = 10**7


class Observation:
    """Pixels and multipoles at once, from headers and masks; the rest when asked for.

    With `planned`, the maps need not exist yet: `nside` or the mask sets the resolution.
    `lmax` is for a map that is only to be smoothed, which may then have any Nside.
    """

    def __init__(
        self,
        options: Options,
        planned: bool = False,
        nside: int | None = None,
        lmax: int | None = None,
    ) -> None:
        self.options, self.fields = options, options.fields
        self._per_map = options.per_map()
        if options.map is None and not planned:
            raise EclipseError("No map is given. Set `map` to a HEALPix FITS file.")

        def described(origin: Path | np.ndarray | None, option: str) -> Source | None:
            return None if origin is None else describe(origin, option, options.ordering)

        self._sources = [
            [
                describe(origin, one.label("map"), options.ordering)
                for origin in one.map or []
                if not planned or isinstance(origin, np.ndarray) or origin.exists()
            ]
            for one in self._per_map
        ]
        self.noise_maps = [described(o.noise_map, o.label("noise_map")) for o in self._per_map]
        self._templates = [
            describe(t, "templates", options.ordering) for t in options.templates or []
        ]
        mask, mask_pol = (described(getattr(options, n), n) for n in ("mask", "mask_pol"))
        at_nside = [s for group in self._sources for s in group]
        at_nside += [s for s in self.noise_maps if s] + self._templates
        everything = at_nside + [s for s in (mask, mask_pol) if s]
        if not everything and not nside:
            raise EclipseError("Nothing sets the resolution. Give a mask, or --nside.")
        self.nside = nside or everything[0].nside
        check_same_sky(at_nside, self.nside)
        self.frame = check_same_sky(everything)
        self.lmax = lmax or options.lmax or 2 * self.nside
        self._top = lmax or 4 * self.nside
        if lmax is None:
            self._check_sizes()

        def kept(source: Source | None, column: int | str | None) -> np.ndarray:
            if source is None:
                return np.arange(12 * self.nside**2)
            require_memory(480.0 * source.nside**2, memory_limit(), str(source), "Lower its Nside.")
            return np.flatnonzero(read_mask(source, column, self.nside, options.mask_threshold))

        shared = mask_pol is None and options.mask_pol_column is None
        t = p = np.zeros(0, int)
        if shared or "T" in self.fields:
            t = p = kept(mask, options.mask_column)
        if not shared and "E" in self.fields:
            p = kept(mask_pol or mask, options.mask_pol_column)
        masks = tuple(t if s == "T" else p for s in STOKES[self.fields])
        self.pixels = Pixels(self.nside, self.fields, masks)

    def _check_sizes(self) -> None:
        options, nside = self.options, self.nside
        if nside > LARGEST_NSIDE:
            raise EclipseError(
                f"The map has Nside {nside}, and the limit is {LARGEST_NSIDE}. Lower it with "
                "`cobaya-eclipse prepare`."
            )
        if self.lmax > 3 * nside:
            raise EclipseError(
                f"lmax is {self.lmax}, but a map of Nside {nside} carries at most "
                f"{3 * nside}. Lower lmax."
            )
        if not self.lmax <= (options.lmax_signal or self.lmax) <= 4 * nside:
            raise EclipseError(
                f"lmax_signal is {options.lmax_signal}. Choose it from lmax = {self.lmax} to "
                f"4 Nside = {4 * nside}, or leave it out."
            )

    @cached_property
    def skies(self) -> list[list[Sky]]:
        """For `map`, and for `map2` if there is one."""
        skies = [
            [
                sky
                for source in sources
                for sky in find_skies(
                    source,
                    self.pixels.stokes,
                    one.map_columns,
                    one.units,
                    (one.label("map_columns"), one.label("units")),
                )
            ]
            for one, sources in zip(self._per_map, self._sources, strict=True)
        ]
        if len(skies[0]) != len(skies[-1]):
            raise EclipseError(
                f"map holds {len(skies[0])} skies and map2 {len(skies[1])}. Give equally many."
            )
        return skies

    def maps(self) -> list[Maps]:
        """The data, with the regularising noise added."""
        rms = regularising_rms(self.options, self.pixels)

        def reader(which: int, skies: list[Sky]) -> Maps:
            def read(span: slice) -> np.ndarray:
                data = data_vectors(self.pixels, skies[span])
                for column, index in enumerate(range(len(skies))[span] if rms.any() else []):
                    rng = np.random.default_rng([self.options.regularising_seed, which, index, 1])
                    data[:, column] += rms * rng.standard_normal(len(rms))
                return data

            if len(skies) * self.pixels.size <= HELD_VALUES:
                return Maps.of(read(slice(None)))
            return Maps(len(skies), read)

        return [reader(which, skies) for which, skies in enumerate(self.skies)]

    @cached_property
    def harmonic(self) -> list[HarmonicInputs]:
        return [HarmonicInputs(one, self.nside, self.lmax, self._top) for one in self._per_map]

    @cached_property
    def map_noise(self) -> list[Noise]:
        """The pixel noise in each map as it is on disk."""
        pairs = zip(self._per_map, self.noise_maps, strict=True)
        return [pixel_noise(one, self.pixels, source) for one, source in pairs]

    @cached_property
    def _noise(self) -> list[Noise]:
        extra = sparse.diags_array(regularising_rms(self.options, self.pixels) ** 2, format="csr")
        return [noise + extra if extra.data.any() else noise for noise in self.map_noise]

    @cached_property
    def _template_basis(self) -> np.ndarray:
        return template_basis(
            self.pixels, self._templates, self.options.marginalise_monopole_dipole
        )

    def instruments(self, lmax: int) -> list[Instrument]:
        """One for each map, with a covariance that reaches `lmax`."""
        return [
            Instrument(
                self.pixels, one.beam(lmax), noise, one.noise_spectrum(lmax), self._template_basis
            )
            for one, noise in zip(self.harmonic, self._noise, strict=True)
        ]
