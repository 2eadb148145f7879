"""The mean power of the user's simulations, compared with the sky that they are taken to hold.

Let q be the coupled power of one simulation, F the Fisher matrix, and c the spectrum that it is
taken to hold. Then <q> = F c + b, where b is the noise bias. For n simulations, the *excess* is

    e = mean(q) - F c,    Cov(e) = (V_sample + V_stated) / (2 n).

It should be noise alone. V_stated is the covariance of q that the options imply. It is averaged in
because a sample variance that comes out low by chance would make a false alarm.

The options give the noise only roughly, so e is not simply compared with their b. Power counts as
sky only where no noise could make it: in cross-spectra, beyond the noise simulations, in E and not
in B, or with the shape of a given spectrum. `simulated_sky` judges what is measured here.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..spectra import names, quotient, turned
from .bandpowers import whitener
from .products import Products
from .spans import Spans

# The constants here are judgements. A larger one makes fewer false alarms, and lets a larger fault
# pass. tests/observation/test_cross_checks.py has sound and faulty simulations that they must part.

# Simulations may miss the fiducial's signal by the first share, which leaves room for another
# cosmology or lensing code. The second holds where pure skies measure the filter's response.
_TOLERATED_SHARE, TOLERATED_WITH_PURE_SKIES = 0.07, 0.3
# Noise is much alike in E and B. Relative to the options' level, that in E is taken to be at most
# this many times that in B, or this many times the options' own.
_NOISE_E_OVER_B = 3.0
# Signal or noise dominates a range of multipoles where it has this many times the other's power.
_DOMINANT = 3
# A fit is good if its chi2 is under the first number for each bin, plus the second share of the
# chi2 without the sky. That share allows for a strong sky whose shape is slightly off.
_GOOD_CHI2_PER_BIN, _GOOD_SHARE_LEFT = 2, 0.1


@dataclass(frozen=True)
class Excess:
    """The excess e of one kind of simulation, and its covariance.

    `holds_noise` says that e still includes the noise bias, which is then known only roughly.
    """

    mean: np.ndarray
    covariance: np.ndarray
    holds_noise: bool


class AmplitudeFit(NamedTuple):
    """The amplitude of a spectrum in the excess, and by how much it lowers chi2."""

    amplitude: float
    error: float
    chi2_gain: float
    is_good: bool


class SimulatedPower:
    """The simulations' power in ranges of multipoles of every width, built from the given bins.

    Arrays by range are (auto-spectra, ranges). Their rows are TT, EE and BB, as far as the job has
    them, and their last column is the whole range of multipoles.

    Attributes
    ----------
    signal, noise
        By range: the coupled power F c of the fiducial, and the noise bias b of the options.
    signal_dominated
        By range: where the first is well above the second.
    """

    def __init__(self, products: Products, first: int, upper_edges: Sequence[int]) -> None:
        assert products.simulated and products.expansion
        self.products, self.moments = products, products.simulated
        total = products.expansion.total[: products.lmax - 1]
        self._spans = Spans.of(products.fields, total, first, upper_edges)
        self._autos = slice(len(products.fields))
        self.signal = self.by_range(self._coupled(products.fiducial))
        self.noise = self.by_range(self.moments.stated_noise)
        self.signal_dominated = self.signal > _DOMINANT * self.noise
        self.has_pure_skies = "pure_b" in self.moments.means

    def _coupled(self, dl: np.ndarray) -> np.ndarray:
        """F c, the mean coupled power of a sky with this D_l."""
        return np.asarray(self.products.statistics.fisher @ self.products.vector(dl))

    def by_range(self, coupled_power: np.ndarray) -> np.ndarray:
        """Sum the coupled power of each auto-spectrum over each range of multipoles."""
        return np.asarray((self._spans.weights @ coupled_power)[self._autos])

    def errors_by_range(self, covariance: np.ndarray) -> np.ndarray:
        """The standard errors of those sums, from the covariance of the coupled power."""
        return np.asarray(np.sqrt(np.maximum(self._spans.variance(covariance)[self._autos], 0)))

    def describe(self, sigmas: np.ndarray, limit: float) -> str:
        """Name the narrowest ranges in which an auto-spectrum is off by over `limit` sigma."""
        cross_spectra = len(names(self.products.fields)) - len(sigmas)
        return self._spans.describe(np.pad(sigmas, ((0, cross_spectra), (0, 0))), limit)

    def excess(self, kind: str) -> Excess:
        """The excess of one kind of simulation, less its noise bias wherever that is known."""
        moments = self.moments
        mean = moments.means[kind]
        variance = (moments.covariances[kind] + moments.stated_variance) / 2
        covariance = variance / moments.counts[kind]
        if self.has_pure_skies:  # the response that they measure has an error of its own
            covariance = covariance + moments.stated_variance / moments.counts["pure_b"]
        if self.products.cross:
            return Excess(mean - moments.stated_noise, covariance, holds_noise=False)
        if kind == "simulations" and "noise_simulations" in moments.means:
            noise = self.excess("noise_simulations")
            return Excess(mean - noise.mean, covariance + noise.covariance, holds_noise=False)
        return Excess(mean, covariance, holds_noise=True)

    def _most_noise_in_ee(self, bb: np.ndarray, bb_error: np.ndarray) -> np.ndarray:
        """The most noise that EE can have in each range, given the excess in BB.

        It is k b_EE max(1, (e_BB + 2 sigma) / b_BB), with k the largest ratio of E to B. With
        pure skies, the last factor is k again.
        """
        stated_ee, stated_bb = self.noise[-2:]
        bb_over_stated = (bb + 2 * bb_error) / np.where(stated_bb > 0, stated_bb, np.inf)
        level = _NOISE_E_OVER_B if self.has_pure_skies else np.maximum(bb_over_stated, 1)
        return np.asarray(_NOISE_E_OVER_B * stated_ee * level)

    def beyond_noise(self, excess: Excess, leaks: bool) -> tuple[np.ndarray, np.ndarray]:
        """By range, the power d that no noise can account for, and its significance.

        Noise can give any power from 0 to some n_max, so d = e - clip(e, 0, n_max). Its
        significance is (|d| - tolerance) / sigma, with the sign of d, or 0 within the tolerance.
        With `leaks`, a filter may have put any amount of E into BB.
        """
        power, errors = self.by_range(excess.mean), self.errors_by_range(excess.covariance)
        most_noise = np.full_like(power, np.inf if excess.holds_noise else 0)
        if excess.holds_noise and "E" in self.products.fields:
            most_noise[-2] = self._most_noise_in_ee(power[-1], errors[-1])
        if leaks:
            most_noise[-1] = np.inf
        beyond = power - np.clip(power, 0, most_noise)
        share = TOLERATED_WITH_PURE_SKIES if self.has_pure_skies else _TOLERATED_SHARE
        past_tolerance = np.maximum(np.abs(beyond) - share * np.abs(self.signal), 0)
        return beyond, np.sign(beyond) * past_tolerance / np.where(errors > 0, errors, np.inf)

    def _whitened_bins(self, excess: Excess) -> np.ndarray:
        """Rows that take the excess to independent sums of unit variance, from the auto-spectra.

        The bins' variances are the excess's own. Their correlations are those that the options
        imply, since a few simulations measure correlations poorly.
        """
        bins = self._spans.weights[self._autos, : self._spans.finest].reshape(-1, len(excess.mean))
        errors = np.sqrt(np.einsum("bi,ij,bj->b", bins, excess.covariance, bins))
        stated = bins @ self.moments.stated_variance @ bins.T
        scale = errors / np.sqrt(np.where(stated.diagonal() > 0, stated.diagonal(), 1))
        return np.asarray(whitener(stated * np.outer(scale, scale)) @ bins)

    def _noise_shapes(self, slopes: Sequence[int]) -> list[np.ndarray]:
        """The coupled power of the options' noise, and of that noise times l^slope."""
        noise_dl = self.products.noise_dl[:, :, None] * np.eye(len(self.products.fields))
        ell = np.maximum(np.arange(len(noise_dl)), 1.0)[:, None, None]
        tilted = [self._coupled(noise_dl * ell**slope) for slope in slopes]
        return [shape for shape in (self.moments.stated_noise, *tilted) if shape.any()]

    def fit_amplitude(self, dl: np.ndarray, noise_slopes: Sequence[int] = ()) -> AmplitudeFit:
        """Fit e = A F c + sum_k a_k b_k to the excess of `simulations`, for the spectrum c = `dl`.

        A has either sign, and each a_k >= 0. The b_k are the shapes of noise, which are left out
        if the excess holds none. The error of A is that with the a_k held fixed.
        """
        from scipy.optimize import nnls  # slow to import

        excess = self.excess("simulations")
        whiten = self._whitened_bins(excess)
        data, sky = whiten @ excess.mean, whiten @ self._coupled(dl)
        noises = self._noise_shapes(noise_slopes) if excess.holds_noise else []
        # The solver keeps every coefficient positive, so A is the difference of two.
        design = np.transpose([sky, -sky, *(whiten @ noise for noise in noises)])
        norms = np.linalg.norm(design, axis=0)
        if not norms[0]:
            return AmplitudeFit(0.0, np.inf, 0.0, False)
        design = design / norms
        coefficients, misfit = nnls(design, data)
        misfit_without_sky = nnls(design[:, 2:], data)[1] if noises else np.linalg.norm(data)
        chi2, chi2_without_sky = misfit**2, misfit_without_sky**2
        return AmplitudeFit(
            amplitude=(coefficients[0] - coefficients[1]) / norms[0],
            error=1 / norms[0],
            chi2_gain=chi2_without_sky - chi2,
            is_good=chi2 < _GOOD_CHI2_PER_BIN * len(data) + _GOOD_SHARE_LEFT * chi2_without_sky,
        )

    def fit_angle(self) -> tuple[float, float]:
        """The polarisation angle of `simulations` from the fiducial's, and its error, in degrees.

        With t_b the EB that one degree makes in bin b, the estimate from the excess in EB is
        sum(t_b e_b / sigma_b^2) / sum(t_b^2 / sigma_b^2).
        """
        excess, fiducial = self.excess("simulations"), self.products.fiducial
        eb_bins = self._spans.weights[-1, : self._spans.finest]
        per_degree = eb_bins @ self._coupled(turned(fiducial, 0.5) - turned(fiducial, -0.5))
        variances = np.einsum("bi,ij,bj->b", eb_bins, excess.covariance, eb_bins)
        weights = quotient(per_degree, variances)
        estimator = quotient(weights, weights @ per_degree) @ eb_bins
        return estimator @ excess.mean, np.sqrt(estimator @ excess.covariance @ estimator)

    def variance_ratios(self) -> tuple[float, float]:
        """V_sample / V_stated of `simulations`, where the sky dominates and where the noise does.

        Either is far below 1 if all simulations share one draw of that part. It is 1 where it
        cannot be measured.
        """
        sample = self.errors_by_range(self.moments.covariances["simulations"]) ** 2
        stated = self.errors_by_range(self.moments.stated_variance) ** 2
        ratio = quotient(sample, stated)
        of_sky = ratio[0][self.signal_dominated[0] & (stated[0] > 0)]
        sky_ratio = np.median(of_sky) if len(of_sky) else 1.0
        if self.products.cross or self.has_pure_skies:
            return sky_ratio, 1.0
        # Variance goes as the square of the total power, and the options may overstate the noise.
        total = self.signal + self.by_range(self.moments.means["simulations"])
        total_over_stated = quotient(total, self.signal + self.noise)
        noisy = (self.noise > _DOMINANT * self.signal) & (stated > 0) & (total_over_stated > 0)
        # One draw of noise still scatters through its products with the sky, and so shows best in
        # the range with the least signal.
        return sky_ratio, quotient(ratio, total_over_stated**2)[noisy].min(initial=1)
