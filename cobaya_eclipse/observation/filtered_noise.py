"""The noise of a map that an observation matrix R describes.

With N the noise that the unfiltered map would have, there are three cases:

- binned: each observation was filtered alone, noise and all, and then binned. The filters are
  projections, so the map's noise is R N, which is then symmetric.
- before: R acted on the finished map, whose noise is then R N R^T.
- after: the noise came after R, and is N.

The first two agree where R is itself a projection.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from ..engine.indexing import Pixels
from ..engine.instrument import Noise
from ..runtime.threads import safe_for
from ..spectra import outer
from .filtering import Filter

# R N counts as symmetric below this `asymmetry`. The map-maker's own 3 x 3 blocks give 0, and a
# matrix with no symmetry at all gives 1.4.
SYMMETRIC = 0.3
# Below this relative difference the first two cases are one. Single precision leaves 1e-6.
_SAME = 1e-4


@dataclass(frozen=True, eq=False)
class FilteredNoise:
    """`unfiltered` is N at the pixels that the filter sees, and `kept` are the mask's pixels.

    N may be zero outside the mask, where a map-maker gave none. Only R N can do without it.
    """

    filter: Filter
    kept: Pixels
    unfiltered: Noise

    @cached_property
    def _places(self) -> np.ndarray:
        """The index of each kept value among those that the matrix sees, or -1 if it does not."""
        seen = self.filter.seen
        return self.kept.take(seen.paint(np.arange(seen.size), -1))

    @property
    def in_every_kept_pixel(self) -> bool:
        return bool(self.unfiltered.diagonal()[self._places[self._places >= 0]].all())

    @property
    def in_every_seen_pixel(self) -> bool:
        return bool(self.unfiltered.diagonal().all())

    @cached_property
    def _cases(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """R N and R N R^T at the kept pixels, in units of their unfiltered rms; and that rms."""
        seen, rms = self.filter.seen, np.sqrt(self.unfiltered.diagonal())
        places = self._places
        matrix = self.filter.apply(np.eye(seen.size))
        product = (self.unfiltered @ matrix.T).T
        rms = np.where(places >= 0, rms[places], rms.max())
        return product[:, places] * (places >= 0) / outer(rms), product @ matrix.T / outer(rms), rms

    @property
    def cases_differ(self) -> bool:
        binned, before, _ = self._cases
        gap = np.linalg.norm(binned - before)
        return bool(gap > _SAME * np.linalg.norm(before)) or not self.in_every_seen_pixel

    @property
    def asymmetry(self) -> float:
        """The norm of R N less its transpose, over that of its part off the diagonal."""
        binned = self._cases[0]
        gap = np.linalg.norm(binned - binned.T)
        return float(gap and gap / np.linalg.norm(binned - np.diag(binned.diagonal())))

    @property
    def likeliest_case(self) -> str:
        """How the noise is likeliest to have been filtered, judged from R and N with no map."""
        return "binned" if self.asymmetry < SYMMETRIC or not self.in_every_seen_pixel else "before"

    def binned(self) -> np.ndarray:
        """The noise covariance R N of a filter-and-bin map, with the filter undone.

        It is never less than R N R^T. Holding it to that keeps it a covariance where N is rough.
        """
        binned, before, rms = self._cases
        with safe_for(len(binned)):
            values, vectors = linalg.eigh((binned + binned.T) / 2 - before, driver="evd")
        covariance = (before + (vectors * np.maximum(values, 0)) @ vectors.T) * outer(rms)
        return self.filter.undo_noise(covariance, float(np.median(rms)) ** 2)
