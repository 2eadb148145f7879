"""The pixel noise of one map, as it is before any filter, and the noise that is added to it."""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..engine.indexing import Pixels
from ..engine.instrument import Noise, from_blocks
from ..spectra import diagonal, outer
from .windows import ARCMIN

# A pixel's noise is singular if its correlations have an eigenvalue below single precision.
LEAST_CORRELATION = 1e-7


class PixelNoise(ABC):
    """Noise in uK^2. It is `white` if all pixels are alike, and `dense` if it links them."""

    white = dense = False

    @abstractmethod
    def on(self, pixels: Pixels) -> tuple[Noise, np.ndarray]:
        """The covariance of these pixels, and their (values, modes) of infinite variance."""

    def blocks(self, pixels: Pixels) -> np.ndarray:
        """A Stokes covariance for each row of `pixels.sites`, or one for all if it is white."""
        raise TypeError("The rules let no dense noise come to a step that works pixel by pixel.")

    def depths(self, pixels: Pixels) -> np.ndarray:
        """For a CAR map: the covariance of each CAR pixel times its area, or one for all."""
        return np.asarray(self.blocks(pixels) * pixels.area)

    def relative_variance(self) -> np.ndarray | None:
        """The variance of Q and U over the whole sky up to a factor, if it is known and uneven."""
        return None


class UncorrelatedNoise(PixelNoise):
    """Noise that links nothing but the Stokes parameters of one pixel."""

    def on(self, pixels: Pixels) -> tuple[Noise, np.ndarray]:
        blocks = self.blocks(pixels)
        blocks = np.broadcast_to(blocks, (len(pixels.sites), *blocks.shape[-2:]))
        return from_blocks(pixels, blocks), np.zeros((pixels.size, 0))


@dataclass(frozen=True)
class WhiteNoise(UncorrelatedNoise):
    """Levels in uK arcmin: that of T, and that of Q and U."""

    level: float
    pol_level: float
    white = True

    def rms(self, pixels: Pixels) -> np.ndarray:
        """The rms noise in one pixel of each Stokes map, in uK."""
        levels = [self.level if stokes == "T" else self.pol_level for stokes in pixels.stokes]
        return np.array(levels, float) * ARCMIN / np.sqrt(pixels.area)

    def blocks(self, pixels: Pixels) -> np.ndarray:
        return np.diag(self.rms(pixels) ** 2)


@dataclass(frozen=True, eq=False)
class BlockNoise(UncorrelatedNoise):
    """A (Stokes, Stokes) covariance for each pixel of the whole sky."""

    covariances: np.ndarray

    def blocks(self, pixels: Pixels) -> np.ndarray:
        return np.asarray(self.covariances[pixels.union] * outer(pixels.sites >= 0))


@dataclass(frozen=True, eq=False)
class DenseNoise(PixelNoise):
    """A covariance over the kept pixels of its map."""

    matrix: np.ndarray
    dense = True

    def on(self, pixels: Pixels) -> tuple[Noise, np.ndarray]:
        return self.matrix, np.zeros((pixels.size, 0))


def noise_of_blocks(blocks: np.ndarray, pixels: Pixels) -> UncorrelatedNoise:
    """The noise that has these (whole-sky pixels, Stokes, Stokes) covariances, or one for all."""
    if blocks.ndim == 3:
        return BlockNoise(blocks)
    levels = np.sqrt(diagonal(blocks) * pixels.area) / ARCMIN
    return WhiteNoise(float(levels[0]), float(levels[-1]))


@dataclass(frozen=True)
class AddedNoise:
    """The regularising noise that joins both the maps and their covariance, and all seeds."""

    regularising: WhiteNoise
    seed: int

    def rms(self, pixels: Pixels) -> np.ndarray:
        """The rms of the added noise in each value of a data vector, in uK."""
        return np.repeat(self.regularising.rms(pixels), [len(kept) for kept in pixels.kept])


def seed_from(vectors: Iterable[np.ndarray]) -> int:
    """A number that is the same for the same data vectors, and differs with their noise.

    Two jobs on different maps then add independent noise, so their results may be crossed or
    averaged. Only the signs enter, so that neither units nor single precision change it.
    """
    seed = 0
    for vector in vectors:
        seed = zlib.crc32(np.packbits(vector > 0).tobytes(), seed)
    return seed
