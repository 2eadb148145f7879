"""A result of `estimate`, standing in for the maps."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import EclipseError
from ...estimates.products import Products
from ...estimates.simulated import with_far_terms
from ...files.notes import corrected
from ...files.storage.archive import Arrays, read_archive
from ...options.options import Options
from ...runtime.doubts import doubt
from ...runtime.progress import log
from ...sky.cosmology import with_defaults
from ...sky.model import NEUTRAL, SkyModel
from ...sky.residual import Residual


@dataclass(frozen=True)
class Saved:
    """A product, with what else its file says.

    Attributes
    ----------
    edges
        Those of its bins.
    made_with
        The options of `estimate`, as plain data.
    residual
        The D_l of the option `residual`, which files before release 0.3.0 lack.
    """

    path: Path
    products: Products
    edges: list[int] | None
    made_with: Mapping[str, Any]
    residual: np.ndarray | None
    cleaned: bool


def warnings_in(arrays: Arrays) -> list[str]:
    """Files before release 0.3.0 have none."""
    return [str(text) for text in arrays.get("warnings", [])]


def _migrated(products: Products, edges: np.ndarray, path: Path) -> Products:
    """Before release 0.3.0, a product with simulations lacked the score form's far terms."""
    expansion = products.expansion
    if not products.simulations or not expansion or expansion.far_score is not None:
        return products
    if expansion.lmin == 2:
        return replace(products, expansion=with_far_terms(expansion, products.statistics, edges))
    doubt(
        "product: %s is of an earlier release, whose score form with simulations can fail far from "
        "the fiducial. Run `cobaya-eclipse estimate` again.",
        path,
    )
    return products


def read_saved(path: Path) -> Saved:
    """Read a product, and repeat its warnings."""
    arrays = read_archive(path, "product")
    try:
        binned = (arrays["ell_low"] != arrays["ell_high"]).any()
        saved = Saved(
            path,
            _migrated(Products.from_arrays(arrays), arrays["ell_high"], path),
            arrays["ell_high"].tolist() if binned else None,
            json.loads(str(arrays["provenance"]))["options"],
            arrays.get("model_residual"),
            "cleaned_map" in arrays,
        )
    except KeyError as missing:
        raise EclipseError(
            f"product: {path} has no {missing}. Give a result of `cobaya-eclipse estimate`."
        ) from None
    if warnings := warnings_in(arrays):
        log.info("product: %s was made with %d warning(s), which follow.", path, len(warnings))
    for text in warnings:
        doubt(text)
    return saved


def residual_of(saved: Saved) -> Residual | None:
    """The one that it was made with, for an input that gives none."""
    stated = saved.made_with.get("residual")
    if stated is None:
        return None
    corrected(f"it dropped the `residual` of the product {saved.path}", "0.2.1")
    log.info("product: %s brings its `residual`.", saved.path)
    if saved.residual is not None:
        return Residual(saved.residual, f"The residual of {saved.path}")
    if "file" in stated:
        raise EclipseError(
            f"product: {saved.path} was made with residual: {stated['file']}, and does not hold "
            "that spectrum. Give `residual` again, or for none set residual: {BB: 0}."
        )
    return Residual.of(stated, saved.products.fields)


def check_same_analysis(saved: Saved, options: Options, sky: SkyModel, form: str) -> None:
    """Warn of the choices that the product was made with, and that this input leaves out."""
    then, acting = saved.made_with, {*sky.fixed, *sky.free, *(options.nuisance or {})}
    lost = {n: then[n] for n in ("ell_range", "spectra") if then.get(n) and not options.values[n]}
    named = (then.get("nuisance") or {}).items()
    if roles := {k: v for k, v in named if v not in (None, NEUTRAL[k]) and k not in acting}:
        lost["nuisance"] = roles
    if lost:
        doubt(
            "product: %s was made with %s, which a product does not keep. Set that here too, or "
            "set another value on purpose.",
            saved.path,
            " and ".join(f"{name}: {json.dumps(value)}" for name, value in lost.items()),
        )
    if form == "score" and saved.products.simulations and options.bins not in (None, then["bins"]):
        doubt(
            "bins does not act on form: score of a product with simulations, which keeps its own. "
            "Remove it, or run `cobaya-eclipse estimate` with it."
        )


def check_cosmology(saved: Saved, options: Options) -> None:
    """Warn where the templates of r are not those that the product was made with."""
    own = saved.made_with["cosmology"]
    then, now = with_defaults(own), with_defaults(options.record()["cosmology"])
    if names := sorted(name for name in {*then, *now} if then.get(name) != now.get(name)):
        doubt(
            "product: %s was made with another cosmology than the one in use (%s). To use its "
            "own, set cosmology: %s.",
            options.product,
            "; ".join(f"{name} {then.get(name)} there, {now.get(name)} here" for name in names),
            json.dumps(own),
        )
