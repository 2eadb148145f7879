"""Preconditioned conjugate gradients, with an estimate of the error that they leave.

The system is K v = b, for a symmetric and positive definite K. Both solvers scale it so that the
squared error e^T K e is in units of chi2.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...errors import EclipseError

# A solve that has not converged after this many iterations is an error. By the fit in
# `cost.py`, that is a signal-to-noise ratio in power of over 1e7 above the dense block.
MOST_STEPS = 3000

# The next four set how cautiously the remaining error is extrapolated. More caution costs
# iterations, and less risks stopping on a plateau. They were tuned on benchmarks/iterative.py.
# The longer window holds at least this many iterations,
_SHORTEST_WINDOW = 4
# and otherwise the iterations so far, divided by this.
_WINDOWS_PER_SOLVE = 5
# If a window gains more than this share of what the one before it gained, the solve goes on.
_SLOWEST_DECAY = 0.9
# The remaining error is never taken to be less than this share of the last window's gain.
_LEAST_REMAINDER = 0.2


@dataclass(frozen=True)
class Solution:
    """The outcome of one solve.

    Attributes
    ----------
    filtered
        The packed vector u or M a, with the beam and in the units that go with D_l.
    steps
        The number of iterations.
    error
        An estimate of e^T K e, where e is the error left in v. It is in units of chi2.
    chi2
        x^T C^-1 x, if the solve was of a data vector x.
    left, right
        For M a, each is two packed vectors. The product of those for b with those for a is the
        first-order error of b^T M a, with the sign that corrects it. Its error is then of second
        order in the solves'.
    """

    filtered: np.ndarray
    steps: int
    error: float
    chi2: float = np.nan
    left: np.ndarray = field(default_factory=lambda: np.zeros(0))
    right: np.ndarray = field(default_factory=lambda: np.zeros(0))


def _remaining_error(gains: list[float]) -> float:
    """Estimate the squared error e^T K e from `gains`, the amounts by which each step lowered it.

    The error is the sum of all the gains to come. If the last window of steps gained G, and that
    is q times the gain of the window before, a geometric series gives G q / (1 - q). The larger
    result of two window lengths is taken, since the shorter notices a slow tail sooner.
    """

    def extrapolated(window: int) -> float:
        recent, earlier = sum(gains[-window:]), sum(gains[-2 * window : -window])
        if len(gains) < 2 * window or recent > _SLOWEST_DECAY * earlier:
            return np.inf
        return recent * max(recent / (earlier - recent), _LEAST_REMAINDER)

    longer = max(_SHORTEST_WINDOW, len(gains) // _WINDOWS_PER_SOLVE)
    return max(extrapolated(longer), extrapolated(longer // 2))


class System(NamedTuple):
    """A matrix K and its preconditioner P, each a function of a vector and a number of threads.

    Attributes
    ----------
    precondition
        It may also take from the residual, in place, a part that P ignores.
    trust
        r^T P r, for the residual r, is never less than this share of the squared error. So a solve
        ends when that product is below this share of the tolerance.
    advice
        What the user is told if a solve does not converge.
    """

    times: Callable[[np.ndarray, int], np.ndarray]
    precondition: Callable[[np.ndarray, int], np.ndarray]
    trust: float
    advice: str

    def solve(
        self,
        v: np.ndarray,
        residual: np.ndarray,
        tolerance: float,
        threads: int,
        stops: Sequence[int] = (),
    ) -> Iterator[tuple[int, float]]:
        """Iterate on `v` and its residual in place.

        Yield the steps and the squared error left: after each of the `stops`, and on convergence.
        """
        direction = self.precondition(residual, threads)
        # In the usual notation, rho = r^T P r and alpha is the length of the step.
        rho, gains = float(np.vdot(residual, direction)), []
        for step in range(1, MOST_STEPS + 1):
            if rho < self.trust * tolerance:
                yield step - 1, rho / self.trust
                return
            k_direction = self.times(direction, threads)
            alpha = rho / float(np.vdot(direction, k_direction))
            v += alpha * direction
            residual -= alpha * k_direction
            # Each step lowers e^T K e by alpha rho (Hestenes and Stiefel 1952).
            gains.append(alpha * rho)
            if (error := _remaining_error(gains)) < tolerance or step in stops:
                yield step, error
            if error < tolerance:
                return
            preconditioned, previous_rho = self.precondition(residual, threads), rho
            rho = float(np.vdot(residual, preconditioned))
            if not rho >= 0:  # P is positive definite, so the arithmetic has broken down
                break
            direction *= rho / previous_rho
            direction += preconditioned
        raise EclipseError(f"route: iterative did not converge in {step} steps. {self.advice}")
