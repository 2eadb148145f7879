"""The bands' gains and polarisation angles, as the bright foregrounds show them.

A band whose gain is wrong by g, and whose angle by a, holds exp(g + 2ia) times its sky, in Q + iU.
So the bands hold d = G A s + m u + n, where G is diagonal with those factors, and u are the moments
of varying indices. The combinations that cancel the sky s measure G. The fit takes Gauss-Newton
steps in g, a and the mean indices, under their Gaussian priors, with s at its Wiener estimate.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..spectra import diagonal, outer
from .sampling import FURTHEST_PULL
from .seds import ForegroundModel

# The fit ends at a step that would gain less than this in chi2, which is a step of 0.03 sigma. The
# limit on the number of steps only bounds the time.
_MOST_STEPS, _CONVERGED_CHI2 = 60, 1e-3
# The rms of an index stays within these multiples of its typical one. It is updated by factors, so
# it could not return from zero; and 20 times would be an rms of 1 in the dust's beta.
_VARIATION_RANGE = (0.01, 20.0)
# The errors that are marginalised are this many times the fit's, since that takes the moments as
# even over the sky. They cost so few modes that the margin hardly widens r.
_MARGIN = 2.0


class BandProducts(NamedTuple):
    """The bands' complex maps or harmonics, in some groups of pixels or multipoles.

    Attributes
    ----------
    products
        (groups, bands, bands): the mean of d d^H / 2.
    noise
        (groups, bands): the noise in its diagonal.
    modes
        (groups,): the number of real values in each group, of one band.
    """

    products: np.ndarray
    noise: np.ndarray
    modes: np.ndarray

    def times(self, factors: np.ndarray) -> "BandProducts":
        """Return the products with each band multiplied by a complex factor."""
        products = self.products * np.outer(factors, factors.conj())
        return BandProducts(products, self.noise * np.abs(factors) ** 2, self.modes)

    def halves(self) -> list["BandProducts"]:
        """Split the groups into their first half and the rest."""
        middle = len(self.modes) // 2
        spans = slice(middle), slice(middle, None)
        return [BandProducts(*(rows[span] for rows in self)) for span in spans]


@dataclass(frozen=True)
class Calibration:
    """The posterior of each band's g + 2ia, with the angle in radians.

    Attributes
    ----------
    mean
        (bands,): the posterior mean.
    modes
        (bands, modes): the error of that mean is these times real unit Gaussians.
    pulls
        (gain and angle, bands): the mean over the stated error.
    chi2
        The chi2 of the combinations of bands that hold no sky, plus that of the priors.
    """

    mean: np.ndarray
    modes: np.ndarray
    pulls: np.ndarray
    chi2: float

    @classmethod
    def known(cls, bands: int) -> "Calibration":
        return cls(
            np.zeros(bands, complex), np.zeros((bands, 0), complex), np.zeros((2, bands)), 0.0
        )

    def of_band(self, band: int) -> str:
        gain, degrees = np.round(
            [np.expm1(self.mean[band].real), np.degrees(self.mean[band].imag / 2)], 6
        )
        return f"a gain error of {gain:+.2g} and an angle error of {degrees:+.2g} degrees"

    def cmb_gain_error(self, weights: np.ndarray) -> float:
        """Return the error of the gain of a map which gives the bands' CMB these weights."""
        return float(np.linalg.norm(weights @ self.modes.real) / _MARGIN)


def turned(vectors: np.ndarray, phases: np.ndarray | complex) -> np.ndarray:
    """(Q and U values, ...) data vectors whose Q + iU is multiplied by complex factors."""
    q, u = np.split(vectors, 2)
    polarisation = (q + 1j * u) * phases
    return np.concatenate([polarisation.real, polarisation.imag])


def _adjoint(matrices: np.ndarray) -> np.ndarray:
    return np.asarray(matrices.conj().mT)


def _wiener_filter(power: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """S (S + N)^-1, where the signal S is as much of `power` as exceeds the noise N."""
    root = np.linalg.cholesky(noise)
    whitening = np.linalg.inv(root)
    values, vectors = np.linalg.eigh(whitening @ power @ _adjoint(whitening))
    shares = 1 - 1 / np.maximum(values, 1)
    return np.asarray(root @ (vectors * shares[:, None]) @ _adjoint(vectors) @ whitening)


def fit_calibration(model: ForegroundModel, data: BandProducts, errors: np.ndarray) -> Calibration:
    """Fit the gains and angles, under (gain and angle, bands) `errors` as their priors' widths.

    Those of the gains are fractions, and those of the angles are in degrees.
    """
    rms, columns, count = np.sqrt(data.noise), model.mixing_columns, len(model.bands)
    products, typical = data.products / outer(rms), np.array([k.spread for k in model.indices])
    stated = np.flatnonzero(errors.ravel())
    own, of_indices = slice(len(stated)), slice(len(stated), None)
    per_pull = np.hstack([np.diag(errors[0]), np.diag(2j * np.radians(errors[1]))])[:, stated]
    widths = np.array([index.width for index in model.indices])
    pulls, variation = np.zeros(len(stated) + len(widths)), np.ones(len(widths))
    power = np.zeros((len(rms), len(widths)))
    for step in range(_MOST_STEPS):
        values = model.centres + widths * pulls[of_indices]
        gains = np.exp(per_pull @ pulls[own])[:, None] / rms[..., None]
        mixing, derivatives = (
            gains * model.mixing(list(values)),
            gains * model.sed_derivatives(values),
        )
        norms = np.linalg.norm(mixing, axis=1, keepdims=True)
        moments = derivatives * typical * np.sqrt(power)[:, None]
        inverse = np.linalg.inv(np.eye(count) + moments * variation**2 @ _adjoint(moments))
        mixing = mixing / norms
        noise = np.linalg.inv(_adjoint(mixing) @ inverse @ mixing)
        weights = noise @ _adjoint(mixing) @ inverse
        cancelling = inverse - inverse @ mixing @ weights
        wiener = _wiener_filter(weights @ products @ _adjoint(weights), noise) @ weights

        # Each pull adds to the bands one column of `targets`, times a sky that one row of `sources`
        # estimates from their values. So its sums over pairs of bands split into two factors.
        amplitudes = (wiener / norms.mT)[:, columns]
        of_factors = np.broadcast_to(per_pull, (len(rms), *per_pull.shape))
        targets = np.concatenate([of_factors, derivatives * widths], axis=2)
        sources = np.concatenate([(mixing @ wiener)[:, stated % count], amplitudes], axis=1)
        cancelled, with_bands = cancelling @ targets, sources @ products
        gradient = data.modes @ (with_bands * cancelled.mT).sum(axis=2).real - pulls
        fisher = sum(
            modes * (_adjoint(left) @ target * (right @ _adjoint(source)).T).real
            for modes, left, target, right, source in zip(
                data.modes, cancelled, targets, with_bands, sources, strict=True
            )
        )
        precision = fisher + np.eye(len(pulls))
        change = np.linalg.solve(precision, gradient)
        pulls += change / np.abs(change[of_indices]).max(initial=1)
        pulls[of_indices] = pulls[of_indices].clip(-FURTHEST_PULL, FURTHEST_PULL)

        # Each rms moves by the ratio of the power that is measured in its moment to that expected.
        seen = _adjoint(moments) @ cancelling
        measured = data.modes @ diagonal(seen @ products @ _adjoint(seen)).real
        expected = data.modes @ diagonal(seen @ moments).real
        ratio = np.where(expected > 0, measured / np.maximum(expected, 1e-300), 1)
        variation = (variation * np.sqrt(np.abs(ratio))).clip(*_VARIATION_RANGE)
        power = diagonal(amplitudes @ products @ _adjoint(amplitudes)).real
        if step and change @ gradient < _CONVERGED_CHI2:
            break
    chi2 = data.modes @ diagonal(cancelling @ products).sum(axis=1).real + pulls @ pulls
    # Where the foregrounds are far above the noise, rounding can leave the Fisher matrix
    # indefinite. So the covariance's triangular root is found without forming the covariance.
    information, axes = np.linalg.eigh((precision + precision.T) / 2)
    root = np.linalg.qr((axes[own] / np.sqrt(np.maximum(information, 1))).T).R.T
    root = root * np.sign(root.diagonal())
    every = np.zeros(errors.size)
    every[stated] = pulls[own]
    return Calibration(
        per_pull @ pulls[own], _MARGIN * per_pull @ root, every.reshape(2, -1), float(chi2)
    )


def gain_drifts(model: ForegroundModel, data: BandProducts, error: float) -> np.ndarray:
    """For each band, in sigma, by how much its gain is higher on large scales than on small ones.

    The groups of `data` are of rising multipoles. Each half of them gets its own gains, under a
    prior of this `error`, and its own indices, since those do vary with scale. The significance is
    that of a difference which lies in one band alone.
    """
    count, means, covariances = len(model.bands), [], []
    spare = count - 1 - len(model.components)
    for half in data.halves():
        fit = fit_calibration(model, half, np.outer([error, 0], np.ones(count)))
        # Noise that is understated on these scales widens the errors.
        excess = max(fit.chi2 / half.modes.sum() / max(spare, 1), 1)
        means.append(fit.mean.real)
        covariances.append(excess * fit.modes.real @ fit.modes.real.T / _MARGIN**2)
    precision = np.linalg.inv(np.sum(covariances, axis=0))
    return np.asarray(precision @ (means[0] - means[1]) / np.sqrt(precision.diagonal()))
