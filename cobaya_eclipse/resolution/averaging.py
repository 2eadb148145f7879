"""Averaging a map over larger pixels, and smoothing it first where its beam is too narrow."""

from dataclasses import dataclass
from functools import cached_property

import ducc0
import numpy as np

from ..files.healpix import children, meridian_turn
from ..observation.sphere import smoothed
from ..observation.windows import gaussian_beam
from ..runtime import threads

# The most of a kept pixel's smoothing kernel that may fall on masked sky. A larger share keeps more
# pixels near the edges, whose beam is then less like the stated one.
MOST_LEAK = 0.003
# So many of the small pixels are averaged at a time, which keeps each work array to some 10 MB.
_AT_ONCE = 2**20
# Up to this Nside, the turns of the pixels are kept for the next sky. They take 24 bytes each.
_LARGEST_KEPT = 1024


@dataclass(frozen=True, eq=False)
class Averaging:
    """Averages maps from Nside `high` to its divisor `low`.

    They are first smoothed with a Gaussian of `fwhm_arcmin`, if that is not 0.

    A new pixel is kept only if all its parts are, so white noise stays white.
    """

    high: int
    low: int
    fwhm_arcmin: float = 0.0

    @property
    def parts(self) -> int:
        return (self.high // self.low) ** 2

    @cached_property
    def _kernel(self) -> np.ndarray:
        beam = gaussian_beam(self.fwhm_arcmin, 3 * self.high, "T")[:, 0]
        return np.asarray(beam[beam > 1e-4])

    def transfer(self, lmax: int) -> np.ndarray:
        """The b_l of the Gaussian smoothing, from l = 0."""
        return gaussian_beam(self.fwhm_arcmin, lmax, "T")[:, 0]

    def _chunks(self, pixels: np.ndarray) -> list[np.ndarray]:
        return np.array_split(pixels, len(pixels) * self.parts // _AT_ONCE + 1)

    def mean(self, values: np.ndarray, pixels: np.ndarray) -> np.ndarray:
        """Average a scalar map into these pixels of the lower Nside."""
        return np.concatenate(
            [
                values[children(part, self.low, self.high)].mean(axis=1)
                for part in self._chunks(pixels)
            ]
        )

    def kept(self, mask: np.ndarray) -> np.ndarray:
        """The new pixels that a mask of booleans keeps."""
        if self.fwhm_arcmin and not mask.all():
            mask = mask & (smoothed(~mask[None], self._kernel)[0] < MOST_LEAK)
        return np.flatnonzero(self.mean(mask, np.arange(12 * self.low**2)) == 1)

    def smooth(self, maps: np.ndarray, mask: np.ndarray) -> np.ndarray:
        """T alone, or Q and U, which are zero outside the mask."""
        if not self.fwhm_arcmin:
            return maps
        result = smoothed(maps, self._kernel)
        result /= np.maximum(1 - smoothed(~mask[None], self._kernel), 0.5)
        return result

    def lost_noise(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(count, pixels) noise that makes smoothed noise of unit variance white again."""
        white = rng.standard_normal((count, 12 * self.high**2), np.float32)
        white -= smoothed(white, 1 - np.sqrt(1 - self._kernel**2))
        return white

    @cached_property
    def _transports(self) -> dict[bytes, tuple[np.ndarray, np.ndarray]]:
        return {}

    def _transport(self, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The children of some new pixels, and the factors that carry their Q + iU there."""
        if (key := pixels.tobytes()) in self._transports:
            return self._transports[key]
        coarse, fine = (ducc0.healpix.Healpix_Base(n, "RING") for n in (self.low, self.high))
        parts = children(pixels, self.low, self.high)
        turn = meridian_turn(coarse.pix2ang(pixels)[:, None], fine.pix2ang(parts))
        found = parts, np.exp(2j * turn)
        return self._transports.setdefault(key, found) if self.high <= _LARGEST_KEPT else found

    def polarisation(self, maps: np.ndarray, pixels: np.ndarray) -> np.ndarray:
        """The (2, pixels) mean of Q and U, each part carried along a great circle to the centre."""

        def average(part: np.ndarray) -> np.ndarray:
            inside, phases = self._transport(part)
            return np.asarray(((maps[0, inside] + 1j * maps[1, inside]) * phases).mean(axis=1))

        mean = np.concatenate(
            threads.parallel(average, self._chunks(pixels), len(pixels) * self.parts)
        )
        return np.array([mean.real, mean.imag])
