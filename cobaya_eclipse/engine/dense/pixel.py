"""The pixel route: invert C itself, and stream M = Y^T C^-1 Y a few m at a time."""

import numpy as np

from ...errors import EclipseError
from ...runtime import threads
from ...runtime.progress import Advance, stage, unreported
from ..basis import Basis
from ..indexing import runs
from ..instrument import Instrument, as_array
from .matrix import Backend, Block, Symmetric
from .solver import Solver

# The memory for the orders m that share one pass over C^-1. More of it saves passes.
FOLD_BYTES = 1.6e9
# For the forecast of memory: `Modes.chunks` gives at most 64 modes at once, and each has a column
# of M for E and one for B.
COLUMNS_AT_ONCE = 128
# A pivot below this share of its pixel's variance has too few digits: C then counts as singular.
_LEAST_PIVOT = 1e-12


def orders_per_pass(pixels: int, lines: int, lmax: int) -> int:
    """How many m share one pass over C^-1."""
    return int(np.clip(FOLD_BYTES // (16 * pixels * lines), 1, min(8, lmax + 1)))


def fill_signal(
    matrix: Symmetric, basis: Basis, cl: np.ndarray, advance: Advance = unreported
) -> None:
    """Store Y S Y^T, for a (multipoles, fields, fields) C_l."""
    modes = basis.modes
    is_b = np.array([field == "B" for field in modes.fields])
    odd = is_b[:, None] ^ is_b  # TB and EB link the two channels of an m.
    sides = [(0, cl * ~odd)] + [(1, cl * odd)] * bool((cl * odd).any())
    channels = np.arange(basis.nchannels)
    for rows, cols, values in matrix.blocks:
        lines, col_line = np.unique(basis.line[cols], return_inverse=True)
        factors = basis.on_lines(lines)
        terms = [
            (basis.to_lines(modes.times(s, factors)), basis.trig[cols][:, channels ^ side].T)
            for side, s in sides
        ]

        def fill(
            run: tuple[int, slice],
            rows: np.ndarray = rows,
            out: np.ndarray = values,
            terms: list = terms,
            col_line: np.ndarray = col_line,
        ) -> None:
            line, span = run
            right = sum(sums[line].take(col_line, axis=1) * trig for sums, trig in terms)
            out[span] = basis.trig[rows[span]] @ right

        threads.parallel(fill, runs(basis.line[rows]), values.size * 10)
        advance(2 * values.size / matrix.order**2 * matrix.team.size)


def add_noise(matrix: Symmetric, instrument: Instrument) -> None:
    for rows, cols, values in matrix.blocks:
        if instrument.dense:
            values += instrument.noise[np.ix_(rows, cols)]
        else:
            part = instrument.noise[rows][:, cols].tocoo()
            values[part.row, part.col] += part.data
    if instrument.uncertain is not None:
        matrix.add_outer(instrument.uncertain, 1.0)


class PixelSolver(Solver):
    """Inverts C in pixel space, for fewer pixels than modes or for noise with no inverse."""

    def __init__(
        self,
        instrument: Instrument,
        basis: Basis,
        cl: np.ndarray,
        backend: Backend,
        response: np.ndarray,
    ) -> None:
        self.modes, self.backend, self._basis = basis.modes, backend, basis
        self._scale = response[self.modes.ell].reshape(-1, 1)
        self._templates = templates = as_array(instrument.templates)
        self._matrix = matrix = backend.matrix(instrument.pixels.size)
        self._inverted = False
        self._folded: dict[int, np.ndarray] = {}
        with stage("Covariance") as advance:
            if cl.any():
                fill_signal(matrix, basis, cl, advance)
            add_noise(matrix, instrument)
            # Variance along the templates changes no result, and keeps C regular
            # where nothing else gives them any.
            matrix.add_outer(templates, matrix.diagonal().max())
        variance = matrix.diagonal()
        try:
            with stage("Factorisation") as advance:
                matrix.cholesky(advance)
            pivots = matrix.diagonal() ** 2
            if (pivots < _LEAST_PIVOT * variance).any():
                raise np.linalg.LinAlgError
        except np.linalg.LinAlgError:
            raise EclipseError(
                "The pixel covariance is singular or not positive definite: the noise "
                "and the signal up to lmax_signal do not fill every pixel. Check the "
                "noise, raise lmax_signal, or set regularising_noise_uK_arcmin."
            ) from None
        self.log_determinant = float(np.log(pivots).sum())
        # With G^T C G = I spanning C^-1 Z, marginalising takes G G^T from C^-1.
        self._removed = templates
        self._removed_modes = np.zeros((self.modes.size, 0))
        if templates.size:
            weighted = matrix.solve(templates)
            factor = np.linalg.cholesky(templates.T @ weighted)
            self.log_determinant += 2 * float(np.log(factor.diagonal()).sum())
            self._removed = np.linalg.solve(factor, weighted.T).T
            self._removed_modes = basis.analyse(self._removed) * self._scale

    def weight(self, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weighted maps C^-1 x, and each map's chi2, x^T C^-1 x."""
        data = data - self._templates @ (self._templates.T @ data)
        weighted = (self._matrix.multiply if self._inverted else self._matrix.solve)(data)
        weighted -= self._removed @ (self._removed.T @ data)
        return weighted, np.einsum("pn,pn->n", data, weighted)

    def filter(self, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weighted, chi2 = self.weight(data)
        return self._basis.analyse(weighted, self.backend.team) * self._scale, chi2

    def invert(self) -> None:
        with stage("Inversion", 2) as advance:
            self._matrix.invert_factor(advance)
            self._matrix.square(advance)
        self._inverted = True

    def apply(self, vectors: np.ndarray) -> np.ndarray:
        return self.filter(self._basis.synthesise(vectors * self._scale))[0]

    def _fold(self, m: int) -> None:
        """Sum C^-1 along each line against the next few channels (this rank's part)."""
        basis, order = self._basis, self._matrix.order
        stop = m + orders_per_pass(order, len(basis.lines), self.modes.lmax)
        trig = np.ascontiguousarray(basis.trig[:, 2 * m : 2 * stop])
        self._folded.clear()
        folded = np.zeros((trig.shape[1], len(basis.lines), order))

        def add(piece: Block) -> None:
            rows, cols, values = piece
            left, place = trig[rows].T, _as_slice(cols)
            for line, span in runs(basis.line[rows]):
                folded[:, line, place] += left[:, span] @ values[span]

        def add_whole(block: Block) -> None:
            for piece in block.lower(0.5):
                add(piece)

        def add_transposed(piece: Block) -> None:
            add(Block(piece.cols, piece.rows, piece.values.T))

        # Threads write apart: blocks differ in their columns, and the strips of one
        # block in their rows.
        self._matrix.each(add_whole)
        for block in self._matrix.blocks:
            strips = [strip for piece in block.lower(0.5) for strip in piece.strips(1020)]
            threads.parallel(add_transposed, strips, block.values.size)
        self._folded.update(enumerate(folded, 2 * m))

    def columns(self, chunk: np.ndarray) -> np.ndarray:
        return self.upper_columns(chunk, np.arange(self.modes.count))

    def upper_columns(self, chunk: np.ndarray, rows: np.ndarray) -> np.ndarray:
        basis, team = self._basis, self.backend.team
        m = abs(int(self.modes.m[chunk[0]]))
        if 2 * m not in self._folded:
            self._fold(m)
        entries = self.modes.entries(chunk)
        factors = basis.legendre(entries) * self._scale[entries]
        weighted = np.empty((self._matrix.order, len(entries)))
        picks = [(c, np.flatnonzero(basis.channel[entries] == c)) for c in (2 * m, 2 * m + 1)]

        def fill(span: slice) -> None:
            for channel, pick in picks:
                weighted[span, pick] = self._folded[channel][:, span].T @ factors[pick].T

        spans = [slice(a, a + 2048) for a in range(0, len(weighted), 2048)]
        threads.parallel(fill, spans, weighted.size)
        result = basis.analyse(team.sum(weighted), team, int(abs(self.modes.m[rows]).min()))
        wanted = self.modes.entries(rows)
        result *= self._scale[wanted]
        if self._removed_modes.size:
            result -= self._removed_modes[wanted] @ self._removed_modes[entries].T
        return result


def _as_slice(index: np.ndarray) -> slice | np.ndarray:
    """A slice where the ascending indices have no gap: NumPy then makes no copy."""
    if len(index) and index[-1] - index[0] == len(index) - 1:
        return slice(index[0], index[-1] + 1)
    return index
