"""Corrections of y, b and the covariance for what the weights did not know."""

from dataclasses import replace

import numpy as np

from ..engine.statistics import Statistics
from ..spectra import names, outer, to_vector


def _estimated(statistics: Statistics, dl: np.ndarray, fields: str) -> np.ndarray:
    """The values of (..., multipoles, fields, fields) spectra that the statistics have."""
    return to_vector(dl[..., 2 : len(statistics.fisher) // len(names(fields)) + 2, :, :], fields)


def with_true_noise(
    statistics: Statistics, fields: str, scatter: np.ndarray, pairs: int
) -> Statistics:
    """The statistics of the data alone, with the bias and the covariance of their true noise.

    Parameters
    ----------
    statistics
        Their maps end with `pairs` draws of the true noise, and as many of the isotropic
        approximation that the weights assumed.
    scatter
        (multipoles, fields): the true variance of each auto-spectrum over the approximation's.
    """
    own = len(statistics.coupled_power) - 2 * pairs
    data, true, approximate = np.split(statistics.coupled_power, [own, own + pairs])
    missed = (true - approximate).sum(axis=0) / max(pairs, 1)
    chi2, of_true, of_approximate = np.split(statistics.chi2, [own, own + pairs], axis=1)
    growth = _estimated(statistics, outer(np.sqrt(scatter)), fields)
    return replace(
        statistics,
        coupled_power=data,
        noise_bias=statistics.noise_bias + missed,
        auto_bias=statistics.auto_bias + missed,
        variance=statistics.variance * outer(np.sqrt(growth)),
        chi2=chi2 - (of_true - of_approximate).sum(axis=1, keepdims=True) / max(pairs, 1),
    )


def chi2_scatter(statistics: Statistics, pairs: int) -> float:
    """The rms of chi2 among the draws of the true noise, as `with_true_noise` takes them."""
    return float(statistics.chi2[0, -2 * pairs : -pairs].std()) if pairs else 0.0


def without_spectra(statistics: Statistics, fields: str, dl: np.ndarray) -> Statistics:
    """Subtract from each map the mean power of its (maps, multipoles, fields, fields) spectrum.

    Any simulations, which follow the maps, stay as they are.
    """
    power = statistics.coupled_power.copy()
    power[: len(dl)] -= _estimated(statistics, dl, fields) @ statistics.fisher
    return replace(statistics, coupled_power=power)
