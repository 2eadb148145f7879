"""From a path or an array to its parts. The first bytes tell the format, and not the name."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...errors import EclipseError
from ...options.checks import split_extension
from ..notes import note
from ..opening import first_bytes, where_is
from ..text import read_rows
from .archives import is_archive, read_archive
from .fits import read_fits
from .part import Part, held

_SIGNATURES = {b"SIMPLE": "FITS", b"\x89HDF\r\n\x1a\n": "HDF5", b"\x93NUMPY": "NumPy"}
_ZIPPED = b"PK\x03\x04"


def format_of(path: Path, option: str) -> str | None:
    """FITS, HDF5 or NumPy. Text and raw floats have no signature."""
    start = first_bytes(path, option, 8)
    if start.startswith(_ZIPPED):
        return "NumPy" if is_archive(path, option) else "FITS"
    return next((name for mark, name in _SIGNATURES.items() if start.startswith(mark)), None)


def _read_text(path: Path, option: str) -> list[Part]:
    where, (whole, wanted) = where_is(path, option), split_extension(path)
    try:
        rows = read_rows(whole, option)
    except EclipseError:
        if ".fit" in whole.name.lower():
            return read_fits(path, option)  # which says what is wrong with it as FITS
        raise
    if wanted:
        raise EclipseError(f"{where} names an extension, but is a text file. Remove it.")
    return [
        held(where, "text", [rows.values], comments=rows.header, lines=rows.lines, bare=rows.bare)
    ]


def read_parts(origin: Path | np.ndarray, option: str) -> list[Part]:
    """Every part of an input, or the one that its path names in brackets."""
    if isinstance(origin, np.ndarray):
        return [held(where_is(origin, option), "array", [np.asarray(origin)])]
    kind = format_of(origin, option)
    if kind is None:
        return _read_text(origin, option)
    return read_fits(origin, option) if kind == "FITS" else read_archive(origin, option, kind)


def only_matrix(parts: Sequence[Part], where: str) -> Part | None:
    """The part that is a matrix: the first FITS image, or the only such array of an archive."""
    found = [part for part in parts if any(len(array.shape) > 1 for array in part.arrays)]
    names = [array.name for part in found for array in part.arrays]
    if names[1:] and found[0].format != "FITS":
        raise EclipseError(
            f"{where} holds the arrays {', '.join(names)}. End the path in the one that is the "
            f"matrix, such as [{names[0]}]."
        )
    if found and found[0].index is not None:
        why = "the first matrix, or as the path asks"
        note(where, "extension", f"extension {found[0].index}", why)
    return found[0] if found else None
