"""The modes on which conjugate gradients are slow, as one trial solve shows them.

Such a mode is an eigenvector v of P K with a small eigenvalue theta. The residual r then shows only
theta of its error in r^T P r, so a solve that trusted that product would end too soon. Conjugate
gradients are the Lanczos method in disguise, and so one solve gives these eigenpairs (Saad 2003,
Iterative Methods for Sparse Linear Systems, section 6.7.3). Adding (1 / theta - 1) v v^T to P then
raises each eigenvalue to 1.
"""

import numpy as np
from scipy import linalg

from .gradients import System

# The trial solve goes on until r^T P r is under this. Its map has about one unit of chi2 in every
# mode, so it finds a mode with theta = 1e-3 in 97 cases of 100.
_TRIAL_RESIDUAL = 1e-6
# A mode is slow below this eigenvalue. Those above cost under a step for each factor of e.
_SLOW = 0.2


def slow_modes(system: System, right_side: np.ndarray, threads: int) -> tuple[float, np.ndarray]:
    """Return the least eigenvalue of P K, and the (vectors, size) V whose V^T V mends P.

    The `right_side` is a random vector whose covariance is K.
    """
    steps, rho, curvatures = [], [], []

    def precondition(residual: np.ndarray, threads: int) -> np.ndarray:
        steps.append(system.precondition(residual, threads))
        rho.append(residual @ steps[-1])
        return steps[-1].copy()

    def times(direction: np.ndarray, threads: int) -> np.ndarray:
        image = system.times(direction, threads)
        curvatures.append(direction @ image)
        return image

    trial = System(times, precondition, 1.0, system.advice)
    next(trial.solve(np.zeros_like(right_side), right_side.copy(), _TRIAL_RESIDUAL, threads))
    norms = np.array(rho[: len(curvatures)])
    alpha, beta = norms / curvatures, norms[1:] / norms[:-1]
    values, mixtures = linalg.eigh_tridiagonal(
        1 / alpha + np.r_[0, beta / alpha[:-1]], -np.sqrt(beta) / alpha[:-1]
    )
    slow = values < _SLOW
    mixtures = mixtures[:, slow] * np.sqrt((1 / values[slow] - 1) / norms[:, None])
    return float(values[0]), mixtures.T @ steps[: len(norms)]
