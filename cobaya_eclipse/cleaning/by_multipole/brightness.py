"""The local power of each foreground, and the window that it gives to the spectral fit.

That power changes a hundredfold across a survey, and the residual follows it. So the fit should
look at the bright sky, where the residual can be measured, and r should come from the faint sky.

Each foreground is first separated from the bands, with its indices at their priors' centres. Let f
be its Q + iU over the rms of its noise, in each pixel and at each multipole, so that the noise in f
has a C_l of 1. Seen through a filter F_l, its local power is

    p = G[|F f|^2 - sum over l of (2l + 1) F_l^2 / 2 pi] / G[1 / v].

The sum is the noise bias, v is the pattern of the noise variance, and G is a Gaussian smoothing
within the mask. The foregrounds' first-order moments then have a power S that is proportional to p.
The window that best measures S under the noise v is

    w = (apodised mask) sqrt(S) / (v + S).
"""

from typing import NamedTuple

import numpy as np

from ...engine.pseudo_spectra import PseudoSpectra
from ...observation.sphere import smoothed_on
from ...observation.windows import ARCMIN
from ..seds import ForegroundModel
from .survey import BandMaps, Survey
from .weights import separation

# G averages over this many modes, which measure a power to sqrt(2 / 200), or a tenth. A noisier map
# would pass chance lows for faint sky.
_MODES = 200
# No place is taken to be fainter than this share of the median, since noise can make p negative.
_FAINTEST = 0.2
# G[1 / v] is taken as no less than this share of its peak, since it falls to zero beyond the mask.
_LEAST_COVERAGE = 1e-3
# The window falls again from about this many times the median of S. The indices vary otherwise near
# the Galactic plane than on the sky that r comes from.
_BRIGHTEST = 5.0
# A foreground's spectrum is smoothed by a Gaussian in l, whose rms is the first of these plus the
# second times l. That keeps the scatter of single multipoles out of the filters, and is narrow
# enough to follow a power law.
_SMOOTHING_L, _SMOOTHING_SHARE = 2, 0.15
# The small scales start no lower than the last multipole in use over this, since larger scales
# would blur the map of p.
_RANGE_OF_SCALES = 8


class Brightness(NamedTuple):
    """The window and the foregrounds' local power, at the pixels of the survey's region.

    Attributes
    ----------
    window
        (pixels,): w, the weight of each pixel in the bands' spectra.
    power
        (foregrounds, pixels): p over its mean in those spectra.
    """

    window: np.ndarray
    power: np.ndarray


def _median(survey: Survey, values: np.ndarray) -> float:
    """Return the median of a map, with each pixel weighted by its depth within the mask."""
    return float(np.quantile(values, 0.5, weights=survey.window, method="inverted_cdf"))


def _signal_to_noise(survey: Survey, whitened: np.ndarray) -> np.ndarray:
    """Return C_l / N_l within the mask, smoothed in l, from the packed harmonics of f."""
    spectra = PseudoSpectra(survey.region, survey.apodised, survey.lmax, survey.transform)
    ee, bb, _ = spectra.power(spectra.harmonics(survey.transform.vector(whitened)))
    ell = np.arange(survey.lmax + 1)
    width = _SMOOTHING_L + _SMOOTHING_SHARE * ell[:, None]
    kernel = np.exp(-0.5 * ((ell - ell[:, None]) / width) ** 2) * (2 * ell + 1) * (ell > 1)
    with_noise = kernel @ ((ee + bb) / 2) / kernel.sum(axis=1)
    return np.asarray(np.maximum(with_noise - 1, 0))


def _filtered_power(
    survey: Survey, whitened: np.ndarray, filter_l: np.ndarray, fwhm_arcmin: float
) -> np.ndarray:
    """Return p for one filter F_l and one width of G, scaled to a median of 1."""
    q, u = survey.transform.vector(whitened * filter_l[survey.transform.ell]).reshape(2, -1)
    noise_bias = (2 * np.arange(len(filter_l)) + 1) @ filter_l**2 / (2 * np.pi)
    excess = smoothed_on(survey.region, survey.inside * (q**2 + u**2 - noise_bias), fwhm_arcmin)
    coverage = smoothed_on(survey.region, survey.inside / survey.variance, fwhm_arcmin)
    power = excess / np.maximum(coverage, _LEAST_COVERAGE * coverage.max())
    power = np.maximum(power, _FAINTEST * _median(survey, np.abs(power)))
    return np.asarray(power / _median(survey, power))


def _local_power(
    survey: Survey, whitened: np.ndarray, noise_rms: np.ndarray, small_scales: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a foreground's p with a median of about 1, and its C_l where p is 1.

    Its small scales leave a residual where an index varies on large scales, and its whole Q + iU
    does where an index varies on small ones. So p is the mean of those of two filters,

        F_l = H_l W_l sqrt(1 - W_l)    and    F_l = W_l sqrt(N_l),

    where W_l = C_l / (C_l + N_l) is the Wiener filter. The first whitens signal and noise together,
    and the second restores the foreground's own spectrum. A foreground with too few modes above the
    noise is taken to be even.

    Parameters
    ----------
    whitened
        The packed harmonics of f.
    noise_rms, small_scales
        (multipoles,): sqrt(N_l), and the filter H_l that passes the small scales.
    """
    signal_to_noise, ell = _signal_to_noise(survey, whitened), np.arange(survey.lmax + 1)
    power = np.ones(len(survey.variance))
    # The first pass takes C_l as the mask's mean, and the second as that of the median sky.
    for _ in range(2):
        mean_over_median = np.average(power, weights=survey.apodised**2 / survey.variance)
        wiener = signal_to_noise / (max(mean_over_median, 1) + signal_to_noise)
        modes_on_sky = 2 * (2 * ell + 1) @ (small_scales * wiener) ** 2
        if modes_on_sky < _MODES:
            break
        # A Gaussian of rms sigma averages over 4 pi sigma^2, which is sigma^2 of the whole sky.
        fwhm_arcmin = np.sqrt(8 * np.log(2) * _MODES / modes_on_sky) / ARCMIN
        filters = small_scales * wiener * np.sqrt(1 - wiener), wiener * noise_rms
        power = np.mean(
            [_filtered_power(survey, whitened, filter_l, fwhm_arcmin) for filter_l in filters], 0
        )
    return power, signal_to_noise * noise_rms**2 / mean_over_median


def _moment_sensitivity(
    model: ForegroundModel, weights: np.ndarray, beams: np.ndarray, noise_cl: np.ndarray
) -> np.ndarray:
    """Return each foreground's S for a C_l of 1, at one multipole and in units of the noise.

    With the separation's weights W, the bands can measure the part n = (1 - A W) m of an SED's
    derivative m. An index with its typical rms eps then adds eps^2 n^T N^-1 n.
    """
    mixing = beams[:, None] * model.mixing(list(model.centres))
    derivatives = beams[:, None] * model.sed_derivatives(model.centres)
    measurable = derivatives - mixing @ weights @ derivatives
    of_indices = (1 / noise_cl) @ measurable**2 * [index.spread**2 for index in model.indices]
    return np.bincount(model.foreground_of_index, of_indices, len(model.components))


def _window(survey: Survey, moment_power: np.ndarray) -> np.ndarray:
    """Return w for the (pixels,) S. With constant indices, it is the inverse noise variance."""
    if not moment_power.any():
        return survey.window
    over_brightest = moment_power / (_BRIGHTEST * _median(survey, moment_power))
    capped = moment_power / (1 + over_brightest**3)
    return np.asarray(survey.apodised * np.sqrt(capped) / (survey.variance + moment_power))


def brightness_of(maps: BandMaps, model: ForegroundModel, low: int, high: int) -> Brightness:
    """Map the foregrounds' power, for an analysis of the multipoles from `low` to `high`."""
    survey, ell = maps.survey, np.arange(maps.survey.lmax + 1)
    first = max(low, high / _RANGE_OF_SCALES)
    small_scales = np.sin(np.pi / 2 * np.clip(2 * ell / first - 1, 0, 1)) * (ell <= high)
    pivot = min(int((first * high) ** 0.5), survey.lmax)

    weights = separation(survey, model.mixing(list(model.centres)))
    noise_cl = survey.whitened_levels * (1 + survey.noise.excess)
    sensitivity = _moment_sensitivity(model, weights[pivot], survey.beams[pivot], noise_cl[pivot])

    power = np.zeros((len(model.components), len(survey.variance)))
    moment_power = np.zeros(len(survey.variance))
    for k, of_foreground in enumerate(weights.swapaxes(0, 1)[1:]):
        noise_rms = np.sqrt((of_foreground**2 * noise_cl).sum(axis=1))
        whitened = maps.combined(of_foreground / noise_rms[:, None])
        power[k], cl = _local_power(survey, whitened, noise_rms, small_scales)
        moment_power += sensitivity[k] * cl[pivot] * power[k]

    window = _window(survey, moment_power)
    return Brightness(window, power / (power @ window**2 / (window @ window))[:, None])
