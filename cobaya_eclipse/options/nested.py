"""The options that hold keys of their own, such as `filter` and `foregrounds`."""

from collections.abc import Mapping
from pathlib import Path
from typing import TypedDict, cast

import numpy as np

from ..errors import EclipseError
from . import checks as c


class PowerLaw(TypedDict, total=False):
    amp: float
    delta_ell: float
    power_law_index: float


class FilterOptions(TypedDict, total=False):
    matrix: c.Given | c.SparseMatrix
    transfer: c.Given
    remove_m: int
    polynomial: int
    pure_e: list[c.Given]
    pure_b: list[c.Given]
    pure_spectrum: c.Given | PowerLaw
    ordering: str
    noise: str


class ComponentOptions(TypedDict, total=False):
    beta: list[float]
    temperature: list[float]
    varying: bool


class ResidualOptions(TypedDict, total=False):
    file: Path
    format: str
    EE: float
    BB: float
    slope: float
    in_simulations: bool


class LensingPairs(TypedDict):
    templates: list[c.Given]
    skies: list[c.Given]


# Ring filters serve maps up to Nside 256, whose longest ring has orders up to 512. Pipelines fit
# polynomials of order 20 or less, and the fit of one far above 100 is lost in rounding.
_HIGHEST_M, _HIGHEST_POLYNOMIAL = 512, 100
_FILTER_KINDS = ("matrix", "transfer", "remove_m", "polynomial", "pure_b")
_POWER_LAW = c.mapping(
    "pure_spectrum", {"amp": c.LEVEL, "delta_ell": c.LEVEL, "power_law_index": c.number(-6, 6)}
)


def _pure_spectrum(value: object) -> object:
    if not isinstance(value, Mapping):
        return c.source(value)
    law = _POWER_LAW(value)
    if not law.get("amp") or "power_law_index" not in law:
        raise ValueError("a spectrum file, or a power law such as {amp: 1, power_law_index: 2}")
    return law


_FILTER = c.mapping(
    "filter",
    {
        "matrix": c.matrix,
        "transfer": c.source,
        "remove_m": c.whole_number(0, _HIGHEST_M),
        "polynomial": c.whole_number(0, _HIGHEST_POLYNOMIAL),
        "pure_e": c.maps,
        "pure_b": c.maps,
        "pure_spectrum": _pure_spectrum,
        "ordering": c.choice("RING", "NESTED"),
        "noise": c.choice("binned", "before", "after"),
    },
)
# A number fixes an index, and [mean, width] is a Gaussian prior.
_INDEX = c.list_of(c.number(-100, 100), 1, 2)
COMPONENTS = {
    "dust": c.mapping("dust", {"beta": _INDEX, "temperature": _INDEX, "varying": c.SWITCH}),
    "synchrotron": c.mapping("synchrotron", {"beta": _INDEX, "varying": c.SWITCH}),
}
_RESIDUAL = c.mapping(
    "residual",
    {
        "file": c.path,
        "format": c.TEXT,
        "EE": c.LEVEL,
        "BB": c.LEVEL,
        "slope": c.number(-6, 6),
        "in_simulations": c.SWITCH,
    },
)


def _is_function_of_l(given: c.Given | c.SparseMatrix) -> bool:
    """Whether a bare filter is a table. Of .npy files and arrays, those with one axis are."""
    if not isinstance(given, Path):
        return isinstance(given, np.ndarray) and given.ndim == 1
    if given.suffix.lower() != ".npy":
        return not c.is_sparse_archive(given)
    try:
        return np.lib.format.open_memmap(given, "r").ndim == 1
    except (OSError, ValueError, EOFError):  # the reader of matrices says what is wrong
        return False


def filter_(value: object) -> FilterOptions:
    """A bare matrix or path stands for {matrix: ...}, or if it is a table for {transfer: ...}."""
    if not isinstance(value, Mapping):
        given = c.matrix(value)
        value = {"transfer" if _is_function_of_l(given) else "matrix": given}
    found = cast(FilterOptions, _FILTER(value))
    if sum(kind in found for kind in _FILTER_KINDS) != 1 or ("pure_e" in found) != (
        "pure_b" in found
    ):
        raise ValueError("one of matrix, transfer, remove_m, polynomial, or pure_e with pure_b")
    if "pure_spectrum" in found and "pure_b" not in found:
        raise EclipseError("filter: pure_spectrum describes pure_e and pure_b. Give those too.")
    if found.get("noise", "after") != "after" and ("transfer" in found or "pure_b" in found):
        raise EclipseError(
            "filter: a transfer function takes the noise as it is after the filter. Give that "
            f"noise, and remove `noise: {found['noise']}`."
        )
    return found


def foregrounds(value: object) -> dict[str, ComponentOptions]:
    """A list of components, or a mapping from each to its settings."""
    listed = [value] if isinstance(value, str) else [] if value is False else value
    if not isinstance(listed, Mapping | list | tuple):
        raise ValueError("a list such as [dust, synchrotron]")
    named: dict[object, object] = {}
    for component in [listed] if isinstance(listed, Mapping) else listed:
        named |= component if isinstance(component, Mapping) else {str(component): None}
    settings = {name: {} if own is None else own for name, own in named.items()}
    return cast(dict[str, ComponentOptions], c.mapping("foregrounds", COMPONENTS)(settings))


def lensing_simulations(value: object) -> LensingPairs:
    pairs = c.mapping("lensing_simulations", {"templates": c.maps, "skies": c.maps})(value)
    if len(pairs) < 2:
        raise ValueError("a mapping such as {templates: sims/t_*.fits, skies: sims/cmb_*.fits}")
    return cast(LensingPairs, pairs)


def residual(value: object) -> ResidualOptions:
    found = cast(
        ResidualOptions, _RESIDUAL(value if isinstance(value, Mapping) else {"file": value})
    )
    if ("file" in found) == bool({"EE", "BB", "slope"} & set(found)) or not {
        "file",
        "EE",
        "BB",
    } & set(found):
        raise ValueError("a spectrum file, or a power law such as {BB: 1.0e-4, slope: -0.5}")
    return found
