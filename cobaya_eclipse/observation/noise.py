"""The pixel noise that the options describe."""

import numpy as np

from ..engine.indexing import Pixels
from ..engine.instrument import Noise, from_blocks
from ..errors import EclipseError
from ..files.bandpass import Band
from ..files.covariance import Request, read_covariance
from ..files.healpix import Source
from ..files.noise import noise_of_one_hit, read_noise_map
from ..options.options import MapOptions, Options
from ..options.table import NOISE_TYPES
from ..runtime.memory import memory_limit, require_memory
from ..spectra import diagonal, lowest_correlation, outer
from .borrowing import read_with_defaults
from .windows import ARCMIN


def _white_rms(pixels: Pixels, level: float | None, pol: float | None) -> np.ndarray:
    """The rms per pixel of each Stokes map, from levels in uK arcmin. NaN if unset."""
    levels = [level if s == "T" or pol is None else pol for s in pixels.stokes]
    return np.array(levels, float) * ARCMIN / np.sqrt(pixels.area)


def regularising_rms(options: Options, pixels: Pixels) -> np.ndarray:
    """For each value of a data vector."""
    levels = options.regularising_noise_uK_arcmin, options.regularising_noise_pol_uK_arcmin
    return np.repeat(_white_rms(pixels, *levels), [len(kept) for kept in pixels.kept])


def _checked(pixels: Pixels, blocks: np.ndarray, where: str) -> np.ndarray:
    """Per-pixel covariances, each of which must be a real one. Masked entries become 0."""
    masked = ~outer(pixels.sites >= 0)
    np.copyto(blocks, np.eye(blocks.shape[1]), where=masked)
    bad = ~np.isfinite(blocks).all(axis=(1, 2)) | (diagonal(blocks) <= 0).any(axis=1)
    coupled = ~bad & (np.count_nonzero(blocks, axis=(1, 2)) > blocks.shape[1])
    bad[coupled] = lowest_correlation(blocks[coupled]) < 1e-7
    if bad.any():
        raise EclipseError(
            f"{where}: in {bad.sum()} kept pixels the noise is negative, zero, missing or "
            f"singular (the first is RING pixel {pixels.union[bad][0]}). Mask them, or "
            "correct the noise."
        )
    blocks[masked] = 0
    return blocks


def _dense(
    options: MapOptions, pixels: Pixels, ordering: str | None, band: Band | None
) -> tuple[np.ndarray, np.ndarray]:
    option = options.label("noise_covariance")
    require_memory(24.0 * pixels.size**2, memory_limit(), option, "Lower Nside, or keep less sky.")
    request = Request(
        option,
        pixels.nside,
        pixels.stokes,
        pixels.kept,
        options.noise_type == "inverse_covariance",
        options.noise_units,
        options.noise_ordering,
        ordering,
        band,
        options.units,
    )
    return read_covariance(options.noise_covariance, request)


def _check_one_model(options: MapOptions) -> None:
    label, kind = options.label, options.noise_type
    if options.noise_covariance is not None and options.noise_map is None:
        if kind not in (None, "covariance", "inverse_covariance"):
            raise EclipseError(
                f"{label('noise_type')} is {kind}, but {label('noise_covariance')} is a matrix. "
                "Set it to covariance or inverse_covariance."
            )
        kind = None
    elif (options.noise_map is None) != (kind is None):
        raise EclipseError(
            f"{label('noise_map')} and {label('noise_type')} go together. Set the type to one of "
            f"{', '.join(NOISE_TYPES)}."
        )
    if options.noise_ordering and options.noise_covariance is None:
        raise EclipseError(
            f"{label('noise_ordering')} serves {label('noise_covariance')}. Use `ordering`."
        )
    if options.noise_sigma0 and kind != "hits":
        raise EclipseError(
            f"{label('noise_sigma0')} needs a noise_map with noise_type: hits. Give one."
        )
    levels = options.noise_uK_arcmin, options.noise_pol_uK_arcmin
    models = {
        "noise_uK_arcmin": levels != (None, None) or (kind == "hits" and not options.noise_sigma0),
        "noise_sigma0": bool(options.noise_sigma0),
        "noise_map": kind not in (None, "hits"),
        "noise_covariance": options.noise_covariance is not None,
    }
    given = [label(name) for name, on in models.items() if on]
    if len(given) > 1:
        raise EclipseError(f"{' and '.join(given)} each give the pixel noise. Keep one.")


def _white_variance(options: MapOptions, pixels: Pixels) -> np.ndarray:
    levels = options.noise_uK_arcmin, options.noise_pol_uK_arcmin
    if levels == (None, None) and options.noise_spectrum is not None and options.noise_map is None:
        levels = 0.0, None
    variance = _white_rms(pixels, *levels) ** 2
    if np.isnan(variance).any():
        level, per_pixel, dense = map(
            options.label, ("noise_uK_arcmin", "noise_map", "noise_covariance")
        )
        raise EclipseError(
            f"No noise level is given. Set {level} (0 for none), or describe the noise by "
            f"{per_pixel} or {dense}. With hits, {options.label('noise_sigma0')} serves too."
        )
    return variance


def noise_blocks(
    options: MapOptions, pixels: Pixels, noise_map: Source | None, band: Band | None = None
) -> np.ndarray:
    """A Stokes covariance for each row of `pixels.sites`, or one for all if it is white."""
    _check_one_model(options)
    if noise_map is None:
        return np.diag(_white_variance(options, pixels))
    return read_with_defaults(options, lambda one: _mapped_blocks(one, pixels, noise_map, band))


def _as_read(
    options: MapOptions, stokes: str, pixel: np.ndarray, noise_map: Source, band: Band | None
) -> np.ndarray:
    labels = options.label("noise_columns"), options.label("noise_units")
    stated = options.noise_columns, options.noise_units, labels, band, options.units
    return read_noise_map(noise_map, options.noise_type, stokes, pixel, *stated)


def relative_variance(options: MapOptions, noise_map: Source, band: Band | None) -> np.ndarray:
    """The variance of Q and U over the whole sky, up to a factor. It is NaN where none is given."""
    sky = np.arange(12 * noise_map.nside**2)
    blocks = read_with_defaults(options, lambda one: _as_read(one, "QU", sky, noise_map, band))
    return np.asarray(diagonal(blocks).mean(axis=1))


def _mapped_blocks(
    options: MapOptions, pixels: Pixels, noise_map: Source, band: Band | None
) -> np.ndarray:
    blocks = _as_read(options, pixels.stokes, pixels.union, noise_map, band)
    blocks = _checked(pixels, blocks, str(noise_map))
    if options.noise_type != "hits":
        return blocks
    levels = [
        n for n in ("noise_uK_arcmin", "noise_pol_uK_arcmin") if options.values[n] is not None
    ]
    if "noise_map" in options.labels:  # the header of its own file comes before a default level
        levels = [name for name in levels if name in options.labels]
    if not levels:
        given = options.noise_sigma0, options.noise_units, options.label("noise_units")
        sigma = noise_of_one_hit(noise_map, pixels.stokes, *given, band, options.units)
        if sigma is not None:
            return np.asarray(blocks * outer(sigma))
    kept = pixels.sites >= 0
    mean_hits = np.mean(1 / np.where(kept, diagonal(blocks), 1), axis=0, where=kept)
    if "Q" in pixels.stokes and blocks[:, -1, -2].any():  # one sigma_0 serves Q and U
        mean_hits[-2:] = mean_hits[-2:].mean()
    blocks *= _white_variance(options, pixels) * mean_hits
    return blocks


def pixel_noise(
    options: MapOptions,
    pixels: Pixels,
    noise_map: Source | None,
    ordering: str | None,
    band: Band | None,
) -> tuple[Noise, np.ndarray]:
    """The noise of one map before any regularising noise, and its modes of infinite variance."""
    if options.noise_covariance is not None:
        _check_one_model(options)
        return read_with_defaults(options, lambda one: _dense(one, pixels, ordering, band))
    blocks = noise_blocks(options, pixels, noise_map, band)
    blocks = np.broadcast_to(blocks, (len(pixels.sites), *blocks.shape[-2:]))
    return from_blocks(pixels, blocks), np.zeros((pixels.size, 0))
