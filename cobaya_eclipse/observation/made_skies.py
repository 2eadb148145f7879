"""Simulations that a step makes from the user's, one at a time.

A downgrade or a cleaning is too slow to repeat at each reading, and hundreds of its results are too
many to hold. So each is made when it is first read, and then put on a shelf.
"""

import os
import tempfile
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from threading import Lock
from typing import IO

import numpy as np

from ..engine.indexing import Pixels
from ..files.storage.cache import Cache, digest
from ..runtime import threads
from ..runtime.progress import log
from ..runtime.team import SOLO
from .skies import HELD_VALUES, Skies

_ALL = slice(None)


class Shelf:
    """Holds the first data vectors of one step in memory, and stores the rest on disk.

    They go into the cache, where a job that was killed finds them again. If there is none, they go
    into a temporary file that has no name, and so ends with the process.
    """

    def __init__(self, cache: Cache) -> None:
        self._cache, self._room, self._lock = cache, HELD_VALUES, Lock()
        self._held: dict[object, np.ndarray] = {}
        self._places: dict[object, int] = {}

    @cached_property
    def _store(self) -> Cache:
        assert self._cache.folder
        folder = self._cache.folder / "simulations"
        log.info("The prepared simulations are kept in %s.", folder)
        return replace(self._cache, folder=folder, team=SOLO)

    @cached_property
    def _scratch(self) -> IO[bytes]:
        log.info("The prepared simulations are kept in %s for now.", tempfile.gettempdir())
        file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115  (it lasts as long as the shelf)
        weakref.finalize(self, file.close)
        return file

    def _in_scratch(self, name: object, size: int, make: Callable[[], np.ndarray]) -> np.ndarray:
        if name in self._places:
            return np.frombuffer(os.pread(self._scratch.fileno(), 8 * size, self._places[name]))
        vector = np.ascontiguousarray(make(), float)
        with self._lock, suppress(OSError):  # with no room on disk, it is made again when needed
            place = self._scratch.seek(0, os.SEEK_END)
            if self._scratch.write(vector.data) == vector.nbytes:
                self._places[name] = place
        return vector

    def fetch(
        self, name: object, size: int, inputs: Callable[[], object], make: Callable[[], np.ndarray]
    ) -> np.ndarray:
        """The vector of `size` values that goes by `name` here, and by its `inputs` in a cache."""
        if name in self._held:
            return self._held[name]
        with self._lock:
            self._room -= size
            fits = self._room >= 0
        if fits:
            return self._held.setdefault(name, make())
        if self._cache.folder is None:
            return self._in_scratch(name, size, make)
        stored = self._store.fetch("sky", inputs, lambda: {"sky": make()}, quiet=True)
        return np.asarray(stored["sky"])


@dataclass(frozen=True, eq=False)
class MadeSkies(Skies):
    """Skies on `pixels`, which are zero elsewhere.

    Attributes
    ----------
    make
        Gives the data vector of the sky with this index.
    sources
        Each sky is made from the one with its index in each of these.
    prefix
        What a message puts before the name of its first source.
    """

    pixels: Pixels
    make: Callable[[int], np.ndarray]
    sources: Sequence[Skies]
    shelf: Shelf
    prefix: str = ""

    def __len__(self) -> int:
        return len(self.sources[0])

    @cached_property
    def _step(self) -> str:
        """The first sky is always made anew. Its hash shows any change in the step itself."""
        return digest(self.make(0))

    def fingerprint(self, which: int) -> str:
        return digest(self._step, which, [source.fingerprint(which) for source in self.sources])

    def _vector(self, which: int) -> np.ndarray:
        return self.shelf.fetch(
            (self, which),
            self.pixels.size,
            lambda: self.fingerprint(which),
            lambda: self.make(which),
        )

    def read(self, kept: Pixels, span: slice = _ALL) -> Iterator[np.ndarray]:
        return (self.pixels.paint(self._vector(i), 0.0) for i in range(len(self))[span])

    def vectors(self, kept: Pixels, span: slice = _ALL) -> np.ndarray:
        def vector_of(which: int) -> np.ndarray:
            return kept.take(self.pixels.paint(self._vector(which), 0.0))

        wanted = range(len(self))[span]
        rows = threads.parallel(vector_of, wanted, 20 * kept.size * len(wanted))
        return np.ascontiguousarray(np.reshape(rows, (-1, kept.size)).T)

    def names(self) -> list[str]:
        return [self.prefix + name for name in self.sources[0].names()]
