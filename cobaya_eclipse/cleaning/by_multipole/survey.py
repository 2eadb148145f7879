"""The bands of a survey as stationary fields: their maps, divided by the rms of the noise.

Noise that follows the hits is isotropic in those, and a noisy pixel counts for no more than its
noise allows. So they can be filtered in harmonic space, with the noisy rim beyond the mask to keep
the filters' kernels from meeting an edge.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...engine.indexing import Pixels
from ...engine.transform import Transform
from ...errors import EclipseError
from ...observation.map_data import MapData
from ...observation.sphere import apodised
from ...spectra import diagonal, root
from ..calibration import turned
from ..matching import calibration_errors
from .suitability import UnsuitedError

# Beyond the mask, a pixel is faded out once its variance is this many times that of the noisiest
# kept one. The strong large-scale noise then ends with no step.
_FADED = 3.0
# A beam is taken as no less than this share of the narrowest one, and that as no less than this. A
# band has no weight by then.
_LEAST_BEAM = 1e-6
# The beams of one band's splits may differ by this much, which allows for rounding in their files.
_SAME_BEAM = 1e-4
# E is scaled by at most this factor, or its inverse, to have the beam of B. The limit keeps the
# ratio finite where a beam has fallen to nothing.
_MOST_E_GAIN = 10.0


def _blocks(band: MapData, region: Pixels) -> np.ndarray:
    blocks = band.widened(region).pixel_noise.blocks(region)
    if not diagonal(blocks).min() > 0:
        raise EclipseError(
            f"Cleaning weights the bands by their noise, and that of {band.label('map')} is zero. "
            "Give its level."
        )
    return np.broadcast_to(blocks, (len(region.union), 2, 2))


def _beams(rows: Sequence[Sequence[MapData]], lmax: int) -> np.ndarray:
    """The (multipoles, bands) beams of B, which all splits share."""
    beams = np.array([[band.harmonics.beam(lmax)[:, 1] for band in row] for row in rows])
    for split, band in np.argwhere(np.abs(beams - beams[0]).max(axis=2) > _SAME_BEAM):
        raise UnsuitedError(
            f"{rows[split][band].label('map')} and {rows[0][band].label('map')} are splits of one "
            "band, and a cleaning by multipole needs them to have one beam and one transfer "
            "function. Bring them to one."
        )
    beams[0, :, :2] = beams[0, :, 2:3]
    return np.asarray(np.maximum(beams[0], _LEAST_BEAM * beams[0].max(axis=0).clip(_LEAST_BEAM)).T)


def _e_gains(row: Sequence[MapData], lmax: int) -> np.ndarray:
    """The (multipoles, bands) factors of E that give all bands one ratio of their E and B beams."""
    e, b = np.maximum([band.harmonics.beam(lmax) for band in row], _LEAST_BEAM).T
    logarithms = np.log(b / e)
    gains = np.exp(logarithms - np.median(logarithms, axis=1, keepdims=True))
    return np.asarray(gains.clip(1 / _MOST_E_GAIN, _MOST_E_GAIN))


@dataclass(frozen=True, eq=False)
class BandNoise:
    """The noise of all the bands, in one split or in the sum of the splits.

    Attributes
    ----------
    blocks
        (bands, pixels, 2, 2): the white noise in uK^2.
    excess
        (multipoles, bands): the red noise over the white.
    levels
        (bands,): the C_l of the white noise under the survey's window.
    """

    blocks: np.ndarray
    excess: np.ndarray
    levels: np.ndarray

    @cached_property
    def cl(self) -> np.ndarray:
        """The (multipoles, bands) C_l, as it is in the maps."""
        return np.asarray(self.levels * (1 + self.excess))

    @cached_property
    def roots(self) -> np.ndarray:
        return np.asarray(root(self.blocks))


class Survey:
    """All that is known of the bands but their maps. Vectors run over Q and U of the `region`.

    Attributes
    ----------
    rows
        The maps: a row for each split, with its bands by rising frequency.
    beams, e_gains
        (multipoles, bands) up to `lmax`: the beams of B, and the factors by which E comes to differ
        from band to band as B does.
    calibration_errors
        (gain and angle, bands), as they are stated.
    shares
        (splits, bands): the weights by which the splits are added.
    noise, split_noises
        The noise of the splits' sum, and that of each split.
    inside, apodised
        (pixels,): the mask, and the same with soft edges.
    variance
        (pixels,): the pattern of the bands' noise, with a harmonic mean of 1 inside the mask.
    window
        (pixels,): the apodised mask over that variance.
    whitened_levels
        (bands,): the C_l of the white noise in `harmonics`.
    """

    def __init__(self, rows: Sequence[Sequence[MapData]], pixels: Pixels, region: Pixels) -> None:
        self.rows, self.pixels, self.region = rows, pixels, region
        self.lmax = min(3 * pixels.nside - 1, *(band.harmonics.end for row in rows for band in row))
        self.transform, self.beams = Transform(region, self.lmax), _beams(rows, self.lmax)
        self.e_gains = _e_gains(rows[0], self.lmax)
        self.inside = np.isin(region.kept[0], pixels.kept[0])
        self.calibration_errors = calibration_errors(rows)

        blocks = np.array([[_blocks(band, region) for band in row] for row in rows])
        weights = np.mean(1 / diagonal(blocks).mean(axis=-1)[..., self.inside], axis=-1)
        self.shares = weights / weights.sum(axis=0)
        added = np.einsum("sb,sbpij->bpij", self.shares**2, blocks)
        variances = diagonal(added).mean(axis=-1)
        harmonic_means = 1 / np.mean(1 / variances[:, self.inside], axis=1, keepdims=True)
        self.variance = (variances / harmonic_means).mean(axis=0)
        fading = np.minimum(_FADED * self.variance[self.inside].max() / self.variance, 1)
        self._whitening = np.tile(fading / np.sqrt(self.variance), 2)
        self.apodised = np.zeros(len(self.inside))
        self.apodised[self.inside] = apodised(pixels)
        self.window = self.apodised / self.variance
        self.whitened_levels = pixels.area * (variances / self.variance)[:, self.inside].mean(
            axis=1
        )

        excess = np.array([self._excess(row) for row in rows])
        self.split_noises = list(map(self._noise, blocks, excess))
        self.noise = self._noise(added, (self.shares[:, None] * excess).sum(axis=0))

    def _excess(self, row: Sequence[MapData]) -> np.ndarray:
        white = np.zeros(self.lmax + 1)
        return np.transpose(
            [band.red_noise.up_to(self.lmax)[:, 1] if band.red_noise else white for band in row]
        )

    def _noise(self, blocks: np.ndarray, excess: np.ndarray) -> BandNoise:
        variances = np.average(diagonal(blocks).mean(axis=-1), axis=1, weights=self.window**2)
        return BandNoise(blocks, excess, self.pixels.area * variances)

    @property
    def even(self) -> bool:
        """Whether the noise is alike in Q and U over the whole sky, and so stays isotropic."""
        whole = (
            len(self.variance) == self.region.npix
            and not self.rows[0][0].filter
            and np.allclose(self.e_gains, 1)
        )
        return whole and all(
            np.allclose(own.blocks, own.blocks[:, :1, :1, :1] * np.eye(2), 1e-9, 0)
            for own in self.split_noises
        )

    def maps_of(self, sky: np.ndarray) -> "BandMaps":
        """Take the region's pixels from (bands, Q and U, pixels) maps of the whole sky."""
        return BandMaps(self, np.array([self.region.take(maps) for maps in sky]))

    def added(self, splits: Sequence["BandMaps"]) -> "BandMaps":
        if not splits[1:]:
            return splits[0]
        vectors = np.einsum("sb,sbv->bv", self.shares, [split.vectors for split in splits])
        return BandMaps(splits[0].survey, vectors)

    def harmonics(self, vector: np.ndarray) -> np.ndarray:
        """The packed E and B of a band's data vector, divided by the rms of the noise."""
        return self.region.area * self.transform.analyse(
            self.transform.paint(self._whitening * vector)
        )

    def vector(self, packed: np.ndarray) -> np.ndarray:
        """The inverse of `harmonics`, which is exact inside the mask alone."""
        return np.asarray(self.transform.vector(packed) / self._whitening)

    def seeded_noise(self, split: int, seed: int) -> "BandMaps":
        """A draw of one split's stated noise."""
        shape = len(self.rows[0]), 2, len(self.transform.ell)
        units = np.random.default_rng([seed, split]).standard_normal(shape)
        return self.drawn_noise(units, self.split_noises[split])

    def drawn_noise(self, units: np.ndarray, noise: BandNoise) -> "BandMaps":
        """The noise that (bands, E and B, packed) unit harmonics make, through any filter."""
        rms = np.sqrt(self.region.area * (1 + noise.excess))[self.transform.ell].T
        fields = [
            self.transform.vector(unit * own).reshape(2, -1)
            for unit, own in zip(units, rms, strict=True)
        ]
        vectors = np.einsum("bpij,bjp->bip", noise.roots, fields).reshape(len(units), -1)
        filter_ = self.rows[0][0].filter
        return BandMaps(self, filter_.apply(vectors.T).T if filter_ else vectors)


@dataclass(frozen=True, eq=False)
class BandMaps:
    """One sky in all of a survey's bands, as (bands, values) data vectors."""

    survey: Survey
    vectors: np.ndarray

    @cached_property
    def harmonics(self) -> np.ndarray:
        """The bands' `Survey.harmonics`, with E scaled by `e_gains`."""
        survey = self.survey
        harmonics = np.array([survey.harmonics(vector) for vector in self.vectors])
        harmonics[:, 0] *= survey.e_gains[survey.transform.ell].T
        return harmonics

    def calibrated(self, errors: np.ndarray) -> "BandMaps":
        """Correct bands that hold exp(errors) times the sky. The gains join the beams."""
        survey = copy(self.survey)
        survey.beams = survey.beams * np.exp(errors.real)
        return BandMaps(survey, turned(self.vectors.T, np.exp(-1j * errors.imag)).T)

    def combined(self, weights: np.ndarray) -> np.ndarray:
        """Return the sum of the bands' harmonics, with (multipoles, bands) weights."""
        return np.asarray(
            np.einsum("kb,bfk->fk", weights[self.survey.transform.ell], self.harmonics)
        )

    def filtered(self, weights: np.ndarray, kept: np.ndarray) -> np.ndarray:
        """Return the weighted sum of the bands as a data vector, at the region's `kept` pixels.

        The last multipole's weights are applied to the pixels, and only the rest by transforms. So
        the finest scales are kept, and the errors of HEALPix's quadrature act on little.
        """
        last = np.array(
            [weights[-1] / self.survey.e_gains, np.broadcast_to(weights[-1], weights.shape)]
        )
        packed = np.einsum(
            "fkb,bfk->fk", (weights - last)[:, self.survey.transform.ell], self.harmonics
        )
        rest = self.survey.vector(packed)
        return np.asarray((weights[-1] @ self.vectors + rest)[np.tile(kept, 2)])
