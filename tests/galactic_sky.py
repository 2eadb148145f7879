"""Bands of a Gaussian CMB, dust and synchrotron with constant indices, made with healpy alone."""

import numpy as np
from support import band_mask, pixel_rms, skies

FIVE = [(27, 25.0), (93, 3.0), (145, 3.5), (225, 7.0), (340, 25.0)]  # GHz, uK arcmin
KNOWN = {"dust": {"beta": 1.54, "temperature": 19.6}, "synchrotron": {"beta": -3.0}}


def seds(nu):
    """Of the CMB, dust and synchrotron in CMB units, per uK_RJ at 353 and 30 GHz."""
    x = 0.0479924 * np.asarray(nu, float)
    to_cmb = (np.sinh(x / 5.451) / (x / 5.451)) ** 2
    dust = (nu / 353) ** 2.54 * np.expm1(0.0479924 * 353 / 19.6) / np.expm1(x / 19.6)
    return np.array([np.ones_like(x), dust * to_cmb, (nu / 30) ** -3.0 * to_cmb])


def foreground_dl(lmax):
    """Rows TT EE BB TE of dust, and of synchrotron."""
    ell = np.arange(lmax + 1.0)
    laws = (([0, 0.7, 0.35, 0], -0.3), ([0, 1.5, 0.4, 0], -1.0))
    return [np.outer(size, (np.maximum(ell, 1) / 80) ** slope * (ell > 1)) for size, slope in laws]


def observed(cmb_dl, nside, bands=FIVE, seed=0, splits=1, correlation=0.0, excess_noise=1.0):
    """Options with the maps. Their noise is `excess_noise` times what the options say."""
    lmax, fwhm, rng = 3 * nside, 8440 / nside, np.random.default_rng([seed, 77])
    dust_dl, synchrotron_dl = foreground_dl(lmax)

    def drawn(dl, stream):
        return skies(dl[:, : lmax + 1], nside, fwhm, (0, 0), seed=7000 + 3 * seed + stream)[0, 1:]

    synchrotron = correlation * drawn(synchrotron_dl, 1)
    synchrotron += np.sqrt(1 - correlation**2) * drawn(synchrotron_dl, 2)
    components, channels = np.array([drawn(cmb_dl, 0), drawn(dust_dl, 1), synchrotron]), []
    for nu, depth in bands:
        sky, level = np.tensordot(seds(nu), components, 1), depth * splits**0.5
        for split in range(splits):
            noise = excess_noise * pixel_rms(level, nside) * rng.normal(size=sky.shape)
            channels.append({"map": sky + noise, "frequency_GHz": nu, "noise_uK_arcmin": level})
            channels[-1] |= {"split": split} if splits > 1 else {}
    return {
        "channels": channels, "units": "uK", "mask": band_mask(nside), "fwhm_arcmin": fwhm,
        "pixwin": False, "lmax_signal": lmax, "bins": 5, "cache": False,
    }  # fmt: skip
