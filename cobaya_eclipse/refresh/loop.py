"""Refreshing the fiducial from the data, before any sampling."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..estimates.products import Products
from ..runtime.doubts import doubt
from ..runtime.progress import log


@dataclass(frozen=True)
class Step:
    """The fiducial that a rule proposes, and how many sigma away it lies."""

    fiducial: np.ndarray
    change: float
    r: float = np.nan

    @classmethod
    def to(cls, fiducial: np.ndarray, products: Products, r: float = np.nan) -> "Step":
        """The change is sqrt(d^T F d), which for r is |delta r| / Delta r."""
        shift = products.vector(fiducial - products.fiducial)
        return cls(fiducial, max(shift @ products.statistics.fisher @ shift, 0) ** 0.5, r)


def refresh(
    start: np.ndarray, rule: Callable[[np.ndarray], Step], iterations: int, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """The last fiducial, and a row of (change, r) for each proposal.

    The last row tests the result: it has converged if that change is within tolerance.
    """
    fiducial, history, stride = start, [], 1.0
    last_shift, last_change = np.zeros_like(start), np.inf
    for count in range(iterations + 1):
        step = rule(fiducial)
        history.append((step.change, step.r))
        wanted = "" if np.isnan(step.r) else f" to r = {step.r:.4g}"
        log.info(
            "Refresh %d: the data move the fiducial by %.3g sigma%s.",
            count + 1,
            step.change,
            wanted,
        )
        if step.change <= tolerance or count == iterations:
            break
        # Steps that swing back without shrinking are cut. A mean of two positive
        # semi-definite spectra is one too.
        shift = step.fiducial - fiducial
        swings = (np.sign(shift) * np.sign(last_shift)).sum() < 0
        if swings and step.change > 0.6 * last_change:
            stride *= 0.6
        fiducial = step.fiducial if stride == 1 else fiducial + stride * shift
        last_shift, last_change = shift, step.change
    return fiducial, np.array(history)


def warn_unconverged(history: np.ndarray) -> None:
    """Warn that the fiducial has not converged, given the `history` of `refresh`."""
    doubt(
        "The fiducial refresh has not converged: another step would move it by %.3g sigma. Raise "
        "`iterations`.",
        history[-1, 0],
    )
