"""The skies of one map: its data, or its simulations of one kind."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

import numpy as np

from ..engine.indexing import Pixels
from ..errors import EclipseError
from ..files.healpix import Source
from ..files.maps import Sky, read_skies
from ..files.opening import reporting_damage
from ..files.storage.cache import digest
from ..files.units import is_unsaid
from ..options.checks import split_extension

# The options that hold skies. The last two lie within `filter`.
KINDS = ("map", "simulations", "noise_simulations", "pure_e", "pure_b")
PURE = KINDS[3:]
# More pixel values than this are read from disk in batches, each time they are needed. It is 80 MB
# in double precision.
HELD_VALUES = 10**7
_ALL = slice(None)


class Skies(ABC):
    """Each sky is (Stokes, pixels) in uK and RING order, with NaN where it has no value."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def read(self, kept: Pixels, span: slice = _ALL) -> Iterator[np.ndarray]:
        """Yield some of the skies as new arrays. Each has a value in every pixel of `kept`."""

    @abstractmethod
    def names(self) -> Sequence[str]:
        """For messages: each sky's option and file, and its place in a file of several."""

    @abstractmethod
    def fingerprint(self, which: int) -> str:
        """A hash that changes if this sky does."""

    def vectors(self, kept: Pixels, span: slice = _ALL) -> np.ndarray:
        """The (kept values, skies) data vectors."""
        rows = np.empty((len(range(len(self))[span]), kept.size))
        for row, maps in zip(rows, self.read(kept, span), strict=True):
            row[:] = kept.take(maps)
        return np.ascontiguousarray(rows.T)


@dataclass(frozen=True, eq=False)
class FileSkies(Skies):
    """Skies in the user's files or arrays. `find` settles their columns and units, when needed."""

    find: Callable[[], Sequence[Sky]]

    @cached_property
    def _skies(self) -> Sequence[Sky]:
        return self.find()

    def __len__(self) -> int:
        return len(self._skies)

    @property
    def unit(self) -> str:
        """What the header says of the first sky's last column, if it says anything."""
        unit = next((column.unit for sky in self._skies[:1] if (column := sky.columns[-1])), "")
        return "" if is_unsaid(unit) else unit

    def _to_healpix(self) -> Callable[[Source, np.ndarray], np.ndarray]:
        """What takes each sky of one reading from the pixels of its source to RING pixels."""
        return lambda source, maps: source.on_healpix(maps)

    def read(self, kept: Pixels, span: slice = _ALL) -> Iterator[np.ndarray]:
        to_healpix = self._to_healpix()
        for sky, maps in read_skies(self._skies[span]):
            maps = to_healpix(sky.source, maps)
            for column, values, pixels in zip(sky.columns, maps, kept.kept, strict=True):
                gaps = pixels[np.isnan(values)[pixels]]
                if column and len(gaps):
                    raise EclipseError(
                        f"{sky.source} has NaN, UNSEEN or no value in {len(gaps)} kept pixels of "
                        f"column {column.name!r} (the first is {sky.source.place(gaps[0])}). Mask "
                        "them."
                    )
            yield maps

    def fingerprint(self, which: int) -> str:
        """A file is not read for this. Writing to it changes its times."""
        sky = self._skies[which]
        if isinstance(origin := sky.source.origin, np.ndarray):
            return digest(next(read_skies([sky]))[1])
        with reporting_damage(origin, sky.source.option):
            file = split_extension(origin)[0].stat()
        state = file.st_size, file.st_mtime_ns, file.st_ctime_ns
        return digest(str(origin.resolve()), state, sky.columns, sky.factors, sky.source.nested)

    def names(self) -> list[str]:
        names = []
        for _, run in groupby(self._skies, lambda sky: id(sky.source)):
            sources = [sky.source for sky in run]
            places = (f" (sky {i + 1})" * bool(sources[1:]) for i in range(len(sources)))
            names += [f"{sources[0]}{place}" for place in places]
        return names


@dataclass(frozen=True, eq=False)
class HeldSkies(Skies):
    """The (skies, Stokes, pixels) that a step has made, with a name for each."""

    maps: np.ndarray
    origins: Sequence[str]

    def __len__(self) -> int:
        return len(self.maps)

    def read(self, kept: Pixels, span: slice = _ALL) -> Iterator[np.ndarray]:
        return (maps.copy() for maps in self.maps[span])

    def fingerprint(self, which: int) -> str:
        return digest(self.maps[which])

    def names(self) -> Sequence[str]:
        return self.origins


NO_SKIES = HeldSkies(np.zeros((0, 0, 0)), [])
