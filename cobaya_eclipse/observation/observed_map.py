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
from ..files.notes import corrected
from ..files.tables.bandpasses import read_band
from ..options.options import MapOptions, Options
from .data import data_vectors, template_basis, templates_in
from .difference import shared_pixels
from .filtered_noise import FilteredNoise
from .filtering import Filter, ring_filter
from .harmonic_inputs import HarmonicInputs
from .noise import pixel_noise, regularising_rms
from .observation_matrix import matrix_filter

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
    noise_case
        A case of `filtered_noise` that overrules the option `filter` and its default.
    """

    options: MapOptions
    shared: Options
    pixels: Pixels
    sources: Mapping[str, Sequence[Source]]
    lmax: int
    top: int
    like: "ObservedMap | None" = None
    noise_case: str | None = None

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
        given = self.shared.filter or {}
        if self.like:
            return self.like.filter
        if "matrix" in given:
            return matrix_filter(given, self.pixels, self.first_as_given())
        kind = next((name for name in ("remove_m", "polynomial") if name in given), None)
        return ring_filter(self.pixels, kind, given[kind]) if kind else None

    def first_as_given(self) -> np.ndarray | None:
        """The kept values of its first sky, with no filter undone. None if it is only planned."""
        return data_vectors(self.pixels, self.skies()[:1])[:, 0] if self.skies() else None

    @property
    def seen(self) -> Pixels:
        """The pixels of its data vectors: those that the filter lets into the kept ones."""
        return self.filter.seen if self.filter else self.pixels

    def vectors(self, kind: str, span: slice) -> np.ndarray:
        """(seen pixels, skies), with the filter undone."""
        data = data_vectors(self.pixels, self.skies(kind)[span])
        return self.filter.undo(data) if self.filter else data

    def _noise_at(self, pixels: Pixels) -> tuple[Noise, np.ndarray]:
        return pixel_noise(self.options, pixels, self.noise_map, self.shared.ordering, self.band)

    @cached_property
    def _stated_noise(self) -> tuple[Noise, np.ndarray]:
        """As the options give it: before any filter, unless that has `noise: after`."""
        if self.seen is self.pixels or self.shared.filter.get("noise") == "after":
            return self._noise_at(self.pixels)
        if self.noise_map is None:
            return self._noise_at(self.seen)
        kept = self._noise_at(self.pixels)[0]
        _, (here, there) = shared_pixels([self.pixels, self.seen])
        try:
            noise, unmeasured = self._noise_at(self.seen)
        except EclipseError:  # a map-maker gives no noise where it cut pixels, and R N needs none
            spread = sparse.csr_array((here**0, (there, here)), (self.seen.size, self.pixels.size))
            return spread @ kept @ spread.T, np.zeros((self.seen.size, 0))
        # With hits, the level holds at the mean of the kept pixels, and not of the seen ones.
        ratios = kept.diagonal()[here] / noise.diagonal()[there]
        if np.allclose(ratios, 1):
            return noise, unmeasured
        corrected("it took the mean hits of all pixels that the filter's matrix sees", "0.2.1")
        firsts = np.searchsorted(there, [span.start for span in self.seen.spans])
        scale = np.repeat(np.sqrt(ratios[firsts]), [len(own) for own in self.seen.kept])
        return sparse.csr_array(noise * scale[:, None] * scale), unmeasured

    @cached_property
    def filtered_noise(self) -> FilteredNoise | None:
        """None unless there is noise that an observation matrix acts on."""
        if not self.filter or not self.filter.parts or self.shared.filter.get("noise") == "after":
            return None
        found = FilteredNoise(self.filter, self.pixels, self._stated_noise[0])
        return found if found.in_every_kept_pixel else None

    @cached_property
    def _noise(self) -> tuple[Noise, np.ndarray]:
        noise, unmeasured = self._stated_noise
        if not self.filter or not self.filter.parts:  # a projection's lost modes hold the rest
            return noise, unmeasured
        case = self.noise_case or self.shared.filter.get("noise")
        if case != "after":
            found = self.filtered_noise
            binned = found and found.cases_differ and (case or found.likeliest_case) == "binned"
            return found.binned() if found and binned else noise, unmeasured
        if self.options.noise_spectrum is not None:
            raise EclipseError(
                f"{self.options.label('noise_spectrum')} cannot come after a filter's matrix. Put "
                "it in noise_covariance, or give the noise before the filter."
            )
        dense = noise.toarray() if sparse.issparse(noise) else noise
        undone = self.filter.undo_noise(dense, np.median(dense.diagonal()))
        return undone, self.filter.undo(unmeasured)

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
        sources = self.sources["templates"]
        widths = self.shared.template_widths or [np.inf] * len(sources)
        if len(widths) != len(sources):
            raise EclipseError(
                f"template_widths has {len(widths)} values for {len(sources)} templates. Give one "
                "each."
            )
        return [
            (vector, width)
            for source, width in zip(sources, widths, strict=True)
            for vector in templates_in(
                source, pixels, None if np.isinf(width) else self._template_units(source)
            )
        ]

    def _template_units(self, source: Source) -> str:
        """For a template whose header has none: the top level's, or those of all the maps."""
        stated = [one.units or "uK" for one in self.shared.maps]
        if self.shared.units is None and len(set(stated)) > 1 and not source.columns[0].unit:
            raise EclipseError(
                f"{source} has a finite prior and states no units, and the maps differ in theirs. "
                "Write them in its header, or set `units` at the top level."
            )
        unit = self.shared.units or stated[0]
        if unit != stated[0] and not source.columns[0].unit:
            corrected(f"it read {source} in the first channel's units", "0.2.1")
        return str(unit)

    def template_vectors(self, more: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray | None]:
        """`Instrument.templates` and `Instrument.uncertain`. `more` join the first."""
        listed = self.templates_on(self.seen)
        free = [*more, *(vector for vector, width in listed if np.isinf(width))]
        uncertain = [width * vector for vector, width in listed if np.isfinite(width)]
        lost = self.filter.lost if self.filter else None
        basis = template_basis(self.seen, free, self.shared.marginalise_monopole_dipole, lost)
        return basis, np.transpose(uncertain) if uncertain else None
