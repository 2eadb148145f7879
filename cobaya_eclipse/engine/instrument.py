"""What the engine knows of an observation, apart from the maps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias, TypeVar

import numpy as np
from scipy import linalg, sparse

from ..spectra import dl_to_cl, outer, restrict
from .indexing import Pixels

T = TypeVar("T")
Noise: TypeAlias = Any  # scipy.sparse.csr_array, or a dense numpy.ndarray
Vectors: TypeAlias = Any  # (pixels, vectors), of either of those types
# The response is a pure number, of order 1 at l = 2. Where its square is below this, the beam has
# left less of the sky than the rounding of a map, and is not divided out.
_LEAST_RESPONSE = 1e-30
# A vector of unit norm is among the templates already if they leave less than this of its square.
_LEAST_NEW = 1e-12


def as_array(vectors: Vectors) -> np.ndarray:
    return np.asarray(vectors.toarray() if sparse.issparse(vectors) else vectors)


def extended(templates: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Add to orthonormal templates what some new vectors of unit norm hold besides."""
    for _ in range(2):  # the second round takes out the rounding of the first
        new = new - templates @ (templates.T @ new)
        values, vectors = np.linalg.eigh(new.T @ new)
        kept = values > _LEAST_NEW
        new = new @ (vectors[:, kept] / np.sqrt(values[kept]))
    return np.hstack([templates, new])


def from_blocks(pixels: Pixels, blocks: np.ndarray) -> sparse.csr_array:
    """A sparse matrix from one Stokes block for each row of `pixels.sites`."""
    rows, cols = np.broadcast_arrays(pixels.sites[:, :, None], pixels.sites[:, None, :])
    keep = (rows >= 0) & (cols >= 0) & (blocks != 0)
    shape = (pixels.size, pixels.size)
    return sparse.csr_array((blocks[keep], (rows[keep], cols[keep])), shape=shape)


@dataclass(frozen=True)
class Instrument:
    """The covariance C = Y (b S b + noise_spectrum) Y^T + noise, in uK^2.

    Attributes
    ----------
    beam
        (multipoles, fields) from l = 0 up to the last multipole of the covariance,
        with the pixel window.
    noise
        Over data vectors. Sparse noise couples nothing but the Stokes parameters of
        one pixel; an array is a dense covariance.
    noise_spectrum
        (multipoles, fields, fields): the C_l of further noise, as it is in the map.
    templates
        Orthonormal (pixels, templates) vectors of unknown amplitude. They are sparse where a filter
        along the rings gives a large map many of them, and those then come first.
    uncertain
        (pixels, modes) vectors whose amplitudes have unit variance, or None. They add to C.
    common
        The part of `noise_spectrum` that is the same in all maps, and so in their cross-spectra.
    """

    pixels: Pixels
    beam: np.ndarray
    noise: Noise
    noise_spectrum: np.ndarray
    templates: Vectors
    uncertain: np.ndarray | None = None
    common: np.ndarray | None = None

    @property
    def parts(self) -> list[Any]:
        """The arrays that identify this instrument in a key of the cache."""
        parts = [self.pixels, self.beam, self.noise, self.noise_spectrum, self.templates]
        return parts + [more for more in (self.uncertain, self.common) if more is not None]

    def weighted_templates(self, inverse: sparse.csr_array) -> tuple[Vectors, Vectors, np.ndarray]:
        """Z and V = N^-1 Z with Z^T N^-1 Z = I, and W, which is the `uncertain` vectors' part.

        N^-1 - V V^T - W W^T is the inverse of all the noise.
        """
        templates = self.templates
        for _ in range(2):  # one round falls short where T and P differ much in their noise
            factor = np.linalg.cholesky(as_array(templates.T @ (inverse @ templates)))
            if sparse.issparse(templates):  # the factor couples no two rings, and nor does this
                mixing = linalg.solve_triangular(factor, np.eye(len(factor)), lower=True)
                templates = templates @ sparse.csr_array(mixing.T)
            else:
                templates = np.linalg.solve(factor, templates.T).T
        weighted = inverse @ templates
        if self.uncertain is None:
            return templates, weighted, np.zeros((self.pixels.size, 0))
        more = inverse @ self.uncertain - weighted @ (weighted.T @ self.uncertain)
        factor = np.linalg.cholesky(np.eye(more.shape[1]) + self.uncertain.T @ more)
        return templates, weighted, linalg.solve_triangular(factor, more.T, lower=True).T

    @property
    def lmax(self) -> int:
        return len(self.beam) - 1

    @property
    def dense(self) -> bool:
        return isinstance(self.noise, np.ndarray)

    @property
    def noisy(self) -> bool:
        """Whether every pixel has noise, so that N^-1 can exist."""
        return bool(self.noise.diagonal().min() > 0)

    @cached_property
    def response(self) -> np.ndarray:
        """b: takes the root of a sky's D_l to the root of the map's C_l."""
        return self.beam * np.sqrt(dl_to_cl(self.lmax))[:, None]

    @property
    def common_dl(self) -> np.ndarray:
        """The spectrum `common` with the beam divided out, as the D_l of a sky."""
        power = outer(self.response)
        common = 0 * power if self.common is None else self.common
        return np.asarray(common / np.where(power > _LEAST_RESPONSE, power, np.inf))

    def observed(self, dl: np.ndarray) -> np.ndarray:
        """The C_l of the map for a sky's D_l, without the pixel noise."""
        return dl * outer(self.response) + self.noise_spectrum

    def blockwise(self, function: Callable[[np.ndarray], np.ndarray]) -> sparse.csr_array:
        """A matrix function of sparse noise, taken pixel by pixel."""
        sites = self.pixels.sites
        rows, cols = np.broadcast_arrays(sites[:, :, None], sites[:, None, :])
        kept = (rows >= 0) & (cols >= 0)
        blocks = np.tile(np.eye(sites.shape[1]), (len(sites), 1, 1))
        blocks[kept] = self.noise[rows[kept], cols[kept]]
        return from_blocks(self.pixels, function(blocks))

    def halves(self, dl: np.ndarray) -> tuple["Instrument", "Instrument"] | None:
        """The T and the E, B instrument, if nothing couples them for this sky."""
        pixels = self.pixels
        if pixels.fields != "TEB" or self.uncertain is not None or dl[:, 0, 1:].any():
            return None
        cut = len(pixels.kept[0])
        in_t, in_p = (
            abs(part).sum(axis=0) > 0 for part in (self.templates[:cut], self.templates[cut:])
        )
        coupled = self.noise_spectrum[:, 0, 1:].any() or abs(self.noise[:cut, cut:]).max()
        if coupled or (in_t & in_p).any():
            return None

        def half(fields: str, part: slice, span: slice, own: np.ndarray) -> Instrument:
            return Instrument(
                Pixels(pixels.nside, fields, pixels.kept[part]),
                self.beam[:, part],
                self.noise[span, span],
                restrict(self.noise_spectrum, fields),
                self.templates[span][:, own],
            )

        return (
            half("T", slice(0, 1), slice(0, cut), in_t),
            half("EB", slice(1, 3), slice(cut, None), ~in_t),
        )


def shared(instruments: Sequence[Instrument], make: Callable[[Instrument], T]) -> list[T]:
    """Something for each instrument. One that stands several times in the list shares its own."""
    made = {
        key: make(instrument)
        for key, instrument in {id(instrument): instrument for instrument in instruments}.items()
    }
    return [made[id(instrument)] for instrument in instruments]
