"""What the user's simulations hold, as their mean spectra show it.

The options give the noise only roughly. So an excess counts as a sky where no noise could make it:
in cross-spectra, beyond the noise simulations, in E and not in B, or with the shape of the tensors.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..errors import EclipseError
from ..runtime.doubts import doubt
from ..spectra import names, quotient, turned
from .bandpowers import whitener
from .products import Products
from .spans import Spans

# A departure counts from so many standard errors of the simulations' mean.
_SIGMAS = 5.5
# And from this share of the signal. A response that pure skies measure is known less well.
_SLACK, _SLACK_WITH_PURE_SKIES = 0.07, 0.3
# Noise in E is taken to be at most this many times that in B, or that of the options.
_E_OVER_B = 3.0
# Slopes of the C_l of correlated noise, from stripes to the atmosphere.
_RED_SLOPES = (-1, -2, -3)
# The sky's own variance is missing if the simulations have less than this share of what they
# would have with this small a chance. The share leaves room for a noise level that is too high.
_LEAST_VARIANCE, _RARE = 0.5, 1e-5


@dataclass(frozen=True)
class _Excess:
    """The mean coupled power of some simulations beyond their sky, and that mean's covariance."""

    mean: np.ndarray
    covariance: np.ndarray
    holds_noise: bool


class SimulatedSky:
    """For products that still have their simulations' moments.

    Parameters
    ----------
    first, upper_edges
        The bins that the likelihood uses.
    labels
        The name by which the user knows each kind of simulation.
    """

    def __init__(
        self, products: Products, first: int, upper_edges: Sequence[int], labels: dict[str, str]
    ) -> None:
        assert products.simulated and products.expansion
        self._products, self._moments, self._labels = products, products.simulated, labels
        total = products.expansion.total[: products.lmax - 1]
        self._spans = Spans.of(products.fields, total, first, upper_edges)
        self._autos = slice(len(products.fields))
        self._signal = self._in_spans(self._coupled(products.fiducial))
        self._noise = self._in_spans(self._moments.stated_noise)
        self._pure = "pure_b" in self._moments.means

    def _coupled(self, dl: np.ndarray) -> np.ndarray:
        return np.asarray(self._products.statistics.fisher @ self._products.vector(dl))

    def _in_spans(self, vector: np.ndarray) -> np.ndarray:
        return np.asarray((self._spans.weights @ vector)[self._autos])

    def _errors(self, covariance: np.ndarray) -> np.ndarray:
        return np.asarray(np.sqrt(np.maximum(self._spans.variance(covariance)[self._autos], 0)))

    def _excess(self, kind: str) -> _Excess:
        moments = self._moments
        # A sample variance that comes out low by chance would make a false alarm.
        both = (moments.covariances[kind] + moments.stated_variance) / 2
        mean, covariance = moments.means[kind], both / moments.counts[kind]
        if self._pure:
            covariance = covariance + moments.stated_variance / moments.counts["pure_b"]
        if self._products.cross:
            return _Excess(mean - moments.stated_noise, covariance, False)
        if kind == "simulations" and "noise_simulations" in moments.means:
            noise = self._excess("noise_simulations")
            return _Excess(mean - noise.mean, covariance + noise.covariance, False)
        return _Excess(mean, covariance, True)

    def _beyond_noise(self, excess: _Excess, leaks: bool) -> tuple[np.ndarray, np.ndarray]:
        """The (auto-spectra, spans) power that no noise can account for, and that in sigma."""
        power, errors = self._in_spans(excess.mean), self._errors(excess.covariance)
        most = np.zeros_like(power)
        if excess.holds_noise:
            most = np.full_like(power, np.inf)
            if "E" in self._products.fields:
                seen = (power[-1] + 2 * errors[-1]) / np.where(
                    self._noise[-1] > 0, self._noise[-1], np.inf
                )
                most[-2] = (
                    _E_OVER_B * self._noise[-2] * (_E_OVER_B if self._pure else np.maximum(seen, 1))
                )
        elif leaks:
            most[-1] = np.inf
        beyond = power - np.clip(power, 0, most)
        slack = (_SLACK_WITH_PURE_SKIES if self._pure else _SLACK) * np.abs(self._signal)
        sigmas = (
            np.sign(beyond)
            * np.maximum(np.abs(beyond) - slack, 0)
            / np.where(errors > 0, errors, np.inf)
        )
        return beyond, sigmas

    def _describe(self, sigmas: np.ndarray) -> str:
        padded = np.pad(sigmas, ((0, len(names(self._products.fields)) - len(sigmas)), (0, 0)))
        return self._spans.describe(padded, _SIGMAS)

    def check_pure_skies(self) -> None:
        """Refuse those that are exchanged, or that have more power than before the filter."""
        shares = []
        for kind, own in (("pure_e", 0), ("pure_b", 1)):
            made = self._in_spans(self._moments.means[kind])
            expected = self._in_spans(self._moments.unfiltered[kind])
            errors = self._errors(self._moments.covariances[kind] / self._moments.counts[kind])
            if made[own, -1] / expected[own, -1] < 0.01 * made[1 - own, -1] / expected[1 - own, -1]:
                raise EclipseError(
                    f"filter: {kind} holds far more {'BE'[own]} than {'EB'[own]} modes. Check that "
                    "pure_e and pure_b are not exchanged, and their sign of U."
                )
            too_much = (
                made[own] > (1 + _SLACK_WITH_PURE_SKIES) * expected[own] + _SIGMAS * errors[own]
            )
            shares.append((made[own] / expected[own])[too_much].max(initial=0))
        if max(shares):
            raise EclipseError(
                f"filter: {('pure_e', 'pure_b')[np.argmax(shares)]} has up to {max(shares):.2g} "
                "times the power that it had before the filter, which a filter cannot do. Pure "
                "skies are taken to have the map's beam, no noise, and the fiducial's spectra. If "
                "theirs is another, state it in the filter as pure_spectrum."
            )

    def _check_noise_simulations(self) -> None:
        label, excess = self._labels["noise_simulations"], self._excess("noise_simulations")
        beyond, sigmas = self._beyond_noise(excess, False)
        # T has no B modes to be compared with, so there it takes the sky's own power and shape.
        share = (self._in_spans(excess.mean) - self._noise)[0] / self._signal[0]
        errors, clear = (
            self._errors(excess.covariance)[0] / self._signal[0],
            self._signal[0] > 3 * self._noise[0],
        )
        like_t = (
            clear.any()
            and (np.abs(share - 1) < 0.3 + 3 * errors)[clear].all()
            and (share > _SIGMAS * errors)[clear].any()
        )
        # A systematic can be strong at a few multipoles, but only a sky is like the fiducial in
        # all.
        first_errors = self._errors(excess.covariance)[:-1]
        shown = self._signal[:-1] > 2 * _SIGMAS * first_errors
        alike = np.abs(beyond - self._signal)[:-1] < 0.25 * self._signal[:-1] + 3 * first_errors
        found = (self._in_spans(excess.mean) - self._noise * excess.holds_noise - self._signal)[:-1]
        alike |= np.abs(found) < 0.25 * self._signal[:-1] + 3 * first_errors
        if like_t or ((sigmas[:-1] > _SIGMAS).any() and shown.any() and alike[shown].all()):
            raise EclipseError(
                f"{label} hold a sky as strong as the fiducial's, where they must hold noise "
                "alone. Give them as `simulations`, or give their noise."
            )
        if (sigmas > _SIGMAS).any():
            doubt(
                "%s have power that the maps' noise cannot have: %s. It is taken from the data as "
                "noise, which is right only if the data's noise has it too. Check that they hold "
                "no sky.",
                label,
                self._describe(np.maximum(sigmas, 0)),
            )

    def _check_variance(self) -> None:
        """Each simulation needs its own sky and its own noise, or the errors come out too small."""
        moments = self._moments
        found, stated = (
            self._errors(covariance) ** 2
            for covariance in (moments.covariances["simulations"], moments.stated_variance)
        )
        # A noise level that the options overstate lowers the simulations' mean power too.
        power = quotient(
            self._signal + self._in_spans(moments.means["simulations"]), self._signal + self._noise
        )
        count, shares = moments.counts["simulations"], quotient(found, stated)
        of_sky = shares[0][(self._signal[0] > 3 * self._noise[0]) & (stated[0] > 0)]
        ratios = {"a sky": np.median(of_sky) if len(of_sky) else 1.0}
        if not self._products.cross and not self._pure:
            # One draw of noise still scatters through its products with the sky, and so shows best
            # in the span with the least signal.
            noisy = (self._noise > 3 * self._signal) & (stated > 0) & (power > 0)
            ratios["noise"] = quotient(shares, power**2)[noisy].min(initial=1)
        least = _LEAST_VARIANCE * special.chdtri(count - 1, 1 - _RARE) / (count - 1)
        for part, ratio in ratios.items():
            if ratio < least:
                doubt(
                    "%s have only %.1g of the variance that their power implies, so the errors are "
                    "too small. Check that each holds %s of its own.",
                    self._labels["simulations"],
                    ratio,
                    part,
                )

    def _fitted(self, sky: np.ndarray, slopes: Sequence[int]) -> tuple[float, float, float, bool]:
        """A sky's amplitude in the simulations' excess, and that amplitude's error.

        With them come the chi2 that it gains, and whether the fit is then good. Noise of the stated
        shape and of these slopes is fitted beside it, where the excess holds noise.
        """
        from scipy.optimize import nnls  # slow to import

        excess, products = self._excess("simulations"), self._products
        bands = self._spans.weights[self._autos, : self._spans.finest].reshape(-1, len(excess.mean))
        errors = np.sqrt(np.einsum("bi,ij,bj->b", bands, excess.covariance, bands))
        stated = bands @ self._moments.stated_variance @ bands.T
        scale = errors / np.sqrt(np.where(stated.diagonal() > 0, stated.diagonal(), 1))
        rows = whitener(stated * np.outer(scale, scale)) @ bands
        ell = np.maximum(np.arange(len(products.noise_dl)), 1.0)[:, None, None]
        white = products.noise_dl[:, :, None] * np.eye(len(products.fields))
        noises = [self._moments.stated_noise, *(self._coupled(white * ell**s) for s in slopes)]
        noises = [noise for noise in noises if noise.any() and excess.holds_noise]
        data, shape = rows @ excess.mean, rows @ self._coupled(sky)
        design = np.transpose([shape, -shape, *(rows @ noise for noise in noises)])
        norms = np.linalg.norm(design, axis=0)
        if not norms[0]:
            return 0.0, np.inf, 0.0, False
        amounts, left = nnls(design / norms, data)
        without = nnls((design / norms)[:, 2:], data)[1] if noises else np.linalg.norm(data)
        good = left**2 < 2 * len(data) + 0.1 * without**2
        return (amounts[0] - amounts[1]) / norms[0], 1 / norms[0], without**2 - left**2, good

    def hold(self, residual: np.ndarray) -> bool:
        """Whether `simulations` hold this foreground spectrum, on top of what they were said to."""
        amplitude, error, gain, good = self._fitted(residual, ())
        return good and gain > 9 and abs(amplitude - 1) < max(0.3, min(3 * error, 0.5))

    def _check_angle(self) -> None:
        """Their mean EB shows if they are turned otherwise than the fiducial."""
        fields, fiducial, spans = self._products.fields, self._products.fiducial, self._spans
        if "B" not in fields:
            return
        excess, rows = self._excess("simulations"), spans.weights[-1, : spans.finest]
        per_degree = rows @ self._coupled(turned(fiducial, 0.5) - turned(fiducial, -0.5))
        weights = quotient(per_degree, np.einsum("bi,ij,bj->b", rows, excess.covariance, rows))
        weights = quotient(weights, weights @ per_degree) @ rows
        angle, error = weights @ excess.mean, np.sqrt(weights @ excess.covariance @ weights)
        # An angle moves r by its square, so one that a single sky cannot show does no harm.
        if abs(angle) > error * max(_SIGMAS, np.sqrt(self._moments.counts["simulations"])):
            doubt(
                "%s are turned by %+.2g degrees from the fiducial, which biases r and the angle. "
                "They must have a pol_angle that is fixed, and none if it is sampled.",
                self._labels["simulations"],
                angle,
            )

    def _check_skies(self, tensor: np.ndarray | None, leaks: bool) -> None:
        label, excess = self._labels["simulations"], self._excess("simulations")
        beyond, sigmas = self._beyond_noise(excess, leaks)
        if (
            beyond[0, -1] < -0.7 * self._signal[0, -1]
            and sigmas[0, -1] < -_SIGMAS
            and not self._pure
        ):
            mend = "the same in every split, " * self._products.cross
            raise EclipseError(
                f"{label} hold little or none of the fiducial's sky. Each needs one, {mend}with "
                "the map's beam. Give noise alone as noise_simulations."
            )
        if (np.abs(sigmas) > _SIGMAS).any():
            others = (
                "the pure skies' pure_spectrum" if self._pure else "their beam and their filter"
            )
            doubt(
                "%s do not hold the fiducial's spectra, which biases the result unless that power "
                "is noise that the data have too: %s. Give the spectra that they were drawn from "
                "as `fiducial` or fiducial_r. Check also %s.",
                label,
                self._describe(sigmas),
                others,
            )
        elif tensor is not None and not leaks:
            r, error, gain, good = self._fitted(tensor, _RED_SLOPES)
            if (
                good
                and gain > _SIGMAS**2
                and abs(r) > 0.3 * error * np.sqrt(self._moments.counts["simulations"])
            ):
                doubt(
                    "%s seem to hold an r that differs from the fiducial's by %+.2g, which shifts "
                    "the result by as much. Set fiducial_r to theirs. If that power is noise, give "
                    "noise_simulations too.",
                    label,
                    r,
                )
        self._check_angle()
        self._check_variance()

    def check(self, tensor: np.ndarray | None, leaks: bool) -> None:
        """Refuse simulations that are of another kind, and warn of those with another sky.

        `tensor` is the D_l of r = 1, if there are B modes. With `leaks`, a filter may have turned
        E into B in a way that only the simulations know.
        """
        if "noise_simulations" in self._moments.means:
            self._check_noise_simulations()
        if "simulations" in self._moments.means:
            self._check_skies(tensor, leaks)
