"""Parametric component separation with constant spectral indices, and the moments that it leaves.

In each pixel the bands hold d = A(beta) s + n, where A is the mixing matrix, s holds the amplitudes
of the CMB and of each foreground, and the noise n has a diagonal covariance N. All maps are
complex, Q + iU. With the amplitudes free in every pixel,

    s = (A^T N^-1 A)^-1 A^T N^-1 d,
    chi2(beta) = sum over pixels of d^H W d,    W = N^-1 - N^-1 A (A^T N^-1 A)^-1 A^T N^-1.

This chi2 is -2 ln of the spectral likelihood of Stompor et al. 2009 (arXiv:0804.2645), up to a
constant.

Real indices depart from their means by some delta in each pixel. To first order in the moment
expansion (Chluba, Hill and Abitbol 2017, arXiv:1701.00274) the bands then hold

    d = A s + B m + n,    m = P delta,

where each column of B is the derivative of an SED with respect to one of its indices, and P is that
foreground's amplitude. We call m the moments. W removes the CMB and the mean foregrounds, so what
it leaves measures m, with no assumption about the CMB.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .seds import ForegroundModel

# An index's Fisher information is a difference of squares, which rounding leaves uncertain by some
# 1e-16 of their size. It counts as a measurement from this share of that size, where it still has
# four digits.
_LEAST_INFORMATION = 1e-12
# A combination of indices with less than this share of the best one's Fisher information is taken
# to be unmeasured, so that marginalising over it does not divide by rounding.
_NULL_SHARE = 1e-10
# The search for the mean indices ends when a step promises less than this gain in chi2, which is a
# step of 0.01 sigma. The limit on the number of trials only bounds the time.
_CONVERGED_CHI2, _MOST_TRIALS = 1e-4, 60
# A step that does not lower chi2 is shortened by this factor. Any factor well above 1 would serve.
_BACKTRACK = 3


@dataclass(frozen=True)
class Moments:
    """The likelihood of the moments m = P delta in each pixel, with the amplitudes marginalised.

    It is -2 ln L = m^H F m - 2 Re(m^H g), up to a constant.

    Attributes
    ----------
    score
        (pixels, indices) complex: g = B^T W d. Its mean is F m.
    fisher
        (pixels, indices, indices): F = B^T W B. It is also the noise covariance of the real part of
        the score, and of its imaginary part.
    leakage
        (pixels, indices): how much a unit of each moment adds to the CMB map. It is the CMB's row
        of (A^T N^-1 A)^-1 A^T N^-1 B.
    amplitude
        (pixels, indices) complex: the P of the foreground to which each index belongs.
    cmb_variance
        (pixels,): the noise variance of each of Q and U in the CMB map.
    separable
        (indices,): whether the bands can tell a change of each index from changes of the amplitudes
        and of the other foregrounds' indices.
    """

    score: np.ndarray
    fisher: np.ndarray
    leakage: np.ndarray
    amplitude: np.ndarray
    cmb_variance: np.ndarray
    separable: np.ndarray

    def score_without(self, known: np.ndarray) -> np.ndarray:
        """The score g - F m that remains once (pixels, indices) known moments m are subtracted."""
        return np.asarray(self.score - np.einsum("pij,pj->pi", self.fisher, known))


def marginalise_other_indices(
    moments: Moments, indices: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    """The score and Fisher matrix of one foreground's moments, with the others free in every pixel.

    With a for the positions `indices` and b for the others, they are g_a - F_ab F_bb^-1 g_b and
    F_aa - F_ab F_bb^-1 F_ba. Both are set to exactly zero if the others can mimic all that the
    bands show of these indices, since the subtraction would then leave only its rounding.
    """
    score, fisher = moments.score, moments.fisher
    if not moments.separable[indices].any():
        return 0 * score[:, indices], 0 * fisher[:, indices][:, :, indices]
    others = [k for k in range(score.shape[1]) if k not in indices]
    inverse = np.linalg.pinv(fisher[:, others][:, :, others], _NULL_SHARE, hermitian=True)
    regression = fisher[:, indices][:, :, others] @ inverse
    return (
        score[:, indices] - np.einsum("pij,pj->pi", regression, score[:, others]),
        fisher[:, indices][:, :, indices] - regression @ fisher[:, others][:, :, indices],
    )


class AmplitudeFit(NamedTuple):
    """The generalised least-squares fit of every pixel, at given constant indices.

    Attributes
    ----------
    moments
        What the fit's residual says of the indices' variation.
    weights
        (pixels, 1 + foregrounds, bands): (A^T N^-1 A)^-1 A^T N^-1, with the CMB first.
    foregrounds
        (pixels, foregrounds) complex: their amplitudes P.
    chi2
        That of the spectral likelihood.
    """

    moments: Moments
    weights: np.ndarray
    foregrounds: np.ndarray
    chi2: float


def _normal_matrix(inverse_variance: np.ndarray, seds: np.ndarray) -> np.ndarray:
    """The (pixels, n, n) X^T N^-1 X, for (bands, n) SEDs X and a (pixels, bands) N^-1."""
    count = seds.shape[1]
    products = (seds[:, :, None] * seds[:, None]).reshape(len(seds), -1)
    return np.asarray((inverse_variance @ products).reshape(-1, count, count))


def _is_independent(derivative: np.ndarray, seds: np.ndarray, inverse_variance: np.ndarray) -> bool:
    """Whether no combination of the (bands, n) SEDs mimics this (bands,) derivative of an SED.

    The residual of the best combination is formed before it is squared, so that an exact mimic
    leaves a share of only 1e-32, and not the 1e-16 of a difference of squares.
    """
    columns = np.sqrt(inverse_variance)[:, None] * np.column_stack([seds, derivative])
    columns /= np.linalg.norm(columns, axis=0)
    summands = columns * [*np.linalg.lstsq(columns[:, :-1], columns[:, -1])[0], -1]
    residual, magnitude = summands.sum(axis=1), np.abs(summands).sum(axis=1)
    return bool(residual @ residual > _LEAST_INFORMATION * (magnitude @ magnitude))


def fit_amplitudes(
    model: ForegroundModel, index_values: np.ndarray, maps: np.ndarray, inverse_variance: np.ndarray
) -> AmplitudeFit:
    """Fit the CMB and the foregrounds to (pixels, bands) maps, with the indices held constant."""
    mixing, derivatives = model.mixing(list(index_values)), model.sed_derivatives(index_values)
    count = mixing.shape[1]
    normal = _normal_matrix(inverse_variance, np.hstack([mixing, derivatives]))
    covariance, overlap = np.linalg.inv(normal[:, :count, :count]), normal[:, :count, count:]
    amplitudes = np.einsum("pij,pj->pi", covariance, (inverse_variance * maps) @ mixing)
    residual = maps - amplitudes @ mixing.T
    leakage = covariance @ overlap
    fisher = normal[:, count:, count:] - overlap.swapaxes(1, 2) @ leakage

    # With no band to spare, or only a repeated one, the score and Fisher matrix are pure rounding.
    mean_weight, columns = inverse_variance.mean(axis=0), np.array(model.mixing_columns)
    has_spare_band = any(_is_independent(column, mixing, mean_weight) for column in derivatives.T)
    separable = [
        _is_independent(
            derivative, np.hstack([mixing, derivatives[:, columns != column]]), mean_weight
        )
        for derivative, column in zip(derivatives.T, columns, strict=True)
    ]
    moments = Moments(
        score=has_spare_band * (inverse_variance * residual) @ derivatives,
        fisher=has_spare_band * fisher,
        leakage=leakage[:, 0],
        amplitude=amplitudes[:, model.mixing_columns],
        cmb_variance=covariance[:, 0, 0],
        separable=has_spare_band * np.array(separable, bool),
    )
    return AmplitudeFit(
        moments,
        weights=inverse_variance[:, None] * (covariance @ mixing.T),
        foregrounds=amplitudes[:, 1:],
        chi2=float((inverse_variance * np.abs(residual) ** 2).sum()),
    )


def fit_mean_indices(
    model: ForegroundModel, maps: np.ndarray, inverse_variance: np.ndarray
) -> np.ndarray:
    """The constant indices that maximise the spectral likelihood times their Gaussian priors.

    The search takes Gauss-Newton steps in the pulls, (index - prior mean) / prior width. No step
    moves an index by more than its prior's width, since the SEDs are not linear in the indices.
    """
    centre, width = model.centres, np.array([index.width for index in model.indices])
    if not width.any():
        return centre
    pulls, step = np.zeros(len(centre)), np.zeros(len(centre))
    least_chi2 = np.inf
    for _ in range(_MOST_TRIALS):
        trial = pulls + step
        fit = fit_amplitudes(model, centre + width * trial, maps, inverse_variance)
        if not fit.chi2 + trial @ trial < least_chi2:
            step = step / _BACKTRACK
            continue
        pulls, least_chi2 = trial, fit.chi2 + float(trial @ trial)
        per_pull = fit.moments.amplitude * width  # the moments that a unit pull makes
        fisher = np.einsum("pi,pij,pj->ij", per_pull.conj(), fit.moments.fisher, per_pull).real
        gradient = (per_pull.conj() * fit.moments.score).real.sum(axis=0) - pulls
        step = np.linalg.solve(fisher + np.eye(len(pulls)), gradient)
        step /= max(1, np.abs(step).max())
        if step @ gradient < _CONVERGED_CHI2:
            break
    return np.asarray(centre + width * pulls)
