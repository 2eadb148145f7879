"""Sets of data vectors, which are read only when they are needed."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..runtime.team import SOLO, Team

# So many maps are weighted together, which is enough for fast matrix products.
MAPS_AT_ONCE = 192


@dataclass(frozen=True)
class Maps:
    """Data vectors, read as they are needed: a slice of maps to (pixels, maps)."""

    count: int
    read: Callable[[slice], np.ndarray]

    @classmethod
    def of(cls, data: np.ndarray) -> "Maps":
        return cls(data.shape[1], lambda span: data[:, span])

    def batches(self, team: Team = SOLO) -> Iterator[np.ndarray]:
        """Collective. The ranks share the reading of each batch."""
        for start in range(0, self.count, MAPS_AT_ONCE):

            def read(part: slice, start: int = start) -> np.ndarray:
                return self.read(slice(start + part.start, start + part.stop))

            yield team.spread(read, min(MAPS_AT_ONCE, self.count - start))


def joined(sets: Sequence[Maps]) -> Maps:
    """Several sets of maps as one, in the order given."""
    starts = np.cumsum([0, *(maps.count for maps in sets)]).tolist()

    def read(span: slice) -> np.ndarray:
        first, stop, _ = span.indices(starts[-1])
        spans = [
            (maps, max(first - a, 0), min(stop - a, maps.count))
            for maps, a in zip(sets, starts, strict=False)
        ]
        return np.hstack([maps.read(slice(a, b)) for maps, a, b in spans if a < b])

    return Maps(starts[-1], read)


def part_of(maps: Maps, first: int, stop: int) -> Maps:
    def read(span: slice) -> np.ndarray:
        a, b, _ = span.indices(stop - first)
        return maps.read(slice(first + a, first + b))

    return Maps(stop - first, read)


def summed(first: Maps, second: Maps) -> Maps:
    return Maps(first.count, lambda span: first.read(span) + second.read(span))
