"""The average of a likelihood over the power that a lensing template has removed.

That power has a Gaussian posterior from the template's own power and its correlation with the map.
Let x count it in sigma. The average is a sum over an even lattice in x, of which only the nodes
near the peak are computed. It enters as a term that is added to ln L at x = 0. So a quicker form
than the likelihood's own can give it: the `guide`.
"""

import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from ..estimates.expansion import Expansion
from ..files.storage.archive import Arrays
from ..sky.delensed import as_bb
from ..spectra import to_vector
from . import recipes
from .recipes import OfR, OfSky, Tabulable

# The nodes lie this many widths of the integrand apart at the fiducial. The sum is then good to
# 0.3% even for a sky whose integrand is a third narrower.
_SPACING = 1.15
# That is wider than this, in sigma, unless the template leaves under 2% of the power.
_LEAST_SPACING = 0.1
# They end where the integrand has fallen this far below the sum in ln L,
# and at the latest at this many sigma.
_FALL, _FURTHEST = 6.0, 7.0
# Where x = 0 is very unlikely, the guide's error there can be large too, and would make a false
# peak. So the term levels off at this value. That lowers ln L only where x = 0 is 10 sigma off.
_LARGEST_TERM = 50.0
# Along r the term is interpolated in ln(r + _R_KNEE), between nodes this far apart.
_R_KNEE, _R_STEP = 1e-4, 0.2


@dataclass(frozen=True, eq=False)
class OverAmplitude:
    """Gives the term for each map.

    Attributes
    ----------
    step
        The BB that one sigma more removes, as D_l from l = 0.
    centres, spacing
        The (maps,) mean of x, and the distance of the nodes.
    """

    guide: Tabulable
    step: np.ndarray
    centres: np.ndarray
    spacing: float

    @classmethod
    def of(
        cls, guide: Tabulable, expansion: Expansion, step: np.ndarray, centres: np.ndarray
    ) -> "OverAmplitude":
        """With nodes that suit the Fisher matrix of this expansion."""
        change = to_vector(as_bb(step, expansion.lmax, len(expansion.fields))[2:], expansion.fields)
        spacing = _SPACING / math.sqrt(1 + abs(change @ expansion.fisher @ change))
        return cls(guide, step, centres, max(spacing, _LEAST_SPACING))

    @cached_property
    def _guide(self) -> OfSky:
        return self.guide.build()

    def __call__(self, dl: np.ndarray) -> np.ndarray:
        """For (multipoles, fields, fields) D_l."""
        step, at_zero = as_bb(self.step, len(dl) - 1, dl.shape[1]), self._guide(dl)
        if not (possible := np.isfinite(at_zero)).any():
            return 0 * self.centres
        total = at_zero - self.centres**2 / 2
        for direction in -1, 1:
            for x in direction * np.arange(self.spacing, _FURTHEST, self.spacing):
                last = self._guide(dl - x * step) - (x - self.centres) ** 2 / 2
                total = np.logaddexp(total, last)
                if (last < total - _FALL)[possible].all():
                    break
        average = total + math.log(self.spacing / math.sqrt(2 * math.pi))
        term = np.subtract(average, at_zero, out=0 * self.centres, where=possible)
        return np.asarray(term / (1 + (term.clip(0) / _LARGEST_TERM) ** 4) ** 0.25)

    def along(self, scalar: np.ndarray, tensor: np.ndarray) -> OfR:
        """For the skies scalar + r tensor: a cubic through four nodes, each computed once."""

        @cache
        def node(k: int) -> np.ndarray:
            return self(scalar + _R_KNEE * math.expm1(k * _R_STEP) * tensor)

        def term(r: float) -> np.ndarray:
            if not 0 <= r < math.inf:
                return self(scalar + r * tensor)
            place = math.log1p(r / _R_KNEE) / _R_STEP
            first = max(int(place) - 1, 0)
            a, b, c, d = (place - first - k for k in range(4))
            weights = -b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6
            return np.asarray(np.dot(weights, [node(first + k) for k in range(4)]))

        return term

    def to_arrays(self) -> Arrays:
        own = {"step": self.step, "centres": self.centres, "spacing": self.spacing}
        return recipes.to_arrays(self.guide) | own

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "OverAmplitude":
        guide = recipes.from_arrays(arrays)
        assert isinstance(guide, Tabulable)
        return cls(guide, arrays["step"], arrays["centres"], float(arrays["spacing"]))
