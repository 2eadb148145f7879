"""CAR maps whose skies come from CAMB, healpy and pixell alone."""

import healpy as hp
import numpy as np
from astropy.io import fits
from pixell import curvedsky, enmap
from plain_sky import camb_cl

ARCMIN = np.radians(1 / 60)


def blank(degrees, variant="fejer1", planes=(2,)):
    """The whole sky in pixels of this size."""
    shape, wcs = enmap.fullsky_geometry(res=np.radians(degrees), variant=variant)
    return enmap.zeros((*planes, *shape), wcs)


def harmonics(seed, fwhm, lmax, cl=None):
    """The a_lm of T, E and B, through a beam of `fwhm` arcmin."""
    np.random.seed(seed)
    alm = hp.synalm((camb_cl() if cl is None else cl)[:, : lmax + 1], new=True)
    return np.array(hp.smoothalm(alm, fwhm * ARCMIN))


def sampled(alm, like):
    """T, Q and U at the centres of another map's pixels."""
    return curvedsky.alm2map(alm, enmap.zeros((3, *like.shape[-2:]), like.wcs))


def averaged(alm, like, parts=5):
    """T, Q and U averaged over each pixel, as a map-maker gives them."""
    return enmap.downgrade(sampled(alm, enmap.upgrade(like, parts)), parts)


def pixel_rms(level, like):
    """Of each pixel, for a depth in uK arcmin."""
    return enmap.enmap(level * ARCMIN / np.sqrt(like.pixsizemap()), like.wcs)


def noise(seed, rms, *planes):
    return rms * np.random.default_rng(seed).normal(size=(*planes, *rms.shape[-2:]))


def written(path, values, **cards):
    enmap.write_map(str(path), values)
    with fits.open(path, "update") as hdus:
        hdus[0].header.update(cards)
    return str(path)
