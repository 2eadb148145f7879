"""Every band at the widest beam and the lowest Nside, on the pixels that all of them keep.

Smoothing takes power from a band's noise too. Seeded noise puts that back, so the noise stays
as it was described, and only scales that the widest band cannot see lose depth.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import ducc0
import numpy as np
from scipy.spatial import KDTree

from ..engine.indexing import Pixels
from ..engine.instrument import Instrument, Noise, from_blocks
from ..engine.transform import multipoles
from ..errors import EclipseError
from ..files.bandpass import Band
from ..files.maps import read_skies
from ..files.notes import corrected
from ..observation.data import check_no_gaps
from ..observation.noise import relative_variance
from ..observation.observation import Observation
from ..observation.observed_map import ObservedMap
from ..observation.seeds import seed_from
from ..observation.sphere import analysed, scaled, synthesised
from ..observation.windows import ARCMIN, gaussian_width
from ..resolution.averaging import Averaging
from ..resolution.step_down import Stepper
from ..runtime.progress import log, stage
from ..spectra import diagonal, outer, root

# A Gaussian kernel has 0.3% of its weight beyond an edge at this many sigma.
_REACH = 2.75
# A masked pixel is not used if its variance is this many times that of the noisiest kept one.
_NOISIER = 2.0
# A beam is 1 at its peak. This stands in where it has fallen to zero, so that ratios exist.
_NO_BEAM = 1e-300


@dataclass(frozen=True)
class Channel:
    """One entry of `channels`. `data` is (Q and U pixels, 1 + its noise simulations), in uK."""

    band: Band
    split: str | None
    instrument: Instrument
    data: np.ndarray

    @property
    def variance(self) -> np.ndarray:
        """(pixels,): the mean of Q's and U's, with that of any noise spectrum."""
        one, end = self.instrument, 3 * self.instrument.pixels.nside
        cl = diagonal(one.noise_spectrum[:end]).mean(axis=1)
        coloured = (2 * np.arange(len(cl)) + 1) @ cl / (4 * np.pi)
        return np.asarray(one.noise.diagonal().reshape(2, -1).mean(axis=0) + coloured)


def bands_of(observation: Observation) -> list[Band]:
    for label in (one.options.label for one in observation.maps if one.band is None):
        raise EclipseError(
            f"{label('map')} has no band, which cleaning needs. Set {label('frequency_GHz')}."
        )
    return [one.band for one in observation.maps if one.band]


def _check(one: ObservedMap, smooths: bool) -> None:
    label = one.options.label
    if not one.noise.diagonal().min() > 0 or one.unmeasured.size:
        raise EclipseError(
            f"Cleaning weights the bands by their noise, and that of {label('map')} is zero or "
            "infinite somewhere. Give every kept pixel a finite noise."
        )
    if smooths and one.options.noise_covariance is not None:
        raise EclipseError(
            f"{label('noise_covariance')} is not supported on a band that must be smoothed. Give "
            "all channels one beam, or describe this noise by noise_map."
        )


def _transfers(observation: Observation) -> tuple[np.ndarray, list[np.ndarray | None]]:
    """The common beam, and what takes each band there; None for one that has it."""
    end = min(
        4 * observation.nside, *(e for m in observation.maps for e in m.harmonic.reach.values())
    )
    beams = [np.maximum(one.harmonic.beam(end), _NO_BEAM) for one in observation.maps]
    common = np.min(beams, axis=0)
    ratios = [np.where(np.arange(end + 1)[:, None] < 2, 1, common / beam) for beam in beams]
    gaps = [np.abs(beam - common)[2:].max() for beam in beams]
    same = [
        gap < 1e-6 and one.pixels.nside == observation.nside
        for gap, one in zip(gaps, observation.maps, strict=True)
    ]
    return common, [None if alike else ratio for ratio, alike in zip(ratios, same, strict=True)]


def _without_gaps(
    one: ObservedMap, maps: np.ndarray, reach: float
) -> tuple[np.ndarray, np.ndarray]:
    """The maps with the nearest value where they have none, and the pixels `reach` from those.

    Masked sky is used where it has values, since the widest band's beam has seen it too; but not
    where it is far noisier than the kept pixels, into which smoothing would carry that noise.
    """
    missing = np.isnan(maps).any(axis=0) | ~maps.any(axis=0)
    missing[one.pixels.kept[0]] = False
    if one.noise_map is not None:
        variance = relative_variance(one.options, one.noise_map, one.band)
        noisy = ~missing & (variance > _NOISIER * variance[one.pixels.kept[0]].max())
        if noisy.any():
            corrected("it smoothed noisy pixels from under the mask into the bands", "0.2.1")
        missing |= noisy
    if not missing.any():
        return maps, one.pixels.kept[0]
    base, kept = ducc0.healpix.Healpix_Base(one.pixels.nside, "RING"), one.pixels.kept[0]
    present, gaps = np.flatnonzero(~missing), base.pix2vec(np.flatnonzero(missing))
    nearest = KDTree(base.pix2vec(present)).query(gaps, distance_upper_bound=2 * reach)[1]
    maps[:, missing] = np.pad(maps[:, present], ((0, 0), (0, 1)))[:, nearest]
    return maps, kept[KDTree(gaps).query(base.pix2vec(kept), distance_upper_bound=reach)[0] > reach]


def _first_sky(
    one: ObservedMap, transfer: np.ndarray | None, nside: int, planned: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Its (Q and U, pixels), and the pixels at `nside` that it can keep."""
    maps, kept = np.zeros(0), one.pixels.kept[0]
    if not planned:
        ((sky, maps),) = read_skies(one.skies())
        check_no_gaps(sky, maps, one.pixels)
    if not planned and transfer is not None:
        sigma = gaussian_width(transfer) * ARCMIN / np.sqrt(8 * np.log(2))
        maps, kept = _without_gaps(one, maps, _REACH * sigma + 1.1 * np.sqrt(np.pi / 3) / nside)
    if one.pixels.nside == nside:
        return maps, kept
    if one.pixels.nside.bit_count() != 1 or nside.bit_count() != 1:
        raise EclipseError(
            f"{one.options.label('map')} has Nside {one.pixels.nside}, and another band {nside}. "
            "Give them one Nside, or powers of 2."
        )
    return maps, Averaging(one.pixels.nside, nside).kept(np.isin(np.arange(one.pixels.npix), kept))


def _noise_on(one: ObservedMap, pixels: Pixels) -> Noise:
    if one.pixels.nside > pixels.nside:
        blocks = Stepper(one.pixels, Averaging(one.pixels.nside, pixels.nside)).noise(one)
        return from_blocks(pixels, np.broadcast_to(blocks, (pixels.npix, 2, 2))[pixels.union])
    own = np.searchsorted(one.pixels.kept[0], pixels.kept[0])
    rows = np.concatenate([own, own + len(one.pixels.kept[0])])
    return one.noise[rows][:, rows]


def _smoothed(
    maps: np.ndarray, transfer: np.ndarray | None, instrument: Instrument, seed: Sequence[int]
) -> np.ndarray:
    pixels = instrument.pixels
    if transfer is None:
        return pixels.take(maps)
    maps, transfer = np.nan_to_num(maps), transfer[: 3 * pixels.nside]
    lmax, finer = len(transfer) - 1, transfer[-1].mean() * (maps.shape[1] == pixels.npix)
    if maps.shape[1] > pixels.npix:  # averaging would not match the bands that need none
        maps = synthesised(analysed(maps, lmax) * transfer[multipoles(lmax)].T, pixels.nside, lmax)
    else:
        maps = scaled(maps, transfer, finer)
    white = np.random.default_rng([*seed, 5]).standard_normal(maps.shape)
    fresh = scaled(white, np.sqrt(1 - transfer**2), np.sqrt(1 - finer**2))
    return np.asarray(pixels.take(maps) + instrument.blockwise(root) @ pixels.take(fresh))


def _vectors(
    one: ObservedMap,
    first: np.ndarray,
    transfer: np.ndarray | None,
    to: Instrument,
    seed: list[int],
) -> np.ndarray:
    """`Channel.data`."""
    vectors = [_smoothed(first, transfer, to, [*seed, 0])]
    for k, (sky, maps) in enumerate(read_skies(one.skies("noise_simulations")), 1):
        check_no_gaps(sky, maps, one.pixels)
        vectors.append(_smoothed(maps, transfer, to, [*seed, k]))
    return np.transpose(vectors)


def at_one_beam(observation: Observation, planned: bool = False) -> list[Channel]:
    """The channels at the lowest Nside among them. `planned` leaves their maps unread, as zero."""
    (beam, transfers), bands = _transfers(observation), bands_of(observation)
    pairs = list(zip(observation.maps, transfers, strict=True))
    nside = observation.nside
    for one, transfer in pairs:
        _check(one, transfer is not None)
    skies = [_first_sky(one, transfer, nside, planned) for one, transfer in pairs]
    kept = reduce(np.intersect1d, (own for _, own in skies))
    if len(kept) < 12:
        raise EclipseError(
            "Hardly a pixel is left that every channel keeps, clear of the smoothing to one beam. "
            "Check the masks, or give the maps values outside them."
        )
    pixels, channels = Pixels(nside, "EB", (kept, kept)), []
    if any(transfer is not None for transfer in transfers):
        log.info("The bands are smoothed to the widest beam, of %.0f arcmin.", gaussian_width(beam))
    if len(kept) / pixels.npix < len(observation.pixels.kept[0]) / observation.pixels.npix:
        log.info("All bands have values on %.1f%% of the sky.", 100 * len(kept) / pixels.npix)
    firsts = (one.pixels.take(maps) for one, (maps, _) in zip(observation.maps, skies, strict=True))
    of_maps = [] if planned or observation.options.old_chain else [seed_from(firsts)]
    with stage("Matching beams", len(pairs)) as advance:
        for i, (one, transfer) in enumerate(pairs):
            spectrum = one.harmonic.noise_spectrum(len(beam) - 1)
            spectrum = spectrum if transfer is None else spectrum * outer(transfer)
            data = np.zeros((pixels.size, 1))
            instrument = Instrument(pixels, beam, _noise_on(one, pixels), spectrum, data[:, :0])
            if not planned:
                seed = [observation.options.regularising_seed, i, *of_maps]
                data = _vectors(one, skies[i][0], transfer, instrument, seed)
            channels.append(Channel(bands[i], one.options.split, instrument, data))
            advance(1)
    return channels
