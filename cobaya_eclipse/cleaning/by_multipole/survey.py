"""The bands of a survey as stationary fields: their maps, divided by the rms of the noise.

Noise that follows the hits is isotropic in those, and a noisy pixel counts for no more than its
noise allows. So they can be filtered in harmonic space, with the noisy rim beyond the mask to keep
the filters' kernels from meeting an edge.
"""

from copy import copy
from dataclasses import dataclass
from functools import cached_property

import ducc0
import numpy as np
from scipy.spatial import KDTree

from ...engine.indexing import Pixels
from ...engine.instrument import Noise, from_blocks
from ...engine.transform import Transform
from ...errors import EclipseError
from ...observation.dataset import Dataset
from ...observation.map_data import MapData
from ...observation.sphere import smoothed
from ...observation.windows import ARCMIN, gaussian_beam, gaussian_width
from ...spectra import diagonal, root
from ..calibration import turned

# Beyond the mask, a pixel is faded out once its variance is this many times that of the noisiest
# kept one, and left out from the second factor. The strong large-scale noise then ends with no
# step.
_FADED, _LEFT_OUT = 3.0, 100.0
# The mask is apodised over about this many pixels, and this many degrees, for the bands' spectra.
_APODISED_PIXELS, _APODISED_DEGREES = 3.0, 3.0
# No pixel is kept within this many FWHM of the end of the maps, for the beam by which the bands
# differ.
_EDGE_BEAMS = 1.5
# A beam is taken as no less than this share of the narrowest one. A band has no weight by then.
_LEAST_BEAM = 1e-6


def usable_region(bands: Dataset, kept: np.ndarray, skies: np.ndarray | None) -> Pixels:
    """The pixels `kept`, and those beyond them at which all bands have a value and a known noise.

    `skies` is (bands, Q and U, pixels), or None if the maps are only planned.
    """
    usable = np.zeros(bands.pixels.npix, bool)
    if skies is not None:
        usable = np.asarray((np.isfinite(skies).all(axis=1) & skies.any(axis=1)).all(axis=0))
    for band in (band for band in bands.maps if not band.pixel_noise.white):
        variance = band.pixel_noise.relative_variance()
        usable &= (
            False
            if variance is None
            else (variance > 0) & (variance < _LEFT_OUT * variance[kept].max())
        )
    usable[kept] = True
    return Pixels(bands.nside, "EB", (np.flatnonzero(usable),) * 2)


def common_pixels(bands: Dataset) -> Pixels:
    """Those that every band's mask keeps."""
    if len(nsides := sorted({band.pixels.nside for band in bands.maps})) > 1:
        raise EclipseError(
            f"Bands with noise_knee must have one Nside, and these have {nsides[0]} and "
            f"{nsides[-1]}. Regrade them."
        )
    counts = np.bincount(np.concatenate([band.pixels.kept[0] for band in bands.maps]))
    if not len(kept := np.flatnonzero(counts == len(bands.maps))):
        raise EclipseError("No pixel is kept by the masks of all channels. Check them.")
    return Pixels(bands.nside, "EB", (kept, kept))


def _blocks(band: MapData, region: Pixels) -> np.ndarray:
    blocks = band.widened(region).pixel_noise.blocks(region)
    if not diagonal(blocks).min() > 0:
        raise EclipseError(
            f"Cleaning weights the bands by their noise, and that of {band.label('map')} is zero. "
            "Give its level."
        )
    return np.broadcast_to(blocks, (len(region.union), 2, 2))


def clear_of_edges(bands: Dataset, pixels: Pixels, region: Pixels) -> Pixels:
    """Those of `pixels` at which every band's beam has seen the same sky of the `region`.

    At an edge, a wide beam has taken in sky that is missing from a narrow one's map. The
    foregrounds then do not cancel there.
    """
    widths = [gaussian_width(band.harmonics.beam(band.harmonics.end)) for band in bands.maps]
    reach = _EDGE_BEAMS * np.sqrt(max(widths) ** 2 - min(widths) ** 2) * ARCMIN
    gaps = np.setdiff1d(np.arange(region.npix), region.kept[0], assume_unique=True)
    base, kept = ducc0.healpix.Healpix_Base(pixels.nside, "RING"), pixels.kept[0]
    if gaps.size and reach:
        kept = kept[
            KDTree(base.pix2vec(gaps)).query(base.pix2vec(kept), distance_upper_bound=reach)[0]
            > reach
        ]
    if not kept.size:
        raise EclipseError(
            "No kept pixel lies a beam's width from where the maps end. Give the maps values "
            "outside the mask, or give the bands one beam."
        )
    return Pixels(pixels.nside, "EB", (kept, kept))


class Survey:
    """All that is known of the bands but their maps. Vectors run over Q and U of the `region`.

    Attributes
    ----------
    blocks
        (bands, pixels, 2, 2): the white noise of each band, in uK^2.
    beams, excess
        (multipoles, bands) up to `lmax`: each beam, and the red noise over the white.
    calibration_errors
        (gain and angle, bands), as they are stated.
    inside, apodised
        (pixels,): the user's mask, and the same with soft edges.
    variance
        (pixels,): the pattern of the bands' noise, with a harmonic mean of 1 inside the mask.
    window
        (pixels,): the apodised mask over that variance.
    levels, whitened_levels
        (bands,): the C_l of the white noise under that window, and in `harmonics`.
    """

    def __init__(self, bands: Dataset, pixels: Pixels, region: Pixels) -> None:
        self.pixels, self.region = pixels, region
        self.lmax = min(3 * pixels.nside - 1, *(band.harmonics.end for band in bands.maps))
        self.transform = Transform(region, self.lmax)
        self.inside = np.isin(region.kept[0], pixels.kept[0])
        self.blocks = np.array([_blocks(band, region) for band in bands.maps])
        self.calibration_errors = np.transpose([band.calibration_errors for band in bands.maps])
        beams = np.transpose([band.harmonics.beam(self.lmax)[:, 1] for band in bands.maps])
        beams[:2] = beams[2]
        self.beams = np.maximum(beams, _LEAST_BEAM * beams.max(axis=1, keepdims=True))
        self.excess = np.zeros_like(beams)
        for i, band in enumerate(bands.maps):
            self.excess[:, i] = band.red_noise.up_to(self.lmax)[:, 1] if band.red_noise else 0

        variances = diagonal(self.blocks).mean(axis=-1)
        harmonic_means = 1 / np.mean(1 / variances[:, self.inside], axis=1, keepdims=True)
        self.variance = (variances / harmonic_means).mean(axis=0)
        fading = np.minimum(_FADED * self.variance[self.inside].max() / self.variance, 1)
        self._whitening = np.tile(fading / np.sqrt(self.variance), 2)
        self.apodised = self._apodised_mask()
        self.window = self.apodised / self.variance
        self.levels = pixels.area * np.average(variances, axis=1, weights=self.window**2)
        self.whitened_levels = pixels.area * (variances / self.variance)[:, self.inside].mean(
            axis=1
        )

    @property
    def even(self) -> bool:
        """Whether the noise is alike in Q and U over the whole sky, and so stays isotropic."""
        same = self.blocks[:, :1, :1, :1] * np.eye(2)
        return len(self.variance) == self.region.npix and np.allclose(self.blocks, same, 1e-9, 0)

    @cached_property
    def noise_cl(self) -> np.ndarray:
        """The (multipoles, bands) C_l of each band's noise, as it is in the map."""
        return np.asarray(self.levels * (1 + self.excess))

    def smoothed(self, values: np.ndarray, fwhm_arcmin: float) -> np.ndarray:
        """A (pixels,) scalar field through a Gaussian beam, with zeros beyond the region."""
        whole = np.zeros((1, self.region.npix))
        whole[0, self.region.kept[0]] = values
        beam = gaussian_beam(fwhm_arcmin, self.lmax, "T")[:, 0]
        return smoothed(whole, beam[beam > _LEAST_BEAM])[0, self.region.kept[0]].astype(float)

    def _apodised_mask(self) -> np.ndarray:
        width = max(_APODISED_PIXELS * np.sqrt(self.pixels.area) / ARCMIN, 60 * _APODISED_DEGREES)
        coverage = self.smoothed(self.inside, 2 * width)
        # It is one half at a straight edge, and a small patch may never reach one.
        rise = np.clip(2 * coverage / coverage.max() - 1, 0, 1)
        return np.asarray(self.inside * np.sin(np.pi / 2 * rise) ** 2)

    def maps_of(self, sky: np.ndarray) -> "BandMaps":
        """From (bands, Q and U, pixels) of the whole sky."""
        return BandMaps(self, np.array([self.region.take(maps) for maps in sky]))

    def harmonics(self, vector: np.ndarray) -> np.ndarray:
        """The packed E and B of a band's data vector, divided by the rms of the noise."""
        return self.region.area * self.transform.analyse(
            self.transform.paint(self._whitening * vector)
        )

    def synthesised(self, packed: np.ndarray) -> np.ndarray:
        return np.asarray(self.transform.synthesise(packed).ravel()[self.transform.place])

    def vector(self, packed: np.ndarray) -> np.ndarray:
        """The inverse of `harmonics`, which is exact inside the mask alone."""
        return np.asarray(self.synthesised(packed) / self._whitening)

    @cached_property
    def _rms(self) -> list[Noise]:
        return [from_blocks(self.region, root(blocks)) for blocks in self.blocks]

    def noise(self, units: np.ndarray) -> np.ndarray:
        """The (bands, values) noise that (bands, E and B, packed) unit harmonics make."""
        rms = np.sqrt(self.region.area * (1 + self.excess))[self.transform.ell].T
        parts = zip(self._rms, units, rms, strict=True)
        return np.array([scale @ self.synthesised(unit * own) for scale, unit, own in parts])


@dataclass(frozen=True, eq=False)
class BandMaps:
    """One sky in all of a survey's bands, as (bands, values) data vectors."""

    survey: Survey
    vectors: np.ndarray

    @cached_property
    def harmonics(self) -> np.ndarray:
        return np.array([self.survey.harmonics(vector) for vector in self.vectors])

    def calibrated(self, errors: np.ndarray) -> "BandMaps":
        """For bands that hold exp(errors) times the sky. The gains join the beams."""
        survey = copy(self.survey)
        survey.beams = survey.beams * np.exp(errors.real)
        return BandMaps(survey, turned(self.vectors.T, np.exp(-1j * errors.imag)).T)

    def combined(self, weights: np.ndarray) -> np.ndarray:
        """The sum of the bands' `Survey.harmonics`, with (multipoles, bands) weights."""
        return np.asarray(
            np.einsum("kb,bfk->fk", weights[self.survey.transform.ell], self.harmonics)
        )

    def filtered(self, weights: np.ndarray, kept: np.ndarray) -> np.ndarray:
        """That sum as a data vector, at the pixels of the region that are `kept`.

        The last multipole's weights are applied to the pixels, and only the rest by transforms. So
        the finest scales are kept, and the errors of HEALPix's quadrature act on little.
        """
        rest = self.survey.vector(self.combined(weights - weights[-1]))
        return np.asarray((weights[-1] @ self.vectors + rest)[np.tile(kept, 2)])
