"""Gaussian templates for simulated skies, and the B modes of the sky that go with them."""

from dataclasses import dataclass, replace

import numpy as np

from ..engine.transform import Transform
from ..files.masks import regrade
from ..observation.dataset import Dataset
from ..observation.sphere import whole_sphere
from ..runtime import threads
from ..sky.delensed import as_bb
from ..spectra import angle_of, nearest_physical, turned
from .subtraction import subtracted
from .weighted import Weighted


@dataclass(frozen=True, eq=False)
class DrawnTemplates:
    """Template i depends on the seed and on i alone. A sky is X / T times it, plus a rest."""

    weighted: Weighted
    seed: int

    @classmethod
    def of(cls, weighted: Weighted, seed: int) -> "DrawnTemplates":
        """They follow the description alone, and not any template that is there already."""
        return cls(replace(weighted, lensing=replace(weighted.lensing, templates=[])), seed)

    def _unit(self, which: int) -> np.ndarray:
        return self.weighted.unit_draw(5, self.seed, which)

    def rest(self, dl: np.ndarray) -> np.ndarray:
        """The D_l of all that a template does not know of a sky."""
        known = as_bb(self.weighted.removed_dl, len(dl) - 1, dl.shape[1])
        return nearest_physical(dl - turned(known, angle_of(dl)))

    def added_to(self, rests: Dataset) -> Dataset:
        """The whole skies, from those that were drawn of the `rest`."""
        by_kind = {"map": lambda which: -self.weighted.whole(self._unit(which))}
        return subtracted(rests, by_kind, self.weighted.lmax, everywhere=True)

    def maps(self, which: int) -> np.ndarray:
        """Its Q and U, with NaN outside its mask. Their Nside is twice the maps'."""
        weighted, nside = self.weighted, 2 * self.weighted.nside
        sphere = Transform(whole_sphere(nside), weighted.lmax)
        maps = sphere.synthesise(weighted.template(self._unit(which)), threads.count())
        if (mask := weighted.lensing.mask) is not None:
            maps[:, regrade(1.0 * mask, nside) < 0.5] = np.nan
        return maps
