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
from ..files.notes import Trait, note_trait
from ..observation.dataset import Dataset
from ..observation.map_data import MapData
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


def bands_of(dataset: Dataset) -> list[Band]:
    for label in (one.label for one in dataset.maps if one.band is None):
        raise EclipseError(
            f"{label('map')} has no band, which cleaning needs. Set {label('frequency_GHz')}."
        )
    return [one.band for one in dataset.maps if one.band]


def _check_noise(one: MapData) -> None:
    if not one.noise.diagonal().min() > 0 or one.unmeasured.size:
        raise EclipseError(
            f"Cleaning weights the bands by their noise, and that of {one.label('map')} is zero or "
            "infinite somewhere. Give every kept pixel a finite noise."
        )


def common_beam(dataset: Dataset) -> tuple[np.ndarray, list[np.ndarray | None]]:
    """The common beam, and what takes each band there; None for one that has it."""
    end = min(4 * dataset.nside, *(one.harmonics.end for one in dataset.maps))
    beams = [np.maximum(one.harmonics.beam(end), _NO_BEAM) for one in dataset.maps]
    common = np.min(beams, axis=0)
    ratios = [np.where(np.arange(end + 1)[:, None] < 2, 1, common / beam) for beam in beams]
    gaps = [np.abs(beam - common)[2:].max() for beam in beams]
    same = [
        gap < 1e-6 and one.pixels.nside == dataset.nside
        for gap, one in zip(gaps, dataset.maps, strict=True)
    ]
    return common, [None if alike else ratio for ratio, alike in zip(ratios, same, strict=True)]


def _without_gaps(one: MapData, maps: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """The maps with the nearest value where they have none, and the pixels `reach` from those.

    Masked sky is used where it has values, since the widest band's beam has seen it too; but not
    where it is far noisier than the kept pixels, into which smoothing would carry that noise.
    """
    missing = np.isnan(maps).any(axis=0) | ~maps.any(axis=0)
    missing[one.pixels.kept[0]] = False
    if (variance := one.pixel_noise.relative_variance()) is not None:
        noisy = ~missing & (variance > _NOISIER * variance[one.pixels.kept[0]].max())
        if noisy.any():
            note_trait(Trait.NOISY_MASKED_PIXELS)
        missing |= noisy
    if not missing.any():
        return maps, one.pixels.kept[0]
    base, kept = ducc0.healpix.Healpix_Base(one.pixels.nside, "RING"), one.pixels.kept[0]
    present, gaps = np.flatnonzero(~missing), base.pix2vec(np.flatnonzero(missing))
    nearest = KDTree(base.pix2vec(present)).query(gaps, distance_upper_bound=2 * reach)[1]
    maps[:, missing] = np.pad(maps[:, present], ((0, 0), (0, 1)))[:, nearest]
    return maps, kept[KDTree(gaps).query(base.pix2vec(kept), distance_upper_bound=reach)[0] > reach]


def _first_sky(
    one: MapData, transfer: np.ndarray | None, nside: int, planned: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Its (Q and U, pixels), and the pixels at `nside` that it can keep."""
    maps, kept = np.zeros(0), one.pixels.kept[0]
    if not planned:
        (maps,) = one.skies().read(one.pixels)
    if not planned and transfer is not None:
        sigma = gaussian_width(transfer) * ARCMIN / np.sqrt(8 * np.log(2))
        maps, kept = _without_gaps(one, maps, _REACH * sigma + 1.1 * np.sqrt(np.pi / 3) / nside)
    if one.pixels.nside == nside:
        return maps, kept
    if one.pixels.nside.bit_count() != 1 or nside.bit_count() != 1:
        raise EclipseError(
            f"{one.label('map')} has Nside {one.pixels.nside}, and another band {nside}. "
            "Give them one Nside, or powers of 2."
        )
    return maps, Averaging(one.pixels.nside, nside).kept(np.isin(np.arange(one.pixels.npix), kept))


def _noise_on(one: MapData, pixels: Pixels) -> Noise:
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
    one: MapData, first: np.ndarray, transfer: np.ndarray | None, to: Instrument, seed: list[int]
) -> np.ndarray:
    """`Channel.data`."""
    vectors = [_smoothed(first, transfer, to, [*seed, 0])]
    for k, maps in enumerate(one.skies("noise_simulations").read(one.pixels), 1):
        vectors.append(_smoothed(maps, transfer, to, [*seed, k]))
    return np.transpose(vectors)


def at_one_beam(dataset: Dataset, planned: bool = False) -> list[Channel]:
    """The channels at the lowest Nside among them. `planned` leaves their maps unread, as zero."""
    (beam, transfers), bands = common_beam(dataset), bands_of(dataset)
    pairs = list(zip(dataset.maps, transfers, strict=True))
    nside = dataset.nside
    for one in dataset.maps:
        _check_noise(one)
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
    if len(kept) / pixels.npix < len(dataset.pixels.kept[0]) / dataset.pixels.npix:
        log.info("All bands have values on %.1f%% of the sky.", 100 * len(kept) / pixels.npix)
    firsts = (one.pixels.take(maps) for one, (maps, _) in zip(dataset.maps, skies, strict=True))
    of_maps = [seed_from(firsts)] if dataset.added_noise.seeded_by_data and not planned else []
    with stage("Matching beams", len(pairs)) as advance:
        for i, (one, transfer) in enumerate(pairs):
            spectrum = one.harmonics.noise_spectrum(len(beam) - 1)
            spectrum = spectrum if transfer is None else spectrum * outer(transfer)
            data = np.zeros((pixels.size, 1))
            instrument = Instrument(pixels, beam, _noise_on(one, pixels), spectrum, data[:, :0])
            if not planned:
                seed = [dataset.added_noise.seed, i, *of_maps]
                data = _vectors(one, skies[i][0], transfer, instrument, seed)
            channels.append(Channel(bands[i], one.split, instrument, data))
            advance(1)
    return channels
