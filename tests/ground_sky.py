"""A small ground experiment with uneven hits and 1/f noise, made with CAMB and healpy alone."""

from functools import cache

import healpy as hp
import numpy as np
from galactic_sky import foreground_dl, seds
from plain_sky import camb_cl
from support import pixel_rms

R = 0.02
# The beams are as narrow beside the hits' pattern as a real survey's, so the skies end at 3 Nside.
# GHz, the beam in pixels, uK arcmin, and the knee and the slope of the 1/f noise.
BANDS = (
    (27, 0.9, 50.0, 8, -2.4),
    (39, 0.7, 30.0, 8, -2.4),
    (93, 0.5, 3.5, 12, -2.5),
    (145, 0.4, 4.5, 12, -3.0),
    (225, 0.3, 9.0, 16, -3.0),
    (280, 0.3, 22.0, 20, -3.0),
)


@cache
def hits(nside, tilt=0.0):
    """They fall to zero at the edge of a cap. With a tilt, one side is deeper than the other."""
    x, y, z = hp.pix2vec(nside, np.arange(12 * nside**2))
    return np.maximum(0.6 * x + 0.8 * z + 0.1, 0) ** 1.5 * (1 + tilt * y)


def mask(nside):
    return 1.0 * (hits(nside) > 0.12)


def synthesised(cl, nside):
    """Q and U of rows TT EE BB TE, from NumPy's global random state."""
    return hp.synfast(cl[:, : 3 * nside], nside, new=True)[1:]


def noise(nside, level, knee, slope, tilt=0.0):
    """White and 1/f noise that both follow the hits. The level holds at the kept pixels' mean."""
    ell, own = np.arange(3 * nside), hits(nside, tilt)
    red = np.radians(level / 60) ** 2 * (np.maximum(ell, 1) / knee) ** slope * (ell > 1)
    white = pixel_rms(level, nside) * np.random.normal(size=(2, len(own)))
    scale = np.sqrt(own[mask(nside) > 0].mean() / np.where(own > 0, own, np.nan))
    return scale * (white + synthesised(np.outer([0, 1, 1, 0], red), nside))


def fwhm(nside, pixels):
    return pixels * hp.nside2resol(nside, arcmin=True)


def smoothed(alms, nside, pixels):
    return hp.alm2map(alms, nside, fwhm=np.radians(fwhm(nside, pixels) / 60))[1:]


def one_band(nside, seed, count, level=4.0, knee=10, slope=-2.5, splits=1):
    """Options with `count` skies, in one map or in crossed splits."""
    np.random.seed(seed)
    skies = [
        smoothed(hp.synalm(camb_cl(R)[:, : 3 * nside], new=True), nside, 2.6) for _ in range(count)
    ]
    channels = [
        {"map": np.array([sky + noise(nside, level, knee, slope) for sky in skies])}
        for _ in range(splits)
    ]
    stated = {"noise_uK_arcmin": level, "noise_knee": knee, "noise_slope": slope}
    return shared(nside) | stated | {"channels": channels, "fwhm_arcmin": fwhm(nside, 2.6)}


def shared(nside):
    return {
        "units": "uK", "mask": mask(nside), "noise_map": hits(nside), "noise_type": "hits",
        "pixwin": False, "fiducial_r": R, "lmax_signal": 3 * nside - 1, "bins": max(nside // 2, 4),
    }  # fmt: skip


def band_skies(nside, seed, variation=0.0, wider=1, brightness=None):
    """(bands, Q and U, pixels) with no noise, and a new Galaxy whose dust index has this rms.

    `brightness` is a map by which the dust is multiplied.
    """
    np.random.seed(seed)
    ell = np.arange(3 * nside)
    to_cl = 2 * np.pi / np.maximum(ell * (ell + 1), 1)
    spectra = [camb_cl(R)[:, : len(ell)], *(dl * to_cl for dl in foreground_dl(ell[-1]))]
    alms = np.array([hp.synalm(cl, new=True) for cl in spectra])
    if brightness is not None:
        alms[1] = hp.map2alm(hp.alm2map(alms[1], nside) * brightness, iter=0)
    delta = hp.synfast((ell + 1.0) ** -2.5 * (ell > 1), nside)
    moment = hp.map2alm(hp.alm2map(alms[1], nside) * variation * delta / delta.std(), iter=0)
    maps = []
    for nu, pixels, *_ in BANDS:
        sky = np.tensordot(seds(nu), alms, 1) + seds(nu)[1] * np.log(nu / 353) * moment
        maps.append(smoothed(sky, nside, wider * pixels))
    return np.array(maps)


def band_maps(nside, seed, variation=0.0, tilts=(0.0,) * 6, wider=1, brightness=None):
    skies = band_skies(nside, seed, variation, wider, brightness)
    return skies + [noise(nside, *band[2:], tilt) for band, tilt in zip(BANDS, tilts, strict=True)]


def in_bands(maps, tilts=(0.0,) * 6, wider=1):
    nside, names = hp.npix2nside(maps.shape[-1]), ("noise_uK_arcmin", "noise_knee", "noise_slope")
    channels = [
        {
            "map": own,
            "frequency_GHz": nu,
            "fwhm_arcmin": fwhm(nside, wider * pixels),
            "noise_map": hits(nside, tilt),
        }
        | dict(zip(names, described, strict=True))
        for own, (nu, pixels, *described), tilt in zip(maps, BANDS, tilts, strict=True)
    ]
    return shared(nside) | {"channels": channels, "ell_range": [nside // 2 + 2, 2 * nside]}
