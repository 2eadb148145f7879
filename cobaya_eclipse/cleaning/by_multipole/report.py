"""What the log says of a cleaning by multipole."""

import numpy as np

from ...observation.residuals import NEGLIGIBLE_R
from ...runtime.doubts import doubt
from ...runtime.progress import headline, log
from ..verdict import check_calibration, check_constant_gains, check_indices, check_spectral_fit
from .fit import SkyFit
from .forecast import Goal
from .posterior import constant_index_chi2
from .survey import BandMaps
from .weights import to_cl

# A residual of this many times the statistical error of r draws a warning. It is carried from the
# sky of the fit by an assumed law, and has been seen to be twice what that gives.
_MOST_SIGMAS = 2.0
# The log does not speak of a smaller share of the mask than this, which is its last digit.
_WORTH_SAYING = 0.001


def _false_chi2(fit: SkyFit, lowest: int) -> float:
    """What foregrounds that follow the model exactly add to the chi2 of the spectral fit.

    Dividing a map by the rms of its noise does not commute with its beam. So bands with other beams
    cease to show one sky, if the hits change much across those.
    """
    survey, foregrounds = fit.estimator.survey, fit.foregrounds
    ell, posterior = np.maximum(np.arange(survey.lmax + 1), lowest), foregrounds.posterior
    rms = np.sqrt(posterior.laws.at(ell) * to_cl(ell)[:, None])[:, survey.transform.ell]
    skies = rms * np.random.default_rng(0).standard_normal(rms.shape)
    bands = skies @ foregrounds.mixing[:, 1:].T * survey.beams[survey.transform.ell]
    bands[0] /= survey.e_gains[survey.transform.ell]
    vectors = np.array([survey.transform.vector(band) for band in bands.transpose(2, 0, 1).copy()])
    spectra = fit.estimator(BandMaps(survey, vectors))
    return constant_index_chi2(foregrounds.model, spectra, posterior.values)


def report_fit(fit: SkyFit, goal: Goal) -> None:
    """Log the indices and the spectral fit, and refuse a fit that is impossible."""
    posterior, model = fit.foregrounds.posterior, fit.foregrounds.model
    weights = fit.forecast.weights
    for k, index in enumerate(model.indices):
        error = f" +- {posterior.errors[k]:.2g}" if index.width else " (fixed)"
        rms = f", varying by about {posterior.samples.variation[k]:.2g}" * bool(index.spread)
        log.info("Cleaning: %s = %.4g%s%s.", index, posterior.values[k], error, rms)
    check_indices(model, posterior.values)
    check_calibration(
        model, fit.calibration, weights.on_sky[weights.reference], fit.spectra.as_products
    )
    if fit.calibration.modes.real.any():
        check_constant_gains(model, fit.spectra.as_products())
    check_spectral_fit(model, posterior.chi2, posterior.dof, fit.spectra.as_products)
    if posterior.dof and (sigmas := _false_chi2(fit, goal.low) / np.sqrt(2 * posterior.dof)) > 1:
        doubt(
            "The hits change too much across the beams for a cleaning by multipole. That alone "
            "raises the spectral fit's chi2 by %.0f sigma, and can bias r. Give the bands one "
            "beam.",
            sigmas,
        )


def report_residual(fit: SkyFit, goal: Goal, mimicked: np.ndarray, masked: int) -> None:
    """Log the sky that is left out and the size of the residual, and warn if that is large.

    `mimicked` is each sample's r, and `masked` counts the pixels that the user's mask keeps.
    """
    inside, kept = fit.maps.survey.inside.sum(), fit.forecast.kept.sum()
    if inside < (1 - _WORTH_SAYING) * masked:
        log.info(
            "%.1f%% of the mask is left out, within a beam of where the maps end.",
            100 * (1 - inside / masked),
        )
    if kept < inside:
        log.info(
            "%.0f%% of the mask is left out, where the foregrounds are so bright that their "
            "residual would cost r more than that sky gives.",
            100 * (inside - kept) / masked,
        )
    if not goal.field or mimicked.mean() < NEGLIGIBLE_R:
        return
    headline(
        "The foreground residual is like r = %.2g +- %.2g, and is marginalised.",
        mimicked.mean(),
        mimicked.std(),
    )
    if mimicked.mean() > _MOST_SIGMAS * fit.forecast.error:
        doubt(
            "The foreground residual is like r = %.2g, which is %.1f times the statistical error. "
            "So r rests on the model of that residual. Check it on fainter sky, or with more "
            "bands.",
            mimicked.mean(),
            mimicked.mean() / fit.forecast.error,
        )
