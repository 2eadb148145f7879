"""The result of `estimate`: arrays under the names that users' scripts rely on."""

import json
from typing import Any

import numpy as np

from . import __version__
from .analysis import Analysis
from .bandpowers import bandpowers
from .files.archive import Arrays
from .options import Options
from .rules import refreshed


def result_of(analysis: Analysis) -> Arrays:
    products, binning, options = analysis.products, analysis.binning, analysis.options
    statistics, matrix = products.statistics, binning.matrix
    bands = bandpowers(products, binning, options.bin_weights)
    provenance = {"version": __version__, "sha256": options.hashes, "options": options.record()}
    arrays = {
        **products.to_arrays(),
        "spectra": products.spectra,
        "ell": binning.low if binning.single else (binning.low + binning.high) / 2,
        "ell_low": binning.low,
        "ell_high": binning.high,
        "ell_centre": binning.centres,
        "dl": bands.dl,
        "y": statistics.y @ matrix,
        "fisher": bands.fisher,
        "noise_bias": statistics.noise_bias @ matrix,
        "covariance": bands.covariance,
        "windows": bands.windows,
        "chi2": statistics.chi2[0],
        "provenance": json.dumps(provenance, sort_keys=True),
    }
    if products.cross:
        arrays["chi2_map2"] = statistics.chi2[1]
    return {name: np.asarray(value) for name, value in arrays.items()}


def estimate(**options: Any) -> dict[str, np.ndarray]:
    """Estimate power spectra, as `cobaya-eclipse estimate` does.

    Takes the options of the likelihoods, where arrays may stand in for HEALPix files.
    Returns the arrays of the command's .npz file, and raises `EclipseError` on bad input.
    """
    analysis = Analysis(Options(options), refresher=refreshed)
    analysis.check()
    return result_of(analysis)
