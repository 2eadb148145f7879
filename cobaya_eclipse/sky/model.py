"""The sky's spectra as a map holds them: scalars, lensing, tensors and nuisance parameters."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..spectra import turned
from .cosmology import CambSpectra, with_defaults
from .delensed import Delensed, as_bb
from .residual import Residual

NEUTRAL = {"A_lens": 1.0, "calibration": 1.0, "pol_angle": 0.0, "A_residual": 1.0}
TAU_RANGE = (0.01, 0.15)


def observed(
    dl: np.ndarray,
    lensing: np.ndarray | float = 0.0,
    A_lens: float = 1.0,
    calibration: float = 1.0,
    pol_angle: float = 0.0,
    residual: np.ndarray | float = 0.0,
    A_residual: float = 1.0,
    removed: np.ndarray | float = 0.0,
) -> np.ndarray:
    """What an instrument sees of a (multipoles, fields, fields) D_l.

    `A_lens` scales `lensing`, the part of `dl` that is lensing B modes. `calibration`
    scales the map. `pol_angle`, in degrees, turns Q + iU by exp(2i angle) in the HEALPix
    convention. `A_residual` scales `residual`, a foreground that is added to the sky. `removed`
    is what a lensing template has taken from the map, whatever the other parameters are.
    """
    dl = calibration**2 * (dl + (A_lens - 1) * lensing + A_residual * residual)
    return turned(dl - removed, pol_angle)


@dataclass(frozen=True)
class SkyModel:
    """D_l in uK^2 as a function of r and the nuisance parameters.

    Attributes
    ----------
    fixed
        Nuisance parameters with a known value.
    free
        Those that are sampled. They are neutral unless a call gives them.
    """

    camb: CambSpectra
    fixed: Mapping[str, float] = field(default_factory=dict)
    free: tuple[str, ...] = ()
    residual: Residual | None = field(default=None, compare=False)
    delensed: Delensed | None = field(default=None, compare=False)

    def foreground(self, lmax: int) -> np.ndarray | float:
        """The residual's D_l, or 0."""
        return self.residual.up_to(lmax) if self.residual else 0.0

    @cached_property
    def _removed(self) -> np.ndarray:
        """The BB that a template has removed. A noisy measurement can say more than there is."""
        assert self.delensed
        removed = self.delensed.removed
        lensing = self.fixed.get("A_lens", 1.0) * self.camb.lensing[: len(removed), -1, -1]
        return np.asarray(np.minimum(removed[: len(lensing)], lensing))

    def seen(self, dl: np.ndarray, lensing: np.ndarray | float, **nuisance: float) -> np.ndarray:
        """A sky's D_l as `observed` gives it, with this model's residual and its delensing."""
        lmax = len(dl) - 1
        removed = as_bb(self._removed, lmax, dl.shape[1]) if self.delensed else 0.0
        return observed(dl, lensing, residual=self.foreground(lmax), removed=removed, **nuisance)

    def line(self, lmax: int, **nuisance: float) -> tuple[np.ndarray, np.ndarray]:
        """c_S and c_T of c_S + r c_T, each (multipoles, fields, fields) from l = 0."""
        parts, values, ell = self.camb, {**self.fixed, **nuisance}, slice(lmax + 1)
        scalar = self.seen(parts.scalar[ell], parts.lensing[ell], **values)
        return scalar, observed(parts.tensor[ell], **values)

    def at(self, r: float, lmax: int, **nuisance: float) -> np.ndarray:
        scalar, tensor = self.line(lmax, **nuisance)
        return np.asarray(scalar + r * tensor)

    def nearest_r(self, dl: np.ndarray) -> float:
        """The r, not below 0, whose last auto-spectrum (BB, or TT alone) fits `dl` best."""
        scalar, tensor = (part[:, -1, -1] for part in self.line(len(dl) - 1))
        return max(0.0, round(float((dl[:, -1, -1] - scalar) @ tensor / (tensor @ tensor)), 15))

    @property
    def tau(self) -> float | None:
        """None where the cosmology gives zrei."""
        return with_defaults(self.camb.cosmology).get("tau")

    def in_tau(self, r: float, lmax: int) -> Callable[[float], np.ndarray]:
        """D_l as a function of tau within TAU_RANGE, at a fixed A_s.

        It is `at` at the model's own tau. The change from there is interpolated between
        runs without lensing, whose B modes go as exp(-2 tau).
        """
        from scipy.interpolate import CubicSpline

        parts, own, nodes = self.camb, self.tau or 0.0, np.linspace(*TAU_RANGE, 11)
        scalar, tensor = parts.without_lensing(nodes, lmax).swapaxes(0, 1)
        curve = CubicSpline(nodes, scalar + r * tensor)
        lensing = parts.lensing[: lmax + 1]
        rest = (parts.scalar + r * parts.tensor)[: lmax + 1] - lensing - curve(own)

        def spectrum(tau: float) -> np.ndarray:
            damped = lensing * np.exp(2 * (own - tau))
            return self.seen(rest + curve(tau) + damped, damped, **self.fixed)

        return spectrum
