"""Templates: maps that the data hold with an unknown or an uncertain amplitude."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import ducc0
import numpy as np
from scipy import linalg, sparse

from ..engine.indexing import Pixels
from ..engine.instrument import Vectors, as_array
from ..errors import EclipseError
from .skies import HELD_VALUES


class Template(NamedTuple):
    """A data vector, and the width of the Gaussian prior on its amplitude: infinite for none."""

    vector: np.ndarray
    width: float


class Templates(Protocol):
    def on(self, pixels: Pixels) -> list[Template]:
        """Each template at these pixels. One with a finite width is in uK."""


@dataclass(frozen=True, eq=False)
class HeldTemplates:
    """The (Stokes, pixels) maps that a step has made, with their widths."""

    maps: Sequence[np.ndarray]
    widths: Sequence[float]

    def on(self, pixels: Pixels) -> list[Template]:
        pairs = zip(self.maps, self.widths, strict=True)
        return [Template(pixels.take(maps), width) for maps, width in pairs]


def _monopole_and_dipole(pixels: Pixels) -> list[np.ndarray]:
    direction = ducc0.healpix.Healpix_Base(pixels.nside, "RING").pix2vec(pixels.kept[0])
    rest = pixels.size - len(direction)
    return [np.pad(values, (0, rest)) for values in (np.ones(len(direction)), *direction.T)]


def _orthonormal(vectors: list[np.ndarray], size: int) -> np.ndarray:
    if not vectors:
        return np.zeros((size, 0))
    matrix = np.array(vectors).T
    rows = matrix.any(axis=1)  # so that exact zeros stay exact
    # The templates have unit norm here, so a singular value this small means that one repeats.
    basis = linalg.orth(matrix[rows] / np.linalg.norm(matrix, axis=0), rcond=1e-10)
    result = np.zeros((size, basis.shape[1]))
    result[rows] = basis
    return result


def template_basis(
    pixels: Pixels, given: Sequence[np.ndarray], dipole: bool, lost: Vectors | None = None
) -> Vectors:
    """Orthonormal (pixels, templates) vectors that span all that is marginalised.

    `lost` are orthonormal already. If they are sparse and many, so is the result.
    """
    if lost is not None and np.prod(lost.shape) <= HELD_VALUES:
        lost = as_array(lost)
    vectors = _monopole_and_dipole(pixels) if dipole and "T" in pixels.fields else []
    vectors += [vector for vector in given if vector.any()]
    if lost is not None:
        rests = [v - lost @ (lost.T @ v) for v in vectors]
        pairs = zip(rests, vectors, strict=True)
        vectors = [rest for rest, v in pairs if np.linalg.norm(rest) > 1e-8 * np.linalg.norm(v)]
    # Templates of T alone, and of Q and U alone, stay apart so that T and P can split.
    cut = len(pixels.kept[0]) if pixels.fields == "TEB" else 0
    parts = [[v for v in vectors if v[:cut].any()], [v for v in vectors if v[cut:].any()]]
    if any(v[cut:].any() for v in parts[0]):
        parts = [vectors]
    bases = [_orthonormal(part, pixels.size) for part in parts]
    if sparse.issparse(lost):
        basis = sparse.hstack([lost, *bases], format="csr")
    else:
        basis = np.hstack(bases + ([] if lost is None else [lost]))
    if basis.shape[1] >= pixels.size:
        raise EclipseError("The mask keeps no more pixels than there are templates. Keep more.")
    return basis
