"""The Fortran ECLIPSE's configuration file, and its lists of numbers."""

import re
from pathlib import Path

import numpy as np

from ..errors import EclipseError
from ..options.checks import unknown
from .text import parse_number, read_text

# The last three have no effect on any result. Two names are misspelt in the original.
KEYS = (
    "Data_Folder", "Healpix_Data_Folfer", "NSide", "Fiducial_FileName",
    "Lmax_Covariance_Matrix", "Lmax_Power_Spectrum", "Compute_Fisher_Matrix",
    "Compute_Spectrum", "Binned", "Binnig_Limits_FileName", "Type_of_Bin_Center",
    "Type_of_Grouping", "Type_of_Analysis", "Maps2Cross_FileName", "Number_of_Maps",
    "Maps_FileName", "Type_of_Data", "Beam_FWHM", "Pixel_Window", "Intensity_Mask_FileName",
    "Intensity_Mask_NumMap", "Polarization_Mask_FileName", "Polarization_Mask_NumMap",
    "Type_of_Noise", "Intensity_Noise", "Polarization_Noise", "Noise_Map_FileName",
    "Type_of_Noise_Data", "Remove_Noise_Bias", "Matrices_Cyclic_Block_Size",
    "Inverse_Covariance_Matrix_Control", "Show_Memory_Allocated",
)  # fmt: skip


class Configuration:
    """`Key = value` lines. A key is checked when it is used, so unused ones hold anything."""

    def __init__(self, path: Path) -> None:
        self.path, self.inputs = path, [path]
        self._values: dict[str, str] = {}
        for number, line in enumerate(read_text(path, "ini").splitlines(), 1):
            if not line.split("#")[0].strip():
                continue
            match = re.fullmatch(r"""\s*([^=#]+?)\s*=\s*('[^']*'|"[^"]*"|[^#]*?)\s*(#.*)?""", line)
            if not match:
                raise EclipseError(f"{path}, line {number} is not `Key = value`. Correct it.")
            key, value = match[1], match[2].strip("'\"")
            if key not in KEYS:
                raise unknown(f"key in {path}, line {number}:", key, KEYS)
            if self._values.setdefault(key, value) != value:
                raise EclipseError(f"{path} gives {key} twice, with different values. Keep one.")

    def _text(self, key: str) -> str:
        if not self._values.get(key):
            raise EclipseError(f"{self.path}: the key {key} is missing or empty. Add it.")
        return self._values[key]

    def real(self, key: str) -> float:
        value = parse_number(self._text(key))
        if value is None or value < 0:
            raise EclipseError(
                f"{self.path}: {key} is {self._text(key)!r}. Give a number that is not negative."
            )
        return value

    def whole(self, key: str, low: int = 1, high: int = 10**9) -> int:
        value = parse_number(self._text(key))
        if value is None or value != int(value) or not low <= value <= high:
            raise EclipseError(
                f"{self.path}: {key} is {self._text(key)!r}. Give a whole number from {low} "
                f"to {high}."
            )
        return int(value)

    def on(self, key: str) -> bool:
        return bool(self.whole(key, 0, 1))

    def folder(self, key: str = "Data_Folder") -> Path:
        return Path(self._text(key)).expanduser()

    def file(self, key: str) -> Path:
        self.inputs.append(self.folder() / self._text(key))
        return self.inputs[-1]


def read_numbers(path: Path, option: str, count: int) -> np.ndarray:
    """An output of an earlier run, in which line breaks mean nothing."""
    values = [parse_number(word) for word in read_text(path, option, 2**31).split()]
    if len(values) != count or None in values:
        raise EclipseError(
            f"{option}: {path} does not hold the {count} numbers of this configuration. Set "
            "Compute_Fisher_Matrix = 1."
        )
    return np.array(values, float)
