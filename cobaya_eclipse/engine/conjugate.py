"""The iterative route: solves with K = I + s^T A s by conjugate gradients, never forming it."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..errors import EclipseError
from ..spectra import root
from .basis import Basis
from .harmonic import LEAST_SIGNAL
from .indexing import Modes
from .instrument import Instrument
from .tiles import SERIAL, Tiles
from .transform import ByMultipole, Transform
from .weighting import Weighting

# K is inverted up to this multipole, to precondition the solves; or whole, up to this order.
DENSE_LMAX = 32
WHOLE_ORDER = 4500
# The dense block's weight beside the diagonal part, found by trial.
_DENSE_WEIGHT = 20.0
MOST_STEPS = 3000
# The error left is estimated from the progress of this many steps.
_WINDOW = 10


@dataclass(frozen=True)
class Solution:
    """A packed vector with the beam and the D_l factor, as `Solver.filter` gives u.

    `error` estimates the squared error left in the metric of K, which is that of chi2.
    """

    filtered: np.ndarray
    steps: int
    error: float
    chi2: float = np.nan


def dense_modes(instrument: Instrument, lmin: int) -> Modes:
    """Those of the preconditioner's block, where the multipoles below `lmin` are cut."""
    whole = Modes(instrument.pixels.fields, 2, instrument.lmax)
    last = min(max(DENSE_LMAX, lmin + 6), whole.lmax)
    return whole if whole.size <= WHOLE_ORDER else Modes(whole.fields, 2, last)


def check_noise(instruments: Sequence[Instrument]) -> None:
    for instrument in instruments:
        if instrument.dense or not instrument.noisy:
            raise EclipseError(
                "route: iterative needs noise in every pixel, and takes no noise_covariance. Give "
                "a noise level or a noise_map, set regularising_noise_uK_arcmin, or use route: "
                "auto."
            )


class Operator:
    """A = Y^T N^-1 Y of one instrument, with its templates marginalised.

    `patterns` are (modes below a cut, patterns) harmonic amplitudes. They take the place of
    the sky at those modes, with infinite variance.
    """

    def __init__(self, instrument: Instrument, patterns: np.ndarray | None = None) -> None:
        self.instrument, self.patterns = instrument, patterns
        pixels, size = instrument.pixels, 0 if patterns is None else len(patterns)
        self.transform = transform = Transform(pixels, instrument.lmax)
        self.lmin = round((size / len(pixels.fields) + 4) ** 0.5)
        self.dense = dense_modes(instrument, self.lmin)
        self.dense_places = transform.places(self.dense)

        inverse = instrument.blockwise(np.linalg.inv)
        self._diagonal = transform.paint(inverse.diagonal())
        rest = (inverse - sparse.diags_array(inverse.diagonal())).tocoo()
        rest.eliminate_zeros()
        rows, cols, shape = (
            transform.place[rest.row],
            transform.place[rest.col],
            (self._diagonal.size,) * 2,
        )
        self._mixing = sparse.csr_array((rest.data, (rows, cols)), shape) if rest.nnz else None
        weighted = instrument.weighted_templates(inverse)[1]
        self._removed = np.array([transform.paint(vector).ravel() for vector in weighted.T])
        # The weight of one mode of each field: where it is typical, and where it is greatest.
        weights = [inverse.diagonal()[span] / pixels.area for span in pixels.spans]
        self.typical = np.array([np.mean(one) for one in weights])
        self.greatest = np.array([np.max(one) for one in weights]) * (1 + bool(rest.nnz))

    @property
    def whole(self) -> bool:
        """Whether the dense block is all of K."""
        return self.dense.lmax == self.instrument.lmax

    def weigh(self, maps: np.ndarray) -> np.ndarray:
        """N^-1 x."""
        result = maps * self._diagonal
        if self._mixing is not None:
            result += (self._mixing @ maps.ravel()).reshape(maps.shape)
        if self._removed.size:
            result -= ((self._removed @ maps.ravel()) @ self._removed).reshape(maps.shape)
        return np.asarray(result)

    def without_templates(self, maps: np.ndarray) -> np.ndarray:
        """So that a huge monopole does not cost chi2 its digits."""
        templates, place = self.instrument.templates, self.transform.place
        maps.ravel()[place] -= templates @ (templates.T @ maps.ravel()[place])
        return maps

    def __call__(self, packed: np.ndarray, threads: int = 1) -> np.ndarray:
        return self.transform.analyse(
            self.weigh(self.transform.synthesise(packed, threads)), threads
        )

    @cached_property
    def dense_block(self) -> np.ndarray:
        """A at the modes `dense`."""
        weighting = Weighting(self.instrument, Basis(self.instrument.pixels, self.dense), SERIAL)
        return weighting.matrix().corner(0, self.dense.size)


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
        self._scale = (1 + self.signal_to_noise)[ell].T ** -0.5
        self._jacobi = 1 / (1 + 1.5 * np.einsum("lgf,g->lf", power, operator.greatest))[ell].T
        self._start = (self.signal_to_noise / (1 + self.signal_to_noise))[ell].T

        # The first entries of the dense block stand for the patterns' amplitudes, if any.
        modes, patterns = operator.dense, operator.patterns
        self._patterns = np.zeros((0, 0)) if patterns is None else patterns
        below, count = self._patterns.shape
        matrix = modes.times((s * kept).swapaxes(1, 2), operator.dense_block)
        matrix[:count] = self._patterns.T @ operator.dense_block[:below]
        mixed = modes.times((s * kept).swapaxes(1, 2), matrix.T)
        mixed[:count] = self._patterns.T @ matrix.T[:below]
        # A pattern that the templates already hold has no weight, and this prior keeps K regular.
        self._slack = 1e-9 * mixed.diagonal()[:count].mean() if count else 0.0
        mixed[np.diag_indices(modes.size)] += np.where(
            np.arange(modes.size) < count, self._slack, 1
        )
        inverse = Tiles(modes.size)
        inverse.set_columns(np.arange(modes.size), mixed)
        inverse.cholesky()
        inverse.invert_factor()
        inverse.square()
        self.dense_inverse = inverse.corner(0, modes.size)
        self._low = np.s_[:, operator.dense_places]
        self._below = np.s_[:, operator.dense_places[: below // modes.width]]

    def _to_sky(self, vector: np.ndarray) -> np.ndarray:
        """s v."""
        sky, (below, count) = self._s(vector), self._patterns.shape
        if below:
            amplitudes = vector[self._below].T.ravel()[:count]
            sky[self._below] = (self._patterns @ amplitudes).reshape(-1, len(sky)).T
        return sky

    def _from_sky(self, sky: np.ndarray) -> np.ndarray:
        """s^T a."""
        vector, (below, count) = self._s(sky, transposed=True), self._patterns.shape
        if below:
            amplitudes = np.pad(sky[self._below].T.ravel() @ self._patterns, (0, below - count))
            vector[self._below] = amplitudes.reshape(-1, len(sky)).T
        return vector

    def _times_k(self, vector: np.ndarray, threads: int) -> np.ndarray:
        result = self._from_sky(self.operator(self._to_sky(vector), threads))
        low = result[self._below] + self._slack * vector[self._below]
        result += vector
        result[self._below] = low
        return result

    def _precondition(self, residual: np.ndarray) -> np.ndarray:
        result = residual * self._scale
        low = self.dense_inverse @ residual[self._low].T.ravel()
        result[self._low] = _DENSE_WEIGHT * low.reshape(-1, len(result)).T
        return np.asarray(result)

    def _solve(
        self, vector: np.ndarray, residual: np.ndarray, tolerance: float, threads: int
    ) -> tuple[int, float]:
        """Improve `vector` in place, until its estimated error is within `tolerance`."""
        direction = self._precondition(residual)
        size, gains = float(np.vdot(residual, direction)), deque([np.inf], 2 * _WINDOW)
        for step in range(1, MOST_STEPS + 1):
            if size < 1e-7 * tolerance:  # as after one step, where the dense block is all of K
                return step - 1, size
            image = self._times_k(direction, threads)
            length = size / float(np.vdot(direction, image))
            vector += length * direction
            residual -= length * image
            # Each step lowers the squared error by length * size (Hestenes and Stiefel 1952).
            gains.append(length * size)
            recent, earlier = sum(list(gains)[-_WINDOW:]), sum(list(gains)[:-_WINDOW])
            if step >= 2 * _WINDOW and recent < 0.9 * earlier:
                left = recent * max(recent / (earlier - recent), 0.1)
                if left < tolerance:
                    return step, left
            improved, before = self._precondition(residual), size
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
        """b s^-T v. One Jacobi step first gives the modes with no signal their digits."""
        return np.asarray(self._response * self._inverse_s(vector + self._jacobi * residual, True))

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
        operator, count = self.operator, self._patterns.shape[1]
        modes, span, block = operator.dense, operator.dense.span(low), operator.dense_block
        kept = (np.arange(len(self._root)) >= operator.lmin)[:, None, None]
        link = modes.times((self._root * kept).swapaxes(1, 2), block[:, span])
        link[:count] = self._patterns.T @ block[: len(self._patterns), span]
        # s^T M = K^-1 s^T A, which does not cancel where the signal is strong.
        back = np.linalg.inv(self._root).swapaxes(1, 2)
        matrix = low.times(back, (self.dense_inverse @ link)[span])
        response = operator.instrument.response[low.ell].reshape(-1, 1)
        return np.asarray(response * (matrix + matrix.T) / 2 * response.T)
