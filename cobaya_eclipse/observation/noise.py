"""The pixel noise that the options describe."""

import numpy as np
from scipy import sparse

from ..engine.indexing import Pixels
from ..engine.instrument import Noise, from_blocks
from ..errors import EclipseError
from ..files.healpix import Source
from ..files.noise import read_covariance, read_noise_map
from ..options import Options
from ..spectra import diagonal, lowest_correlation, outer
from .windows import ARCMIN


def white_rms(pixels: Pixels, level: float | None, pol: float | None) -> np.ndarray:
    """The rms per pixel of each Stokes map, from levels in uK arcmin. NaN if unset."""
    levels = [level if s == "T" or pol is None else pol for s in pixels.stokes]
    return np.array(levels, float) * ARCMIN / np.sqrt(pixels.area)


def regularising_rms(options: Options, pixels: Pixels) -> np.ndarray:
    """For each value of a data vector."""
    levels = options.regularising_noise_uK_arcmin, options.regularising_noise_pol_uK_arcmin
    return np.repeat(white_rms(pixels, *levels), [len(kept) for kept in pixels.kept])


def checked_blocks(pixels: Pixels, blocks: np.ndarray, where: str) -> sparse.csr_array:
    """Sparse noise from per-pixel covariances, each of which must be a real one."""
    kept = outer(pixels.sites >= 0)
    blocks = np.where(kept, blocks, np.eye(blocks.shape[1]))
    bad = ~np.isfinite(blocks).all(axis=(1, 2)) | (diagonal(blocks) <= 0).any(axis=1)
    bad[~bad] = lowest_correlation(blocks[~bad]) < 1e-7
    if bad.any():
        raise EclipseError(
            f"{where}: in {bad.sum()} kept pixels the noise is negative, zero, missing or "
            f"singular (the first is RING pixel {pixels.union[bad][0]}). Mask them, or "
            "correct the noise."
        )
    return from_blocks(pixels, blocks)


def _dense(options: Options, pixels: Pixels) -> np.ndarray:
    option = options.label("noise_covariance")
    matrix = read_covariance(
        options.noise_covariance, option, pixels.npix, pixels.stokes, pixels.kept,
        options.noise_units, options.label("noise_units"),
    )  # fmt: skip
    scale = np.sqrt(np.abs(matrix.diagonal()))
    for start in range(0, len(matrix), 256):
        rows = slice(start, start + 256)
        gap = np.abs(matrix[rows] - matrix[:, rows].T)
        if not (gap <= 1e-5 * np.outer(scale[rows], scale)).all() or matrix.diagonal().min() < 0:
            raise EclipseError(
                f"{option} is not symmetric, or has NaN or a negative variance in the kept "
                "pixels. Give a covariance matrix."
            )
    return matrix


def pixel_noise(options: Options, pixels: Pixels, noise_map: Source | None) -> Noise:
    """The noise of one map, before any regularising noise."""
    label, kind = options.label, options.noise_type
    levels = options.noise_uK_arcmin, options.noise_pol_uK_arcmin
    if (noise_map is None) != (kind is None):
        raise EclipseError(
            f"{label('noise_map')} and {label('noise_type')} go together. Set the type to "
            "rms, variance, hits, covariance or inverse_covariance."
        )
    models = {
        "noise_uK_arcmin": levels != (None, None) or kind == "hits",
        "noise_map": noise_map is not None and kind != "hits",
        "noise_covariance": options.noise_covariance is not None,
    }
    given = [label(name) for name, on in models.items() if on]
    if len(given) > 1:
        raise EclipseError(f"{' and '.join(given)} each give the pixel noise. Keep one.")
    if models["noise_covariance"]:
        return _dense(options, pixels)
    if not given and options.noise_spectrum is not None:
        levels = 0.0, None
    rms = np.ones(len(pixels.stokes)) if models["noise_map"] else white_rms(pixels, *levels)
    if np.isnan(rms).any():
        raise EclipseError(
            f"No noise level is given. Set {label('noise_uK_arcmin')} (0 for none), or "
            f"describe the noise by {label('noise_map')} or {label('noise_covariance')}."
        )
    if noise_map is None:
        return from_blocks(pixels, np.tile(np.diag(rms**2), (len(pixels.sites), 1, 1)))
    blocks = read_noise_map(
        noise_map, kind, pixels.stokes, pixels.union, options.noise_columns,
        options.noise_units, (label("noise_columns"), label("noise_units")),
    )  # fmt: skip
    noise = checked_blocks(pixels, blocks, str(noise_map))
    if kind == "hits":
        for span, level in zip(pixels.spans, rms, strict=True):
            noise.data[span] *= level**2 * np.mean(1 / noise.data[span])
    return noise
