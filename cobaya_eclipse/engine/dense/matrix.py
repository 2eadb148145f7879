"""A large symmetric matrix, held in blocks: what the back ends have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...runtime import threads
from ...runtime.progress import Advance, unreported
from ...runtime.team import Team
from ..indexing import Modes


class Block(NamedTuple):
    """Some rows and columns, both ascending and never splitting the fields of a mode.

    Only the entries on and below the matrix's diagonal count.
    """

    rows: np.ndarray
    cols: np.ndarray
    values: np.ndarray

    def on_diagonal(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Global index, local row and local column of each diagonal entry."""
        index, i, j = np.intersect1d(self.rows, self.cols, True, return_indices=True)
        return index, i, j

    def lower(self, diagonal_weight: float) -> Iterator["Block"]:
        """The entries that count, in pieces with the others set to zero."""
        top = int(np.searchsorted(self.rows, self.cols[-1], "right"))
        for rows, cols, values in Block(self.rows[:top], self.cols, self.values[:top]).strips(120):
            first, stop = np.searchsorted(cols, [rows[0], rows[-1] + 1])
            gap, part = rows[:, None] - cols[first:stop], values[:, :stop].copy()
            part[:, first:] *= (gap > 0) + diagonal_weight * (gap == 0)
            yield Block(rows, cols[:stop], part)
        yield Block(self.rows[top:], self.cols, self.values[top:])

    def strips(self, height: int) -> Iterator["Block"]:
        for span in _strips(len(self.rows), height):
            yield Block(self.rows[span], self.cols, self.values[span])


class Symmetric(ABC):
    """Storage for one in-place inversion: `cholesky`, `invert_factor`, `square`.

    Each of the three reports its progress as fractions that add up to 1.
    """

    order: int
    team: Team
    blocks: list[Block]

    @abstractmethod
    def cholesky(self, advance: Advance = unreported) -> None:
        """A = L L^T becomes L. Raises LinAlgError unless A is positive definite."""

    @abstractmethod
    def solve(self, vectors: np.ndarray) -> np.ndarray:
        """A^-1 v, while the storage holds L."""

    @abstractmethod
    def invert_factor(self, advance: Advance = unreported) -> None:
        """L becomes X = L^-1."""

    @abstractmethod
    def square(self, advance: Advance = unreported) -> None:
        """X becomes X^T X = A^-1."""

    @abstractmethod
    def multiply(self, vectors: np.ndarray) -> np.ndarray:
        """The stored symmetric matrix times (order, n) vectors."""

    def each(self, work: Callable[[Block], object]) -> None:
        """Run over this rank's blocks, in threads."""
        threads.parallel(work, self.blocks, self.order**2)

    def diagonal(self) -> np.ndarray:
        result = np.zeros(self.order)
        for block in self.blocks:
            index, i, j = block.on_diagonal()
            result[index] = block.values[i, j]
        return self.team.sum(result)

    def set_diagonal(self, values: np.ndarray) -> None:
        for block in self.blocks:
            index, i, j = block.on_diagonal()
            block.values[i, j] = values[index]

    def squares_below_diagonal(self, by_row: bool) -> np.ndarray:
        """The sum of squares of each row, or column, below the diagonal."""

        def partial(block: Block) -> np.ndarray:
            sums = np.zeros(self.order)
            for rows, cols, values in block.lower(0.0):
                rule = "ij,ij->i" if by_row else "ij,ij->j"
                sums[rows if by_row else cols] += np.einsum(rule, values, values)
            return sums

        parts = threads.parallel(partial, self.blocks, self.order**2)
        return self.team.sum(sum(parts, np.zeros(self.order)))

    def columns(self, index: np.ndarray) -> np.ndarray:
        """Whole columns, for ascending indices."""
        result = np.zeros((self.order, len(index)))
        for rows, cols, values in self.blocks:
            _, here, out = np.intersect1d(cols, index, True, return_indices=True)
            if len(out):
                below = rows[:, None] >= index[out]
                result[rows[:, None], out] += values[:, here] * below
            _, here, out = np.intersect1d(rows, index, True, return_indices=True)
            if len(out):
                above = cols[:, None] < index[out]
                result[cols[:, None], out] += values[here].T * above
        return self.team.sum(result)

    def corner(self, start: int, stop: int) -> np.ndarray:
        """The square of some consecutive rows and columns, as one array."""
        result = np.zeros((stop - start, stop - start))
        for rows, cols, values in self.blocks:
            i, j = (slice(*np.searchsorted(index, [start, stop])) for index in (rows, cols))
            result[rows[i, None] - start, cols[j] - start] = values[i, j]
        result = np.tril(self.team.sum(result))
        return np.asarray(result + np.tril(result, -1).T)

    def set_columns(self, index: np.ndarray, columns: np.ndarray) -> None:
        for rows, cols, values in self.blocks:
            _, here, given = np.intersect1d(cols, index, True, return_indices=True)
            values[:, here] = columns[rows[:, None], given]

    def add_outer(self, vectors: np.ndarray, factor: float) -> None:
        """A becomes A + factor * V V^T."""

        def add(block: Block) -> None:
            right = factor * vectors[block.cols].T
            for rows, _, values in block.strips(120):
                values += vectors[rows] @ right

        if vectors.size:
            self.each(add)

    def transform(
        self, modes: Modes, s: np.ndarray, sign: float = 1.0, source: "Symmetric | None" = None
    ) -> None:
        """Store sign * s^T A s, for one lower triangular field matrix s per multipole.

        A is this matrix, or `source` if that is given. The field matrix of each
        mode with itself comes out whole, its upper half included.
        """
        width = modes.width
        below = [(g, f) for f in range(width) for g in range(f + 1, width)]
        mixing = [(g, f) for g, f in below if s[:, g, f].any()]
        pivots = np.einsum("lii->li", s)
        scale = pivots[modes.ell].ravel()
        # Mixing comes before scaling, so it takes ratios. A zero column stays zero.
        ratio = s / np.where(pivots == 0, 1, pivots)[:, None]

        def apply(job: tuple[Block, Block]) -> None:
            (rows, cols, values), given = job
            _, i, j = given.on_diagonal()
            for g, f in below:
                i0, j0 = i[::width], j[::width]
                given.values[i0 + f, j0 + g] = given.values[i0 + g, j0 + f]
            right = ratio[modes.ell[cols[::width] // width]]
            col_scale = sign * scale[cols]
            for span in _strips(len(rows)):
                strip = given.values[span]
                if mixing:
                    strip = strip.copy()
                    left = ratio[modes.ell[rows[span][::width] // width]]
                    for g, f in mixing:
                        strip[f::width] += left[:, g, f, None] * strip[g::width]
                    for g, f in mixing:
                        strip[:, f::width] += right[:, g, f] * strip[:, g::width]
                np.multiply(strip, scale[rows[span], None], out=values[span])
                values[span] *= col_scale

        jobs = zip(self.blocks, (source or self).blocks, strict=True)
        threads.parallel(apply, jobs, self.order**2)


def _strips(rows: int, height: int = 120) -> Iterator[slice]:
    """Whole modes, few enough to stay in the processor's cache."""
    return (slice(start, start + height) for start in range(0, rows, height))


@dataclass(frozen=True)
class Backend:
    """Where the large matrices live."""

    team: Team
    matrix: Callable[[int], Symmetric]
