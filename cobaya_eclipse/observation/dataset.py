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
    """The same sets, in which equal ones are one object. Their maps then share their work."""
    first: dict[str, Pixels] = {}
    return [first.setdefault(digest(one) if sets[1:] else "", one) for one in sets]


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
        return any(one.red_noise for one in self.maps)

    def red_noise_models(self, instruments: Sequence[Instrument]) -> list[RedNoiseModel | None]:
        """One for each map. They take the pixel noise without any regularising noise."""
        return [
            RedNoiseModel(replace(instrument, noise=one.noise), one.red_noise)
            if one.red_noise
            else None
            for one, instrument in zip(self.maps, instruments, strict=True)
        ]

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
        counts = [len(one.skies(kind)) for one in self.maps]
        return equal_count(counts, [one.label(kind) for one in self.maps])

    @property
    def simulation_count(self) -> int:
        """How many simulations each map has: of the whole sky, or else of the noise alone."""
        return self.count("simulations") or self.count("noise_simulations")

    def of_sky(self, which: int) -> "Dataset":
        """With one of its many skies as the data, and with that sky's own seed for added noise."""

        def picked(one: MapData) -> MapData:
            skies, span = one.skies(), slice(which, which + 1)
            held = HeldSkies(np.array(list(skies.read(one.pixels, span))), skies.names()[span])
            return replace(one, skies_by_kind={**one.skies_by_kind, "map": held})

        maps, added = [picked(one) for one in self.maps], replace(self.added_noise, seed=which)
        return replace(self, maps=maps, added_noise=added)

    def data(self, kind: str = "map") -> list[Maps]:
        """For each map the data vectors of `kind`, with any regularising noise added."""
        count, stream = self.count(kind), [1, *[KINDS.index(kind)] * (kind != "map")]

        def reader(which: int, one: MapData) -> Maps:
            rms = self.added_noise.rms(one.seen) * (kind not in PURE)

            def read(span: slice) -> np.ndarray:
                data = one.vectors(kind, span)
                for column, index in enumerate(range(count)[span] if rms.any() else []):
                    rng = np.random.default_rng([self.added_noise.seed, which, index, *stream])
                    data[:, column] += rms * rng.standard_normal(len(rms))
                return data

            held = count * len(rms) * len(self.maps) <= HELD_VALUES
            return Maps.of(read(slice(None))) if held else Maps(count, read)

        return [reader(which, one) for which, one in enumerate(self.maps)]

    def _template_vectors(self, one: MapData) -> tuple[np.ndarray, np.ndarray | None]:
        """`Instrument.templates` and `Instrument.uncertain`.

        Maps with one mask share them, so a mode that one of them cannot measure goes from all.
        """
        alike = [other for other in self.maps if other.seen is one.seen]
        listed = self.templates.on(one.seen)
        free = [vector for other in alike for vector in other.unmeasured.T]
        free += [vector for vector, width in listed if np.isinf(width)]
        if self.leftover and self.leftover.free is not None:
            free += list(self.leftover.free.T)
        uncertain = [width * vector for vector, width in listed if np.isfinite(width)]
        lost = one.filter.lost if one.filter else None
        basis = template_basis(one.seen, free, self.marginalise_dipole, lost)
        return basis, np.transpose(uncertain) if uncertain else None

    @cached_property
    def _templates(self) -> dict[int, tuple[np.ndarray, np.ndarray | None]]:
        firsts = {id(one.seen): one for one in reversed(self.maps)}
        return {key: self._template_vectors(one) for key, one in firsts.items()}

    @cached_property
    def _total_noise(self) -> list[Noise]:
        """The pixel noise of each map, with the regularising noise."""
        extras = [self.added_noise.rms(one.seen) ** 2 for one in self.maps]
        return [
            one.noise + sparse.diags_array(extra, format="csr") if extra.any() else one.noise
            for one, extra in zip(self.maps, extras, strict=True)
        ]

    @staticmethod
    def _with_leftover(one: Instrument, leftover: Leftover) -> Instrument:
        modes = [some for some in (one.uncertain, leftover.modes) if some is not None and some.size]
        spectrum = leftover.spectrum[: one.lmax + 1]
        return replace(
            one,
            noise_spectrum=one.noise_spectrum + spectrum,
            uncertain=np.hstack(modes) if modes else None,
            common=spectrum,
        )

    def instruments(self, lmax: int) -> list[Instrument]:
        """One for each map, with a covariance that reaches `lmax`. Like maps get the same one.

        They lack any red noise, since how that is described depends on the plan.
        """
        made: dict[str, Instrument] = {}
        result = []
        for one, noise in zip(self.maps, self._total_noise, strict=True):
            beam, spectrum = one.harmonics.beam(lmax), one.harmonics.noise_spectrum(lmax)
            instrument = Instrument(one.seen, beam, noise, spectrum, *self._templates[id(one.seen)])
            if self.leftover:
                instrument = self._with_leftover(instrument, self.leftover)
            result.append(
                made.setdefault(digest(instrument.parts) if self.maps[1:] else "", instrument)
            )
        return result
