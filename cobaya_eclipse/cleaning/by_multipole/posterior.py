"""The posterior of the spectral indices and of their variation, and the residual that they imply.

In each bin the bands have the spectra D, with nu modes. The model for their mean is

    M = A P A^T + B,    B = N + sum_k eps_k^2 P_k m_k m_k^T.

A is the mixing matrix, and P holds the spectra of the CMB and the foregrounds, all of them free. N
is the noise. An index k that varies over the sky by an rms eps_k adds the first-order moment term
of Chluba, Hill and Abitbol 2017 (arXiv:1701.00274): m_k is the derivative of its SED, and P_k is
that foreground's spectrum. With W = (A^T B^-1 A)^-1 A^T B^-1, the best P gives

    -2 ln L = sum over bins of nu [tr(B^-1 (1 - A W) D) + ln det(B)
                                   + ln det(A^T B^-1 A) + ln det(W D W^T)].

The CMB's power is free here, so this knows nothing of r. At each sample, the best estimate of that
power is w D w^T - (A^T B^-1 A)^-1_00, where w is the CMB's row of W. What the estimate of the
cleaned map exceeds it by is the residual.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from ...errors import EclipseError
from ...spectra import diagonal, outer
from ..seds import ForegroundModel
from .cross_spectra import BandSpectra

# The prior of each eps is half a Cauchy distribution, whose scale is the index's typical rms. Its
# long tail lets the data speak where a patch varies far more than that, which a Gaussian would
# shrink. It ends at this many times that rms, so that an index that the bands cannot measure leaves
# a finite residual.
_MOST_OVER_TYPICAL = 10.0
# A foreground that is fainter than this keeps the centres of its indices' priors, with no
# variation. With its spectrum free, they would only follow the noise, and a wrong index leaves
# little of so faint an emission.
_DETECTION_SIGMAS = 5.0
# An index that varies on large scales leaves E as E, and one that varies on small scales shares it
# equally with B. So this share of each goes to the other, which is halfway.
_MIXED = 0.25
# The slopes in D_l that a foreground's power law may have, and a Gaussian prior near what Planck
# finds for both. It decides where there are too few bins.
_SLOPES, _USUAL_SLOPE, _SLOPE_WIDTH = np.linspace(-2, 1, 31), -0.5, 0.3
# The sampler's draws in each step towards the posterior and in the last, the most steps, and the
# share of a step's draws that must stay effective.
_DRAWS, _LAST_DRAWS, _MOST_STEPS, _EFFECTIVE = 400, 3000, 80, 0.3
# The proposal is Student's t with so many degrees of freedom, whose tails outlast the posterior's.
_TAIL_DOF = 5
# No draw lies further than this from the prior's centre, in its widths. The dust would be below 0
# K.
_FURTHEST = 4.5
# So many equally likely samples are kept.
_KEPT = 1000


@dataclass(frozen=True)
class IndexPosterior:
    """The cache stores the fields under these names.

    Attributes
    ----------
    values, errors, variation
        (indices,): the posterior mean of each index, its error, and the root of the mean eps^2.
    amplitudes, slopes
        (E and B, foregrounds) and (foregrounds,): power laws of D_l at the first bin's centre.
    residuals
        (samples, E and B, bins): the residual of a map with the weights of those means, less the
        part that its moment terms already account for.
    chi2, dof
        Of the combinations of bands that hold neither CMB nor foregrounds: with constant indices,
        and with their variation.
    """

    values: np.ndarray
    errors: np.ndarray
    variation: np.ndarray
    amplitudes: np.ndarray
    slopes: np.ndarray
    residuals: np.ndarray
    chi2: np.ndarray
    dof: float


class _Fit(NamedTuple):
    """For each of some samples. The last two are (samples, E and B, bins, CMB and foregrounds)."""

    deviance: np.ndarray
    chi2: np.ndarray
    power: np.ndarray
    noise: np.ndarray


def centres(spectra: BandSpectra) -> np.ndarray:
    return np.asarray((spectra.ell[1:] + spectra.ell[:-1] - 1) / 2)


def moment_covariance(
    derivatives: np.ndarray, variation: np.ndarray, power: np.ndarray
) -> np.ndarray:
    """The (..., bands, bands) sum of eps^2 P m m^T over the last axis of each argument."""
    return np.asarray(
        derivatives * (variation**2 * power)[..., None, :] @ derivatives.swapaxes(-1, -2)
    )


def _fit(
    model: ForegroundModel,
    spectra: BandSpectra,
    values: np.ndarray,
    variation: np.ndarray,
    power: np.ndarray,
) -> _Fit:
    """At (samples, indices) values and rms, for the (E and B, bins, foregrounds) `power`."""
    mixing, derivatives = (matrices[:, None, None] for matrices in model.of_samples(values))
    # In units of each band's noise and of each SED's norm, so that no matrix is ill-conditioned.
    rms = np.sqrt(spectra.noise)
    data, mixing, derivatives = (
        spectra.power / outer(rms),
        mixing / rms[..., None],
        derivatives / rms[..., None],
    )
    norms = np.linalg.norm(mixing, axis=-2)
    mixing = mixing / norms[..., None, :]
    own_power = power[..., np.array(model.mixing_columns, int) - 1]
    total = np.eye(len(model.bands)) + moment_covariance(
        derivatives, variation[:, None, None], own_power
    )
    inverse = np.linalg.inv(total)
    weighted = mixing.swapaxes(-1, -2) @ inverse
    noise = np.linalg.inv(weighted @ mixing)
    weights = noise @ weighted
    estimate = weights @ data @ weights.swapaxes(-1, -2)
    chi2 = ((inverse - weighted.swapaxes(-1, -2) @ weights) * data).sum(axis=(-1, -2))
    volume = sum(
        sign * np.linalg.slogdet(m)[1] for sign, m in ((1, total), (-1, noise), (1, estimate))
    )
    return _Fit(
        (chi2 + volume).sum(axis=1) @ spectra.modes,
        chi2.sum(axis=1) @ spectra.modes,
        diagonal(estimate) / norms**2,
        diagonal(noise) / norms**2,
    )


def _constant_fit(model: ForegroundModel, spectra: BandSpectra, values: np.ndarray) -> _Fit:
    none = np.zeros((2, len(spectra.modes), len(model.components)))
    return _fit(model, spectra, values[None], 0 * values[None], none)


def _power_laws(spectra: BandSpectra, fit: _Fit) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The amplitudes and slopes that fit the first sample's foregrounds, and their significance."""
    measured, noise = fit.power[0, ..., 1:] - fit.noise[0, ..., 1:], fit.noise[0, ..., 1:]
    shapes = ((centres(spectra) / centres(spectra)[0]) ** _SLOPES[:, None])[:, None, :, None]
    law = np.maximum(measured, 0)
    for _ in range(3):  # the errors follow the fit, and not each bin's own fluctuation
        weight = spectra.modes[:, None] / (law + noise) ** 2
        amplitudes = (weight * shapes * measured).sum(axis=2) / (weight * shapes**2).sum(axis=2)
        laws = np.maximum(amplitudes, 0)[:, :, None] * shapes
        chi2 = (weight / 2 * (measured - laws) ** 2).sum(axis=(1, 2))
        best = (chi2 + ((_SLOPES[:, None] - _USUAL_SLOPE) / _SLOPE_WIDTH) ** 2).argmin(axis=0)
        law = laws[best, :, :, np.arange(len(best))].transpose(1, 2, 0)
    significance = np.sqrt((spectra.modes[:, None] / 2 * (law / noise) ** 2).sum(axis=(0, 1)))
    return law[:, 0], _SLOPES[best], significance


def moment_power(
    amplitudes: np.ndarray, slopes: np.ndarray, ell_over_first: np.ndarray
) -> np.ndarray:
    """The (E and B, multipoles, foregrounds) D_l of each foreground's moments, for an eps of 1."""
    mixed = (1 - _MIXED) * amplitudes + _MIXED * amplitudes[::-1]
    return np.asarray(mixed[:, None] * ell_over_first[:, None] ** slopes)


def _sampled(deviance: Callable[[np.ndarray], np.ndarray], positive: np.ndarray) -> np.ndarray:
    """Equally likely samples, for a prior of unit Gaussians whose `positive` ones are cut at zero.

    This is adaptive importance sampling. The likelihood is raised to a power that climbs to 1, each
    time as far as leaves enough of the draws effective, and the proposal follows their moments.
    """
    rng, size = np.random.default_rng(0), len(positive)
    mean, covariance, power = 0.5 * positive, np.eye(size), 0.0
    for step in range(_MOST_STEPS):
        last = power == 1 and step > 2
        proposal = stats.multivariate_t(mean, covariance, _TAIL_DOF, allow_singular=True, seed=rng)
        draws = proposal.rvs(_LAST_DRAWS if last else _DRAWS).reshape(-1, size)
        draws = draws[
            (draws[:, positive] >= 0).all(axis=1) & (np.abs(draws) < _FURTHEST).all(axis=1)
        ]
        prior = -0.5 * (draws**2).sum(axis=1) - proposal.logpdf(draws)
        loglike = np.nan_to_num(-0.5 * deviance(draws), nan=-1e30, neginf=-1e30)
        for trial in power + (1 - power) * 0.5 ** np.arange(60):
            weights = special.softmax(prior + trial * loglike)
            if (
                1 / (weights @ weights)
                > _EFFECTIVE / (special.softmax(prior + power * loglike) ** 2).sum()
            ):
                break
        if last:
            return draws[np.searchsorted(weights.cumsum(), (np.arange(_KEPT) + 0.5) / _KEPT)]
        power, mean = trial, weights @ draws
        covariance = np.atleast_2d(np.cov(draws.T, aweights=weights, ddof=0))
    raise EclipseError(
        "The spectral indices cannot be fitted, so the foreground model is far from these bands. "
        "Check each band's units, frequency, beam and noise."
    )


def constant_index_chi2(model: ForegroundModel, spectra: BandSpectra, values: np.ndarray) -> float:
    """That of the combinations of bands that hold neither the CMB nor the foregrounds."""
    return float(_constant_fit(model, spectra, values).chi2[0])


def fit_indices(model: ForegroundModel, spectra: BandSpectra) -> IndexPosterior:
    """Sample the indices and their variation, and give the residual at each sample."""
    centre, widths, spreads = (
        np.array([(k.value, k.width, k.spread) for k in model.indices]).reshape(-1, 3).T
    )
    count, relative = len(centre), centres(spectra) / centres(spectra)[0]

    def parameters(pulls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The indices and their eps, from unit Gaussians with the same quantiles."""
        every = np.zeros((len(pulls), 2 * count))
        every[:, free] = pulls
        quantiles = special.erf(every[:, count:] / np.sqrt(2))
        every[:, count:] = np.tan(quantiles * np.arctan(_MOST_OVER_TYPICAL))
        every *= scales
        return centre + every[:, :count], every[:, count:]

    # The foregrounds' spectra hardly depend on the indices, and only scale the prior of each eps.
    amplitudes, slopes, significance = _power_laws(spectra, _constant_fit(model, spectra, centre))
    detected = significance[np.array(model.mixing_columns, int) - 1] > _DETECTION_SIGMAS
    scales = np.concatenate([widths * detected, spreads * detected])
    free = np.flatnonzero(scales)
    power, pulls = moment_power(amplitudes, slopes, relative), np.zeros((_KEPT, 0))
    if len(free):
        pulls = _sampled(
            lambda draws: _fit(model, spectra, *parameters(draws), power).deviance, free >= count
        )
    values, variation = parameters(pulls)
    samples = _fit(model, spectra, values, variation, power)
    mean_values, mean_variation = values.mean(axis=0), np.sqrt((variation**2).mean(axis=0))

    # The cleaned map has one set of weights for E and B.
    shared = np.broadcast_to(power.mean(axis=0), power.shape)
    cleaned = _fit(model, spectra, mean_values[None], mean_variation[None], shared)
    return IndexPosterior(
        mean_values,
        np.where(detected, values.std(axis=0), widths),
        mean_variation,
        amplitudes,
        slopes,
        ((cleaned.power - cleaned.noise) - (samples.power - samples.noise))[..., 0],
        np.array([constant_index_chi2(model, spectra, mean_values), np.median(samples.chi2)]),
        2 * spectra.modes.sum() * (len(model.bands) - 1 - len(model.components)),
    )
