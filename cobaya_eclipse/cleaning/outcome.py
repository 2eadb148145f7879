"""The record of a cleaning: the bands that went in, and the foregrounds that came out."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import isqrt
from typing import NamedTuple

import numpy as np

from ..engine.indexing import Pixels
from ..engine.maps import Maps
from ..engine.pseudo_spectra import PseudoSpectra
from ..files.storage.archive import Arrays
from ..observation.dataset import Dataset
from ..runtime.progress import log
from ..spectra import dl_to_cl, quotient
from .calibration import BandProducts, Calibration
from .matching import Channel
from .result_keys import cleaning_arrays
from .seds import ForegroundModel
from .separation import Separation
from .verdict import (
    check_calibration,
    check_constant_gains,
    check_indices,
    check_residual,
    check_small_scales,
    check_spectral_fit,
    report_indices,
)

# This many noise simulations give the mean chi2 to a quarter of the data's own scatter.
_MOST_JUDGED = 16
# The residual from above the index fields' last multipole is only estimated. An error in that
# estimate begins to matter from this share of the noise power.
_SMALL_SCALE_SHARE = 0.3


class Coadded(NamedTuple):
    """Each band with its splits added by inverse variance.

    `maps` is the (pixels, bands) Q + iU, and `variance` is that of each of Q and U. `shares` are
    the (splits, pixels, bands) weights of the splits, which sum to one.
    """

    maps: np.ndarray
    variance: np.ndarray
    shares: np.ndarray

    def as_products(self) -> BandProducts:
        """Return the bands' products over all the pixels, each weighted by its depth."""
        weights = 1 / (self.variance / self.variance.mean(axis=0)).mean(axis=1)
        weights /= weights.sum()
        products = self.maps.T * weights @ self.maps.conj() / 2
        return BandProducts(
            products[None], (weights @ self.variance)[None], np.array([2 * len(weights)])
        )

    def by_scale(self, pixels: Pixels) -> BandProducts:
        """Return two groups of the maps' E + iB, split at the geometric mean of 2 and 2 Nside."""
        window = (self.variance / self.variance.mean(axis=0)).mean(axis=1) ** -0.5
        spectra = PseudoSpectra(pixels, window, 2 * pixels.nside)
        harmonics = [spectra.harmonics(np.r_[band.real, band.imag]) for band in self.maps.T]
        edges = np.array([2, isqrt(4 * pixels.nside) + 1, 2 * pixels.nside + 1])
        ee, bb, eb = spectra.cross_power(np.stack(harmonics, axis=1), edges)
        noise_cl = pixels.area * np.average(self.variance, 0, window**2)
        modes = 2 * np.diff(edges**2) * len(window) / pixels.npix
        return BandProducts((ee + bb + 1j * (eb.mT - eb)) / 2, np.array([noise_cl] * 2), modes)


def coadd(channels: Sequence[Sequence[Channel]]) -> Coadded:
    """Add each band's splits."""
    weights = np.array([[1 / channel.variance for channel in row] for row in channels]).swapaxes(
        1, 2
    )
    data = np.array(
        [[[1, 1j] @ channel.data[:, 0].reshape(2, -1) for channel in row] for row in channels]
    )
    shares = weights / weights.sum(axis=0)
    return Coadded((shares * data.swapaxes(1, 2)).sum(axis=0), 1 / weights.sum(axis=0), shares)


@dataclass(frozen=True, eq=False)
class PixelCleaning:
    """One component separation, with its inputs.

    Attributes
    ----------
    bands
        The data set that was cleaned.
    channels
        Its maps at the common beam, in a row for each split, and corrected by the mean of
        `calibration`.
    """

    bands: Dataset
    channels: Sequence[Sequence[Channel]]
    coadded: Coadded
    model: ForegroundModel
    separation: Separation
    calibration: Calibration

    @property
    def pixels(self) -> Pixels:
        return self.channels[0][0].instrument.pixels

    @property
    def dof(self) -> int:
        """The spectral fit's degrees of freedom: in each pixel, the bands less the amplitudes."""
        return self.pixels.size * (len(self.model.bands) - 1 - len(self.model.components))

    @property
    def variance(self) -> np.ndarray:
        """The noise variance of each of the cleaned Q and U, in each pixel."""
        return np.asarray((self.separation.weights**2 * self.coadded.variance).sum(axis=1))

    @property
    def leak_modes(self) -> np.ndarray:
        """The (Q and U pixels, modes) that the errors of the gains and angles put into the map.

        They are those of the foregrounds, and the CMB turned by the error of its angle.
        """
        separation, modes = self.separation, self.calibration.modes
        foregrounds = separation.amplitudes @ self.model.mixing(list(separation.values))[:, 1:].T
        cmb = (separation.weights * self.coadded.maps).sum(axis=1, keepdims=True)
        leaks = separation.weights * foregrounds @ modes + 1j * cmb * (
            separation.weights @ modes.imag
        )
        return np.vstack([leaks.real, leaks.imag])

    @property
    def simulated_chi2(self) -> float | None:
        """The spectral fit's mean chi2 / n in the user's noise simulations, if there are any."""
        if not self.dof or not self.channels[0][0].noise_simulations:
            return None
        rms = np.tile(np.sqrt(self.coadded.variance), (2, 1))[..., None]
        noise = [self.simulated_noise(i).read(slice(_MOST_JUDGED)) for i in range(rms.shape[1])]
        white = np.stack(noise, axis=1) / rms
        fitted = np.linalg.qr(self.model.mixing(list(self.separation.values)) / rms)[0]
        left = (white**2).sum() - ((fitted.swapaxes(1, 2) @ white) ** 2).sum()
        return float(left / white.shape[2] / self.dof)

    def simulated_noise(self, which: int) -> Maps:
        """The user's noise simulations of one band, with its splits added."""
        splits = [row[which] for row in self.channels]
        return Maps(
            len(splits[0].noise_simulations),
            lambda span: self.band(which, [split.simulated_noise(span) for split in splits]),
        )

    def band(self, which: int, splits: Sequence[np.ndarray]) -> np.ndarray:
        """One band's map, from the (Q and U pixels, n) of each of its splits."""
        shares = np.tile(self.coadded.shares[:, :, which], 2)[:, :, None]
        return np.asarray((shares * splits).sum(axis=0))

    def arrays(self) -> Arrays:
        """The keys that a result of `estimate` gains. Maps hold NaN outside the mask."""
        separation, model, pixels = self.separation, self.model, self.pixels

        def stokes(values: np.ndarray) -> np.ndarray:
            return np.stack([values.real, values.imag], axis=-2)

        maps, noise = self.coadded.maps, self.variance
        beam, ell = self.channels[0][0].instrument.beam, np.arange(2, len(separation.residual_cl))
        to_dl = quotient(1, beam[ell, 1] ** 2 * dl_to_cl(ell[-1])[ell])
        return cleaning_arrays(
            model,
            self.calibration,
            pixels,
            self.bands.frame,
            cleaned_map=stokes((separation.weights * maps).sum(axis=1) - separation.correction),
            cleaned_rms=np.sqrt(noise),
            foreground_maps=stokes(separation.amplitudes.T),
            index_maps=separation.index_maps.T,
        ) | {
            "cleaned_beam": beam,
            "cleaned_noise_dl": np.pad(pixels.area / np.mean(1 / noise) * to_dl, (2, 0)),
            "residual_dl": np.pad(separation.residual_cl[ell] * to_dl, (2, 0)),
            "index_values": separation.values,
            "index_errors": separation.errors,
            "spectral_chi2": separation.chi2,
            "spectral_dof": self.dof,
        }

    def leaves_small_scales(self, lmax: int) -> bool:
        """Whether the residual from above the index fields matters, up to `lmax`."""
        noise_cl = self.variance.mean() * self.pixels.area
        return bool(
            self.separation.small_scale_cl[: lmax + 1].max() > _SMALL_SCALE_SHARE * noise_cl
        )

    def report(self, lmax: int) -> None:
        """Log the fit, warn of whatever could bias r up to `lmax`, and refuse an impossible fit."""
        separation, model = self.separation, self.model
        report_indices(model, separation)
        instruments = [channel.instrument for channel in self.channels[0]]
        if any(instrument.dense or instrument.noise_spectrum.any() for instrument in instruments):
            log.info(
                "The indices are fitted as if the noise were white. The covariance has it whole."
            )
        check_indices(model, separation.values)
        ell = np.arange(len(separation.residual_cl))
        check_residual(
            (2 * ell + 1) @ separation.residual_cl / (2 * np.pi),
            np.mean(np.abs(self.coadded.maps) ** 2, axis=0).max(),
        )
        check_small_scales(model, separation, self.leaves_small_scales(lmax))
        check_calibration(
            model, self.calibration, separation.weights.mean(axis=0), self.coadded.as_products
        )
        if self.calibration.modes.real.any():
            check_constant_gains(model, self.coadded.by_scale(self.pixels))
        # Simulations describe the noise, where the options may give only a rough level.
        check_spectral_fit(
            model, separation.chi2 / (self.simulated_chi2 or 1), self.dof, self.coadded.as_products
        )
