"""All that a cleaning by multipole infers from one sky's bands."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from ...files.storage.archive import Arrays
from ...files.storage.cache import Cache
from ...runtime.progress import stage
from ..calibration import Calibration, fit_calibration
from ..seds import ForegroundModel
from .brightness import brightness_of
from .cross_spectra import BandSpectra, SpectrumEstimator
from .fitted_foregrounds import FittedForegrounds
from .forecast import Forecast, Goal, best_choice, forecast_of
from .noise_spectra import by_simulations, by_splits
from .posterior import IndexPosterior, fit_indices
from .suitability import agreed_or_unsuited
from .survey import BandMaps

# Part of the key in the cache. Raise it when the same maps come to give another result.
_REVISION = 2


@dataclass(frozen=True, eq=False)
class SkyFit:
    """The `splits`, their sum `maps` and the `spectra` are corrected by the `calibration`."""

    splits: Sequence[BandMaps]
    maps: BandMaps
    estimator: SpectrumEstimator
    spectra: BandSpectra
    calibration: Calibration
    foregrounds: FittedForegrounds
    forecast: Forecast


def fit_sky(
    splits: Sequence[BandMaps],
    simulations: Iterable[BandMaps] | None,
    model: ForegroundModel,
    goal: Goal,
    cache: Cache,
    like: Forecast | None = None,
) -> SkyFit:
    """Fit one sky's bands, and choose their weights. All ranks must call this together.

    Several `splits` measure the noise. With one, any `simulations` do. If `like` is given, its
    kept sky and its caution are used, and are not chosen anew.
    """
    with agreed_or_unsuited(cache.team):
        survey, calibration = splits[0].survey, Calibration.known(len(model.bands))
        maps = survey.added(splits)
        brightness = brightness_of(maps, model, goal.low, goal.high)
        estimator = SpectrumEstimator(survey, brightness.window, goal.low, goal.high)
        spectra = estimator(maps)
        if splits[1:]:
            spectra = by_splits(spectra, estimator, splits)
        elif simulations:
            spectra = by_simulations(spectra, estimator, simulations)
        if survey.calibration_errors.any():
            calibration = fit_calibration(model, spectra.as_products(), survey.calibration_errors)
            splits = [split.calibrated(calibration.mean) for split in splits]
            maps, spectra = survey.added(splits), spectra.calibrated(calibration.mean)

    def compute() -> Arrays:
        with stage("Cleaning"):
            return fit_indices(model, spectra).to_arrays()

    stored = cache.fetch("indices", lambda: (_REVISION, model, spectra), compute)
    foregrounds = FittedForegrounds(model, IndexPosterior.from_arrays(stored), maps.survey)
    given = foregrounds, brightness, goal
    # The first rank chooses for all, so that rounding cannot give them different pixels.
    kept, caution = (
        (like.kept, like.caution) if like else cache.team.on_root(lambda: best_choice(*given))
    )
    forecast = forecast_of(*given, kept, caution)
    return SkyFit(splits, maps, estimator, spectra, calibration, foregrounds, forecast)
