"""From a data set of several bands to that of one CMB map, or of one for each split."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from scipy import sparse

from ..errors import EclipseError
from ..files.notes import Trait, note_trait
from ..files.storage.archive import Arrays
from ..files.storage.cache import Cache, digest
from ..observation.dataset import Dataset, Leftover
from ..observation.map_data import MapData
from ..observation.noise import BlockNoise, DenseNoise, PixelNoise
from ..observation.simulate import simulated_maps
from ..observation.skies import HeldSkies
from ..runtime.memory import memory_limit, require_memory
from ..runtime.progress import stage
from .matching import Channel, at_one_beam, bands_of
from .outcome import Cleaning, coadd
from .seds import ForegroundModel
from .separation import FIELD_LMAX, Separation, separate

# Of what is left, at most this many modes, and this many values in all, are kept one by one.
_MOST_MODES, _MOST_VALUES = 600, 10**7
# Part of the cleaning's key in the cache. Raise it when the same maps come to give another result.
_REVISION = 2


def check_bands(bands: Dataset) -> None:
    """Refuse bands that are too few for the components, before anything slow."""
    bands.count("noise_simulations")
    ForegroundModel.of(bands.foregrounds, bands_of(bands))


def _by_split(channels: Sequence[Channel]) -> list[list[Channel]]:
    """A row for each split, all with their bands in one order."""
    labels = list(dict.fromkeys(one.split for one in channels))
    rows = [[one for one in channels if one.split == label] for label in labels]
    rows = [sorted(row, key=lambda one: one.band.centre) for row in rows]
    for label, row in zip(labels[1:], rows[1:], strict=True):
        if None in labels or digest([one.band for one in row]) != digest(
            [one.band for one in rows[0]]
        ):
            raise EclipseError(
                f"channels: split {label} and split {labels[0]} differ in their bands. Label every "
                "entry, and give every split every band."
            )
    return rows


def _noise(row: Sequence[Channel], weights: np.ndarray) -> tuple[PixelNoise, np.ndarray]:
    """The pixel noise and the noise spectrum of a sum of bands with (pixels, bands) weights."""
    pixels, scales = (
        row[0].instrument.pixels,
        [sparse.diags_array(np.tile(w, 2)) for w in weights.T],
    )
    pairs = list(zip(scales, (one.instrument for one in row), strict=True))
    noise: Any = sum(scale @ one.noise @ scale for scale, one in pairs)
    spectrum = np.sum(
        [np.mean(scale.diagonal() ** 2) * one.noise_spectrum for scale, one in pairs], 0
    )
    if not sparse.issparse(noise):
        return DenseNoise((noise + noise.T) / 2), spectrum
    blocks, kept = np.zeros((pixels.npix, 2, 2)), pixels.kept[0]
    blocks[kept, 0, 0], blocks[kept, 1, 1] = noise.diagonal().reshape(2, -1)
    blocks[kept, 0, 1] = blocks[kept, 1, 0] = noise.diagonal(len(kept))
    return BlockNoise(blocks), spectrum


def _cleaned_dataset(cleaning: Cleaning) -> Dataset:
    """The weighted sum of each split's bands, less the likeliest effect of varying indices."""
    separation, pixels, bands = cleaning.separation, cleaning.pixels, cleaning.bands
    shortest = min((one.harmonics for one in bands.maps), key=lambda harmonics: harmonics.end)
    first = cleaning.channels[0][0]
    beam, maps = first.instrument.beam, []
    spectrum = np.pad(separation.spectrum, (0, len(beam) - len(separation.spectrum)))[
        :, None, None
    ] * np.eye(2)
    leftover = Leftover(separation.uncertain if separation.uncertain.size else None, spectrum)
    common = np.zeros_like(first.data)
    common[:, 0] = -np.concatenate([separation.correction.real, separation.correction.imag])
    if count := common.shape[1] - 1:  # noise simulations lack what the cleaning leaves
        alone = replace(
            first.instrument,
            noise=0 * sparse.eye_array(pixels.size, format="csr"),
            noise_spectrum=spectrum,
            uncertain=leftover.modes,
        )
        common[:, 1:] = simulated_maps([alone], 0 * spectrum, count, 0)[0].read(slice(None))
    for row in cleaning.channels:
        parts = zip(np.tile(separation.weights.T, 2), row, strict=True)
        vectors = common + sum(weight[:, None] * one.data for weight, one in parts)
        skies = np.array([pixels.paint(vector, 0.0) for vector in vectors.T])
        name = "the cleaned map" + f" of split {row[0].split}" * bool(cleaning.channels[1:])
        held = {
            "map": HeldSkies(skies[:1], [name]),
            "noise_simulations": HeldSkies(skies[1:], [f"a simulation of {name}"] * count),
        }
        noise, noise_cl = _noise(row, separation.weights)
        harmonics, split = shortest.replaced_by(beam, noise_cl), row[0].split
        maps.append(MapData(pixels, held, harmonics, noise, split=split, labels={"map": name}))
    return replace(bands, maps=maps, foregrounds=None, leftover=leftover)


def clean(bands: Dataset, cache: Cache, planned: bool = False) -> tuple[Dataset, Cleaning]:
    """Collective. The cleaned maps, with all that is known of their noise and their residual.

    With `planned`, no map is read and nothing is fitted: only the result's size and depth are
    wanted.
    """
    with cache.team.agreed():
        channels = _by_split(at_one_beam(bands, planned))
        model = ForegroundModel.of(bands.foregrounds, [one.band for one in channels[0]])
        first = channels[0][0].instrument
        if planned:
            model = replace(model, indices=[replace(k, width=0, spread=0) for k in model.indices])
        if any(index.spread for index in model.indices):
            needed = 40.0 * first.pixels.size * min(FIELD_LMAX, 2 * bands.nside) ** 2
            require_memory(
                needed, memory_limit(), "Cleaning", "Lower lmax, which lowers the Nside."
            )
    coadded = coadd(channels)
    # What splits share must be known by its spectrum.
    most = 0 if channels[1:] else min(_MOST_MODES, _MOST_VALUES // first.pixels.size)
    inputs = model, first.pixels, coadded.maps, coadded.variance, first.beam[:, 1], most

    def compute() -> Arrays:
        with stage("Cleaning"):
            return asdict(separate(*inputs))

    separation = Separation(
        **(compute() if planned else cache.fetch("cleaning", lambda: (_REVISION, inputs), compute))
    )
    cleaning = Cleaning(bands, channels, coadded, model, separation)
    if (cleaning.dof and separation.assumed.any()) or separation.overstrained.any():
        note_trait(Trait.UNMEASURABLE_INDICES)
    with cache.team.agreed():
        return _cleaned_dataset(cleaning), cleaning
