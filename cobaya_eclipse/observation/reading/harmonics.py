"""The beam, pixel window, transfer function and noise spectrum that the options give a map."""

from pathlib import Path

import numpy as np

from ...engine.indexing import Pixels
from ...errors import EclipseError
from ...files.bandpass import Band
from ...files.beams import check_normalised, read_beam, read_pixel_window
from ...files.car.grid import Grid
from ...files.opening import where_is
from ...files.spectrum import read_spectrum
from ...files.tables.transfer import read_transfer
from ...options.options import MapOptions, Options
from ...runtime.doubts import doubt
from ...spectra import dl_to_cl, outer
from ..harmonics import Harmonics, physical
from ..windows import gaussian_beam, pixel_window
from .borrowing import read_with_defaults
from .car import regridding_window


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


def _pixel_windows(
    pixels: Pixels, pixwin: bool | Path, top: int, grid: Grid | None
) -> dict[str, np.ndarray]:
    fields, nside = pixels.fields, pixels.nside
    if isinstance(pixwin, Path):
        if grid:
            raise EclipseError(
                "pixwin names a HEALPix table, but the map is in CAR. Set it to true."
            )
        return {f"pixwin: {pixwin}": read_pixel_window(pixwin, "pixwin", fields, nside)}
    if grid:
        return {"pixwin": regridding_window(grid, pixels, top, pixwin)}
    return {"pixwin": pixel_window(nside, top, fields)} if pixwin else {}


def _beam(options: MapOptions, fields: str, top: int) -> dict[str, np.ndarray]:
    name, width = options.label("beam"), options.label("fwhm_arcmin")
    if options.beam is None:
        if options.fwhm_arcmin is None:
            doubt("No beam is given, so none is removed. Set %s (0 for none).", width)
        return {width: gaussian_beam(options.fwhm_arcmin or 0, top, fields)}
    if options.fwhm_arcmin is not None:
        raise EclipseError(f"{name} and {width} each give the beam. Keep one.")
    if isinstance(options.beam, np.ndarray):
        beam, where = _by_field(options.beam, name, fields), where_is(options.beam, name)
        check_normalised(beam, where, "Divide it by that, or give that factor as a filter.", False)
        return {where: beam}
    beam = read_beam(options.beam, name, fields, options.beam_format)
    return {f"{name}: {options.beam}": beam}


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


def read_harmonics(
    options: MapOptions,
    job: Options,
    pixels: Pixels,
    top: int,
    band: Band | None,
    grid: Grid | None,
) -> Harmonics:
    """Read them, or compute them, as far as the multipole `top`. `grid` is that of a CAR map."""
    windows = _pixel_windows(pixels, job.pixwin, top, grid)
    windows |= read_with_defaults(options, lambda own: _beam(own, pixels.fields, top))
    transfers = {}
    keys, label = job.filter_of(options)
    if (transfer := keys.get("transfer")) is not None:
        transfers[where_is(transfer, label)] = np.sqrt(
            read_transfer(transfer, pixels.fields, label)
        )
    noise = read_with_defaults(options, lambda own: _noise(own, pixels.fields, top, band))
    if grid and noise:
        window = outer(regridding_window(grid, pixels, top))
        noise = {origin: cl * window[: len(cl)] for origin, cl in noise.items()}
    return Harmonics(windows, noise, transfers)
