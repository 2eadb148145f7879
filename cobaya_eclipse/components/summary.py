"""The lines of the log that give a block's result."""

from typing import NamedTuple

import numpy as np

from ..estimates.misfit import Chi2
from ..pipeline.fit.usage import listed
from .model_fit import Fitted

# A posterior is cut by an end of its prior where it has not fallen below this share of its peak, as
# a Gaussian does within 2 sigma.
_CUT = np.exp(-2)
# So many other parameters are named at most, so that the result fits on a line.
_MOST_NAMED = 5


class Result(NamedTuple):
    """A block's best fit in words, and its r or NaN."""

    words: str
    r: float


def _interval_of_r(fitted: Fitted, i: int) -> str:
    """Under the user's prior: the central 68%, or the 95% limit if r may be at its lowest."""
    posterior = fitted.marginal_of_r[0]
    density = np.diff(posterior.cumulative[0]) / np.diff(posterior.grid[0])

    def r_at(share: float) -> float:
        point = fitted.peak.point.copy()
        point[i] = posterior.quantile(share)[0]
        return fitted.inputs(point)["r"]

    order = 1 if r_at(0.9) > r_at(0.1) else -1
    at_lowest, at_highest = density[[0, -1]][::order] > _CUT * density.max()
    low, high, limit = (r_at(0.5 + order * (share - 0.5)) for share in (0.1587, 0.8413, 0.95))
    words = f"r < {limit:.3g} (95%)" if at_lowest else f"68% interval {low:.3g} to {high:.3g}"
    return words + ", which the top of its prior cuts" * bool(at_highest)


def result_of(fitted: Fitted) -> Result:
    i, point = fitted.index_of_r, fitted.peak.point
    r = float(fitted.inputs(point).get("r", np.nan))
    others = [f"{name} = {point[k]:.4g}" for k, name in enumerate(fitted.names) if k != i]
    if len(others) > _MOST_NAMED:
        others[_MOST_NAMED - 1 :] = [f"{len(others) - _MOST_NAMED + 1} more parameters"]
    if i is None:
        return Result(f"best fit {listed(others)}." if others else "", r)
    fitted_too = f"; with {listed(others)} fitted too" if others else ""
    return Result(f"best fit r = {r:.3g}, {_interval_of_r(fitted, i)}{fitted_too}.", r)


def chi2_line(chi2: Chi2, of_own_model: bool) -> str:
    model = "the best fit" if of_own_model else "the best fit of the fiducial or CAMB's spectra"
    return (
        f"chi2 = {chi2.value:.1f} for {chi2.dof} dof at {model}; probability to exceed "
        f"{chi2.probability:.2g}."
    )
