"""What wrong mean indices, gains and angles leak into the cleaned map.

Each leaves a filtered copy of a foreground, and a wrong angle also turns the CMB's E into B. Those
are a few known maps with uncertain amplitudes, and the map's covariance takes them as such.
"""

import numpy as np

from ..calibration import turned
from .fit import SkyFit
from .forecast import Goal

# The fit looks at other sky than r comes from. The mean of an index differs between the two by
# about this share of its rms.
_MEAN_OVER_RMS = 0.5


def leak_modes(fit: SkyFit, goal: Goal) -> np.ndarray:
    """Return the leaks as (Q and U values, modes), whose amplitudes have unit variance."""
    maps, foregrounds, weights = fit.maps, fit.foregrounds, fit.forecast.weights
    survey, samples, model = maps.survey, foregrounds.posterior.samples, foregrounds.model
    ell, kept = survey.transform.ell, np.tile(fit.forecast.kept, 2)
    cmb, *separated = map(maps.combined, weights.separation.swapaxes(0, 1))

    # A map that shared noise with the cleaned one would take some of that noise away. So each
    # foreground is made independent of it, as its Wiener estimate is.
    signal = goal.signal_cl(survey.lmax)
    shared = np.einsum("lkb,lb->kl", weights.separation, weights.separation[:, 0] * survey.noise.cl)
    skies = [
        (sky - (covariance / (signal + shared[0]))[:, ell] * cmb) * mapped[ell]
        for sky, covariance, mapped in zip(
            separated, shared[1:], foregrounds.mapped_share.T, strict=True
        )
    ]
    skies.insert(0, (signal / (signal + shared[0]))[:, ell] * cmb)

    def leaked(factors: np.ndarray) -> np.ndarray:
        """The sum of the CMB and the foregrounds, with (multipoles, components) factors."""
        packed = np.einsum("kc,cfk->fk", (weights.beam[:, None] * factors)[ell], skies)
        return np.asarray(survey.vector(packed)[kept])

    departures = samples.values - foregrounds.posterior.values
    covariance = departures.T @ departures / len(departures)
    values, axes = np.linalg.eigh(covariance + np.diag((_MEAN_OVER_RMS * samples.variation) ** 2))
    leakage = weights.on_sky @ model.sed_derivatives(foregrounds.posterior.values)
    owners = np.eye(len(skies))[model.mixing_columns]
    modes = [
        leaked(leakage * axis @ owners) for axis in (axes * np.sqrt(np.abs(values))).T if axis.any()
    ]
    for change in fit.calibration.modes.T:
        factors = weights.on_sky * change @ foregrounds.mixing
        factors.real[:, 0] = 0  # the CMB's own gain is no leak
        modes.append(leaked(factors.real) + turned(leaked(factors.imag), 1j))
    return np.reshape([mode for mode in modes if mode.any()], (-1, kept.sum())).T
