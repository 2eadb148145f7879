"""Opening users' files, with errors that name the option and the file."""

import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..errors import EclipseError


def first_bytes(path: Path, option: str, count: int = -1) -> bytes:
    try:
        with open(path, "rb") as file:
            return file.read(count)
    except FileNotFoundError:
        hint = "" if path.is_absolute() else f" It was looked for from {Path.cwd()}."
        raise EclipseError(f"{option}: {path} does not exist. Check the path.{hint}") from None
    except OSError as error:
        raise EclipseError(
            f"{option}: cannot read {path} ({error.strerror}). Give a readable file."
        ) from None


def is_fits(path: Path, option: str) -> bool:
    start = first_bytes(path, option, 6)
    return start == b"SIMPLE" or (start[:2] == b"\x1f\x8b" and ".fit" in path.name.lower())


@contextmanager
def open_fits(path: Path, option: str) -> Iterator[Any]:
    """The HDUs of a FITS file. Damage met inside the block is reported too."""
    from astropy.io import fits

    with reporting_damage(path, option), open(path, "rb") as file, fits.open(file) as hdus:
        yield hdus


@contextmanager
def reporting_damage(path: Path, option: str) -> Iterator[None]:
    """Around the reading of a FITS file."""
    from astropy.io import fits

    first_bytes(path, option, 1)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.filterwarnings("error", "(?s).*(truncated|Error validating header)")
            yield
    except (
        OSError,
        EOFError,
        ValueError,
        TypeError,
        KeyError,
        IndexError,
        zlib.error,
        fits.VerifyError,
        Warning,
    ) as error:
        cause = " ".join(str(error).split()).split(". ")[0][:120]
        raise EclipseError(
            f"{option}: {path} is truncated, damaged or not FITS ({cause}). Copy or write it again."
        ) from None
