"""FITS files. Each extension is a part."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...options.checks import split_extension
from ..opening import reporting_damage, where_is
from .part import INHERITED, Array, Key, Part, no_such_part
from .plain_table import PlainTable

# NumPy's letter for each of FITS's types that are real numbers.
_KINDS = {"L": "b", **dict.fromkeys("BIJK", "i"), **dict.fromkeys("EDF", "f")}
_NO_CARD = re.compile(r"T(TYPE|FORM|UNIT)\d+|COMMENT|HISTORY|")


@contextmanager
def _opened(path: Path, option: str) -> Iterator[Any]:
    """The HDUs of a file. Damage met inside the block is reported too."""
    from astropy.io import fits

    whole = split_extension(path)[0]
    with reporting_damage(path, option), open(whole, "rb") as file, fits.open(file) as hdus:
        yield hdus


@dataclass(frozen=True, kw_only=True, eq=False)
class Extension(Part):
    """`plain` reads a table without astropy, where that can be done."""

    path: Path
    option: str
    is_image: bool
    plain: PlainTable | None

    def load(self, keys: Sequence[Key]) -> list[np.ndarray]:
        if self.plain:
            columns = self.plain.columns(self.path, self.option)
            return [columns[which] for which, _ in keys]
        with _opened(self.path, self.option) as hdus:
            hdu = hdus[self.index]
            if self.is_image:
                return [np.asarray(hdu.section[(*at, ...)] if at else hdu.data) for _, at in keys]
            names = [f"TTYPE{i + 1}" for i in range(len(self.arrays))]
            if len({hdu.header.get(key) for key in names} - {None, ""}) < len(names):
                hdu.header.update({key: key for key in names})  # astropy needs unique names
            return [self._with_gaps(which, hdu.data.field(which)) for which, _ in keys]

    def _with_gaps(self, which: int, values: np.ndarray) -> np.ndarray:
        """A column of whole numbers has TNULL where it has no value."""
        null = self.cards.get(f"TNULL{which + 1}")
        has_gaps = values.dtype.kind in "iu" and null and (values == null).any()
        return np.where(values == null, np.nan, values) if has_gaps else np.asarray(values)


def _cards(header: Any) -> dict[str, Any]:
    from astropy.io import fits

    cards = {}
    for key in header:
        with suppress(fits.VerifyError):  # a card that cannot be parsed says nothing
            if not _NO_CARD.fullmatch(key) and isinstance(header[key], str | int | float):
                cards[key.upper()] = header[key]
    return {key: value for key, value in cards.items() if value != ""}


def _arrays(hdu: Any) -> list[Array]:
    header = hdu.header
    if hdu.is_image:
        return [Array("", "", tuple(hdu.shape), "f")] if header["NAXIS"] else []
    arrays, first = [], 0 if "TUNIT0" in header else 1  # TOAST numbers its units from 0
    for i in range(header["TFIELDS"] if header.get("XTENSION") in ("BINTABLE", "TABLE") else 0):
        repeat, code = re.findall(r"(\d*)(\w)", str(header[f"TFORM{i + 1}"]))[0]
        name = str(header.get(f"TTYPE{i + 1}") or "").strip()
        unit = str(header.get(f"TUNIT{i + 1}") or header.get(f"TUNIT{i + first}") or "")
        shape = (header["NAXIS2"] * int(repeat or 1),)
        arrays.append(Array(name, unit, shape, _KINDS.get(code.upper(), "O")))
    return arrays


def read_fits(path: Path, option: str) -> list[Part]:
    """The extension that the path names, by its number from 0 or its name; else all of them."""
    where, wanted = where_is(path, option), split_extension(path)[1]
    with _opened(path, option) as hdus:
        chosen = [
            (i, hdu)
            for i, hdu in enumerate(hdus)
            if wanted is None or wanted.upper() in (str(i), hdu.name.upper())
        ]
        if wanted is not None and len(chosen) != 1:
            raise no_such_part(where, len(chosen), [(i, hdu.name) for i, hdu in enumerate(hdus)])
        primary = {key: value for key, value in _cards(hdus[0].header).items() if key in INHERITED}
        return [
            Extension(
                where=where,
                format="FITS",
                arrays=_arrays(hdu),
                index=i,
                name=str(hdu.header.get("EXTNAME") or "").strip(),
                cards=primary | _cards(hdu.header),
                comments=[*map(str, hdu.header.get("COMMENT", []))],
                path=path,
                option=option,
                is_image=hdu.is_image,
                plain=PlainTable.of(hdu),
            )
            for i, hdu in chosen
        ]
