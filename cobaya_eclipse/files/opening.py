"""Opening users' files, with errors that name the option and the file."""

import re
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from threading import RLock
from typing import Any

import numpy as np

from ..errors import EclipseError
from ..options.checks import split_extension

# The filters of warnings are shared by all threads.
_FILTERING_WARNINGS = RLock()


def where_is(origin: Any, option: str) -> str:
    """An input as messages and notes name it."""
    return f"{option}: {origin if isinstance(origin, Path) else 'the array'}"


def first_bytes(path: Path, option: str, count: int = -1) -> bytes:
    path = split_extension(path)[0]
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
    fits = start == b"SIMPLE" or (start[:2] == b"\x1f\x8b" and ".fit" in path.name.lower())
    if not fits and split_extension(path)[1]:
        raise EclipseError(f"{option}: {path} names an extension, but is no FITS file. Remove it.")
    return fits


def is_npy(path: Path, option: str) -> bool:
    return first_bytes(path, option, 6) == b"\x93NUMPY"


def open_npy(path: Path, where: str) -> np.ndarray:
    """The array of a .npy file, which is read as it is used."""
    try:
        return np.lib.format.open_memmap(path, "r")
    except (ValueError, OSError, EOFError):
        raise EclipseError(
            f"{where} is truncated, or holds objects. Write it with numpy.save."
        ) from None


@contextmanager
def open_fits(path: Path, option: str) -> Iterator[Any]:
    """The HDUs of a FITS file. Damage met inside the block is reported too."""
    from astropy.io import fits

    whole = split_extension(path)[0]
    with reporting_damage(path, option), open(whole, "rb") as file, fits.open(file) as hdus:
        yield hdus


def label(index: int, name: str) -> str:
    """An extension as a path may name it."""
    return f"[{index}]" + (f" or [{name}]" if index and name not in ("", "XTENSION") else "")


def extensions(path: Path, option: str, hdus: Any) -> list[tuple[int, Any]]:
    """The one that the path names, by its number from 0 or its name; else all of them."""
    wanted, every = split_extension(path)[1], list(enumerate(hdus))
    if wanted is None:
        return every
    found = [(i, hdu) for i, hdu in every if wanted.upper() in (str(i), hdu.name.upper())]
    if len(found) != 1:
        listing = ", ".join(label(i, hdu.name) for i, hdu in every[:12])
        listing += ", ..." * (len(every) > 12)
        raise EclipseError(
            f"{option}: {path} matches {len(found) or 'no'} extensions. Name one of {listing}."
        )
    return found


def is_table(hdu: Any) -> bool:
    return hdu.header.get("XTENSION") in ("BINTABLE", "TABLE") and bool(hdu.header["TFIELDS"])


def is_image(hdu: Any) -> bool:
    return bool(hdu.is_image and hdu.header["NAXIS"])


@contextmanager
def reporting_damage(path: Path, option: str) -> Iterator[None]:
    """Around the reading of a FITS file."""
    from astropy.io import fits

    first_bytes(path, option, 1)
    try:
        with _FILTERING_WARNINGS, warnings.catch_warnings():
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


def format_option(option: str) -> str:
    """The option that says what a file's header does not: beam_format2 for beam2."""
    if option == "residual":
        return "`format` within residual"
    return re.sub(r"(2?)$", r"_format\1", option, count=1)
