"""All that a cleaning by multipole infers from one sky's bands."""

from dataclasses import dataclass, replace

import numpy as np

from ...files.storage.archive import Arrays
from ...files.storage.cache import Cache
from ...runtime.progress import stage
from ..calibration import Calibration, fit_calibration
from ..seds import ForegroundModel
from .brightness import brightness_of
from .contamination import Contamination
from .cross_spectra import BandSpectra, SpectrumEstimator
from .forecast import Forecast, Goal, best_forecast, forecast_of
from .posterior import IndexPosterior, fit_indices
from .survey import BandMaps

# Part of the key in the cache. Raise it when the same maps come to give another result.
_REVISION = 2


@dataclass(frozen=True, eq=False)
class SkyFit:
    """`maps` and `spectra` are corrected by the mean of the `calibration`."""

    maps: BandMaps
    estimator: SpectrumEstimator
    spectra: BandSpectra
    calibration: Calibration
    contamination: Contamination
    forecast: Forecast


def fit_sky(
    maps: BandMaps, model: ForegroundModel, goal: Goal, cache: Cache, like: Forecast | None = None
) -> SkyFit:
    """Collective. `like` may give the sky that is kept, and the weights' caution."""
    with cache.team.agreed():
        survey, calibration = maps.survey, Calibration.known(len(model.bands))
        brightness = brightness_of(maps, model, goal.low, goal.high)
        estimator = SpectrumEstimator(survey, brightness.window, goal.low, goal.high)
        spectra = estimator(maps)
        if survey.calibration_errors.any():
            calibration = fit_calibration(model, spectra.as_products(), survey.calibration_errors)
            maps, gains = maps.calibrated(calibration.mean), np.exp(calibration.mean.real)
            spectra = estimator(maps)
            power, noise = spectra.power / np.outer(gains, gains), spectra.noise / gains**2
            spectra = replace(
                spectra, power=power, noise=noise, eb=spectra.eb / np.outer(gains, gains)
            )

    def compute() -> Arrays:
        with stage("Cleaning"):
            return fit_indices(model, spectra).to_arrays()

    stored = cache.fetch("indices", lambda: (_REVISION, model, spectra), compute)
    contamination = Contamination(model, IndexPosterior.from_arrays(stored), maps.survey)
    given = contamination, brightness, goal
    forecast = forecast_of(*given, like.kept, like.caution) if like else best_forecast(*given)
    return SkyFit(maps, estimator, spectra, calibration, contamination, forecast)
