"""The paper's smoothing function, which turns noisy estimates into a fiducial."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize

from ..estimates.bandpowers import Bandpowers
from ..estimates.products import Products
from ..spectra import nearest_physical, to_matrix

# An auto-spectrum stays above this share of its error bar, and correlations this far
# from 1. Without the two, a low estimate shrinks its own error and the steps run away.
LEAST_POWER = 0.5
CORRELATION_MARGIN = 0.1


def smooth(
    values: np.ndarray, errors: np.ndarray, weights: np.ndarray, start: np.ndarray
) -> np.ndarray:
    """The q that minimises sum L_l M_l (the paper's appendix on smoothing).

    The sum has several minima where a point stands out: q may follow it or pass it by.
    Taking the one nearest `start` keeps a refresh from flipping between them for ever.
    """
    if len(values) < 2:
        return values
    pair_variance = errors[1:] ** 2 + errors[:-1] ** 2

    def cost(pull: np.ndarray) -> tuple[float, np.ndarray]:
        step = np.diff(values + errors * pull)
        length = step**2 / pair_variance + 1
        misfit = weights[:-1] + (pull[1:] ** 2 + pull[:-1] ** 2) / 2
        by_step = 2 * step / pair_variance * misfit
        gradient = np.zeros_like(pull)
        gradient[1:] += by_step * errors[1:] + length * pull[1:]
        gradient[:-1] += -by_step * errors[:-1] + length * pull[:-1]
        return float(length @ misfit), gradient

    # The cost is in units of the errors, so the tolerance is a pure number.
    found = minimize(cost, (start - values) / errors, jac=True, method="L-BFGS-B", tol=1e-10)
    return np.asarray(values + errors * found.x)


def smooth_fiducial(
    products: Products, measured: Bandpowers, weights: Sequence[float]
) -> np.ndarray:
    """A positive definite fiducial from the first map's estimates. Above lmax it stays."""
    ell, count = np.arange(2, products.lmax + 1), len(products.spectra)
    columns = (
        a.reshape(count, -1) for a in (measured.dl[0], measured.errors, measured.binning.fiducial)
    )
    centres = (measured.binning.low + measured.binning.high) / 2
    curves = []
    for name, values, errors, now in zip(products.spectra, *columns, strict=True):
        curve = smooth(values, errors, np.interp(centres, [2, products.lmax], weights), now)
        if name[0] == name[1]:
            curve = np.maximum(curve, LEAST_POWER * errors)
        curves.append(np.interp(ell, centres, curve))
    fiducial = products.fiducial.copy()
    matrix = to_matrix(np.concatenate(curves), products.fields)
    fiducial[ell] = nearest_physical(matrix, CORRELATION_MARGIN)
    return fiducial
