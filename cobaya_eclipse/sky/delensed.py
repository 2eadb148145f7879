"""What a lensing template has taken from the BB of a map."""

from dataclasses import dataclass, field

import numpy as np

from ..files.storage.archive import Arrays

_KEYS = tuple(
    f"lensing_{name}"
    for name in (
        "stated_dl", "covered_dl", "scale", "scale_error", "amplitude", "amplitude_error", "power",
        "power_error",
    )
)  # fmt: skip
# The true X and T have independent priors of one width. This is then the covariance of a and t, in
# units of that width squared.
_PRIOR = np.array([[2.0, -1.0], [-1.0, 1.0]])


def as_bb(values: np.ndarray, lmax: int, width: int) -> np.ndarray:
    """The (multipoles, fields, fields) spectrum that has this BB, which is zero past its end."""
    dl = np.zeros((lmax + 1, width, width))
    dl[: len(values), -1, -1] = values[: lmax + 1]
    return dl


@dataclass(frozen=True, eq=False)
class Delensed:
    """With X the template's cross-spectrum with the sky and T its own, it removes X^2 / T.

    Let the true T be t times the stated one, and the true X / T be a times the stated one. The same
    subtraction then removes (2 a - 1) t times as much. That factor is the *scale*.

    Attributes
    ----------
    stated, covered
        X^2 / T as D_l from l = 0, and the part of it that follows the scale. That is less where
        the template covers only some of the maps.
    scale
        That of the sky model.
    scales, error
        The mean of its posterior for each sky, and its rms.
    measured
        (4, skies): the a that the data alone give, its error, and the same for t.
    """

    stated: np.ndarray
    covered: np.ndarray
    scale: float = 1.0
    scales: np.ndarray = field(default_factory=lambda: np.ones(1))
    error: float = 0.0
    measured: np.ndarray = field(default_factory=lambda: np.zeros((4, 0)))

    @property
    def removed(self) -> np.ndarray:
        """The D_l that the sky model lacks."""
        return np.asarray(self.stated + (self.scale - 1) * self.covered)

    @property
    def step(self) -> np.ndarray:
        """The D_l that one sigma more of the scale removes."""
        return np.asarray(self.error * self.covered)

    def given(self, measured: np.ndarray, prior: float) -> "Delensed":
        """With the posterior that these measurements give, under Gaussian priors of this rms."""
        before, noise = prior**2 * _PRIOR, np.diag(np.mean(measured[1::2] ** 2, axis=1))
        gain = before @ np.linalg.inv(before + noise)
        a, t = 1 + gain @ (measured[::2] - 1)
        scales, slope = (2 * a - 1) * t, np.array([2 * t.mean(), 2 * a.mean() - 1])
        error = float(slope @ gain @ noise @ slope) ** 0.5
        return Delensed(self.stated, self.covered, float(scales.mean()), scales, error, measured)

    def to_arrays(self) -> Arrays:
        values = self.stated, self.covered, self.scales, self.error, *self.measured
        return dict(zip(_KEYS, values, strict=True)) | {"lensing_removed_dl": self.removed}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "Delensed | None":
        if _KEYS[0] not in arrays:
            return None
        stated, covered, scales, error, *measured = (arrays[key] for key in _KEYS)
        return cls(stated, covered, float(scales.mean()), scales, float(error), np.array(measured))
