"""The foregrounds' spectra, and those of the moments that varying spectral indices add.

An index that departs from its mean by delta adds m delta P to the bands, where m is the derivative
of the SED and P is the foreground's Q + iU. That is the first-order moment of Chluba, Hill and
Abitbol 2017 (arXiv:1701.00274). The moments of one foreground are taken to have the spectra

    D_l^jk = rho_jk sqrt(D_l^j D_l^k),
    D_l^j = eps_j^2 P_l exp(tilt_j x + curvature x^2 +- asymmetry),    x = ln(l / pivot),

with + for E and - for B. P_l is a power law that is fitted to the foreground itself.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..power_laws import PowerLaws
from ..seds import ForegroundModel

# One scale multiplies the typical rms of all of a foreground's indices. Its prior is half a Cauchy
# distribution, whose long tail lets the data speak where a patch varies far more than is typical.
# It ends here, so that a variation that the bands cannot measure leaves a finite residual.
_MOST_OVER_TYPICAL = 10.0
# The rms of the Gaussian priors of atanh(rho), of the curvature and of the asymmetry. They are
# chosen, and not measured: at one sigma, rho is 0.54, and the others change the power by 16% at a
# factor of e from the pivot.
_CORRELATION, _CURVATURE, _ASYMMETRY = 0.6, 0.15, 0.15
# The tilt is this times the sinh of a unit Gaussian. That has the long tail which an index needs
# that varies mostly on small scales. It ends where the moments are white, or as much steeper.
_TILT, _MOST_TILT = 0.4, 2.7
# An index that varies on large scales leaves E as E, and one that varies on small scales shares it
# equally with B. So this share of each goes to the other, which is halfway.
_MIXED = 0.25


@dataclass(frozen=True)
class ForegroundSamples:
    """Samples of all that the fit varies. Each array has a row for each sample.

    Attributes
    ----------
    values
        (samples, indices): the mean of each spectral index.
    roots
        (samples, indices, indices): R, with R R^T = eps_j eps_k rho_jk. It joins no two
        foregrounds.
    tilts, curvatures, asymmetries
        (samples, indices). The indices of one foreground share the last two.
    """

    values: np.ndarray
    roots: np.ndarray
    tilts: np.ndarray
    curvatures: np.ndarray
    asymmetries: np.ndarray

    @property
    def variation(self) -> np.ndarray:
        """The rms of each index over the sky, which is the root of its mean eps^2."""
        return np.asarray(np.sqrt((self.roots**2).sum(axis=2).mean(axis=0)))

    def moment_power(self, model: ForegroundModel, laws: PowerLaws, ell: np.ndarray) -> np.ndarray:
        """The (samples, E and B, multipoles, indices) D_l of the moments, for an eps of 1."""
        power = laws.at(ell)[..., model.foreground_of_index]
        mixed = (1 - _MIXED) * power + _MIXED * power[::-1]
        x, signs = laws.logarithm(ell), np.array([1, -1])[:, None, None]
        shape = np.exp(x * (self.tilts[:, None, None] + x * self.curvatures[:, None, None]))
        return np.asarray(mixed * shape * np.exp(signs * self.asymmetries[:, None, None]))


class ForegroundPrior:
    """The prior, as a map from unit Gaussians to `ForegroundSamples`.

    An index that is not `free` keeps its prior's centre, and does not vary over the sky.

    Attributes
    ----------
    size
        The number of Gaussians that it takes.
    """

    def __init__(self, model: ForegroundModel, free: np.ndarray) -> None:
        self._centres = model.centres
        self._widths = free * np.array([index.width for index in model.indices])
        self._spreads = free * np.array([index.spread for index in model.indices])
        owners = np.where(self._spreads > 0, model.foreground_of_index, -1)
        self._groups = [np.flatnonzero(owners == k) for k in sorted(set(owners) - {-1})]
        self.size = int(np.count_nonzero(self._widths)) + sum(3 * len(k) + 1 for k in self._groups)

    def __call__(self, pulls: np.ndarray) -> ForegroundSamples:
        columns, count = iter(pulls.T), len(self._centres)
        values = np.tile(self._centres, (len(pulls), 1))
        for k in np.flatnonzero(self._widths):
            values[:, k] += self._widths[k] * next(columns)
        roots = np.zeros((len(pulls), count, count))
        tilts, curvatures, asymmetries = np.zeros((3, len(pulls), count))
        for group in self._groups:
            scale = np.tan(special.ndtr(next(columns)) * np.arctan(_MOST_OVER_TYPICAL))
            tilts[:, group] = np.clip(
                _TILT * np.sinh([next(columns) for _ in group]).T, -_MOST_TILT, _MOST_TILT
            )
            curvatures[:, group] = _CURVATURE * next(columns)[:, None]
            asymmetries[:, group] = _ASYMMETRY * next(columns)[:, None]
            roots[:, group[0], group[0]] = scale
            if len(group) == 2:
                # A uniform angle shares the variance between the dust's beta and its temperature.
                # Few bands cannot tell them apart, and yet they leave different residuals.
                angle = np.pi / 2 * special.ndtr(next(columns))
                rho, second = np.tanh(_CORRELATION * next(columns)), 2**0.5 * scale * np.sin(angle)
                roots[:, group[0], group[0]] *= 2**0.5 * np.cos(angle)
                roots[:, group[1], group] = (second * np.array([rho, np.sqrt(1 - rho**2)])).T
        return ForegroundSamples(
            values, self._spreads[:, None] * roots, tilts, curvatures, asymmetries
        )
