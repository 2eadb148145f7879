"""The foreground residual of a cleaned map, where its spectrum is itself uncertain.

The cleaning gives samples of that spectrum from its posterior. Their mean is subtracted like a
noise bias. Their scatter is kept as a few weighted spectra, over which the likelihood is averaged.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ..files.storage.archive import Arrays
from ..spectra import diagonal

# The samples are sorted by the r that they mimic, and averaged in strata. The edges lie at these
# quantiles of a normal distribution, so that the tails are resolved. That keeps 98% of the
# variance.
_EDGES = special.ndtr(np.arange(-2.5, 2.6, 0.5))
_WEIGHTS = np.diff([0, *_EDGES, 1])


@dataclass(frozen=True, eq=False)
class Residuals:
    """D_l from l = 0, for each map.

    Attributes
    ----------
    mean
        (maps, multipoles, fields, fields).
    scatter, weights
        (maps, strata, multipoles, fields, fields) departures from the mean, and the (strata,)
        probability of each.
    mimicked
        (maps, strata): the r that the whole residual mimics. Older products lack it.
    """

    mean: np.ndarray
    scatter: np.ndarray
    weights: np.ndarray
    mimicked: np.ndarray | None

    @classmethod
    def of(cls, samples: np.ndarray, response: np.ndarray, known: float, lmax: int) -> "Residuals":
        """For one map, from its equally likely (samples, multipoles, fields) auto-spectra.

        `response` is the (multipoles, fields) weight of each value in the estimate of r, and
        `known` the r of the residual from which the samples depart. The spectra are cut at `lmax`,
        or go on to it as zeros.
        """
        order = np.argsort(np.tensordot(samples, response, 2))
        parts = np.split(order, np.round(_EDGES * len(order)).astype(int))
        strata = np.array([samples[part].mean(axis=0) for part in parts])
        mimicked = known + np.tensordot(strata, response, 2)
        strata = np.pad(strata, ((0, 0), (0, lmax), (0, 0)))[:, : lmax + 1]
        matrices = strata[..., None] * np.eye(response.shape[1])
        mean = np.tensordot(_WEIGHTS, matrices, 1)
        return cls(mean[None], (matrices - mean)[None], _WEIGHTS, mimicked[None])

    @classmethod
    def joined(cls, parts: Sequence["Residuals"]) -> "Residuals":
        means, scatters, mimicked = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("mean", "scatter", "mimicked")
        )
        return cls(means, scatters, _WEIGHTS, mimicked)

    @property
    def removable(self) -> np.ndarray:
        """The (multipoles, fields) D_l by which the least of the strata lies below the mean."""
        return np.asarray(np.maximum(-diagonal(self.scatter).min(axis=(0, 1)), 0))

    def of_maps(self, which: np.ndarray) -> "Residuals":
        mimicked = None if self.mimicked is None else self.mimicked[which]
        return replace(self, mean=self.mean[which], scatter=self.scatter[which], mimicked=mimicked)

    def to_arrays(self) -> Arrays:
        return {
            f"residual_{name}": value for name, value in vars(self).items() if value is not None
        }

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "Residuals | None":
        if "residual_scatter" not in arrays:
            return None
        mean, scatter, weights = (
            arrays[f"residual_{name}"] for name in ("mean", "scatter", "weights")
        )
        return cls(mean, scatter, weights, arrays.get("residual_mimicked"))
