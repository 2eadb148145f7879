"""Checks of single values. Each returns the value tidied, or says what it should be."""

import difflib
import glob
import math
import os
import re
from collections.abc import Callable, Mapping
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import EclipseError

# Raises ValueError with the words that complete "it must be ...".
Check = Callable[[Any], Any]


def nearest(name: object, known: Any, cutoff: float = 0.6) -> str | None:
    """The known name most like this one, in any case, if one is like enough."""
    spelt: dict[str, str] = {right.lower(): right for right in known}
    near = difflib.get_close_matches(str(name).lower(), spelt, n=1, cutoff=cutoff)
    return spelt[near[0]] if near else None


def unknown(kind: str, name: object, known: Any) -> EclipseError:
    """The error for a misspelt name, with the nearest right one."""
    near = nearest(name, known)
    mend = f"Did you mean {near}?" if near else "Remove it."
    return EclipseError(f"Unknown {kind} {name!r}. {mend}")


def checked(name: str, value: Any, check: Check) -> Any:
    """The tidied value of an option or an argument, or an error that names it."""
    try:
        return check(value)
    except ValueError as wanted:
        shown = "an array" if isinstance(value, np.ndarray) else repr(value)[:80]
        raise EclipseError(f"{name} is {shown}, but must be {wanted}.") from None


def split_extension(path: Path) -> tuple[Path, str | None]:
    """The file and the extension of `sky.fits[2]` or `sky.fits[BEAM]`."""
    match = re.fullmatch(r"(.+)\[\s*([^\[\]]+?)\s*\]", path.name)
    if not match or os.path.exists(path):
        return path, None
    return path.with_name(match[1]), match[2]


def number(low: float, high: float = math.inf, whole: bool = False, finite: bool = True) -> Check:
    def check(value: Any) -> float:
        real = isinstance(value, Real) and not isinstance(value, bool)
        if real and (math.isfinite(value) or not finite) and low <= value <= high:
            if not whole:
                return float(value)
            if value == int(value):
                return int(value)
        kind = "a whole number" if whole else "a number"
        bounds = f"from {low} to {high}" if high < math.inf else f"of at least {low}"
        negative = " (not negative)" if real and value < 0 == low else ""
        raise ValueError(f"{kind} {bounds}{negative}")

    return check


def choice(*allowed: str) -> Check:
    def check(value: Any) -> str:
        for name in allowed:
            if isinstance(value, str) and value.strip().lower() == name.lower():
                return name
        raise ValueError("one of " + ", ".join(allowed))

    return check


def instance(kind: Any, wanted: str) -> Check:
    def check(value: Any) -> Any:
        if not isinstance(value, kind):
            raise ValueError(wanted)
        return value

    return check


def list_of(item: Check, *lengths: int) -> Check:
    def check(value: Any) -> list[Any]:
        items = list(value) if isinstance(value, list | tuple) else [value]
        if not items or (lengths and len(items) not in lengths):
            raise ValueError(f"a list of {' or '.join(map(str, lengths)) or 'one or more'} values")
        return [item(one) for one in items]

    return check


def path(value: Any) -> Path:
    if not isinstance(value, str | os.PathLike) or not str(value).strip():
        raise ValueError("the path of a file")
    return Path(os.path.expanduser(value))


def source(value: Any) -> Path | np.ndarray:
    if not isinstance(value, np.ndarray):
        return path(value)
    if value.dtype.kind not in "biuf":
        raise ValueError("an array of real numbers")
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value.astype(float), np.nan)
    return value


def source_or_false(value: Any) -> Path | np.ndarray | bool:
    return value if value is False else source(value)


def maps(value: Any) -> list[Path | np.ndarray]:
    sources = list_of(source)(value)
    if len(sources) > 1 and all(np.ndim(one) == 1 for one in sources):
        return [np.array(sources)]  # [T, Q, U], as healpy returns them
    found: list[Path | np.ndarray] = []
    for one in sources:
        matches = []
        if isinstance(one, Path) and "*" in str(one) and not one.exists():
            matches = sorted(glob.glob(str(one)))
            pattern, extension = split_extension(one)
            if extension and not matches:
                matches = [f"{name}[{extension}]" for name in sorted(glob.glob(str(pattern)))]
        found += [Path(match) for match in matches] or [one]
    return found


def switch_or_path(value: Any) -> bool | Path:
    return value if isinstance(value, bool) else path(value)


def column(value: Any) -> int | str:
    return value if isinstance(value, str) else int(number(1, whole=True)(value))


def bins(value: Any) -> Any:
    if isinstance(value, str | os.PathLike):
        return path(value)
    if isinstance(value, list | tuple | np.ndarray | range):
        return list_of(number(0, whole=True))(list(value))
    return number(1, whole=True)(value)


def roles(*known: str) -> Check:
    """A mapping from some of the known names to a parameter's name, a number or null."""

    def check(value: Any) -> dict[str, str | float | None]:
        if not isinstance(value, Mapping):
            raise ValueError(f"a mapping such as {{{known[0]}: my_{known[0]}}}")
        for name in value:
            if name not in known:
                raise unknown(f"nuisance parameter (there are {', '.join(known)})", name, known)
        return {
            name: one if one is None or isinstance(one, str) else number(-1e6, 1e6)(one)
            for name, one in value.items()
        }

    return check


def mapping(kind: str, known: Mapping[str, Check]) -> Check:
    """Cobaya lets a misspelt key pass inside an option, so it is caught here."""

    def check(value: Any) -> dict[str, Any]:
        if not isinstance(value, Mapping):
            raise ValueError(f"a mapping with some of the keys {', '.join(known)}")
        for name in value:
            if name not in known:
                raise unknown(f"key of {kind}:", name, known)
        given = {name: one for name, one in value.items() if one is not None}
        return {name: checked(f"{kind}: {name}", one, known[name]) for name, one in given.items()}

    return check


def label(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise ValueError("a name or a whole number")
    return str(value)


def matrix(value: Any) -> Any:
    return value if hasattr(value, "tocsr") else source(value)


TEXT = instance(str, "text")
SWITCH = instance(bool, "true or false")
LEVEL = number(0)
COUNT = number(0, whole=True)
MULTIPOLE = number(2, whole=True)
