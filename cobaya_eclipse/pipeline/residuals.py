"""The residual of a cleaning by multipole, weighed by what it would do to the estimate of r."""

import numpy as np

from ..estimates.residuals import Residuals
from ..forms.selection import Selection
from ..observation.depth import noise_dl
from ..runtime.doubts import doubt
from ..runtime.progress import log
from ..sky.model import SkyModel
from ..spectra import diagonal, quotient
from .setup import Setup

# The residual's shape in l, and its shares of E and B, are only assumed. Up to half of it can then
# be missed, which from this many sigma of r is more than the posterior's width allows for.
_MOST_SIGMAS = 2.0


def _response(setup: Setup, selection: Selection) -> tuple[np.ndarray, float]:
    """The (multipoles, fields) weight of each D_l in r, and the error of r, by the f_sky rule."""
    top, pixels = setup.lmax_signal, setup.dataset.pixels
    total = diagonal(setup.start(SkyModel(setup.camb))) + noise_dl(setup.instruments, top)
    ell, tensor = np.arange(top + 1), diagonal(setup.watched(top))
    modes = (
        (2 * ell + 1)
        * (ell >= selection.low)
        * (ell <= selection.high)
        * len(pixels.union)
        / pixels.npix
    )
    weights = quotient(modes[:, None] / 2 * tensor, total**2)
    information = float((weights * tensor).sum())
    return weights / information, information**-0.5


def residuals_of(samples: np.ndarray, setup: Setup, selection: Selection) -> Residuals:
    """From the cleaning's (samples, multipoles, fields) departures of the residual."""
    return Residuals.of(samples[:, : setup.lmax_signal + 1], _response(setup, selection)[0])


def check_size(residuals: Residuals, setup: Setup, selection: Selection) -> None:
    """Log the r that the residual mimics, and warn where the error of its model matters."""
    response, error = _response(setup, selection)
    mean = float((response * diagonal(residuals.mean[0] + setup.instruments[0].common_dl)).sum())
    rms = np.sqrt(
        residuals.weights @ np.tensordot(diagonal(residuals.scatter[0]), response, 2) ** 2
    )
    log.info("The foreground residual is like r = %.2g +- %.2g, and is marginalised.", mean, rms)
    if mean > _MOST_SIGMAS * error:
        doubt(
            "The foreground residual is like r = %.2g, which is %.1f times the statistical error. "
            "So large a one can be underestimated by half, which biases r high by as much again. "
            "Mask more of the Galaxy.",
            mean,
            mean / error,
        )
