"""The average of a likelihood over the amplitude of a lensing template's cross-spectrum.

That amplitude has a Gaussian posterior from the template's correlation with the map. Let x count it
in sigma. The delensed BB is linear in x, and ln L is nearly quadratic: slope x - curvature x^2 / 2.
Three values give those two numbers. For a posterior of x that is centred on c, the average then
adds to ln L

    (slope + c)^2 / (2 (1 + curvature)) - c^2 / 2 - ln(1 + curvature) / 2.

This is a small term, so a quicker form than the likelihood's own serves for it: the `guide`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..files.storage.archive import Arrays
from ..sky.delensed import as_bb
from . import recipes
from .recipes import OfR, OfSky, Tabulable

# Along r it is a spline in ln(r + _R_KNEE), with nodes 25% apart above the knee.
_R_KNEE, _LARGEST_R, _NODES = 1e-4, 10.0, 52


@dataclass(frozen=True, eq=False)
class OverAmplitude:
    """`step` is the BB that one sigma more removes, and `centres` are the (maps,) c."""

    guide: Tabulable
    step: np.ndarray
    centres: np.ndarray

    @cached_property
    def _guide(self) -> OfSky:
        return self.guide.build()

    def __call__(self, dl: np.ndarray) -> np.ndarray:
        """What the average adds to each map's ln L, for (multipoles, fields, fields) D_l."""
        step = as_bb(self.step, len(dl) - 1, dl.shape[1])
        values = np.array([self._guide(dl - x * step) for x in (-1, 0, 1)])
        below, at, above = np.where(np.isfinite(values).all(axis=0), values, 0)
        slope, curvature = (above - below) / 2, np.maximum(2 * at - above - below, 0)
        gain = (slope + self.centres) ** 2 / (1 + curvature) - self.centres**2
        return np.asarray((gain - np.log1p(curvature)) / 2)

    def along(self, scalar: np.ndarray, tensor: np.ndarray) -> OfR:
        """The same for the skies scalar + r tensor, from a table."""
        from scipy.interpolate import CubicSpline  # slow to import

        nodes = np.linspace(0, np.log1p(_LARGEST_R / _R_KNEE), _NODES)
        table = CubicSpline(nodes, [self(scalar + r * tensor) for r in _R_KNEE * np.expm1(nodes)])

        def term(r: float) -> np.ndarray:
            if 0 <= r <= _LARGEST_R:
                return np.asarray(table(np.log1p(r / _R_KNEE)))
            return self(scalar + r * tensor)

        return term

    def to_arrays(self) -> Arrays:
        return recipes.to_arrays(self.guide) | {"step": self.step, "centres": self.centres}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "OverAmplitude":
        guide = recipes.from_arrays(arrays)
        assert isinstance(guide, Tabulable)
        return cls(guide, arrays["step"], arrays["centres"])
