"""Galactic skies for the benchmarks, at any frequency, made without the package.

With a folder of PySM 2's test maps (Thorne et al. 2017), the indices are solved for in each pixel
from the I maps, and then scale Q and U.
"""

from functools import cache
from pathlib import Path

import healpy as hp
import numpy as np

# LiteBIRD's bands: GHz, uK arcmin in Q and U, and FWHM in arcmin.
BANDS = [
    (40, 37.42, 70.5), (50, 33.46, 58.5), (60, 21.31, 51.1), (68, 16.87, 47.1), (78, 12.07, 43.8),
    (89, 11.30, 41.5), (100, 6.56, 37.8), (119, 4.58, 33.6), (140, 4.79, 30.8), (166, 5.57, 28.9),
    (195, 5.85, 28.0), (235, 10.79, 24.7), (280, 13.80, 22.5), (337, 21.95, 20.9),
    (402, 47.45, 17.9),
]  # fmt: skip
H_OVER_K = 0.0479924


def dust_law(nu, beta, temperature):
    return (
        (nu / 353) ** (beta + 1)
        * np.expm1(H_OVER_K * 353 / temperature)
        / np.expm1(H_OVER_K * nu / temperature)
    )


@cache
def components(folder: Path, sky: str) -> tuple[np.ndarray, ...]:
    """Dust's Q and U, index and temperature, and synchrotron's Q and U and index, at Nside 64."""

    def read(name: str) -> np.ndarray:
        return hp.read_map(folder / f"{name}GHz.fits", field=(0, 1, 2), dtype=float)

    dust = {nu: read(f"dust_{'d2' if sky == 'd2s1' else 'd1'}_{nu}") for nu in (30, 100, 353)}
    low, high = read("synchrotron_s1_30"), read("synchrotron_s1_100")
    ones = np.ones(low.shape[1])
    if sky == "constant":
        return dust[353][1:], 1.54 * ones, 20 * ones, low[1:], -3 * ones
    beta, coldness = 1.54 * ones, ones / 20
    wanted = np.log([dust[nu][0] / dust[353][0] for nu in (30, 100)])
    nu = np.array([[30.0], [100.0]])
    for _ in range(8):
        now = np.log(dust_law(nu, beta, 1 / coldness))
        slope = (np.log(dust_law(nu, beta, 1 / (coldness + 1e-6))) - now) / 1e-6
        jacobian = np.stack([np.log(nu / 353) * ones, slope], axis=-1).swapaxes(0, 1)
        step = np.linalg.solve(jacobian, (wanted - now).T[..., None])[..., 0]
        beta, coldness = beta + step[:, 0], coldness + step[:, 1]
    return dust[353][1:], beta, 1 / coldness, low[1:], np.log(high[0] / low[0]) / np.log(100 / 30)


@cache
def galaxy(folder: Path, sky: str, nu: float, nside: int, fwhm: float) -> np.ndarray:
    """(Q and U, pixels) in uK_CMB. `sky` is constant, d1s1, d2s1, or other for made-up indices."""
    dust, beta, temperature, synchrotron, index = components(folder, sky)
    if sky == "other":
        np.random.seed(5)
        fields = [
            hp.synfast((np.arange(100) + 1.0) ** -2.4 * (np.arange(100) > 0), 64) for _ in range(3)
        ]
        a, b, c = (field / field.std() for field in fields)
        beta, temperature, index = 1.6 + 0.08 * a, 19 + 2 * b, -3.1 + 0.15 * c
    x = H_OVER_K * nu / 2.7255
    qu = (dust * dust_law(nu, beta, temperature) + synchrotron * (nu / 30) ** index) * (
        2 * np.sinh(x / 2) / x
    ) ** 2
    lmax = min(4 * nside, 160)
    alm = hp.map2alm([0 * qu[0], *qu], lmax=lmax)
    return hp.alm2map(alm, nside, fwhm=np.radians(fwhm / 60))[1:]
