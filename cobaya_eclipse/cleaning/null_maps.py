"""The maps of a cleaning that should hold no sky, and their pseudo-spectra.

They are the differences of each band's splits, and those of neighbouring bands once the foregrounds
are removed. The same are taken of the user's simulations, or of draws of the stated noise.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np

from ..engine.pseudo_spectra import PseudoSpectra
from ..observation.simulate import simulated_maps
from ..observation.sphere import apodised
from ..runtime import threads
from ..runtime.progress import stage
from ..spectra import dl_to_cl
from .by_multipole.cmb_map import MultipoleCleaning
from .by_multipole.simulations import read_bands, simulated_kind
from .by_multipole.survey import BandMaps
from .by_multipole.weights import levelled, levelled_noise, to_cl
from .cleaned import Cleaning
from .outcome import PixelCleaning
from .seds import ForegroundModel

# The sky is removed from the bands as if it had this many times its power. Under a hundredth of the
# noise's power is then left of it, even where it is far brighter than the mean.
_OVERSTATED = 1e3
# With no simulations, the noise is drawn until it has given this many values, within these limits.
# That bounds the time, and with the data there are 100 to 500 skies to rank.
_DRAWN_VALUES, _DRAWS = 10**8, (99, 499)
# This many skies are shared among the threads at a time, which bounds the memory that they take.
_AT_ONCE = 8
# In uK^2, the D_l at which the CMB is removed. Times _OVERSTATED, it is far above the CMB's EE.
_CMB_DL = 10.0


class _BeamedMap(NamedTuple):
    """A data vector, and the (multipoles,) beam with which it would show a sky."""

    vector: np.ndarray
    beam: np.ndarray


class _Sky(NamedTuple):
    """The maps of one sky, at the pixels of the cleaned map.

    Attributes
    ----------
    bands
        For each band, its splits.
    cleaned
        The cleaned splits, unless their own estimator tests those.
    between
        Half the difference of each two neighbouring bands, less the foregrounds. Each is made
        only when it is asked for.
    """

    bands: list[list[_BeamedMap]]
    cleaned: list[_BeamedMap]
    between: Iterator[_BeamedMap]


def _remover(columns: np.ndarray, dimensions: int) -> np.ndarray:
    """The Wiener filter that keeps unit noise, and takes out (multipoles, bands, columns) fields.

    Where those fill all the `dimensions` of their space, the faintest direction is left whole.
    """
    axes, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    faintest = sizes[:, dimensions - 1 : dimensions].sum(axis=1, keepdims=True)
    removed = np.maximum(1 - (1 + faintest**2) / (1 + sizes**2), 0)
    return np.asarray(np.eye(columns.shape[1]) - axes * removed[:, None] @ axes.mT)


def _neighbour_weights(
    model: ForegroundModel,
    values: np.ndarray,
    power: np.ndarray,
    beams: np.ndarray,
    noise: np.ndarray,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each two neighbouring bands: the weights of half their difference, and its beam.

    `power` is the (multipoles, CMB and foregrounds) C_l, and `beams` and `noise` are (multipoles,
    bands). What the variation of the indices adds is removed too, as far as the bands allow.
    """
    spreads = np.array([max(index.spread, index.width / 10) for index in model.indices])
    seen, rms = (beams / np.sqrt(noise))[..., None], np.sqrt(_OVERSTATED * power)[:, None]
    seds, moments = model.mixing(list(values)), model.sed_derivatives(values) * spreads
    left = _remover(seen * seds * rms, len(seds))
    spare = len(seds) - seds.shape[1]
    if moments.size and spare > 1:
        moments = left @ (seen * moments * rms[..., model.mixing_columns])
        left = left @ _remover(moments, spare) @ left
    residuals = (np.sqrt(noise) / beams)[..., None] * left / np.sqrt(noise)[:, None]
    for a, b in pairwise(range(len(seds))):
        beam = np.minimum(beams[:, a], beams[:, b])
        yield beam[:, None] * (residuals[:, a] - residuals[:, b]) / 2, beam


class _ByPixel:
    """The skies of a cleaning by pixel. Number -1 is the data."""

    def __init__(self, cleaning: PixelCleaning, draws: int) -> None:
        self._cleaning, rows = cleaning, cleaning.channels
        instruments = [channel.instrument for row in rows for channel in row]
        self.simulations = len(rows[0][0].noise_simulations)
        self.splits = [row[0].split for row in rows]
        self.variance, self._beam = cleaning.variance, instruments[0].beam[:, 1]
        no_sky = 0 * instruments[0].noise_spectrum
        self._drawn = [] if self.simulations else simulated_maps(instruments, no_sky, draws, 0)

    @cached_property
    def _weights(self) -> list[np.ndarray]:
        cleaning, separation = self._cleaning, self._cleaning.separation
        # All multipoles are taken as one, with the variance in a pixel for its C_l.
        power = np.r_[_CMB_DL, np.mean(np.abs(separation.amplitudes) ** 2, axis=0)][None]
        noise = 1 / np.mean(1 / cleaning.coadded.variance, axis=0, keepdims=True)
        pairs = _neighbour_weights(cleaning.model, separation.values, power, noise**0, noise)
        return [weights[0] for weights, _ in pairs]

    def __call__(self, which: int) -> _Sky:
        cleaning, span = self._cleaning, slice(which, which + 1)
        channels = [channel for row in cleaning.channels for channel in row]
        if which < 0:
            vectors = [channel.data for channel in channels]
        elif self.simulations:
            vectors = [channel.simulated_noise(span) for channel in channels]
        else:
            vectors = [maps.read(span) for maps in self._drawn]
        shape = len(self.splits), len(cleaning.model.bands), -1, 1
        splits = np.reshape(vectors, shape).swapaxes(0, 1)
        bands = np.hstack([cleaning.band(i, own) for i, own in enumerate(splits)])
        each = [[_BeamedMap(vector, self._beam) for vector in own] for own in splits[..., 0]]
        return _Sky(each, [], (_BeamedMap(bands @ own, self._beam) for own in self._weights))


class _ByMultipole:
    """The skies of a cleaning by multipole. Number -1 is the data."""

    def __init__(self, cleaning: MultipoleCleaning) -> None:
        self._cleaning, survey, self._kept = cleaning, cleaning.survey, cleaning.fit.forecast.kept
        self._kind = simulated_kind(survey)
        self.simulations = len(survey.rows[0][0].skies(self._kind)) if self._kind else 0
        self.splits = [row[0].split for row in survey.rows]
        self.variance = survey.variance[self._kept]
        # The data have the gains as they are fitted, and the simulations as they are stated.
        self._weights = [self._of_beams(own.beams) for own in (survey, cleaning.fit.maps.survey)]

    def _of_beams(self, beams: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        cleaning, ell = self._cleaning, levelled(self._cleaning.survey.lmax)
        posterior, noise = cleaning.fit.foregrounds.posterior, levelled_noise(cleaning.survey)
        dl = np.c_[np.full(len(ell), _CMB_DL), posterior.laws.at(ell).max(axis=0)]
        power = dl * to_cl(ell)[:, None]
        return list(_neighbour_weights(cleaning.model, posterior.values, power, beams, noise))

    def _splits(self, which: int) -> Sequence[BandMaps]:
        survey = self._cleaning.survey
        if which < 0:
            return self._cleaning.fit.splits
        if not self._kind:
            return [survey.seeded_noise(split, which) for split in range(len(survey.rows))]
        span = slice(which, which + 1)
        return [next(read_bands(survey, row, self._kind, span)) for row in survey.rows]

    def __call__(self, which: int) -> _Sky:
        splits, kept, weights = self._splits(which), self._kept, self._cleaning.fit.forecast.weights
        total = splits[0].survey.added(splits)
        cleaned = [
            _BeamedMap(split.filtered(weights.of_bands, kept), weights.beam)
            for split in splits
            if splits[1:]
        ]
        between = (
            _BeamedMap(total.filtered(own, kept), beam) for own, beam in self._weights[which < 0]
        )
        each = [
            [_BeamedMap(split.vectors[band, np.tile(kept, 2)], beam) for split in splits]
            for band, beam in enumerate(self._cleaning.survey.beams.T)
        ]
        return _Sky(each, cleaned, between)


def null_spectra(
    cleaning: Cleaning, edges: Sequence[int], each_band: bool
) -> dict[tuple[str, str], np.ndarray]:
    """The (skies, EE BB and EB in bins) D_l of each null, by the names of its two maps.

    The first sky is the data, and the others are clean. Each bin runs from above one of the `edges`
    to the next. Without `each_band`, only the cleaned splits are taken.
    """
    pixels, model, lmax = cleaning.pixels, cleaning.model, edges[-1]
    draws = int(np.clip(_DRAWN_VALUES // (pixels.size * len(cleaning.bands.maps)), *_DRAWS))
    skies = (
        _ByPixel(cleaning, draws) if isinstance(cleaning, PixelCleaning) else _ByMultipole(cleaning)
    )
    spectra = PseudoSpectra(pixels, apodised(pixels) / skies.variance, lmax)
    ell = np.arange(lmax + 1)
    bins = np.array([(ell > low) & (ell <= high) for low, high in pairwise(edges)]) * (2 * ell + 1)
    bands = [f"{band.centre:.4g} GHz" for band in model.bands]
    bands = [name + f" ({i})" * (bands.count(name) > 1) for i, name in enumerate(bands, 1)]
    spare = each_band and len(bands) > 1 + len(model.components)

    def binned(harmonics: np.ndarray, beam: np.ndarray) -> np.ndarray:
        unit = bins @ (np.pad(beam, (0, lmax))[: lmax + 1] ** 2 * dl_to_cl(lmax))
        return np.ravel(spectra.power(harmonics) @ bins.T / unit)

    def of_sky(which: int) -> dict[tuple[str, str], np.ndarray]:
        sky, found = skies(which), {}
        sets = {"": sky.cleaned} | {
            f"{name}, ": own for name, own in zip(bands, sky.bands, strict=True) if each_band
        }
        for prefix, maps in ((prefix, maps) for prefix, maps in sets.items() if maps[1:]):
            harmonics = [spectra.harmonics(split.vector) for split in maps]
            for a, b in combinations(range(len(maps)), 2):
                names = f"{prefix}split {skies.splits[a]}", f"split {skies.splits[b]}"
                found[names] = binned((harmonics[a] - harmonics[b]) / 2, maps[a].beam)
        for names, difference in zip(pairwise(bands), sky.between, strict=True) if spare else ():
            found[names] = binned(spectra.harmonics(difference.vector), difference.beam)
        return found

    count, found = skies.simulations or draws, [of_sky(-1)]
    with stage("Null tests", count) as advance:
        for first in range(0, count if found[0] else 0, _AT_ONCE):
            batch = range(first, min(first + _AT_ONCE, count))
            found += threads.parallel(of_sky, batch, _AT_ONCE * pixels.size * len(bands))
            advance(len(batch))
    return {names: np.array([of_nulls[names] for of_nulls in found]) for names in found[0]}
