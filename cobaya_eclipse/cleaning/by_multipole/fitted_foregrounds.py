"""The foregrounds as the fit finds them, and the residual that they leave in a sum of the bands.

Let a foreground have Q + iU = P and the SED a. One of its indices departs from the fitted mean by
the field delta, and that mean has the error e. To second order the bands then hold

    a P + m (delta P) + (m' / 2) (delta^2 P) + m (e P),

where m and m' are the SED's first and second derivatives. Weights w that cancel a leave

    D_l = sum over j and k of (w . s_j) S_l^jk (w . s_k).

The s_j are every m and every m' / 2, and S_l holds the spectra of the fields that they multiply:

- Those of the first-order moments, delta P, are fitted (see `moments`).
- The second-order moments are too faint to fit, but they are what is left once the weights cancel
  the first. For a Gaussian delta, delta^2 P has about 2 <delta^2> times the spectrum of delta P.
- Of e P, only the part that the bands cannot map counts here. `leaks` marginalises the rest.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...spectra import diagonal
from ..seds import ForegroundModel
from .posterior import IndexPosterior
from .survey import Survey
from .weights import levelled, separation, to_cl

# The step in an index for the central difference that gives m'. Its relative error is
# (step ln(nu / nu_0))^2 / 6 for a beta, which is 1e-4 a decade from the reference frequency.
_DERIVATIVE_STEP = 0.01
# <delta^2> is the variance of delta P over that of P, but at most this many times eps^2. The fit
# says little of the multipoles at the ends of the sums that give those variances.
_MOST_RATIO = 3.0


@dataclass(frozen=True, eq=False)
class FittedForegrounds:
    """Their SEDs and spectra under the fit's posterior, at their power on the sky of the fit.

    An axis of `terms` runs over the s_j: the m of each index, and then the m' / 2 of each.
    """

    model: ForegroundModel
    posterior: IndexPosterior
    survey: Survey

    @cached_property
    def mixing(self) -> np.ndarray:
        """The mixing matrix at the posterior mean of the indices."""
        return self.model.mixing(list(self.posterior.values))

    @cached_property
    def mapped_share(self) -> np.ndarray:
        """The (multipoles, foregrounds) Wiener filter in B: the share of P that the bands map."""
        survey, ell = self.survey, np.arange(self.survey.lmax + 1)
        weights = separation(survey, self.mixing)[:, 1:]
        noise_cl = (weights**2 * survey.noise.cl[:, None]).sum(axis=2)
        cl = self.posterior.laws.at(ell)[1] * to_cl(ell)[:, None]
        return np.asarray(cl / (cl + noise_cl))

    def _unmapped_dl(self, ell: np.ndarray) -> np.ndarray:
        """Return the (E and B, multipoles, foregrounds) D_l of the part of P that is not mapped."""
        mapped = self.mapped_share[np.minimum(ell, self.survey.lmax).astype(int)]
        return np.asarray(self.posterior.laws.at(ell) * (1 - mapped))

    @cached_property
    def _seds(self) -> np.ndarray:
        """The (bands, terms) s_j."""
        values, derivatives = self.posterior.values, self.model.sed_derivatives
        second_derivatives = [
            (derivatives(values + step) - derivatives(values - step))[:, k] / (2 * _DERIVATIVE_STEP)
            for k, step in enumerate(_DERIVATIVE_STEP * np.eye(len(values)))
        ]
        return np.column_stack([derivatives(values), *np.divide(second_derivatives, 2)])

    @cached_property
    def _membership(self) -> np.ndarray:
        """(terms, foregrounds): 1 where a term belongs to a foreground, and 0 elsewhere."""
        return np.eye(len(self.model.components))[np.tile(self.model.foreground_of_index, 2)]

    @cached_property
    def _roots(self) -> np.ndarray:
        """The (samples, terms, terms) R, for which the moments have S_l^jk = u_j (R R^T)_jk u_k.

        The first-order block is the fit's, whose R R^T has eps^2 on its diagonal. The second-order
        block is diagonal, with R R^T = 2 <delta^2> eps^2.
        """
        samples, laws, count = self.posterior.samples, self.posterior.laws, len(self.model.indices)
        eps_squared, ell = diagonal(samples.roots @ samples.roots.mT), np.arange(2, laws.last)
        # A field's variance is the sum of D_l / l, here over E and B.
        of_moments = (1 / ell) @ samples.moment_power(self.model, laws, ell).sum(axis=1)
        of_foreground = ((1 / ell) @ laws.at(ell).sum(axis=0))[self.model.foreground_of_index]
        ratio = of_moments / np.where(of_foreground > 0, of_foreground, 1)
        delta_squared = eps_squared * np.minimum(ratio, _MOST_RATIO)

        roots = np.zeros((len(eps_squared), 2 * count, 2 * count))
        roots[:, :count, :count] = samples.roots
        diagonal(roots)[:, count:] = np.sqrt(2 * delta_squared * eps_squared)
        return roots

    def _unit_rms(self, ell: np.ndarray) -> np.ndarray:
        """Return the (samples, E and B, multipoles, terms) u: sqrt(D_l) of delta P, for eps = 1."""
        dl = self.posterior.samples.moment_power(self.model, self.posterior.laws, ell)
        return np.tile(np.sqrt(dl), 2)

    def _mean_spectra(self, ell: np.ndarray) -> np.ndarray:
        """Return the posterior mean of S_l in B, as (multipoles, terms, terms) D_l."""
        rms, membership = self._unit_rms(ell)[:, 1], self._membership
        of_moments = np.einsum("sjk,slj,slk->ljk", self._roots @ self._roots.mT, rms, rms)

        # The errors e multiply m alone, and different foregrounds do not correlate.
        errors = self.posterior.samples.values - self.posterior.values
        products = np.pad(errors.T @ errors, (0, errors.shape[1])) * (membership @ membership.T)
        of_errors = products * (self._unmapped_dl(ell)[1] @ membership.T)[:, None]
        return np.asarray((of_moments + of_errors) / len(errors))

    @cached_property
    def _mean_dl(self) -> np.ndarray:
        return self._mean_spectra(np.arange(self.survey.lmax + 1))

    @cached_property
    def _levelled_cl(self) -> np.ndarray:
        ell = levelled(self.survey.lmax)
        return np.asarray(self._mean_spectra(ell) * to_cl(ell)[:, None, None])

    def as_noise(self, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the s_j and the C_l of S, which `separation` adds to the bands' noise.

        Each foreground's power is multiplied by its (multipoles, foregrounds) `levels`.
        """
        return self._seds, self._levelled_cl * (levels @ self._membership.T)[:, None]

    def mean_residual_dl(self, weights: np.ndarray) -> np.ndarray:
        """Return the mean (multipoles, foregrounds) D_l in B, for the (multipoles, bands) w."""
        leakage = weights @ self._seds
        of_terms = np.einsum("lj,ljk,lk->lj", leakage, self._mean_dl, leakage)
        return np.asarray(of_terms @ self._membership)

    def sampled_residual_dl(self, weights: np.ndarray) -> np.ndarray:
        """Return the (samples, E and B, multipoles, foregrounds) D_l, for the same w.

        Each sample's own SED gives the leakage w . a, which is e (w . m) to first order.
        """
        ell, leakage = np.arange(self.survey.lmax + 1), weights @ self._seds
        of_moments = (self._unit_rms(ell) * leakage @ self._roots[:, None]) ** 2 @ self._membership
        sampled_seds = self.model.of_samples(self.posterior.samples.values)[0][..., 1:]
        of_errors = self._unmapped_dl(ell) * (weights @ sampled_seds)[:, None] ** 2
        return np.asarray(of_moments + of_errors)
