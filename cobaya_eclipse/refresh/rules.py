"""The three rules by which the data propose a new fiducial."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..estimates.bandpowers import bandpowers, binning_of, propose_bins, well_separated
from ..estimates.products import Products
from ..forms.exact import ExactInR
from ..forms.gaussian import Gaussian
from ..sky.model import NEUTRAL, SkyModel
from ..spectra import nearest_physical
from .loop import Step

Rule = Callable[[np.ndarray], Step]
# From a form to the sky that a sampled model fits it with, and that model's r.
ModelFit = Callable[[Gaussian], tuple[np.ndarray, float]]

# Error bars follow the fiducial, and the smoothed curve follows them. For a few skies in a
# thousand that loop never settles, so after this many steps the error bars are kept.
STEPS_WITH_NEW_ERRORS = 10
# A sampled nuisance parameter's range in a fit.
BOUNDS = {
    "A_lens": (0, 10),
    "calibration": (0.2, 5),
    "pol_angle": (-22, 22),
    "A_residual": (0, 1000),
}


@dataclass(frozen=True)
class Evidence:
    """How a rule consults the data: their products under a fiducial, and a form of those."""

    products: Callable[[np.ndarray], Products]
    gaussian: Callable[[Products], Gaussian]
    as_fiducial: Callable[[np.ndarray], np.ndarray]


def fit_nuisance(
    deviance: Callable[[np.ndarray], float], sky: SkyModel, lmax: int, r: float
) -> dict[str, float]:
    """The sampled nuisance parameters at their best fit, together with an r that starts here."""
    if not sky.free:
        return {}
    from scipy.optimize import minimize  # slow to import

    def cost(x: np.ndarray) -> float:
        dl = sky.at(1e-3 * np.sinh(x[0]), lmax, **dict(zip(sky.free, x[1:], strict=True)))
        return min(deviance(dl), 1e30)  # the minimiser cannot step back from an infinity

    start = [np.arcsinh(1e3 * r), *(NEUTRAL[name] for name in sky.free)]
    bounds = [(0, 10), *(BOUNDS[name] for name in sky.free)]
    # The cost is -2 ln L, so the tolerance is a pure number.
    found = minimize(cost, start, method="L-BFGS-B", bounds=bounds, tol=1e-11)
    return dict(zip(sky.free, map(float, found.x[1:]), strict=True))


def r_rule(evidence: Evidence, sky: SkyModel, exact: Callable[[], ExactInR] | None = None) -> Rule:
    """The paper's r-hat. With `exact`, a step along c_S + r c_T needs no inversion."""

    def rule(dl: np.ndarray) -> Step:
        now, end = sky.nearest_r(dl), len(dl) - 1
        # Whether the fiducial lies on the line of r, to within its rounding.
        if exact and np.allclose(dl, sky.at(now, end), rtol=1e-9, atol=0):
            best, error = exact().amplitude(now)
            r = max(float(best[0]), 0.0)
            return Step(sky.at(r, end), abs(r - now) / error, r)
        products = evidence.products(dl)
        form = evidence.gaussian(products)
        nuisance = fit_nuisance(lambda model: -2 * float(form(model)[0]), sky, end, now)
        r = max(float(form.amplitude(*sky.line(end, **nuisance))[0][0]), 0.0)
        return Step.to(evidence.as_fiducial(sky.at(r, end, **nuisance)), products, r)

    return rule


def smooth_rule(
    evidence: Evidence,
    start: np.ndarray,
    bins: int | Sequence[int] | None,
    bin_weights: str,
    smoothing_weights: Sequence[float],
) -> Rule:
    """The estimates through the paper's smoothing function."""
    from .smoothing import smooth_fiducial  # scipy.optimize is slow to import

    first = evidence.products(start)
    if bins is None and not well_separated(first, binning_of(first, None, bin_weights)):
        bins = propose_bins(first, "flat")
    covariances: list[np.ndarray] = []

    def rule(dl: np.ndarray) -> Step:
        products = evidence.products(dl)
        # Flat weights: the paper's jump whenever a cross-spectrum comes to change sign.
        measured = bandpowers(products, binning_of(products, bins, "flat"), "flat")
        covariances.append(measured.covariance)
        measured = replace(measured, covariance=covariances[:STEPS_WITH_NEW_ERRORS][-1])
        smoothed = smooth_fiducial(products, measured, smoothing_weights)
        return Step.to(evidence.as_fiducial(smoothed), products)

    return rule


def model_rule(evidence: Evidence, fit: ModelFit) -> Rule:
    """The best fit of a sampled model."""

    def rule(dl: np.ndarray) -> Step:
        products = evidence.products(dl)
        best, r = fit(evidence.gaussian(products))
        return Step.to(evidence.as_fiducial(nearest_physical(best)), products, r)

    return rule
