"""Noise that is correlated over the sky and yet follows the hits, as 1/f noise does.

With N the pixel noise, such a map has the noise

    n = N^1/2 (w + Y a),

where w is white with unit variance, and the harmonics a are isotropic. Their power over that of w
is the *excess*, such as (l / knee)^slope.

That covariance is diagonal neither in pixels nor in harmonics. A small map takes it whole. A large
one is weighted by an *isotropic approximation*, in which only the lowest multipoles follow the
hits. The estimator then gets the true noise bias from a few pairs of draws, of the true noise and
of its approximation from the same random numbers. Most of their scatter cancels.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from ..engine.basis import Basis
from ..engine.dense.tiles import Tiles
from ..engine.dense.weighting import fill_weighted
from ..engine.indexing import Modes
from ..engine.instrument import Instrument
from ..engine.maps import Maps
from ..engine.transform import Transform
from ..spectra import quotient, root

# Up to this multipole the approximation follows the hits, mode by mode. A steep spectrum has nearly
# all its variance there, and experiments differ in whether it goes on rising. With those modes
# weighted down, it matters little which they do.
_LOWEST_LMAX = 10
# A mode of those is kept if its variance is this share of the white noise's. They may hold this
# many pixel values in all, and end at a lower multipole if they would hold more. That is 80 MB. A
# weaker mode would hardly change the weights.
_LEAST_MODE, _MOST_VALUES = 0.05, 10**7
# A smaller excess than this changes chi2 too little to matter.
_FAINT = 0.02
# The isotropic level is found by this many fixed-point steps. It need not converge fully, since it
# sets only the weights: the bias and the errors are corrected for whatever level it reaches.
_STEPS = 4
# Averages over the pixels' depths are taken at this many evenly spaced quantiles. They miss only
# the extreme 0.025% at each end, and their cost does not grow with the map.
_SAMPLED_PIXELS = 2000


class NoiseDraw(NamedTuple):
    """A data vector of the true noise, and the packed unit harmonics that stand for its parts.

    `white` is None if the vector leaves the white noise out, since the approximation has the same.
    """

    vector: np.ndarray
    red: np.ndarray
    white: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class RedNoise:
    """The correlated part of one map's noise.

    Attributes
    ----------
    excess
        (multipoles, fields) from l = 0 to 3 Nside - 1: its power over that of the white noise.
    draw
        For a map that a step has filtered, whose noise is only nearly of this form: it draws the
        true noise.
    """

    excess: np.ndarray
    draw: Callable[[np.random.Generator], NoiseDraw] | None = None

    def up_to(self, lmax: int) -> np.ndarray:
        """The excess, which is zero past its end."""
        return np.pad(self.excess[: lmax + 1], ((0, max(lmax + 1 - len(self.excess), 0)), (0, 0)))


def power_law(knees: Sequence[float], slopes: Sequence[float], fields: str, nside: int) -> RedNoise:
    """The 1/f noise whose power is (l / knee)^slope times that of the white noise.

    Each list has one value for all fields, or that of T and that of E and B.
    """
    ell, excess = np.arange(2, 3 * nside), np.zeros((3 * nside, len(fields)))
    for i, field in enumerate(fields):
        knee, slope = (values[0 if field == "T" else -1] for values in (knees, slopes))
        excess[2:, i] = (ell / knee) ** slope if knee else 0
    return RedNoise(excess)


class RedNoiseModel:
    """The red noise of a map, whose pixel noise alone is that of the instrument `white`."""

    def __init__(self, white: Instrument, red: RedNoise) -> None:
        self._white, self._red, self._pixels = white, red, white.pixels

    @cached_property
    def _transform(self) -> Transform:
        return Transform(self._pixels, len(self._red.excess) - 1)

    @cached_property
    def _rms(self) -> sparse.csr_array:
        return self._white.blockwise(root)

    @cached_property
    def _white_cl(self) -> np.ndarray:
        """(pixels, fields): the C_l of the white noise, at some of the pixels."""
        variance = self._white.noise.diagonal()
        quantiles = (np.arange(_SAMPLED_PIXELS) + 0.5) / _SAMPLED_PIXELS
        levels = [np.quantile(variance[span], quantiles) for span in self._pixels.spans]
        if "E" in self._pixels.fields:  # E and B each take half of Q and half of U
            levels[-2:] = [(levels[-1] + levels[-2]) / 2] * 2
        return self._pixels.area * np.transpose(levels)

    @property
    def isotropic(self) -> bool:
        """Whether the noise is even, so that the isotropic approximation is the true noise."""
        variance = self._white.noise.diagonal()
        spans = [*self._pixels.spans[:1], slice(self._pixels.spans[-2:][0].start, None)]
        even = all(np.ptp(variance[span]) <= 1e-9 * variance[span].max() for span in spans)
        uncoupled = self._white.noise.count_nonzero() == np.count_nonzero(variance)
        return even and uncoupled and not self._red.draw

    @property
    def last_multipole(self) -> int:
        """The last at which it is not negligible beside the white noise."""
        return int(np.flatnonzero(self._red.excess.max(axis=1) > _FAINT).max(initial=0))

    def _synthesised(self, packed: np.ndarray, cl: np.ndarray) -> np.ndarray:
        """The data vector of unit harmonics, scaled to a (multipoles, fields) C_l."""
        return self._transform.vector(np.sqrt(cl)[self._transform.ell].T * packed)

    def _following_hits(self, packed: np.ndarray, excess: np.ndarray) -> np.ndarray:
        return np.asarray(self._rms @ self._synthesised(packed, self._pixels.area * excess))

    def _of_power_law(self, rng: np.random.Generator) -> NoiseDraw:
        packed = rng.standard_normal((len(self._pixels.fields), len(self._transform.ell)))
        return NoiseDraw(self._following_hits(packed, self._red.excess), packed)

    def drawn(self, count: int, seed: Sequence[int]) -> Maps:
        """The red part alone. Draw i depends on the seed and on i."""

        def read(span: slice) -> np.ndarray:
            rngs = (np.random.default_rng([*seed, i]) for i in range(count)[span])
            return np.transpose([self._of_power_law(rng).vector for rng in rngs])

        return Maps(count, read)

    def covariance(self) -> np.ndarray:
        """The dense covariance of the red part."""
        modes = Modes(self._pixels.fields, 2, len(self._red.excess) - 1)
        scale = np.sqrt(self._pixels.area * self._red.excess[modes.ell]).ravel()
        factor = self._rms @ (Basis(self._pixels, modes).synthesise(np.eye(modes.size)) * scale)
        return np.asarray(factor @ factor.T)

    def lowest_modes(self) -> tuple[np.ndarray, int]:
        """The (pixel values, modes) of unit variance that make the noise up to an l, and that l."""
        pixels = self._pixels
        for lmax in range(min(_LOWEST_LMAX, len(self._red.excess) - 1), 1, -1):
            modes = Modes(pixels.fields, 2, lmax)
            basis, gram = Basis(pixels, modes), Tiles(modes.size)
            fill_weighted(gram, basis, sparse.eye_array(pixels.size, format="csr"))
            scale = np.sqrt(pixels.area * self._red.excess[modes.ell]).reshape(-1, 1)
            variances, vectors = linalg.eigh(scale * gram.corner(0, modes.size) * scale.T)
            strong = variances > _LEAST_MODE
            if 0 < strong.sum() * pixels.size <= _MOST_VALUES:
                return self._rms @ basis.synthesise(scale * vectors[:, strong]), lmax
        return np.zeros((pixels.size, 0)), 1

    def isotropic_cl(self, signal: np.ndarray) -> np.ndarray:
        """The (multipoles, fields) C_l of isotropic noise with nearly the true noise bias.

        Locally the estimator weights a mode's power by 1 / T^2, where T is the C_l of the `signal`
        and of the noise there. The level is the mean of the true one under those weights.
        """
        white, excess = self._white_cl[:, None], self._red.up_to(len(signal) - 1)
        level = self._white_cl.mean(axis=0)
        for _ in range(_STEPS):
            weight = quotient(1, signal + white + excess * level) ** 2
            level = quotient((weight * white).sum(axis=0), weight.sum(axis=0))
        return np.asarray(excess * level)

    def scatter(self, signal: np.ndarray, splits: int) -> np.ndarray:
        """(multipoles, fields): the estimator's variance under the true noise over the approximate.

        It is taken patch by patch, as if the hits were even across each. `splits` like this map are
        crossed, or 1 gives its auto-spectrum.
        """
        white = self._white_cl[:, None]
        true, approximate = (
            white * (1 + self._red.up_to(len(signal) - 1)),
            white + self.isotropic_cl(signal),
        )

        def variance(noise: np.ndarray) -> np.ndarray:
            pairs = max(splits * (splits - 1), 1)
            local = signal**2 + 2 * signal * noise / splits + noise**2 / pairs
            return np.asarray(quotient(local, (signal + approximate) ** 4).sum(axis=0))

        ratio = quotient(variance(true), variance(approximate))
        return np.where(ratio > 0, ratio, 1)

    def pairs(self, cl: np.ndarray, lowest: int, count: int) -> tuple[Maps, Maps]:
        """Draw the true noise, and its approximation with `cl` above the multipole `lowest`."""
        excess = self._red.excess
        cl = RedNoise(cl).up_to(len(excess) - 1)
        low = excess * (np.arange(len(excess)) <= lowest)[:, None]

        def pair(which: int) -> np.ndarray:
            draw = (self._red.draw or self._of_power_law)(np.random.default_rng([which, 7]))
            approximate = self._following_hits(draw.red, low) + self._synthesised(draw.red, cl)
            if draw.white is not None:
                approximate += self._following_hits(draw.white, np.ones_like(excess))
            return np.array([draw.vector, approximate])

        true, approximate = np.transpose([pair(which) for which in range(count)], (1, 2, 0))
        return Maps.of(true), Maps.of(approximate)
