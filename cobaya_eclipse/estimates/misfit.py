"""How far the data lie from a model, range by range in l.

The test is on the coupled bandpowers, y against F c, so it needs no inverse of F. The power of few
modes is far from Gaussian, so each departure is turned into Gaussian sigma through the chi2
distribution of that many modes (Wilson and Hilferty 1931).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from ..spectra import names, pairs, to_vector
from .bandpowers import whitener
from .expansion import Expansion
from .products import Products
from .spans import Spans

# The chance that a sound sky fails in any range, were the ranges independent. It is about that of 3
# sigma. A lower one would let larger misfits pass.
_FALSE_ALARMS = 2e-3
# The share of a model's signal that it may miss by. Cosmologies that Planck allows, lensing codes
# and the iterative route's F each differ by a few percent.
_SLACK = 0.05
# A mask weights modes unevenly, which gives their power the long tail of this share of them. A
# smaller share makes the check more lenient where there are few modes.
_TAIL_MODES = 0.5
# Steps of Fisher scoring in a fit, at most. It ends once a step would gain less than this in chi2.
# That is a move of about 0.2 sigma. The limit on the steps only bounds the time.
_STEPS, _LEAST_GAIN = 20, 0.05
# The bins of the quoted chi2 are the narrowest that are nearly Gaussian and nearly independent:
# with at least so many modes each, and no eigenvalue of a spectrum's correlation matrix below this.
_LEAST_MODES, _LEAST_EIGENVALUE = 5.0, 0.25
# There are at most so many for each spectrum, so that a broad misfit is not lost among them. And
# there are at least so many simulations for each, if those give the covariance.
_MOST_BINS, _SIMULATIONS_PER_BIN = 20, 4


@dataclass(frozen=True)
class CoupledPower:
    """Vectors over every spectrum, from l = 2 to the end of `fiducial` and `total`.

    Attributes
    ----------
    excess
        (maps, values): y less its mean under the fiducial.
    mean
        The mean of the coupled power, noise and all.
    cross, simulations
        Whether it is of cross-spectra, and how many simulations gave `variance`, or 0.
    """

    fields: str
    fiducial: np.ndarray
    total: np.ndarray
    excess: np.ndarray
    response: np.ndarray
    variance: np.ndarray
    mean: np.ndarray
    cross: bool
    simulations: int

    @classmethod
    def of(cls, products: Products, expansion: Expansion) -> "CoupledPower":
        """The expansion gives the noise, and must have the products' fiducial."""
        stored, fields, count = products.statistics, products.fields, products.lmax - 1
        total, fiducial = expansion.total[:count], products.fiducial[2 : count + 2]
        signal = stored.fisher @ to_vector(fiducial, fields)
        mean = signal + stored.noise_bias + stored.signal_bias
        if products.cross:
            mean = stored.fisher @ to_vector(total, fields)
        matrices = stored.y - signal, stored.fisher, stored.variance
        return cls(fields, fiducial, total, *matrices, mean, products.cross, products.simulations)

    @classmethod
    def of_expansion(cls, expansion: Expansion, cross: bool) -> "CoupledPower":
        fields, total, fisher = expansion.fields, expansion.total, expansion.fisher
        fiducial, mean = expansion.fiducial[2 : len(total) + 2], fisher @ to_vector(total, fields)
        return cls(fields, fiducial, total, expansion.score, fisher, fisher, mean, cross, 0)


class Chi2(NamedTuple):
    """The bandpowers' chi2 at a best fit, and the probability to exceed it."""

    value: float
    dof: int
    probability: float


class Misfit:
    """The data against any model, in some spectra and between some multipoles.

    Parameters
    ----------
    first, upper_edges
        The narrowest bins.
    marginalised
        Whether the multipoles outside those bins are free.
    """

    def __init__(
        self,
        power: CoupledPower,
        spectra: Sequence[str],
        first: int,
        upper_edges: Sequence[int],
        marginalised: bool,
    ) -> None:
        self._power, fields = power, power.fields
        self._spectra, self._marginalised = spectra, marginalised
        self.spans = spans = Spans.of(fields, power.total, first, upper_edges)
        self._ell = ell = np.tile(np.arange(2, len(power.total) + 2), len(names(fields)))
        weights, whole = spans.weights, spans.variance(power.variance)
        free = marginalised & ((ell < first) | (ell > upper_edges[-1]))
        if free.any():
            rows, weights = whitener(power.response[np.ix_(free, free)]), weights.copy()
            weights[..., free] -= weights @ power.response[:, free] @ rows.T @ rows
        variance = (weights @ power.variance * weights).sum(axis=-1)
        self._weights = weights
        # Where the mask or the marginalisation leaves a millionth of the modes, all is rounding.
        self.tested = (
            np.isin(names(fields), spectra)[:, None] & (variance > 1e-6 * whole) & (whole > 0)
        )
        self._variance = np.where(variance > 0, variance, 1)
        self._excess, self._response = (
            np.moveaxis(weights @ power.excess.T, -1, 0),
            weights @ power.response,
        )
        # For the auto-spectra, which come first: the mean power of the modes that are left.
        mean = spans.weights @ power.mean * self._variance / np.where(whole > 0, whole, 1)
        self._mean = np.where(mean > 0, mean, 1)[: len(fields)]
        self.limit = float(-special.ndtri(_FALSE_ALARMS / 2 / max(self.tested.sum(), 1)))

    @property
    def maps(self) -> int:
        return len(self._excess)

    @property
    def lmax(self) -> int:
        return len(self._power.total) + 1

    def _change(self, dl: np.ndarray) -> np.ndarray:
        return to_vector(dl[2 : self.lmax + 1] - self._power.fiducial, self._power.fields)

    def _scatter(self, change: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (spectra, spans) variance and number of modes, for a sky this far from the fiducial.

        The variance follows the power. Where that leaks in from a few bright modes, it is theirs.
        """
        rows, cols = pairs(self._power.fields)
        growth = np.maximum(1 + self._response[: len(self._mean)] @ change / self._mean, 1e-3)
        scale = np.sqrt(growth * np.maximum(growth, 1))
        sky_modes = (2 * self._ell + 1) * self._sky_share
        leaked = 2 * self._response**2 @ (np.maximum(change, 0) ** 2 / np.maximum(sky_modes, 1))
        autos = self._variance[: len(growth)]
        scale = np.maximum(scale, np.sqrt(1 + leaked[: len(growth)] / autos) * (growth > 1))
        modes = 2 * (growth * self._mean / scale) ** 2 / autos
        return self._variance * scale[rows] * scale[cols], np.minimum(modes[rows], modes[cols])

    @property
    def _sky_share(self) -> float:
        """The share of all modes that the widest range measures."""
        modes = (2 * self._mean[:, -1] ** 2 / self._variance[: len(self._mean), -1]).min()
        return float(min(1, modes / ((self.spans.high[-1] + 1) ** 2 - self.spans.low[-1] ** 2)))

    def sigmas(self, dl: np.ndarray, which: int) -> np.ndarray:
        """(spectra, spans): by how many Gaussian sigma one map lies above this sky."""
        power, change = self._power, self._change(dl)
        variance, modes = self._scatter(change)
        gap = self._excess[which] - self._response @ change
        signal = self._response @ to_vector(dl[2 : self.lmax + 1], power.fields)
        slack = _SLACK * (np.abs(signal) + np.abs(self._response @ change))
        pull = np.sign(gap) * np.maximum(np.abs(gap) - slack, 0) / np.sqrt(variance)
        # Only an auto-spectrum's power cannot fall below zero. Any other has a long tail each way.
        bounded = (
            (np.arange(len(gap)) < len(power.fields))[:, None] & (pull < 0) & (not power.cross)
        )
        count = np.maximum(np.where(bounded, modes, _TAIL_MODES * modes), 1)
        step = np.cbrt(1 + np.where(bounded, pull, np.abs(pull)) * np.sqrt(2 / count)) - 1
        size = np.abs(step + 2 / (9 * count)) / np.sqrt(2 / (9 * count))
        if power.simulations:  # Student's t, for a sample variance with the kurtosis of few modes
            dof = np.maximum((power.simulations - 1) / (1 + 6 / count), 1)
            size = np.sqrt((dof - 0.5) * np.log1p(size**2 / dof))
        return np.asarray(np.sign(pull) * size * self.tested)

    def _correlation(self, used: np.ndarray) -> np.ndarray:
        """The correlation matrix, under the fiducial, of the (spectra, spans) that are `used`."""
        rows = self._weights[used] / np.sqrt(self._variance[used])[:, None]
        return np.asarray(rows @ self._power.variance @ rows.T)

    @property
    def _narrowest(self) -> np.ndarray:
        """(spectra, spans): true at the tested bins, which do not overlap."""
        return np.asarray(self.tested & (np.arange(len(self.spans.low)) < self.spans.finest))

    def _suits_chi2(self, modes: np.ndarray) -> bool:
        used, simulations = self._narrowest, self._power.simulations
        if self.spans.finest > _MOST_BINS or 0 < simulations < _SIMULATIONS_PER_BIN * used.sum():
            return False
        each = (used & row[:, None] for row in np.eye(len(used), dtype=bool))
        least = (np.linalg.eigvalsh(self._correlation(part)).min(initial=1) for part in each)
        return modes[used].min(initial=np.inf) >= _LEAST_MODES and min(least) >= _LEAST_EIGENVALUE

    def chi2(self, dl: np.ndarray, fitted: int) -> Chi2:
        """The first map's, for a sky in which so many parameters were `fitted`.

        The covariance is that of this sky, and not the fiducial's.
        """
        change, spans, power = self._change(dl), self.spans, self._power
        variance, modes = self._scatter(change)
        if spans.finest > 1 and not self._suits_chi2(modes):
            edges = spans.high[: spans.finest]
            wider = [*edges[1:-2:2], edges[-1]]
            coarser = Misfit(power, self._spectra, spans.low[0], wider, self._marginalised)
            return coarser.chi2(dl, fitted)
        pulls, autos = (
            (self._excess[0] - self._response @ change) / np.sqrt(variance),
            len(power.fields),
        )
        scatter = np.sqrt(2 / np.maximum(modes[:autos], 1))
        pulls[:autos] = (np.cbrt(1 + pulls[:autos] * scatter) - 1) * 3 / scatter + scatter / 3
        white = whitener(self._correlation(self._narrowest)) @ pulls[self._narrowest]
        value, dof = float(white @ white), max(len(white) - fitted, 1)
        if (spare := power.simulations - len(white)) > 0:  # Hotelling's T^2
            scaled = value * spare / (dof * (power.simulations - 1))
            return Chi2(value, dof, float(special.fdtrc(dof, spare, scaled)))
        return Chi2(value, dof, float(special.chdtrc(dof, value)))

    def fit(
        self, model: Callable[[np.ndarray], np.ndarray], ranges: np.ndarray, which: int
    ) -> np.ndarray:
        """The parameters at which a model's D_l fits one map best.

        `ranges` has a row for each parameter: its start, its least and its greatest value.
        """
        if not len(ranges) or not self.tested.any():
            return np.array(ranges, float).reshape(-1, 3)[:, 0]
        from scipy.optimize import lsq_linear  # slow to import

        values, low, high = np.array(ranges, float).T
        used = self._narrowest
        response, steps = self._response[used], 1e-4 * np.eye(len(values))
        for _ in range(_STEPS):
            change = self._change(model(values))
            errors = np.sqrt(self._scatter(change)[0][used])
            slopes = (
                np.transpose([self._change(model(values + offset)) - change for offset in steps])
                / 1e-4
            )
            design = response @ slopes / errors[:, None]
            gap = (self._excess[which][used] - response @ change) / errors
            step = lsq_linear(design, gap, (low - values, high - values), "bvls").x
            if gap @ gap - ((gap - design @ step) ** 2).sum() < _LEAST_GAIN:
                break
            # Parameters that scale one another make a whole step overshoot, so the best part of it
            # is taken.
            trials = values + np.outer(0.5 ** np.arange(6), step)
            moved = np.array([self._change(model(trial)) - change for trial in trials])
            values = trials[((gap - moved @ response.T / errors) ** 2).sum(axis=1).argmin()]
        return np.asarray(values)
