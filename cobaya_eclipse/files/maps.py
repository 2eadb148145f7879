"""Stokes maps: which columns they are, their units and their sign convention."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

import numpy as np

from ..errors import EclipseError
from ..runtime.doubts import doubt
from . import units
from .bandpass import Band
from .healpix import Source, question_unused, table_hdu, write_tables
from .notes import note
from .planes import Column

# Skies are written in tables of this many. A FITS table has at most 999 columns, and each table is
# held in memory whole.
MAPS_PER_TABLE = 50


@dataclass(frozen=True)
class Sky:
    """The columns of one sky, and the factors that take them to uK and COSMO.

    A Stokes map that has no column is zero.
    """

    source: Source
    columns: tuple[Column | None, ...]
    factors: tuple[float, ...]

    def __post_init__(self) -> None:
        for column in filter(None, self.columns):
            self.source.require_sky(column)


def _by_name(source: Source) -> list[dict[str, Column]]:
    """A later table adds numbered skies, as in T51 Q51 U51, or Stokes maps that were missing."""
    skies: dict[str, dict[str, Column]] = {}
    for table, columns in groupby(source.columns, lambda column: column.table):
        own: dict[str, dict[str, Column]] = {}
        for column in columns:
            stokes, number = column.label.stokes, column.label.number
            if stokes and own.setdefault(number, {}).setdefault(stokes, column) != column:
                return []
        for number, sky in own.items():
            if not (earlier := skies.setdefault(number, {})).keys() & sky.keys():
                earlier |= sky
            elif number:
                return []
            else:
                question_unused(source, table)
    return list(skies.values())


def _by_position(source: Source) -> list[dict[str, Column]]:
    columns = source.columns
    if len(columns) == 1:
        return [{"T": columns[0]}]
    order = "QU" if len(columns) == 2 else "TQU"
    if len(columns) % len(order) or not all(c.label.is_placeholder for c in columns):
        return []
    groups = [
        dict(zip(order, columns[i : i + len(order)], strict=True))
        for i in range(0, len(columns), len(order))
    ]
    doubt(
        "%s does not name its columns: read as %d map(s) of %s.",
        source,
        len(groups),
        ", ".join(order),
    )
    return groups


def stokes_columns(source: Source) -> list[dict[str, Column]]:
    """For each sky of a source, the columns that it has of T, Q and U."""
    return _by_name(source) or _by_position(source)


def choose_columns(
    source: Source, stokes: str, chosen: Sequence[int | str] | None, option: str
) -> list[tuple[Column, ...]]:
    """The columns of these Stokes parameters, for each sky."""
    if chosen is None:
        groups = stokes_columns(source)
    else:
        order = "TQU" if len(chosen) == 3 else stokes
        found = [source.find(name, option) for name in chosen]
        fits = len(set(found)) == len(found) == len(order)
        groups = [dict(zip(order, found, strict=True))] if fits else []
    if not groups or any(s not in group for group in groups for s in stokes):
        raise EclipseError(
            f"{source}: cannot tell which columns are {', '.join(stokes)}; it has "
            f"{source.listing()}. Set {option} to {len(stokes)} different names or "
            "numbers, name an extension in the path, or change `fields`."
        )
    return [tuple(group[s] for s in stokes) for group in groups]


def find_skies(
    source: Source,
    stokes: str,
    chosen: Sequence[int | str] | None,
    given_units: str | None,
    labels: tuple[str, str] = ("map_columns", "units"),
    band: Band | None = None,
) -> list[Sky]:
    skies = []
    groups = choose_columns(source, stokes, chosen, labels[0])
    for columns in groups:
        source.require_sky(columns[0])  # before its units, which are then those of a weight
        factors = tuple(
            units.resolve(column.unit, given_units, labels[1], str(source), 1, band)
            * source.sign(s)
            for s, column in zip(stokes, columns, strict=True)
        )
        skies.append(Sky(source, columns, factors))
    why = f"by {labels[0]}" if chosen else "by name" if _by_name(source) else "by position"
    found = ", ".join(f"{s} = {c.name}" for s, c in zip(stokes, groups[0], strict=True))
    note(source, "columns", found + f", and {len(skies) - 1} more skies" * (len(skies) > 1), why)
    if "U" in stokes:
        convention, why = source.convention()
        note(source, "convention", convention + ", so U changes sign" * (convention == "IAU"), why)
    return skies


def read_skies(skies: Sequence[Sky]) -> Iterator[tuple[Sky, np.ndarray]]:
    """Each sky with its (Stokes, pixels) maps, in the pixels of its source."""
    for _, run in groupby(skies, lambda sky: id(sky.source)):
        group = list(run)
        maps = group[0].source.read([column for sky in group for column in sky.columns if column])
        for sky in group:
            stokes = np.zeros((len(sky.factors), sky.source.size))
            for row, column, factor in zip(stokes, sky.columns, sky.factors, strict=True):
                if column:
                    np.multiply(next(maps), factor, out=row)
            yield sky, stokes


def write_skies(
    path: Path,
    batches: Iterable[np.ndarray],
    stokes: str,
    frame: str | None,
    numbered: bool,
    **cards: object,
) -> None:
    """Write batches of (maps, Stokes, npix) in uK, a table for each."""

    def tables() -> Iterator[object]:
        count = 0
        for batch in batches:
            columns = {}
            for maps in batch:
                count += 1
                for s, values in zip(stokes.replace("T", "I"), maps, strict=True):
                    columns[f"{s}_STOKES" + (f"_{count}" if numbered else "")] = values
            yield table_hdu(columns, "uK_CMB", frame, **cards)

    write_tables(path, tables())
