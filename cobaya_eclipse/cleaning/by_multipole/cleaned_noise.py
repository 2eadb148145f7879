"""The noise of a map that is cleaned by multipole: white and red, and following the hits."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...observation.red_noise import NoiseDraw, RedNoise
from .survey import BandNoise
from .weights import Weights


@dataclass(frozen=True, eq=False)
class CleanedNoise:
    """What some weights make of the bands' noise, at the pixels of the region that are `kept`."""

    bands: BandNoise
    weights: Weights
    kept: np.ndarray

    @cached_property
    def _parts(self) -> np.ndarray:
        """The (multipoles, bands) C_l that each band adds."""
        return np.asarray(self.weights.of_bands**2 * self.bands.cl)

    @cached_property
    def _cl(self) -> np.ndarray:
        """The C_l of the cleaned map's noise. Its last value is the white level."""
        return np.asarray(self._parts.sum(axis=1))

    @cached_property
    def blocks(self) -> np.ndarray:
        """The white noise in each kept pixel, with each band's hits by its share."""
        shares = (self._parts / self._cl[:, None])[self.weights.reference] / self.bands.levels
        return np.asarray(self._cl[-1] * np.tensordot(shares, self.bands.blocks[:, self.kept], 1))

    def _draw(self, rng: np.random.Generator) -> NoiseDraw:
        """Draw the bands' noise through the cleaning, with the isotropic field that is near it."""
        survey = self.weights.survey
        ell = survey.transform.ell
        *units, other = rng.standard_normal((len(self.bands.levels) + 1, 2, len(ell)))
        shares = np.sign(self.weights.of_bands) * np.sqrt(self._parts / self._cl[:, None])
        ideal = np.einsum("kb,bfk->fk", shares[ell], units)
        # A rotation parts that field into a white one and a red one that are independent.
        cos = np.sqrt(self._cl[-1] / np.maximum(self._cl, self._cl[-1]))[ell]
        sin = np.sqrt(1 - cos**2)
        true = survey.drawn_noise(np.array(units), self.bands).filtered(
            self.weights.of_bands, self.kept
        )
        return NoiseDraw(true, sin * ideal - cos * other, cos * ideal + sin * other)

    @property
    def red(self) -> RedNoise:
        of_e = (self._parts * self.weights.survey.e_gains**2).sum(axis=1)
        excess = np.maximum(np.transpose([of_e, self._cl]) / self._cl[-1] - 1, 0)
        excess[:2] = 0
        return RedNoise(excess, None if self.weights.survey.even else self._draw)
