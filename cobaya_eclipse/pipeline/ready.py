"""The likelihood of one sky, ready to sample, with all that the log says of it."""

from dataclasses import dataclass

import numpy as np

from ..refresh.follow import TOLERATED
from ..runtime.doubts import doubt
from ..runtime.progress import log
from . import diagnostics, resume
from .choice import PIXEL_FORMS, choose
from .fiducial import ModelFitter, refreshed
from .job import Job, Measured
from .likelihood import Likelihood, OfR, OfSky, likelihoods
from .simulations import with_residual_placed
from .sources.saved import Saved, check_cosmology, check_same_analysis


@dataclass(frozen=True)
class Ready:
    """One of the two functions is set. `lmax` is the last multipole of a sky that it reads."""

    lmax: int
    of_sky: OfSky | None = None
    of_r: OfR | None = None


def _describe(job: Job, form: str, likelihood: Likelihood) -> None:
    selection, placement = job.selection, likelihood.placement
    if form not in PIXEL_FORMS:
        if not selection.whole:
            log.info("Spectra and multipoles that are not selected are marginalised.")
        return
    if job.bins is not None and not job.simulations:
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
        if job.unshrunk and not placement.expansion.low.exact:
            doubt(
                "This chain keeps the likelihood of release 0.2.0, whose upper limits on r can be "
                "too low by 5% or more on this route. Run it anew before you publish."
            )
    elif form == "hybrid":
        log.info("ell_range starts above this route's exact part, so the score form serves alone.")
    (fit,) = placement.fits
    say = doubt if fit.rejects_fiducial else log.info
    if fit.error > 4 * TOLERATED and job.simulations and not isinstance(job.source, Saved):
        say(
            "The data lie far from the simulations' sky (they prefer %s), so the posterior may be "
            "off by %.1g sigma or more. Simulate that sky, or give noise_simulations alone.",
            fit.point,
            fit.error,
        )
    if fit.far and isinstance(job.source, Saved):
        say(
            "The data lie far from this product's fiducial (they prefer %s), which a product "
            "cannot move. The posterior may be off by %.1g sigma or more. Run `cobaya-eclipse "
            "estimate` again with that fiducial_r, or with `iterations`.",
            fit.point,
            fit.error,
        )


def ready(
    job: Job, of_r: bool, model: ModelFitter | None = None, first_release: bool | None = None
) -> Ready:
    """Choose the form, refresh the fiducial, build the likelihood and judge its fit.

    Parameters
    ----------
    of_r
        Whether the sky is the job's own model, and not a theory's.
    model
        For `refresh: model`.
    first_release
        None for a new chain. For one begun by release 0.1.0, whether r was its only parameter.
    """
    only_r, old = of_r and not job.sky.free, first_release is not None
    if first_release is None:
        form, reason = choose(job, only_r)
    else:
        only_r = first_release
        form, reason = resume.first_form(job, only_r), "as when this chain began"
        resume.check_inputs(job, of_r, form)
    if isinstance(job.source, Saved) and (of_r or job.options.cosmology):
        check_cosmology(job.source, job.options)
    if isinstance(job.source, Saved):
        check_same_analysis(job.source, job.options, job.sky, form)
    log.info("Using form: %s (%s).", form, reason)
    job = with_residual_placed(job)
    # The first release's fiducial knew no nuisance parameter.
    dl = refreshed(job.with_nuisance({}) if old else job, model, only_r and form == "exact").dl
    likelihood = resume.first_likelihood(job, form, dl) if old else next(likelihoods(job, form, dl))
    if job.options.old_chain and job.simulations and likelihood.placement:
        resume.check_score_form(job, likelihood.placement.expansion)
    _describe(job, form, likelihood)
    if only_r:
        found = Ready(likelihood.lmax, of_r=likelihood.of_r())
    else:
        found = Ready(likelihood.lmax, of_sky=likelihood.of_sky())
    _judge(job, form, dl, likelihood, found, of_r)
    if not isinstance(job.source, Saved):
        job.source.release()
    return found


def _judge(
    job: Job, form: str, dl: np.ndarray, likelihood: Likelihood, found: Ready, of_r: bool
) -> None:
    placement = likelihood.placement
    cut = placement is not None and isinstance(job.source, Measured)
    products = (
        job.source.selected.products(placement.expansion.fiducial)
        if placement and isinstance(job.source, Measured)
        else job.products(dl)
    )
    expansion = placement.expansion if placement else products.expanded()
    diagnostics.check_fit(job, products, expansion, of_r, cut)
    if of_r:
        own = found.of_r if form in PIXEL_FORMS else None
        diagnostics.report_r(expansion, job.sky, job.selection, own)
    if form == "gaussian":
        tensor = job.sky.line(job.selection.lmax)[1] if of_r else None
        diagnostics.check_fiducial(job.gaussian(products), products, tensor)
