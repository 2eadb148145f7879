"""The posterior of the spectral indices and of their variation.

In each bin the bands have the spectra D, with nu modes. The model for their mean is

    M = A P A^T + B,    B = N + m S m^T.

A is the mixing matrix, and P holds the spectra of the CMB and the foregrounds, all of them free. N
is the noise, m holds the derivatives of the SEDs, and S the spectra of `moments`. With
W = (A^T B^-1 A)^-1 A^T B^-1, the best P gives

    -2 ln L = sum over bins of nu [tr(B^-1 (1 - A W) D) + ln det(B)
                                   + ln det(A^T B^-1 A) + ln det(W D W^T)].

The CMB's power is free here, so this knows nothing of r.
"""

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from ...files.storage.archive import Arrays
from ...spectra import diagonal, outer
from ..power_laws import PowerLaws, fit_to_bandpowers
from ..sampling import sample_posterior
from ..seds import ForegroundModel
from .cross_spectra import BandSpectra
from .moments import ForegroundPrior, ForegroundSamples

# A foreground that is fainter than this keeps the centres of its indices' priors, with no
# variation. With its spectrum free, they would only follow the noise, and a wrong index leaves
# little of so faint an emission.
_DETECTION_SIGMAS = 5.0
# With this many walkers the sampler finds the mean and the covariance of twelve parameters to
# within 0.2, in units of their errors (tests/cleaning/test_sampling.py).
_WALKERS = 400


@dataclass(frozen=True)
class IndexPosterior:
    """The result of the fit, for the sky as the spectra's window weights it.

    Attributes
    ----------
    errors
        (indices,): the error of each index's mean.
    chi2, dof
        Of the combinations of bands that hold neither CMB nor foregrounds: with constant indices,
        and with their variation.
    """

    samples: ForegroundSamples
    laws: PowerLaws
    errors: np.ndarray
    chi2: np.ndarray
    dof: int

    @property
    def values(self) -> np.ndarray:
        """The posterior mean of each index."""
        return np.asarray(self.samples.values.mean(axis=0))

    def to_arrays(self) -> Arrays:
        own = {"errors": self.errors, "chi2": self.chi2, "dof": self.dof}
        return vars(self.samples) | vars(self.laws) | own

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "IndexPosterior":
        samples = ForegroundSamples(*(arrays[field.name] for field in fields(ForegroundSamples)))
        laws = PowerLaws(*(arrays[field.name] for field in fields(PowerLaws)))
        return cls(samples, laws, arrays["errors"], arrays["chi2"], int(arrays["dof"]))


class _ConstantFit(NamedTuple):
    """The fit with B = N, for some samples of the indices, with the bands in units of their noise.

    Attributes
    ----------
    normal, leakage
        (samples, 1, bins, ...): A^T A, and W m.
    fisher
        The same for n^T n, where n = (1 - A W) m is the part of the moments that can be measured.
    power
        (samples, E and B, bins, ...): the spectra of the rows of W and then of n^T.
    chi2
        (samples, E and B, bins): tr((1 - A W) D).
    """

    normal: np.ndarray
    leakage: np.ndarray
    fisher: np.ndarray
    power: np.ndarray
    chi2: np.ndarray


def _constant_fit(model: ForegroundModel, spectra: BandSpectra, values: np.ndarray) -> _ConstantFit:
    rms = np.sqrt(spectra.noise)
    mixing, derivatives = (
        seds[:, None, None] / rms[..., None] for seds in model.of_samples(values)
    )
    data, count = spectra.power / outer(rms), mixing.shape[-1]
    normal = mixing.mT @ mixing
    # The inverse is taken at unit diagonal, since the SEDs differ by powers of ten.
    norms = outer(np.sqrt(diagonal(normal)))
    weights = np.linalg.inv(normal / norms) / norms @ mixing.mT
    leakage = weights @ derivatives
    measurable = (derivatives - mixing @ leakage).mT
    rows = np.concatenate([weights, measurable], axis=-2)
    power = rows @ data @ rows.mT
    chi2 = diagonal(data).sum(axis=-1) - (normal * power[..., :count, :count]).sum(axis=(-1, -2))
    return _ConstantFit(normal, leakage, measurable @ measurable.mT, power, chi2)


def deviance_and_chi2(
    model: ForegroundModel, spectra: BandSpectra, laws: PowerLaws, samples: ForegroundSamples
) -> tuple[np.ndarray, np.ndarray]:
    """Return each sample's -2 ln L, and the chi2 that is its first term.

    By Woodbury's identity, no inverse has the order of the bands.
    """
    fit = _constant_fit(model, spectra, samples.values)
    count, power = fit.normal.shape[-1], samples.moment_power(model, laws, spectra.centres)
    roots = np.sqrt(power)[..., None] * samples.roots[:, None, None]
    precision = np.eye(len(model.indices)) + roots.mT @ fit.fisher @ roots
    uncertainty = roots @ np.linalg.solve(precision, roots.mT)
    chi2 = fit.chi2 - (uncertainty * fit.power[..., count:, count:]).sum(axis=(-1, -2))
    correction = fit.leakage @ uncertainty
    corrected = fit.power[..., :count, :] - correction @ fit.power[..., count:, :]
    estimate = corrected[..., :count] - corrected[..., count:] @ correction.mT
    volume = sum(np.linalg.slogdet(matrix)[1] for matrix in (precision, fit.normal, estimate))
    return (chi2 + volume).sum(axis=1) @ spectra.modes, chi2.sum(axis=1) @ spectra.modes


def _power_laws(model: ForegroundModel, spectra: BandSpectra) -> tuple[PowerLaws, np.ndarray]:
    """Return the power laws that fit the foregrounds, and each foreground's significance in sigma.

    They hardly depend on the indices, which are taken at the centres of their priors.
    """
    fit, ell = _constant_fit(model, spectra, model.centres[None]), spectra.centres
    foregrounds = slice(1, fit.normal.shape[-1])
    noise = diagonal(np.linalg.inv(fit.normal[0]))[..., foregrounds]
    measured = diagonal(fit.power[0])[..., foregrounds] - noise
    laws = fit_to_bandpowers(ell, measured, noise, spectra.modes, spectra.ell[-1])
    over_noise = laws.at(ell) / noise
    return laws, np.sqrt((spectra.modes[:, None] / 2 * over_noise**2).sum(axis=(0, 1)))


def constant_index_chi2(model: ForegroundModel, spectra: BandSpectra, values: np.ndarray) -> float:
    """Return the chi2 of the combinations of bands that hold neither the CMB nor foregrounds."""
    return float(_constant_fit(model, spectra, values[None]).chi2[0].sum(axis=0) @ spectra.modes)


def fit_indices(model: ForegroundModel, spectra: BandSpectra) -> IndexPosterior:
    """Sample the indices and their variation."""
    laws, significance = _power_laws(model, spectra)
    detected = significance[model.foreground_of_index] > _DETECTION_SIGMAS
    prior = ForegroundPrior(model, detected)

    def deviance(pulls: np.ndarray) -> np.ndarray:
        return deviance_and_chi2(model, spectra, laws, prior(pulls))[0]

    samples = prior(sample_posterior(deviance, prior.size, _WALKERS)[0])
    some = ForegroundSamples(*(rows[::10] for rows in vars(samples).values()))
    chi2 = [
        constant_index_chi2(model, spectra, samples.values.mean(axis=0)),
        np.median(deviance_and_chi2(model, spectra, laws, some)[1]),
    ]
    errors = np.where(detected, samples.values.std(axis=0), [k.width for k in model.indices])
    spare = len(model.bands) - 1 - len(model.components)
    return IndexPosterior(
        samples, laws, errors, np.array(chi2), int(2 * spectra.modes.sum() * spare)
    )
