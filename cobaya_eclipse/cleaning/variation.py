"""A Gaussian prior for spectral indices that vary over the sky, with its size set by the data.

The first-order moments m of each foreground (see `spectral_fit`) have two parts:

    m = P delta + P_local (x + iy).

The first is resolved. An index's departure delta from its mean is a real field, so this part has
the phase of the foreground's own P = Q + iU: it rescales the polarisation, and does not turn it.

The second comes from structure below the beam, whose parts differ both in angle and in index. Their
average has any phase, and does not vanish where P does. So it is two real fields x and y, times the
typical size P_local of the polarisation nearby.

This module infers the covariance of each part, and gives its significant modes as `MomentTerm`s.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..spectra import quotient
from .field_covariance import FieldData, infer_covariance
from .spectral_fit import Moments, marginalise_other_indices
from .wiener import MomentTerm

# A resolved field has C_l proportional to (l + 1)^-slope times the beam's power, with whichever of
# these slopes fits best. The rough ones run from white to a field that its largest scales dominate,
# and the smooth ones end at little more than a dipole and a quadrupole. Each costs one
# eigendecomposition, and so there are few.
_ROUGH_SLOPES, _SMOOTH_SLOPES = (0.0, 1.5, 3.0), (6.0, 9.0)
# The logarithm of the prior odds of a smooth field. It leaves next to no residual on small scales,
# so the data must clearly prefer it.
_LOG_ODDS_OF_SMOOTH = -2.0
# The prior rms of the variation below the beam, as a share of that of the resolved field. The data
# rescale it, so it matters most where they say little. A larger share is safer against bias there,
# and widens the errors.
_UNRESOLVED_SHARE = 0.15
# Only the part of that variation across P can be told from the resolved field, and the rms fitted
# to it is raised by one of these factors. The first is for a Gaussian foreground, which has as much
# along P, and stands for the moments of second order. The second is for a clumpy one. Its angle
# varies more slowly than its intensity, so the part along P is about twice as large, with heavy
# tails.
_UNRESOLVED_MARGINS = (1.3, 2.2)
# A foreground passes from the one kind to the other between these values of <|P|^4> / <|P|^2>^2.
# That is 2 for a Gaussian field, and from 2.7 to 12 on patches of PySM's dust and synchrotron.
_KURTOSES = (2.2, 3.0)
# The fit across P sees one combination of x and y, and its significant modes mix the two. Each of
# x and y then gets this many of the smoothest harmonics for each such mode. The share lies between
# a half, which would only split the modes, and all. More would cost time and memory.
_HARMONICS_PER_MODE = 0.8
# The least prior rms of an index below the beam, in the index's own unit. It has no effect on a
# map, whatever the map's size, and keeps every index in the fit.
_LEAST_RMS = 1e-9
# A mode is left out if its power is less than this share of the noise, both in the data that
# measure it and in the CMB map. It is then neither measurable nor harmful.
_FAINT = 1e-2


@dataclass(frozen=True)
class FieldBasis:
    """The real spherical harmonics in which the fields are expanded.

    Attributes
    ----------
    harmonics
        (pixels, modes): their values at the kept pixels.
    ell, beam
        (modes,): the multipole of each, and the beam there.
    """

    harmonics: np.ndarray
    ell: np.ndarray
    beam: np.ndarray

    def mode_rms(self, slope: float) -> np.ndarray:
        """The rms of each coefficient, for a field of this slope with unit variance in a pixel."""
        rms = (self.ell + 1.0) ** (-slope / 2) * self.beam
        return np.asarray(rms / np.sqrt((rms**2).sum() / (4 * np.pi)))


class _Trial(NamedTuple):
    """One angular spectrum that a field may have, and the logarithm of its prior odds.

    The field's coefficients are the (coefficients, modes) `root` times unit Gaussians.
    """

    root: np.ndarray
    log_prior: float = 0.0


class _FittedFields(NamedTuple):
    """The prior that the data choose for one part of a foreground's moments.

    Attributes
    ----------
    principal_axes
        For each eigenvector of `covariance`: that direction among all of the model's indices,
        scaled to its rms, and the (coefficients, modes) that are significant along it, if any.
    covariance
        That of this foreground's indices in a pixel.
    """

    principal_axes: list[tuple[np.ndarray, np.ndarray]]
    covariance: np.ndarray


def _fit_fields(
    moments: Moments,
    indices: Sequence[int],
    prior_rms: np.ndarray,
    phase: np.ndarray,
    design: np.ndarray,
    trials: Sequence[_Trial],
) -> _FittedFields:
    """Infer the covariance of fields for which Re(m conj(phase)) = design @ coefficients.

    Parameters
    ----------
    indices, prior_rms
        The positions of one foreground's indices, and the rms by which each is expected to vary.
    phase
        (pixels,) complex, of unit modulus: the direction in the (Q, U) plane that is fitted.
    design
        (pixels, coefficients).
    """
    score, fisher = marginalise_other_indices(moments, indices)
    score = (score * phase.conj()[:, None]).real * prior_rms
    fisher = fisher * np.outer(prior_rms, prior_rms)

    # Each pixel's Fisher matrix is taken to be their mean, times that pixel's relative depth.
    depth, index_fisher = fisher[:, 0, 0], fisher.mean(axis=0)
    normal = design.T @ ((depth / depth.mean())[:, None] * design if depth.any() else design)
    mode_fisher, eigenmodes = [], []
    for root, _ in trials:
        eigenvalues, eigenvectors = np.linalg.eigh(root.T @ normal @ root)
        mode_fisher.append(eigenvalues)
        eigenmodes.append(root @ eigenvectors)
    mode_score = np.array([modes.T @ (design.T @ score) for modes in eigenmodes])
    log_priors = np.array([trial.log_prior for trial in trials])
    data = FieldData(index_fisher, np.maximum(mode_fisher, 0), mode_score, log_priors)
    covariance, best = infer_covariance(data)

    leakage, principal_axes = moments.leakage[:, indices].mean(axis=0) * prior_rms, []
    for axis in covariance_root(covariance).T:
        over_noise_in_data = axis @ index_fisher @ axis
        over_noise_in_cmb = (leakage @ axis) ** 2 / moments.cmb_variance.mean()
        significant = mode_fisher[best] * max(over_noise_in_data, over_noise_in_cmb) > _FAINT
        direction = np.zeros(moments.leakage.shape[1])
        direction[list(indices)] = axis * prior_rms
        principal_axes.append((direction, eigenmodes[best][:, significant]))
    return _FittedFields(principal_axes, covariance * np.outer(prior_rms, prior_rms))


def covariance_root(covariance: np.ndarray) -> np.ndarray:
    """R with R R^T = covariance. Its columns are the principal axes, each scaled to its rms."""
    variances, axes = np.linalg.eigh(covariance)
    return np.asarray(axes * np.sqrt(np.maximum(variances, 0)))


def _clumpiness(amplitude: np.ndarray) -> float:
    """From 0 for a (pixels,) Q + iU that is like a Gaussian field, to 1 for one like the Galaxy."""
    power = np.abs(amplitude) ** 2
    return float(np.interp(quotient(np.mean(power**2), np.mean(power) ** 2), _KURTOSES, (0, 1)))


def resolved_terms(
    moments: Moments,
    indices: Sequence[int],
    prior_rms: np.ndarray,
    basis: FieldBasis,
    free_means: bool,
) -> tuple[list[MomentTerm], np.ndarray]:
    """The terms P delta of one foreground, and the covariance of its delta in a pixel.

    `indices` are the positions of that foreground's indices, and `prior_rms` says by how much each
    typically varies over the sky.

    With `free_means` the constant indices take up a field's mean, as the bright and deep pixels
    weight it, so each harmonic is given the constant that cancels its own. Otherwise a smooth field
    would seem rough on a cut sky, and an error of the mean would pass for a field. A rough field of
    a clumpy foreground keeps its mean. That is the index of a few bright clouds, and may well
    differ from that of the rest.
    """
    amplitude = moments.amplitude[:, indices[0]]
    along = np.exp(1j * np.angle(amplitude))
    fields = np.column_stack([basis.harmonics, np.ones(len(amplitude))])
    weights = np.abs(amplitude) ** 2 / moments.cmb_variance
    means = free_means * quotient(weights @ basis.harmonics, weights.sum())
    rough, smooth = (
        np.vstack([np.eye(len(means)), (kept - 1) * means]) for kept in (_clumpiness(amplitude), 0)
    )
    trials = [_Trial(rough * basis.mode_rms(slope)) for slope in _ROUGH_SLOPES]
    trials += [
        _Trial(smooth * basis.mode_rms(slope), _LOG_ODDS_OF_SMOOTH) for slope in _SMOOTH_SLOPES
    ]
    design = np.abs(amplitude)[:, None] * fields
    fitted = _fit_fields(moments, indices, prior_rms, along, design, trials)
    terms = [
        MomentTerm(fields @ modes, direction, amplitude)
        for direction, modes in fitted.principal_axes
        if modes.size
    ]
    return terms, fitted.covariance


def unresolved_terms(
    moments: Moments,
    indices: Sequence[int],
    resolved_covariance: np.ndarray,
    basis: FieldBasis,
    local_amplitude: np.ndarray,
) -> list[MomentTerm]:
    """The terms P_local (x + iy) of one foreground, from variation below the beam.

    The fields x and y are white before the beam. Their size is fitted to the part of the moments
    at right angles to P in the (Q, U) plane, to which the resolved field adds nothing.
    `resolved_covariance` comes from `resolved_terms`, and `local_amplitude` is the (pixels,)
    P_local.
    """
    prior_rms = _UNRESOLVED_SHARE * np.sqrt(resolved_covariance.diagonal()) + _LEAST_RMS
    amplitude = moments.amplitude[:, indices[0]]
    across = 1j * np.exp(1j * np.angle(amplitude))
    white_rms = basis.mode_rms(0)
    design = np.hstack(
        [(local_amplitude * part)[:, None] * basis.harmonics for part in (across.real, across.imag)]
    )
    white = _Trial(np.diag(np.tile(white_rms, 2)))
    fitted = _fit_fields(moments, indices, prior_rms, across, design, [white])
    margin, terms = np.interp(_clumpiness(amplitude), (0, 1), _UNRESOLVED_MARGINS), []
    for direction, significant in fitted.principal_axes:
        if significant.size:
            count = min(len(white_rms), int(_HARMONICS_PER_MODE * significant.shape[1]) + 1)
            modes = basis.harmonics[:, :count] * white_rms[:count] * margin
            terms += [MomentTerm(modes, direction, phase * local_amplitude) for phase in (1, 1j)]
    return terms
