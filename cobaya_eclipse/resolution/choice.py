"""The resolution at which a large map is analysed."""

from dataclasses import dataclass
from math import gcd

import numpy as np

from ..errors import EclipseError
from ..observation.dataset import Dataset
from ..observation.map_data import MapData
from ..observation.windows import ARCMIN
from ..spectra import diagonal

# Where nothing asks otherwise: the last estimated multipole, and the range of working Nside. The
# tensors' BB peaks near l = 80 and has faded by l = 300. Nside 128 holds that below 3 Nside, and
# 256 serves a signal that is still strong there.
DEFAULT_LMAX = 300
WORKING_NSIDES = (128, 256)
# Signal over noise at 3 Nside. Up to the first it aliases harmlessly; else it is smoothed to
# the second.
_HARMLESS, _SMOOTHED_TO = 0.2, 0.05
# Noise is added to T until its signal is at most this many times stronger at lmax. That
# widens its error bars by 1% there, and lets the solves converge.
_T_SIGNAL = 100.0
# Bands are cleaned on at most this many pixels, unless lmax asks for more. That is the whole sky at
# Nside 64. More would cost time and memory in every band.
MOST_CLEANED = 50_000
# An Nside with few divisors may leave the working one up to so many times too high.
_MOST_EXCESS = 4
# The rounding of a map in double precision, as a share of its power.
_ROUNDING = np.finfo(float).eps ** 2


@dataclass(frozen=True)
class Resolution:
    """A working resolution.

    Attributes
    ----------
    fwhm_arcmin
        Of the smoothing that keeps the signal above 3 Nside from aliasing, or 0.
    t_noise
        The regularising noise that T needs, in uK arcmin.
    matches_beams
        Whether frequency bands are also smoothed towards the widest of their beams.
    """

    nside: int
    lmax: int
    fwhm_arcmin: float
    t_noise: float
    matches_beams: bool

    def lowers(self, dataset: Dataset) -> bool:
        """Whether maps must be averaged. A cleaning brings its bands to the lowest Nside itself."""
        nsides = {map_data.pixels.nside for map_data in dataset.maps}
        return not (nsides == {self.nside} or (self.nside in nsides and dataset.to_clean))


def _depth(map_data: MapData) -> np.ndarray:
    """(fields,) the C_l of white noise as deep as the pixel noise."""
    blocks = map_data.pixel_noise.blocks(map_data.pixels)
    if blocks.ndim == 2:
        return np.asarray(diagonal(blocks) * map_data.pixels.area)
    rms = np.sqrt(diagonal(blocks[:: len(blocks) // 10**5 + 1]))
    return np.array([map_data.pixels.area / np.mean(1 / r[r > 0]) ** 2 for r in rms.T])


def _divisor_near(dataset: Dataset, wanted: int, least: float) -> int:
    """The Nside nearest to that wanted, whose pixels are made of whole ones of each map."""
    nsides = sorted({map_data.pixels.nside for map_data in dataset.maps})
    common = gcd(*nsides)
    enough = [n for n in range(1, common + 1) if not common % n and n >= min(least, nsides[0])]
    if not enough or enough[0] > max(_MOST_EXCESS * wanted, 2 * least):
        raise EclipseError(
            f"The maps have Nside {' and '.join(map(str, nsides))}, and no Nside near {wanted} "
            "divides that, so their pixels cannot be averaged. Bring them to a multiple of "
            f"{wanted}, with healpy's map2alm and alm2map."
        )
    return min(enough, key=lambda nside: abs(np.log(nside / wanted)))


def choose_resolution(
    dataset: Dataset, cl: np.ndarray, lmax: int | None, highest: int, least: float, own_beams: bool
) -> Resolution:
    """The lowest resolution that loses nothing of a sky with this C_l.

    Parameters
    ----------
    lmax
        The last estimated multipole, if the user has set it.
    highest, least
        Lower limits for that multipole, and for the Nside.
    own_beams
        Whether frequency bands are to be cleaned each at its own beam.
    """
    native = dataset.nside
    end = min(len(cl) - 1, *(map_data.harmonics.end for map_data in dataset.maps))
    signals = [
        diagonal(cl[: end + 1]) * map_data.harmonics.beam(end) ** 2 for map_data in dataset.maps
    ]
    # With no noise, the signal is followed until it is lost in the rounding of its own peak.
    depths = [
        np.maximum(_depth(map_data), _ROUNDING * max(s.max() for s in signals))
        for map_data in dataset.maps
    ]
    most = native
    if own_beams:  # each band keeps its beam, and the deepest rules
        deepest = int(np.argmin(np.min(depths, axis=1)))
        signals, depths = [signals[deepest]], [2 / np.sum(np.reciprocal(depths), axis=0)]
    elif dataset.to_clean:  # cleaning about doubles the variance of all the bands together
        signals, depths = [np.min(signals, axis=0)], [2 / np.sum(np.reciprocal(depths), axis=0)]
        share = dataset.pixels.size / 2 / dataset.pixels.npix
        most = min(native, 2 ** int(np.log2(MOST_CLEANED / 12 / share) / 2))
    ratio = np.max([signal / depth for signal, depth in zip(signals, depths, strict=True)], axis=0)
    seen = int(np.flatnonzero(ratio.max(axis=1) > _HARMLESS).max(initial=2))
    lmax = lmax or max(highest, min(DEFAULT_LMAX, max(int(0.8 * seen), 32), 2 * most, end))
    nside = min(WORKING_NSIDES[0] if seen < 3 * WORKING_NSIDES[0] else WORKING_NSIDES[1], most)
    while nside < max(least, lmax / 2):
        nside *= 2
    nside = _divisor_near(dataset, nside, max(least, lmax / 2))
    t_noise = 0.0
    if "T" in dataset.pixels.fields:
        least_t_noise = min(signal[min(lmax, end), 0] for signal in signals) / _T_SIGNAL
        wanted = max(least_t_noise, max(signal[33:, 0].max(initial=0) for signal in signals) / 1e4)
        extra = max(wanted - min(depth[0] for depth in depths), 0)
        ratio[:, 0] = np.max(
            [s[:, 0] / (d[0] + extra) for s, d in zip(signals, depths, strict=True)], axis=0
        )
        t_noise = float(np.sqrt(extra) / ARCMIN)
    left, fwhm = ratio[min(3 * nside, end) :].max(), 0.0
    if nside < native and left > _HARMLESS:
        fwhm = np.sqrt(8 * np.log(2) * np.log(left / _SMOOTHED_TO)) / (3 * nside) / ARCMIN
    return Resolution(nside, lmax, float(fwhm), t_noise, dataset.to_clean and not own_beams)
