"""Warnings that the data and the model do not fit each other."""

import numpy as np

from .forms.gaussian import Gaussian
from .products import Products
from .progress import log


def check_chi2(products: Products) -> None:
    """x^T C^-1 x should be close to the number of pixels."""
    dof = products.chi2_dof
    for name, values in zip(("map", "map2"), products.statistics.chi2, strict=False):
        ratio = float(np.median(values)) / dof
        if abs(ratio - 1) < max(5 * np.sqrt(2 / dof), 0.1):
            log.info("%s: chi2 / n = %.3f for n = %d.", name, ratio, dof)
            continue
        if not 1e-4 < ratio < 1e4:
            cause = "wrong units of the map or the noise (a factor 1000 gives 1e6)"
        elif ratio > 1:
            cause = "a noise level that is too low, a beam that is too wide, or foregrounds"
        else:
            cause = "a noise level that is too high, or a beam that is too narrow"
        log.warning(
            "%s: chi2 / n = %.3g where 1 +- %.2g is expected, so the covariance does not "
            "describe this map. The likely cause is %s.",
            name,
            ratio,
            np.sqrt(2 / dof),
            cause,
        )


def check_refresh(products: Products) -> None:
    if not products.converged:
        log.warning(
            "The fiducial refresh has not converged: another step would move it by %.3g "
            "sigma. Raise `iterations`.",
            products.history[-1, 0],
        )


def check_fiducial(form: Gaussian, products: Products, tensor: np.ndarray | None) -> None:
    """The Gaussian form has the fiducial's errors, which are wrong if the sky differs."""
    fiducial, fields = products.fiducial, products.fields
    slopes = {} if tensor is None else {"r": tensor}
    for i, field in enumerate(fields):
        slopes[f"the amplitude of {field * 2}"] = fiducial * np.diag(np.arange(len(fields)) == i)
    pulls = {}
    for name, slope in slopes.items():
        shift, error = form.amplitude(fiducial, slope)
        pulls[name] = abs(shift[0]) / error
    excess = -2 * form(fiducial)[0] / form.dof - 1
    # Low multipoles give chi2 long tails, hence the wider margin.
    pulls["the shape of the spectra"] = excess / np.sqrt(2 / form.dof) / 1.5
    worst = max(pulls, key=pulls.__getitem__)
    if pulls[worst] > 3:
        log.warning(
            "The fiducial lies far from what the data prefer (%.1f sigma in %s), so the "
            "intervals of form: gaussian are wrong. Use form: auto, or set `iterations`.",
            pulls[worst],
            worst,
        )
