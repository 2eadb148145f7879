"""Arrays in an .npz file with a format version. Nothing is ever pickled."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import EclipseError
from ..opening import first_bytes

# Version 2 adds the keys that start with `expansion_`. Version 1 is read as it is.
FORMAT_VERSION = 2

Arrays = dict[str, Any]


class NewerFormat(EclipseError):
    """A file that a later release wrote."""


def write_archive(path: Path, arrays: Arrays) -> None:
    with open(path, "wb") as file:
        np.savez(file, **{**arrays, "format_version": FORMAT_VERSION})


def read_archive(path: Path, option: str) -> Arrays:
    """Every array, after a check of every byte."""
    first_bytes(path, option, 1)
    try:
        with open(path, "rb") as file:
            if zipfile.ZipFile(file).testzip():
                raise ValueError("a checksum fails")
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as stored:
                arrays = {name: stored[name] for name in stored.files}
        version = int(arrays.pop("format_version"))
    except MemoryError:
        raise
    except Exception:  # damaged bytes make zipfile and NumPy raise almost anything
        raise EclipseError(
            f"{option}: {path} is damaged, or was not written by cobaya-eclipse. Write it "
            "again with `cobaya-eclipse estimate`."
        ) from None
    if version > FORMAT_VERSION:
        raise NewerFormat(
            f"{option}: {path} has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade cobaya-eclipse."
        )
    return arrays
