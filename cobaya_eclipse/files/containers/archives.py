"""NumPy's and HDF5's files of named arrays.

The arrays of one group that have one length make a part. Single values and attributes are its
cards, as is the group `wcs` in which pixell keeps a map's geometry.
"""

import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import EclipseError
from ...options.checks import split_extension
from ..labels import Word, parse_label
from ..opening import is_compressed, open_bytes, reporting_damage, where_is
from .part import INHERITED, Array, Key, Part, no_such_part

# The names that scripts give to FITS's cards.
_ALIASES = {"UNIT": "UNITS", "COORD": "COORDSYS", "ORDER": "ORDERING", "NESTED": "NEST"}
_UNITS = ("BUNIT", "UNITS")
_AXES = (Word.MULTIPOLE, Word.FREQUENCY, Word.WAVENUMBER, Word.WAVELENGTH, Word.PIXEL)
# FITS's own reader applies such scalings. These formats have no rule for them, so only their
# neutral values pass.
_SCALINGS = {"BSCALE": 1, "SCALE_FACTOR": 1, "BZERO": 0, "ADD_OFFSET": 0}
# Nor for a list that names the planes, unless they are in the usual order.
_LISTS_OF_PLANES, _USUAL_PLANES = ("COLUMNS", "COMPONENTS", "STOKES"), ("IQU", "TQU", "QU")
# The array of a .npy file has no name, and is kept under this one.
_NAMELESS = ""


@dataclass(frozen=True)
class _Member:
    """An array at `address`, or with `record` one field of an array of records."""

    address: str
    record: str
    array: Array
    cards: Mapping[str, Any]

    @property
    def group(self) -> str:
        return self.address if self.record else self.address.rpartition("/")[0]


@contextmanager
def _opened(path: Path, option: str, kind: str) -> Iterator[Any]:
    """A mapping from addresses to arrays. Nothing in it is ever unpickled."""
    with reporting_damage(path, option, kind), open_bytes(path, option) as file:
        if kind == "HDF5":
            import h5py

            with h5py.File(file, "r") as opened:
                yield opened
        elif file.read(2) == b"PK":
            file.seek(0)
            with np.load(file, allow_pickle=False) as opened:
                yield opened
        elif is_compressed(path, option):
            file.seek(0)
            yield {_NAMELESS: np.lib.format.read_array(file, allow_pickle=False)}
        else:
            yield {_NAMELESS: np.lib.format.open_memmap(split_extension(path)[0], "r")}


@dataclass(frozen=True, kw_only=True, eq=False)
class _Arrays(Part):
    path: Path
    option: str
    members: Sequence[_Member]

    def load(self, keys: Sequence[Key]) -> list[np.ndarray]:
        with _opened(self.path, self.option, self.format) as file:
            members = {which: self.members[which] for which, _ in keys}
            stored = {which: file[member.address] for which, member in members.items()}
            stored |= {
                i: stored[i][member.record] for i, member in members.items() if member.record
            }
            return [np.asarray(stored[which][place]) for which, place in keys]


def _as_cards(stated: Mapping[str, Any]) -> dict[str, Any]:
    cards = {}
    for key, value in stated.items():
        value = np.asarray(value).item() if np.size(value) == 1 else None
        value = value.decode("utf-8", "replace") if isinstance(value, bytes) else value
        if isinstance(value, str | int | float):
            cards[_ALIASES.get(key.upper(), key.upper())] = value
    if "NEST" in cards:
        nested = str(cards["NEST"]).upper() in ("TRUE", "T", "1", "1.0")
        cards.setdefault("ORDERING", "NESTED" if nested else "RING")
    return cards


def _check_understood(stated: Mapping[str, Any], where: str) -> None:
    for key, value in stated.items():
        is_list = key.upper() in _LISTS_OF_PLANES and np.size(value) > 1
        words = "".join(np.ravel(value).astype(str)).upper() if is_list else ""
        reorders = set(words) <= set("ITQU") and words not in ("", *_USUAL_PLANES)
        if reorders or (key.upper() in _SCALINGS and np.any(value != _SCALINGS[key.upper()])):
            raise EclipseError(
                f"{where} has {key} = {value}, which is not understood and could change its "
                "values. Write them as they are, with each named or in the order I, Q, U."
            )


def _zipped_layout(file: Any, name: str) -> tuple[tuple[int, ...], np.dtype]:
    """The shape and the type of an array in a .npz file, without reading its values."""
    with file.zip.open(f"{name}.npy") as member:
        first = np.lib.format.read_magic(member) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
        shape, _, dtype = read(member)
    return shape, dtype


def _contents(file: Any, kind: str) -> tuple[dict[str, Any], dict[str, dict[str, Any]]]:
    """The shape and type of each array, and the attributes of each array and group."""
    if kind == "HDF5":
        nodes: dict[str, Any] = {"": file}
        file.visititems(nodes.__setitem__)  # which follows no link to another file
        layouts = {
            at: (n.shape, n.dtype)
            for at, n in nodes.items()
            if getattr(n, "shape", None) is not None
        }
        return layouts, {address: dict(node.attrs) for address, node in nodes.items()}
    if _NAMELESS in file:
        return {_NAMELESS: (file[_NAMELESS].shape, file[_NAMELESS].dtype)}, {}
    return {name: _zipped_layout(file, name) for name in file.files}, {}


def _members(file: Any, kind: str, where: str) -> list[_Member]:
    layouts, stated = _contents(file, kind)
    members = []
    for address, (shape, dtype) in layouts.items():
        group, _, name = address.rpartition("/")
        if dtype.hasobject and kind != "HDF5":
            raise EclipseError(
                f"{where} holds Python objects in {name!r}, which are not safe to read. Save "
                "only arrays of numbers, and text, with numpy.savez."
            )
        if shape == ():
            owner = group.rpartition("/")[0] if group.rpartition("/")[2] == "wcs" else group
            stated.setdefault(owner, {})[name] = file[address][()]
    for attributes in stated.values():
        _check_understood(attributes, where)
    for address, (shape, dtype) in layouts.items():
        steps = address.split("/")
        cards: dict[str, Any] = {}
        for depth in range(len(steps) + 1):
            cards |= _as_cards(stated.get("/".join(steps[:depth]), {}))
        unit = str(cards.get("BUNIT", cards.get("UNITS", "")))
        for record in dtype.names or [""]:
            own = dtype[record] if record else dtype
            array = Array(record or steps[-1], unit, (*shape, *own.shape), own.base.kind)
            members += [_Member(address, record, array, cards)] * array.is_real
    return members


def _part(index: int, members: list[_Member], path: Path, option: str, kind: str) -> _Arrays:
    cards = {
        key: value for member in members for key, value in member.cards.items() if key not in _UNITS
    }
    remarks = str(cards.get("CONVENTION", "")), "squared" * (cards.get("SQUARED") is True)
    name = members[0].group if members[1:] else members[0].address
    return _Arrays(
        where=where_is(path, option),
        format=kind,
        arrays=[member.array for member in members],
        index=None if members[0].address == _NAMELESS else index,
        name=name,
        cards=cards,
        comments=list(filter(None, remarks)),
        path=path,
        option=option,
        members=members,
    )


def _narrowed(part: _Arrays, wanted: str) -> _Arrays | None:
    """The part if it is the one wanted, or that array of it with any axis that goes with it."""
    if wanted in (str(part.index), part.name.upper(), part.members[0].group.upper()):
        return part
    named = [m for m in part.members if wanted in (m.address.upper(), m.array.name.upper())]
    axes = [m for m in part.members if m not in named and parse_label(m.array.name).has(*_AXES)]
    if not named:
        return None
    return _part(part.index or 0, axes + named, part.path, part.option, part.format)


def is_archive(path: Path, option: str) -> bool:
    """Whether a zipped file is NumPy's. Another may hold a FITS file."""
    with (
        reporting_damage(path, option, "NumPy"),
        open_bytes(path, option) as file,
        zipfile.ZipFile(file) as zipped,
    ):
        return all(name.endswith(".npy") for name in zipped.namelist())


def read_archive(path: Path, option: str, kind: str) -> list[Part]:
    """The parts of a NumPy or HDF5 file, or the group or the array that its path names."""
    where, wanted = where_is(path, option), split_extension(path)[1]
    alike: dict[tuple[str, int], list[_Member]] = {}
    with _opened(path, option, kind) as file:
        for member in _members(file, kind, where):
            alike.setdefault((member.group, max(member.array.shape)), []).append(member)
    parts = [_part(i, members, path, option, kind) for i, members in enumerate(alike.values())]
    names = [(part.index, member.address) for part in parts for member in part.members]
    if wanted is not None:
        parts = [found for part in parts if (found := _narrowed(part, wanted.upper().strip("/")))]
        if not parts:
            raise no_such_part(where, 0, names)
    for part in parts:
        for key in set(INHERITED) - set(_UNITS):
            if len({member.cards[key] for member in part.members if key in member.cards}) > 1:
                raise EclipseError(
                    f"{where} has arrays that differ in {key}. Name one, as in "
                    f'"{split_extension(path)[0]}[{part.members[0].address}]".'
                )
    return [*parts]
