"""The serial back end: the lower triangle as tall tiles, inverted in place.

SciPy's threaded `dpotrf` and `dsyrk` crash from order 16,000. Here they only see
one diagonal tile, the storage is halved, and no element count nears 2^31.

Tile j holds a strip of columns from the diagonal down, in C order. Any run of its
rows is then a contiguous Fortran array of the transpose, on which BLAS works in
place. That is why each call below is the transpose of the formula beside it.
"""

import numpy as np
from scipy.linalg import blas, lapack

from ...runtime.progress import Advance, unreported
from ...runtime.team import SOLO
from .matrix import Backend, Block, Symmetric


def tile_width(order: int) -> int:
    """Wide enough for BLAS, narrow enough to waste little; whole modes."""
    return 24 * min(42, order // (24 * 3) + 1)


class Tiles(Symmetric):
    def __init__(self, order: int, width: int | None = None) -> None:
        self.order, self.team = order, SOLO
        width = width or tile_width(order)
        self._spans = [(a, min(a + width, order)) for a in range(0, order, width)]
        index = np.arange(order)
        self.blocks = [
            Block(index[a:], index[a:b], np.zeros((order - a, b - a))) for a, b in self._spans
        ]

    @classmethod
    def of(cls, matrix: np.ndarray) -> "Tiles":
        """A copy of a small symmetric array, in one tile."""
        tiles = cls(len(matrix), len(matrix))
        tiles.blocks[0].values[:] = matrix
        return tiles

    @property
    def width(self) -> int:
        return self._spans[0][1]

    def _part(self, j: int, start: int, stop: int | None = None) -> np.ndarray:
        """The transpose of some rows of tile j."""
        offset = self._spans[j][0]
        return self.blocks[j].values[start - offset : (stop or self.order) - offset].T

    def _add_gram(self, j: int, factor: float, strip: np.ndarray) -> None:
        """Add factor B^T B to tile j, from its diagonal down as far as B has columns."""
        a, b = self._spans[j]
        top, rest = strip[:, : b - a], strip[:, b - a :]
        blas.dsyrk(factor, top, 1.0, self._part(j, a, b), trans=1, overwrite_c=1)
        if rest.size:
            _add_product(self._part(j, b, b + rest.shape[1]), factor, top, rest, trans_a=1)

    def add_square(self, strip: np.ndarray) -> None:
        """A becomes A + B^T B, for a (rows, order) strip."""
        strip = np.asfortranarray(strip)
        for j, (a, _) in enumerate(self._spans):
            self._add_gram(j, 1.0, strip[:, a:])

    def cholesky(self, advance: Advance = unreported) -> None:
        n = self.order
        for j, (a, b) in enumerate(self._spans):
            corner = self._part(j, a, b)
            if lapack.dpotrf(corner, overwrite_a=1)[1]:
                raise np.linalg.LinAlgError("the matrix is not positive definite")
            if b < n:  # L_ij = A_ij L_jj^-T
                blas.dtrsm(1.0, corner, self._part(j, b), trans_a=1, overwrite_b=1)
            for i, (c, _) in enumerate(self._spans[j + 1 :], j + 1):
                self._add_gram(i, -1.0, self._part(j, c))  # A_ki -= L_kj L_ij^T
            advance(((n - a) ** 3 - (n - b) ** 3) / n**3)

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        result = np.array(vectors, order="C")
        steps = list(enumerate(self._spans))
        for j, (a, b) in steps:
            here = result[a:b].T
            blas.dtrsm(1.0, self._part(j, a, b), here, side=1, overwrite_b=1)
            if b < self.order:
                _add_product(result[b:].T, -1.0, here, self._part(j, b))
        for j, (a, b) in reversed(steps):
            here = result[a:b].T
            if b < self.order:
                _add_product(here, -1.0, result[b:].T, self._part(j, b), trans_b=1)
            blas.dtrsm(1.0, self._part(j, a, b), here, side=1, trans_a=1, overwrite_b=1)
        return result

    def invert_factor(self, advance: Advance = unreported) -> None:
        n = self.order
        for k, (a, b) in enumerate(self._spans):
            corner = self._part(k, a, b)
            lapack.dtrtri(corner, overwrite_c=1)
            if b < n:  # X_ik = -L_ik X_kk
                blas.dtrmm(-1.0, corner, self._part(k, b), overwrite_b=1)
            for j in range(k):
                here = self._part(j, a, b)
                if b < n:  # X_ij += X_ik X_kj
                    _add_product(self._part(j, b), 1.0, here, self._part(k, b))
                blas.dtrmm(1.0, corner, here, side=1, overwrite_b=1)  # X_kj = X_kk X_kj
            advance(_middle_share(a / n, b / n))

    def square(self, advance: Advance = unreported) -> None:
        # A strip of rows at a time: BLAS is faster at this than at long inner products.
        for k, (a, b) in enumerate(self._spans):
            corner, strip = self._part(k, a, b), np.empty((a, b - a))
            for j, (c, d) in enumerate(self._spans[:k]):
                strip[c:d] = here = self._part(j, a, b)
                blas.dtrmm(1.0, corner, here, side=1, trans_a=1, overwrite_b=1)  # X_kk^T X_kj
            lapack.dlauum(corner, overwrite_c=1)
            for j, (c, _) in enumerate(self._spans[:k]):
                self._add_gram(j, 1.0, strip[c:].T)  # R_ij += X_ki^T X_kj
            del strip  # before the next is made
            advance((b**3 - a**3) / self.order**3)

    def multiply(self, vectors: np.ndarray) -> np.ndarray:
        given = np.ascontiguousarray(vectors)
        result = np.zeros_like(given)
        for j, (a, b) in enumerate(self._spans):
            here, corner = result[a:b].T, self._part(j, a, b)
            blas.dsymm(1.0, corner, given[a:b].T, 1.0, here, side=1, overwrite_c=1)
            if b < self.order:
                _add_product(result[b:].T, 1.0, given[a:b].T, self._part(j, b))
                _add_product(here, 1.0, given[b:].T, self._part(j, b), trans_b=1)
        return result


def _add_product(
    target: np.ndarray, factor: float, a: np.ndarray, b: np.ndarray, **transposes: int
) -> None:
    blas.dgemm(factor, a, b, 1.0, target, overwrite_c=1, **transposes)


def _middle_share(a: float, b: float) -> float:
    """The share of the work in a step, where it goes as x (1 - x)."""
    return 3 * (b**2 - a**2) - 2 * (b**3 - a**3)


SERIAL = Backend(SOLO, Tiles)
