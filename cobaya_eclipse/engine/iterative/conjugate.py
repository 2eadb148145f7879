"""The Wiener filter and the inverse-variance filter, by preconditioned conjugate gradients.

With the signal covariance S = s s^T and A = Y^T N^-1 Y, the system is

    K v = s^T Y^T N^-1 x,    K = I + s^T A s.

The Wiener-filtered sky is s v, and the filtered data of QML are u = Y^T C^-1 x = s^-T v. K is never
formed. The preconditioner is the sum of three approximations to K^-1: a dense inverse at the low
multipoles, a function of l above them, and the multilevel term of `multilevel.py`.

If the lowest multipoles are cut, the first entries of v are the amplitudes of the operator's
patterns. There the patterns take the place of s, and their weak prior takes the place of I.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ..transform import ByMultipole
from .dense_block import DenseBlock
from .gradients import Solution, System
from .multilevel import MultilevelPreconditioner
from .operator import NoiseWeight

# The weights of the preconditioner's dense block and of its diagonal, beside 1 for its multilevel
# term. They set the number of iterations and not the solution, and were tuned on
# benchmarks/iterative.py.
_DENSE_WEIGHT, _DIAGONAL_WEIGHT = 6.0, 2.0
# The last step of a solve divides by 1 + this factor times the greatest signal-to-noise ratio.
# A factor above 1 keeps the step from overshooting, and a larger one makes it correct less.
_JACOBI_DAMPING = 1.5
# r^T P r, for the residual r and the preconditioner P, only roughly measures the squared error.
# So it ends a solve only when it is this far below the tolerance.
_TRUST = 1e-7


class ConjugateSolver:
    """The solver for one instrument and one fiducial. Any number of threads may share it.

    `dl` is the (multipoles, fields, fields) fiducial. Each method's `tolerance` is the squared
    error at which the solve stops, as `Solution.error` defines it.
    """

    def __init__(self, operator: NoiseWeight, dl: np.ndarray) -> None:
        self.operator, instrument, ell = operator, operator.instrument, operator.transform.ell
        self.block = DenseBlock(operator, dl)
        s, uncut = self.block.root, operator.uncut
        self._s = ByMultipole(s * uncut, ell)
        self._inverse_s = ByMultipole(np.linalg.inv(s) * uncut, ell)
        self._response = instrument.response[ell].T * operator.transform.real
        # (multipoles, fields): the diagonal of s^T A s on a full sky of uniform noise.
        snr = np.einsum("lgf,g->lf", s**2, operator.mean_weight)
        peak_snr = np.einsum("lgf,g->lf", s**2, operator.peak_weight)
        conditional_cl = 1 / (np.linalg.inv(s) ** 2).sum(axis=1)
        self._multilevel = MultilevelPreconditioner(operator, conditional_cl)
        # K^-1 is about 1 under the mask and 1 / (1 + snr) on the observed sky. The diagonal is the
        # geometric mean of the two, and falls to the second as the multilevel term takes over.
        contrast = 1 / (self._multilevel.covered + 1 / (1 + snr))
        self._diagonal = _DIAGONAL_WEIGHT * (np.sqrt(contrast) / (1 + snr))[ell].T
        self._jacobi = 1 / (1 + _JACOBI_DAMPING * peak_snr)[ell].T
        self._full_sky_wiener = (snr / (1 + snr))[ell].T

        self._system = System(
            self._times_k,
            self._precondition,
            _TRUST,
            f"Above l = {operator.dense.lmax} the signal is up to "
            f"{snr[operator.dense.lmax :].max():.0e} times the noise. Check the units of the "
            "noise, or set regularising_noise_uK_arcmin to bring that under 1e4.",
        )
        n_cut = len(operator.patterns) // operator.dense.width
        self._in_block = np.s_[:, operator.dense_places]
        self._below_cut = np.s_[:, operator.dense_places[:n_cut]]

    def _blockwise(
        self, above: ByMultipole, below: np.ndarray, packed: np.ndarray, transposed: bool = False
    ) -> np.ndarray:
        """Apply `above` to the multipoles from the cut on, and the matrix `below` to the rest."""
        result, below = above(packed, transposed), below.T if transposed else below
        if below.size:
            entries = packed[self._below_cut].T.ravel()
            product = np.pad(below @ entries[: below.shape[1]], (0, len(entries) - len(below)))
            result[self._below_cut] = product.reshape(-1, len(packed)).T
        return result

    def _times_s(self, v: np.ndarray) -> np.ndarray:
        return self._blockwise(self._s, self.operator.patterns, v)

    def _times_s_transposed(self, sky: np.ndarray) -> np.ndarray:
        return self._blockwise(self._s, self.operator.patterns, sky, transposed=True)

    def _times_k(self, v: np.ndarray, threads: int) -> np.ndarray:
        result = self._times_s_transposed(self.operator(self._times_s(v), threads))
        below_cut = result[self._below_cut] + self.operator.pattern_prior * v[self._below_cut]
        result += v
        result[self._below_cut] = below_cut
        return result

    def _dense_step(self, residual: np.ndarray) -> np.ndarray:
        """Apply the inverse of K's dense block to the part of the residual that lies in it."""
        step = self.block.inverse @ residual[self._in_block].T.ravel()
        return np.asarray(step.reshape(-1, len(residual)).T)

    def _precondition(self, residual: np.ndarray, threads: int) -> np.ndarray:
        """Apply P, the approximation to K^-1."""
        result = residual * self._diagonal
        result[self._in_block] = _DENSE_WEIGHT * self._dense_step(residual)
        if self._multilevel.covered.any():
            # The multilevel term approximates s K^-1 s^T, so it stands between s^-1 and s^-T.
            inverse_s = self._inverse_s, self.operator.pattern_fit
            sky = self._multilevel(self._blockwise(*inverse_s, residual, transposed=True), threads)
            result += self._blockwise(*inverse_s, sky)
        return np.asarray(result)

    def _last_step(self, residual: np.ndarray) -> np.ndarray:
        """One last correction to v.

        The tolerance hardly constrains modes of faint signal, whose errors s^-T then magnifies.
        K is nearly I for those, so a Jacobi step restores their digits. The modes of the dense
        block take a step with its inverse instead.
        """
        step = self._jacobi * residual
        step[self._in_block] = self._dense_step(residual)
        return np.asarray(step)

    def _filtered(self, v: np.ndarray) -> np.ndarray:
        """Return s^-T v times the instrument's response."""
        return np.asarray(self._response * self._inverse_s(v, True))

    def _right_side(self, data: np.ndarray, threads: int) -> tuple[np.ndarray, float]:
        """Compute s^T Y^T N^-1 x and x^T N^-1 x."""
        operator = self.operator
        maps = operator.without_templates(operator.transform.paint(data))
        weighted = operator.weigh(maps)
        right_side = self._times_s_transposed(operator.transform.analyse(weighted, threads))
        return right_side, float(np.vdot(maps, weighted))

    def filter_in_stages(
        self, data: np.ndarray, tolerance: float, stops: Sequence[int], threads: int = 1
    ) -> Iterator[Solution]:
        """Yield u = Y^T C^-1 x and chi2 after these numbers of steps, and on convergence."""
        right_side, noise_chi2 = self._right_side(data, threads)
        v, residual = np.zeros_like(right_side), right_side.copy()
        for steps, error in self._system.solve(v, residual, tolerance, threads, stops):
            # With the residual in it, this exceeds x^T C^-1 x by only e^T K e.
            chi2 = noise_chi2 - float(np.vdot(v, right_side + residual))
            yield Solution(self._filtered(v + self._last_step(residual)), steps, error, chi2)

    def filter(self, data: np.ndarray, tolerance: float, threads: int = 1) -> Solution:
        """Compute u = Y^T C^-1 x and chi2 for one data vector x."""
        (solution,) = self.filter_in_stages(data, tolerance, (), threads)
        return solution

    def wiener_filter(self, data: np.ndarray, tolerance: float, threads: int = 1) -> np.ndarray:
        """Compute the Wiener-filtered sky S Y^T C^-1 x, packed and still smoothed by the beam."""
        residual = self._right_side(data, threads)[0]
        v = np.zeros_like(residual)
        next(self._system.solve(v, residual, tolerance, threads))
        return self._times_s(v)

    def apply(self, packed: np.ndarray, tolerance: float, threads: int = 1) -> Solution:
        """Compute M a = Y^T C^-1 Y a, for a packed vector a in units of the root of D_l.

        This filters the noiseless map Y a. The solve starts from its answer for a full sky.
        """
        sky = self._response * packed
        whitened = self._inverse_s(sky)
        v = self._full_sky_wiener * whitened
        residual = self._times_s_transposed(self.operator(sky - self._times_s(v), threads)) - v
        steps, error = next(self._system.solve(v, residual, tolerance, threads))
        # The exact v is v + K^-1 residual, and K^-1 whitened is about whitened - v.
        step = self._last_step(residual)
        left, right = (
            np.array([whitened - v, -whitened], np.float32),
            np.array([residual, step], np.float32),
        )
        return Solution(self._filtered(v + step), steps, error, left=left, right=right)
