"""What the log says of a cleaning: the indices, and whether the model fits."""

import numpy as np

from ..runtime.doubts import doubt
from ..runtime.progress import log
from .outcome import Cleaning

# The spectral fit fails if chi2 / n passes 1 by both this many sigma and this share.
_SIGMAS, _SHARE = 5.0, 0.02
# A residual from above the fields' end matters from this share of the noise.
_FINER = 0.3


def report(cleaning: Cleaning, highest: int) -> None:
    found, model, dof = cleaning.found, cleaning.model, cleaning.dof
    for k, index in enumerate(model.indices):
        error = f" +- {found.errors[k]:.2g}" if index.width else " (fixed)"
        rms = f", varying by {found.index_maps[:, k].std():.2g}" * bool(index.spread)
        log.info("Cleaning: %s = %.4g%s%s.", index, found.values[k], error, rms)
        if found.assumed[k]:
            log.info("These bands cannot measure how %s varies, so its prior sets that.", index)
    if any(
        one.instrument.dense or one.instrument.noise_spectrum.any() for one in cleaning.channels[0]
    ):
        log.info("The indices are fitted as if the noise were white. The covariance has it whole.")
    noise = cleaning.variance.mean() * cleaning.pixels.area
    if found.finer[: highest + 1].max() > _FINER * noise:
        doubt(
            "The indices also vary above l = %d. What that leaves is only estimated, and can bias "
            "r by some sigma. Compare with ell_range: [2, %d].",
            *[np.flatnonzero(found.finer)[0] - 1] * 2,
        )
    if found.overstrained.any():
        doubt(
            "At small scales the bands differ by more than their noise, and by more than any "
            "credible variation of %s could explain. Check each band's noise and beam.",
            model.indices[int(found.overstrained.argmax())],
        )
    if not dof:
        doubt(
            "With %d bands nothing is left to test the foreground model, so r rests on the indices "
            "that are assumed.",
            len(model.bands),
        )
        return
    constant, fitted = found.chi2 / dof
    margin = max(_SIGMAS * np.sqrt(2 / dof), _SHARE)
    log.info(
        "Spectral fit: chi2 / n = %.3f for n = %d (%.3f with constant indices).",
        fitted,
        dof,
        constant,
    )
    if fitted > 1 + margin:
        rigid = any(not (index.spread and index.width) for index in model.indices)
        mend = "let the indices vary (remove their settings from `foregrounds`), " * rigid
        doubt(
            "The data reject the foreground model: chi2 / n = %.3g where 1 +- %.1g is expected. Do "
            "not trust r. Check each band's units, noise, beam and bandpass; then %smask more of "
            "the Galaxy, or drop the outermost bands.",
            fitted,
            np.sqrt(2 / dof),
            mend,
        )
    elif constant < 1 - max(margin, 0.1):
        doubt("The bands scatter less than their noise: chi2 / n = %.3g. Check it.", constant)
