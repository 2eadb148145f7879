"""One map with its beam, its noise, its filter and its simulations."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..engine.indexing import Pixels
from ..engine.instrument import Noise
from ..errors import EclipseError
from ..files.bandpass import Band
from ..files.healpix import Source
from ..files.maps import Sky, find_skies
from ..files.tables.bandpasses import read_band
from ..options.options import MapOptions, Options
from .data import data_vectors, template_basis, templates_in
from .filtering import Filter, pixel_filter
from .harmonic_inputs import HarmonicInputs
from .noise import pixel_noise, regularising_rms

# The options that hold skies. The last two lie within `filter`.
KINDS = ("map", "simulations", "noise_simulations", "pure_e", "pure_b")


@dataclass(frozen=True, eq=False)
class ObservedMap:
    """Each part is read when first asked for.

    Attributes
    ----------
    options, shared
        Its own, and the job's.
    pixels
        Those that its mask keeps.
    sources
        By option: `KINDS`, noise_map and templates.
    lmax, top
        Its beam is checked as far as the first, and read as far as the second.
    like
        An earlier map with the same pixels, whose filter it shares.
    """

    options: MapOptions
    shared: Options
    pixels: Pixels
    sources: Mapping[str, Sequence[Source]]
    lmax: int
    top: int
    like: "ObservedMap | None" = None

    @property
    def noise_map(self) -> Source | None:
        return next(iter(self.sources["noise_map"]), None)

    @cached_property
    def band(self) -> Band | None:
        return read_band(
            self.options.frequency_GHz, self.options.bandpass, self.options.label("bandpass")
        )

    @cached_property
    def _skies(self) -> dict[str, list[Sky]]:
        return {}

    def skies(self, kind: str = "map") -> list[Sky]:
        if kind not in self._skies:
            own, labels = (
                self.options,
                (self.options.label("map_columns"), self.options.label("units")),
            )
            found = []
            for source in self.sources[kind]:
                # map_columns picks one sky, so it cannot serve a file of many simulations.
                columns = (
                    own.map_columns
                    if kind == "map" or len(source.columns) <= len(self.sources["map"][0].columns)
                    else None
                )
                found += find_skies(
                    source, self.pixels.stokes, columns, own.units, labels, self.band
                )
            self._skies[kind] = found
        return self._skies[kind]

    @cached_property
    def harmonic(self) -> HarmonicInputs:
        transfer = (self.shared.filter or {}).get("transfer")
        return HarmonicInputs(
            self.options, self.pixels, self.shared.pixwin, self.lmax, self.top, transfer, self.band
        )

    @cached_property
    def filter(self) -> Filter | None:
        if self.like or not self.shared.filter:
            return self.like.filter if self.like else None
        first = data_vectors(self.pixels, self.skies()[:1])[:, 0] if self.skies() else None
        return pixel_filter(self.shared.filter, self.pixels, first)

    @property
    def seen(self) -> Pixels:
        """The pixels of its data vectors: those that the filter lets into the kept ones."""
        return self.filter.seen if self.filter else self.pixels

    def vectors(self, kind: str, span: slice) -> np.ndarray:
        """(seen pixels, skies), with the filter undone."""
        data = data_vectors(self.pixels, self.skies(kind)[span])
        return self.filter.undo(data) if self.filter else data

    @cached_property
    def _noise(self) -> tuple[Noise, np.ndarray]:
        after = self.filter if self.filter and not self.filter.noise_before else None
        pixels = self.pixels if after else self.seen
        noise, lost = pixel_noise(
            self.options, pixels, self.noise_map, self.shared.ordering, self.band
        )
        if after and after.parts and self.options.noise_spectrum is not None:
            raise EclipseError(
                f"{self.options.label('noise_spectrum')} cannot come after a filter's matrix. Put "
                "it in noise_covariance, or give the noise before the filter."
            )
        return (after.undo_noise(noise), after.undo(lost)) if after else (noise, lost)

    @property
    def noise(self) -> Noise:
        """The pixel noise of its data vectors, before any regularising noise."""
        return self._noise[0]

    @property
    def unmeasured(self) -> np.ndarray:
        """(seen pixels, modes) that a singular inverse covariance gives no weight."""
        return self._noise[1]

    @cached_property
    def regularising(self) -> np.ndarray:
        return regularising_rms(self.shared, self.seen)

    @cached_property
    def total_noise(self) -> Noise:
        extra = self.regularising**2
        return self.noise + sparse.diags_array(extra, format="csr") if extra.any() else self.noise

    def templates_on(self, pixels: Pixels) -> list[tuple[np.ndarray, float]]:
        """Each template with the width of its prior. Only with a finite one do its units matter."""
        sources, unit = self.sources["templates"], self.options.units or "uK"
        widths = self.shared.template_widths or [np.inf] * len(sources)
        if len(widths) != len(sources):
            raise EclipseError(
                f"template_widths has {len(widths)} values for {len(sources)} templates. Give one "
                "each."
            )
        return [
            (vector, width)
            for source, width in zip(sources, widths, strict=True)
            for vector in templates_in(source, pixels, None if np.isinf(width) else unit)
        ]

    def template_vectors(self, more: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray | None]:
        """`Instrument.templates` and `Instrument.uncertain`. `more` join the first."""
        listed = self.templates_on(self.seen)
        free = [*more, *(vector for vector, width in listed if np.isinf(width))]
        uncertain = [width * vector for vector, width in listed if np.isfinite(width)]
        lost = self.filter.lost if self.filter else None
        basis = template_basis(self.seen, free, self.shared.marginalise_monopole_dipole, lost)
        return basis, np.transpose(uncertain) if uncertain else None
