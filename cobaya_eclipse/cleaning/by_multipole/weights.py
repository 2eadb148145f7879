"""The weights of the bands at each multipole, and the noise that they leave.

With the beams b_i removed, the bands have the noise N_i / b_i^2 and the moments. Generalised least
squares then gives weights w_i(l) that sum to one and cancel the foregrounds. The map is
sum_i (b w_i / b_i) d_i, for a beam b of our choice. That is the beam of the band with the most
weight, narrowed at high l so that the noise stays white there.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .survey import Survey

# The weights take the noise and the foregrounds at sqrt(l^2 + this^2), and so level off below it.
# That keeps their kernels to a few degrees, and the strong noise of large scales out of them.
_LEVELLING_L = 15.0


def levelled(lmax: int) -> np.ndarray:
    """For each multipole, the one whose noise and foregrounds its weights take."""
    ell = np.arange(lmax + 1)
    return np.asarray(np.hypot(ell, _LEVELLING_L * np.exp(-((ell / (4 * _LEVELLING_L)) ** 2))))


def to_cl(ell: np.ndarray) -> np.ndarray:
    """The factor from D_l to C_l, which stays finite below l = 2."""
    return np.asarray(2 * np.pi / np.maximum(ell * (ell + 1), 6))


def levelled_noise(survey: Survey) -> np.ndarray:
    """The (multipoles, bands) C_l of the noise, taken at the `levelled` multipoles."""
    ell, level = np.arange(2, survey.lmax + 1), levelled(survey.lmax)
    return np.transpose([np.interp(level, ell, cl[2:]) for cl in survey.noise.cl.T])


def separation(
    survey: Survey, mixing: np.ndarray, unwanted: tuple[np.ndarray, np.ndarray] | None = None
) -> np.ndarray:
    """The (multipoles, CMB and foregrounds, bands) weights that give each with no beam.

    `unwanted` is any further sky, which counts as noise: its (bands, n) SEDs and their
    (multipoles, n, n) C_l. It spans few combinations of the bands, and only those are reweighted.
    """
    seds, cl = unwanted or (mixing[:, :0], np.zeros((0, 0)))
    rms = np.sqrt(levelled_noise(survey))
    response = (survey.beams / rms)[..., None]
    span, sizes = np.linalg.qr(response * seds)
    over_noise, axes = np.linalg.eigh(sizes @ cl @ sizes.mT)
    modes, lost = span @ axes, 1 - (1 + np.maximum(over_noise, 0)) ** -0.5

    def whitened(columns: np.ndarray) -> np.ndarray:
        return np.asarray(columns - modes @ (lost[..., None] * (modes.mT @ columns)))

    design = whitened(response * mixing)
    norms = np.linalg.norm(design, axis=1, keepdims=True)
    return np.asarray(whitened(np.linalg.pinv(design / norms).mT / norms).mT / rms[:, None])


@dataclass(frozen=True, eq=False)
class Weights:
    """One combination of the bands. `separation` is as that function gives it.

    The band that has the most weight at the multipole `reference` lends the map its beam.
    """

    survey: Survey
    separation: np.ndarray
    reference: int

    @cached_property
    def on_sky(self) -> np.ndarray:
        """The (multipoles, bands) w: the weights of the bands' skies, which sum to one."""
        return np.asarray(self.separation[:, 0] * self.survey.beams)

    @cached_property
    def sky_noise(self) -> np.ndarray:
        """The C_l of the map's noise, with the beam removed."""
        return np.asarray((self.separation[:, 0] ** 2 * self.survey.noise.cl).sum(axis=1))

    @cached_property
    def beam(self) -> np.ndarray:
        """The cleaned map's beam, from l = 0."""
        beam = self.survey.beams[:, self.on_sky[self.reference].argmax()]
        noise = beam**2 * self.sky_noise
        quietest = 2 + noise[2:].argmin()
        narrowed = beam * np.sqrt(noise[quietest] / noise)
        return np.where(np.arange(len(beam)) > quietest, narrowed, beam)

    @cached_property
    def of_bands(self) -> np.ndarray:
        """The (multipoles, bands) weights that make the map."""
        return np.asarray(self.beam[:, None] * self.separation[:, 0])

    @cached_property
    def noise(self) -> np.ndarray:
        """The C_l of the map's noise, whose last value is its white level."""
        return np.asarray(self.beam**2 * self.sky_noise)
