"""A polynomial on the cube [-1, 1]^d that grows only in the directions that need it.

Its nodes along each axis are Leja's points, of which each lies as far as it can from the earlier
ones. So a new node adds one term to the polynomial, in Newton's form, and leaves the others alone.
A term is named by its degree in each variable, which also numbers the coordinates of its node.
"""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cache

import numpy as np

Degrees = tuple[int, ...]

# Leja's points are picked from these, which crowd towards the ends as they do.
_CANDIDATES = np.sin(np.linspace(np.pi / 2, -np.pi / 2, 2001))


@cache
def _leja(count: int) -> np.ndarray:
    if count == 1:
        return np.zeros(1)
    earlier = _leja(count - 1)
    # Rounding settles the ties of the first points in the same way on every machine.
    distances = np.abs(2 * (_CANDIDATES[:, None] - earlier)).prod(axis=1).round(9)
    return np.append(earlier, _CANDIDATES[distances.argmax()])


def node_of(term: Degrees) -> np.ndarray:
    return np.asarray(_leja(max(term) + 1)[list(term)])


def _basis(terms: np.ndarray, point: np.ndarray) -> np.ndarray:
    """The value of each of these (terms, d) products. The factor 2 keeps them all near 1."""
    factors = 2 * (point[:, None] - _leja(int(terms.max()) + 1)[:-1])
    products = np.column_stack([np.ones(len(point)), factors.cumprod(axis=1)])
    return np.asarray(products[np.arange(len(point)), terms].prod(axis=1))


@dataclass(frozen=True)
class Polynomial:
    """It has (terms, d) degrees and (terms, values) coefficients."""

    terms: np.ndarray
    coefficients: np.ndarray

    def __call__(self, point: np.ndarray) -> np.ndarray:
        return np.asarray(_basis(self.terms, point) @ self.coefficients)

    def with_node(self, term: Degrees, values: np.ndarray) -> "Polynomial":
        """The one that also takes these values at a term's node. It must have all lower terms."""
        node = node_of(term)
        coefficient = (values - self(node)) / _basis(np.array([term]), node)
        terms = np.vstack([self.terms, term])
        return Polynomial(terms, np.vstack([self.coefficients, coefficient]))


def following(terms: Collection[Degrees]) -> set[Degrees]:
    """Each term that has all of its next lower ones among these."""

    def moved(term: Degrees, axis: int, step: int) -> Degrees:
        return (*term[:axis], term[axis] + step, *term[axis + 1 :])

    return {
        higher
        for higher in {moved(term, axis, 1) for term in terms for axis in range(len(term))}
        if all(moved(higher, axis, -1) in terms for axis in np.flatnonzero(higher).tolist())
    }
