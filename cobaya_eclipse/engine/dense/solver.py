"""What a route offers: u = Y^T C^-1 x, and then M = Y^T C^-1 Y."""

from abc import ABC, abstractmethod

import numpy as np

from ...runtime.progress import stage
from ..indexing import Modes
from ..reduction import Reduction
from .matrix import Backend


class Solver(ABC):
    """A factorised covariance. Y holds the beam and the D_l factor.

    `filter` comes first. `invert` overwrites the factor, and opens the rest.
    """

    modes: Modes
    backend: Backend

    @abstractmethod
    def filter(self, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """u and x^T C^-1 x for (pixels, maps) data."""

    @abstractmethod
    def invert(self) -> None:
        """Invert the covariance. This is the only step whose time grows as the order cubed."""

    @abstractmethod
    def columns(self, chunk: np.ndarray) -> np.ndarray:
        """The columns of M for one of `Modes.chunks`, asked for in their order."""

    @abstractmethod
    def apply(self, vectors: np.ndarray) -> np.ndarray:
        """Multiply harmonic vectors by M = Y^T C^-1 Y."""

    def upper_columns(self, chunk: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """`columns` at `rows`, the modes whose |m| is no less than the chunk's."""
        return self.columns(chunk)[self.modes.entries(rows)]

    def corner(self, low: Modes) -> np.ndarray:
        """The block of M = Y^T C^-1 Y between the modes of a range of multipoles."""
        span, result = self.modes.span(low), np.empty((low.size, low.size))
        for chunk in self.modes.chunks(low.lmin, low.lmax):
            result[:, self.modes.entries(chunk) - span.start] = self.columns(chunk)[span]
        return np.asarray((result + result.T) / 2)

    def reduce(self, lmax: int) -> tuple[np.ndarray, np.ndarray]:
        """The Fisher matrix of `Reduction`, and the diagonal field blocks of M."""
        modes, stream = self.modes, Stream(self, lmax)
        chunks, order = modes.chunks(modes.lmin, lmax), abs(modes.m)
        halved = lmax == modes.lmax  # F is then square, and M's symmetry spares half of it
        with stage("Fisher matrix", sum(map(len, chunks))) as advance:
            for chunk in chunks:
                if halved:
                    rows = np.flatnonzero(order >= order[chunk[0]])
                    block = self.upper_columns(chunk, rows)
                    block[modes.entries(np.flatnonzero(order[rows] == order[chunk[0]]))] *= 0.5**0.5
                    stream.add(chunk, block, rows=rows)
                else:
                    stream.add(chunk, self.columns(chunk))
                advance(len(chunk))
        return stream.fisher(halved), stream.diagonal * (2**0.5 if halved else 1)


class Stream:
    """Reduces columns as they come. Each rank takes a share of the rows."""

    def __init__(self, solver: Solver, lmax: int) -> None:
        modes, self._team = solver.modes, solver.backend.team
        self._reduction = Reduction(modes, lmax)
        self.diagonal = np.zeros((modes.count, modes.width, modes.width))

    def add(
        self,
        chunk: np.ndarray,
        a: np.ndarray,
        b: np.ndarray | None = None,
        rows: np.ndarray | None = None,
    ) -> None:
        count, width, _ = self.diagonal.shape
        rows = np.arange(count) if rows is None else rows
        blocks = a.reshape(-1, width, len(chunk), width)
        self.diagonal[chunk] = blocks[np.searchsorted(rows, chunk), :, np.arange(len(chunk))]
        mine = self._team.share_of(len(rows))
        top = mine.start * width
        self._reduction.add(rows[mine], chunk, a[top:], None if b is None else b[top:])

    def fisher(self, mirror: bool = False) -> np.ndarray:
        self._team.sum(self._reduction.sums)
        if mirror:
            self._reduction.mirror()
        return self._reduction.fisher()


class Split(Solver):
    """Independent T and E, B problems: two small inversions for one large one."""

    def __init__(self, temperature: Solver, polarisation: Solver, cut: int) -> None:
        self._t, self._p, self._cut = temperature, polarisation, cut
        self.modes = Modes("TEB", temperature.modes.lmin, temperature.modes.lmax)
        self.backend = temperature.backend

    def _join(self, t: np.ndarray, p: np.ndarray) -> np.ndarray:
        parts = [t[:, None], p.reshape(len(t), 2, -1)]
        return np.concatenate(parts, axis=1).reshape(self.modes.size, -1)

    def filter(self, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        t, chi2_t = self._t.filter(data[: self._cut])
        p, chi2_p = self._p.filter(data[self._cut :])
        return self._join(t, p), chi2_t + chi2_p

    def invert(self) -> None:
        self._t.invert()
        self._p.invert()

    def columns(self, chunk: np.ndarray) -> np.ndarray:
        result = np.zeros((self.modes.count, 3, len(chunk), 3))
        result[:, 0, :, 0] = self._t.columns(chunk)
        result[:, 1:, :, 1:] = self._p.columns(chunk).reshape(-1, 2, len(chunk), 2)
        return result.reshape(self.modes.size, -1)

    def apply(self, vectors: np.ndarray) -> np.ndarray:
        stacked = vectors.reshape(self.modes.count, 3, -1)
        p = stacked[:, 1:].reshape(2 * self.modes.count, -1)
        return self._join(self._t.apply(stacked[:, 0]), self._p.apply(p))
