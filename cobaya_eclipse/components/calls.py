"""The arguments of `logp` and `loglike`, where a program calls them. None is silently ignored."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from ..errors import EclipseError
from ..options.checks import nearest
from ..options.table import NUISANCE
from ..runtime.progress import log
from ..spectra import SPECTRA

# The names of each spectrum, either way round.
_SPECTRUM_OF = {way.lower(): name.lower() for name in SPECTRA for way in (name, name[::-1])}
# Cobaya's `get_Cl` also gives those of the lensing potential.
_OF_POTENTIAL = {"pp", "pt", "tp", "pe", "ep"}


def is_plain(params: Mapping[str, Any], names: list[str], constants: Mapping[str, float]) -> bool:
    """Whether a call is like a sampler's: one number for each name, and the constants unchanged."""
    return (
        len(params) == len(names)
        and all(isinstance(params.get(name), float | int) for name in names)
        and (not constants or constants.items() <= params.items())
    )


def check_names(given: Collection[str], known: Collection[str], needed: Collection[str]) -> None:
    for name in sorted(set(given) - set(known)):
        mend = "Set a cosmological one with `cosmology`, or sample it with ClLikelihood."
        if name in NUISANCE:
            mend = (
                "That one is fixed or renamed by `nuisance`, is not in `params`, or has no effect."
            )
        elif close := nearest(name, known):
            mend = f"Did you mean {close}?"
        takes = ", ".join(known) or "none"
        raise EclipseError(f"logp has no parameter {name}: this likelihood takes {takes}. {mend}")
    for name in sorted(set(needed) - set(given)):
        raise EclipseError(f"logp needs the parameter {name}. Give it as a keyword.")


def points_of(
    params: Mapping[str, Any], constants: Mapping[str, float]
) -> tuple[tuple[int, ...], list[dict[str, float]]]:
    """The shape to which numbers and arrays broadcast, and the parameters at each of its points."""
    arrays = {name: np.asarray(value) for name, value in params.items()}
    for name, values in arrays.items():
        if values.dtype.kind not in "fiu":
            raise EclipseError(
                f"logp: {name} is {params[name]!r}. Give a number or an array of them."
            )
        if name in constants and (values != constants[name]).any():
            raise EclipseError(
                f"logp: the model fixes {name} at {constants[name]}. Give it a prior to vary it."
            )
    try:
        columns = np.broadcast_arrays(*arrays.values())
    except ValueError:
        shapes = ", ".join(f"{name} {values.shape}" for name, values in arrays.items())
        raise EclipseError(
            f"logp: the shapes {shapes} do not match. Give arrays of one shape."
        ) from None
    shape = columns[0].shape if columns else ()
    return shape, [
        {
            **constants,
            **{name: float(column[at]) for name, column in zip(arrays, columns, strict=True)},
        }
        for at in np.ndindex(shape)
    ]


def spectra_in(dl: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """The spectra under the keys tt, ee, bb, te, tb and eb, however they were written."""
    if not isinstance(dl, Mapping):
        raise EclipseError("loglike takes a dict of D_l arrays, such as {'ee': ..., 'bb': ...}.")
    found: dict[str, np.ndarray] = {}
    for key, given in dl.items():
        word = str(key).lower()
        if word in ("ell", "l") and not np.array_equal(given, np.arange(np.size(given))):
            raise EclipseError(f"loglike: {key} is not 0, 1, 2 and so on. Give every l from 0.")
        if word not in _SPECTRUM_OF or given is None:
            if word not in {"ell", "l", *_OF_POTENTIAL, *_SPECTRUM_OF}:
                log.warning("loglike: %r is no spectrum, and is not used.", key)
            continue
        name, values = _SPECTRUM_OF[word], np.asarray(given)
        if values.ndim != 1 or values.dtype.kind not in "fiu":
            raise EclipseError(f"loglike: {key} must be one array of D_l. Give one sky at a time.")
        if not np.array_equal(found.setdefault(name, values), values, equal_nan=True):
            raise EclipseError(f"loglike: {key} is given twice, with other values. Keep one.")
    return found
