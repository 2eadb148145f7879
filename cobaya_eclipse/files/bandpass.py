"""A map's frequency or bandpass, and the units that it gives a meaning."""

from dataclasses import InitVar, dataclass, field

import numpy as np
from scipy import constants

# The CMB's mean temperature in K, which is also CAMB's default.
T_CMB = 2.7255
# h / k, in K per GHz.
PLANCK_OVER_BOLTZMANN = constants.h / constants.k * 1e9


def cmb_in_rj(frequency: np.ndarray) -> np.ndarray:
    """The Rayleigh-Jeans temperature of a unit CMB fluctuation, at frequencies in GHz."""
    x = PLANCK_OVER_BOLTZMANN * frequency / T_CMB
    return np.asarray((x / (2 * np.sinh(x / 2))) ** 2)


@dataclass(frozen=True)
class Band:
    """Frequencies in GHz, and the response to spectral radiance at each.

    `nominal` is the frequency at which a map's flux units are quoted, by default the centre. It
    only converts units, so it is no field: bands that differ in it alone have one digest.
    """

    frequency: np.ndarray
    transmission: np.ndarray
    nominal: InitVar[float | None] = None

    def __post_init__(self, nominal: float | None) -> None:
        object.__setattr__(self, "nominal", nominal)

    @property
    def _areas(self) -> np.ndarray:
        """What each frequency adds to the integral of the transmission, by the trapezoid rule."""
        if len(self.frequency) < 2:
            return self.transmission
        steps = np.diff(self.frequency)
        return np.asarray(self.transmission * (np.r_[0, steps] + np.r_[steps, 0]) / 2)

    @property
    def _weight(self) -> np.ndarray:
        """Of a Rayleigh-Jeans temperature, normalised."""
        weight = self._areas * self.frequency**2
        return np.asarray(weight / weight.sum())

    @property
    def is_measurable(self) -> bool:
        """Whether it sees a flat radiance, a flat temperature and the CMB each as positive."""
        sources = (
            self.frequency**0,
            self.frequency**2,
            self.frequency**2 * cmb_in_rj(self.frequency),
        )
        return all(self._areas @ source > 0 for source in sources)

    @property
    def centre(self) -> float:
        return float(np.average(self.frequency, weights=self._areas))

    def in_cmb(self, law: np.ndarray) -> np.ndarray:
        """What the band sees, in CMB units, of (..., frequencies) Rayleigh-Jeans temperatures."""
        return np.asarray(law @ self._weight / (cmb_in_rj(self.frequency) @ self._weight))

    @property
    def rayleigh_jeans(self) -> float:
        """One uK_RJ in uK_CMB, for a source with a flat Rayleigh-Jeans temperature."""
        return float(self.in_cmb(np.ones_like(self.frequency)))

    @property
    def megajansky(self) -> float:
        """One MJy/sr in uK_CMB. It is quoted at the nominal frequency, for a flat nu I_nu."""
        hertz = 1e9 * self.frequency
        temperature = 1e-14 * constants.c**2 / (2 * constants.k * hertz**2)
        quoted_at = vars(self)["nominal"] or self.centre
        return float(self.in_cmb(temperature * quoted_at / self.frequency))


@dataclass(frozen=True)
class TabulatedBand(Band):
    """A measured bandpass. Its rule is part of its digest, and so of what is cached for it."""

    rule: str = field(default="trapezoid", init=False)
