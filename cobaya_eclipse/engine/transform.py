"""Y and Y^T by ducc0's transforms, on the rings that hold a kept pixel.

A *packed* vector is (fields, places): each field's complex a_lm in ducc0's order, read as
real numbers and scaled so that each is the amplitude of one real harmonic of `Modes`. The
places of l < 2, and of the sines of m = 0, stay zero.
"""

import ducc0
import numpy as np

from .indexing import Modes, Pixels


def multipoles(lmax: int) -> np.ndarray:
    """The multipole l of each a_lm, in ducc0's order."""
    return np.concatenate([np.arange(m, lmax + 1) for m in range(lmax + 1)])


class Transform:
    """Between packed vectors and (Stokes, ring pixels) maps. It holds no work space."""

    def __init__(self, pixels: Pixels, lmax: int) -> None:
        self.fields, self.lmax = pixels.fields, lmax
        rings = ducc0.healpix.Healpix_Base(pixels.nside, "RING").sht_info()
        starts = rings["ringstart"].astype(int)
        ring_of = [np.searchsorted(starts, kept, "right") - 1 for kept in pixels.kept]
        used = np.unique(np.concatenate([np.unique(ring) for ring in ring_of]))
        counts = rings["nphi"][used].astype(int)
        self.length, new_starts = int(counts.sum()), np.cumsum(counts) - counts
        self._rings = {name: rings[name][used] for name in ("theta", "nphi", "phi0")}
        self._rings |= {"ringstart": new_starts.astype(np.uint64), "lmax": lmax}
        shift = np.zeros(len(starts), int)
        shift[used] = new_starts - starts[used]
        # Where each value of a data vector lies in a flattened map.
        self.place = np.concatenate(
            [
                i * self.length + p + shift[ring]
                for i, (p, ring) in enumerate(zip(pixels.kept, ring_of, strict=True))
            ]
        )
        order = np.repeat(np.arange(lmax + 1), np.arange(lmax + 1, 0, -1))
        self.ell = np.repeat(multipoles(lmax), 2)
        self.m = np.outer(order, [1, -1]).ravel()
        sine = np.arange(len(self.m)) % 2 == 1
        self.real = (self.ell >= 2) & ~(sine & (self.m == 0))
        self._to_alm = np.where(self.m == 0, 1, np.where(sine, -1, 1) * 0.5**0.5) * self.real
        self._from_alm = self._to_alm * np.where(self.m == 0, 1, 2)
        self._spins = [(0, slice(0, 1))] * ("T" in self.fields) + [(2, slice(-2, None))] * (
            "E" in self.fields
        )

    def places(self, modes: Modes) -> np.ndarray:
        """Where each of some modes lies in a packed vector."""
        order = np.abs(modes.m)
        return np.asarray(
            2 * (order * (2 * self.lmax + 1 - order) // 2 + modes.ell) + (modes.m < 0)
        )

    def to_alm(self, packed: np.ndarray) -> np.ndarray:
        return np.asarray((packed * self._to_alm).view(complex))

    def from_alm(self, alm: np.ndarray) -> np.ndarray:
        """The packed vector, in the memory of `alm`."""
        packed = alm.view(float)
        packed *= self._from_alm
        return packed

    def scalar_alm(self, values: np.ndarray, window: np.ndarray) -> np.ndarray:
        """The (1, a_lm) sums of one map times the scalar harmonics, times a window from l = 0."""
        lmax = len(window) - 1
        alm = ducc0.sht.adjoint_synthesis(map=values[None], spin=0, **self._rings | {"lmax": lmax})
        return np.asarray(alm * window[multipoles(lmax)])

    def synthesise(self, packed: np.ndarray, threads: int = 1) -> np.ndarray:
        alm, maps = self.to_alm(packed), np.empty((len(packed), self.length))
        for spin, part in self._spins:
            ducc0.sht.synthesis(
                alm=alm[part], map=maps[part], spin=spin, nthreads=threads, **self._rings
            )
        return maps

    def vector(self, packed: np.ndarray, threads: int = 1) -> np.ndarray:
        """Synthesise packed a_lm, and return the kept pixels as a data vector."""
        return np.asarray(self.synthesise(packed, threads).ravel()[self.place])

    def analyse(self, maps: np.ndarray, threads: int = 1) -> np.ndarray:
        """The transpose of `synthesise`."""
        alm = np.empty((len(maps), len(self.ell) // 2), complex)
        for spin, part in self._spins:
            ducc0.sht.adjoint_synthesis(
                map=maps[part], alm=alm[part], spin=spin, nthreads=threads, **self._rings
            )
        return self.from_alm(alm)

    def paint(self, vector: np.ndarray) -> np.ndarray:
        """A data vector as a map, with zeros elsewhere."""
        maps = np.zeros((len(self.fields), self.length))
        maps.ravel()[self.place] = vector
        return maps


class ByMultipole:
    """One (fields, fields) matrix for each multipole, applied to packed vectors."""

    def __init__(self, matrices: np.ndarray, ell: np.ndarray) -> None:
        width = range(matrices.shape[1])
        self._diagonal = np.array([matrices[ell, f, f] for f in width])
        pairs = [(f, g) for f in width for g in width if f != g and matrices[:, f, g].any()]
        self._mixing = [(f, g, matrices[ell, f, g]) for f, g in pairs]

    def __call__(self, packed: np.ndarray, transposed: bool = False) -> np.ndarray:
        result = self._diagonal * packed
        for f, g, factor in self._mixing:
            result[g if transposed else f] += factor * packed[f if transposed else g]
        return np.asarray(result)
