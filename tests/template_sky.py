"""Gaussian skies with templates of their lensing B modes, from CAMB's table and healpy alone."""

from dataclasses import dataclass
from functools import cached_property

import healpy as hp
import numpy as np
from camb_tables import stored


@dataclass(frozen=True)
class TemplateSky:
    """A small experiment whose error on r is set by lensing. Coefficients end at l = 3 Nside - 1.

    The template is raw: its normalisation changes with l, and so does the share that it knows.
    """

    nside: int = 8
    noise: float = 1.0
    count: int = 1
    r: float = 0.0
    seed: int = 0
    amplitude: float = 1.0
    share: float = 0.8  # of the lensing that the template knows at l = 0

    @property
    def lmax(self):
        return 3 * self.nside - 1

    @property
    def fwhm(self):
        return 2.4 * float(hp.nside2resol(self.nside, arcmin=True))

    @cached_property
    def ell(self):
        return np.arange(self.lmax + 1)

    @cached_property
    def to_dl(self):
        return self.ell * (self.ell + 1) / (2 * np.pi)

    def dl(self, r=None):
        """The (EE and BB, multipoles) D_l of the lensed sky."""
        scalar, tensor = stored("accurate_dl")[:, : self.lmax + 1, 1:3]
        return (scalar + (self.r if r is None else r) * tensor).T

    @cached_property
    def removed(self):
        """The D_l that the template knows, if its amplitude is 1."""
        return (self.share - 0.25 * self.ell / self.lmax) * self.dl(0)[1]

    @cached_property
    def gain(self):
        """The template over the Wiener-filtered one."""
        return 1.5 + self.ell / self.lmax

    @property
    def spectra(self):
        """The option `lensing_spectra`."""
        return np.column_stack([self.ell, self.gain**2 * self.removed, self.gain * self.removed])

    def drawn(self, dl, stream):
        ell, m = hp.Alm.getlm(self.lmax)
        parts = np.random.default_rng([self.seed, stream]).normal(size=(self.count, len(ell), 2))
        rms = np.sqrt(dl / np.maximum(self.to_dl, 1e-9))[ell] * (ell > 1)
        return rms * np.where(m > 0, parts @ [1, 1j] / np.sqrt(2), parts[..., 0])

    def scaled(self, alm, factor):
        return alm * factor[hp.Alm.getlm(self.lmax)[0]]

    @cached_property
    def known(self):
        """The (skies, a_lm) of the Wiener-filtered templates."""
        return self.drawn(self.removed, 0)

    @cached_property
    def template_alm(self):
        return self.scaled(self.known, self.gain)

    @cached_property
    def alm(self):
        """The (skies, E and B, a_lm) of the lensed skies."""
        ee, bb = self.dl()
        rest = self.drawn(bb - self.amplitude**2 * self.removed, 2)
        return np.stack([self.drawn(ee, 1), rest + self.amplitude * self.known], axis=1)

    def maps_of(self, alm, nside=None, fwhm=0.0):
        """The (skies, Q and U, pixels) of some (skies, E and B, a_lm)."""
        beam = hp.gauss_beam(np.radians(fwhm / 60), self.lmax, pol=True)[:, 1]
        nside = nside or self.nside
        return np.array(
            [hp.alm2map_spin(own, nside, 2, self.lmax) for own in self.scaled(alm, beam)]
        )

    def b_maps(self, b, nside=None, fwhm=0.0):
        return self.maps_of(np.stack([0 * b, b], axis=1), nside, fwhm)

    def templates(self, fwhm=0.0):
        """Their Q and U at twice the Nside, with as much E as B, as real ones have."""
        e = self.scaled(self.drawn(self.removed, 3), self.gain)
        return self.maps_of(np.stack([e, self.template_alm], axis=1), 2 * self.nside, fwhm)

    def noise_maps(self, stream=0, level=None):
        rms = (level or self.noise) / hp.nside2resol(self.nside, arcmin=True)
        shape = self.count, 2, 12 * self.nside**2
        return rms * np.random.default_rng([self.seed, 4, stream]).normal(size=shape)

    @cached_property
    def signal(self):
        return self.maps_of(self.alm, fwhm=self.fwhm)

    @cached_property
    def mask(self):
        x, _, z = hp.pix2vec(self.nside, np.arange(12 * self.nside**2))
        return 1.0 * (np.abs(z + 0.3 * x) > 0.25)

    @property
    def half(self):
        """A mask for the templates, which leaves out about half of the maps."""
        return 1.0 * (hp.pix2vec(2 * self.nside, np.arange(48 * self.nside**2))[1] > 0)

    @property
    def quarter(self):
        return self.half * (hp.pix2vec(2 * self.nside, np.arange(48 * self.nside**2))[2] > 0)

    @property
    def plain(self):
        """The options with no template."""
        options = {"map": self.signal + self.noise_maps(), "mask": self.mask, "units": "uK"}
        options |= {"fwhm_arcmin": self.fwhm, "noise_uK_arcmin": self.noise, "pixwin": False}
        return options | {"lmax_signal": self.lmax, "cache": False}

    @property
    def options(self):
        return self.plain | {"lensing_template": self.templates(), "lensing_spectra": self.spectra}
