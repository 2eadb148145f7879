"""The keys that any cleaning adds to a result of `estimate`."""

import numpy as np

from ..engine.indexing import Pixels
from ..files.storage.archive import Arrays
from .calibration import Calibration
from .seds import REFERENCE_GHZ, ForegroundModel


def cleaning_arrays(
    model: ForegroundModel,
    calibration: Calibration,
    pixels: Pixels,
    frame: str | None,
    **maps: np.ndarray,
) -> Arrays:
    """The model's names, and some (..., kept pixels) `maps` on the whole sky, padded by NaN."""
    arrays: Arrays = {
        "cleaned_frame": frame or "",
        "foreground_names": np.array(model.components, str),
        "foreground_GHz": np.array([REFERENCE_GHZ[name] for name in model.components]),
        "index_names": np.array([str(index) for index in model.indices], str),
    }
    if calibration.modes.size:
        arrays["band_GHz"] = np.array([band.centre for band in model.bands])
        arrays["band_gains"] = np.exp(calibration.mean.real)
        arrays["band_angles"] = np.degrees(calibration.mean.imag / 2)
    for name, values in maps.items():
        arrays[name] = np.full((*values.shape[:-1], pixels.npix), np.nan, np.float32)
        arrays[name][..., pixels.kept[0]] = values
    return arrays
