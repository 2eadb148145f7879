"""What a lensing template has taken from the BB of a map."""

from dataclasses import dataclass, field

import numpy as np

from ..files.storage.archive import Arrays

_KEYS = (
    "lensing_stated_dl", "lensing_posterior_mean", "lensing_posterior_rms", "lensing_amplitude",
    "lensing_amplitude_error",
)  # fmt: skip


def as_bb(values: np.ndarray, lmax: int, width: int) -> np.ndarray:
    """The (multipoles, fields, fields) spectrum that has this BB, which is zero past its end."""
    dl = np.zeros((lmax + 1, width, width))
    dl[: len(values), -1, -1] = values[: lmax + 1]
    return dl


@dataclass(frozen=True, eq=False)
class Delensed:
    """With X the template's cross-spectrum with the sky and T its own, it removes X^2 / T.

    If the true cross-spectrum is a X, the same subtraction removes (2 a - 1) X^2 / T.

    Attributes
    ----------
    stated
        X^2 / T, as D_l from l = 0.
    amplitude
        The a of the sky model.
    amplitudes, error
        The mean of a's posterior for each sky, and its rms.
    measured
        (2, skies): the value of a that the data alone give, and its error.
    """

    stated: np.ndarray
    amplitude: float = 1.0
    amplitudes: np.ndarray = field(default_factory=lambda: np.ones(1))
    error: float = 0.0
    measured: np.ndarray = field(default_factory=lambda: np.zeros((2, 0)))

    @property
    def removed(self) -> np.ndarray:
        """The D_l that the sky model lacks."""
        return np.asarray((2 * self.amplitude - 1) * self.stated)

    @property
    def step(self) -> np.ndarray:
        """The D_l that one sigma more of the amplitude removes."""
        return np.asarray(2 * self.error * self.stated)

    def given(self, measured: np.ndarray, prior: float) -> "Delensed":
        """With the posterior that these measurements give, under a Gaussian prior about 1."""
        variance = np.mean(measured[1] ** 2)
        share = prior**2 / (prior**2 + variance)
        amplitudes, error = 1 + share * (measured[0] - 1), float(share * variance) ** 0.5
        return Delensed(self.stated, float(amplitudes.mean()), amplitudes, error, measured)

    def to_arrays(self) -> Arrays:
        values = self.stated, self.amplitudes, self.error, *self.measured
        return dict(zip(_KEYS, values, strict=True)) | {"lensing_removed_dl": self.removed}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "Delensed | None":
        if _KEYS[0] not in arrays:
            return None
        stated, amplitudes, error, *measured = (arrays[key] for key in _KEYS)
        return cls(stated, float(amplitudes.mean()), amplitudes, float(error), np.array(measured))
