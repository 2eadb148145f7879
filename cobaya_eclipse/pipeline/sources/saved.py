"""A result of `estimate`, standing in for the maps."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from ...errors import EclipseError
from ...estimates.expansion import Expansion
from ...estimates.products import Products
from ...estimates.residuals import Residuals
from ...estimates.simulated import with_far_terms
from ...files.notes import Trait, note_trait
from ...files.storage.archive import Arrays, read_archive
from ...forms.selection import Selection
from ...options.options import Options
from ...options.table import OPTIONS
from ...refresh.follow import Fit
from ...refresh.loop import warn_unconverged
from ...runtime.doubts import doubt
from ...runtime.progress import headline, log
from ...sky.model import SkyModel
from ...sky.residual import Residual
from ...spectra import angle_of
from ..features import Feature, Features
from ..footprint import Footprint

# The options of its author that hold for a product's reader, unless the reader states others.
_KEPT = ("spectra", "ell_range", "bin_weights", "cosmology", "form")


@dataclass(frozen=True)
class Saved:
    """A `Source` that is a product, with what else its file says.

    Attributes
    ----------
    edges
        Those of its bins.
    made_with
        The options of `estimate`, as plain data.
    residual
        The D_l of the option `residual`, which older files lack.
    exact_lmax
        Where the new input ends the hybrid's exact part, if it says so.
    fixed, free
        Its author's nuisance parameters: the values of the fixed ones, and the sampled ones.
    footprint
        The sky that it covers, which older files lack.
    """

    path: Path
    stored: Products
    edges: list[int] | None
    made_with: Mapping[str, Any]
    residual: np.ndarray | None
    cleaned: bool
    exact_lmax: int | None
    fixed: Mapping[str, float]
    free: tuple[str, ...]
    footprint: Footprint | None
    cuts_low_multipoles = False

    @property
    def features(self) -> Features:
        """Those of its job that still matter."""
        has = {
            Feature.CROSS: "cross-spectra" * self.stored.cross,
            Feature.SIMULATIONS: "simulations" * bool(self.stored.simulations),
            Feature.ROUGH_NOISE: "noise_knee" * self.stored.rough_weights,
            Feature.MANY_SKIES: f"product holds {self.count} skies" * (self.count > 1),
        }
        return {feature: words for feature, words in has.items() if words}

    @property
    def count(self) -> int:
        return len(self.stored.statistics.y)

    @property
    def map_names(self) -> list[str]:
        return ["map", *(f"map{i + 2}" for i in range(len(self.stored.statistics.chi2) - 1))]

    @property
    def fiducial_r(self) -> float | None:
        return None if self.made_with["fiducial"] else float(self.made_with["fiducial_r"])

    @property
    def residuals(self) -> Residuals | None:
        return self.stored.residuals

    def start(self, sky: SkyModel) -> np.ndarray:
        return self.stored.fiducial

    def as_fiducial(self, dl: np.ndarray) -> np.ndarray:
        return self.stored.fiducial

    def products(self, dl: np.ndarray) -> Products:
        return self.stored

    selected_products = products

    def expansion(self, dl: np.ndarray) -> Expansion:
        whole = self.stored.expanded()
        return whole.with_low_block_to(self.exact_lmax or whole.lmax)

    def pilot(self, dl: np.ndarray) -> None:
        return None

    def worth_moving(self, fit: Fit, sky: SkyModel) -> bool:
        return False

    def with_simulated_sky(self, sky: SkyModel) -> "Saved":
        return self

    def obstacle(self, form: str, selection: Selection) -> str | None:
        expansion = self.stored.expansion
        if expansion is None:
            return "this product lacks its expansion (run `cobaya-eclipse estimate` again)"
        if expansion.lmin == selection.low:
            return None
        return (
            f"this product was made for an ell_range from l = {expansion.lmin} (for one from "
            f"{selection.low}, run `cobaya-eclipse estimate` with it)"
        )

    def check_exact_lmax(self, asked: int) -> None:
        whole = self.stored.expanded()
        if whole.low and whole.low.modes.lmax < min(asked, whole.lmax):
            raise EclipseError(
                f"exact_lmax is {asked}, but this product is exact only up to l = "
                f"{whole.low.modes.lmax}. Lower it, or run `cobaya-eclipse estimate` with it."
            )

    def check_analysis(self, options: Options, sky: SkyModel, form: str) -> None:
        _check_nuisance(self, options, sky)
        stored, expansion = self.stored, self.stored.expansion
        as_if_unturned = expansion and not expansion.angle and angle_of(stored.fiducial)
        if as_if_unturned and form == "score" and (stored.cross or stored.simulations):
            doubt(
                "This product is of an earlier release, whose score form of splits or simulations "
                "is wrong under a pol_angle. Run `cobaya-eclipse estimate` again."
            )
        own_bins = options.bins in (None, self.made_with["bins"])
        if form == "score" and self.stored.simulations and not own_bins:
            doubt(
                "bins does not act on form: score of a product with simulations, which keeps its "
                "own. Remove it, or run `cobaya-eclipse estimate` with it."
            )

    def warn_if_far(self, fit: Fit) -> None:
        if fit.far:
            (doubt if fit.rejects_fiducial else log.info)(
                "The data lie far from this product's fiducial (they prefer %s), which a product "
                "cannot move. The posterior may be off by %.1g sigma or more. Run `cobaya-eclipse "
                "estimate` again with that fiducial_r, or with `iterations`.",
                fit.point,
                fit.error,
            )

    def check_splits(self, dl: np.ndarray) -> None:
        """`estimate` has done so, and the product repeats its warnings."""

    def measured(self) -> NoReturn:
        raise EclipseError("This needs the instrument, which a product lacks. Give `map`.")

    def release(self) -> None:
        """A product holds no matrix beyond those that its likelihood needs."""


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


def _check_residual(arrays: Arrays, path: Path) -> None:
    """Earlier releases' cleaning could take rounding for a residual far above the foregrounds."""
    ell = np.arange(2, len(arrays["residual_dl"]))
    power = arrays["residual_dl"][ell] * arrays["cleaned_beam"][ell, 1] ** 2
    maps = (arrays[name].astype(float) for name in ("cleaned_map", "foreground_maps"))
    in_maps = sum(np.nanmean(one**2) for one in maps if one.size)
    if (2 * ell + 1) / (2 * ell * (ell + 1)) @ power > in_maps:
        doubt(
            "product: %s counts a foreground residual that is larger than the foregrounds, so its "
            "errors are far too wide. Run `cobaya-eclipse estimate` again.",
            path,
        )


def _nuisance_in(
    arrays: Arrays, made_with: Mapping[str, Any]
) -> tuple[dict[str, float], tuple[str, ...]]:
    """The fixed and the sampled parameters. Older files know only those of the option."""
    if "model_nuisance" in arrays:
        fixed, free = json.loads(str(arrays["model_nuisance"]))
        return fixed, tuple(free)
    named = (made_with.get("nuisance") or {}).items()
    fixed = {role: value for role, value in named if isinstance(value, float)}
    return fixed, tuple(role for role, value in named if isinstance(value, str))


def read_saved(path: Path, exact_lmax: int | None) -> Saved:
    """Read a product, and repeat its warnings."""
    arrays = read_archive(path, "product")
    try:
        binned = (arrays["ell_low"] != arrays["ell_high"]).any()
        made_with = json.loads(str(arrays["provenance"]))["options"]
        saved = Saved(
            path,
            _migrated(Products.from_arrays(arrays), arrays["ell_high"], path),
            arrays["ell_high"].tolist() if binned else None,
            made_with,
            arrays.get("model_residual"),
            "cleaned_map" in arrays,
            exact_lmax,
            *_nuisance_in(arrays, made_with),
            Footprint.from_arrays(arrays),
        )
    except KeyError as missing:
        raise EclipseError(
            f"product: {path} has no {missing}. Give a result of `cobaya-eclipse estimate`."
        ) from None
    if warnings := warnings_in(arrays):
        log.info("product: %s was made with %d warning(s), which follow.", path, len(warnings))
    for text in warnings:
        doubt(text)
    if not saved.stored.converged:
        warn_unconverged(saved.stored.history)
    if saved.cleaned:
        _check_residual(arrays, path)
    return saved


def residual_of(saved: Saved) -> Residual | None:
    """The one that it was made with, for an input that gives none."""
    stated = saved.made_with.get("residual")
    if stated is None:
        return None
    note_trait(Trait.RESIDUAL_OF_A_PRODUCT, saved.path)
    log.info("product: %s brings its `residual`.", saved.path)
    if saved.residual is not None:
        return Residual(saved.residual, f"The residual of {saved.path}")
    if "file" in stated:
        raise EclipseError(
            f"product: {saved.path} was made with residual: {stated['file']}, and does not hold "
            "that spectrum. Give `residual` again, or for none set residual: {BB: 0}."
        )
    return Residual.of(stated, saved.stored.fields)


def _report_override(saved: Saved, name: str, now: str, then: object) -> None:
    headline(
        "product: %s was made with %s: %s, which this input overrides with %s.",
        saved.path,
        name,
        json.dumps(then),
        now,
    )


def with_authors_options(saved: Saved, options: Options) -> Options:
    """The reader's options, completed by those that the product was made with."""
    kept = {name: saved.made_with.get(name, OPTIONS[name].default) for name in _KEPT}
    # `auto` gives the nearest form to one that needs the maps, or another cut of the low l.
    if kept["form"] == "exact" or (
        kept["form"] in ("hybrid", "score") and "ell_range" in options.stated
    ):
        kept["form"] = "auto"
    kept = {name: value for name, value in kept.items() if value != OPTIONS[name].default}
    given = options.record()
    for name in (name for name in _KEPT if name in options.stated):
        then = saved.made_with.get(name, OPTIONS[name].default)
        if (given[name] or None) != (then or None):
            _report_override(saved, name, json.dumps(given[name]), then)
        kept.pop(name, None)
    return replace(options, values={**options.values, **kept})


def _check_nuisance(saved: Saved, options: Options, sky: SkyModel) -> None:
    """Say which of its author's nuisance parameters the reader treats in another way."""
    for role, then in saved.fixed.items():
        if role in sky.free:
            _report_override(saved, role, "a sampled value", then)
        elif (now := sky.fixed.get(role, then)) != then:
            _report_override(saved, role, f"{now:g}", then)
    if lost := [
        r for r in saved.free if r not in {*sky.fixed, *sky.free, *(options.nuisance or {})}
    ]:
        doubt(
            "product: %s was made for a model that samples %s, which this input lacks, so its "
            "errors can be too small. Add that to `params`, with a prior or with a fixed value.",
            saved.path,
            " and ".join(lost),
        )
