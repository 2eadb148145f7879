"""An old product, with the keys that today's `estimate` would have written."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import EclipseError
from ..estimates.products import Products
from ..estimates.simulated import with_far_terms
from ..files.storage.archive import Arrays
from ..options.options import Options
from ..runtime.doubts import doubt
from ..sky.residual import Residual
from ..spectra import angle_of

_AGAIN = "Run `cobaya-eclipse estimate` again."


def _nuisance(made_with: Mapping[str, Any]) -> str:
    """Up to 0.3.2, a product knew only the nuisance parameters of its option."""
    named = (made_with.get("nuisance") or {}).items()
    fixed = {role: value for role, value in named if isinstance(value, float)}
    return json.dumps([fixed, [role for role, value in named if isinstance(value, str)]])


def _residual(arrays: Arrays, made_with: Mapping[str, Any], path: Path) -> Arrays:
    """A product of 0.2.1 holds the option `residual`, but not its spectrum."""
    stated = made_with.get("residual")
    if stated is None or "model_residual" in arrays:
        return {}
    if "file" in stated:
        raise EclipseError(
            f"product: {path} was made with residual: {stated['file']}, and does not hold that "
            "spectrum. Give `residual` again, or for none set residual: {BB: 0}."
        )
    residual = Residual.of(stated, str(arrays["fields"]))
    return {"model_residual": residual.dl} if residual else {}


def _far_terms(arrays: Arrays, path: Path) -> Arrays:
    """A product of 0.2.1 with simulations lacks the score form's far terms."""
    lacks = "expansion_score" in arrays and "expansion_far_score" not in arrays
    if not (lacks and arrays.get("simulations")):
        return {}
    products = Products.from_arrays(arrays)
    if (expansion := products.expanded()).lmin == 2:
        return with_far_terms(expansion, products.statistics, arrays["ell_high"]).to_arrays()
    doubt(
        "product: %s is of an earlier release, whose score form with simulations can fail far from "
        "the fiducial. %s",
        *(path, _AGAIN),
    )
    return {}


def _check_cleaning(arrays: Arrays, path: Path) -> None:
    """The cleaning of 0.2.1 could take rounding for a residual far above the foregrounds."""
    ell = np.arange(2, len(arrays["residual_dl"]))
    power = arrays["residual_dl"][ell] * arrays["cleaned_beam"][ell, 1] ** 2
    maps = (arrays[name].astype(float) for name in ("cleaned_map", "foreground_maps"))
    in_maps = sum(np.nanmean(values**2) for values in maps if values.size)
    if (2 * ell + 1) / (2 * ell * (ell + 1)) @ power > in_maps:
        doubt(
            "product: %s counts a foreground residual that is larger than the foregrounds, so its "
            "errors are far too wide. %s",
            *(path, _AGAIN),
        )


def _check_angle(arrays: Arrays) -> None:
    """Up to 0.3.2, the score form took the BB of a turned fiducial for B modes."""
    as_if_unturned = "expansion_score" in arrays and "expansion_angle" not in arrays
    takes_score = len(arrays["unbinned_chi2"]) > 1 or arrays.get("simulations")
    if as_if_unturned and takes_score and angle_of(arrays["fiducial"]):
        doubt(
            "This product is of an earlier release, whose score form of splits or simulations is "
            "wrong under a pol_angle. %s",
            _AGAIN,
        )


def upgraded(arrays: Arrays, path: Path, reader: Options) -> Arrays:
    """Complete a product, and warn of what its release got wrong for this reader.

    Raises KeyError for arrays that are no product.
    """
    if "model_nuisance" in arrays:
        return arrays
    made_with = json.loads(str(arrays["provenance"]))["options"]
    if "cleaned_map" in arrays:
        _check_cleaning(arrays, path)
    form = reader.form if "form" in reader.stated else made_with.get("form")
    if form not in ("hl", "gaussian"):
        _check_angle(arrays)
    residual = {} if reader.residual else _residual(arrays, made_with, path)
    known = {"warnings": np.zeros(0, str), "model_nuisance": _nuisance(made_with)}
    return known | arrays | residual | _far_terms(arrays, path)
