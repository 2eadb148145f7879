"""Checks of single values. Each returns the value tidied, or says what it should be."""

import difflib
import glob
import math
import os
import re
import zipfile
from collections.abc import Callable, Iterable, Mapping
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Protocol, TypeAlias, TypeVar, cast, runtime_checkable

import numpy as np

from ..errors import EclipseError

T = TypeVar("T")
# Raises ValueError with the words that complete "it must be ...".
Check: TypeAlias = Callable[[object], T]
# A file, or an array that stands in for it.
Given: TypeAlias = Path | np.ndarray
# No option means anything beyond these, and powers of smaller numbers do not overflow. A seed may
# have 128 bits.
_LARGEST, _LARGEST_WHOLE = 1e18, 2**128


@runtime_checkable
class SparseMatrix(Protocol):
    def tocsr(self) -> Any: ...


def nearest(name: object, known: Iterable[str], cutoff: float = 0.6) -> str | None:
    """The known name most like this one, in any case, if one is like enough."""
    spelt: dict[str, str] = {right.lower(): right for right in known}
    near = difflib.get_close_matches(str(name).lower(), spelt, n=1, cutoff=cutoff)
    return spelt[near[0]] if near else None


def unknown(kind: str, name: object, known: Iterable[str]) -> EclipseError:
    """The error for a misspelt name, with the nearest right one."""
    near = nearest(name, known)
    mend = f"Did you mean {near}?" if near else "Remove it."
    return EclipseError(f"Unknown {kind} {name!r}. {mend}")


def _shown(value: object) -> str:
    if isinstance(value, int) and abs(value) > _LARGEST_WHOLE:
        return "a vast number"
    return "an array" if isinstance(value, np.ndarray) else repr(value)[:80]


def checked(name: str, value: object, check: Check[T]) -> T:
    """The tidied value of an option or an argument, or an error that names it."""
    try:
        return check(value)
    except ValueError as wanted:
        raise EclipseError(f"{name} is {_shown(value)}, but must be {wanted}.") from None


def split_extension(path: Path) -> tuple[Path, str | None]:
    """The file and the extension of `sky.fits[2]` or `sky.fits[BEAM]`."""
    match = re.fullmatch(r"(.+)\[\s*([^\[\]]+?)\s*\]", path.name)
    if not match or os.path.exists(path):
        return path, None
    return path.with_name(match[1]), match[2]


def is_sparse_archive(path: Path) -> bool:
    """Whether scipy.sparse.save_npz wrote a file. A damaged .npz file is taken for one."""
    try:
        with zipfile.ZipFile(path) as zipped:
            return {"format.npy", "shape.npy"} <= {*zipped.namelist()}
    except (OSError, ValueError, NotImplementedError, zipfile.BadZipFile):
        return path.suffix.lower() == ".npz"


def _in_range(value: object, low: float, high: float, whole: bool, finite: bool = True) -> float:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    largest = _LARGEST_WHOLE if whole else _LARGEST
    if is_number and largest < abs(cast(float, value)) < math.inf:
        raise ValueError(f"a number from {low} to {min(high, largest):g}")
    real = float(cast(float, value)) if is_number else math.nan
    allowed = low <= real <= high and (math.isfinite(real) or not finite)
    if allowed and (not whole or real.is_integer()):
        return real
    kind = "a whole number" if whole else "a number"
    bounds = f"from {low} to {high}" if high < math.inf else f"of at least {low}"
    raise ValueError(f"{kind} {bounds}{' (not negative)' if real < 0 == low else ''}")


def number(low: float, high: float = math.inf, finite: bool = True) -> Check[float]:
    return lambda value: _in_range(value, low, high, False, finite)


def whole_number(low: int, high: float = math.inf) -> Check[int]:
    def check(value: object) -> int:
        real = _in_range(value, low, high, True)
        return int(value if isinstance(value, Integral) else real)  # a seed may pass 2^53

    return check


def choice(*allowed: str) -> Check[str]:
    def check(value: object) -> str:
        for name in allowed:
            if isinstance(value, str) and value.strip().lower() == name.lower():
                return name
        raise ValueError("one of " + ", ".join(allowed))

    return check


def _instance(kind: type[T], wanted: str) -> Check[T]:
    def check(value: object) -> T:
        if not isinstance(value, kind):
            raise ValueError(wanted)
        return value

    return check


def any_mapping(wanted: str) -> Check[Mapping[str, object]]:
    def check(value: object) -> Mapping[str, object]:
        if not isinstance(value, Mapping):
            raise ValueError(wanted)
        return value

    return check


def list_of(item: Check[T], *lengths: int) -> Check[list[T]]:
    def check(value: object) -> list[T]:
        items = list(value) if isinstance(value, list | tuple) else [value]
        if not items or (lengths and len(items) not in lengths):
            raise ValueError(f"a list of {' or '.join(map(str, lengths)) or 'one or more'} values")
        return [item(entry) for entry in items]

    return check


def path(value: object) -> Path:
    if not isinstance(value, str | os.PathLike) or not str(value).strip() or "\0" in str(value):
        raise ValueError("the path of a file")
    return Path(os.path.expanduser(value))


def source(value: object) -> Given:
    if not isinstance(value, np.ndarray):
        return path(value)
    if value.dtype.kind not in "biuf":
        raise ValueError("an array of real numbers")
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value.astype(float), np.nan)
    return value


def source_or_false(value: object) -> Given | bool:
    return value if value is False else source(value)


def maps(value: object) -> list[Given]:
    sources = list_of(source)(value)
    if len(sources) > 1 and all(
        isinstance(entry, np.ndarray) and entry.ndim == 1 for entry in sources
    ):
        if len({np.shape(cast(np.ndarray, entry)) for entry in sources}) > 1:
            raise ValueError("T, Q and U maps of one length")
        return [np.array(sources)]  # [T, Q, U], as healpy returns them
    found: list[Given] = []
    for entry in sources:
        matches = []
        if isinstance(entry, Path) and "*" in str(entry) and not entry.exists():
            matches = sorted(glob.glob(str(entry)))
            pattern, extension = split_extension(entry)
            if extension and not matches:
                matches = [f"{name}[{extension}]" for name in sorted(glob.glob(str(pattern)))]
        found += [Path(match) for match in matches] or [entry]
    return found


def switch_or_path(value: object) -> bool | Path:
    return value if isinstance(value, bool) else path(value)


def column(value: object) -> int | str:
    return value if isinstance(value, str) else whole_number(1)(value)


def bins(value: object) -> Path | list[int] | int:
    if isinstance(value, str | os.PathLike):
        return path(value)
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, list | tuple | range):
        return list_of(whole_number(0))(list(value))
    return whole_number(1)(value)


def roles(*known: str) -> Check[dict[str, str | float | None]]:
    """A mapping from some of the known names to a parameter's name, a number or null."""

    def check(value: object) -> dict[str, str | float | None]:
        if not isinstance(value, Mapping):
            raise ValueError(f"a mapping such as {{{known[0]}: my_{known[0]}}}")
        for name in value:
            if name not in known:
                raise unknown(f"nuisance parameter (there are {', '.join(known)})", name, known)
        found = {
            name: setting
            if setting is None or isinstance(setting, str)
            else number(-1e6, 1e6)(setting)
            for name, setting in value.items()
        }
        if found.get("calibration") == 0:
            raise ValueError("without a calibration of 0, which leaves no sky")
        return found

    return check


def mapping(kind: str, known: Mapping[str, Check[object]]) -> Check[dict[str, object]]:
    """Cobaya lets a misspelt key pass inside an option, so it is caught here."""

    def check(value: object) -> dict[str, object]:
        if not isinstance(value, Mapping):
            raise ValueError(f"a mapping with some of the keys {', '.join(known)}")
        for name in value:
            if name not in known:
                raise unknown(f"key of {kind}:", name, known)
        given = {name: setting for name, setting in value.items() if setting is not None}
        return {
            name: checked(f"{kind}: {name}", setting, known[name])
            for name, setting in given.items()
        }

    return check


def label(value: object) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise ValueError("a name or a whole number")
    return str(value)


def matrix(value: object) -> Given | SparseMatrix:
    return value if isinstance(value, SparseMatrix) else source(value)


TEXT = _instance(str, "text")
SWITCH = _instance(bool, "true or false")
LEVEL = number(0)
COUNT = whole_number(0)
MULTIPOLE = whole_number(2)
