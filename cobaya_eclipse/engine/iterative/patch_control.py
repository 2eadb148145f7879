"""The control variate of a small patch: the probes' traces under the preconditioner.

The preconditioner P of `patch.py` is close to C^-1. So a probe z errs in z^T Y^T P Y z nearly as it
does in z^T M z. P is sparse but for a few vectors, so the mean of the first is known exactly, and
its error can be taken out of the second. That leaves about a tenth of the probes' scatter.
"""

import numpy as np

from ...runtime import threads
from ...spectra import diagonal, outer, quotient
from ..transform import Transform
from .operator import NoiseWeight
from .patch import PatchSolver


class PatchControl:
    """For one solver, and probes of this (multipoles, fields) `amplitude` in the root of D_l."""

    def __init__(self, operator: NoiseWeight, solver: PatchSolver, amplitude: np.ndarray) -> None:
        lmax = len(amplitude) - 1
        self._solver, self._transform = solver, Transform(operator.instrument.pixels, lmax)
        self._amplitude = (amplitude * operator.instrument.response[: lmax + 1])[
            self._transform.ell
        ].T
        sparse_part, terms = solver.first_step_parts()

        def power(term: tuple[int, np.ndarray]) -> np.ndarray:
            harmonics = self._analyse(term[1], 1)
            return term[0] * self._sum_over_m(harmonics[:, None] * harmonics)

        powers = threads.parallel(power, terms, len(terms) * self._transform.length)
        mean = sparse_part.traces()[: lmax + 1] + sum(powers)
        self._mean = mean * operator.uncut[: lmax + 1]
        self._scale = outer(np.sqrt(np.maximum(diagonal(self._mean), 0)))

    def _analyse(self, vector: np.ndarray, workers: int) -> np.ndarray:
        return self._transform.analyse(self._transform.paint(vector), workers)

    def _sum_over_m(self, products: np.ndarray) -> np.ndarray:
        """Take (fields, fields, packed) products to (multipoles, fields, fields) sums."""
        sums = [[np.bincount(self._transform.ell, pair) for pair in row] for row in products]
        return np.transpose(sums)

    def __call__(self, signs: np.ndarray, workers: int) -> np.ndarray:
        """Compute the (multipoles, fields, fields) error of one probe's traces under P.

        It is relative to the mean traces of the two fields. `signs` has one entry for each real
        harmonic, in packed order.
        """
        transform, n_fields = self._transform, len(self._transform.fields)
        probe = np.zeros(len(transform.ell))
        probe[transform.real] = signs
        images = []
        for field, amplitude in zip(np.eye(n_fields), self._amplitude, strict=True):
            sky = transform.vector(np.outer(field, probe * amplitude), workers)
            images.append(quotient(self._analyse(self._solver.first_step(sky), workers), amplitude))
        traces = self._sum_over_m(np.array(images) * probe)
        share = np.bincount(transform.ell, probe**2) / (2 * np.arange(len(traces)) + 1)
        error = (traces + traces.mT) / 2 - share[:, None, None] * self._mean
        return quotient(error, self._scale)
