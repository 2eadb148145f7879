"""From a job to its likelihood, which stays one fixed function from there on."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..estimates.bandpowers import invert, propose_bins, well_separated
from ..estimates.binning import Binning
from ..estimates.expansion import with_corrected_low_block
from ..estimates.products import Products
from ..forms.over_amplitude import OverAmplitude
from ..forms.recipes import (
    AlongR,
    FromBandpowers,
    FromEigenvalues,
    FromExpansion,
    OfR,
    OfSky,
    OverResiduals,
    RRecipe,
    SkyRecipe,
    Tabulable,
)
from ..forms.selection import Selection
from ..runtime.doubts import doubt
from ..runtime.progress import log
from ..sky.model import SkyModel
from .choice import PIXEL_FORMS
from .fiducial import Placement, place_fiducials
from .job import Job
from .sources.dense import Measurement

# The form that gives the average over a lensing template's amplitude has an exact part of at most
# this order. That takes 1 ms, and reaches l = 11, below which tensors can outweigh the lensing.
_GUIDE_ORDER = 300


@dataclass(frozen=True)
class Likelihood:
    """One form, for some skies of a job. Only the recipe that is asked for is computed.

    `lmax` is the last multipole of a sky that it reads. A pixel form with a `placement` has
    `expanded`: its hybrid or score form about that fiducial, with no uncertain residual. A delensed
    `sky` may have the term `over_amplitude`, which the recipes lack.
    """

    lmax: int
    skies: np.ndarray
    sky_recipe: Callable[[], SkyRecipe]
    r_recipe: Callable[[], RRecipe]
    placement: Placement | None = None
    expanded: FromExpansion | None = None
    over_amplitude: OverAmplitude | None = None
    sky: SkyModel | None = None

    def of_sky(self) -> OfSky:
        form, average = self.sky_recipe().build(), self.over_amplitude
        return (lambda dl: form(dl) + average(dl)) if average else form

    def of_r(self) -> OfR:
        form, average = self.r_recipe().build(), self.over_amplitude
        if not (average and self.sky):
            return form
        term = average.along(*self.sky.line(average.guide.selection.lmax))
        return lambda r: form(r) + term(r)


def usable_binning(job: Job, products: Products) -> Binning:
    """The user's bins. With none, bins that the mask supports."""
    binning = job.binning(products)
    weights, selection = job.options.bin_weights, job.selection
    if not well_separated(products, binning):
        edges = propose_bins(products, weights)
        if job.plan.bins is None and edges:
            ends = {selection.low - 1, selection.high} - {1}
            near = (edges[0] - 1) / 2
            edges = [e for e in edges[:-1] if all(abs(e - end) > near for end in ends)]
            edges = sorted({*edges, *ends, products.lmax})
            log.warning("This mask blurs single multipoles together: using bins: %s.", edges)
            binning = job.binning(products, edges)
        elif invert(binning.matrix.T @ products.statistics.fisher @ binning.matrix) is not None:
            doubt(
                "These bins are narrower than the mask resolves, which makes form: hl "
                "unreliable. Try %s, and run `cobaya-eclipse validate`.",
                f"bins: {edges}" if edges else "form: auto",
            )
    return binning


def _over_residuals(job: Job, form: FromBandpowers | FromExpansion, skies: np.ndarray) -> Tabulable:
    """If a cleaning has left an uncertain residual, `skies` is a single one."""
    if not (residuals := job.source.residuals):
        return form
    sky = skies.item()
    return OverResiduals(form, residuals.scatter[sky], residuals.weights, residuals.mimicked[sky])


def _of_recipe(
    job: Job, form: FromBandpowers | FromExpansion, skies: np.ndarray, lmax: int
) -> Likelihood:
    recipe = _over_residuals(job, form, skies)

    def along_r() -> AlongR:
        return AlongR(recipe, *job.sky.line(recipe.selection.lmax))

    return Likelihood(lmax, skies, lambda: recipe, along_r)


def _averaged(job: Job, found: Likelihood, form: FromBandpowers | FromExpansion) -> Likelihood:
    """Over the amplitude of a lensing template, if that is uncertain."""
    delensed = job.sky.delensed
    if not (delensed and delensed.error):
        return found
    if isinstance(form, FromExpansion) and (low := form.expansion.low):
        last = int((_GUIDE_ORDER / low.modes.width + low.modes.lmin**2) ** 0.5) - 1
        short = replace(form, expansion=form.expansion.with_low_block_to(last))
        form = form.without_exact_part() if job.source.residuals else short
    centres = (delensed.scales[found.skies] - delensed.scale) / delensed.error
    guide = _over_residuals(job, form, found.skies)
    expansion = form.expansion if isinstance(form, FromExpansion) else form.products.expanded()
    average = OverAmplitude.of(guide, expansion, delensed.step, centres)
    return replace(found, over_amplitude=average, sky=job.sky)


def _from_bandpowers(job: Job, dl: np.ndarray) -> Iterator[Likelihood]:
    products, form = job.products(dl), job.plan.form
    binning = usable_binning(job, products) if form == "hl" else job.binning(products)
    edges, weights, every = (
        binning.high.tolist(),
        job.options.bin_weights,
        np.arange(job.source.count),
    )
    for skies in every[:, None] if job.source.residuals else [every]:
        own = replace(products, statistics=products.statistics.of_maps(skies))
        recipe = FromBandpowers(job.selection, form, own, edges, weights)
        yield _averaged(job, _of_recipe(job, recipe, skies, job.selection.lmax), recipe)


def exact_likelihood(
    job: Job, measurement: Measurement, selection: Selection, held: np.ndarray
) -> Likelihood:
    """ln L is 0 at `held`, and as a function of r alone at r = 0."""

    def in_r() -> FromEigenvalues:
        line = selection.merge_line(*job.sky.line(selection.lmax), held)
        return FromEigenvalues(measurement.exact_in_r(*line, selection.modes))

    skies = np.arange(measurement.data.count)
    return Likelihood(
        selection.high, skies, partial(measurement.exact_recipe, held, selection), in_r
    )


def _in_parts(placement: Placement, labels: Sequence[object]) -> Iterator[Placement]:
    """The skies that have the same label."""
    for label in dict.fromkeys(labels):
        some = np.flatnonzero([own == label for own in labels])
        fits = [placement.fits[i] for i in some]
        yield Placement(placement.skies[some], placement.expansion.of_maps(some), fits)


def likelihoods(job: Job, dl: np.ndarray) -> Iterator[Likelihood]:
    """The likelihood of each sky in the plan's form, in groups that share their fiducial.

    The pixel forms move the fiducial `dl` where the data lie far off. What is not selected leaks
    through the mask, so they hold the multipoles above `ell_range` at the best fit, and likewise
    the power of a field that is left out, unless a fiducial file states it. The rest stays at `dl`.
    """
    form = job.plan.form
    if form not in PIXEL_FORMS:
        yield from _from_bandpowers(job, dl)
        return
    selection = job.selection.reaching(len(dl) - 1)
    left_out = [f not in "".join(selection.spectra) for f in selection.fields]
    above = (np.arange(len(dl)) > selection.high)[:, None, None]
    followed = above | (np.diag(left_out) & (not job.has_fiducial_file))
    follows = bool(followed.any())
    if form == "exact" and not follows and job.source.count > 1 and not job.sky.delensed:
        yield exact_likelihood(job, job.maps.selected, selection, dl)
        return
    for group in place_fiducials(job, dl):
        labels: Sequence[object] = [fit.point if follows else None for fit in group.fits]
        for placement in _in_parts(group, group.skies.tolist() if job.source.residuals else labels):
            point = placement.fits[0].point if follows else None
            best = (
                point.spectrum(job.sky, selection.lmax) if point else placement.expansion.fiducial
            )
            held = np.where(followed, best, dl)
            expanded = FromExpansion(selection, held, with_corrected_low_block(placement.expansion))
            if form == "exact":
                measurement = job.maps.selected
                if len(placement.skies) < measurement.data.count:
                    measurement = replace(
                        measurement, data=measurement.data.of_skies(placement.skies)
                    )
                found = exact_likelihood(job, measurement, selection, held)
            else:
                found = _of_recipe(job, expanded, placement.skies, selection.high)
            found = replace(found, skies=placement.skies, placement=placement, expanded=expanded)
            yield _averaged(job, found, expanded)
