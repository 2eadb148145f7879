"""The Wiener filter of the moments, and the uncertainty that it leaves in the CMB map.

The prior of the moments is m = T a, where the coefficients a are real, independent and of unit
variance. With the score g and the Fisher matrix F of `Moments`, their posterior is Gaussian:

    precision  H = I + Re(T^H F T),    mean  a = H^-1 Re(T^H g).

The mean is subtracted from the CMB map. What remains of the foregrounds there has the covariance
U U^T, where U = leakage T L^-T and L L^T = H.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import linalg

from ..runtime.threads import safe_for
from .spectral_fit import Moments

# Two terms whose phases differ by a right angle in every pixel do not couple, and their block of H
# is skipped. Below this share of its modulus, the real part of their product is rounding.
_ORTHOGONAL = 1e-12


@dataclass(frozen=True)
class MomentTerm:
    """One real Gaussian field's part of the moments, and so one block of columns of T.

    It adds amplitude[p] * direction[k] * (modes @ a)[p] to the moment of index k in pixel p.

    Attributes
    ----------
    modes
        (pixels, modes): the field's basis functions, each scaled to its prior rms.
    direction
        (indices,): how much each index changes for a unit of the field.
    amplitude
        (pixels,) complex: the polarisation that the field multiplies.
    """

    modes: np.ndarray
    direction: np.ndarray
    amplitude: np.ndarray


@dataclass(frozen=True)
class MomentPosterior:
    """The posterior of the coefficients of all terms together.

    Attributes
    ----------
    cholesky
        L, the lower Cholesky factor of the posterior precision H.
    terms, spans
        The terms, and where the coefficients of each lie in a.
    leakages
        For each term, the complex (pixels,) change of the CMB map for a unit of its field.
    """

    cholesky: np.ndarray
    terms: Sequence[MomentTerm]
    spans: Sequence[slice]
    leakages: Sequence[np.ndarray]

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return len(self.cholesky)

    def residual_maps(self, vectors: np.ndarray) -> np.ndarray:
        """U times (coefficients, n) vectors, as complex (pixels, n) maps.

        Vectors of unit Gaussians give draws of the foreground residual in the CMB map.
        """
        coefficients = linalg.solve_triangular(
            self.cholesky, vectors, "T", lower=True, check_finite=False
        )
        parts = zip(self.terms, self.spans, self.leakages, strict=True)
        maps = (leak[:, None] * (term.modes @ coefficients[span]) for term, span, leak in parts)
        return np.asarray(sum(maps))

    def residual_adjoint(self, maps: np.ndarray) -> np.ndarray:
        """U^T times complex (pixels, n) maps, as (coefficients, n) vectors."""
        # The real part is a strided view. Its copy is contiguous, as BLAS needs.
        projected = np.vstack(
            [
                term.modes.T @ (leakage.conj()[:, None] * maps).real.copy()
                for term, leakage in zip(self.terms, self.leakages, strict=True)
            ]
        )
        return np.asarray(
            linalg.solve_triangular(self.cholesky, projected, lower=True, check_finite=False)
        )

    def errors_of_means(self, count: int) -> np.ndarray:
        """For each index, the posterior rms of the first `count` terms' mean over the pixels."""
        means = np.zeros((self.size, len(self.terms[0].direction)))
        for term, span in zip(self.terms[:count], self.spans, strict=False):
            means[span] = np.outer(term.modes.mean(axis=0), term.direction)
        columns = linalg.solve_triangular(self.cholesky, means, lower=True)
        return np.asarray(np.linalg.norm(columns, axis=0))

    def wiener_filter(self, score: np.ndarray) -> tuple[np.ndarray, float]:
        """The (terms, pixels) posterior mean of each field, for a (pixels, indices) score.

        With it comes a^T H a, by which the fields lower chi2 once their prior is counted.
        """
        projected = np.concatenate(
            [
                (term.amplitude.conj() * (score @ term.direction)).real @ term.modes
                for term in self.terms
            ]
        )
        mean = linalg.cho_solve((self.cholesky, True), projected, check_finite=False)
        fields = [
            term.modes @ mean[span] for term, span in zip(self.terms, self.spans, strict=True)
        ]
        return np.array(fields), float(mean @ projected)


def moment_posterior(moments: Moments, terms: Sequence[MomentTerm]) -> MomentPosterior:
    """Build the lower triangle of the posterior precision H, block by block, and factorise it."""
    ends = np.cumsum([0, *(term.modes.shape[1] for term in terms)])
    spans, size = [slice(start, stop) for start, stop in pairwise(ends)], int(ends[-1])
    # The (pixels, indices) moments that a unit of each field makes.
    responses = [np.outer(term.amplitude, term.direction) for term in terms]
    precision = np.zeros((size, size), order="F")
    for i, term in enumerate(terms):
        weighted = np.einsum("pij,pj->pi", moments.fisher, responses[i].conj())
        for j, other in enumerate(terms[: i + 1]):
            products = weighted * responses[j]
            coupling = products.real.sum(axis=1)
            if np.abs(coupling).max() > _ORTHOGONAL * np.abs(products).max():
                precision[spans[i], spans[j]] = term.modes.T @ (coupling[:, None] * other.modes)
    precision[np.diag_indices(size)] += 1
    with safe_for(size):
        cholesky = linalg.cholesky(precision, lower=True, overwrite_a=True, check_finite=False)
    leakages = [(response * moments.leakage).sum(axis=1) for response in responses]
    return MomentPosterior(cholesky, terms, spans, leakages)
