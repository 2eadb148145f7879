"""What the harmonic route needs of the noise: A = Y^T N^-1 Y and d = Y^T N^-1 x."""

import numpy as np
from scipy import sparse

from ...runtime import threads
from ...runtime.progress import Advance, stage, unreported
from ..basis import Basis
from ..indexing import runs
from ..instrument import Instrument, as_array
from ..maps import MAPS_AT_ONCE
from .matrix import Backend, Block, Symmetric
from .pixel import PixelSolver


def fill_weighted(
    matrix: Symmetric, basis: Basis, weight: sparse.csr_array, advance: Advance = unreported
) -> None:
    """Store Y^T W Y ring by ring, for W that couples no two pixels."""
    entries = weight.tocoo()
    key = basis.line[entries.row] * len(basis.lines) + basis.line[entries.col]
    order = np.argsort(key, kind="stable")
    groups = runs(key[order])
    left_line, right_line = np.divmod([label for label, _ in groups], len(basis.lines))
    ring_sums = np.empty((basis.nchannels, basis.nchannels, len(groups)))

    def sum_rings(first: int) -> None:
        sums = []
        for _, span in groups[first : first + 8]:
            at = order[span]
            right = entries.data[at, None] * basis.trig[entries.col[at]]
            sums.append(basis.trig[entries.row[at]].T @ right)
        ring_sums[:, :, first : first + 8] = np.stack(sums).transpose(1, 2, 0)

    def fill(block: Block) -> None:
        right = basis.legendre(block.cols).take(right_line, axis=1)
        col_channel = basis.channel[block.cols]
        by_channel = np.argsort(basis.channel[block.rows], kind="stable")

        def fill_channel(run: tuple[int, slice]) -> None:
            channel, span = run
            scaled = ring_sums[channel].take(col_channel, axis=0)
            scaled *= right
            left = basis.legendre(block.rows[by_channel[span]]).take(left_line, axis=1)
            block.values[by_channel[span]] = left @ scaled.T

        channels = runs(basis.channel[block.rows[by_channel]])
        threads.parallel(fill_channel, channels, right.size * len(channels))

    threads.parallel(sum_rings, range(0, len(groups), 8), ring_sums.size)
    for block in matrix.blocks:
        fill(block)
        advance(2 * block.values.size / matrix.order**2 * matrix.team.size)


class Weighting:
    """N^-1 with the templates marginalised. Nothing here depends on the fiducial."""

    def __init__(self, instrument: Instrument, basis: Basis, backend: Backend) -> None:
        self._basis, self._backend = basis, backend
        self._dense = None
        if instrument.dense:
            nothing, ones = 0 * instrument.noise_spectrum, np.ones_like(instrument.beam)
            self._dense = PixelSolver(instrument, basis, nothing, backend, ones)
            self._dense.invert()
            return
        self._inverse = instrument.blockwise(np.linalg.inv)
        self._templates, self._free, self._uncertain = instrument.weighted_templates(self._inverse)

    def matrix(self) -> Symmetric:
        """A new copy of A = Y^T N^-1 Y, the inverse noise between harmonic modes."""
        basis, modes = self._basis, self._basis.modes
        matrix = self._backend.matrix(modes.size)
        with stage("Noise matrix") as advance:
            if self._dense is None:
                fill_weighted(matrix, basis, self._inverse, advance)
                images = [
                    basis.analyse(as_array(vectors[:, first : first + MAPS_AT_ONCE]))
                    for vectors in (self._free, self._uncertain)
                    for first in range(0, vectors.shape[1], MAPS_AT_ONCE)
                ]
                if images:
                    matrix.add_outer(np.hstack(images), -1.0)
            else:
                for chunk in modes.chunks(modes.lmin, modes.lmax):
                    matrix.set_columns(modes.entries(chunk), self._dense.columns(chunk))
                    advance(len(chunk) / modes.count)
        return matrix

    def filter(self, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The noise-weighted harmonics d = Y^T N^-1 x, and each map's x^T N^-1 x."""
        if self._dense is not None:
            return self._dense.filter(data)
        free, uncertain = self._free, self._uncertain
        if free.size:
            data = data - self._templates @ (free.T @ data)
        weighted = self._inverse @ data
        if uncertain.size:
            weighted -= uncertain @ (uncertain.T @ data)
        chi2 = np.einsum("pn,pn->n", data, weighted)
        return self._basis.analyse(weighted, self._backend.team), chi2
