"""Beams and pixel window tables."""

import re
from pathlib import Path

import numpy as np

from ..errors import EclipseError
from ..runtime.progress import log
from .opening import is_fits, open_fits
from .text import from_zero, read_table

_MEANING = {
    "L": "L", "ELL": "L", "MULTIPOLE": "L",
    "T": "T", "TT": "T", "I": "T", "TEMPERATURE": "T",
    "P": "P", "POL": "P", "POLARIZATION": "P", "POLARISATION": "P",
    "E": "E", "EE": "E", "GRADIENT": "E", "GRAD": "E", "B": "B", "BB": "B", "CURL": "B",
    "": "ALL", "BEAM": "ALL",
}  # fmt: skip


def _meanings(words: list[str]) -> list[str]:
    plain = [re.sub(r"[\\_^{}$]|^\d+:", "", word.upper()) for word in words]
    found = [_MEANING.get(re.sub(r"^(B(ELL|L)|BEAM)", "", word), "") for word in plain]
    # With no E beside it, a column B is the beam and not the B modes.
    return found if "E" in found else ["ALL" if word == "B" else word for word in found]


def read_beam(path: Path, option: str, fields: str, given: str | None = None) -> np.ndarray:
    """(multipoles, fields) B_l from l = 0. One column serves every field."""
    where, format_option = (f"{option}: {path}", re.sub(r"(2?)$", r"_format\1", option, count=1))
    fits = is_fits(path, option)
    if fits:
        with open_fits(path, option) as hdus:
            headers = [hdus[1].columns.names]
            values = np.array([np.ravel(hdus[1].data.field(n)) for n in headers[0]], float).T
    else:
        table = read_table(path, option)
        values = table.values
        headers = [re.findall(r"[^\s,;\"']+", line) for line in reversed(table.header)]
    count = values.shape[1]
    candidates = [_meanings(words) for words in ([given.split()] if given else headers)]
    columns = next((c for c in candidates if len(c) == count and set(c) - {"L", ""}), None)
    counts_up = bool((np.diff(values[:, 0]) == 1).all())
    if columns is None and not given and count == 1 + counts_up:
        columns = ["L", "ALL"][-count:]
    if columns is None:
        raise EclipseError(
            f"{where} does not say what its {count} columns are. Set {format_option} to "
            'one name for each, such as "l T P", with - for one to skip.'
        )
    if "L" in columns:
        values = from_zero(values[:, columns.index("L")], values, where)
    elif not fits and np.abs(values[0] - 1).min() > 1e-6:
        raise EclipseError(
            f"{where} has no l column and does not start with B_0 = 1, so its first "
            "multipole is unknown. Add an l column."
        )
    beams = [name for name in columns if name not in ("L", "")]
    order = {"T": ["T", "ALL"], "E": ["E", "P", "ALL"], "B": ["B", "P", "E", "ALL"]}
    chosen = [next((n for n in order[f] if n in beams), None) for f in fields]
    if None in chosen and beams == ["T"]:
        log.warning("%s has only a T column, which serves for E and B too.", where)
        chosen = ["T"] * len(fields)
    if None in chosen or len(set(beams)) < len(beams):
        raise EclipseError(
            f"{where} does not have one column for each of {fields}. Set {format_option}."
        )
    return values[:, [columns.index(name or "") for name in chosen]]


def read_pixel_window(path: Path, option: str, fields: str, nside: int) -> np.ndarray:
    """A HEALPix table, as it is."""
    if is_fits(path, option):
        with open_fits(path, option) as hdus:
            stated = hdus[1].header.get("NSIDE", nside)
        if stated != nside:
            raise EclipseError(
                f"{option}: {path} is for Nside {stated}, but the map has Nside {nside}. "
                "Give that table, or pixwin: true."
            )
    return read_beam(path, option, fields)
