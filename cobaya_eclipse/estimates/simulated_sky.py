"""Checks that the user's simulations hold what the options say that they do.

Simulations of the wrong kind are refused, and those of another sky draw a warning. The quantities
that are judged here are defined in `simulated_power`.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from ..errors import EclipseError
from ..runtime.doubts import doubt
from .products import Products
from .simulated_power import TOLERATED_WITH_PURE_SKIES, Excess, SimulatedPower

# A departure counts from this many standard errors of the simulations' mean. A Gaussian passes it
# with a chance of 4e-8, so even a thousand ranges of multipoles seldom make a false alarm.
_SIGMAS = 5.5
# Slopes in l of the C_l of correlated noise, from stripes to the atmosphere.
_RED_SLOPES = (-1, -2, -3)

# The other constants are judgements, which trade false alarms against faults that pass.
# tests/observation/test_cross_checks.py has sound and faulty simulations that they must part.

# Power is like the fiducial's if it agrees to this share, plus three standard errors. The first
# serves where only the options' noise can be subtracted, and the second elsewhere.
_LIKE_SKY_WITH_STATED_NOISE, _LIKE_SKY = 0.3, 0.25
# Simulations have no sky if they lack more than this share of the fiducial's power.
_SKY_MISSING = 0.7
# Pure skies are exchanged if their own mode passes less than this share as well as the other does.
_EXCHANGED = 0.01
# The simulations hold a foreground if it gains this chi2, which is 3 sigma, and its amplitude is 1
# to three standard errors. That margin is kept within this range: past 0.5, 0 would be nearer.
_FOREGROUND_GAIN, _FOREGROUND_MARGIN = 9, (0.3, 0.5)
# A shift of r by less than this share of one sky's error is not worth a warning.
_HARMLESS_SHIFT = 0.3
# Variance is missing if the simulations have less than the first share of what they would have
# with the second chance. The share leaves room for a noise level that is too high.
_LEAST_VARIANCE, _RARE = 0.5, 1e-5


def _agrees(difference: np.ndarray, tolerance: np.ndarray | float, error: np.ndarray) -> np.ndarray:
    """Where a difference is within the tolerance plus three standard errors."""
    return np.asarray(np.abs(difference) < tolerance + 3 * error)


class SimulatedSky:
    """The checks of one job's simulations, for products that still have their moments.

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
        self._power, self._labels = SimulatedPower(products, first, upper_edges), labels
        self._moments = self._power.moments

    def check(self, tensor: np.ndarray | None, leaks: bool) -> None:
        """Refuse simulations that are of another kind, and warn of those with another sky.

        `tensor` is the D_l of r = 1, if there are B modes. With `leaks`, a filter may have turned
        E into B in a way that only the simulations know.
        """
        if "noise_simulations" in self._moments.means:
            self._check_noise_simulations()
        if "simulations" in self._moments.means:
            if self._check_spectra(leaks) and tensor is not None and not leaks:
                self._check_r(tensor)
            if "B" in self._power.products.fields:
                self._check_angle()
            self._check_variance()

    def hold(self, residual: np.ndarray) -> bool:
        """Whether `simulations` hold this foreground D_l, on top of what they were said to."""
        fit = self._power.fit_amplitude(residual)
        margin = np.clip(3 * fit.error, *_FOREGROUND_MARGIN)
        is_one = abs(fit.amplitude - 1) < margin
        return bool(fit.is_good and fit.chi2_gain > _FOREGROUND_GAIN and is_one)

    def check_pure_skies(self) -> None:
        """Refuse pure E and B skies that are exchanged, or that gained power in the filter."""
        power, moments, gains = self._power, self._moments, {}
        for own, kind in enumerate(("pure_e", "pure_b")):
            after = power.by_range(moments.means[kind])
            before = power.by_range(moments.unfiltered[kind])
            errors = power.errors_by_range(moments.covariances[kind] / moments.counts[kind])
            passed = after[:, -1] / before[:, -1]
            if passed[own] < _EXCHANGED * passed[1 - own]:
                raise EclipseError(
                    f"filter: {kind} holds far more {'BE'[own]} than {'EB'[own]} modes. Check that "
                    "pure_e and pure_b are not exchanged, and their sign of U."
                )
            most = (1 + TOLERATED_WITH_PURE_SKIES) * before[own] + _SIGMAS * errors[own]
            gains[kind] = (after[own] / before[own])[after[own] > most].max(initial=0)
        worst = max(gains, key=gains.__getitem__)
        if gains[worst]:
            raise EclipseError(
                f"filter: {worst} has up to {gains[worst]:.2g} times the power that it had before "
                "the filter, which a filter cannot do. Pure skies are taken to have the map's "
                "beam, no noise, and the fiducial's spectra. If theirs is another, state it in the "
                "filter as pure_spectrum."
            )

    def _first_spectrum_is_the_fiducial(self, excess: Excess) -> bool:
        """Whether (e - b) / (F c) is 1, and not 0, where the signal dominates TT, or else EE.

        T has no B modes to bound its noise, so only the sky's own power and shape can show it.
        """
        power = self._power
        share = (power.by_range(excess.mean) - power.noise)[0] / power.signal[0]
        errors = power.errors_by_range(excess.covariance)[0] / power.signal[0]
        is_one = _agrees(share - 1, _LIKE_SKY_WITH_STATED_NOISE, errors)
        is_detected, judged = share > _SIGMAS * errors, power.signal_dominated[0]
        return bool(is_one[judged].all() and is_detected[judged].any())

    def _is_the_fiducial_wherever_seen(self, excess: Excess, beyond: np.ndarray) -> bool:
        """Whether the excess is the fiducial's signal in every range where that would be clear.

        A systematic can be strong at a few multipoles, but only a sky is like the fiducial in all.
        BB is left out. Either the most noise that is possible or the options' noise is subtracted.
        """
        power = self._power
        signal, errors = power.signal[:-1], power.errors_by_range(excess.covariance)[:-1]
        less_stated_noise = power.by_range(excess.mean) - power.noise * excess.holds_noise
        alike = _agrees(beyond[:-1] - signal, _LIKE_SKY * signal, errors)
        alike |= _agrees(less_stated_noise[:-1] - signal, _LIKE_SKY * signal, errors)
        clear = signal > 2 * _SIGMAS * errors
        return bool(clear.any() and alike[clear].all())

    def _check_noise_simulations(self) -> None:
        """Refuse noise simulations that hold a sky, and warn of other power that is not noise."""
        label, excess = self._labels["noise_simulations"], self._power.excess("noise_simulations")
        beyond, sigmas = self._power.beyond_noise(excess, leaks=False)
        too_high = sigmas > _SIGMAS
        if self._first_spectrum_is_the_fiducial(excess) or (
            too_high[:-1].any() and self._is_the_fiducial_wherever_seen(excess, beyond)
        ):
            raise EclipseError(
                f"{label} hold a sky as strong as the fiducial's, where they must hold noise "
                "alone. Give them as `simulations`, or give their noise."
            )
        if too_high.any():
            doubt(
                "%s have power that the maps' noise cannot have: %s. It is taken from the data as "
                "noise, which is right only if the data's noise has it too. Check that they hold "
                "no sky.",
                label,
                self._power.describe(np.maximum(sigmas, 0), _SIGMAS),
            )

    def _check_spectra(self, leaks: bool) -> bool:
        """Refuse `simulations` with no sky, and return whether their spectra are the fiducial's."""
        power, label = self._power, self._labels["simulations"]
        beyond, sigmas = power.beyond_noise(power.excess("simulations"), leaks)
        whole = 0, -1  # the first auto-spectrum, over all multipoles
        lacks_sky = beyond[whole] < -_SKY_MISSING * power.signal[whole] and sigmas[whole] < -_SIGMAS
        if lacks_sky and not power.has_pure_skies:
            mend = "the same in every split, " * power.products.cross
            raise EclipseError(
                f"{label} hold little or none of the fiducial's sky. Each needs one, {mend}with "
                "the map's beam. Give noise alone as noise_simulations."
            )
        if not (np.abs(sigmas) > _SIGMAS).any():
            return True
        doubt(
            "%s do not hold the fiducial's spectra, which biases the result unless that power "
            "is noise that the data have too: %s. Give the spectra that they were drawn from "
            "as `fiducial` or fiducial_r. Check also %s.",
            label,
            power.describe(sigmas, _SIGMAS),
            "the pure skies' pure_spectrum"
            if power.has_pure_skies
            else "their beam and their filter",
        )
        return False

    def _check_r(self, tensor: np.ndarray) -> None:
        """Warn if the excess has the shape of the tensors, and not that of any correlated noise."""
        fit = self._power.fit_amplitude(tensor, _RED_SLOPES)
        error_of_one_sky = fit.error * np.sqrt(self._moments.counts["simulations"])
        matters = abs(fit.amplitude) > _HARMLESS_SHIFT * error_of_one_sky
        if fit.is_good and fit.chi2_gain > _SIGMAS**2 and matters:
            doubt(
                "%s seem to hold an r that differs from the fiducial's by %+.2g, which shifts "
                "the result by as much. Set fiducial_r to theirs. If that power is noise, give "
                "noise_simulations too.",
                self._labels["simulations"],
                fit.amplitude,
            )

    def _check_angle(self) -> None:
        """Warn if the mean EB shows another polarisation angle than the fiducial's."""
        angle, error = self._power.fit_angle()
        # An angle moves r by its square, so one that a single sky cannot show does no harm.
        if abs(angle) > error * max(_SIGMAS, np.sqrt(self._moments.counts["simulations"])):
            doubt(
                "%s are turned by %+.2g degrees from the fiducial, which biases r and the angle. "
                "They must have a pol_angle that is fixed, and none if it is sampled.",
                self._labels["simulations"],
                angle,
            )

    def _check_variance(self) -> None:
        """Each simulation needs its own sky and its own noise, or the errors come out too small.

        The sample variance of n sound simulations is the true one times chi2_(n-1) / (n - 1).
        """
        dof = self._moments.counts["simulations"] - 1
        least = _LEAST_VARIANCE * special.chdtri(dof, 1 - _RARE) / dof
        for part, ratio in zip(("a sky", "noise"), self._power.variance_ratios(), strict=True):
            if ratio < least:
                doubt(
                    "%s have only %.1g of the variance that their power implies, so the errors are "
                    "too small. Check that each holds %s of its own.",
                    self._labels["simulations"],
                    ratio,
                    part,
                )
