"""The CMB map from weights for each multipole, with its noise and its residual."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...engine.indexing import Pixels
from ...files.storage.archive import Arrays
from ...files.storage.cache import Cache
from ...observation.dataset import Dataset
from ...observation.filtering import Filter
from ...observation.made_skies import MadeSkies, Shelf
from ...observation.map_data import MapData
from ...observation.noise import BlockNoise
from ...observation.residuals import Leftover, Residuals
from ...observation.simulate import simulated_leftover
from ...observation.skies import KINDS, HeldSkies, Skies
from ...spectra import diagonal, dl_to_cl
from ..matching import bands_of, by_split
from ..result_keys import cleaning_arrays
from ..seds import ForegroundModel
from .cleaned_noise import CleanedNoise
from .fit import SkyFit, fit_sky
from .forecast import Goal
from .leaks import leak_modes
from .region import clear_of_edges, common_pixels, usable_region
from .report import report_fit, report_residual
from .simulations import (
    SIMULATED,
    SimulationCleaning,
    check_no_foregrounds,
    read_bands,
    read_sums,
    simulated_kind,
)
from .suitability import agreed_or_unsuited
from .survey import BandMaps, Survey
from .weights import Weights, to_cl

# The residual is carried from the sky of the fit to that of r in proportion to the foreground's
# power. That has the first of these errors in its logarithm, and the second for each factor of e.
# They are set by its true residual on patches of PySM's d1 s1 away from the ground benchmark's.
_CARRYING_ERRORS = 0.4, 0.15
# Two cleanings can share a covariance if their noise and residual differ by less than this share
# of the total power. An error bar then differs by no more than that share.
_ALIKE = 0.1
# This many simulations measure the spectral fit's noise. Their scatter adds 5% to its variance.
_NOISE_SKIES = 20


def _noise_skies(survey: Survey) -> Iterable[BandMaps] | None:
    """The user's simulations, or draws of the stated noise where a filter changes its spectrum."""
    first = survey.rows[0][0]
    if kind := simulated_kind(survey):
        return read_sums(survey, kind, slice(_NOISE_SKIES))
    return (
        (survey.seeded_noise(0, seed) for seed in range(1, _NOISE_SKIES + 1))
        if first.filter
        else None
    )


@dataclass(frozen=True, eq=False)
class MultipoleCleaning:
    """One separation by multipole, with its inputs. `survey` has the gains as they are stated."""

    bands: Dataset
    goal: Goal
    survey: Survey
    fit: SkyFit

    @property
    def model(self) -> ForegroundModel:
        return self.fit.foregrounds.model

    @property
    def region(self) -> Pixels:
        return self.survey.region

    @property
    def _weights(self) -> Weights:
        return self.fit.forecast.weights

    @cached_property
    def pixels(self) -> Pixels:
        """The pixels that the cleaned map keeps."""
        return Pixels(self.region.nside, "EB", (self.region.kept[0][self.fit.forecast.kept],) * 2)

    @cached_property
    def _residuals(self) -> np.ndarray:
        """The (samples, multipoles, E and B) D_l of the foregrounds' residual."""
        forecast, each = (
            self.fit.forecast,
            self.fit.foregrounds.sampled_residual_dl(self._weights.on_sky),
        )
        log_levels = np.log(np.average(forecast.levels, 0, forecast.response))
        errors = np.hypot(_CARRYING_ERRORS[0], _CARRYING_ERRORS[1] * log_levels)
        pulls = np.random.default_rng(0).standard_normal((len(each), len(errors)))
        carried = np.exp(errors * pulls - errors**2 / 2)
        return np.asarray(np.einsum("sflk,lk,sk->slf", each, forecast.levels, carried))

    def _uncertain(self, departures: np.ndarray) -> Residuals:
        """Summarise the (samples, multipoles, E and B) departures of the residual from its mean.

        The error of the CMB's gain is added in B, where it makes the lensing look like tensors.
        """
        error = self.fit.calibration.cmb_gain_error(self._weights.on_sky[self._weights.reference])
        pulls = np.random.default_rng(1).standard_normal(len(departures))
        of_gain = np.outer(
            2 * error * (pulls - pulls.mean()), self.goal.signal_dl(self.survey.lmax)[1]
        )
        response = np.outer(self.fit.forecast.response, np.eye(2)[self.goal.field])
        mimicked = float((self._residuals.mean(axis=0) * response).sum())
        return Residuals.of(departures + of_gain[..., None] * [0, 1], response, mimicked)

    @property
    def _noise_dl(self) -> np.ndarray:
        ell = np.arange(self.survey.lmax + 1)
        return np.asarray(self._weights.sky_noise / to_cl(ell) * (ell > 1))

    @cached_property
    def _beam(self) -> np.ndarray:
        """The cleaned map's (multipoles, E and B) beam, as far as the bands' beams go."""
        bands, weights = self.survey.rows[0], self._weights
        end = min(4 * self.region.nside, *(band.harmonics.end for band in self.bands.maps))
        beams = np.stack([band.harmonics.beam(end) for band in bands], axis=-1)
        beams[: self.survey.lmax + 1, 0] *= self.survey.e_gains
        # Past the transforms, the last weights act on each band's own beam.
        rows = np.pad(weights.of_bands * self._gains, ((0, end - self.survey.lmax), (0, 0)), "edge")
        return np.asarray(np.abs(np.einsum("lfb,lb->lf", beams, rows)))

    @property
    def _gains(self) -> np.ndarray:
        return np.asarray(np.exp(self.fit.calibration.mean.real))

    @cached_property
    def _leftover(self) -> Leftover:
        mean, beam = self._residuals.mean(axis=0), self._beam
        cl = np.pad(mean * dl_to_cl(len(mean) - 1)[:, None], ((0, len(beam) - len(mean)), (0, 0)))
        spectrum = (cl * beam**2)[..., None] * np.eye(2)
        leftover = Leftover(
            np.zeros((self.pixels.size, 0)), spectrum, self._uncertain(self._residuals - mean)
        )
        variance = self._weights.noise[self._weights.reference] / self.pixels.area
        return leftover.with_modes(leak_modes(self.fit, self.goal), len(self.fit.splits), variance)

    def _split(self, which: int, shelf: Shelf) -> MapData:
        """One split's cleaned map, with its noise and its simulations."""
        survey, weights = self.survey, self._weights
        kept, pixels = self.fit.forecast.kept, self.pixels
        row, noise = survey.rows[which], CleanedNoise(survey.split_noises[which], weights, kept)
        name = "the cleaned map" + f" of split {row[0].split}" * bool(survey.rows[1:])
        vector = self.fit.splits[which].filtered(weights.of_bands, kept)
        skies: dict[str, Skies] = {"map": HeldSkies(pixels.paint(vector, 0.0)[None], [name])}
        # The simulated CMB has the gains as they are stated.
        for kind in KINDS[1:]:
            if count := len(row[0].skies(kind)):
                gains, left = 1 if kind == "noise_simulations" else self._gains, None
                if kind in SIMULATED:
                    left = simulated_leftover(self._leftover, pixels, count, SIMULATED.index(kind))
                clean = SimulationCleaning(survey, row, kind, weights.of_bands * gains, kept, left)
                sources = [band.skies(kind) for band in row]
                skies[kind] = MadeSkies(pixels, clean, sources, shelf, "the cleaned ")
        blocks = np.zeros((pixels.npix, 2, 2))
        blocks[pixels.kept[0]] = noise.blocks
        shortest = min(
            (band.harmonics for band in self.bands.maps), key=lambda harmonics: harmonics.end
        )
        return MapData(
            pixels,
            skies,
            shortest.replaced_by(self._beam, np.zeros(0)),
            BlockNoise(blocks),
            split=row[0].split,
            labels={"map": name},
            make_filter=(lambda: self._filter) if row[0].filter else None,
            red_noise=noise.red,
        )

    @cached_property
    def _filter(self) -> Filter:
        filter_ = self.survey.rows[0][0].filter
        assert filter_, "It is asked for only if the bands have one."
        return filter_.within(self.pixels)

    def dataset(self, cache: Cache) -> Dataset:
        """The cleaned maps, with all that is known of their noise and their residual."""
        shelf = Shelf(cache)
        maps = [self._split(which, shelf) for which in range(len(self.survey.rows))]
        return replace(self.bands, maps=maps, foregrounds=None, leftover=self._leftover)

    def report(self, lmax: int) -> None:
        """Log the fit, warn of whatever could bias r, and refuse an impossible fit."""
        check_no_foregrounds(self.fit)
        report_fit(self.fit, self.goal)
        mimicked = self._residuals[..., 1] @ self.fit.forecast.response
        report_residual(self.fit, self.goal, mimicked, len(common_pixels(self.bands).kept[0]))

    def arrays(self) -> Arrays:
        """The keys that a result of `estimate` gains. Maps hold NaN outside the mask."""
        fit, pixels, posterior = self.fit, self.pixels, self.fit.foregrounds.posterior
        # The foregrounds get the widest beam, at which all bands can serve.
        widest = self.survey.beams.min(axis=1, keepdims=True)
        foreground_maps = [
            fit.maps.filtered(widest * weights, fit.forecast.kept)
            for weights in self._weights.separation.swapaxes(0, 1)[1:]
        ]
        noise = CleanedNoise(self.survey.noise, self._weights, fit.forecast.kept)
        return cleaning_arrays(
            self.model,
            fit.calibration,
            pixels,
            self.bands.frame,
            cleaned_map=fit.maps.filtered(self._weights.of_bands, fit.forecast.kept).reshape(2, -1),
            cleaned_rms=np.sqrt(diagonal(noise.blocks).mean(axis=1)),
            foreground_maps=np.reshape(foreground_maps, (-1, 2, pixels.size // 2)),
            index_maps=np.outer(posterior.values, np.ones(pixels.size // 2)),
        ) | {
            "cleaned_beam": self._beam[: self.survey.lmax + 1],
            "cleaned_noise_dl": self._noise_dl,
            "residual_dl": self._residuals[..., 1].mean(axis=0) * (self._noise_dl > 0),
            "index_values": posterior.values,
            "index_errors": posterior.errors,
            "index_rms": posterior.samples.variation,
            "spectral_chi2": posterior.chi2,
            "spectral_dof": posterior.dof,
        }

    def of_sky(self, sky: np.ndarray, alike: bool) -> "MultipoleCleaning":
        """Clean other (channels, Q and U, pixels) maps, on the same pixels if `alike`."""
        survey, like = self.survey, self.fit.forecast if alike else None
        splits = [
            survey.maps_of(sky[[self.bands.maps.index(band) for band in row]])
            for row in survey.rows
        ]
        fit = fit_sky(splits, _noise_skies(survey), self.model, self.goal, Cache(None), like)
        return replace(self, fit=fit)

    def can_stand_for(self, other: "MultipoleCleaning") -> bool:
        """Whether its covariance would serve the other's map, whose pixels are the same."""
        own, theirs = (
            cleaning._noise_dl + cleaning._residuals[..., 1].mean(axis=0)
            for cleaning in (self, other)
        )
        total = own + self.goal.signal_dl(self.survey.lmax)[1]
        return bool((np.abs(theirs - own) / total)[self.goal.low : self.goal.high].max() < _ALIKE)

    def relative_to(self, other: "MultipoleCleaning") -> tuple[np.ndarray, Residuals]:
        """Return the (splits, values) maps and their residual, as `other` would describe them.

        The maps get its beam, and the residual takes up the difference from its noise.
        """
        weights, splits = (
            other._weights.beam[:, None] * self._weights.separation[:, 0],
            self.fit.splits,
        )
        noise_bias = (self._noise_dl - other._noise_dl)[:, None] * (len(splits) == 1)
        vectors = np.array([split.filtered(weights, self.fit.forecast.kept) for split in splits])
        return vectors, self._uncertain(
            self._residuals + noise_bias - other._residuals.mean(axis=0)
        )


def _first_skies(bands: Dataset) -> Iterable[np.ndarray]:
    for band in bands.maps:
        for kind in KINDS:
            yield from band.skies(kind).read(band.pixels, slice(1))


def clean_by_multipole(
    bands: Dataset, goal: Goal, cache: Cache, planned: bool
) -> MultipoleCleaning:
    """Fit the foregrounds and choose the weights. All ranks must call this together.

    With `planned` no map is read, and a draw of the noise takes their place.
    """
    with agreed_or_unsuited(cache.team):
        pixels, rows = common_pixels(bands), by_split(bands.maps)
        model = ForegroundModel.of(bands.foregrounds, bands_of(replace(bands, maps=rows[0])))
        if planned:
            survey = Survey(rows, pixels, pixels)
            splits: Sequence[BandMaps] = [
                survey.seeded_noise(which, 0) for which in range(len(rows))
            ]
        else:
            region = usable_region(bands, pixels, _first_skies(bands))
            survey = Survey(rows, clear_of_edges(bands, pixels, region), region)
            splits = [next(read_bands(survey, row, "map", slice(1))) for row in rows]
    fit = fit_sky(splits, None if planned else _noise_skies(survey), model, goal, cache)
    return MultipoleCleaning(bands, goal, survey, fit)
