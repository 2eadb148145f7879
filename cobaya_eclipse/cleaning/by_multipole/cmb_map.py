"""The CMB map from weights for each multipole, with its noise and its residual.

With the beams b_i removed, the bands have the noise N_i / b_i^2 and the moment terms of
`posterior`. Generalised least squares then gives weights w_i(l) that sum to one and cancel the
foregrounds. The map is sum_i (b w_i / b_i) d_i, for a beam b of our choice. That is the beam of the
band with the most weight, narrowed at high l so that the noise stays white there.
"""

from dataclasses import asdict, dataclass, replace
from functools import cached_property

import numpy as np

from ...engine.indexing import Pixels
from ...files.storage.archive import Arrays
from ...files.storage.cache import Cache
from ...observation.dataset import Dataset, Leftover
from ...observation.map_data import MapData
from ...observation.noise import BlockNoise
from ...observation.red_noise import NoiseDraw, RedNoise
from ...observation.skies import HeldSkies
from ...runtime.doubts import doubt
from ...runtime.progress import log, stage
from ...spectra import diagonal, dl_to_cl, outer, quotient
from ..matching import bands_of
from ..result_keys import cleaning_arrays
from ..seds import ForegroundModel
from ..verdict import check_indices, check_spectral_fit
from .cross_spectra import BandSpectra, SpectrumEstimator
from .posterior import (
    IndexPosterior,
    centres,
    constant_index_chi2,
    fit_indices,
    moment_covariance,
    moment_power,
)
from .survey import Survey, common_pixels, usable_region

# The weights take the noise and the foregrounds at sqrt(l^2 + this^2), and so level off below it.
# That keeps their kernels to a few degrees, and the strong noise of large scales out of them.
_LEVELLING_L = 15.0
# Part of the key in the cache. Raise it when the same maps come to give another result.
_REVISION = 1


@dataclass(frozen=True, eq=False)
class MultipoleCleaning:
    """One separation by multipole, with its inputs. `vectors` are the bands' data vectors."""

    bands: Dataset
    model: ForegroundModel
    survey: Survey
    estimator: SpectrumEstimator
    vectors: np.ndarray
    spectra: BandSpectra
    posterior: IndexPosterior

    @property
    def region(self) -> Pixels:
        return self.survey.region

    @cached_property
    def _noise(self) -> np.ndarray:
        """The (multipoles, bands) C_l of each band's noise, as it is in the map."""
        return np.asarray(self.survey.levels * (1 + self.survey.excess))

    def _moment_dl(self, ell: np.ndarray) -> np.ndarray:
        """The `moment_power` of the fitted power laws at these multipoles."""
        posterior = self.posterior
        return moment_power(posterior.amplitudes, posterior.slopes, ell / centres(self.spectra)[0])

    def _moments(self, ell: np.ndarray) -> np.ndarray:
        """The (multipoles, bands, bands) C_l of the moment terms, for E and B alike."""
        posterior, model = self.posterior, self.model
        cl = (2 * np.pi * self._moment_dl(ell).mean(axis=0).T / (ell * (ell + 1))).T
        own = cl[:, np.array(model.mixing_columns, int) - 1]
        return moment_covariance(model.sed_derivatives(posterior.values), posterior.variation, own)

    @cached_property
    def _separation(self) -> np.ndarray:
        """The (multipoles, CMB and foregrounds, bands) weights that give each with no beam."""
        beams, ell = self.survey.beams, np.arange(self.survey.lmax + 1)
        levelled = np.hypot(ell, _LEVELLING_L * np.exp(-((ell / (4 * _LEVELLING_L)) ** 2)))
        rms = np.sqrt(np.transpose([np.interp(levelled, ell[2:], cl[2:]) for cl in self._noise.T]))
        total = np.eye(beams.shape[1]) + self._moments(levelled) * outer(beams / rms)
        whitening = np.linalg.inv(np.linalg.cholesky(total)) / rms[:, None]
        mixing = whitening @ (beams[..., None] * self.model.mixing(list(self.posterior.values)))
        norms = np.linalg.norm(mixing, axis=1)
        return np.asarray(np.linalg.pinv(mixing / norms[:, None]) / norms[..., None] @ whitening)

    @cached_property
    def _beam(self) -> np.ndarray:
        """The cleaned map's, from l = 0."""
        weights, beams = self._separation[:, 0], self.survey.beams
        first_bin = int(centres(self.spectra)[0])
        beam = beams[:, (weights * beams)[first_bin].argmax()]
        noise = beam**2 * (weights**2 * self._noise).sum(axis=1)
        quietest = 2 + noise[2:].argmin()
        return np.where(
            np.arange(len(beam)) > quietest, beam * np.sqrt(noise[quietest] / noise), beam
        )

    @cached_property
    def _weights(self) -> np.ndarray:
        """The (multipoles, bands) weights that make the cleaned map."""
        return np.asarray(self._beam[:, None] * self._separation[:, 0])

    @cached_property
    def _cleaned_noise(self) -> np.ndarray:
        """The C_l of the cleaned map's noise, whose last value is its white level."""
        return np.asarray((self._weights**2 * self._noise).sum(axis=1))

    @cached_property
    def _moment_cl(self) -> np.ndarray:
        """The C_l that the moment terms leave in the cleaned map."""
        ell, seen = np.arange(self.survey.lmax + 1), self._weights * self.survey.beams
        return np.asarray(
            np.einsum("li,lij,lj->l", seen, self._moments(np.maximum(ell, 2)), seen) * (ell > 1)
        )

    @cached_property
    def _blocks(self) -> np.ndarray:
        """The cleaned map's white noise in each kept pixel, with each band's hits by its share."""
        survey, first_bin = self.survey, int(centres(self.spectra)[0])
        shares = (self._weights**2 * self._noise)[first_bin] / self._cleaned_noise[first_bin]
        patterns = np.tensordot(shares / survey.levels, survey.blocks[:, survey.inside], 1)
        return np.asarray(self._cleaned_noise[-1] * patterns)

    def _to_dl(self, cl: np.ndarray) -> np.ndarray:
        return quotient(cl, self._beam**2 * dl_to_cl(len(cl) - 1))

    @cached_property
    def vector(self) -> np.ndarray:
        """The cleaned Q and U at the kept pixels."""
        return self.survey.filtered(self.vectors, self._weights)

    def _draw(self, rng: np.random.Generator) -> NoiseDraw:
        """The bands' noise through the cleaning, and the isotropic field that it nearly is."""
        ell = self.survey.transform.ell
        *units, other = rng.standard_normal((len(self.vectors) + 1, 2, len(ell)))
        total = np.maximum(self._cleaned_noise, self._cleaned_noise[-1])
        shares = (self._weights * np.sqrt(self._noise / self._cleaned_noise[:, None]))[ell].T
        ideal = np.einsum("bk,bfk->fk", shares, units)
        # A rotation parts that field into a white one and a red one that are independent.
        cos = np.sqrt(self._cleaned_noise[-1] / total)[ell]
        sin = np.sqrt(1 - cos**2)
        true = self.survey.filtered(self.survey.noise(np.array(units)), self._weights)
        return NoiseDraw(true, sin * ideal - cos * other, cos * ideal + sin * other)

    def departures(self, lmax: int) -> np.ndarray:
        """The (samples, multipoles, E and B) D_l of the residual, less that of the moment terms."""
        ell, edges = np.arange(lmax + 1), self.spectra.ell
        bins = np.clip(np.searchsorted(edges, ell, "right") - 1, 0, len(edges) - 2)
        return np.asarray(
            self.posterior.residuals[..., bins].swapaxes(1, 2) * (ell >= edges[0])[:, None]
        )

    def relative_to(self, other: "MultipoleCleaning", lmax: int) -> tuple[np.ndarray, np.ndarray]:
        """Its data vector and its `departures`, for the beam and the noise of another cleaning."""
        weights = other._beam[:, None] * self._separation[:, 0]
        own, theirs = (one._to_dl(one._cleaned_noise + one._moment_cl) for one in (self, other))
        change = np.pad(own - theirs, (0, max(lmax + 1 - len(own), 0)))[: lmax + 1, None]
        return self.survey.filtered(self.vectors, weights), self.departures(lmax) + change

    def dataset(self) -> Dataset:
        """The cleaned map, with all that is known of its noise and its residual."""
        pixels, bands, name = self.survey.pixels, self.bands, "the cleaned map"
        shortest = min((band.harmonics for band in bands.maps), key=lambda harmonics: harmonics.end)
        end = min(shortest.end, 4 * pixels.nside)
        # Past the transforms, the last weights act on each band's own beam.
        beam = (
            np.stack([band.harmonics.beam(end) for band in bands.maps], axis=-1) @ self._weights[-1]
        )
        beam[: len(self._beam)] = self._beam[:, None]
        blocks = np.zeros((pixels.npix, 2, 2))
        blocks[pixels.kept[0]] = self._blocks
        excess = np.maximum(self._cleaned_noise / self._cleaned_noise[-1] - 1, 0)
        excess[:2] = 0
        cleaned = MapData(
            pixels,
            {"map": HeldSkies(pixels.paint(self.vector, 0.0)[None], [name])},
            shortest.replaced_by(np.abs(beam), np.zeros(0)),
            BlockNoise(blocks),
            labels={"map": name},
            red_noise=RedNoise(np.outer(excess, [1, 1]), self._draw),
        )
        moments = np.pad(self._moment_cl, (0, end - self.survey.lmax))[:, None, None] * np.eye(2)
        leftover = Leftover(None, moments, self.departures(end))
        return replace(bands, maps=[cleaned], foregrounds=None, leftover=leftover)

    @property
    def _residual_dl(self) -> np.ndarray:
        """The mean D_l of the whole residual in B."""
        return np.asarray(
            self._to_dl(self._moment_cl) + self.departures(self.survey.lmax)[..., 1].mean(axis=0)
        )

    def _false_chi2(self) -> float:
        """What foregrounds that follow the model exactly add to the chi2 of the spectral fit.

        Dividing a map by the rms of its noise does not commute with its beam. So bands with other
        beams cease to show one sky, if the hits change much across those.
        """
        survey, posterior, transform = self.survey, self.posterior, self.survey.transform
        ell = np.maximum(np.arange(survey.lmax + 1), self.spectra.ell[0])
        rms = np.sqrt(2 * np.pi * self._moment_dl(ell) / (ell * (ell + 1))[:, None])[
            :, transform.ell
        ]
        skies = rms * np.random.default_rng(0).standard_normal(rms.shape)
        bands = (
            skies @ self.model.mixing(list(posterior.values))[:, 1:].T * survey.beams[transform.ell]
        )
        vectors = [
            transform.synthesise(band).ravel()[transform.place]
            for band in bands.transpose(2, 0, 1).copy()
        ]
        return constant_index_chi2(self.model, self.estimator(np.array(vectors)), posterior.values)

    def report(self, lmax: int) -> None:
        """Log the fit, and refuse one that is impossible."""
        posterior, model = self.posterior, self.model
        log.info("The bands are cleaned by multipole, each at its own beam.")
        for k, index in enumerate(model.indices):
            error = f" +- {posterior.errors[k]:.2g}" if index.width else " (fixed)"
            rms = f", varying by about {posterior.variation[k]:.2g}" * bool(index.spread)
            log.info("Cleaning: %s = %.4g%s%s.", index, posterior.values[k], error, rms)
        check_indices(model, posterior.values)
        check_spectral_fit(model, posterior.chi2, int(posterior.dof))
        if posterior.dof and (sigmas := self._false_chi2() / np.sqrt(2 * posterior.dof)) > 1:
            doubt(
                "The hits change too much across the beams for a cleaning by multipole. That alone "
                "raises the spectral fit's chi2 by %.0f sigma, and can bias r. Give the bands one "
                "beam.",
                sigmas,
            )

    def arrays(self) -> Arrays:
        """The keys that a result of `estimate` gains. Maps hold NaN outside the mask."""
        survey, posterior, pixels = self.survey, self.posterior, self.survey.pixels
        # The foregrounds get the widest beam, at which all bands can serve.
        widest = survey.beams.min(axis=1, keepdims=True)
        foregrounds = [
            survey.filtered(self.vectors, widest * weights)
            for weights in self._separation.swapaxes(0, 1)[1:]
        ]
        return cleaning_arrays(
            self.model,
            pixels,
            self.bands.frame,
            cleaned_map=self.vector.reshape(2, -1),
            cleaned_rms=np.sqrt(diagonal(self._blocks).mean(axis=1)),
            foreground_maps=np.reshape(foregrounds, (-1, 2, pixels.size // 2)),
            index_maps=np.outer(posterior.values, np.ones(pixels.size // 2)),
        ) | {
            "cleaned_beam": np.outer(self._beam, [1, 1]),
            "cleaned_noise_dl": self._to_dl(self._cleaned_noise),
            "residual_dl": self._residual_dl,
            "index_values": posterior.values,
            "index_errors": posterior.errors,
            "index_rms": posterior.variation,
            "spectral_chi2": posterior.chi2,
            "spectral_dof": int(posterior.dof),
        }

    def of_skies(self, skies: np.ndarray, cache: Cache) -> "MultipoleCleaning":
        """Collective. The cleaning of other (bands, Q and U, pixels) maps of this survey."""
        return _fitted(self.bands, self.model, self.survey, self.estimator, skies, cache)


def _fitted(
    bands: Dataset,
    model: ForegroundModel,
    survey: Survey,
    estimator: SpectrumEstimator,
    skies: np.ndarray,
    cache: Cache,
) -> MultipoleCleaning:
    with cache.team.agreed():
        vectors = np.array([survey.region.take(maps) for maps in skies])
        spectra = estimator(vectors)

    def compute() -> Arrays:
        with stage("Cleaning"):
            return asdict(fit_indices(model, spectra))

    stored = cache.fetch("indices", lambda: (_REVISION, model, spectra), compute)
    posterior = IndexPosterior(**stored)
    return MultipoleCleaning(bands, model, survey, estimator, vectors, spectra, posterior)


def clean_by_multipole(
    bands: Dataset, ell_range: tuple[int, int], cache: Cache, planned: bool
) -> MultipoleCleaning:
    """Collective. With `planned` no map is read, and a draw of the noise stands for them."""
    with cache.team.agreed():
        pixels, skies = common_pixels(bands), None
        if not planned:
            skies = np.array([next(band.skies().read(band.pixels)) for band in bands.maps])
        survey = Survey(bands, pixels, usable_region(bands, pixels.kept[0], skies))
        estimator = SpectrumEstimator(survey, *ell_range)
        model = ForegroundModel.of(bands.foregrounds, bands_of(bands))
        if skies is None:
            units = np.random.default_rng(0).standard_normal(
                (len(bands.maps), 2, len(survey.transform.ell))
            )
            skies = np.array([survey.region.paint(noise, 0.0) for noise in survey.noise(units)])
    return _fitted(bands, model, survey, estimator, skies, cache)
