"""Opening users' files, with errors that name the option and the file."""

import bz2
import gzip
import lzma
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from threading import RLock
from typing import IO, Any

from ..errors import EclipseError
from ..options.checks import split_extension

# The filters of warnings are shared by all threads.
_FILTERING_WARNINGS = RLock()
# Compressed files, by their first bytes.
_UNPACKERS: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b\x08": gzip.open,
    b"BZh91AY": bz2.open,
    b"\xfd7zXZ\0": lzma.open,
}


def where_is(origin: Any, option: str) -> str:
    """An input as messages and notes name it."""
    return f"{option}: {origin if isinstance(origin, Path) else 'the array'}"


def _unpacker(path: Path, option: str) -> Callable[[Path], Any] | None:
    path = split_extension(path)[0]
    try:
        with open(path, "rb") as file:
            start = file.read(8)
    except FileNotFoundError:
        hint = "" if path.is_absolute() else f" It was looked for from {Path.cwd()}."
        raise EclipseError(f"{option}: {path} does not exist. Check the path.{hint}") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise EclipseError(
            f"{option}: cannot read {path} ({cause}). Give a readable file."
        ) from None
    return next((unpack for mark, unpack in _UNPACKERS.items() if start.startswith(mark)), None)


def is_compressed(path: Path, option: str) -> bool:
    return _unpacker(path, option) is not None


def open_bytes(path: Path, option: str) -> IO[bytes]:
    """The content of a file, which is decompressed as it is read."""
    unpack, whole = _unpacker(path, option), split_extension(path)[0]
    return unpack(whole) if unpack else open(whole, "rb")


def first_bytes(path: Path, option: str, count: int) -> bytes:
    with reporting_damage(path, option, "gzip"), open_bytes(path, option) as file:
        return file.read(count)


@contextmanager
def reporting_damage(path: Path, option: str, kind: str = "FITS") -> Iterator[None]:
    """Around the reading of a file. Damaged bytes make its library raise almost anything."""
    _unpacker(path, option)
    try:
        with _FILTERING_WARNINGS, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.filterwarnings("error", "(?s).*(truncated|Error validating header)")
            yield
    except (EclipseError, MemoryError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split()).split(". ")[0][:120]
        raise EclipseError(
            f"{option}: {path} is truncated, damaged or not {kind} ({cause}). Copy or write it "
            "again."
        ) from None


def format_option(option: str) -> str:
    """The option that says what a file's header does not: beam_format2 for beam2."""
    if option == "residual":
        return "`format` within residual"
    return re.sub(r"(2?)$", r"_format\1", option, count=1)
