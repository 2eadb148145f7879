"""Seeded Gaussian skies, as an instrument would see them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.linalg import eigh

from ..engine.indexing import Modes, Pixels
from ..engine.instrument import Instrument
from ..engine.maps import Maps, summed
from ..engine.transform import Transform
from ..runtime import threads
from ..runtime.memory import memory_limit, require_memory
from ..runtime.threads import safe_for
from ..spectra import root
from .dataset import Dataset
from .residuals import Leftover


def _noise_root(instrument: Instrument) -> np.ndarray:
    if instrument.dense:
        with safe_for(len(instrument.noise)):
            values, vectors = eigh(instrument.noise)
        return np.asarray(vectors * np.sqrt(np.maximum(values, 0)))
    return instrument.blockwise(root)


def simulated_maps(
    instruments: Sequence[Instrument], dl: np.ndarray, count: int, seed: int, noise: bool = True
) -> list[Maps]:
    """Draw skies of this D_l, and observe them with each instrument, with independent noise.

    Sky i depends on the seed and on i alone, however many are drawn. The noise may be left out.
    """
    first = instruments[0]
    modes = Modes(first.pixels.fields, 2, first.lmax)
    needed = 400.0 * first.pixels.size + 100.0 * modes.size
    require_memory(needed, memory_limit(), "Simulating", "Lower --lmax-sky or Nside.")

    def normal(span: slice, size: int, *stream: int) -> np.ndarray:
        rngs = (np.random.default_rng([seed, i, *stream, 2]) for i in range(count)[span])
        return np.array([rng.standard_normal(size) for rng in rngs]).T

    def through(which: int, instrument: Instrument) -> Maps:
        transform, size = Transform(instrument.pixels, first.lmax), instrument.pixels.size
        places, sky = transform.places(modes), instrument.response[:, :, None] * root(dl)
        pixel_noise = _noise_root(instrument) if noise else None

        def synthesise(alm: np.ndarray) -> np.ndarray:
            packed = np.zeros((modes.width, len(transform.ell)))
            packed[:, places] = alm.reshape(-1, modes.width).T
            return transform.vector(packed)

        def read(span: slice) -> np.ndarray:
            alm = modes.times(sky, normal(span, modes.size, 0, 0))
            if noise and instrument.noise_spectrum.any():
                alm += modes.times(
                    root(instrument.noise_spectrum), normal(span, modes.size, 1, which)
                )
            maps = np.transpose(threads.parallel(synthesise, alm.T, 20 * alm.size))
            if pixel_noise is None:
                return maps
            if instrument.uncertain is not None:  # part of the sky, and so common to all
                maps += instrument.uncertain @ normal(span, instrument.uncertain.shape[1], 3, 0)
            return np.asarray(maps + pixel_noise @ normal(span, size, 2, which))

        return Maps(count, read)

    return [through(which, instrument) for which, instrument in enumerate(instruments)]


def simulated_data(
    dataset: Dataset, dl: np.ndarray, count: int, seed: int, regularised: bool
) -> list[Maps]:
    """Skies for each map of a data set, with all its noise but perhaps the regularising."""
    instruments = dataset.instruments(len(dl) - 1)
    pairs = zip(instruments, dataset.maps, strict=True)
    drawn_by = (
        instruments
        if regularised
        else [replace(instrument, noise=own.noise) for instrument, own in pairs]
    )
    sets, models = simulated_maps(drawn_by, dl, count, seed), dataset.red_noise_models(instruments)
    return [
        summed(maps, model.drawn(count, [seed, which, 8])) if model else maps
        for which, (maps, model) in enumerate(zip(sets, models, strict=True))
    ]


def simulated_leftover(leftover: Leftover, pixels: Pixels, count: int, seed: int) -> Maps:
    """Draws of what a cleaning leaves of the foregrounds, which the user's simulations lack."""
    spectrum, no_noise = leftover.spectrum, 0 * sparse.eye_array(pixels.size, format="csr")
    modes = leftover.modes if leftover.modes.size else None
    instrument = Instrument(
        pixels, np.ones(spectrum.shape[:2]), no_noise, spectrum, np.zeros(0), modes
    )
    return simulated_maps([instrument], 0 * spectrum, count, seed)[0]
