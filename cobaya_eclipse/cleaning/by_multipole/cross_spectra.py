"""The spectra of every pair of bands, in wide bins and with the beams removed.

They are pseudo-spectra of the apodised maps. They serve only to fit the foregrounds' SEDs, for
which it does no harm that the mask mixes E with B, and one multipole with the next.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...engine.pseudo_spectra import PseudoSpectra, coupled, window_spectrum
from ...spectra import dl_to_cl, outer
from ..calibration import BandProducts
from .suitability import UnsuitedError
from .survey import BandMaps, Survey

# A bin is this many times as wide as the multipoles that the mask couples, so that bins are nearly
# independent. It also holds at least so many modes of each of E and B.
_BIN_OVER_COUPLING, _FEWEST_MODES = 3.0, 100
# A beam is divided out only down to this share of the narrowest one. Beyond that its band is noise,
# which the mask would spread to other multipoles.
_LEAST_BEAM = 0.1


@dataclass(frozen=True)
class BandSpectra:
    """The auto- and cross-spectra of all the bands, as D_l in uK_CMB^2.

    Attributes
    ----------
    ell
        (bins + 1,): the first multipole of each bin, and the one after the last.
    power
        (E and B, bins, bands, bands).
    eb
        (bins, bands, bands): the first band's E with the second's B.
    noise
        (bins, bands): the expected noise in each band's auto-spectrum.
    modes
        (bins,): the number of independent modes in each bin, of E and of B alike.
    """

    ell: np.ndarray
    power: np.ndarray
    eb: np.ndarray
    noise: np.ndarray
    modes: np.ndarray

    @property
    def centres(self) -> np.ndarray:
        return np.asarray((self.ell[1:] + self.ell[:-1] - 1) / 2)

    def calibrated(self, errors: np.ndarray) -> "BandSpectra":
        """Correct the spectra of bands that hold exp(errors) times the sky, in E + iB."""
        factors, count = np.exp(-errors), len(errors)
        real, imaginary = np.diag(factors.real), np.diag(factors.imag)
        change = np.block([[real, -imaginary], [imaginary, real]])
        whole = (
            change @ np.block([[self.power[0], self.eb], [self.eb.mT, self.power[1]]]) @ change.T
        )
        e, b = slice(count), slice(count, None)
        power = np.array([whole[:, e, e], whole[:, b, b]])
        return replace(
            self, power=power, eb=whole[:, e, b], noise=self.noise * np.abs(factors) ** 2
        )

    def as_products(self) -> BandProducts:
        """Return the spectra of E + iB, as the fit of the gains and angles takes them."""
        products = self.power.mean(axis=0) + 0.5j * (self.eb.mT - self.eb)
        return BandProducts(products, self.noise, 2 * self.modes)


class SpectrumEstimator:
    """Measures a survey's `BandSpectra` from l = `low` to `high`, under a (pixels,) window."""

    def __init__(self, survey: Survey, window: np.ndarray, low: int, high: int) -> None:
        self.survey, ell = survey, np.arange(survey.lmax + 1)
        self._spectra = PseudoSpectra(survey.region, window, survey.lmax, survey.transform)
        high = min(high, survey.lmax)
        noise_window = window**2 * survey.noise.blocks[0, :, 0, 0]
        sky_share = noise_window.sum() ** 2 / (noise_window**2).sum() / survey.region.npix
        # A window that covers a share f of the sky couples about 3 / sqrt(f) multipoles.
        width, edges = _BIN_OVER_COUPLING * 3 / np.sqrt(sky_share), [low]
        while edges[-1] <= high:
            edges.append(
                int(max(edges[-1] + width, np.sqrt(edges[-1] ** 2 + _FEWEST_MODES / sky_share)))
            )
        self._edges = np.array([*edges[: max(len(edges) - 2, 1)], high + 1])
        self._modes = sky_share * np.diff(self._edges**2)
        if self._modes.min() < 2 * len(survey.noise.blocks):
            raise UnsuitedError(
                f"This mask and ell_range leave {self._modes.sum():.0f} modes, too few to fit the "
                "foregrounds by multipole. Keep more sky, or widen ell_range."
            )
        # (bins, multipoles): the weight of each C_l in a bin's mean, by its number of modes.
        inside = (ell >= self._edges[:-1, None]) & (ell < self._edges[1:, None])
        self._binning = inside * (2 * ell + 1) / np.diff(self._edges**2)[:, None]

        # The filter to D_l fades out on both sides of the range, which keeps the far stronger noise
        # there from leaking in.
        rise = np.clip((ell - 0.4 * low) / (0.4 * low), 0, 1)
        fall = np.clip((high + 2 * width - ell) / width, 0, 1)
        passed = np.sin(np.pi / 2 * rise * fall) ** 2 / np.sqrt(
            np.maximum(dl_to_cl(survey.lmax), 1e-9)
        )
        # The bands come to the narrowest beam. That is divided out of whole bins, since it would
        # magnify the noise of their last multipoles.
        divided = np.maximum(survey.beams / survey.beams.max(axis=1, keepdims=True), _LEAST_BEAM)
        self._filters = (passed * (ell >= 2))[:, None] / divided
        self._response = np.sqrt(self._binning @ (survey.beams / divided) ** 2)
        self._noise = np.stack(
            [self._noise_of(band) for band in range(len(survey.rows[0]))], axis=-1
        )

    def _noise_of(self, band: int) -> np.ndarray:
        """Return the (E and B, bins) noise bias of one band, before the beam is divided out."""
        survey = self.survey
        variance = np.trace(survey.noise.blocks[band], axis1=1, axis2=2) / 2
        weighted_rms = self._spectra.window * np.sqrt(variance)
        window_cl = window_spectrum(survey.region, weighted_rms, survey.lmax)
        cl = survey.region.area * (1 + survey.noise.excess[:, band]) * self._filters[:, band] ** 2
        both = np.array([cl * survey.e_gains[:, band] ** 2, cl])
        return np.asarray(coupled(both, window_cl) @ self._binning.T)

    def __call__(self, maps: BandMaps) -> BandSpectra:
        survey, spectra = self.survey, self._spectra
        harmonics = [
            spectra.harmonics(survey.vector(of_band * filter_l[survey.transform.ell]))
            for of_band, filter_l in zip(maps.harmonics, self._filters.T, strict=True)
        ]
        power = spectra.cross_power(np.stack(harmonics, axis=1), self._edges)
        power /= outer(self._response)
        # The fit takes one noise for both, so E gets that of B in place of its own.
        of_e, of_b = self._noise / self._response**2
        power[0] += (of_b - of_e)[..., None] * np.eye(of_b.shape[1])
        return BandSpectra(self._edges, power[:2], power[2], of_b, self._modes)
