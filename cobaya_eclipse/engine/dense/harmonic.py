"""The harmonic route: M from one inversion of K = I + s^T A s, where S = s s^T."""

import numpy as np

from ...errors import EclipseError
from ...runtime.progress import stage
from ...spectra import root
from ..indexing import Modes
from ..reduction import Reduction
from .matrix import Backend, Symmetric
from .solver import Solver
from .weighting import Weighting

# A mode with no signal gets this signal-to-noise ratio, so that s has an inverse. It is far below
# the rounding of the identity in I + s^T A s, and so changes no result.
LEAST_SIGNAL = 1e-22
# Past this, adding the identity to s^T A s is lost in rounding. Double precision leaves three
# digits of it here.
MOST_SIGNAL = 1e13


def reduce_matrix(matrix: Symmetric, modes: Modes, lmax: int) -> tuple[np.ndarray, np.ndarray]:
    """`Solver.reduce`, of a matrix that is held whole."""
    width, team = modes.width, matrix.team
    reduction = Reduction(modes, lmax)
    diagonal = np.zeros((modes.size, width))
    with stage("Fisher matrix", len(matrix.blocks)) as advance:
        for block in matrix.blocks:
            rows, cols = (index[::width] // width for index in block[:2])
            reduction.add(rows, cols, block.values, lower=True)
            index, i, j = block.on_diagonal()
            own = (j - j % width)[:, None] + np.arange(width)
            diagonal[index] = block.values[i[:, None], own]
            advance(1)
    team.sum(reduction.sums)
    reduction.mirror()
    return reduction.fisher(), team.sum(diagonal).reshape(-1, width, width)


class HarmonicSolver(Solver):
    """Inverts the covariance in harmonic space, which suits fewer modes than pixels.

    `kept` is a matrix A = Y^T N^-1 Y that must be left untouched for later use.
    """

    def __init__(
        self,
        weighting: Weighting,
        modes: Modes,
        cl: np.ndarray,
        backend: Backend,
        response: np.ndarray,
        kept: Symmetric | None = None,
    ) -> None:
        self.modes, self.backend, self._weighting = modes, backend, weighting
        self.matrix = matrix = backend.matrix(modes.size) if kept else weighting.matrix()
        self._s = root(cl, LEAST_SIGNAL / (kept or matrix).diagonal().max())
        self._back = np.tril(np.linalg.inv(self._s)) * response[:, None, :]
        try:
            with stage("Factorisation") as advance:
                matrix.transform(modes, self._s, source=kept)
                self._signal_to_noise = matrix.diagonal()
                matrix.set_diagonal(1 + self._signal_to_noise)
                if self._signal_to_noise.max() > MOST_SIGNAL:
                    raise np.linalg.LinAlgError
                matrix.cholesky(advance)
        except np.linalg.LinAlgError:
            raise EclipseError(
                f"The signal is up to {self._signal_to_noise.max():.0e} times the noise, "
                "more than double precision carries. Check the units of the noise and "
                "the fiducial, set regularising_noise_uK_arcmin, or try route: pixel."
            ) from None

    def filter(self, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        projected, chi2 = self._weighting.filter(data)
        projected = self.modes.times(self._s.swapaxes(1, 2), projected)
        solved = self.matrix.solve(projected)
        chi2 -= np.einsum("kn,kn->n", projected, solved)
        return self.modes.times(self._back.swapaxes(1, 2), solved), chi2

    def invert(self) -> None:
        """Store M = s^-T (I - K^-1) s^-1.

        Where noise dominates, 1 - (K^-1)_ii cancels. The factor gives it directly:
        with L_ii^2 = 1 + excess, it is excess / L_ii^2 less the squares of L^-1
        below the diagonal.
        """
        matrix = self.matrix
        with stage("Inversion", 2) as advance:
            excess = self._signal_to_noise - matrix.squares_below_diagonal(by_row=True)
            matrix.invert_factor(advance)
            faint = excess / (1 + excess) - matrix.squares_below_diagonal(by_row=False)
            matrix.square(advance)
        with stage("Rescaling"):
            direct = 1 - matrix.diagonal()
            matrix.set_diagonal(-np.where(self._signal_to_noise < 1, faint, direct))
            matrix.transform(self.modes, self._back, sign=-1)

    def columns(self, chunk: np.ndarray) -> np.ndarray:
        return self.matrix.columns(self.modes.entries(chunk))

    def corner(self, low: Modes) -> np.ndarray:
        span = self.modes.span(low)
        return self.matrix.corner(span.start, span.stop)

    def apply(self, vectors: np.ndarray) -> np.ndarray:
        return self.matrix.multiply(vectors)

    def reduce(self, lmax: int) -> tuple[np.ndarray, np.ndarray]:
        return reduce_matrix(self.matrix, self.modes, lmax)
