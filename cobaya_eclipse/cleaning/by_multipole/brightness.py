"""How bright each foreground is, from place to place.

That changes a hundredfold across a survey, and the residual follows it. So the fit should look at
the bright sky, where the residual can be measured, and r should come from the faint sky.
"""

from typing import NamedTuple

import numpy as np

from ...observation.sphere import smoothed_on
from ...observation.windows import ARCMIN
from ..seds import ForegroundModel
from .survey import BandMaps, Survey
from .weights import separation

# The power is averaged over so many modes, which measure it to a tenth. A noisier map would pass
# chance lows for faint sky.
_MODES = 200
# No place is taken to be fainter than this share of the median, since noise can make it negative.
_FAINTEST = 0.2
# The fit's weight falls again from about this many times the median brightness. The indices vary
# otherwise near the Galactic plane than on the sky that r comes from.
_BRIGHTEST = 5.0


class Brightness(NamedTuple):
    """Both are at the pixels of the survey's region.

    Attributes
    ----------
    window
        The weight of each pixel in the bands' spectra.
    power
        (foregrounds, pixels): the local power of each, over its mean in those spectra.
    """

    window: np.ndarray
    power: np.ndarray


def _signal_over_noise(survey: Survey, packed: np.ndarray) -> np.ndarray:
    """Smooth in l and within the mask, for whitened harmonics whose noise has a C_l of 1."""
    transform, ell, mask = survey.transform, np.arange(survey.lmax + 1), np.tile(survey.apodised, 2)
    masked = transform.analyse(transform.paint(mask * survey.transform.vector(packed)))
    sums = np.bincount(transform.ell, (masked**2).mean(axis=0)) * survey.region.area**2
    nearby = np.exp(-0.5 * ((ell - ell[:, None]) / (2 + 0.15 * ell[:, None])) ** 2) * (ell > 1)
    sky_share = (survey.apodised**2).sum() / survey.region.npix
    return np.asarray(np.maximum(nearby @ sums / (nearby @ (2 * ell + 1)) / sky_share - 1, 0))


def _median(survey: Survey, values: np.ndarray) -> float:
    return float(np.quantile(values, 0.5, weights=survey.window, method="inverted_cdf"))


def _local_power(survey: Survey, packed: np.ndarray, passed: np.ndarray, fwhm: float) -> np.ndarray:
    """Of those harmonics through a filter in l, less that of their noise. Its median is 1."""
    squares = (survey.transform.vector(packed * passed[survey.transform.ell]) ** 2).reshape(2, -1)
    excess = squares.sum(axis=0) - (2 * np.arange(len(passed)) + 1) @ passed**2 / (2 * np.pi)
    total, weight = (
        smoothed_on(survey.region, survey.inside * values, fwhm)
        for values in (excess, 1 / survey.variance)
    )
    power = total / np.maximum(weight, 1e-3 * weight.max())
    power = np.maximum(power, _FAINTEST * _median(survey, np.abs(power)))
    return np.asarray(power / _median(survey, power))


def _pattern(
    survey: Survey, packed: np.ndarray, rms: np.ndarray, small: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A foreground's brightness with a median of 1, and its C_l at that median.

    `packed` are its harmonics over the (multipoles,) `rms` of their noise, and `small` is the
    filter that passes its small scales. Those make a residual where the index varies on large
    scales, and its whole Q + iU does where the index varies on small ones. The brightness is the
    mean of the two.
    """
    signal, pattern = _signal_over_noise(survey, packed), np.ones(len(survey.variance))
    for _ in range(2):  # the second takes the scales that stand above the noise on the median sky
        mean = np.average(pattern, weights=survey.apodised**2 / survey.variance)
        shares = signal / (max(mean, 1) + signal)
        modes = 2 * (2 * np.arange(len(signal)) + 1) @ (small * shares) ** 2
        if modes < _MODES:
            break
        fwhm = np.sqrt(8 * np.log(2) * _MODES / modes) / ARCMIN
        filters = small * shares * np.sqrt(1 - shares), shares * rms
        pattern = np.mean(
            [_local_power(survey, packed, passed, fwhm) for passed in filters], axis=0
        )
    return pattern, signal * rms**2 / mean


def brightness_of(maps: BandMaps, model: ForegroundModel, low: int, high: int) -> Brightness:
    """From the multipoles `low` to `high`, with the indices at the centres of their priors."""
    survey, ell = maps.survey, np.arange(maps.survey.lmax + 1)
    # The largest of a wide range's scales would blur the map.
    first = max(low, high / 8)
    passed = np.sin(np.pi / 2 * np.clip(2 * ell / first - 1, 0, 1)) * (ell <= high)
    mixing, middle = model.mixing(list(model.centres)), min(int((first * high) ** 0.5), survey.lmax)
    weights = separation(survey, mixing)
    noise = survey.whitened_levels * (1 + survey.noise.excess)
    rms = np.sqrt((weights**2 * noise[:, None]).sum(axis=2))

    # The power over the noise of typical moments, in the combinations of bands that measure them.
    derivatives = survey.beams[middle, :, None] * model.sed_derivatives(model.centres)
    left = derivatives - survey.beams[middle, :, None] * mixing @ weights[middle] @ derivatives
    typical = (left**2).T @ (1 / noise[middle]) * [index.spread**2 for index in model.indices]
    powers, moments = [], np.zeros(len(survey.variance))
    for k in range(len(model.components)):
        own = rms[:, k + 1]
        packed = maps.combined(weights[:, k + 1] / own[:, None])
        pattern, cl = _pattern(survey, packed, own, passed)
        powers.append(pattern)
        moments += typical[model.foreground_of_index == k].sum() * cl[middle] * pattern

    window = survey.window
    if moments.any():  # the best window for a signal S under the noise N is S^1/2 / (N + S)
        capped = moments / (1 + (moments / (_BRIGHTEST * _median(survey, moments))) ** 3)
        window = survey.apodised * np.sqrt(capped) / (survey.variance + moments)
    power = np.reshape(powers, (-1, len(window)))
    return Brightness(window, power / (power @ window**2 / (window @ window))[:, None])
