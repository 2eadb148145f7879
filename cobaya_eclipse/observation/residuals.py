"""The foreground residual of a cleaned map.

Its likeliest modes and spectrum join the covariance, as a `Leftover`. Where that spectrum is itself
uncertain, the cleaning gives samples of it from its posterior. They are kept as a few weighted
spectra, the `Residuals`, over which the likelihood is averaged.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy import special

from ..files.storage.archive import Arrays
from ..spectra import diagonal

# The samples are sorted by the r that they mimic, and averaged in strata. The edges lie at these
# quantiles of a normal distribution, so that the tails are resolved. That keeps 98% of the
# variance.
_EDGES = special.ndtr(np.arange(-2.5, 2.6, 0.5))
_WEIGHTS = np.diff([0, *_EDGES, 1])
# A residual that mimics less r than this is rounding: no survey reaches within 1e5 of it.
NEGLIGIBLE_R = 1e-10
# A mode of a cleaning is not worth freeing if its power is under this share of the noise's. A lower
# share frees more modes, and the data then say nothing about the sky in those.
_WEAKEST_FREE = 0.1


@dataclass(frozen=True, eq=False)
class Residuals:
    """How the residual's spectrum may differ from that in the covariance, as D_l from l = 0.

    Attributes
    ----------
    mean
        (maps, multipoles, fields, fields). It is subtracted like a noise bias.
    scatter, weights
        (maps, strata, multipoles, fields, fields) departures from the mean, and the (strata,)
        probability of each.
    mimicked
        (maps, strata): the r that the whole residual mimics.
    """

    mean: np.ndarray
    scatter: np.ndarray
    weights: np.ndarray
    mimicked: np.ndarray

    @classmethod
    def of(cls, samples: np.ndarray, response: np.ndarray, known: float) -> "Residuals":
        """One map's foreground residual, from equally likely (samples, multipoles, fields) spectra.

        `response` is the (multipoles, fields) weight of each value in the estimate of r, and
        `known` the r of the residual from which the samples depart.
        """
        order = np.argsort(np.tensordot(samples, response, 2))
        parts = np.split(order, np.round(_EDGES * len(order)).astype(int))
        strata = np.array([samples[part].mean(axis=0) for part in parts])
        mimicked = known + np.tensordot(strata, response, 2)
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

    def up_to(self, lmax: int) -> "Residuals":
        """With the spectra cut at this multipole, or going on to it as zeros."""
        mean, scatter = (
            np.pad(dl, [(0, 0)] * (dl.ndim - 3) + [(0, lmax), (0, 0), (0, 0)])[
                ..., : lmax + 1, :, :
            ]
            for dl in (self.mean, self.scatter)
        )
        return replace(self, mean=mean, scatter=scatter)

    @property
    def removable(self) -> np.ndarray:
        """The (multipoles, fields) D_l by which the least of the strata lies below the mean."""
        return np.asarray(np.maximum(-diagonal(self.scatter).min(axis=(0, 1)), 0))

    def of_maps(self, which: np.ndarray) -> "Residuals":
        return Residuals(self.mean[which], self.scatter[which], self.weights, self.mimicked[which])

    def to_arrays(self) -> Arrays:
        return {f"residual_{name}": value for name, value in vars(self).items()}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "Residuals | None":
        if "residual_scatter" not in arrays:
            return None
        return cls(*(arrays[f"residual_{field.name}"] for field in fields(cls)))


@dataclass(frozen=True, eq=False)
class Leftover:
    """What a cleaning left in all the maps alike.

    Attributes
    ----------
    modes, free
        (values, modes): those whose amplitudes have unit variance, and those with no prior.
    spectrum, uncertain
        A further C_l, and how the true one may differ from it.
    """

    modes: np.ndarray
    spectrum: np.ndarray
    uncertain: Residuals | None = None
    free: np.ndarray | None = None

    def with_modes(self, modes: np.ndarray, splits: int, variance: float) -> "Leftover":
        """Cross-spectra take no prior on a mode, so with several `splits` the strong go free.

        `variance` is that of the noise in a pixel.
        """
        if splits == 1:
            return replace(self, modes=np.hstack([self.modes, modes]))
        if not modes.size:
            return self
        vectors, sizes, _ = np.linalg.svd(modes, full_matrices=False)
        return replace(self, free=vectors[:, sizes**2 > _WEAKEST_FREE * variance])
