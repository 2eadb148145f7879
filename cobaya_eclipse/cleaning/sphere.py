"""Transforms of whole-sky maps, accurate enough for foregrounds far above the noise."""

from typing import Any

import ducc0
import numpy as np

from ..runtime import threads


def _settings(count: int, nside: int, lmax: int) -> dict[str, Any]:
    rings = ducc0.healpix.Healpix_Base(nside, "RING").sht_info()
    return {"lmax": lmax, "spin": 2 * (count - 1), "nthreads": threads.count(), **rings}


def multipoles(lmax: int) -> np.ndarray:
    """Of each a_lm, in ducc0's order."""
    return np.concatenate([np.arange(m, lmax + 1) for m in range(lmax + 1)])


def analysed(maps: np.ndarray, lmax: int) -> np.ndarray:
    """The (E and B, a_lm) that fit (Q and U, pixels) best. Those past 3 Nside are zero."""
    nside = round((maps.shape[1] / 12) ** 0.5)
    last = min(lmax, 3 * nside - 1)
    found = ducc0.sht.pseudo_analysis(
        map=np.ascontiguousarray(maps), maxiter=10, epsilon=1e-7, **_settings(2, nside, last)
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
