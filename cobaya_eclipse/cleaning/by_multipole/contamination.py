"""What the foregrounds add to the bands beyond their mean SEDs, and what weights leave of that.

It has three parts. They are the moments of `moments`, the errors of the indices times as much of
the foregrounds as `leaks` cannot map, and the second-order moments m' delta^2 P / 2. The last are
too faint to fit, but they are what is left once the weights cancel the first. For a Gaussian delta,
delta^2 P has about 2 <delta^2> times the spectrum of delta P.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...spectra import diagonal
from ..seds import ForegroundModel
from .posterior import IndexPosterior
from .survey import Survey
from .weights import levelled, separation, to_cl

# The step in an index for the second derivative of its SED.
_STEP = 0.01
# <delta^2> is the moments' whole power over the foreground's, but at most this many times eps^2.
# The fit says little of the multipoles at the ends of those sums.
_MOST_RATIO = 3.0


@dataclass(frozen=True, eq=False)
class Contamination:
    """By the fit's posterior, and at the foregrounds' power on the sky of the fit."""

    model: ForegroundModel
    posterior: IndexPosterior
    survey: Survey

    @cached_property
    def mixing(self) -> np.ndarray:
        return self.model.mixing(list(self.posterior.values))

    @cached_property
    def known(self) -> np.ndarray:
        """(multipoles, foregrounds): the share of each one's power in B that the bands can map."""
        survey, ell = self.survey, np.arange(self.survey.lmax + 1)
        noise = (separation(survey, self.mixing)[:, 1:] ** 2 * survey.noise.cl[:, None]).sum(axis=2)
        power = self.posterior.laws.at(ell)[1] * to_cl(ell)[:, None]
        return np.asarray(power / (power + noise))

    def _unknown(self, ell: np.ndarray) -> np.ndarray:
        """The (E and B, multipoles, foregrounds) D_l of the rest."""
        return np.asarray(
            self.posterior.laws.at(ell)
            * (1 - self.known[np.minimum(ell, self.survey.lmax).astype(int)])
        )

    @cached_property
    def _seds(self) -> np.ndarray:
        """The (bands, 2 indices) derivatives m of the SEDs, and then each m' / 2."""
        values, derivatives = self.posterior.values, self.model.sed_derivatives
        seconds = [
            (derivatives(values + step) - derivatives(values - step))[:, k] / (4 * _STEP)
            for k, step in enumerate(_STEP * np.eye(len(values)))
        ]
        return np.column_stack([derivatives(values), *seconds])

    @cached_property
    def _owners(self) -> np.ndarray:
        """(2 indices, foregrounds): 1 where a column of `_seds` belongs to a foreground."""
        return np.eye(len(self.model.components))[np.tile(self.model.foreground_of_index, 2)]

    @cached_property
    def _roots(self) -> np.ndarray:
        """As `Foregrounds.roots`, but for the moments of both orders."""
        samples, laws, count = self.posterior.samples, self.posterior.laws, len(self.model.indices)
        ell, variances = np.arange(2, laws.last), diagonal(samples.roots @ samples.roots.mT)
        moments = (1 / ell) @ samples.moment_power(self.model, laws, ell).sum(axis=1)
        whole = ((1 / ell) @ laws.at(ell).sum(axis=0))[self.model.foreground_of_index]
        delta_squared = variances * np.minimum(moments / np.where(whole > 0, whole, 1), _MOST_RATIO)
        roots = np.zeros((len(variances), 2 * count, 2 * count))
        roots[:, :count, :count] = samples.roots
        diagonal(roots)[:, count:] = np.sqrt(2 * delta_squared * variances)
        return roots

    def _rms(self, ell: np.ndarray) -> np.ndarray:
        """The (samples, E and B, multipoles, 2 indices) root of the D_l that `_roots` multiply."""
        return np.tile(
            np.sqrt(self.posterior.samples.moment_power(self.model, self.posterior.laws, ell)), 2
        )

    def _mean_at(self, ell: np.ndarray) -> np.ndarray:
        """The (multipoles, 2 indices, 2 indices) D_l in B of what multiplies the `_seds`."""
        rms, posterior = self._rms(ell)[:, 1], self.posterior
        moments = np.einsum("sjk,slj,slk->ljk", self._roots @ self._roots.mT, rms, rms)
        errors = posterior.samples.values - posterior.values
        errors = np.pad(errors.T @ errors, (0, errors.shape[1])) * (self._owners @ self._owners.T)
        of_errors = errors * (self._unknown(ell)[1] @ self._owners.T)[:, None]
        return np.asarray((moments + of_errors) / len(rms))

    @cached_property
    def _levelled_cl(self) -> np.ndarray:
        ell = levelled(self.survey.lmax)
        return np.asarray(self._mean_at(ell) * to_cl(ell)[:, None, None])

    @cached_property
    def _mean(self) -> np.ndarray:
        return self._mean_at(np.arange(self.survey.lmax + 1))

    def unwanted(self, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Its SEDs and C_l as `separation` takes them, at (multipoles, foregrounds) levels."""
        return self._seds, self._levelled_cl * (levels @ self._owners.T)[:, None]

    def mean_residuals(self, seen: np.ndarray) -> np.ndarray:
        """The (multipoles, foregrounds) D_l in B that (multipoles, bands) weights leave."""
        leakage = seen @ self._seds
        return np.asarray(np.einsum("lj,ljk,lk->lj", leakage, self._mean, leakage) @ self._owners)

    def residuals(self, seen: np.ndarray) -> np.ndarray:
        """The same for each sample, as (samples, E and B, multipoles, foregrounds)."""
        posterior, ell = self.posterior, np.arange(self.survey.lmax + 1)
        moments = (self._rms(ell) * (seen @ self._seds) @ self._roots[:, None]) ** 2 @ self._owners
        leakage = seen @ self.model.of_samples(posterior.samples.values)[0][..., 1:]
        return np.asarray(moments + self._unknown(ell) * leakage[:, None] ** 2)
