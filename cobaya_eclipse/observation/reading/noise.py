"""The pixel noise that the options describe."""

from dataclasses import dataclass

import numpy as np

from ...engine.indexing import Pixels
from ...engine.instrument import Noise
from ...errors import EclipseError
from ...files.bandpass import Band
from ...files.car.source import CarSource
from ...files.covariance import Request, read_covariance
from ...files.healpix import Source
from ...files.noise import noise_of_one_hit, read_noise_map
from ...options.checks import Given
from ...options.options import MapOptions
from ...options.table import NOISE_TYPES
from ...runtime.memory import memory_limit, require_memory
from ...spectra import diagonal, lowest_correlation, outer
from ..noise import LEAST_CORRELATION, PixelNoise, UncorrelatedNoise, WhiteNoise
from ..red_noise import RedNoise, power_law
from .borrowing import read_with_defaults
from .car import depths_of, regridded_noise


def _checked(pixels: Pixels, blocks: np.ndarray, source: Source) -> np.ndarray:
    """Per-pixel covariances, each of which must be a real one. Masked entries become 0."""
    masked = ~outer(pixels.sites >= 0)
    np.copyto(blocks, np.eye(blocks.shape[1]), where=masked)
    bad = ~np.isfinite(blocks).all(axis=(1, 2)) | (diagonal(blocks) <= 0).any(axis=1)
    coupled = ~bad & (np.count_nonzero(blocks, axis=(1, 2)) > blocks.shape[1])
    bad[coupled] = lowest_correlation(blocks[coupled]) < LEAST_CORRELATION
    if bad.any():
        raise EclipseError(
            f"{source}: in {bad.sum()} kept pixels the noise is negative, zero, missing or "
            f"singular (the first is {source.place(pixels.union[bad][0])}). Mask them, or "
            "correct the noise."
        )
    blocks[masked] = 0
    return blocks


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


def _white(options: MapOptions, fields: str) -> WhiteNoise:
    level, pol_level = options.noise_uK_arcmin, options.noise_pol_uK_arcmin
    if level is None and pol_level is not None and "T" not in fields:
        level = pol_level
    only_spectrum = options.noise_spectrum is not None and options.noise_map is None
    if level is None and pol_level is None and only_spectrum:
        level = 0.0
    if level is None:
        white, per_pixel, dense = map(
            options.label, ("noise_uK_arcmin", "noise_map", "noise_covariance")
        )
        raise EclipseError(
            f"No noise level is given. Set {white} (0 for none), or describe the noise by "
            f"{per_pixel} or {dense}. With hits, {options.label('noise_sigma0')} serves too."
        )
    return WhiteNoise(level, level if pol_level is None else pol_level)


@dataclass(frozen=True, eq=False)
class _NoiseMap(UncorrelatedNoise):
    """The noise that the option `noise_map` gives as a HEALPix map."""

    options: MapOptions
    source: Source
    band: Band | None

    def _of(
        self, source: Source, options: MapOptions, stokes: str, pixel: np.ndarray
    ) -> np.ndarray:
        labels = options.label("noise_columns"), options.label("noise_units")
        stated = options.noise_columns, options.noise_units, labels, self.band, options.units
        return read_noise_map(source, str(options.noise_type), stokes, pixel, *stated)

    def _as_read(self, options: MapOptions, stokes: str, pixel: np.ndarray) -> np.ndarray:
        return self._of(self.source, options, stokes, pixel)

    def _unscaled(self, options: MapOptions, pixels: Pixels) -> np.ndarray:
        return _checked(pixels, self._as_read(options, pixels.stokes, pixels.union), self.source)

    def _scaled(self, options: MapOptions, pixels: Pixels) -> np.ndarray:
        blocks = self._unscaled(options, pixels)
        if options.noise_type == "hits":
            blocks *= self._scale_of_hits(options, pixels, blocks)
        return blocks

    def _scale_of_hits(self, options: MapOptions, pixels: Pixels, blocks: np.ndarray) -> np.ndarray:
        """The variance of one hit: as it is given, or from a level that holds at the mean hits."""
        levels = [
            n for n in ("noise_uK_arcmin", "noise_pol_uK_arcmin") if options.values[n] is not None
        ]
        if "noise_map" in options.labels:  # the header of its own file comes before a default level
            levels = [name for name in levels if name in options.labels]
        if not levels:
            stated = options.noise_sigma0, options.noise_units, options.label("noise_units")
            sigma = noise_of_one_hit(self.source, pixels.stokes, *stated, self.band, options.units)
            if sigma is not None:
                return outer(sigma)
        kept = pixels.sites >= 0
        mean_hits = np.mean(1 / np.where(kept, diagonal(blocks), 1), axis=0, where=kept)
        if "Q" in pixels.stokes and blocks[:, -1, -2].any():  # one sigma_0 serves Q and U
            mean_hits[-2:] = mean_hits[-2:].mean()
        return np.asarray(_white(options, pixels.fields).rms(pixels) ** 2 * mean_hits)

    def blocks(self, pixels: Pixels) -> np.ndarray:
        return read_with_defaults(self.options, lambda options: self._scaled(options, pixels))

    def relative_variance(self) -> np.ndarray:
        sky = np.arange(12 * self.source.nside**2)
        blocks = read_with_defaults(self.options, lambda options: self._as_read(options, "QU", sky))
        return np.asarray(diagonal(blocks).mean(axis=1))


@dataclass(frozen=True, eq=False)
class _CarNoiseMap(_NoiseMap):
    """A `noise_map` in CAR. Its values hold for one pixel each, whatever the area of that."""

    source: CarSource

    def _depths(self, options: MapOptions, stokes: str) -> np.ndarray:
        every = np.arange(self.source.size)
        return depths_of(self.source, self._of(self.source, options, stokes, every))

    def _as_read(self, options: MapOptions, stokes: str, pixel: np.ndarray) -> np.ndarray:
        return regridded_noise(self.source, self._depths(options, stokes), pixel)

    def depths(self, pixels: Pixels) -> np.ndarray:
        def scaled(options: MapOptions) -> np.ndarray:
            depths = self._depths(options, pixels.stokes)
            if options.noise_type == "hits":
                depths *= self._scale_of_hits(options, pixels, self._unscaled(options, pixels))
            return depths

        return read_with_defaults(self.options, scaled)


@dataclass(frozen=True, eq=False)
class _NoiseMatrix(PixelNoise):
    """The option `noise_covariance`. `map_ordering` is the option `ordering`."""

    options: MapOptions
    origin: Given
    map_ordering: str | None
    band: Band | None
    dense = True

    def _read(self, options: MapOptions, pixels: Pixels) -> tuple[np.ndarray, np.ndarray]:
        name = options.label("noise_covariance")
        require_memory(
            24.0 * pixels.size**2, memory_limit(), name, "Lower Nside, or keep less sky."
        )
        request = Request(
            name,
            pixels.nside,
            pixels.stokes,
            pixels.kept,
            options.noise_type == "inverse_covariance",
            options.noise_units,
            options.noise_ordering,
            self.map_ordering,
            self.band,
            options.units,
        )
        return read_covariance(self.origin, request)

    def on(self, pixels: Pixels) -> tuple[Noise, np.ndarray]:
        return read_with_defaults(self.options, lambda options: self._read(options, pixels))


def stated_noise(
    options: MapOptions,
    fields: str,
    noise_map: Source | None,
    ordering: str | None,
    band: Band | None,
) -> PixelNoise:
    """The one kind of pixel noise that a map's options give. No file is read yet."""
    _check_one_model(options)
    if options.noise_covariance is not None:
        return _NoiseMatrix(options, options.noise_covariance, ordering, band)
    if isinstance(noise_map, CarSource):
        return _CarNoiseMap(options, noise_map, band)
    return _NoiseMap(options, noise_map, band) if noise_map else _white(options, fields)


def stated_red_noise(options: MapOptions, pixels: Pixels) -> RedNoise | None:
    """The 1/f noise of a map's options, if it has a knee above zero."""
    knee, slope = options.label("noise_knee"), options.label("noise_slope")
    if options.noise_knee is None and options.noise_slope:
        raise EclipseError(f"{slope} needs {knee}. Give that too, or remove it.")
    if not any(options.noise_knee or []):
        return None
    if options.noise_knee is None or options.noise_slope is None:
        raise EclipseError(f"{knee} needs {slope}, the power of l in the noise, such as -2.5.")
    return power_law(options.noise_knee, options.noise_slope, pixels.fields, pixels.nside)
