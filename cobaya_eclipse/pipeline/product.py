"""The job of a saved product, whose plan has no maps to prepare."""

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ..compat.products import upgraded
from ..errors import EclipseError
from ..estimates.binning import upper_edges
from ..estimates.products import Products
from ..files.storage.archive import Arrays, read_archive
from ..files.storage.cache import Cache
from ..forms.selection import Selection
from ..observation.checks.footprint import Footprint
from ..options.options import Options
from ..refresh.loop import warn_unconverged
from ..runtime.doubts import doubt
from ..runtime.progress import log
from ..runtime.team import Team
from ..sky.cosmology import CambSpectra
from ..sky.delensed import Delensed
from ..sky.residual import Residual
from . import rules
from .author import Author
from .bins import require_enough_simulations, stated_bins
from .features import Feature, Features, in_options, is_likelihood
from .job import Job, sky_of
from .plan import Plan
from .sources.saved import Saved
from .steps.likelihood import PlaceFiducial, TakeForm
from .steps.measure import ReadProduct


def _read(path: Path, reader: Options) -> tuple[Arrays, Products, Author]:
    """Read a product as today's release would have written it, and repeat its warnings."""
    try:
        arrays = upgraded(read_archive(path, "product"), path, reader)
        stored, (fixed, free) = (
            Products.from_arrays(arrays),
            json.loads(str(arrays["model_nuisance"])),
        )
        author = Author(path, json.loads(str(arrays["provenance"]))["options"], fixed, tuple(free))
    except KeyError as missing:
        raise EclipseError(
            f"product: {path} has no {missing}. Give a result of `cobaya-eclipse estimate`."
        ) from None
    if count := len(arrays["warnings"]):
        log.info("product: %s was made with %d warning(s), which follow.", path, count)
    for text in arrays["warnings"]:
        doubt(str(text))
    if not stored.converged:
        warn_unconverged(stored.history)
    return arrays, stored, author


def _features(stored: Products) -> Features:
    """Those of its author's job that still matter."""
    count = len(stored.statistics.y)
    has = {
        Feature.CROSS: "cross-spectra" * stored.cross,
        Feature.SIMULATIONS: "simulations" * bool(stored.simulations),
        Feature.APPROXIMATE_NOISE: "noise_knee" * stored.approximate_weights,
        Feature.MANY_SKIES: f"product holds {count} skies" * (count > 1),
    }
    return {feature: words for feature, words in has.items() if words}


def _obstacle(stored: Products, selection: Selection) -> str | None:
    """Why it gives no hybrid or score form."""
    if stored.expansion is None:
        return "this product lacks its expansion (run `cobaya-eclipse estimate` again)"
    if stored.expansion.lmin == selection.low:
        return None
    return (
        f"this product was made for an ell_range from l = {stored.expansion.lmin} (for one from "
        f"{selection.low}, run `cobaya-eclipse estimate` with it)"
    )


def _with_exact_lmax(stored: Products, asked: int | None) -> Products:
    """With the hybrid's exact part cut where the reader asks."""
    expansion = stored.expansion
    if not (asked and expansion and expansion.low):
        return stored
    if (reach := expansion.low.modes.lmax) < min(asked, expansion.lmax):
        raise EclipseError(
            f"exact_lmax is {asked}, but this product is exact only up to l = {reach}. Lower it, "
            "or run `cobaya-eclipse estimate` with it."
        )
    return replace(stored, expansion=expansion.with_low_block_to(asked))


def _plan(
    options: Options, features: Features, arrays: Arrays, stored: Products, author: Author
) -> Plan:
    selection = Selection.of(stored.fields, stored.lmax, options.spectra, options.ell_range)
    bins, obstacle = stated_bins(options), _obstacle(stored, selection)
    if bins is None and (arrays["ell_low"] != arrays["ell_high"]).any():
        bins = arrays["ell_high"].tolist()
    upper_edges(bins, stored.lmax)
    if stored.simulations and not author.options.get("shrinkage"):
        require_enough_simulations(stored.simulations, bins, selection, f"product: {author.path}")
    in_score = is_likelihood(features) and options.form in ("auto", "score") and not obstacle
    if in_score and stored.simulations and options.bins not in (None, author.options["bins"]):
        doubt(
            "bins does not act on form: score of a product with simulations, which keeps its "
            "own. Remove it, or run `cobaya-eclipse estimate` with it."
        )
    read = ReadProduct("product", None, stored.lmax, len(stored.fiducial) - 1, bins)
    fiducial, form = PlaceFiducial.of(options, features), TakeForm.of(options, obstacle)
    return Plan(features, selection, (), read, fiducial, form)


def job_of_product(options: Options, path: Path, commands: Sequence[Feature], team: Team) -> Job:
    """Collective. The author's model holds, unless these options state another."""
    with team.agreed():
        features = rules.check(in_options(options, *commands))
        arrays, stored, author = _read(path, options)
        features, options = rules.admit(features, _features(stored)), author.completed(options)
        plan = _plan(options, features, arrays, stored, author)
        camb = CambSpectra(options.cosmology, stored.fields, Cache.at(options.cache, team))
        sky = sky_of(options, camb, stored.lmax)
        fixed = author.kept(options) | dict(sky.fixed)
        sky = replace(sky, fixed=fixed, delensed=Delensed.from_arrays(arrays))
        if not sky.residual and "model_residual" in arrays:
            log.info("product: %s brings its `residual`.", path)
            sky = replace(
                sky, residual=Residual(arrays["model_residual"], f"The residual of {path}")
            )
        source = Saved(_with_exact_lmax(stored, options.exact_lmax))
    return Job(
        *(options, plan, sky, source, team),
        map_names=["map", *(f"map{i + 2}" for i in range(len(stored.statistics.chi2) - 1))],
        fiducial_r=None if author.options["fiducial"] else float(author.options["fiducial_r"]),
        footprint=Footprint.from_arrays(arrays),
        cleaned="cleaned_map" in arrays,
        author=author,
    )
