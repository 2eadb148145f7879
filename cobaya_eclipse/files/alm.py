"""Harmonic coefficients in FITS, as HEALPix and healpy write them."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import EclipseError
from .containers.part import Part
from .containers.reading import read_parts
from .healpix import Source, holds_alm
from .notes import note

# What a file of so many tables is taken to hold. The last of them is always B.
_CONTENTS = {1: "B", 2: "E and B", 3: "T, E and B"}


@dataclass
class AlmSource(Source):
    """Its one part is the table of B, with the columns l^2 + l + m + 1, real and imaginary."""

    @property
    def unit(self) -> str:
        return self.first.arrays[1].unit

    def coefficients(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The l, the m and the complex a_lm of each row."""
        index, real, imaginary = (
            np.ravel(column).astype(float)
            for column in self.first.load([(0, ()), (1, ()), (2, ())])
        )
        if not np.isfinite([index, real, imaginary]).all():
            raise EclipseError(f"{self} holds NaN or infinity. Correct those coefficients.")
        ell = np.sqrt(np.maximum(index - 1, 0)).astype(int)
        m = index - 1 - ell * (ell + 1)
        if not len(index) or (m < 0).any() or (m % 1).any() or len(np.unique(index)) < len(index):
            raise EclipseError(
                f"{self} does not number its rows as l^2 + l + m + 1, with each m from 0 to l at "
                "most once. Write it with healpy.write_alm."
            )
        return ell, m.astype(int), real + 1j * imaginary


def describe_alm(origin: Path | np.ndarray, option: str) -> AlmSource | None:
    """None for an input that holds no coefficients."""
    tables: Sequence[Part] = list(filter(holds_alm, read_parts(origin, option)))
    if not tables:
        return None
    source = AlmSource(origin, option, parts={tables[-1].index or 0: tables[-1]})
    if len(tables) not in _CONTENTS:
        raise EclipseError(
            f"{source} has {len(tables)} tables of coefficients. End the path in that of B, such "
            "as [3]."
        )
    why = f"as the file's {len(tables)} table(s) are taken for {_CONTENTS[len(tables)]}"
    note(source, "extension", f"B coefficients in extension {tables[-1].index}", why)
    source.settle_cards()
    return source
