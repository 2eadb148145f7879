"""What the log says of a cleaning: the spectral indices, and whether the foreground model fits."""

import numpy as np

from ..runtime.doubts import doubt
from ..runtime.progress import log
from .outcome import Cleaning

# The spectral fit fails if chi2 / n exceeds 1 by both this many sigma and this share. With many
# pixels, the first alone would reject a good model for a slight error in the noise level.
_REJECTION_SIGMAS, _REJECTION_SHARE = 5.0, 0.02
# A chi2 / n below 1 means that the noise is overstated. That only widens the errors, and so it
# draws a warning only from this larger share.
_OVERSTATED_NOISE_SHARE = 0.1
# The residual from above the index fields' last multipole is only estimated. It draws a warning
# from this share of the noise power, where an error in that estimate begins to matter. The share
# is a judgement between needless warnings and an unannounced bias.
_SMALL_SCALE_SHARE = 0.3


def report(cleaning: Cleaning, lmax: int) -> None:
    """Log the fitted indices and the goodness of fit, and warn of whatever could bias r.

    `lmax` is the last multipole that the likelihood uses.
    """
    _report_indices(cleaning)
    _check_small_scales(cleaning, lmax)
    _check_spectral_fit(cleaning)


def _report_indices(cleaning: Cleaning) -> None:
    """Log each index's mean, its error and its rms over the sky, and what the fit assumed."""
    separation = cleaning.separation
    for k, index in enumerate(cleaning.model.indices):
        error = f" +- {separation.errors[k]:.2g}" if index.width else " (fixed)"
        rms = f", varying by {separation.index_maps[:, k].std():.2g}" * bool(index.spread)
        log.info("Cleaning: %s = %.4g%s%s.", index, separation.values[k], error, rms)
        if separation.assumed[k]:
            log.info("These bands cannot measure how %s varies, so its prior sets that.", index)
    instruments = [channel.instrument for channel in cleaning.channels[0]]
    if any(instrument.dense or instrument.noise_spectrum.any() for instrument in instruments):
        log.info("The indices are fitted as if the noise were white. The covariance has it whole.")


def _check_small_scales(cleaning: Cleaning, lmax: int) -> None:
    """Warn if the bands' scatter above the fields' last multipole is large, or unexplained."""
    separation, model = cleaning.separation, cleaning.model
    noise_cl = cleaning.variance.mean() * cleaning.pixels.area
    if separation.finer[: lmax + 1].max() > _SMALL_SCALE_SHARE * noise_cl:
        field_lmax = np.flatnonzero(separation.finer)[0] - 1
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


def _check_spectral_fit(cleaning: Cleaning) -> None:
    """Compare the spectral fit's chi2 with its n degrees of freedom, whose rms is sqrt(2 n)."""
    model, dof = cleaning.model, cleaning.dof
    if not dof:
        doubt(
            "With %d bands nothing is left to test the foreground model, so r rests on the indices "
            "that are assumed.",
            len(model.bands),
        )
        return
    # Simulations describe the noise, where the options may give only a rough level.
    with_constant, with_varying = cleaning.separation.chi2 / dof / (cleaning.simulated_chi2 or 1)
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
            "not trust r. Check each band's units, noise, beam and bandpass; then %smask more of "
            "the Galaxy, or drop the outermost bands.",
            with_varying,
            np.sqrt(2 / dof),
            advice,
        )
    elif with_constant < 1 - max(margin, _OVERSTATED_NOISE_SHARE):
        doubt("The bands scatter less than their noise: chi2 / n = %.3g. Check it.", with_constant)
