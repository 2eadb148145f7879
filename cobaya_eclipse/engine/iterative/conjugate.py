"""Solves with K = I + s^T A s by conjugate gradients, never forming it."""

from dataclasses import dataclass

import numpy as np

from ...errors import EclipseError
from ...spectra import root
from ..dense.harmonic import LEAST_SIGNAL
from ..dense.tiles import Tiles
from ..indexing import Modes
from ..transform import ByMultipole
from .multilevel import HiddenSky
from .operator import Operator

# The weights of the preconditioner's dense block and of its diagonal, found by trial.
_DENSE_WEIGHT, _DIAGONAL_WEIGHT = 6.0, 2.0
MOST_STEPS = 3000


@dataclass(frozen=True)
class Solution:
    """A packed vector with the beam and the D_l factor, as `Solver.filter` gives u.

    `error` estimates the squared error left in the metric of K, which is that of chi2.
    """

    filtered: np.ndarray
    steps: int
    error: float
    chi2: float = np.nan


def _error_left(gains: list[float]) -> float:
    """What the steps to come would gain, if that falls as it has of late.

    The shorter of the two windows notices a slow tail that has only just begun.
    """

    def extrapolated(window: int) -> float:
        recent, earlier = sum(gains[-window:]), sum(gains[-2 * window : -window])
        if len(gains) < 2 * window or recent > 0.9 * earlier:
            return np.inf
        return recent * max(recent / (earlier - recent), 0.2)

    longer = max(4, len(gains) // 5)
    return max(extrapolated(longer), extrapolated(longer // 2))


class ConjugateSolver:
    """Solves under one fiducial. Any number of threads may share it."""

    def __init__(self, operator: Operator, dl: np.ndarray) -> None:
        self.operator, instrument, ell = operator, operator.instrument, operator.transform.ell
        self._root = s = root(instrument.observed(dl), LEAST_SIGNAL / operator.greatest.max())
        kept = (np.arange(len(s)) >= operator.lmin)[:, None, None]
        self._s = ByMultipole(s * kept, ell)
        self._inverse_s = ByMultipole(np.linalg.inv(s) * kept, ell)
        self._response = instrument.response[ell].T * operator.transform.real
        power = s**2
        self.signal_to_noise = np.einsum("lgf,g->lf", power, operator.typical)
        self._hidden = HiddenSky(operator, 1 / (np.linalg.inv(s) ** 2).sum(axis=1))
        # What the spots leave is scaled halfway between the hidden sky and the observed.
        spread = 1 / (self._hidden.covered + 1 / (1 + self.signal_to_noise))
        self._scale = _DIAGONAL_WEIGHT * (np.sqrt(spread) / (1 + self.signal_to_noise))[ell].T
        self._jacobi = 1 / (1 + 1.5 * np.einsum("lgf,g->lf", power, operator.greatest))[ell].T
        self._start = (self.signal_to_noise / (1 + self.signal_to_noise))[ell].T

        # The first entries of the dense block stand for the patterns' amplitudes, if any.
        modes, patterns = operator.dense, operator.patterns
        below, count = patterns.shape
        matrix = modes.times((s * kept).swapaxes(1, 2), operator.dense_block)
        matrix[:count] = patterns.T @ operator.dense_block[:below]
        mixed = modes.times((s * kept).swapaxes(1, 2), matrix.T)
        mixed[:count] = patterns.T @ matrix.T[:below]
        mixed[np.diag_indices(modes.size)] += np.where(
            np.arange(modes.size) < count, operator.slack, 1
        )
        inverse = Tiles(modes.size)
        inverse.set_columns(np.arange(modes.size), mixed)
        inverse.cholesky()
        inverse.invert_factor()
        inverse.square()
        self.dense_inverse = inverse.corner(0, modes.size)
        self._low = np.s_[:, operator.dense_places]
        self._below = np.s_[:, operator.dense_places[: below // modes.width]]

    def _mapped(
        self, above: ByMultipole, below: np.ndarray, packed: np.ndarray, transposed: bool = False
    ) -> np.ndarray:
        """One matrix for each multipole from the cut on, and one for all the entries below it."""
        result, below = above(packed, transposed), below.T if transposed else below
        if below.size:
            entries = packed[self._below].T.ravel()
            found = np.pad(below @ entries[: below.shape[1]], (0, len(entries) - len(below)))
            result[self._below] = found.reshape(-1, len(packed)).T
        return result

    def _to_sky(self, vector: np.ndarray) -> np.ndarray:
        """s v."""
        return self._mapped(self._s, self.operator.patterns, vector)

    def _from_sky(self, sky: np.ndarray) -> np.ndarray:
        """s^T a."""
        return self._mapped(self._s, self.operator.patterns, sky, transposed=True)

    def _times_k(self, vector: np.ndarray, threads: int) -> np.ndarray:
        result = self._from_sky(self.operator(self._to_sky(vector), threads))
        low = result[self._below] + self.operator.slack * vector[self._below]
        result += vector
        result[self._below] = low
        return result

    def _dense_step(self, residual: np.ndarray) -> np.ndarray:
        step = self.dense_inverse @ residual[self._low].T.ravel()
        return np.asarray(step.reshape(-1, len(residual)).T)

    def _precondition(self, residual: np.ndarray, threads: int) -> np.ndarray:
        result = residual * self._scale
        result[self._low] = _DENSE_WEIGHT * self._dense_step(residual)
        if self._hidden.covered.any():
            back = self._inverse_s, self.operator.mimic
            sky = self._hidden(self._mapped(*back, residual, transposed=True), threads)
            result += self._mapped(*back, sky)
        return np.asarray(result)

    def _solve(
        self, vector: np.ndarray, residual: np.ndarray, tolerance: float, threads: int
    ) -> tuple[int, float]:
        """Improve `vector` in place, until its estimated error is within `tolerance`."""
        direction = self._precondition(residual, threads)
        size, gains = float(np.vdot(residual, direction)), []
        for step in range(1, MOST_STEPS + 1):
            if size < 1e-7 * tolerance:  # as after one step, where the dense block is all of K
                return step - 1, size
            image = self._times_k(direction, threads)
            length = size / float(np.vdot(direction, image))
            vector += length * direction
            residual -= length * image
            # Each step lowers the squared error by length * size (Hestenes and Stiefel 1952).
            gains.append(length * size)
            if (left := _error_left(gains)) < tolerance:
                return step, left
            improved, before = self._precondition(residual, threads), size
            size = float(np.vdot(residual, improved))
            if not size >= 0:
                break
            direction *= size / before
            direction += improved
        raise EclipseError(
            f"route: iterative did not converge in {step} steps. Above l = "
            f"{self.operator.dense.lmax} the signal is up to "
            f"{self.signal_to_noise[self.operator.dense.lmax :].max():.0e} times the noise. Check "
            "the units of the noise, or set regularising_noise_uK_arcmin to bring that under 1e4."
        )

    def _finish(self, vector: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """b s^-T v, after one more step: Jacobi's, which gives faint modes their digits, and in
        the dense block an exact one."""
        step = self._jacobi * residual
        step[self._low] = self._dense_step(residual)
        return np.asarray(self._response * self._inverse_s(vector + step, True))

    def _wiener(
        self, data: np.ndarray, tolerance: float, threads: int
    ) -> tuple[np.ndarray, np.ndarray, int, float, float]:
        operator = self.operator
        maps = operator.without_templates(operator.transform.paint(data))
        weighted = operator.weigh(maps)
        wanted = self._from_sky(operator.transform.analyse(weighted, threads))
        vector, residual = np.zeros_like(wanted), wanted.copy()
        steps, error = self._solve(vector, residual, tolerance, threads)
        chi2 = float(np.vdot(maps, weighted) - np.vdot(vector, wanted + residual))
        return vector, residual, steps, error, chi2

    def filter(self, data: np.ndarray, tolerance: float, threads: int = 1) -> Solution:
        """u = Y^T C^-1 x of one data vector."""
        vector, residual, steps, error, chi2 = self._wiener(data, tolerance, threads)
        return Solution(self._finish(vector, residual), steps, error, chi2)

    def most_likely_sky(self, data: np.ndarray, tolerance: float, threads: int = 1) -> np.ndarray:
        """The packed Wiener estimate of the map's signal, with its beam."""
        return self._to_sky(self._wiener(data, tolerance, threads)[0])

    def apply(self, packed: np.ndarray, tolerance: float, threads: int = 1) -> Solution:
        """M a, for a packed vector in units of the root of D_l."""
        sky = self._response * packed
        vector = self._start * self._inverse_s(sky)
        residual = self._from_sky(self.operator(sky - self._to_sky(vector), threads)) - vector
        steps, error = self._solve(vector, residual, tolerance, threads)
        return Solution(self._finish(vector, residual), steps, error)

    def low_matrix(self, low: Modes) -> np.ndarray:
        """M at some of the dense block's modes, were there no signal above that block."""
        operator, (below, count) = self.operator, self.operator.patterns.shape
        modes, span, block = operator.dense, operator.dense.span(low), operator.dense_block
        kept = (np.arange(len(self._root)) >= operator.lmin)[:, None, None]
        link = modes.times((self._root * kept).swapaxes(1, 2), block[:, span])
        link[:count] = operator.patterns.T @ block[:below, span]
        # s^T M = K^-1 s^T A, which does not cancel where the signal is strong.
        back = np.linalg.inv(self._root).swapaxes(1, 2)
        matrix = low.times(back, (self.dense_inverse @ link)[span])
        response = operator.instrument.response[low.ell].reshape(-1, 1)
        return np.asarray(response * (matrix + matrix.T) / 2 * response.T)
