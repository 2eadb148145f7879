"""A template with its optimal weights, and what its mask makes it miss.

With B the projection on B modes and M the mask, the maps lose (X / T) B M t. Of the whole
(X / T) B t they then keep the *missed* part (X / T) B (1 - M) t. That is the lensing outside the
mask, and a little along its edge.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import ndimage

from ..engine.indexing import Pixels
from ..engine.pseudo_spectra import mode_sums
from ..engine.transform import Transform
from ..errors import EclipseError
from ..files.masks import regrade
from ..observation.skies import HELD_VALUES
from ..observation.sphere import whole_sphere
from ..runtime import threads
from ..spectra import dl_to_cl, quotient
from .b_modes import BModes
from .description import Description
from .lensing import Lensing
from .subtraction import OfSky

# The template's own ratio of EE to BB is averaged over this many multipoles.
_SMOOTHING = 40
# Templates may differ by this share of the sky that they cover, as their own Nsides make them.
_OTHER_GAPS = 0.01


def _alike(first: np.ndarray | None, second: np.ndarray | None) -> bool:
    """Whether two masks keep the same sky. None keeps all of it."""
    masks = [np.ones(12) if mask is None else 1.0 * mask for mask in (first, second)]
    nside = round((max(map(len, masks)) / 12) ** 0.5)
    ours, theirs = (regrade(mask, nside) for mask in masks)
    return bool(np.abs(ours - theirs).sum() <= _OTHER_GAPS * theirs.sum())


@dataclass(frozen=True, eq=False)
class Weighted:
    """For maps of this `nside`. All coefficients are packed, as `engine.transform` describes it."""

    lensing: Lensing
    description: Description
    nside: int

    @property
    def lmax(self) -> int:
        return self.description.lmax

    @property
    def removed_dl(self) -> np.ndarray:
        return quotient(self.description.removed, dl_to_cl(self.lmax))

    @cached_property
    def sphere(self) -> Transform:
        return Transform(whole_sphere(self.nside), self.lmax)

    @cached_property
    def _gain(self) -> np.ndarray:
        return np.asarray(
            (self.description.weights / self.lensing.beam(self.lmax))[self.sphere.ell]
        )

    def of(self, templates: Sequence[BModes]) -> OfSky:
        """The B modes to subtract for each of some templates."""

        @lru_cache(max(HELD_VALUES // len(self._gain), 1))
        def b_modes(which: int) -> np.ndarray:
            valid, usual = templates[which].valid(), self.lensing.valid
            if valid is not usual and not _alike(valid, usual):
                raise EclipseError(
                    f"{templates[which].source} has other gaps than the first lensing_template. "
                    "Set lensing_mask to the sky that all templates cover."
                )
            return np.asarray(self._gain * self.sphere.from_alm(templates[which].alm(self.lmax))[1])

        return b_modes

    @cached_property
    def of_data(self) -> OfSky:
        return self.of(self.lensing.templates)

    @cached_property
    def outside(self) -> np.ndarray | None:
        """1 - M, as the share of each RING pixel. It is None for a template of the whole sky."""
        valid = self.lensing.valid
        return None if valid is None else regrade(1.0 - valid, self.nside)

    def coverage(self, pixels: Pixels) -> float:
        """The share of some pixels that the template covers."""
        return 1.0 if self.outside is None else 1 - float(self.outside[pixels.kept[-1]].mean())

    @cached_property
    def _rms(self) -> np.ndarray:
        """(E and B, places), with the template's beam. Its E modes matter at the mask's edge."""
        templates, ratio = self.lensing.templates, np.zeros(self.lmax + 1)
        if templates and self.outside is not None:
            beam = self.lensing.beam(self.lmax)
            powers = [mode_sums(alm, alm) / beam**2 for alm in templates[0].alm(self.lmax)]
            ratio = quotient(*ndimage.uniform_filter1d(np.array(powers), _SMOOTHING).clip(0))
        rms = np.sqrt(self.description.auto) * self.lensing.beam(self.lmax)
        return np.asarray((rms * np.sqrt([ratio, 1 + 0 * ratio]))[:, self.sphere.ell])

    def _outside_part(self, packed: np.ndarray) -> np.ndarray:
        """(1 - M) times some E and B modes, as far as the pixels resolve them. It is symmetric."""
        if self.outside is None:
            return 0 * packed
        sphere, resolved = self.sphere, self.sphere.ell < 3 * self.nside
        maps = sphere.synthesise(packed * resolved, threads.count()) * self.outside
        return np.asarray(
            sphere.analyse(maps, threads.count()) * resolved * 4 * np.pi / maps.shape[1]
        )

    def unit_draw(self, *seed: int) -> np.ndarray:
        """(E and B, places) of unit variance, which stand for one template."""
        return np.random.default_rng([*seed, 9]).standard_normal(self._rms.shape) * self.sphere.real

    def template(self, unit: np.ndarray) -> np.ndarray:
        """The (E and B, places) of a drawn template, before its mask."""
        return np.asarray(self._rms * unit)

    def whole(self, unit: np.ndarray) -> np.ndarray:
        """The sky's B modes that go with a drawn template."""
        return np.asarray(self._gain * self.template(unit)[1])

    def missed(self, unit: np.ndarray) -> np.ndarray:
        """The part of those that is not subtracted."""
        return np.asarray(self._gain * self._outside_part(self.template(unit))[1])

    def truly_missed(self, unit: np.ndarray) -> np.ndarray:
        """As (E and B, places), without the modes that could as well be E, and so do no harm."""
        return np.asarray(self._gain * self._outside_part(self.template(unit) * [[0], [1]]))

    def variance(self, weights: np.ndarray) -> float:
        """That of the product of some weights with the subtracted modes, over all templates."""
        packed = np.array([0 * weights, self._gain * weights])
        return float(((self._rms * (packed - self._outside_part(packed))) ** 2).sum())
