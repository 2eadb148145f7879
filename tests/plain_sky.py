"""A small experiment whose skies come from CAMB and healpy alone, with power up to l = 4 Nside."""

import healpy as hp
import numpy as np
from camb_tables import stored
from support import band_mask, pixel_rms

NSIDE, NPIX, FWHM, LEVEL = 4, 192, 2400.0, 4.0


def camb_cl(r=0.02):
    """Rows TT EE BB TE."""
    scalar, tensor = stored("cl")
    return (scalar + r * tensor).T.copy()


def sky(seed, count=None, cl=None, nside=NSIDE, fwhm=None, stokes=slice(1, 3)):
    """(count, Stokes, pixels), or with no count one sky. The beam is 2.7 pixels by default."""
    cl, lmax = camb_cl() if cl is None else cl, 4 * nside
    beam = np.radians((FWHM * NSIDE / nside if fwhm is None else fwhm) / 60)
    np.random.seed(seed)
    maps = [
        hp.synfast(cl[:, : lmax + 1], nside, lmax, fwhm=beam, new=True) for _ in range(count or 1)
    ]
    return np.array(maps)[:, stokes] if count else maps[0][stokes]


def noise(seed, *count, nside=NSIDE, level=LEVEL, stokes=2):
    values = np.random.default_rng(seed).normal(size=(*count, stokes, 12 * nside**2))
    return pixel_rms(level, nside) * values


def instrument(nside=NSIDE, **changes):
    return {
        "units": "uK", "mask": band_mask(nside, 0.2), "fwhm_arcmin": FWHM * NSIDE / nside,
        "pixwin": False, "noise_uK_arcmin": LEVEL, "fiducial_r": 0.02, "bins": 4,
    } | changes  # fmt: skip


def untuned(r, seed=0, cl=None, **changes):
    """The options of one sky, none of which knows its r."""
    options = instrument(map=sky(seed, cl=camb_cl(r) if cl is None else cl) + noise(seed))
    return {k: v for k, v in options.items() if k not in ("fiducial_r", "bins")} | changes


def splits(*entries, **changes):
    """One sky in as many splits as there are mappings of their own options."""
    nside = changes.get("nside", NSIDE)
    maps = [sky(0, nside=nside) + noise(i + 1, nside=nside) for i in range(len(entries))]
    channels = [{"map": maps[i], "split": i} | own for i, own in enumerate(entries)]
    return instrument(channels=channels, **changes)


def at_multipoles(spectrum, first, last, dl):
    """The C_l of a flat D_l in one of TT, EE and BB."""
    ell, cl = np.arange(camb_cl().shape[1]), 0 * camb_cl()
    inside = (ell >= first) & (ell <= last)
    cl[("TT", "EE", "BB").index(spectrum), inside] = 2 * np.pi * dl / (ell * (ell + 1))[inside]
    return cl


def said(result):
    """The warnings of a result of `estimate`, as one text."""
    return " ".join(result["warnings"])


def median_r(likelihood, top=0.3):
    """The posterior's median, and half of its central 68%."""
    grid = top * np.linspace(0, 1, 300) ** 2
    loglike = np.array([likelihood.logp(r=r) for r in grid])
    mass = np.cumsum(np.exp(loglike - loglike.max()) * np.gradient(grid))
    low, middle, high = np.interp([0.16, 0.5, 0.84], mass / mass[-1], grid)
    return middle, (high - low) / 2


def grid_quantiles(likelihood, shares, top=1.0):
    """Those of r under a flat prior, by the trapezoid rule."""
    grid = top * np.linspace(0, 1, 3000) ** 2
    loglike = likelihood.logp(r=grid)
    density = np.exp(loglike - loglike.max())
    mass = np.cumsum(np.r_[0, (density[1:] + density[:-1]) * np.diff(grid)])
    return np.interp(shares, mass / mass[-1], grid)


def striped(seed, *count):
    """An offset on each ring, which the options do not describe."""
    ring = np.unique(hp.pix2ang(4, np.arange(192))[0], return_inverse=True)[1]
    return noise([*seed, 0], *count) + 1.5 * noise([*seed, 1], *count)[..., ring]
