"""From the observation of several bands to that of one CMB map, or of one for each split."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from scipy import sparse

from ..errors import EclipseError
from ..files.notes import corrected
from ..files.storage.archive import Arrays
from ..files.storage.cache import Cache, digest
from ..observation.observation import Leftover, Observation, observe
from ..observation.simulate import simulated_maps
from ..resolution.step_down import noise_options, options_on, template_options
from ..runtime.memory import memory_limit, require_memory
from ..runtime.progress import stage
from ..spectra import diagonal
from .laws import Model
from .matching import Channel, at_one_beam, bands_of
from .outcome import Cleaning, coadd
from .separation import FIELD_LMAX, Separation, separate
from .verdict import report

# Of what is left, at most this many modes, and this many values in all, are kept one by one.
_MOST_MODES, _MOST_VALUES = 600, 10**7
# Part of the cleaning's key in the cache. Raise it when the same maps come to give another result.
_REVISION = 2


def check_cleanable(observation: Observation, planned: bool) -> None:
    """Refuse what cleaning does not support, before anything slow."""
    options = observation.options
    if options.fields != "EB":
        raise EclipseError(
            f"Cleaning knows only polarised foregrounds, so fields: {options.fields} is not "
            "supported with several frequencies. Use fields: EB."
        )
    if options.filters_pixels:
        raise EclipseError(
            "This filter is not supported with cleaning. Describe it by a transfer function, or "
            "clean the maps elsewhere."
        )
    for label in (one.label for one in options.maps if one.simulations):
        raise EclipseError(
            f"{label('simulations')} is not supported with cleaning, which would have to be "
            "repeated for each. Give noise_simulations."
        )
    if not planned and observation.count() > 1:
        raise EclipseError(
            f"The channels hold {observation.count()} skies, and each would need its own cleaning "
            "and covariance. Give one, or use `cobaya-eclipse validate`."
        )
    observation.count("noise_simulations")
    Model.of(options.foregrounds, bands_of(observation))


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


def _noise(row: Sequence[Channel], weights: np.ndarray) -> dict[str, Any]:
    """The options for the noise of the weighted sum of some bands."""
    pixels, scales = (
        row[0].instrument.pixels,
        [sparse.diags_array(np.tile(w, 2)) for w in weights.T],
    )
    pairs = list(zip(scales, (one.instrument for one in row), strict=True))
    noise: Any = sum(scale @ one.noise @ scale for scale, one in pairs)
    spectrum = np.sum(
        [np.mean(scale.diagonal() ** 2) * one.noise_spectrum for scale, one in pairs], 0
    )
    result = {"noise_spectrum": spectrum if diagonal(spectrum).any() else None}
    if not sparse.issparse(noise):
        return result | {"noise_covariance": noise, "noise_units": "uK", "noise_ordering": "RING"}
    blocks, kept = np.zeros((pixels.npix, 2, 2)), pixels.kept[0]
    blocks[kept, 0, 0], blocks[kept, 1, 1] = noise.diagonal().reshape(2, -1)
    blocks[kept, 0, 1] = blocks[kept, 1, 0] = noise.diagonal(len(kept))
    return result | noise_options(blocks, pixels)


def _observation(cleaning: Cleaning) -> Observation:
    found, pixels, working = cleaning.found, cleaning.pixels, cleaning.working
    first = cleaning.channels[0][0]
    beam, maps = first.instrument.beam, []
    spectrum = np.pad(found.spectrum, (0, len(beam) - len(found.spectrum)))[:, None, None] * np.eye(
        2
    )
    leftover = Leftover(found.uncertain if found.uncertain.size else None, spectrum)
    common = np.zeros_like(first.data)
    common[:, 0] = -np.concatenate([found.correction.real, found.correction.imag])
    if count := common.shape[1] - 1:  # noise simulations lack what the cleaning leaves
        alone = replace(
            first.instrument,
            noise=0 * sparse.eye_array(pixels.size, format="csr"),
            noise_spectrum=spectrum,
            uncertain=leftover.modes,
        )
        common[:, 1:] = simulated_maps([alone], 0 * spectrum, count, 0)[0].read(slice(None))
    for row in cleaning.channels:
        parts = zip(np.tile(found.weights.T, 2), row, strict=True)
        vectors = common + sum(weight[:, None] * one.data for weight, one in parts)
        skies = np.array([pixels.paint(vector, 0.0) for vector in vectors.T])
        maps.append({"map": [skies[:1]], "beam": beam, **_noise(row, found.weights)})
        maps[-1] |= {"noise_simulations": [skies[1:]]} if count else {}
        maps[-1] |= {"split": row[0].split} if cleaning.channels[1:] else {}
    templates = template_options(working.maps[0], lambda one: one)
    options = options_on(working.options, pixels, maps, foregrounds=None, filter=None, **templates)
    return replace(observe(options), frame=working.frame, leftover=leftover)


def clean(
    given: Observation, working: Observation, cache: Cache, planned: bool = False
) -> tuple[Observation, Cleaning]:
    """Collective. The cleaned maps, with all that is known of their noise and their residual.

    Parameters
    ----------
    given, working
        The channels as they came, and at one Nside.
    planned
        Read no map and fit nothing: only the result's size and depth are wanted.
    """
    with cache.team.agreed():
        channels = _by_split(at_one_beam(working, planned))
        model = Model.of(working.options.foregrounds, [one.band for one in channels[0]])
        first = channels[0][0].instrument
        if planned:
            model = replace(model, indices=[replace(k, width=0, spread=0) for k in model.indices])
        if any(index.spread for index in model.indices):
            needed = 40.0 * first.pixels.size * min(FIELD_LMAX, 2 * working.nside) ** 2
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

    found = Separation(
        **(compute() if planned else cache.fetch("cleaning", lambda: (_REVISION, inputs), compute))
    )
    cleaning = Cleaning(given, working, channels, coadded, model, found)
    if not planned:
        report(cleaning)
    if (cleaning.dof and found.assumed.any()) or found.overstrained.any():
        corrected(
            "its cleaning could take rounding or noise for a vast foreground residual", "0.2.1"
        )
    with cache.team.agreed():
        return _observation(cleaning), cleaning
