"""The ready likelihood that a chain keeps with its files, so that resuming solves nothing."""

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..errors import EclipseError
from ..files.storage.archive import Arrays, NewerFormat, read_archive, write_archive
from ..files.storage.atomic import drafts
from ..files.storage.cache import Cache, digest
from ..forms import recipes
from ..forms.over_amplitude import OverAmplitude
from ..forms.selection import Selection
from ..options.options import Options
from ..sky.cosmology import CambSpectra
from ..sky.delensed import Delensed
from ..sky.model import SkyModel
from ..sky.residual import Residual
from .job import Scope
from .ready import Ready

_FORM, _CAMB, _AMPLITUDE = "form_", "camb_", "amplitude_"


def identity(options: Options, class_name: str) -> str:
    """A hash of all that a likelihood is made from. Options of later releases leave it alone."""
    record = options.record()
    changed = {name: record[name] for name in options.changed if name != "cache"}
    return digest(class_name, json.dumps(changed, sort_keys=True), options.hashes)


def _within(arrays: Arrays, prefix: str) -> Arrays:
    return {
        name.removeprefix(prefix): array
        for name, array in arrays.items()
        if name.startswith(prefix)
    }


def to_arrays(built: Ready, of_r: bool, warnings: Sequence[str]) -> Arrays:
    """Collective. CAMB's spectra go with it wherever sampling needs them."""
    selection, lmax_signal, sky, kept = built.scope
    arrays: Arrays = {
        "selection": selection.to_json(),
        "lmax": built.lmax,
        "lmax_signal": lmax_signal,
        "nuisance": json.dumps([dict(sky.fixed), sky.free]),
        "kept_nuisance": json.dumps(dict(kept)),
        "zero": built.zero,
        "summary": np.array(built.summary, str),
        "warnings": np.array(warnings, str),
    }
    if sky.residual:
        arrays["residual"] = sky.residual.up_to(lmax_signal)
    if sky.delensed:
        arrays |= sky.delensed.to_arrays()
    if average := built.over_amplitude:
        arrays |= {_AMPLITUDE + name: array for name, array in average.to_arrays().items()}
    if of_r or sky.delensed or "BB" in selection.spectra:
        arrays |= {_CAMB + name: spectra for name, spectra in sky.camb.arrays.items()}
    return arrays | {_FORM + name: array for name, array in recipes.to_arrays(built.recipe).items()}


def from_arrays(arrays: Arrays, options: Options, cache: Cache) -> tuple[Ready, list[str]]:
    """The likelihood and its warnings. Raises KeyError for arrays that lack something."""
    selection = Selection.from_json(str(arrays["selection"]))
    camb = CambSpectra(options.cosmology, selection.fields, cache, _within(arrays, _CAMB) or None)
    fixed, free = json.loads(str(arrays["nuisance"]))
    residual = Residual(arrays["residual"], "residual") if "residual" in arrays else None
    sky = SkyModel(camb, fixed, tuple(free), residual, Delensed.from_arrays(arrays))
    kept = json.loads(str(arrays.get("kept_nuisance", "{}")))
    scope = Scope(selection, int(arrays["lmax_signal"]), sky, kept)
    built = Ready.of(scope, recipes.from_arrays(_within(arrays, _FORM)), int(arrays["lmax"]))
    if average := _within(arrays, _AMPLITUDE):
        built = replace(built, over_amplitude=OverAmplitude.from_arrays(average))
    # A chain that stored no zero has that of its form.
    zero, summary = float(arrays.get("zero", 0)), tuple(map(str, arrays.get("summary", [])))
    return replace(built, zero=zero, summary=summary), arrays["warnings"].tolist()


def write(path: Path, arrays: Arrays) -> None:
    """The list of contents shows a later reader that nothing was lost."""
    with drafts(path) as (draft,):
        write_archive(draft, {**arrays, "contents": sorted(arrays)})


def read(path: Path) -> Arrays | str:
    """The arrays of a stored likelihood, or what is wrong with the file."""
    if not path.exists():
        return "is missing"
    try:
        arrays = read_archive(path, "The stored likelihood")
    except NewerFormat:
        raise
    except EclipseError:
        return "is damaged"
    return arrays if np.array_equal(arrays.pop("contents", []), sorted(arrays)) else "is damaged"
