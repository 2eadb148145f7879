"""What the log says of a cleaning: the spectral indices, and whether the foreground model fits."""

from collections.abc import Callable

import numpy as np

from ..errors import EclipseError
from ..runtime.doubts import doubt
from ..runtime.progress import log
from .calibration import BandProducts, Calibration, fit_calibration, gain_drifts
from .seds import ForegroundModel
from .separation import Separation

# The spectral fit fails if chi2 / n exceeds 1 by both this many sigma and this share. With many
# pixels, the first alone would reject a good model for a slight error in the noise level.
_REJECTION_SIGMAS, _REJECTION_SHARE = 5.0, 0.02
# A chi2 / n below 1 means that the noise is overstated. That only widens the errors, and so it
# draws a warning only from this larger share.
_OVERSTATED_NOISE_SHARE = 0.1
# A fitted gain or angle draws a warning from this many times its stated error, which chance
# alone gives to fewer than one in a million.
_MOST_PULL = 5.0
# A gain that changes with the multipole draws a warning from this many sigma. Chance alone gives
# that to one of fifteen bands in a thousand jobs.
_MOST_DRIFT = 4.0
# A rejected fit is tried again with these errors of gain and angle, in degrees. They explain it if
# they take away this share of the excess of its chi2. The errors are far wider than any
# instrument's, so that the data decide.
_TRIAL_ERRORS, _EXPLAINED = np.array([[0.1], [3.0]]), 0.5
# A fit whose chi2 is within this of another is as good. That is 4 sigma for one parameter.
_AS_GOOD_CHI2 = 16.0
# Each suspect band costs a fit. So at most this many are tried: those that a fit of all the bands
# at once finds furthest out.
_MOST_SUSPECTS = 16
# The range of each index. It is several times as wide as that of any measured diffuse emission.
_POSSIBLE = {
    "dust beta": (0.3, 3.0),
    "dust temperature": (5.0, 60.0),
    "synchrotron beta": (-5.0, -1.0),
}


def _impossible(what: str) -> EclipseError:
    return EclipseError(
        f"The cleaning finds {what}, which cannot be. The likely cause is noise that the options "
        "do not describe, such as 1/f noise (give noise_knee and noise_slope), or a band with the "
        "wrong units, frequency, beam or gain (give gain_error)."
    )


def check_indices(model: ForegroundModel, values: np.ndarray) -> None:
    """Refuse a fitted index that no emission has. One that the user fixed is the user's choice."""
    for index, value in zip(model.indices, values, strict=True):
        least, most = _POSSIBLE[str(index)]
        if index.width and not min(least, index.value) <= value <= max(most, index.value):
            raise _impossible(f"a {index} of {value:.3g}")


def check_residual(variance: float, brightest_band: float) -> None:
    """Refuse a residual whose mean |Q + iU|^2 is above that of any band, foregrounds and all."""
    if variance > brightest_band:
        raise _impossible("a residual that is larger than the foregrounds")


def report_indices(model: ForegroundModel, separation: Separation) -> None:
    """Log each index's mean, its error and its rms over the sky, and what the fit assumed."""
    for k, index in enumerate(model.indices):
        error = f" +- {separation.errors[k]:.2g}" if index.width else " (fixed)"
        rms = f", varying by {separation.index_maps[:, k].std():.2g}" * bool(index.spread)
        log.info("Cleaning: %s = %.4g%s%s.", index, separation.values[k], error, rms)
        if separation.assumed[k]:
            log.info("These bands cannot measure how %s varies, so its prior sets that.", index)


def check_small_scales(model: ForegroundModel, separation: Separation, large: bool) -> None:
    """Warn if the bands' scatter above the fields' last multipole is `large`, or unexplained."""
    if large:
        field_lmax = np.flatnonzero(separation.small_scale_cl)[0] - 1
        doubt(
            "The indices also vary above l = %d. What that leaves is only estimated, and can bias "
            "r by some sigma. Compare with ell_range: [2, %d].",
            field_lmax,
            field_lmax,
        )
    if separation.overstrained.any():
        doubt(
            "At small scales the bands differ by more than their noise, and by more than any "
            "credible variation of %s could explain. Check each band's noise and beam.",
            model.indices[int(separation.overstrained.argmax())],
        )


def _name(model: ForegroundModel, band: int) -> str:
    return f"the {model.bands[band].centre:.0f} GHz band"


def _suspects(model: ForegroundModel, data: BandProducts) -> str:
    """The band whose own errors would fit the data best, and any whose would do nearly as well."""
    count = len(model.bands)
    every = fit_calibration(model, data, _TRIAL_ERRORS * np.ones(count))
    tried = np.argsort(-np.abs(every.mean - np.median(every.mean.real)))
    singles = {
        band: fit_calibration(model, data, _TRIAL_ERRORS * (np.arange(count) == band))
        for band in tried[:_MOST_SUSPECTS].tolist()
    }
    worst, *others = sorted(singles, key=lambda band: singles[band].chi2)
    others = [band for band in others if singles[band].chi2 < singles[worst].chi2 + _AS_GOOD_CHI2]
    rivals = " or ".join(_name(model, band) for band in others)
    return (
        f"{singles[worst].of_band(worst)} in {_name(model, worst)}"
        + f" (or others in {rivals})" * bool(others)
    )


def check_calibration(
    model: ForegroundModel,
    calibration: Calibration,
    weights: np.ndarray,
    products: Callable[[], BandProducts],
) -> None:
    """Log the fitted gains and angles, for a map that gives the bands' CMB these weights.

    `products` are those of the corrected bands.
    """
    for band in np.flatnonzero(calibration.pulls.any(axis=0)).tolist():
        log.info("Cleaning: %s has %s.", _name(model, band), calibration.of_band(band))
    if error := calibration.cmb_gain_error(weights):
        log.info("The gain of the cleaned CMB is uncertain by %.2g.", error)
    if (pull := np.abs(calibration.pulls).max()) > _MOST_PULL:
        doubt(
            "The foregrounds show gains or angles of up to %.0f times their stated errors, above "
            "all %s. Check that, or raise gain_error and angle_error.",
            pull,
            _suspects(model, products().times(np.exp(calibration.mean))),
        )


def check_constant_gains(model: ForegroundModel, by_scale: BandProducts) -> None:
    """Warn of a band whose fitted gain hides a filter or a beam that its entry lacks.

    A true gain is the same in all of `by_scale`, whose groups are of rising multipoles.
    """
    if len(by_scale.modes) < 2:
        return
    drifts = gain_drifts(model, by_scale, _TRIAL_ERRORS[0, 0])
    worst = int(np.abs(drifts).argmax())
    if abs(drifts[worst]) > _MOST_DRIFT:
        doubt(
            "The gain of %s is %s on large scales than on small ones, by %.0f sigma. gain_error "
            "does not describe that, and it can bias r. Check the filter and the beam of that "
            "band, and of its neighbours.",
            _name(model, worst),
            "higher" if drifts[worst] > 0 else "lower",
            abs(drifts[worst]),
        )


def _miscalibration(model: ForegroundModel, data: BandProducts, excess: float) -> str:
    """A sentence on any gains and angles that would explain this excess of chi2 / n."""
    count = len(model.bands)
    none, every = (fit_calibration(model, data, _TRIAL_ERRORS * np.full(count, k)) for k in (0, 1))
    left = every.chi2 / data.modes.sum() / (count - 1 - len(model.components)) - 1
    if none.chi2 - every.chi2 < _AS_GOOD_CHI2 + 2 * count or left > (1 - _EXPLAINED) * excess:
        return ""
    return (
        f"Wrong gains or angles would explain it, above all {_suspects(model, data)}: give "
        "gain_error and angle_error. "
    )


def check_spectral_fit(
    model: ForegroundModel, chi2: np.ndarray, dof: int, products: Callable[[], BandProducts]
) -> None:
    """Compare the spectral fit's chi2 with its n degrees of freedom, whose rms is sqrt(2 n)."""
    if not dof:
        doubt(
            "With %d bands nothing is left to test the foreground model, so r rests on the indices "
            "that are assumed.",
            len(model.bands),
        )
        return
    with_constant, with_varying = chi2 / dof
    if with_varying < 0:
        raise _impossible(f"a chi2 / n of {with_varying:.3g}")
    margin = max(_REJECTION_SIGMAS * np.sqrt(2 / dof), _REJECTION_SHARE)
    log.info(
        "Spectral fit: chi2 / n = %.3f for n = %d (%.3f with constant indices).",
        with_varying,
        dof,
        with_constant,
    )
    if with_varying > 1 + margin:
        restricted = any(not (index.spread and index.width) for index in model.indices)
        advice = "let the indices vary (remove their settings from `foregrounds`), " * restricted
        doubt(
            "The data reject the foreground model: chi2 / n = %.3g where 1 +- %.1g is expected. Do "
            "not trust r. %sCheck each band's units, noise, beam and bandpass; then %smask more of "
            "the Galaxy, or drop the outermost bands.",
            with_varying,
            np.sqrt(2 / dof),
            _miscalibration(model, products(), with_varying - 1),
            advice,
        )
    elif with_constant < 1 - max(margin, _OVERSTATED_NOISE_SHARE):
        doubt("The bands scatter less than their noise: chi2 / n = %.3g. Check it.", with_constant)
