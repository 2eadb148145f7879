"""Bringing every band to the widest beam and the lowest Nside, on the pixels that all of them keep.

A separation pixel by pixel needs all bands to show the same sky. So band i is smoothed by the ratio
t_l = b_l / b_il of the common beam to its own. That also multiplies its noise power by t_l^2, which
would correlate the pixels. Seeded noise with the power 1 - t_l^2 is added to make it white again.
The noise is then as the user described it, and only the scales that the widest band cannot see lose
depth.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import TypeVar

import ducc0
import numpy as np
from scipy.spatial import KDTree

from ..engine.indexing import Pixels
from ..engine.instrument import Instrument, Noise, from_blocks
from ..engine.transform import multipoles
from ..errors import EclipseError
from ..files.bandpass import Band
from ..files.storage.cache import digest
from ..observation.dataset import Dataset
from ..observation.made_skies import MadeSkies, Shelf
from ..observation.map_data import MapData
from ..observation.noise import seed_from
from ..observation.skies import Skies
from ..observation.sphere import analysed, scaled, synthesised
from ..observation.windows import ARCMIN, gaussian_width
from ..resolution.averaging import Averaging
from ..resolution.downgrade import Downgrader
from ..runtime.progress import log, stage
from ..spectra import diagonal, outer, root
from .calibration import turned

# A Gaussian kernel has 0.3% of its weight beyond an edge at this many sigma.
_REACH = 2.75
# A masked pixel is not used if its variance is this many times that of the noisiest kept one, since
# the smoothing would carry its noise into the kept pixels.
_NOISIER = 2.0
# A beam is 1 at its peak. It is taken as this where it has fallen to zero, so that ratios exist.
_NO_BEAM = 1e-300
# Beams that differ by less than this are one beam, rounded differently in their files.
_SAME_BEAM = 1e-6
# A pixel's corner lies at most this many pixel sizes from its centre, so its mean reaches that far.
_PIXEL_RADIUS = 1.1
# Fewer pixels than HEALPix has at Nside 1 can constrain no spectral index.
_FEWEST_PIXELS = 12


@dataclass(frozen=True)
class Channel:
    """One split of one frequency band, at the common beam.

    `data` is the (Q and U pixels, 1) sky in uK. It has been multiplied by `factor`, in Q + iU, and
    the `noise_simulations` have not.
    """

    band: Band
    split: str | None
    instrument: Instrument
    data: np.ndarray
    calibration_errors: tuple[float, float]
    noise_simulations: Skies
    factor: complex = 1

    def simulated_noise(self, span: slice) -> np.ndarray:
        """Some of the simulations, as (Q and U pixels, n), calibrated as the sky is."""
        return turned(self.noise_simulations.vectors(self.instrument.pixels, span), self.factor)

    def calibrated(self, error: complex) -> "Channel":
        """Correct a band that holds exp(error) times the sky. Its noise is scaled, not turned."""
        own, scale = self.instrument, float(np.exp(-2 * error.real))
        instrument = replace(
            own, noise=scale * own.noise, noise_spectrum=scale * own.noise_spectrum
        )
        factor = np.exp(-error)
        return replace(self, instrument=instrument, data=turned(self.data, factor), factor=factor)

    @property
    def variance(self) -> np.ndarray:
        """The noise variance of each pixel: the mean of Q and U, with any noise spectrum."""
        instrument, end = self.instrument, 3 * self.instrument.pixels.nside
        cl = diagonal(instrument.noise_spectrum[:end]).mean(axis=1)
        coloured = (2 * np.arange(len(cl)) + 1) @ cl / (4 * np.pi)
        return np.asarray(instrument.noise.diagonal().reshape(2, -1).mean(axis=0) + coloured)


OfBand = TypeVar("OfBand", Channel, MapData)


def bands_of(dataset: Dataset) -> list[Band]:
    """The bandpass of each map, which all must have for a cleaning."""
    for label in (band_map.label for band_map in dataset.maps if band_map.band is None):
        raise EclipseError(
            f"{label('map')} has no band, which cleaning needs. Set {label('frequency_GHz')}."
        )
    return [band_map.band for band_map in dataset.maps if band_map.band]


def by_split(maps: Sequence[OfBand]) -> list[list[OfBand]]:
    """Arrange some maps in a row for each split, each with its bands by rising frequency."""
    labels = list(dict.fromkeys(channel.split for channel in maps))
    ordered = sorted(maps, key=lambda channel: channel.band.centre if channel.band else 0)
    rows = [[channel for channel in ordered if channel.split == label] for label in labels]
    bands = [digest([channel.band for channel in row]) for row in rows]
    for label, of_split in zip(labels[1:], bands[1:], strict=True):
        if None in labels or of_split != bands[0]:
            raise EclipseError(
                f"channels: split {label} and split {labels[0]} differ in their bands. Label every "
                "entry, and give every split every band."
            )
    return rows


def calibration_errors(rows: Sequence[Sequence[OfBand]]) -> np.ndarray:
    """The stated (gain and angle, bands) errors. A band's splits share the largest of theirs."""
    errors = np.array([[channel.calibration_errors for channel in row] for row in rows])
    return np.asarray(errors.max(axis=0).T)


def _check_noise(band_map: MapData) -> None:
    if not band_map.noise.diagonal().min() > 0 or band_map.unmeasured.size:
        raise EclipseError(
            f"Cleaning weights the bands by their noise, and that of {band_map.label('map')} is "
            "zero or infinite somewhere. Give every kept pixel a finite noise."
        )


def common_beam(dataset: Dataset) -> tuple[np.ndarray, list[np.ndarray | None]]:
    """The widest beam, and the ratio t_l that takes each band there, or None if it has it."""
    end = min(4 * dataset.nside, *(band_map.harmonics.end for band_map in dataset.maps))
    beams = [np.maximum(band_map.harmonics.beam(end), _NO_BEAM) for band_map in dataset.maps]
    common = np.min(beams, axis=0)
    ratios = [np.where(np.arange(end + 1)[:, None] < 2, 1, common / beam) for beam in beams]
    gaps = [np.abs(beam - common)[2:].max() for beam in beams]
    same = [
        gap < _SAME_BEAM and band_map.pixels.nside == dataset.nside
        for gap, band_map in zip(gaps, dataset.maps, strict=True)
    ]
    return common, [None if alike else ratio for ratio, alike in zip(ratios, same, strict=True)]


def _without_gaps(
    band_map: MapData, maps: np.ndarray, reach: float
) -> tuple[np.ndarray, np.ndarray]:
    """Fill a map's gaps with the nearest value, and keep the pixels further than `reach` from them.

    Masked sky is used where it has values, since the widest band's beam has seen it too; but not
    where it is far noisier than the kept pixels, into which smoothing would carry that noise.
    """
    missing = np.isnan(maps).any(axis=0) | ~maps.any(axis=0)
    missing[band_map.pixels.kept[0]] = False
    if (variance := band_map.pixel_noise.relative_variance()) is not None:
        missing |= variance > _NOISIER * variance[band_map.pixels.kept[0]].max()
    if not missing.any():
        return maps, band_map.pixels.kept[0]
    base, kept = ducc0.healpix.Healpix_Base(band_map.pixels.nside, "RING"), band_map.pixels.kept[0]
    present, gaps = np.flatnonzero(~missing), base.pix2vec(np.flatnonzero(missing))
    nearest = KDTree(base.pix2vec(present)).query(gaps, distance_upper_bound=2 * reach)[1]
    maps[:, missing] = np.pad(maps[:, present], ((0, 0), (0, 1)))[:, nearest]
    return maps, kept[KDTree(gaps).query(base.pix2vec(kept), distance_upper_bound=reach)[0] > reach]


def _first_sky(
    band_map: MapData, transfer: np.ndarray | None, nside: int, planned: bool
) -> tuple[np.ndarray, np.ndarray]:
    """A band's (Q and U, pixels) map, and the pixels at `nside` that its smoothing can serve."""
    maps, kept = np.zeros(0), band_map.pixels.kept[0]
    if not planned:
        (maps,) = band_map.skies().read(band_map.pixels)
    if not planned and transfer is not None:
        sigma = gaussian_width(transfer) * ARCMIN / np.sqrt(8 * np.log(2))
        maps, kept = _without_gaps(
            band_map, maps, _REACH * sigma + _PIXEL_RADIUS * np.sqrt(np.pi / 3) / nside
        )
    if band_map.pixels.nside == nside:
        return maps, kept
    if band_map.pixels.nside % nside:
        raise EclipseError(
            f"{band_map.label('map')} has Nside {band_map.pixels.nside}, and another band {nside}. "
            "Give them one Nside, or multiples of the lowest."
        )
    return maps, Averaging(band_map.pixels.nside, nside).kept(
        np.isin(np.arange(band_map.pixels.npix), kept)
    )


def _noise_on(band_map: MapData, pixels: Pixels) -> Noise:
    """A band's pixel noise at the common pixels, which may be larger than its own."""
    if band_map.pixels.nside > pixels.nside:
        blocks = Downgrader(band_map.pixels, Averaging(band_map.pixels.nside, pixels.nside)).noise(
            band_map
        )
        return from_blocks(pixels, np.broadcast_to(blocks, (pixels.npix, 2, 2))[pixels.union])
    usable = np.searchsorted(band_map.pixels.kept[0], pixels.kept[0])
    rows = np.concatenate([usable, usable + len(band_map.pixels.kept[0])])
    return band_map.noise[rows][:, rows]


def _smoothed(
    maps: np.ndarray, transfer: np.ndarray | None, instrument: Instrument, seed: Sequence[int]
) -> np.ndarray:
    """The data vector of a map that is smoothed by `transfer`, with its noise made white again."""
    pixels = instrument.pixels
    if transfer is None:
        return pixels.take(maps)
    maps, transfer = np.nan_to_num(maps), transfer[: 3 * pixels.nside]
    lmax, beyond_lmax = len(transfer) - 1, transfer[-1].mean() * (maps.shape[1] == pixels.npix)
    if maps.shape[1] > pixels.npix:  # averaging would not match the bands that need none
        maps = synthesised(analysed(maps, lmax) * transfer[multipoles(lmax)].T, pixels.nside, lmax)
    else:
        maps = scaled(maps, transfer, beyond_lmax)
    white = np.random.default_rng([*seed, 5]).standard_normal(maps.shape)
    fresh = scaled(white, np.sqrt(1 - transfer**2), np.sqrt(1 - beyond_lmax**2))
    return np.asarray(pixels.take(maps) + instrument.blockwise(root) @ pixels.take(fresh))


def _smoothed_simulation(
    band_map: MapData,
    transfer: np.ndarray | None,
    instrument: Instrument,
    seed: list[int],
    which: int,
) -> np.ndarray:
    (maps,) = band_map.skies("noise_simulations").read(band_map.pixels, slice(which, which + 1))
    return _smoothed(maps, transfer, instrument, [*seed, which + 1])


def at_one_beam(dataset: Dataset, shelf: Shelf, planned: bool = False) -> list[Channel]:
    """Bring all bands to one beam and Nside. With `planned`, their maps are taken as zero."""
    (beam, transfers), bands = common_beam(dataset), bands_of(dataset)
    pairs = list(zip(dataset.maps, transfers, strict=True))
    nside = dataset.nside
    for band_map in dataset.maps:
        _check_noise(band_map)
    skies = [_first_sky(band_map, transfer, nside, planned) for band_map, transfer in pairs]
    kept = reduce(np.intersect1d, (usable for _, usable in skies))
    if len(kept) < _FEWEST_PIXELS:
        raise EclipseError(
            "Hardly a pixel is left that every channel keeps, clear of the smoothing to one "
            "beam. Check the masks, or give the maps values outside them."
        )
    pixels, channels = Pixels(nside, "EB", (kept, kept)), []
    if any(transfer is not None for transfer in transfers):
        log.info("The bands are smoothed to the widest beam, of %.0f arcmin.", gaussian_width(beam))
    if len(kept) / pixels.npix < len(dataset.pixels.kept[0]) / dataset.pixels.npix:
        log.info("All bands have values on %.1f%% of the sky.", 100 * len(kept) / pixels.npix)
    firsts = (
        band_map.pixels.take(maps) for band_map, (maps, _) in zip(dataset.maps, skies, strict=True)
    )
    from_data = [] if planned else [seed_from(firsts)]
    with stage("Matching beams", len(pairs)) as advance:
        for i, (band_map, transfer) in enumerate(pairs):
            spectrum = band_map.harmonics.noise_spectrum(len(beam) - 1)
            spectrum = spectrum if transfer is None else spectrum * outer(transfer)
            data = np.zeros((pixels.size, 1))
            instrument = Instrument(
                pixels, beam, _noise_on(band_map, pixels), spectrum, data[:, :0]
            )
            seed = [dataset.added_noise.seed, i, *from_data]
            if not planned:
                data = _smoothed(skies[i][0], transfer, instrument, [*seed, 0])[:, None]
            make = partial(_smoothed_simulation, band_map, transfer, instrument, seed)
            simulations = MadeSkies(pixels, make, [band_map.skies("noise_simulations")], shelf)
            errors = band_map.calibration_errors
            channels.append(
                Channel(bands[i], band_map.split, instrument, data, errors, simulations)
            )
            advance(1)
    return channels
