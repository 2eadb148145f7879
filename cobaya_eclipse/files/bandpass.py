"""A map's frequency or bandpass, and the units that it gives a meaning."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import constants

from ..errors import EclipseError
from .notes import note
from .text import read_table

T_CMB = 2.7255
# h / k, in K per GHz.
PLANCK_OVER_BOLTZMANN = constants.h / constants.k * 1e9


def cmb_in_rj(frequency: np.ndarray) -> np.ndarray:
    """The Rayleigh-Jeans temperature of a unit CMB fluctuation, at frequencies in GHz."""
    x = PLANCK_OVER_BOLTZMANN * frequency / T_CMB
    return np.asarray((x / (2 * np.sinh(x / 2))) ** 2)


@dataclass(frozen=True)
class Band:
    """Frequencies in GHz, and the response to spectral radiance at each."""

    frequency: np.ndarray
    transmission: np.ndarray

    @property
    def _weight(self) -> np.ndarray:
        """Of a Rayleigh-Jeans temperature, normalised."""
        step = np.gradient(self.frequency) if len(self.frequency) > 1 else 1.0
        weight = self.transmission * self.frequency**2 * step
        return np.asarray(weight / weight.sum())

    @property
    def centre(self) -> float:
        return float(np.average(self.frequency, weights=self._weight / self.frequency**2))

    def in_cmb(self, law: np.ndarray) -> np.ndarray:
        """What the band sees, in CMB units, of (..., frequencies) Rayleigh-Jeans temperatures."""
        return np.asarray(law @ self._weight / (cmb_in_rj(self.frequency) @ self._weight))

    @property
    def rayleigh_jeans(self) -> float:
        """One uK_RJ in uK_CMB, for a source with a flat Rayleigh-Jeans temperature."""
        return float(self.in_cmb(np.ones_like(self.frequency)))

    @property
    def megajansky(self) -> float:
        """One MJy/sr in uK_CMB. In a bandpass it is quoted at the centre, for a flat nu I_nu."""
        hertz = 1e9 * self.frequency
        temperature = 1e-14 * constants.c**2 / (2 * constants.k * hertz**2)
        return float(self.in_cmb(temperature * self.centre / self.frequency))


def read_band(
    frequency: float | None, origin: Path | np.ndarray | None, option: str
) -> Band | None:
    """A bandpass has columns of GHz, or of Hz, and of transmission."""
    if origin is None:
        return None if frequency is None else Band(np.array([frequency]), np.ones(1))
    where = f"{option}: {origin if isinstance(origin, Path) else 'the array'}"
    values = (
        read_table(origin, option).values if isinstance(origin, Path) else np.asarray(origin, float)
    )
    if values.ndim != 2 or values.shape[1] < 2 or not np.isfinite(values).all():
        raise EclipseError(f"{where} is no bandpass. Give columns of GHz and of transmission.")
    nu, response = values[values[:, 0].argsort(), :2].T
    nu, response = nu / 1e9 if nu.max() > 1e6 else nu, np.maximum(response, 0)
    peak = nu[response.argmax()]
    if (
        not response.any()
        or not 1 <= peak <= 3000
        or (np.diff(nu) == 0).any()
        or values[:, 1].min() < -0.1 * response.max()
    ):
        raise EclipseError(
            f"{where} is no bandpass: it peaks at {peak:g}, repeats a frequency or is negative. "
            "Give columns of GHz and of linear transmission."
        )
    band = Band(nu[nu > 0], response[nu > 0])
    note(where, "band", f"centred on {band.centre:.1f} GHz", "a response to spectral radiance")
    return band
