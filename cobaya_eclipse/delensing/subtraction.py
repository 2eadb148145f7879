"""The weighted template, as each map sees it, and the maps without it.

Coefficients are *packed*, as `engine.transform` describes it.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..engine.indexing import Pixels
from ..engine.transform import Transform
from ..files.storage.cache import digest
from ..observation.dataset import Dataset
from ..observation.map_data import MapData
from ..observation.skies import Skies
from ..observation.sphere import whole_sphere
from ..runtime import threads

# From the number of a sky to the packed B coefficients that go with it, with no beam.
OfSky = Callable[[int], np.ndarray]


@dataclass(frozen=True, eq=False)
class Observer:
    """Shows B modes as one map sees them, up to `lmax`."""

    map_data: MapData
    lmax: int

    @cached_property
    def _transform(self) -> Transform:
        return Transform(self.map_data.seen, self.lmax)

    def _packed(self, b: np.ndarray, transform: Transform) -> np.ndarray:
        packed = np.zeros((len(transform.fields), len(b)))
        packed[-1] = b * self.map_data.harmonics.beam(self.lmax)[transform.ell, -1]
        return packed

    def vector(self, b: np.ndarray) -> np.ndarray:
        """Their data vector, with the filter undone."""
        return self._transform.vector(self._packed(b, self._transform), threads.count())

    def maps(self, b: np.ndarray, pixels: np.ndarray) -> np.ndarray:
        """Their (Stokes, pixels) maps as observed, at least at the `pixels` that are true."""
        kept, own = self.map_data.pixels, self.map_data.filter
        if own:
            return kept.paint(own.apply(self.vector(b)[:, None])[:, 0], 0.0)
        if pixels.sum() <= len(kept.kept[-1]):
            return kept.paint(self.vector(b), 0.0)
        sphere = Transform(whole_sphere(kept.nside, kept.fields), self.lmax)
        return sphere.synthesise(self._packed(b, sphere), threads.count())


@dataclass(frozen=True, eq=False)
class _Subtracted(Skies):
    """With `everywhere`, pixels outside the mask lose their B modes too."""

    skies: Skies
    observer: Observer
    b_modes: OfSky
    everywhere: bool

    def __len__(self) -> int:
        return len(self.skies)

    def read(self, kept: Pixels, span: slice = slice(None)) -> Iterator[np.ndarray]:
        for which, maps in zip(range(len(self))[span], self.skies.read(kept, span), strict=True):
            wanted = np.isfinite(maps[-1]) & self.everywhere
            yield maps - self.observer.maps(self.b_modes(which), wanted)

    def names(self) -> Sequence[str]:
        return self.skies.names()

    def fingerprint(self, which: int) -> str:
        return digest(self.skies.fingerprint(which), self.b_modes(which))


def subtracted(
    dataset: Dataset, by_kind: Mapping[str, OfSky], lmax: int, everywhere: bool = False
) -> Dataset:
    """The data set with some B modes taken from its skies of each kind, when they are read."""

    def without(map_data: MapData) -> MapData:
        observer = Observer(map_data, lmax)
        skies = {
            kind: _Subtracted(map_data.skies(kind), observer, b_modes, everywhere)
            for kind, b_modes in by_kind.items()
            if map_data.skies(kind)
        }
        return map_data.with_skies(skies)

    return replace(dataset, maps=[without(map_data) for map_data in dataset.maps])
