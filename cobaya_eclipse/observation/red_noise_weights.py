"""The 1/f noise that the QML weights assume for each map of a data set.

A small map takes its dense covariance. A large one takes the isotropic approximation of
`red_noise`, and a `TrueNoise` then holds what corrects the noise bias and the errors.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..engine.instrument import Instrument
from ..engine.maps import Maps
from ..files.storage.cache import digest
from ..spectra import diagonal
from .dataset import Dataset
from .red_noise import RedNoiseModel

# Each pair of draws costs two solves. It scatters by some 0.3 sigma of the estimates near the knee,
# and by more far below it. So a map takes as many as hold this many pixel values, within these
# limits.
_DRAWN_VALUES, _PAIRS = 10**6, (12, 200)


@dataclass(frozen=True, eq=False)
class TrueNoise:
    """How the noise differs from the isotropic approximation that weights the maps.

    Attributes
    ----------
    scatter
        (multipoles, fields): the true variance of each auto-spectrum over the approximation's.
    pairs
        For each map, draws of the true noise and of its approximation, from the same random
        numbers. Crossed maps need none for noise that they do not share.
    """

    scatter: np.ndarray
    pairs: Sequence[tuple[Maps, Maps]] = ()

    @property
    def count(self) -> int:
        """The number of pairs."""
        return self.pairs[0][0].count if self.pairs else 0


def pair_count(dataset: Dataset) -> int:
    return int(np.clip(_DRAWN_VALUES // dataset.pixels.size, *_PAIRS))


def _with_spectrum(instrument: Instrument, cl: np.ndarray) -> Instrument:
    matrices = cl[:, :, None] * np.eye(cl.shape[1])
    return replace(instrument, noise_spectrum=instrument.noise_spectrum + matrices)


def _with_isotropic_approximation(
    instrument: Instrument, model: RedNoiseModel, dl: np.ndarray, splits: int, pairs: int
) -> tuple[Instrument, TrueNoise | None]:
    """Add the isotropic approximation for the fiducial `dl`, and return also what it misses."""
    signal = diagonal(instrument.observed(dl))
    cl = model.isotropic_cl(signal)
    if model.isotropic:
        return _with_spectrum(instrument, cl), None
    scatter = model.scatter(signal, splits)
    if splits > 1:  # they would share the modes that are taken one by one
        return _with_spectrum(instrument, cl), TrueNoise(scatter)
    modes, lowest = model.lowest_modes()
    cl[: lowest + 1], scatter[: lowest + 1] = 0, 1
    uncertain = np.hstack([some for some in (instrument.uncertain, modes) if some is not None])
    described = replace(
        _with_spectrum(instrument, cl), uncertain=uncertain if uncertain.size else None
    )
    return described, TrueNoise(scatter, [model.pairs(cl, lowest, pairs)] if pairs else ())


def with_red_noise(
    dataset: Dataset,
    instruments: Sequence[Instrument],
    dl: np.ndarray,
    dense: bool,
    simulated: bool,
) -> tuple[list[Instrument], TrueNoise | None]:
    """Add each map's red noise to its instrument. Like maps go on sharing one.

    With `dense` it is taken whole. If the maps are `simulated`, nothing need be corrected.
    """
    made: dict[tuple[int, str], tuple[Instrument, TrueNoise | None]] = {}
    pairs = 0 if simulated else pair_count(dataset)

    def described_by(
        instrument: Instrument, model: RedNoiseModel | None
    ) -> tuple[Instrument, TrueNoise | None]:
        if not model:
            return instrument, None
        if dense and not model.isotropic:
            return replace(instrument, noise=instrument.noise.toarray() + model.covariance()), None
        return _with_isotropic_approximation(instrument, model, dl, len(instruments), pairs)

    results, models = [], dataset.red_noise_models(instruments)
    for map_data, instrument, model in zip(dataset.maps, instruments, models, strict=True):
        key = id(instrument), digest(map_data.red_noise and map_data.red_noise.excess)
        if key not in made:
            made[key] = described_by(instrument, model)
        results.append(made[key])
    described, missed = (
        [with_noise for with_noise, _ in results],
        [true for _, true in results if true],
    )
    if simulated or not missed:
        return described, None
    excess = np.sum([true.scatter - 1 for true in missed], axis=0) / len(results)
    return described, replace(missed[0], scatter=1 + excess)
