"""The solver for a small patch: conjugate gradients on the pixels themselves.

A patch has far fewer pixels than the sphere has harmonics, and in pixels its edge is no obstacle.
With the templates Z, the marginalised C^-1 x is the solution w of

    C w + Z a = x,    Z^T w = 0,

and u = Y^T w. A product with C takes two transforms, and `vecchia.py` gives the preconditioner P.
Before each step the residual r loses Z (Z^T P Z)^-1 Z^T P r, which only changes a. The step P r is
then orthogonal to Z (Gould, Hribar and Nocedal 2001, SIAM J. Sci. Comput. 23, 1376).

P is local, so it can give far too little weight to the largest pure B modes, on which r may rest.
Trial solves find those, mend P for them, and measure how far the residual can be trusted.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from ...runtime import threads
from ...spectra import root
from ..instrument import as_array
from ..transform import ByMultipole
from .dense_block import DenseBlock
from .gradients import Solution, System
from .operator import NoiseWeight
from .slow_modes import slow_modes
from .vecchia import Vecchia

# Trial solves go on until one finds no eigenvalue of P C under the first of these, and there are at
# most so many. One can miss a mode whose eigenvalue another shares.
_LEAST_EIGENVALUE, _MOST_TRIALS = 0.07, 4


class PatchSolver:
    """It has the methods of `ConjugateSolver`. A tolerance is e^T C e, for the error e in w."""

    def __init__(self, operator: NoiseWeight, dl: np.ndarray) -> None:
        self._operator, self._dl = operator, dl
        instrument, transform = operator.instrument, operator.transform
        cl = instrument.observed(dl) * operator.uncut
        self._signal = ByMultipole(cl, transform.ell)
        response = instrument.response * operator.uncut[:, 0]
        self._response = response[transform.ell].T * transform.real
        self._vecchia = Vecchia(instrument, cl)
        # With the modes U of unit variance, C gains U U^T, and P loses D D^T (Woodbury).
        self._uncertain = self._lost = np.zeros((instrument.pixels.size, 0))
        if instrument.uncertain is not None:
            self._uncertain, image = instrument.uncertain, self._vecchia(instrument.uncertain)
            factor = np.linalg.cholesky(np.eye(image.shape[1]) + self._uncertain.T @ image)
            self._lost = np.linalg.solve(factor, image.T).T
        # These are Z and P Z, with Z^T P Z = I. That scaling comes before the rounding to single
        # precision, since T and polarisation can differ in their weight by more than its digits.
        templates = as_array(operator.marginalised)
        weighted = self._approximate_inverse(templates)
        mixing = np.linalg.inv(np.linalg.cholesky(templates.T @ weighted))
        self._templates, self._weighted = (
            (mixing @ vectors.T).astype(self._vecchia.precision)
            for vectors in (templates, weighted)
        )
        self._added = np.zeros((0, instrument.pixels.size))
        advice = "Check the units of the noise, or set regularising_noise_uK_arcmin."
        system = System(self._times_c, self._precondition, 1.0, advice)
        for trial in range(_MOST_TRIALS):
            least, slow = slow_modes(system, self._drawn(cl, trial), threads.count())
            self._added = np.vstack([self._added, slow])
            if least >= _LEAST_EIGENVALUE:
                break
        self._system = system._replace(trust=least)

    def _drawn(self, cl: np.ndarray, seed: int) -> np.ndarray:
        """Draw a map with about the covariance C."""
        transform, noise = self._operator.transform, self._operator.instrument.noise.diagonal()
        rng = np.random.default_rng(seed)
        unit = rng.standard_normal((len(transform.fields), len(transform.ell)))
        sky = transform.vector(ByMultipole(root(cl), transform.ell)(unit))
        return np.asarray(sky + np.sqrt(noise) * rng.standard_normal(len(noise)))

    @cached_property
    def block(self) -> DenseBlock:
        return DenseBlock(self._operator, self._dl)

    def _approximate_inverse(self, vectors: np.ndarray) -> np.ndarray:
        return np.asarray(self._vecchia(vectors) - self._lost @ (self._lost.T @ vectors))

    def _template_part(self, residual: np.ndarray) -> np.ndarray:
        return np.asarray(
            (self._weighted @ residual.astype(self._vecchia.precision)) @ self._templates
        )

    def _precondition(self, residual: np.ndarray, threads: int) -> np.ndarray:
        residual -= self._template_part(residual)
        return np.asarray(
            self._approximate_inverse(residual) + (self._added @ residual) @ self._added
        )

    def first_step(self, data: np.ndarray) -> np.ndarray:
        """Apply the preconditioner, which is C^-1 to about a percent of chi2."""
        return self._precondition(data.copy(), 1)

    def first_step_parts(self) -> tuple[Vecchia, list[tuple[int, np.ndarray]]]:
        """Return W^T W, and the pairs (sign, v) whose sign v v^T complete that preconditioner."""
        lost = [(-1, vector) for vector in (*self._weighted, *self._lost.T)]
        return self._vecchia, lost + [(1, vector) for vector in self._added]

    def _analyse(self, w: np.ndarray, threads: int) -> np.ndarray:
        transform = self._operator.transform
        return transform.analyse(transform.paint(w), threads)

    def _times_c(self, w: np.ndarray, threads: int) -> np.ndarray:
        operator = self._operator
        signal = operator.transform.vector(self._signal(self._analyse(w, threads)), threads)
        noise = operator.instrument.noise @ w + self._uncertain @ (self._uncertain.T @ w)
        return np.asarray(signal + noise)

    def _stages(
        self, data: np.ndarray, tolerance: float, stops: Sequence[int], threads: int
    ) -> Iterator[Solution]:
        w, residual = np.zeros_like(data), data.copy()
        for steps, error in self._system.solve(w, residual, tolerance, threads, stops):
            # With the residual in it, this falls short of x^T C^-1 x by only e^T C e.
            chi2 = float(w @ (data + residual))
            yield Solution(self._response * self._analyse(w, threads), steps, error, chi2)

    def filter_in_stages(
        self, data: np.ndarray, tolerance: float, stops: Sequence[int], threads: int = 1
    ) -> Iterator[Solution]:
        """Yield u = Y^T C^-1 x and chi2 after these numbers of steps, and on convergence.

        The templates are first taken out in double precision, since a map may hold huge ones.
        """
        templates = self._operator.marginalised
        data = data - templates @ (templates.T @ data)
        return self._stages(data - self._template_part(data), tolerance, stops, threads)

    def filter(self, data: np.ndarray, tolerance: float, threads: int = 1) -> Solution:
        """Compute u = Y^T C^-1 x and chi2 for one data vector x."""
        return next(self.filter_in_stages(data, tolerance, (), threads))

    def apply(self, packed: np.ndarray, tolerance: float, threads: int = 1) -> Solution:
        """Compute M a = Y^T C^-1 Y a, for a packed vector a in units of the root of D_l."""
        sky = self._operator.transform.vector(self._response * packed, threads)
        return next(self._stages(sky, tolerance, (), threads))
