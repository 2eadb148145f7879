"""The options of the likelihoods: defaults from options.yaml, and their checks."""

import difflib
import glob
import hashlib
import json
import math
import os
from collections.abc import Callable, Iterator, Mapping
from functools import cache, cached_property
from importlib import resources
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from .errors import EclipseError
from .spectra import SPECTRA

Check = Callable[[Any], Any]

BEAM = ("fwhm_arcmin", "beam", "beam_format")
NOISE = (
    "noise_uK_arcmin", "noise_pol_uK_arcmin", "noise_map", "noise_type", "noise_columns",
    "noise_covariance", "noise_units", "noise_spectrum", "noise_spectrum_format",
)  # fmt: skip
_PER_MAP = (("map",), ("map_columns",), ("units",), BEAM, NOISE)
# All that still applies when a saved product stands in for the data.
_WITH_PRODUCT = {
    "product", "bins", "bin_weights", "form", "spectra", "ell_range", "cosmology", "cache",
}  # fmt: skip
# Keys of a block that concern Cobaya or the theory, and not the data.
NOT_DATA = {
    "class", "python_path", "params", "type", "speed", "stop_at_error", "version", "delay",
    "input_params", "output_params", "input_params_prefix", "output_params_prefix",
    "requires", "provides", "external", "renames", "packages_path", "input_hash", "theory_lmax",
}  # fmt: skip
_FILES = (
    "map", "map2", "product", "mask", "mask_pol", "bins", "beam", "beam2", "pixwin",
    "noise_map", "noise_map2", "noise_covariance", "noise_covariance2", "noise_spectrum",
    "noise_spectrum2", "templates", "fiducial",
)  # fmt: skip


def defaults_text() -> str:
    return resources.files(__package__).joinpath("options.yaml").read_text("utf-8")


@cache
def defaults() -> dict[str, Any]:
    return dict(yaml.load(defaults_text(), getattr(yaml, "CSafeLoader", yaml.SafeLoader)))


def _number(low: float, high: float = math.inf, whole: bool = False) -> Check:
    def check(value: Any) -> float:
        number = isinstance(value, Real) and not isinstance(value, bool)
        if number and math.isfinite(value) and low <= value <= high:
            if not whole:
                return float(value)
            if value == int(value):
                return int(value)
        kind = "a whole number" if whole else "a number"
        bounds = f"from {low} to {high}" if high < math.inf else f"of at least {low}"
        negative = " (not negative)" if number and value < 0 == low else ""
        raise ValueError(f"{kind} {bounds}{negative}")

    return check


def _choice(*allowed: str) -> Check:
    def check(value: Any) -> str:
        for name in allowed:
            if isinstance(value, str) and value.strip().lower() == name.lower():
                return name
        raise ValueError("one of " + ", ".join(allowed))

    return check


def _instance(kind: Any, wanted: str) -> Check:
    def check(value: Any) -> Any:
        if not isinstance(value, kind):
            raise ValueError(wanted)
        return value

    return check


def _list(item: Check, length: int | None = None) -> Check:
    def check(value: Any) -> list[Any]:
        items = list(value) if isinstance(value, list | tuple) else [value]
        if not items or length not in (None, len(items)):
            raise ValueError(f"a list of {length or 'one or more'} values")
        return [item(one) for one in items]

    return check


def _path(value: Any) -> Path:
    if not isinstance(value, str | os.PathLike) or not str(value).strip():
        raise ValueError("the path of a file")
    return Path(os.path.expanduser(value))


def _source(value: Any) -> Path | np.ndarray:
    if not isinstance(value, np.ndarray):
        return _path(value)
    if value.dtype.kind not in "biuf":
        raise ValueError("an array of real numbers")
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value.astype(float), np.nan)
    return value


def _maps(value: Any) -> list[Path | np.ndarray]:
    sources = _list(_source)(value)
    if len(sources) > 1 and all(np.ndim(source) == 1 for source in sources):
        return [np.array(sources)]  # [T, Q, U], as healpy returns them
    found: list[Path | np.ndarray] = []
    for source in sources:
        pattern = isinstance(source, Path) and "*" in str(source) and not source.exists()
        matches = sorted(glob.glob(str(source))) if pattern else []
        found += [Path(match) for match in matches] or [source]
    return found


def _switch_or_path(value: Any) -> bool | Path:
    return value if isinstance(value, bool) else _path(value)


def _column(value: Any) -> int | str:
    return value if isinstance(value, str) else int(_number(1, whole=True)(value))


def _bins(value: Any) -> Any:
    if isinstance(value, str | os.PathLike):
        return _path(value)
    if isinstance(value, list | tuple | np.ndarray | range):
        return _list(_number(0, whole=True))(list(value))
    return _number(1, whole=True)(value)


_TEXT = _instance(str, "text")
_SWITCH = _instance(bool, "true or false")
_CHECKS: dict[str, Check] = {
    "map": _maps,
    "ordering": _choice("RING", "NESTED"),
    "fields": _choice("T", "EB", "TEB"),
    "mask_threshold": _number(1e-9, 1),
    "bins": _bins,
    "bin_weights": _choice("fiducial", "flat"),
    "noise_type": _choice("rms", "variance", "hits", "covariance", "inverse_covariance"),
    "templates": _list(_source),
    "cosmology": _instance(Mapping, "a mapping of CAMB parameters"),
    "refresh": _choice("r", "smooth", "model"),
    "refresh_tolerance": _number(0),
    "smoothing_weights": _list(_number(0), 2),
    "form": _choice("auto", "gaussian", "hl", "exact"),
    "spectra": _list(_choice(*SPECTRA)),
    "ell_range": _list(_number(2, whole=True), 2),
    "route": _choice("auto", "harmonic", "pixel"),
    **dict.fromkeys(["product", "beam", "noise_spectrum", "fiducial"], _path),
    **dict.fromkeys(["mask", "mask_pol", "noise_map", "noise_covariance"], _source),
    **dict.fromkeys(["pixwin", "cache"], _switch_or_path),
    **dict.fromkeys(["map_columns", "noise_columns"], _list(_column)),
    **dict.fromkeys(["mask_column", "mask_pol_column"], _column),
    **dict.fromkeys(["lmax", "lmax_signal"], _number(2, whole=True)),
    **dict.fromkeys(["iterations", "regularising_seed"], _number(0, whole=True)),
    **dict.fromkeys(["marginalise_monopole_dipole", "fiducial_te"], _SWITCH),
    **dict.fromkeys(["units", "noise_units"], _TEXT),
    **dict.fromkeys(["beam_format", "noise_spectrum_format", "fiducial_format"], _TEXT),
    **dict.fromkeys(
        ["fwhm_arcmin", "fiducial_r", "noise_uK_arcmin", "noise_pol_uK_arcmin",
         "regularising_noise_uK_arcmin", "regularising_noise_pol_uK_arcmin"],
        _number(0),
    ),
}  # fmt: skip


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


class Options:
    """Checked options, as attributes. An option set to null takes its default."""

    def __init__(self, given: Mapping[str, Any]) -> None:
        self._values = dict(defaults())
        self._labels: dict[str, str] = {}
        for name, value in given.items():
            if name not in self._values:
                raise unknown("option", name, self._values)
            if value is None:
                continue
            try:
                self._values[name] = _CHECKS[name.removesuffix("2")](value)
            except ValueError as wanted:
                shown = "an array" if isinstance(value, np.ndarray) else repr(value)[:80]
                raise EclipseError(f"{name} is {shown}, but must be {wanted}.") from None
        self._check_combinations()

    def _check_combinations(self) -> None:
        changed = [name for name in self._values if self._changed(name)]
        if self.product is not None:
            if idle := [name for name in changed if name not in _WITH_PRODUCT]:
                raise EclipseError(
                    f"{', '.join(idle)} cannot change a saved product. Remove that, or "
                    "give `map` in place of `product`."
                )
        elif self.map2 is None and (idle := [n for n in changed if n.endswith("2")]):
            raise EclipseError(f"{idle[0]} describes map2, which is not set. Set map2.")
        if self.fiducial is not None and self.fiducial_r:
            raise EclipseError("fiducial_r does not apply to a fiducial file. Keep one.")

    def _changed(self, name: str) -> bool:
        value, default = self._values[name], defaults()[name]
        return value is not None and (default is None or value != default)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._values:
            raise AttributeError(name)
        return self._values[name]

    def label(self, name: str) -> str:
        """The name under which the user gave an option."""
        return self._labels.get(name, name)

    def per_map(self) -> list["Options"]:
        """The options of each map, under the names of the first."""
        if self.map2 is None:
            return [self]
        second = Options({})
        second._values.update(self._values)
        for group in _PER_MAP:
            if any(self._values[name + "2"] is not None for name in group):
                second._values.update({name: self._values[name + "2"] for name in group})
                second._labels.update({name: name + "2" for name in group})
        return [self, second]

    def _sources(self) -> Iterator[tuple[str, Path | np.ndarray]]:
        for name in _FILES:
            value = self._values[name]
            for source in value if isinstance(value, list) else [value]:
                if isinstance(source, Path | np.ndarray):
                    yield name, source

    @property
    def files(self) -> list[Path]:
        return [source for _, source in self._sources() if isinstance(source, Path)]

    @cached_property
    def hashes(self) -> dict[str, list[str]]:
        """The SHA-256 of every input, by option. An unreadable one has none."""
        hashes: dict[str, list[str]] = {}
        for name, source in self._sources():
            if isinstance(source, np.ndarray):
                digest = hashlib.sha256(np.ascontiguousarray(source).data).hexdigest()
            else:
                try:
                    with open(source, "rb") as file:
                        digest = hashlib.file_digest(file, "sha256").hexdigest()
                except OSError:
                    digest = "unreadable"
            hashes.setdefault(name, []).append(digest)
        return hashes

    def record(self) -> dict[str, Any]:
        """The options as plain data."""

        def plain(value: Any) -> Any:
            if isinstance(value, np.ndarray):
                return f"array of shape {value.shape}"
            return dict(value) if isinstance(value, Mapping) else str(value)

        return dict(json.loads(json.dumps(self._values, default=plain)))
