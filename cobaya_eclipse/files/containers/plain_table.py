"""Direct access to a FITS table of plain floats.

Astropy reaches a table by parsing every header before it, so the time to read a
file of many maps in batches would grow as the square of their number.
"""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...options.checks import split_extension
from ..opening import reporting_damage


@dataclass(frozen=True)
class PlainTable:
    offset: int
    rows: int
    row: np.dtype

    @classmethod
    def of(cls, hdu: Any) -> "PlainTable | None":
        """None for a table that is compressed, scaled, or not all floats."""
        header, place = hdu.header, hdu.fileinfo()
        if header.get("XTENSION") != "BINTABLE" or place["file"].compression:
            return None
        if any(key.startswith(("TSCAL", "TZERO", "TDIM")) for key in header):
            return None
        fields = []
        for i in range(header["TFIELDS"]):
            form = re.fullmatch(r"([1-9]\d*)?([ED])", str(header[f"TFORM{i + 1}"]))
            if not form:
                return None
            fields.append((str(i), ">f4" if form[2] == "E" else ">f8", (int(form[1] or 1),)))
        row = np.dtype(fields)
        whole = 0 < row.itemsize == header["NAXIS1"]
        return cls(place["datLoc"], header["NAXIS2"], row) if whole else None

    def columns(self, path: Path, option: str) -> list[np.ndarray]:
        """Views of the file, which read it as they are used."""
        with reporting_damage(path, option):
            data = np.asarray(
                np.memmap(split_extension(path)[0], self.row, "r", self.offset, self.rows)
            )
        return [data[name] for name in self.row.names or ()]
