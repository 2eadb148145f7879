"""Taking a map, its mask and its noise to a low Nside, by smoothing in harmonic space."""

from dataclasses import dataclass

import ducc0
import numpy as np
from scipy import sparse

from ..engine.basis import Basis
from ..engine.dense.tiles import Tiles
from ..engine.dense.weighting import fill_weighted
from ..engine.indexing import Modes, Pixels
from ..files.masks import regrade
from ..observation.sphere import whole_sphere
from ..runtime import threads
from ..runtime.progress import stage
from ..spectra import STOKES


def _geometry(nside: int) -> dict[str, object]:
    rings = ducc0.healpix.Healpix_Base(nside, "RING").sht_info()
    return {**rings, "nthreads": threads.count()}


@dataclass(frozen=True)
class HarmonicDowngrade:
    """The linear map Y_low * transfer * Y_high^T * (pixel area).

    `transfer` is (multipoles, fields): the new beam over the old one. It ends where the
    new map's power does.
    """

    fields: str
    high: int
    low: int
    transfer: np.ndarray

    def _smooth(self, maps: np.ndarray, transfer: np.ndarray, spin: int) -> np.ndarray:
        lmax = len(transfer) - 1
        ell = np.concatenate([np.arange(m, lmax + 1) for m in range(lmax + 1)])
        alm = ducc0.sht.adjoint_synthesis(map=maps, lmax=lmax, spin=spin, **_geometry(self.high))
        alm *= transfer[ell].T * 4 * np.pi / maps.shape[1]
        return np.asarray(ducc0.sht.synthesis(alm=alm, lmax=lmax, spin=spin, **_geometry(self.low)))

    def maps(self, maps: np.ndarray) -> np.ndarray:
        """(Stokes, pixels) at the high Nside to the same at the low one."""
        parts = []
        if "T" in self.fields:
            parts.append(self._smooth(maps[:1], self.transfer[:, :1], 0))
        if "E" in self.fields:
            parts.append(self._smooth(maps[-2:], self.transfer[:, -2:], 2))
        return np.concatenate(parts)

    def leak(self, kept: np.ndarray) -> np.ndarray:
        """The share of each new pixel's kernel that falls on masked pixels."""
        kernel = self.transfer[:, :1].copy()
        return np.abs(self._smooth(1.0 * ~kept[None], kernel, 0)[0])

    def covariance(self, blocks: np.ndarray, pixels: Pixels) -> np.ndarray:
        """The dense noise at `pixels`, from (high pixels, Stokes, Stokes) covariances.

        The variance is first averaged over pixels of 4 times the low Nside, on which the
        kernel is nearly constant.
        """
        nside, count = min(self.high, 4 * self.low), len(STOKES[self.fields])
        whole = whole_sphere(nside, self.fields)
        scale = whole.area * 4 * np.pi / len(blocks)
        rows = [
            [sparse.diags_array(scale * regrade(blocks[:, i, j], nside)) for j in range(count)]
            for i in range(count)
        ]
        weight = sparse.block_array(rows, format="csr")
        weight.eliminate_zeros()
        modes = Modes(self.fields, 2, len(self.transfer) - 1)
        harmonic, basis = Tiles(modes.size), Basis(pixels, modes)
        transfer = self.transfer[modes.ell].reshape(-1, 1)
        result = np.empty((pixels.size, pixels.size))
        with stage("Noise covariance", pixels.size) as advance:
            fill_weighted(harmonic, Basis(whole, modes), weight)
            for start in range(0, pixels.size, 256):
                unit = np.eye(pixels.size, min(256, pixels.size - start), -start)
                spread = transfer * harmonic.multiply(transfer * basis.analyse(unit))
                result[start : start + 256] = basis.synthesise(spread).T
                advance(unit.shape[1])
        return result
