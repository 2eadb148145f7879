"""The inputs of one map that are functions of l: beam, pixel window and noise spectrum."""

from pathlib import Path

import numpy as np

from ..engine.indexing import Pixels
from ..errors import EclipseError
from ..files.bandpass import Band
from ..files.beams import read_beam, read_pixel_window
from ..files.filters import where_of
from ..files.spectrum import read_spectrum
from ..files.tables.transfer import read_transfer
from ..options.options import MapOptions
from ..runtime.doubts import doubt
from ..spectra import dl_to_cl, lowest_correlation, nearest_physical
from .borrowing import read_with_defaults
from .windows import gaussian_beam, pixel_window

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


def _by_field(values: np.ndarray, option: str, fields: str) -> np.ndarray:
    """(multipoles, fields) from an array over l, with one column or one for each field."""
    if values.shape[1:] not in ((), (1,), (len(fields),)) or not values.ndim:
        raise EclipseError(
            f"{option} has shape {values.shape}. Give (multipoles,) from l = 0, or "
            f"(multipoles, {len(fields)}) for {', '.join(fields)}."
        )
    if not np.isfinite(values).all():
        raise EclipseError(f"{option} holds NaN or infinity. Correct those values.")
    return np.asarray(values.reshape(len(values), -1) * np.ones(len(fields)))


def _windows(
    options: MapOptions, pixels: Pixels, pixwin: bool | Path, top: int
) -> dict[str, np.ndarray]:
    fields, nside, windows = pixels.fields, pixels.nside, {}
    if isinstance(pixwin, Path):
        windows[f"pixwin: {pixwin}"] = read_pixel_window(pixwin, "pixwin", fields, nside)
    elif pixwin:
        windows["pixwin"] = pixel_window(nside, top, fields)
    name, width = options.label("beam"), options.label("fwhm_arcmin")
    if options.beam is None:
        if options.fwhm_arcmin is None:
            doubt("No beam is given, so none is removed. Set %s (0 for none).", width)
        return windows | {width: gaussian_beam(options.fwhm_arcmin or 0, top, fields)}
    if options.fwhm_arcmin is not None:
        raise EclipseError(f"{name} and {width} each give the beam. Keep one.")
    if isinstance(options.beam, np.ndarray):
        return windows | {f"{name}: the array": _by_field(options.beam, name, fields)}
    beam = read_beam(options.beam, name, fields, options.beam_format)
    return windows | {f"{name}: {options.beam}": beam}


def _noise(options: MapOptions, fields: str, top: int, band: Band | None) -> dict[str, np.ndarray]:
    name, given = options.label("noise_spectrum"), options.noise_spectrum
    if given is None:
        return {}
    if isinstance(given, np.ndarray):
        if given.shape[1:] != (len(fields),) * 2:
            given = _by_field(given, name, fields)[:, :, None] * np.eye(len(fields))
        return {f"{name}: the array": physical(given[: top + 1], name)}
    dl = read_spectrum(
        given,
        name,
        fields,
        options.noise_spectrum_format,
        noise=True,
        band=band,
        map_units=options.units,
    )
    cl = (dl * dl_to_cl(len(dl) - 1)[:, None, None])[: top + 1]
    return {f"{name}: {given}": physical(cl, f"{name}: {given}")}


class HarmonicInputs:
    """Read as far as `top`, and checked as far as `lmax`. Each goes by its origin."""

    def __init__(
        self,
        options: MapOptions,
        pixels: Pixels,
        pixwin: bool | Path,
        lmax: int,
        top: int,
        transfer: Path | np.ndarray | None = None,
        band: Band | None = None,
    ) -> None:
        self._width = len(pixels.fields)
        self._windows = read_with_defaults(options, lambda one: _windows(one, pixels, pixwin, top))
        for where, window in self._windows.items():
            if not np.isfinite(window).all() or (window[2 : lmax + 1] < _LEAST_BEAM).any():
                raise EclipseError(
                    f"{where} gives a beam that is NaN, zero or negative below lmax = {lmax}. "
                    "Check it, or lower lmax."
                )
        if transfer is not None:
            self._windows[where_of(transfer)] = np.sqrt(read_transfer(transfer, pixels.fields))
        self._noise = read_with_defaults(options, lambda one: _noise(one, pixels.fields, top, band))

    @property
    def reach(self) -> dict[str, int]:
        """The last multipole of each."""
        return {where: len(rows) - 1 for where, rows in (self._windows | self._noise).items()}

    def beam(self, lmax: int) -> np.ndarray:
        """(multipoles, fields), with the pixel window."""
        return np.prod([up_to(rows, lmax, where) for where, rows in self._windows.items()], axis=0)

    def noise_spectrum(self, lmax: int) -> np.ndarray:
        """(multipoles, fields, fields) C_l."""
        nothing = np.zeros((lmax + 1, self._width, self._width))
        return sum((up_to(rows, lmax, where) for where, rows in self._noise.items()), nothing)
