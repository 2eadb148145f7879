"""The likelihood of one sky, ready to sample, with all that the log says of it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..forms.over_amplitude import OverAmplitude
from ..forms.recipes import AlongR, FromEigenvalues, OfR, OfSky, RRecipe, SkyRecipe
from ..refresh.follow import TOLERATED_FORM_ERROR, Fit
from ..runtime.doubts import doubt
from ..runtime.progress import headline, log
from .choice import PIXEL_FORMS, choose, exact_order
from .fiducial import ModelFitter, refreshed
from .fit import diagnostics
from .fit.accuracy import FormCheck
from .fit.usage import Usage, route_of
from .fit.zero import zero_of
from .job import Job, Scope
from .likelihood import Likelihood, likelihoods
from .simulations import with_residual_placed


@dataclass(frozen=True)
class Ready:
    """A likelihood, of which one of the two functions is set.

    Attributes
    ----------
    lmax
        The last multipole of a sky that it reads.
    zero
        What is subtracted from that function to give ln L.
    summary
        The lines of the log that give its data and its result.
    over_amplitude
        What the average over a lensing template's amplitude adds to ln L.
    usage, check, form_check, rough
        The data that it uses, the checks of its fit and of an approximate form, and the score form
        where `of_sky` is far slower. A chain stores none of these.
    """

    scope: Scope
    recipe: SkyRecipe | RRecipe
    lmax: int
    of_sky: OfSky | None = None
    of_r: OfR | None = None
    zero: float = 0.0
    summary: tuple[str, ...] = ()
    over_amplitude: OverAmplitude | None = None
    usage: Usage | None = None
    check: diagnostics.FitCheck | None = None
    form_check: FormCheck | None = None
    rough: OfSky | None = None

    @classmethod
    def of(cls, scope: Scope, recipe: SkyRecipe | RRecipe, lmax: int) -> "Ready":
        if isinstance(recipe, AlongR | FromEigenvalues):
            return cls(scope, recipe, lmax, of_r=recipe.build())
        return cls(scope, recipe, lmax, of_sky=recipe.build())

    @cached_property
    def _averaging(self) -> Callable[[Any], np.ndarray] | None:
        average = self.over_amplitude
        if average and self.of_r:
            return average.along(*self.scope.sky.line(average.guide.selection.lmax))
        return average

    def beyond_form(self, sky: np.ndarray | float) -> float:
        """What is added to the form's value at a D_l, or at r, to give ln L."""
        return (float(self._averaging(sky)[0]) if self._averaging else 0.0) - self.zero


def _describe(job: Job, likelihood: Likelihood) -> None:
    form, selection, placement = job.plan.form, job.selection, likelihood.placement
    if form not in PIXEL_FORMS:
        if not selection.whole:
            log.info("Spectra and multipoles that are not selected are marginalised.")
        return
    if job.plan.bins is not None and not job.plan.simulated:
        log.info("This form uses every multipole, so bins do not enter it.")
    if likelihood.lmax > selection.lmax:
        log.info("The model is followed past lmax, up to lmax_signal = %d.", likelihood.lmax)
    if placement is None:
        return
    if selection.high < selection.lmax:
        log.info("Multipoles above ell_range are held where the data put them.")
    if form == "hybrid" and placement.expansion.low:
        modes = placement.expansion.low.modes
        log.info("exact_lmax = %d: the exact part has order %d.", modes.lmax, modes.size)
    elif form == "hybrid":
        reason = "ell_range starts above this route's exact part"
        if job.source.residuals and selection.low == 2:
            reason = "The foreground residual is too uncertain for an exact part"
        log.info("%s, so the score form serves alone.", reason)
    _warn_if_far(job, placement.fits[0])


def _warn_if_far(job: Job, fit: Fit) -> None:
    """Warn of a best fit to which the fiducial could not move."""
    if job.plan.from_product and fit.far:
        where, mend = (
            "this product's fiducial, which cannot move",
            "Run `cobaya-eclipse estimate` again with that fiducial_r, or with `iterations`.",
        )
    elif job.plan.simulated and fit.error > 4 * TOLERATED_FORM_ERROR:
        where, mend = "the simulations' sky", "Simulate that sky, or give noise_simulations alone."
    else:
        return
    (doubt if fit.rejects_fiducial else log.info)(
        "The data lie far from %s (they prefer %s), so the posterior may be off by %.1g sigma or "
        "more. %s",
        *(where, fit.point, fit.error, mend),
    )


def _check_of(job: Job, dl: np.ndarray, likelihood: Likelihood, of_r: bool) -> diagnostics.FitCheck:
    """Make the checks that need no best fit, and return the one that does."""
    form, placement, source = job.plan.form, likelihood.placement, job.source
    if placement:
        expansion = placement.expansion
        products = source.selected_products(expansion.fiducial)
    else:
        products = source.products(dl)
        expansion = products.expanded()
    if form not in PIXEL_FORMS:
        diagnostics.check_bins(job, products)
    if form == "gaussian":
        tensor = job.sky.line(job.selection.lmax)[1] if of_r else None
        diagnostics.check_fiducial(job.gaussian(products), products, tensor)
    if of_r:
        diagnostics.check_lensing_of_fiducial(job, expansion)
    cut = bool(placement) and not job.plan.from_product
    return diagnostics.FitCheck(job, products, expansion, of_r, cut)


def _zero(job: Job, likelihood: Likelihood, built: Ready) -> float:
    """The forms on bandpowers need none, since their -2 ln L is a chi2."""
    if (expanded := likelihood.expanded) is None:
        return 0.0
    if job.plan.form != "exact":
        return job.team.on_root(lambda: zero_of(expanded, job.sky, expanded.build(), None, None))
    low, exact = expanded.expansion.low, None
    if low and exact_order(job, expanded.selection) < low.modes.size / 2:
        exact = built.of_sky or likelihood.sky_recipe().build()
    return job.team.on_root(
        lambda: zero_of(expanded, job.sky, exact or expanded.build(), built.of_sky, built.of_r)
    )


def ready(name: str, job: Job, of_r: bool, model: ModelFitter | None) -> Ready:
    """Collective. Take the last two steps of a job's plan, and set the zero of ln L.

    Parameters
    ----------
    name
        That of its block, or empty for one that the log need not mention.
    of_r
        Whether the sky is the job's own model, and not a theory's.
    model
        The user's own, for `refresh: model`.
    """
    only_r = of_r and not job.sky.free
    job = job.in_form(*choose(job, only_r))
    log.info("Using form: %s (%s).", job.plan.form, job.plan.likelihood.reason)
    if job.author:
        job.author.check_nuisance(job.options, job.sky)
    usage = Usage.of(job)
    description = f"{usage}; {route_of(job)}."
    if name:
        headline("%s: %s", name, description)
    job = with_residual_placed(job)
    dl = refreshed(job, model, only_r and job.plan.form == "exact").dl
    likelihood = next(likelihoods(job, dl))
    _describe(job, likelihood)
    recipe = likelihood.r_recipe() if only_r else likelihood.sky_recipe()
    built = Ready.of(job.scope, recipe, likelihood.lmax)
    check = _check_of(job, dl, likelihood, of_r)
    if job.plan.form != "exact":
        form_check = FormCheck.of(job, likelihood.sky_recipe(), check.products.expansion)
        built = replace(built, form_check=form_check)
    if of_r or likelihood.expanded or job.sky.delensed:
        _ = job.sky.camb.arrays  # The first rank alone fits these, but all must ask for them.
    zero = _zero(job, likelihood, built)
    job.source.release()
    if built.of_sky and (expanded := likelihood.expanded) and expanded.expansion.low:
        built = replace(built, rough=expanded.without_exact_part().build())
    built = replace(built, zero=zero, over_amplitude=likelihood.over_amplitude)
    return replace(built, summary=(description,), usage=usage, check=check)
