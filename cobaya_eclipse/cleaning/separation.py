"""The CMB map from several bands, with the foregrounds' amplitudes free in every pixel.

The separation has four steps:

1. Fit constant spectral indices, which give each pixel's weights for the bands (`spectral_fit`).
2. Infer how much the indices vary, as a Gaussian prior of the first-order moments (`variation`).
3. Wiener-filter the moments, and subtract their leakage from the CMB map (`wiener`).
4. Describe the residual, so that the map's covariance can include it (`leftover`).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..engine.basis import Basis
from ..engine.indexing import Modes, Pixels
from ..observation.sphere import smoothed
from ..observation.windows import gaussian_beam
from .leftover import compress_residual, small_scale_residual
from .seds import ForegroundModel
from .spectral_fit import Moments, fit_amplitudes, fit_mean_indices
from .variation import FieldBasis, resolved_terms, unresolved_terms
from .wiener import MomentPosterior, MomentTerm, moment_posterior

# The index fields end at this multipole at the latest. Each has about lmax^2 coefficients, and
# their dense posterior costs lmax^6. Above it their variation is only estimated, not subtracted.
FIELD_LMAX = 32
# They end sooner where the beam's power falls to this share of its peak, as little is left to fit.
_LEAST_BEAM_POWER = 0.03
# In arcmin: about the beam whose power falls to that share at FIELD_LMAX.
_FIELD_FWHM = 500.0
# P is left as it is if smoothing it to that beam would keep more than this share of every
# multipole, since its own beam is then nearly as wide.
_NEGLIGIBLE_SMOOTHING = 0.5
# In arcmin: the typical size of P near a pixel is its mean over this beam of twenty degrees, which
# is wide enough to fill the nulls of P. The beam is down to 1e-3 at the multipole that ends it.
_LOCAL_FWHM, _LOCAL_LMAX = 1200, 24
# A masked map that is smoothed is divided by the smoothed mask, but by no less than these values,
# for P and for its typical size. They keep ringing from being magnified at isolated pixels, and
# the price is an amplitude that is too low there.
_LEAST_COVERAGE, _LEAST_LOCAL_COVERAGE = 0.2, 0.05
# An index's mean is free to take up that of its field if its prior is this many times as wide as
# the field's typical rms.
_FREE_MEAN = 2.0
# The Wiener filter runs once, and once more to allow for the small scales of P.
_WIENER_PASSES = 2
# No index varies by this many times its typical rms: that is 1 in the dust's beta. Scatter that
# would take as much has another cause, such as understated noise in two nearly equal bands.
_INCREDIBLE = 20.0


@dataclass(frozen=True)
class Separation:
    """The result of a component separation. Complex maps are Q + iU at the kept pixels.

    The cache stores the fields under these names.

    Attributes
    ----------
    weights
        (pixels, bands). The CMB map is the weighted sum of the bands, less `correction`.
    correction
        (pixels,) complex, in uK: the Wiener estimate of the leakage from variation below the beam.
    residual_modes
        (Q and U pixels, modes) in uK: the leading modes of the foreground residual, whose
        amplitudes have unit variance.
    other_modes_cl
        The C_l of the rest of the residual, for E and B alike.
    residual_cl
        The C_l of the whole residual, which is `residual_modes` and `other_modes_cl` together.
    small_scale_cl
        The part of both of those spectra that comes from above the index fields' last multipole.
    amplitudes
        (pixels, foregrounds) complex, in uK_RJ at their reference frequencies.
    values, errors
        (indices,): each spectral index's mean over the kept pixels, and its posterior error.
    index_maps
        (pixels, indices): the Wiener estimate of each spectral index.
    chi2
        Two values for the spectral fit: with constant indices, and with their variation allowed.
    assumed
        (indices,): whether each varies by an amount that the bands cannot measure, so that its
        prior sets the residual.
    overstrained
        (indices,): whether each would have to vary incredibly much to explain the bands' scatter
        above the fields' last multipole. That scatter is then left unexplained.
    """

    weights: np.ndarray
    correction: np.ndarray
    residual_modes: np.ndarray
    other_modes_cl: np.ndarray
    residual_cl: np.ndarray
    small_scale_cl: np.ndarray
    amplitudes: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    index_maps: np.ndarray
    chi2: np.ndarray
    assumed: np.ndarray
    overstrained: np.ndarray


def _field_lmax(pixels: Pixels, beam: np.ndarray) -> int:
    """The last multipole of the index fields, as the cost, the pixels and the beam allow."""
    beam_lmax = int(np.flatnonzero(beam**2 > _LEAST_BEAM_POWER * beam[2:].max() ** 2).max())
    return max(2, min(FIELD_LMAX, 2 * pixels.nside, beam_lmax))


def _field_basis(pixels: Pixels, beam: np.ndarray) -> FieldBasis:
    """The scalar harmonics from l = 1. The monopole is the mean index, which has its own prior."""
    modes = Modes("T", 1, _field_lmax(pixels, beam))
    scalar_pixels = Pixels(pixels.nside, "T", pixels.kept[:1])
    harmonics = Basis(scalar_pixels, modes).synthesise(np.eye(modes.size))
    return FieldBasis(harmonics, modes.ell, beam[np.maximum(modes.ell, 2)])


def _at_field_resolution(pixels: Pixels, amplitude: np.ndarray, beam: np.ndarray) -> np.ndarray:
    """A foreground's (pixels,) Q + iU, smoothed from `beam` to the index fields' resolution."""
    lmax = min(2 * FIELD_LMAX, 3 * pixels.nside, len(beam)) - 1
    kernel = np.minimum(gaussian_beam(_FIELD_FWHM, lmax, "EB")[:, 1] / beam[: lmax + 1], 1)
    if kernel[2:].min() > _NEGLIGIBLE_SMOOTHING:
        return amplitude
    maps = pixels.paint(np.concatenate([amplitude.real, amplitude.imag]), 0.0)
    coverage = smoothed(pixels.paint(np.ones(pixels.size), 0.0)[:1], kernel)
    stokes = smoothed(maps, kernel) / np.maximum(coverage, _LEAST_COVERAGE)
    return np.asarray([1, 1j] @ stokes[:, pixels.kept[0]])


def _local_amplitude(pixels: Pixels, amplitude: np.ndarray) -> np.ndarray:
    """The typical |P| near each pixel: its local mean and its median, added in quadrature."""
    kernel = gaussian_beam(_LOCAL_FWHM, min(_LOCAL_LMAX, 3 * pixels.nside - 1), "T")[:, 0]
    kept, maps = pixels.kept[0], np.zeros((2, 1, pixels.npix))
    maps[0, 0, kept], maps[1, 0, kept] = np.abs(amplitude), 1
    total, coverage = (smoothed(sky, kernel)[0, kept] for sky in maps)
    local_mean = total / np.maximum(coverage, _LEAST_LOCAL_COVERAGE)
    return np.asarray(np.hypot(local_mean, np.median(np.abs(amplitude))))


def _varying_indices(model: ForegroundModel) -> list[list[int]]:
    """For each foreground whose indices vary over the sky, their positions in `model.indices`."""
    positions: dict[str, list[int]] = {}
    for k, index in enumerate(model.indices):
        if index.spread:
            positions.setdefault(index.component, []).append(k)
    return list(positions.values())


class _MomentPrior(NamedTuple):
    """The first-order moment terms of all SEDs.

    Attributes
    ----------
    means
        A constant term for each index whose mean is fitted, which carries that mean's error.
    resolved, unresolved
        The terms of the indices' variation, resolved and below the beam.
    covariances
        For each foreground whose indices vary, their resolved covariance in a pixel.
    """

    means: list[MomentTerm]
    resolved: list[MomentTerm]
    unresolved: list[MomentTerm]
    covariances: list[np.ndarray]


def _moment_prior(
    model: ForegroundModel, moments: Moments, pixels: Pixels, beam: np.ndarray
) -> _MomentPrior:
    """Infer the prior of the moments from the data, one foreground at a time."""
    widths = np.array([index.width for index in model.indices])
    constant = np.ones((len(moments.amplitude), 1))
    means = [
        MomentTerm(constant, np.diag(widths)[k], moments.amplitude[:, k])
        for k in np.flatnonzero(widths)
    ]
    varying = _varying_indices(model)
    if not varying:
        return _MomentPrior(means, [], [], [])
    basis, resolved, unresolved, covariances = _field_basis(pixels, beam), [], [], []
    for indices in varying:
        prior_rms = np.array([model.indices[k].spread for k in indices])
        free_means = bool((widths[indices] > _FREE_MEAN * prior_rms).all())
        terms, covariance = resolved_terms(moments, indices, prior_rms, basis, free_means)
        resolved += terms
        covariances.append(covariance)
        if terms:
            local = _local_amplitude(pixels, moments.amplitude[:, indices[0]])
            unresolved += unresolved_terms(moments, indices, covariance, basis, local)
    return _MomentPrior(means, resolved, unresolved, covariances)


def _wiener_estimate(
    posterior: MomentPosterior, index_terms: int, moments: Moments, smooth_amplitude: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The indices' departures delta, the moments from below the beam, and the chi2 they explain.

    Both maps are (pixels, indices). The first `index_terms` of the posterior's terms make up delta,
    and the others lie below the beam.

    The terms multiply `smooth_amplitude`, which is P at the fields' resolution. With all of P, the
    fields would also claim the indices' variation on smaller scales. The second pass subtracts the
    moments that the first pass's delta makes with the rest of P.
    """
    directions = np.array([term.direction for term in posterior.terms])
    delta = 0 * moments.leakage
    for _ in range(_WIENER_PASSES):
        small_scale_moments = (moments.amplitude - smooth_amplitude) * delta
        score = moments.score_without(small_scale_moments)
        fields, explained_chi2 = posterior.wiener_filter(score)
        delta = fields[:index_terms].T @ directions[:index_terms]
    # Subtracting moments m lowers chi2 by Re m^H (2 g - F m).
    explained_chi2 += float((small_scale_moments.conj() * (moments.score + score)).real.sum())
    polarised = fields * [term.amplitude for term in posterior.terms]
    return delta, polarised[index_terms:].T @ directions[index_terms:], explained_chi2


def separate(
    model: ForegroundModel,
    pixels: Pixels,
    maps: np.ndarray,
    variance: np.ndarray,
    beam: np.ndarray,
    most_modes: int,
) -> Separation:
    """Fit the spectral indices, weight the bands, and describe the foreground residual.

    Parameters
    ----------
    maps, variance
        (pixels, bands): Q + iU in uK_CMB at one beam, and the noise variance of each of Q and U.
    beam
        (multipoles,): that beam.
    most_modes
        The most modes of the residual to keep one by one. The others are kept as a spectrum.
    """
    inverse_variance, count = 1 / variance, len(model.indices)
    lmax, columns = min(len(beam), 3 * pixels.nside) - 1, model.mixing_columns
    mean_indices = fit_mean_indices(model, maps, inverse_variance)
    fit = fit_amplitudes(model, mean_indices, maps, inverse_variance)
    moments = fit.moments

    smooth = {
        k: _at_field_resolution(pixels, fit.foregrounds[:, k - 1], beam) for k in set(columns)
    }
    smooth_amplitude = np.reshape([smooth[k] for k in columns], (count, len(maps))).T
    prior = _moment_prior(model, replace(moments, amplitude=smooth_amplitude), pixels, beam)

    # These stand if every index is fixed and constant.
    widths = np.array([index.width for index in model.indices])
    delta, unresolved = np.zeros((len(maps), count)), 0 * moments.amplitude
    errors, explained_chi2 = 0.0 * widths, 0.0
    modes, other_cl, total_cl = np.zeros((pixels.size, 0)), np.zeros(lmax + 1), np.zeros(lmax + 1)
    if index_terms := prior.means + prior.resolved:
        posterior = moment_posterior(moments, index_terms + prior.unresolved)
        modes, other_cl, total_cl = compress_residual(
            posterior, moments.cmb_variance, pixels, lmax, most_modes
        )
        errors = posterior.errors_of_means(len(index_terms)) * (widths > 0)
        delta, unresolved, explained_chi2 = _wiener_estimate(
            posterior, len(index_terms), moments, smooth_amplitude
        )

    # What the fields have not explained measures the variation above their last multipole.
    remaining = replace(
        moments, score=moments.score_without(moments.amplitude * delta + unresolved)
    )
    small_scale_cl = np.zeros(lmax + 1)
    assumed, overstrained = np.zeros((2, count), bool)
    for indices, covariance in zip(_varying_indices(model), prior.covariances, strict=True):
        cl, chi2, index_rms = small_scale_residual(
            remaining, indices, covariance, pixels, _field_lmax(pixels, beam) + 1, beam[: lmax + 1]
        )
        prior_rms = [model.indices[k].spread for k in indices]
        assumed[indices] = not moments.separable[indices].any()
        overstrained[indices] = index_rms / prior_rms > _INCREDIBLE
        if not overstrained[indices].any():
            small_scale_cl = small_scale_cl + cl
            explained_chi2 += chi2

    # P is a weighted sum of the bands. So subtracting the leakage of P delta is a change of the
    # CMB's weights, and the cleaned map's noise follows from the changed weights.
    weight_change = np.einsum("pi,pib->pb", moments.leakage * delta, fit.weights[:, columns])
    return Separation(
        weights=fit.weights[:, 0] - weight_change,
        correction=(unresolved * moments.leakage).sum(axis=1),
        residual_modes=modes,
        other_modes_cl=other_cl + small_scale_cl,
        residual_cl=total_cl + small_scale_cl,
        small_scale_cl=small_scale_cl,
        amplitudes=fit.foregrounds,
        values=mean_indices + delta.mean(axis=0),
        errors=errors,
        index_maps=mean_indices + delta,
        chi2=np.array([fit.chi2, fit.chi2 - explained_chi2]),
        assumed=assumed,
        overstrained=overstrained,
    )
