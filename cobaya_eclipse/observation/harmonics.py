"""The inputs of one map that are functions of l: beam, pixel window and noise spectrum."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ..errors import EclipseError
from ..spectra import lowest_correlation, nearest_physical

# A beam is 1 at large scales. Below this it counts as zero, since the covariance of the
# estimates goes as its inverse fourth power and products of two such must not overflow.
_LEAST_BEAM = 1e-30


def physical(dl: np.ndarray, where: str) -> np.ndarray:
    """Refuse a spectrum that no sky has, and mend one that misses by its rounding."""
    bad = np.flatnonzero(lowest_correlation(dl) < -1e-4)
    if len(bad):
        raise EclipseError(
            f"{where} is not positive semi-definite at l = {bad[0]}: an auto-spectrum is "
            "negative, or a cross-spectrum too large. Check the values and column order."
        )
    return nearest_physical(dl)


def up_to(
    values: np.ndarray, lmax: int, where: str, limits: str = "lmax and lmax_signal"
) -> np.ndarray:
    """The rows to `lmax` of an input that must reach it."""
    if len(values) <= lmax:
        raise EclipseError(
            f"{where} is too short: it ends at l = {len(values) - 1}, and l = {lmax} is needed. "
            f"Extend it, or lower {limits}."
        )
    return values[: lmax + 1]


@dataclass(frozen=True, eq=False)
class Harmonics:
    """A map's functions of l: its windows, transfer functions and noise spectra.

    Each runs from l = 0, and goes under the name of the input that it came from.

    Attributes
    ----------
    windows, transfers
        (multipoles, fields) factors of the sky's amplitude: the beam and the pixel window, and the
        root of any transfer function.
    noise_spectra
        (multipoles, fields, fields) C_l, as they are in the map.
    """

    windows: Mapping[str, np.ndarray]
    noise_spectra: Mapping[str, np.ndarray]
    transfers: Mapping[str, np.ndarray] = field(default_factory=dict)

    @property
    def reach(self) -> dict[str, int]:
        """The last multipole of each part."""
        parts = {**self.windows, **self.transfers, **self.noise_spectra}
        return {origin: len(rows) - 1 for origin, rows in parts.items()}

    @property
    def end(self) -> int:
        """The last multipole that all parts have."""
        return min(self.reach.values())

    def beam(self, lmax: int) -> np.ndarray:
        """The (multipoles, fields) product of the windows and any transfer function."""
        factors = {**self.windows, **self.transfers}
        return np.prod([up_to(rows, lmax, origin) for origin, rows in factors.items()], axis=0)

    def noise_spectrum(self, lmax: int) -> np.ndarray:
        """The (multipoles, fields, fields) C_l of the noise beyond that of the pixels."""
        width = next(iter(self.windows.values())).shape[1]
        spectra = (up_to(rows, lmax, origin) for origin, rows in self.noise_spectra.items())
        return sum(spectra, np.zeros((lmax + 1, width, width)))

    def require_beam(self, lmax: int) -> None:
        """Refuse a beam that leaves nothing to estimate at some multipole up to `lmax`."""
        for origin, window in self.windows.items():
            if not np.isfinite(window).all() or (window[2 : lmax + 1] < _LEAST_BEAM).any():
                raise EclipseError(
                    f"{origin} gives a beam that is NaN, zero or negative below lmax = {lmax}. "
                    "Check it, or lower lmax."
                )

    def replaced_by(self, beam: np.ndarray, noise_cl: np.ndarray) -> "Harmonics":
        """What a step has made of these. Messages then name the input that ends first."""
        origin = min(self.reach, key=self.reach.__getitem__)
        noise = {origin: physical(noise_cl, origin)} if noise_cl.any() else {}
        return Harmonics({origin: beam}, noise)
