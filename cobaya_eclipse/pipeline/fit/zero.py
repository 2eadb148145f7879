"""The zero of ln L, which is the same whatever is sampled.

A pixel form knows ln L only up to a constant, and its own zero lies at a fiducial that follows the
user's model. So ln L is counted from the best fit of one fixed model instead: CAMB's spectra, with
r, the low-l EE power and every nuisance parameter free. Each form is accurate there, and an error
in the place of a peak hardly changes its height.
"""

from dataclasses import replace

import numpy as np

from ...forms.peak import LogDensity, climb, find_peak, refined
from ...forms.recipes import FromExpansion, OfR, OfSky
from ...refresh.follow import SkyPoint
from ...sky.model import SkyModel

# At low l alone, the other parameters together can mimic the calibration. A prior of this rms on it
# gives the fit one clear peak.
_CALIBRATION_PRIOR = 0.1
# A sky with no B modes at all would take the exact part ten times as long.
_LEAST_LENSING = 0.1


def _reference_sky(expanded: FromExpansion, form: OfSky, sky: SkyModel) -> tuple[np.ndarray, float]:
    """The D_l of the best fit in a form that ln L is counted from, and its ln prior."""
    sky, expansion = replace(sky, fixed={}, free=()), expanded.expansion
    names, first = SkyPoint.parameters(sky), SkyPoint(sky.nearest_r(expansion.fiducial))
    bounds = np.array([SkyPoint.bounds(name) for name in names])
    bounds[[name == "A_lens" for name in names], 0] = _LEAST_LENSING
    start = np.clip([getattr(first, name) for name in names], *bounds.T)

    def spectrum(values: np.ndarray) -> np.ndarray:
        point = SkyPoint(**dict(zip(names, values, strict=True)))
        return point.spectrum(sky, expanded.selection.lmax)

    def logprior(values: np.ndarray) -> float:
        return float(-0.5 * ((values[names.index("calibration")] - 1) / _CALIBRATION_PRIOR) ** 2)

    def through(form: OfSky) -> LogDensity:
        return lambda values: float(form(spectrum(values))[0]) + logprior(values)

    score = through(expanded.without_exact_part().build())
    if not np.isfinite(score(start)):
        return expanded.held, 0.0
    peak = find_peak(score, start, bounds)
    peak, converged = refined(score, through(form), peak, bounds) if expansion.low else (peak, True)
    best = peak.point if converged else climb(through(form), peak.point, peak.widths, bounds)
    return spectrum(best), logprior(best)


def zero_of(
    expanded: FromExpansion, sky: SkyModel, quickest: OfSky, own: OfSky | None, in_r: OfR | None
) -> float:
    """The value of a form at the reference best fit.

    Parameters
    ----------
    quickest
        The form that finds that fit: `expanded`, or the exact form where that is quicker.
    own, in_r
        The form itself, if it is the exact one. As a function of r it knows only its own line of
        skies. From the best of those, `quickest` leads on.
    """
    reference, logprior = _reference_sky(expanded, quickest, sky)
    zero = float((own or quickest)(reference)[0]) + logprior
    if in_r:
        bounds = np.array([SkyPoint.bounds("r")])
        (r,) = find_peak(lambda x: float(in_r(x[0])[0]), np.zeros(1), bounds).point
        zero += float(in_r(r)[0] - quickest(sky.at(r, expanded.selection.lmax))[0])
    return zero if np.isfinite(zero) else 0.0
