"""The maps of a job, and what they share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..engine.indexing import Pixels
from ..engine.instrument import Instrument, Noise
from ..engine.maps import Maps
from ..errors import EclipseError
from ..files.storage.cache import digest
from ..options.nested import ComponentOptions
from .map_data import MapData
from .noise import AddedNoise
from .red_noise import RedNoiseModel
from .residuals import Leftover
from .skies import HELD_VALUES, KINDS, PURE, HeldSkies
from .templates import Templates, template_basis


def equal_count(counts: Sequence[int], labels: Sequence[str]) -> int:
    """The number of skies of some kind, which all maps of a job must have alike."""
    for label, count in zip(labels[1:], counts[1:], strict=True):
        if count != counts[0]:
            raise EclipseError(
                f"{labels[0]} holds {counts[0]} skies and {label} {count}. Give equally many."
            )
    return counts[0]


def distinct_pixels(sets: Sequence[Pixels]) -> list[Pixels]:
    """Make equal sets of pixels one object, so that their maps share their work."""
    first: dict[str, Pixels] = {}
    return [first.setdefault(digest(pixels) if sets[1:] else "", pixels) for pixels in sets]


@dataclass(frozen=True, eq=False)
class Dataset:
    """Maps of one sky: a single map, splits to cross, or bands to clean.

    Attributes
    ----------
    frame
        The maps' coordinates, if any file states them.
    marginalise_dipole
        Whether the monopole and the dipole of T join the templates.
    foregrounds
        The components to remove, with their settings. It is None unless the maps are bands that
        make one CMB map.
    leftover
        What a cleaning has left of those components.
    """

    maps: Sequence[MapData]
    frame: str | None
    templates: Templates
    marginalise_dipole: bool
    added_noise: AddedNoise
    foregrounds: Mapping[str, ComponentOptions] | None = None
    leftover: Leftover | None = None

    @property
    def to_clean(self) -> bool:
        return self.foregrounds is not None

    @property
    def has_red_noise(self) -> bool:
        return any(map_data.red_noise for map_data in self.maps)

    def red_noise_models(self, instruments: Sequence[Instrument]) -> list[RedNoiseModel | None]:
        """Each map's model of 1/f noise, which follows its pixel noise before regularisation."""
        return [
            RedNoiseModel(replace(instrument, noise=map_data.noise), map_data.red_noise)
            if map_data.red_noise
            else None
            for map_data, instrument in zip(self.maps, instruments, strict=True)
        ]

    @property
    def pixels(self) -> Pixels:
        """The pixels that the first map keeps."""
        return self.maps[0].pixels

    @property
    def nside(self) -> int:
        """The lowest Nside of the maps."""
        return min(map_data.pixels.nside for map_data in self.maps)

    def count(self, kind: str = "map") -> int:
        """How many skies each map has of the option `kind`."""
        counts = [len(map_data.skies(kind)) for map_data in self.maps]
        return equal_count(counts, [map_data.label(kind) for map_data in self.maps])

    @property
    def simulation_count(self) -> int:
        """How many simulations each map has: of the whole sky, or else of the noise alone."""
        return self.count("simulations") or self.count("noise_simulations")

    def of_sky(self, which: int) -> "Dataset":
        """The data set with one of its skies as the data, and that sky's seed for added noise."""

        def picked(map_data: MapData) -> MapData:
            skies, span = map_data.skies(), slice(which, which + 1)
            held = HeldSkies(np.array(list(skies.read(map_data.pixels, span))), skies.names()[span])
            return replace(map_data, skies_by_kind={**map_data.skies_by_kind, "map": held})

        maps, added = (
            [picked(map_data) for map_data in self.maps],
            replace(self.added_noise, seed=which),
        )
        return replace(self, maps=maps, added_noise=added)

    def data(self, kind: str = "map") -> list[Maps]:
        """For each map the data vectors of `kind`, with any regularising noise added."""
        count, stream = self.count(kind), [1, *[KINDS.index(kind)] * (kind != "map")]

        def reader(which: int, map_data: MapData) -> Maps:
            rms = self.added_noise.rms(map_data.seen) * (kind not in PURE)

            def read(span: slice) -> np.ndarray:
                data = map_data.vectors(kind, span)
                for column, index in enumerate(range(count)[span] if rms.any() else []):
                    rng = np.random.default_rng([self.added_noise.seed, which, index, *stream])
                    data[:, column] += rms * rng.standard_normal(len(rms))
                return data

            held = count * len(rms) * len(self.maps) <= HELD_VALUES
            return Maps.of(read(slice(None))) if held else Maps(count, read)

        return [reader(which, map_data) for which, map_data in enumerate(self.maps)]

    def _template_vectors(self, map_data: MapData) -> tuple[np.ndarray, np.ndarray | None]:
        """`Instrument.templates` and `Instrument.uncertain`.

        Maps with one mask share them, so a mode that one of them cannot measure goes from all.
        """
        alike = [other for other in self.maps if other.seen is map_data.seen]
        listed = self.templates.on(map_data.seen)
        free = [vector for other in alike for vector in other.unmeasured.T]
        free += [vector for vector, width in listed if np.isinf(width)]
        if self.leftover and self.leftover.free is not None:
            free += list(self.leftover.free.T)
        uncertain = [width * vector for vector, width in listed if np.isfinite(width)]
        lost = map_data.filter.lost if map_data.filter else None
        basis = template_basis(map_data.seen, free, self.marginalise_dipole, lost)
        return basis, np.transpose(uncertain) if uncertain else None

    @cached_property
    def _templates(self) -> dict[int, tuple[np.ndarray, np.ndarray | None]]:
        firsts = {id(map_data.seen): map_data for map_data in reversed(self.maps)}
        return {key: self._template_vectors(map_data) for key, map_data in firsts.items()}

    @cached_property
    def _total_noise(self) -> list[Noise]:
        """The pixel noise of each map, with the regularising noise."""
        extras = [self.added_noise.rms(map_data.seen) ** 2 for map_data in self.maps]
        return [
            map_data.noise + sparse.diags_array(extra, format="csr")
            if extra.any()
            else map_data.noise
            for map_data, extra in zip(self.maps, extras, strict=True)
        ]

    @staticmethod
    def _with_leftover(instrument: Instrument, leftover: Leftover) -> Instrument:
        modes = [
            some
            for some in (instrument.uncertain, leftover.modes)
            if some is not None and some.size
        ]
        spectrum = leftover.spectrum[: instrument.lmax + 1]
        return replace(
            instrument,
            noise_spectrum=instrument.noise_spectrum + spectrum,
            uncertain=np.hstack(modes) if modes else None,
            common=spectrum,
        )

    def instruments(self, lmax: int) -> list[Instrument]:
        """Each map's instrument, with a covariance that reaches `lmax`. Like maps share one.

        They lack any red noise, since how that is described depends on the plan.
        """
        made: dict[str, Instrument] = {}
        result = []
        for map_data, noise in zip(self.maps, self._total_noise, strict=True):
            beam, spectrum = map_data.harmonics.beam(lmax), map_data.harmonics.noise_spectrum(lmax)
            instrument = Instrument(
                map_data.seen, beam, noise, spectrum, *self._templates[id(map_data.seen)]
            )
            if self.leftover:
                instrument = self._with_leftover(instrument, self.leftover)
            result.append(
                made.setdefault(digest(instrument.parts) if self.maps[1:] else "", instrument)
            )
        return result
