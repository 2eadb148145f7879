"""From a data set of several bands to that of one CMB map, or of one for each split.

In each pixel the CMB map is the weighted sum of the bands, sum_i w_i d_i, with the weights of
`separation`. Its noise is sum_i w_i^2 N_i, and the foreground residual joins that as a `Leftover`.
"""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from ..engine.maps import Maps
from ..files.storage.archive import Arrays
from ..files.storage.cache import Cache
from ..observation.dataset import Dataset
from ..observation.made_skies import MadeSkies, Shelf
from ..observation.map_data import MapData
from ..observation.noise import BlockNoise, DenseNoise, PixelNoise
from ..observation.residuals import Leftover
from ..observation.simulate import simulated_leftover
from ..observation.skies import HeldSkies, Skies
from ..runtime.memory import memory_limit, require_memory
from ..runtime.progress import stage
from .by_multipole.cmb_map import MultipoleCleaning, clean_by_multipole
from .by_multipole.forecast import Goal
from .calibration import Calibration, fit_calibration
from .matching import Channel, at_one_beam, bands_of, by_split, calibration_errors
from .outcome import PixelCleaning, coadd
from .seds import ForegroundModel
from .separation import FIELD_LMAX, Separation, separate

Cleaning: TypeAlias = PixelCleaning | MultipoleCleaning

# At most this many modes of the residual are kept one by one, and fewer if they would hold more
# than this many pixel values. Each costs a product with every vector that the engine weights, and
# the weaker ones are described well enough by a spectrum.
_MOST_MODES, _MOST_VALUES = 600, 10**7
# Part of the cleaning's key in the cache. Raise it when the same maps come to give another result.
_REVISION = 4


def check_bands(bands: Dataset) -> None:
    """Refuse bands that are too few for the components, before anything slow."""
    bands.count("noise_simulations")
    bands.count("simulations")
    ForegroundModel.of(bands.foregrounds, bands_of(bands))


def _noise(row: Sequence[Channel], weights: np.ndarray) -> tuple[PixelNoise, np.ndarray]:
    """The pixel noise and the noise spectrum of a sum of bands with (pixels, bands) weights."""
    pixels, scales = (
        row[0].instrument.pixels,
        [sparse.diags_array(np.tile(w, 2)) for w in weights.T],
    )
    pairs = list(zip(scales, (channel.instrument for channel in row), strict=True))
    noise: Any = sum(scale @ channel.noise @ scale for scale, channel in pairs)
    spectrum = np.sum(
        [np.mean(scale.diagonal() ** 2) * channel.noise_spectrum for scale, channel in pairs], 0
    )
    if not sparse.issparse(noise):
        return DenseNoise((noise + noise.T) / 2), spectrum
    blocks, kept = np.zeros((pixels.npix, 2, 2)), pixels.kept[0]
    blocks[kept, 0, 0], blocks[kept, 1, 1] = noise.diagonal().reshape(2, -1)
    blocks[kept, 0, 1] = blocks[kept, 1, 0] = noise.diagonal(len(kept))
    return BlockNoise(blocks), spectrum


def _combined(weights: np.ndarray, vectors: Iterable[np.ndarray]) -> np.ndarray:
    """The sum of each band's (Q and U pixels, n), with (pixels, bands) weights."""
    parts = zip(np.tile(weights.T, 2), vectors, strict=True)
    return np.asarray(sum(weight[:, None] * vector for weight, vector in parts))


def _cleaned_simulation(
    row: Sequence[Channel], weights: np.ndarray, leftover: Maps, which: int
) -> np.ndarray:
    """A noise simulation, with a draw of what the cleaning leaves of the foregrounds."""
    span = slice(which, which + 1)
    noise = _combined(weights, (channel.simulated_noise(span) for channel in row))
    return np.asarray(leftover.read(span) + noise)[:, 0]


def _cleaned_dataset(cleaning: PixelCleaning, shelf: Shelf) -> Dataset:
    """The weighted sum of each split's bands, less the likeliest effect of varying indices."""
    separation, pixels, bands = cleaning.separation, cleaning.pixels, cleaning.bands
    shortest = min((band.harmonics for band in bands.maps), key=lambda harmonics: harmonics.end)
    first = cleaning.channels[0][0]
    beam, maps = first.instrument.beam, []
    other_cl = np.pad(separation.other_modes_cl, (0, len(beam) - len(separation.other_modes_cl)))
    spectrum = other_cl[:, None, None] * np.eye(2)
    leftover = Leftover(separation.residual_modes, spectrum).with_modes(
        cleaning.leak_modes, len(cleaning.channels), np.median(cleaning.variance)
    )
    correction = np.concatenate([separation.correction.real, separation.correction.imag])
    count = len(first.noise_simulations)
    left = simulated_leftover(leftover, pixels, count, 0) if count else None
    for row in cleaning.channels:
        vector = _combined(separation.weights, (channel.data for channel in row))[:, 0] - correction
        name = "the cleaned map" + f" of split {row[0].split}" * bool(cleaning.channels[1:])
        held: dict[str, Skies] = {"map": HeldSkies(pixels.paint(vector, 0.0)[None], [name])}
        if left:
            make = partial(_cleaned_simulation, row, separation.weights, left)
            sources = [channel.noise_simulations for channel in row]
            held["noise_simulations"] = MadeSkies(pixels, make, sources, shelf, "the cleaned ")
        noise, noise_cl = _noise(row, separation.weights)
        harmonics, split = shortest.replaced_by(beam, noise_cl), row[0].split
        maps.append(MapData(pixels, held, harmonics, noise, split=split, labels={"map": name}))
    return replace(bands, maps=maps, foregrounds=None, leftover=leftover)


def _clean_by_pixel(bands: Dataset, cache: Cache, planned: bool) -> tuple[Dataset, PixelCleaning]:
    shelf = Shelf(cache)
    with cache.team.agreed():
        channels = by_split(at_one_beam(bands, shelf, planned))
        model = ForegroundModel.of(bands.foregrounds, [channel.band for channel in channels[0]])
        first = channels[0][0].instrument
        if planned:
            model = replace(model, indices=[replace(k, width=0, spread=0) for k in model.indices])
        if any(index.spread for index in model.indices):
            # The index fields' harmonics at every pixel value are held five times over.
            needed = 40.0 * first.pixels.size * min(FIELD_LMAX, 2 * bands.nside) ** 2
            require_memory(
                needed, memory_limit(), "Cleaning", "Lower lmax, which lowers the Nside."
            )
    errors = calibration_errors(channels)
    calibration = Calibration.known(len(model.bands))
    if errors.any() and not planned:
        calibration = fit_calibration(model, coadd(channels).as_products(), errors)
        channels = [list(map(Channel.calibrated, row, calibration.mean)) for row in channels]
    coadded = coadd(channels)
    # The residual is common to all splits, and cross-spectra can allow for that only as a spectrum.
    most_modes = 0 if channels[1:] else min(_MOST_MODES, _MOST_VALUES // first.pixels.size)
    inputs = model, first.pixels, coadded.maps, coadded.variance, first.beam[:, 1], most_modes

    def compute() -> Arrays:
        with stage("Cleaning"):
            return asdict(separate(*inputs))

    separation = Separation(
        **(compute() if planned else cache.fetch("cleaning", lambda: (_REVISION, inputs), compute))
    )
    cleaning = PixelCleaning(bands, channels, coadded, model, separation, calibration)
    with cache.team.agreed():
        return _cleaned_dataset(cleaning, shelf), cleaning


def clean(
    bands: Dataset, goal: Goal | None, cache: Cache, planned: bool = False
) -> tuple[Dataset, Cleaning]:
    """Return the cleaned maps, with all that is known of their noise and their residual.

    With a `goal` the bands are cleaned by multipole, and with none pixel by pixel. With `planned`
    no map is read, since only the result's size and depth are wanted. All ranks must call this
    together.
    """
    if not goal:
        return _clean_by_pixel(bands, cache, planned)
    cleaning = clean_by_multipole(bands, goal, cache, planned)
    with cache.team.agreed():
        return cleaning.dataset(cache), cleaning
