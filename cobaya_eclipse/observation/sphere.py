"""Transforms of whole-sky maps."""

from typing import Any

import ducc0
import numpy as np

from ..engine.indexing import Pixels
from ..engine.transform import multipoles
from ..runtime import threads
from .windows import ARCMIN, gaussian_beam

# A mask is apodised over this many pixels or this many degrees, whichever is wider. A wider edge
# leaks less power between multipoles and from E to B, and loses more sky.
_APODISED_PIXELS, _APODISED_DEGREES = 3.0, 3.0
# A Gaussian b_l ends where it has fallen to this, which is about the accuracy of a transform in
# single precision.
_LEAST_KERNEL = 1e-6


def _settings(count: int, nside: int, lmax: int) -> dict[str, Any]:
    rings = ducc0.healpix.Healpix_Base(nside, "RING").sht_info()
    return {"lmax": lmax, "spin": 2 * (count - 1), "nthreads": threads.count(), **rings}


def whole_sphere(nside: int, fields: str = "EB") -> Pixels:
    return Pixels(nside, fields, (np.arange(12 * nside**2),) * len(fields))


def analysed(maps: np.ndarray, lmax: int, iterations: int = 10) -> np.ndarray:
    """The (E and B, a_lm) that fit (Q and U, pixels) best. Those past 3 Nside are zero.

    By default they are accurate enough for foregrounds far above the noise.
    """
    nside = round((maps.shape[1] / 12) ** 0.5)
    last = min(lmax, 3 * nside - 1)
    found = ducc0.sht.pseudo_analysis(
        map=np.ascontiguousarray(maps),
        maxiter=iterations,
        epsilon=1e-7,
        **_settings(2, nside, last),
    )[0]
    alm = np.zeros((2, (lmax + 1) * (lmax + 2) // 2), complex)
    alm[:, multipoles(lmax) <= last] = found
    return alm


def synthesised(alm: np.ndarray, nside: int, lmax: int) -> np.ndarray:
    """One scalar map from one row, or Q and U from two."""
    return np.asarray(ducc0.sht.synthesis(alm=alm, **_settings(len(alm), nside, lmax)))


def scaled(maps: np.ndarray, transfer: np.ndarray, finer: float) -> np.ndarray:
    """Q and U times a (multipoles, E and B) transfer, and past its end times `finer`."""
    nside, lmax = round((maps.shape[1] / 12) ** 0.5), len(transfer) - 1
    alm = analysed(maps, lmax) * (transfer - finer)[multipoles(lmax)].T
    return np.asarray(finer * maps + synthesised(alm, nside, lmax))


def smoothed(maps: np.ndarray, transfer: np.ndarray) -> np.ndarray:
    """One map of spin 0, or Q and U, with each multipole scaled: quickly, in single precision."""
    nside, lmax = round((maps.shape[1] / 12) ** 0.5), len(transfer) - 1
    single = maps.astype(np.float32, copy=False)
    alm = ducc0.sht.adjoint_synthesis(map=single, **_settings(len(maps), nside, lmax))
    alm *= (transfer[multipoles(lmax)] * 4 * np.pi / maps.shape[1]).astype(np.float32)
    return synthesised(alm, nside, lmax)


def smoothed_on(pixels: Pixels, values: np.ndarray, fwhm_arcmin: float) -> np.ndarray:
    """A scalar field on the pixels of Q through a Gaussian beam, with zeros beyond them."""
    whole = np.zeros((1, pixels.npix))
    whole[0, pixels.kept[-1]] = values
    beam = gaussian_beam(fwhm_arcmin, 3 * pixels.nside - 1, "T")[:, 0]
    return smoothed(whole, beam[beam > _LEAST_KERNEL])[0, pixels.kept[-1]].astype(float)


def apodised(pixels: Pixels) -> np.ndarray:
    """A window on the pixels of Q, which falls smoothly to zero at their edges."""
    width = max(_APODISED_PIXELS * np.sqrt(pixels.area) / ARCMIN, 60 * _APODISED_DEGREES)
    coverage = smoothed_on(pixels, np.ones(len(pixels.kept[-1])), 2 * width)
    # It is one half at a straight edge, and a small patch may never reach one.
    rise = np.clip(2 * coverage / coverage.max() - 1, 0, 1)
    return np.asarray(np.sin(np.pi / 2 * rise) ** 2)
