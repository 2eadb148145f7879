"""The order of pixels in a data vector, and of modes in a harmonic vector."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from ..spectra import STOKES


@dataclass(frozen=True)
class Pixels:
    """The observed values: kept RING pixels of T, then of Q, then of U."""

    nside: int
    fields: str
    kept: tuple[np.ndarray, ...]

    @property
    def stokes(self) -> str:
        return STOKES[self.fields]

    @property
    def size(self) -> int:
        return sum(len(pixels) for pixels in self.kept)

    @property
    def npix(self) -> int:
        return 12 * self.nside**2

    @property
    def area(self) -> float:
        """Of one pixel, in steradians."""
        return 4 * np.pi / self.npix

    @cached_property
    def spans(self) -> list[slice]:
        """Where each Stokes map lies in a data vector."""
        ends = np.cumsum([len(pixels) for pixels in self.kept])
        return [slice(e - len(p), e) for e, p in zip(ends, self.kept, strict=True)]

    @cached_property
    def union(self) -> np.ndarray:
        """The pixels at which anything is observed."""
        return np.unique(np.concatenate(self.kept))

    @cached_property
    def sites(self) -> np.ndarray:
        """(observed pixels, Stokes): position in a data vector, or -1 if masked."""
        union = self.union
        sites = np.full((len(union), len(self.kept)), -1)
        for i, (pixels, span) in enumerate(zip(self.kept, self.spans, strict=True)):
            sites[np.searchsorted(union, pixels), i] = np.arange(span.start, span.stop)
        return sites

    def take(self, maps: np.ndarray) -> np.ndarray:
        """(Stokes, npix) to a data vector."""
        return np.concatenate([m[p] for m, p in zip(maps, self.kept, strict=True)])

    def paint(self, vector: np.ndarray, blank: float) -> np.ndarray:
        """A data vector to (Stokes, npix)."""
        maps = np.full((len(self.kept), self.npix), blank)
        for i, span in enumerate(self.spans):
            maps[i, self.kept[i]] = vector[span]
        return maps


@dataclass(frozen=True)
class Modes:
    """Real harmonics by l, then m from -l (sines) to l (cosines).

    A harmonic vector holds the fields of each mode side by side.
    """

    fields: str
    lmin: int
    lmax: int

    @property
    def width(self) -> int:
        return len(self.fields)

    @property
    def count(self) -> int:
        return self.first(self.lmax + 1)

    @property
    def size(self) -> int:
        return self.count * self.width

    def first(self, ell: int) -> int:
        """The first mode of a multipole."""
        return ell**2 - self.lmin**2

    @cached_property
    def ell(self) -> np.ndarray:
        ells = np.arange(self.lmin, self.lmax + 1)
        return np.repeat(ells, 2 * ells + 1)

    @cached_property
    def m(self) -> np.ndarray:
        return np.arange(self.count) + self.lmin**2 - self.ell * (self.ell + 1)

    def entries(self, modes: np.ndarray) -> np.ndarray:
        """Positions of all fields of some modes in a harmonic vector."""
        return (modes[:, None] * self.width + np.arange(self.width)).ravel()

    def span(self, part: "Modes") -> slice:
        """Where a range of multipoles lies in a harmonic vector."""
        start = self.first(part.lmin) * self.width
        return slice(start, start + part.size)

    def times(self, matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Multiply (size, n) vectors by one field matrix per multipole."""
        stacked = vectors.reshape(self.count, self.width, -1)
        return (matrices[self.ell] @ stacked).reshape(self.size, -1)

    def chunks(self, lmin: int, lmax: int, most: int = 64) -> list[np.ndarray]:
        """The modes of a range of l in small groups of one |m|, by rising |m|."""
        inside = (self.ell >= lmin) & (self.ell <= lmax)
        groups = [np.flatnonzero(inside & (abs(self.m) == m)) for m in range(lmax + 1)]
        return [part for g in groups for part in np.array_split(g, -(-len(g) // most))]


def runs(labels: np.ndarray) -> list[tuple[int, slice]]:
    """Each stretch of equal labels, with its place."""
    if not len(labels):
        return []
    edges = [0, *(np.flatnonzero(np.diff(labels)) + 1).tolist(), len(labels)]
    return [(int(labels[a]), slice(a, b)) for a, b in pairwise(edges)]
