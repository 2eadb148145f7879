"""The paper's definitions with dense matrices and healpy's transforms.

Nothing here comes from the package, so that it can check the package.
"""

from functools import cache

import healpy as hp
import numpy as np
from scipy.linalg import null_space

NAMES = ("TT", "EE", "BB", "TE", "TB", "EB")


@cache
def harmonics(nside, lmax):
    """{l: (field, mode, Stokes, pixel)}: maps of unit-variance real modes."""
    result = {}
    for ell in range(2, lmax + 1):
        modes = [(0, 1)] + [(m, c / np.sqrt(2)) for m in range(1, ell + 1) for c in (1, 1j)]
        maps = np.zeros((3, len(modes), 3, 12 * nside**2))
        for field in range(3):
            for i, (m, value) in enumerate(modes):
                alm = np.zeros((3, hp.Alm.getsize(ell)), complex)
                alm[field, hp.Alm.getidx(ell, ell, m)] = value
                maps[field, i] = hp.alm2map(alm, nside, pol=True)
        result[ell] = maps
    return result


class Dense:
    """One instrument. `kept` lists the pixels of each Stokes map; `beam` is (l, fields)."""

    def __init__(self, nside, fields, kept, beam, noise, templates=None, noise_cl=None):
        self.fields, self.lmax = fields, len(beam) - 1
        self.names = [n for n in NAMES if set(n) <= set(fields)]
        stokes = {"T": [0], "EB": [1, 2], "TEB": [0, 1, 2]}[fields]
        self.y, self.noise = {}, np.array(noise)
        for ell, maps in harmonics(nside, self.lmax).items():
            for i, field in enumerate(fields):
                rows = [maps[stokes[i], :, s][:, p] for s, p in zip(stokes, kept, strict=True)]
                plain = np.concatenate(rows, axis=1).T
                self.y[ell, field] = plain * beam[ell, i] * np.sqrt(2 * np.pi / ell / (ell + 1))
                if noise_cl is not None:
                    self.noise += noise_cl[ell, i] * plain @ plain.T
        marginalised = templates is not None and templates.size
        self.keep = null_space(templates.T) if marginalised else np.eye(len(noise))

    def derivative(self, name, ell, other=None):
        """P_i, between this instrument and `other`."""
        other = other or self
        total = self.y[ell, name[0]] @ other.y[ell, name[1]].T
        if name[0] != name[1]:
            total += self.y[ell, name[1]] @ other.y[ell, name[0]].T
        return total

    def signal(self, dl, other=None, lmin=2):
        total = np.zeros((len(self.noise), len((other or self).noise)))
        for ell in range(lmin, self.lmax + 1):
            for name in self.names:
                value = dl[ell, self.fields.index(name[0]), self.fields.index(name[1])]
                if value:
                    total += value * self.derivative(name, ell, other)
        return total

    def inverse(self, dl):
        covariance = self.keep.T @ (self.signal(dl) + self.noise) @ self.keep
        return self.keep @ np.linalg.solve(covariance, self.keep.T)

    def loglike(self, dl, x):
        covariance = self.keep.T @ (self.signal(dl) + self.noise) @ self.keep
        x = self.keep.T @ x
        return -0.5 * (x @ np.linalg.solve(covariance, x) + np.linalg.slogdet(covariance)[1])

    def statistics(self, dl, lmax, x, other=None, z=None):
        """y, its response F, its covariance, the noise bias and chi2."""
        b = other or self
        z = x if other is None else z
        inverse_a, inverse_b = self.inverse(dl), b.inverse(dl)
        p = [self.derivative(n, ell, b) for n in self.names for ell in range(2, lmax + 1)]
        e = np.array([0.5 * inverse_a @ one @ inverse_b for one in p])
        flat = e.reshape(len(e), -1)
        noise = self.noise if other is None else 0 * self.noise
        shared = self.signal(dl, b) + noise
        first = (self.signal(dl) + self.noise) @ e @ (b.signal(dl) + b.noise)
        second = shared @ e.swapaxes(1, 2) @ shared
        bias = flat @ noise.ravel()
        above = flat @ self.signal(dl, b, lmax + 1).ravel()
        return {
            "y": np.einsum("pn,ipn->ni", x, e @ z) - bias - above,
            "fisher": flat @ np.reshape(p, (len(p), -1)).T,
            "variance": flat @ (first + second).reshape(len(e), -1).T,
            "noise_bias": bias,
            "chi2": np.einsum("pn,pn->n", x, inverse_a @ x),
        }


def assert_same_statistics(found, expected, tolerance=1e-7):
    """Equal in units of sqrt(F_ii) and sqrt(F_ii F_jj)."""
    scale = np.sqrt(np.diag(expected["fisher"]))
    for key in ("y", "noise_bias", "fisher", "variance"):
        if key in found and key in expected:
            unit = scale if key in ("y", "noise_bias") else np.outer(scale, scale)
            assert np.abs((found[key] - expected[key]) / unit).max() < tolerance, key


def dense_twin(options):
    """The `Dense` of options like those of `support.small_case`, and the first data vector."""
    fields, kept = options["fields"], np.flatnonzero(options["mask"])
    nside, index = hp.npix2nside(len(options["mask"])), ["TEB".index(f) for f in fields]
    beam = hp.gauss_beam(np.radians(options["fwhm_arcmin"] / 60), options["lmax_signal"], pol=True)
    levels = np.array([options["noise_uK_arcmin"], *[options["noise_pol_uK_arcmin"]] * 2])
    variance = np.repeat((levels[index] / hp.nside2resol(nside, arcmin=True)) ** 2, len(kept))
    templates = np.zeros((len(variance), 4 * ("T" in fields)))
    if "T" in fields:
        templates[: len(kept)] = np.c_[np.ones(len(kept)), np.array(hp.pix2vec(nside, kept)).T]
    dense = Dense(nside, fields, [kept] * len(fields), beam[:, index], np.diag(variance), templates)
    return dense, options["map"][0][index][:, kept].ravel()
