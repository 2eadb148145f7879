"""A result of `estimate`, standing in for the maps."""

import json
from dataclasses import dataclass
from pathlib import Path

from ..errors import EclipseError
from ..estimates.products import Products
from ..files.archive import read_archive
from ..options.options import Options
from ..runtime.doubts import doubt
from ..sky.cosmology import with_defaults


@dataclass(frozen=True)
class Saved:
    """`edges` are those of its bins, and `cosmology` the option that it was made with."""

    products: Products
    edges: list[int] | None
    cosmology: dict | None


def read_saved(path: Path) -> Saved:
    arrays = read_archive(path, "product")
    try:
        binned = (arrays["ell_low"] != arrays["ell_high"]).any()
        made_with = json.loads(str(arrays["provenance"]))["options"]
        edges = arrays["ell_high"].tolist() if binned else None
        return Saved(Products.from_arrays(arrays), edges, made_with["cosmology"])
    except KeyError as missing:
        raise EclipseError(
            f"product: {path} has no {missing}. Give a result of `cobaya-eclipse estimate`."
        ) from None


def check_cosmology(saved: Saved, options: Options) -> None:
    """Warn where the templates of r are not those that the product was made with."""
    then, now = with_defaults(saved.cosmology), with_defaults(options.record()["cosmology"])
    if names := sorted(name for name in {*then, *now} if then.get(name) != now.get(name)):
        doubt(
            "product: %s was made with another cosmology than the one in use (%s). To use its "
            "own, set cosmology: %s.",
            options.product,
            "; ".join(f"{name} {then.get(name)} there, {now.get(name)} here" for name in names),
            json.dumps(saved.cosmology),
        )
