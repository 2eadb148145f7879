"""Where on the sky a data set lies, coarsely, so that any two can be compared."""

from dataclasses import dataclass

import numpy as np
from ducc0.healpix import Healpix_Base

from ...files.storage.archive import Arrays
from ..dataset import Dataset

# Its pixels are 55 arcmin wide, so that a patch of 1% of the sky still has 500.
_NSIDE = 64
_NPIX = 12 * _NSIDE**2
_HEALPY_FRAMES = {"Galactic": "G", "equatorial": "C", "ecliptic": "E"}


def _centres() -> np.ndarray:
    return np.asarray(Healpix_Base(_NSIDE, "RING").pix2vec(np.arange(_NPIX)))


@dataclass(frozen=True, eq=False)
class Footprint:
    """The part of the sky that any of some maps keeps.

    Attributes
    ----------
    kept
        (2, pixels): whether the centre of each coarse pixel is kept in T, and in Q and U.
    sky_fraction
        The share of the sky that the first map keeps, in Q and U if it has them.
    frame
        The coordinates, or "" if no file states them.
    """

    kept: np.ndarray
    sky_fraction: float
    frame: str

    @classmethod
    def of(cls, dataset: Dataset) -> "Footprint":
        kept, centres = np.zeros((2, _NPIX), bool), _centres()
        for pixels in {id(map_data.pixels): map_data.pixels for map_data in dataset.maps}.values():
            under = Healpix_Base(pixels.nside, "RING").vec2pix(centres)
            kept |= pixels.paint(np.ones(pixels.size, bool), False)[[0, -1]][:, under]
        first = dataset.pixels
        return cls(kept, len(first.kept[-1]) / first.npix, dataset.frame or "")

    def shared_with(self, other: "Footprint", polarised: bool) -> float:
        """The share of the smaller of two footprints that lies within the other."""
        ours, theirs = self.kept[int(polarised)], other.kept[int(polarised)]
        if self.frame and other.frame and self.frame != other.frame:
            from healpy import Rotator  # slow to import

            turn = Rotator(
                coord=[_HEALPY_FRAMES[footprint.frame] for footprint in (self, other)]
            ).mat
            theirs = theirs[Healpix_Base(_NSIDE, "RING").vec2pix(_centres() @ turn.T)]
        return float((ours & theirs).sum() / max(min(ours.sum(), theirs.sum()), 1))

    def to_arrays(self) -> Arrays:
        packed = np.packbits(self.kept, axis=1)
        return {"footprint": packed, "sky_fraction": self.sky_fraction, "frame": self.frame}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "Footprint | None":
        """None for a product that does not record it."""
        if "footprint" not in arrays:
            return None
        kept = np.unpackbits(arrays["footprint"], axis=1).astype(bool)
        return cls(kept, float(arrays["sky_fraction"]), str(arrays["frame"]))
