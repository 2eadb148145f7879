"""The sky that a cleaning by multipole can use, and the part that the cleaned map may keep."""

from collections.abc import Iterable

import ducc0
import numpy as np
from scipy.spatial import KDTree

from ...engine.indexing import Pixels
from ...errors import EclipseError
from ...observation.dataset import Dataset
from ...observation.windows import ARCMIN, gaussian_width
from ...spectra import quotient
from .suitability import UnsuitedError

# Beyond the mask, a pixel is left out if its variance is this many times that of the noisiest kept
# one. It would have next to no weight.
_LEFT_OUT = 100.0
# No pixel is kept within this many FWHM of the end of the maps, for the beam by which the bands
# differ. That is 3.5 sigma, beyond which a Gaussian has 2e-4 of its weight.
_EDGE_BEAMS = 1.5


def common_pixels(bands: Dataset) -> Pixels:
    """Return the pixels that every band's mask keeps."""
    if len(nsides := sorted({band.pixels.nside for band in bands.maps})) > 1:
        raise UnsuitedError(
            "Bands that are cleaned by multipole must have one Nside, and these have "
            f"{nsides[0]} and {nsides[-1]}. Regrade them."
        )
    counts = np.bincount(np.concatenate([band.pixels.kept[0] for band in bands.maps]))
    if bands.maps[0].filter and any(band.pixels is not bands.pixels for band in bands.maps):
        raise UnsuitedError(
            "A filter along the rings serves a cleaning only if all channels have one mask. Give "
            "them one, or describe the filter by a transfer function."
        )
    if not len(kept := np.flatnonzero(counts == len(bands.maps))):
        raise EclipseError("No pixel is kept by the masks of all channels. Check them.")
    return Pixels(bands.nside, "EB", (kept, kept))


def usable_region(bands: Dataset, pixels: Pixels, skies: Iterable[np.ndarray]) -> Pixels:
    """The `pixels`, and those beyond them at which the noise is known and all `skies` have a value.

    Each sky is (Q and U, pixels). A filter along the rings has taken the kept pixels alone.
    """
    kept, usable = pixels.kept[0], np.full(pixels.npix, not bands.maps[0].filter)
    for sky in skies:
        usable &= np.isfinite(sky).all(axis=0) & sky.any(axis=0)
    for band in (band for band in bands.maps if not band.pixel_noise.white):
        variance = band.pixel_noise.relative_variance()
        usable &= variance is not None and (variance > 0) & (
            variance < _LEFT_OUT * variance[kept].max()
        )
    usable[kept] = True
    return Pixels(bands.nside, "EB", (np.flatnonzero(usable),) * 2)


def clear_of_edges(bands: Dataset, pixels: Pixels, region: Pixels) -> Pixels:
    """Return the `pixels` at which every band's beam has seen the same sky of the `region`.

    At an edge, a wide beam has taken in sky that is missing from a narrow one's map. The
    foregrounds then do not cancel there.
    """
    end = min(band.harmonics.end for band in bands.maps)
    beams = np.array([band.harmonics.beam(end) for band in bands.maps])
    widest, narrowest = beams.min(axis=0), beams.max(axis=0)
    ratio = np.where(narrowest > 0, quotient(widest, narrowest), 1)
    # A filter may have left nothing at the lowest multipoles, and the ratio only falls from there.
    reach = _EDGE_BEAMS * gaussian_width(np.minimum.accumulate(ratio)) * ARCMIN
    gaps = np.setdiff1d(np.arange(region.npix), region.kept[0], assume_unique=True)
    base, kept = ducc0.healpix.Healpix_Base(pixels.nside, "RING"), pixels.kept[0]
    if gaps.size and reach:
        distances = KDTree(base.pix2vec(gaps)).query(
            base.pix2vec(kept), distance_upper_bound=reach
        )[0]
        kept = kept[distances > reach]
    if not kept.size:
        raise UnsuitedError(
            "No kept pixel lies a beam's width from where the maps end. Give the maps values "
            "outside the mask, or give the bands one beam."
        )
    return Pixels(pixels.nside, "EB", (kept, kept))
