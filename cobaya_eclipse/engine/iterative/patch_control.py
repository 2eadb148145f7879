"""The control variate of a small patch: the probes' traces under the preconditioner.

The preconditioner P of `patch.py` is close to C^-1. So a probe z errs in z^T Y^T P Y z nearly as it
does in z^T M z. P is sparse but for a few vectors, so the mean of the first is known exactly, and
its error can be taken out of the second. That leaves about a tenth of the probes' scatter.
"""

import numpy as np
from scipy.ndimage import uniform_filter1d

from ...runtime import threads
from ...spectra import diagonal, outer, quotient
from ..transform import Transform
from .control_variate import MEAN_CONTROL_RANGE
from .operator import NoiseWeight
from .patch import PatchSolver

# The number of multipoles over which a trace is averaged to give its size. It is the longest period
# of the probes, within which a patch couples them.
_SMOOTHING = 31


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
        self._mean = mean
        self._to_traces = (
            outer(operator.instrument.response[: lmax + 1]) * operator.uncut[: lmax + 1]
        )

    def _analyse(self, vector: np.ndarray, workers: int) -> np.ndarray:
        return self._transform.analyse(self._transform.paint(vector), workers)

    def _sum_over_m(self, products: np.ndarray) -> np.ndarray:
        """Take (fields, fields, packed) products to (multipoles, fields, fields) sums."""
        sums = [[np.bincount(self._transform.ell, pair) for pair in row] for row in products]
        return np.transpose(sums)

    def __call__(self, signs: np.ndarray, workers: int) -> np.ndarray:
        """Compute one probe's (multipoles, fields, fields) traces under P, and their expectation.

        `signs` has one entry for each real harmonic, in packed order.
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
        both = (traces + traces.mT) / 2, share[:, None, None] * self._mean
        return np.asarray(self._to_traces * both)


def _smoothed(traces: np.ndarray) -> np.ndarray:
    """The (..., multipoles, fields) diagonal, averaged over its neighbours in l.

    Just above a cut a trace is nearly zero, and what the probes find there is all error.
    """
    return np.asarray(
        np.abs(uniform_filter1d(diagonal(traces), _SMOOTHING, axis=-2, mode="constant"))
    )


def explained_by_patch_control(
    mean: np.ndarray, controls: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each round's error in the traces, and the (..., multipoles, fields) size of those.

    `mean` is the rounds' mean of the (..., multipoles, fields, fields) traces, and `controls` holds
    each round's sum of `PatchControl`'s results. The error is scaled to the traces, which for
    crossed splits are not those of the control's own M.
    """
    found, expected = controls.swapaxes(0, 1)
    size = _smoothed(mean)
    ratio = outer(np.sqrt(quotient(size, _smoothed(found.mean(axis=0)))))
    return np.einsum("...lfg,rlfg->r...lfg", ratio, found - expected), size


def probes_excess(controls: np.ndarray) -> np.ndarray:
    """The (multipoles, fields) factor by which the rounds' probes exceed their expected weight."""
    found, expected = controls.mean(axis=0)
    size = np.maximum(diagonal(expected), _smoothed(expected))
    return np.asarray(np.clip(1 + quotient(diagonal(found - expected), size), *MEAN_CONTROL_RANGE))
