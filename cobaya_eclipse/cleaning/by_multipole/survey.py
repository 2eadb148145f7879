"""The bands of a survey as stationary fields: their maps, divided by the rms of the noise.

Noise that follows the hits is isotropic in those, and a noisy pixel counts for no more than its
noise allows. So they can be filtered in harmonic space, with the noisy rim beyond the mask to keep
the filters' kernels from meeting an edge.
"""

from functools import cached_property

import numpy as np

from ...engine.indexing import Pixels
from ...engine.instrument import Noise, from_blocks
from ...engine.transform import Transform
from ...errors import EclipseError
from ...observation.dataset import Dataset
from ...observation.map_data import MapData
from ...observation.sphere import smoothed
from ...observation.windows import ARCMIN, gaussian_beam
from ...spectra import diagonal, root

# Beyond the mask, a pixel is faded out once its variance is this many times that of the noisiest
# kept one, and left out from the second factor. The strong large-scale noise then ends with no
# step.
_FADED, _LEFT_OUT = 3.0, 100.0
# The mask is apodised over about this many pixels, and this many degrees, for the bands' spectra.
_APODISED_PIXELS, _APODISED_DEGREES = 3.0, 3.0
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


class Survey:
    """All that is known of the bands but their maps. Vectors run over Q and U of the `region`.

    Attributes
    ----------
    blocks
        (bands, pixels, 2, 2): the white noise of each band, in uK^2.
    beams, excess
        (multipoles, bands) up to `lmax`: each beam, and the red noise over the white.
    window
        (pixels,): the weight of each pixel in the bands' spectra, which is the apodised mask over
        the noise variance.
    levels
        (bands,): the C_l of the white noise under that weight.
    """

    def __init__(self, bands: Dataset, pixels: Pixels, region: Pixels) -> None:
        self.pixels, self.region = pixels, region
        self.lmax = min(3 * pixels.nside - 1, *(band.harmonics.end for band in bands.maps))
        self.transform = Transform(region, self.lmax)
        self.inside = np.isin(region.kept[0], pixels.kept[0])
        self.blocks = np.array([_blocks(band, region) for band in bands.maps])
        beams = np.transpose([band.harmonics.beam(self.lmax)[:, 1] for band in bands.maps])
        beams[:2] = beams[2]
        self.beams = np.maximum(beams, _LEAST_BEAM * beams.max(axis=1, keepdims=True))
        self.excess = np.zeros_like(beams)
        for i, band in enumerate(bands.maps):
            self.excess[:, i] = band.red_noise.up_to(self.lmax)[:, 1] if band.red_noise else 0

        variances = diagonal(self.blocks).mean(axis=-1)
        harmonic_means = 1 / np.mean(1 / variances[:, self.inside], axis=1, keepdims=True)
        self._variance = (variances / harmonic_means).mean(axis=0)
        fading = np.minimum(_FADED * self._variance[self.inside].max() / self._variance, 1)
        self._whitening = np.tile(fading / np.sqrt(self._variance), 2)
        self.window = self._apodised_mask() / self._variance
        self.levels = pixels.area * np.average(variances, axis=1, weights=self.window**2)

    def _apodised_mask(self) -> np.ndarray:
        pixels = self.pixels
        width = max(_APODISED_PIXELS * np.sqrt(pixels.area) / ARCMIN, 60 * _APODISED_DEGREES)
        mask = pixels.paint(np.ones(pixels.size), 0.0)[:1]
        coverage = smoothed(mask, gaussian_beam(2 * width, self.lmax, "T")[:, 0])[
            0, self.region.kept[0]
        ]
        # It is one half at a straight edge, and a small patch may never reach one.
        rise = np.clip(2 * coverage / coverage.max() - 1, 0, 1).astype(float)
        return np.asarray(self.inside * np.sin(np.pi / 2 * rise) ** 2)

    def harmonics(self, vector: np.ndarray) -> np.ndarray:
        """The packed E and B of a band's data vector, divided by the rms of the noise."""
        return self.region.area * self.transform.analyse(
            self.transform.paint(self._whitening * vector)
        )

    def vector(self, packed: np.ndarray) -> np.ndarray:
        """The inverse of `harmonics`, which is exact inside the mask alone."""
        return np.asarray(
            self.transform.synthesise(packed).ravel()[self.transform.place] / self._whitening
        )

    def filtered(self, vectors: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The sum of (bands, values) vectors with (multipoles, bands) weights, at the kept pixels.

        The last multipole's weights are applied to the pixels, and only the rest by transforms. So
        the finest scales are kept, and the errors of HEALPix's quadrature act on little.
        """
        rest = (weights - weights[-1])[self.transform.ell].T
        packed = sum(
            weight * self.harmonics(vector) for weight, vector in zip(rest, vectors, strict=True)
        )
        return np.asarray(
            (weights[-1] @ vectors + self.vector(np.asarray(packed)))[np.tile(self.inside, 2)]
        )

    @cached_property
    def _rms(self) -> list[Noise]:
        return [from_blocks(self.region, root(blocks)) for blocks in self.blocks]

    def noise(self, units: np.ndarray) -> np.ndarray:
        """The (bands, values) noise that (bands, E and B, packed) unit harmonics make."""
        transform, rms = self.transform, np.sqrt(self.region.area * (1 + self.excess))
        fields = (
            transform.synthesise(unit * own[transform.ell])
            for unit, own in zip(units, rms.T, strict=True)
        )
        return np.array(
            [
                scale @ maps.ravel()[transform.place]
                for scale, maps in zip(self._rms, fields, strict=True)
            ]
        )
