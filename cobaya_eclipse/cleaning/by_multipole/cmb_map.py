"""The CMB map from weights for each multipole, with its noise and its residual."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...engine.indexing import Pixels
from ...files.storage.archive import Arrays
from ...files.storage.cache import Cache
from ...observation.dataset import Dataset, Leftover, UncertainResidual
from ...observation.map_data import MapData
from ...observation.noise import BlockNoise
from ...observation.red_noise import NoiseDraw, RedNoise
from ...observation.skies import HeldSkies
from ...spectra import diagonal, dl_to_cl
from ..matching import bands_of
from ..result_keys import cleaning_arrays
from ..seds import ForegroundModel
from .fit import SkyFit, fit_sky
from .forecast import Goal
from .leaks import leak_modes
from .report import report_fit, report_residual
from .survey import BandMaps, Survey, clear_of_edges, common_pixels, usable_region
from .weights import Weights, to_cl

# The fit looks at brighter sky than r comes from. The residual is carried from the one to the other
# in proportion to the foreground's power, and with an error of this share for each factor of e.
_CARRYING_ERROR = 0.15
# Two cleanings can share a covariance if their noise and residual differ by less than this share.
_ALIKE = 0.1


@dataclass(frozen=True, eq=False)
class MultipoleCleaning:
    """One separation by multipole, with its inputs. `survey` has the gains as they are stated."""

    bands: Dataset
    goal: Goal
    survey: Survey
    fit: SkyFit

    @property
    def model(self) -> ForegroundModel:
        return self.fit.contamination.model

    @property
    def region(self) -> Pixels:
        return self.survey.region

    @property
    def _weights(self) -> Weights:
        return self.fit.forecast.weights

    @cached_property
    def pixels(self) -> Pixels:
        """Those of the cleaned map."""
        return Pixels(self.region.nside, "EB", (self.region.kept[0][self.fit.forecast.kept],) * 2)

    @cached_property
    def vector(self) -> np.ndarray:
        """The cleaned Q and U at those pixels."""
        return self.fit.maps.filtered(self._weights.of_bands, self.fit.forecast.kept)

    @cached_property
    def _residuals(self) -> np.ndarray:
        """The (samples, multipoles, E and B) D_l of the foregrounds' residual."""
        forecast, each = self.fit.forecast, self.fit.contamination.residuals(self._weights.seen)
        errors = _CARRYING_ERROR * np.log(np.average(forecast.levels, 0, forecast.response))
        pulls = np.random.default_rng(0).standard_normal((len(each), len(errors)))
        carried = np.exp(errors * pulls - errors**2 / 2)
        return np.asarray(np.einsum("sflk,lk,sk->slf", each, forecast.levels, carried))

    def _uncertain(self, departures: np.ndarray) -> UncertainResidual:
        """With those of the CMB's gain in B, where the lensing then looks like tensors."""
        error = self.fit.calibration.cmb_gain_error(self._weights.seen[self._weights.reference])
        pulls = np.random.default_rng(1).standard_normal(len(departures))
        of_gain = np.outer(
            2 * error * (pulls - pulls.mean()), self.goal.signal_dl(self.survey.lmax)[1]
        )
        response = np.outer(self.fit.forecast.response, np.eye(2)[self.goal.field])
        mimicked = float((self._residuals.mean(axis=0) * response).sum())
        return UncertainResidual(departures + of_gain[..., None] * [0, 1], response, mimicked)

    @cached_property
    def _blocks(self) -> np.ndarray:
        """The cleaned map's white noise in each kept pixel, with each band's hits by its share."""
        survey, weights = self.survey, self._weights
        shares = (weights.of_bands**2 * survey.noise_cl / weights.noise[:, None])[weights.reference]
        patterns = np.tensordot(shares / survey.levels, survey.blocks[:, self.fit.forecast.kept], 1)
        return np.asarray(weights.noise[-1] * patterns)

    @property
    def _noise_dl(self) -> np.ndarray:
        ell = np.arange(self.survey.lmax + 1)
        return np.asarray(self._weights.sky_noise / to_cl(ell) * (ell > 1))

    def _draw(self, rng: np.random.Generator) -> NoiseDraw:
        """The bands' noise through the cleaning, and the isotropic field that it nearly is."""
        survey, weights, ell = self.survey, self._weights, self.survey.transform.ell
        *units, other = rng.standard_normal((len(survey.blocks) + 1, 2, len(ell)))
        total = np.maximum(weights.noise, weights.noise[-1])
        shares = (weights.of_bands * np.sqrt(survey.noise_cl / weights.noise[:, None]))[ell].T
        ideal = np.einsum("bk,bfk->fk", shares, units)
        # A rotation parts that field into a white one and a red one that are independent.
        cos = np.sqrt(weights.noise[-1] / total)[ell]
        sin = np.sqrt(1 - cos**2)
        noise = BandMaps(survey, survey.noise(np.array(units)))
        true = noise.filtered(weights.of_bands, self.fit.forecast.kept)
        return NoiseDraw(true, sin * ideal - cos * other, cos * ideal + sin * other)

    def dataset(self) -> Dataset:
        """The cleaned map, with all that is known of its noise and its residual."""
        pixels, bands, weights, name = self.pixels, self.bands, self._weights, "the cleaned map"
        shortest = min((band.harmonics for band in bands.maps), key=lambda harmonics: harmonics.end)
        end, gains = min(shortest.end, 4 * pixels.nside), np.exp(self.fit.calibration.mean.real)
        # Past the transforms, the last weights act on each band's own beam.
        beams = np.stack([band.harmonics.beam(end) for band in bands.maps], axis=-1)
        beam = beams @ (gains * weights.of_bands[-1])
        beam[: len(weights.beam)] = weights.beam[:, None]
        blocks = np.zeros((pixels.npix, 2, 2))
        blocks[pixels.kept[0]] = self._blocks
        excess = np.maximum(weights.noise / weights.noise[-1] - 1, 0)
        excess[:2] = 0
        cleaned = MapData(
            pixels,
            {"map": HeldSkies(pixels.paint(self.vector, 0.0)[None], [name])},
            shortest.replaced_by(np.abs(beam), np.zeros(0)),
            BlockNoise(blocks),
            labels={"map": name},
            red_noise=RedNoise(np.outer(excess, [1, 1]), None if self.survey.even else self._draw),
        )
        mean, modes = self._residuals.mean(axis=0), leak_modes(self.fit, self.goal)
        cl = mean * (weights.beam**2 * dl_to_cl(self.survey.lmax))[:, None]
        spectrum = np.pad(cl, ((0, end + 1 - len(cl)), (0, 0)))[..., None] * np.eye(2)
        leftover = Leftover(modes, spectrum, self._uncertain(self._residuals - mean))
        return replace(
            bands, maps=[cleaned], foregrounds=None, leftover=leftover, by_multipole=False
        )

    def report(self, lmax: int) -> None:
        """Log the fit, warn of whatever could bias r, and refuse an impossible fit."""
        report_fit(self.fit, self.goal)
        mimicked = self._residuals[..., 1] @ self.fit.forecast.response
        report_residual(self.fit, self.goal, mimicked, len(common_pixels(self.bands).kept[0]))

    def arrays(self) -> Arrays:
        """The keys that a result of `estimate` gains. Maps hold NaN outside the mask."""
        fit, pixels, posterior = self.fit, self.pixels, self.fit.contamination.posterior
        # The foregrounds get the widest beam, at which all bands can serve.
        widest = self.survey.beams.min(axis=1, keepdims=True)
        foregrounds = [
            fit.maps.filtered(widest * weights, fit.forecast.kept)
            for weights in self._weights.separation.swapaxes(0, 1)[1:]
        ]
        return cleaning_arrays(
            self.model,
            fit.calibration,
            pixels,
            self.bands.frame,
            cleaned_map=self.vector.reshape(2, -1),
            cleaned_rms=np.sqrt(diagonal(self._blocks).mean(axis=1)),
            foreground_maps=np.reshape(foregrounds, (-1, 2, pixels.size // 2)),
            index_maps=np.outer(posterior.values, np.ones(pixels.size // 2)),
        ) | {
            "cleaned_beam": np.outer(self._weights.beam, [1, 1]),
            "cleaned_noise_dl": self._noise_dl,
            "residual_dl": self._residuals[..., 1].mean(axis=0) * (self._noise_dl > 0),
            "index_values": posterior.values,
            "index_errors": posterior.errors,
            "index_rms": posterior.samples.variation,
            "spectral_chi2": posterior.chi2,
            "spectral_dof": posterior.dof,
        }

    def of_sky(self, sky: np.ndarray, alike: bool) -> "MultipoleCleaning":
        """That of other (bands, Q and U, pixels) maps: on the same pixels, if they are `alike`."""
        maps, like = self.survey.maps_of(sky), self.fit.forecast if alike else None
        return replace(self, fit=fit_sky(maps, self.model, self.goal, Cache(None), like))

    def can_stand_for(self, other: "MultipoleCleaning") -> bool:
        """Whether its covariance would serve the other's map, whose pixels are the same."""
        own, theirs = (one._noise_dl + one._residuals[..., 1].mean(axis=0) for one in (self, other))
        total = own + self.goal.signal_dl(self.survey.lmax)[1]
        return bool((np.abs(theirs - own) / total)[self.goal.low : self.goal.high].max() < _ALIKE)

    def relative_to(self, other: "MultipoleCleaning") -> tuple[np.ndarray, UncertainResidual]:
        """Its data vector and its residual, for the beam and the noise of another cleaning."""
        weights = other._weights.beam[:, None] * self._weights.separation[:, 0]
        change = (self._noise_dl - other._noise_dl)[:, None] - other._residuals.mean(axis=0)
        vector = self.fit.maps.filtered(weights, self.fit.forecast.kept)
        return vector, self._uncertain(self._residuals + change)


def clean_by_multipole(
    bands: Dataset, goal: Goal, cache: Cache, planned: bool
) -> MultipoleCleaning:
    """Collective. With `planned` no map is read, and a draw of the noise stands for them."""
    with cache.team.agreed():
        pixels, sky = common_pixels(bands), None
        if not planned:
            sky = np.array([next(band.skies().read(band.pixels)) for band in bands.maps])
        region = usable_region(bands, pixels.kept[0], sky)
        survey = Survey(bands, pixels if planned else clear_of_edges(bands, pixels, region), region)
        model = ForegroundModel.of(bands.foregrounds, bands_of(bands))
        if sky is None:
            shape = len(bands.maps), 2, len(survey.transform.ell)
            maps = BandMaps(survey, survey.noise(np.random.default_rng(0).standard_normal(shape)))
        else:
            maps = survey.maps_of(sky)
    return MultipoleCleaning(bands, goal, survey, fit_sky(maps, model, goal, cache))
