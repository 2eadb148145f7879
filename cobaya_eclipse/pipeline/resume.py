"""Chains begun by earlier releases: the likelihood that they had, or why it was wrong."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..engine.iterative.traces import Effort
from ..errors import EclipseError
from ..estimates.expansion import Expansion
from ..files.notes import corrected
from ..forms.posteriors import Posteriors
from ..forms.score import Score
from ..observation.depth import lmax_signal_by_diagonal
from ..refresh.follow import best_fits
from ..sky.model import NEUTRAL
from ..spectra import to_vector
from .choice import exact_order, obstacle, require_room_for_exact
from .job import Job, Measured
from .likelihood import Likelihood, exact_likelihood, likelihoods
from .sources.saved import Saved

FIRST_RELEASE, SECOND_RELEASE = "0.1.0", "0.2.0"
EARLIER_RELEASES = (FIRST_RELEASE, SECOND_RELEASE, "0.2.1")
# The largest orders at which its `auto` took the exact form: in r alone, and otherwise.
_AFFORDABLE = {True: 9000, False: 3500}
# It held unselected multipoles at the fiducial. A bias of fewer sigma than this is no fault.
_HARMLESS = 0.3


def of_second_release(job: Job) -> Job:
    """That differed only on the iterative route."""
    source = job.source
    if isinstance(source, Measured) and source.iterative:
        source = source.each(partial(replace, effort=Effort.PLAIN))
    return replace(job, source=source, unshrunk=True)


def refusal(reason: str, release: str = FIRST_RELEASE) -> EclipseError:
    return EclipseError(
        f"This chain was begun by cobaya-eclipse {release}, whose likelihood was wrong "
        f"here: {reason}. It cannot be resumed. Start it anew, with --force or another "
        "`output`, from an input that has no `version`."
    )


def check_corrected(job: Job, release: str) -> None:
    """Refuse a chain whose release got wrong any of the inputs that have been read so far."""
    for fault, until in job.notes.corrected.items():
        if release in EARLIER_RELEASES[: EARLIER_RELEASES.index(until) + 1]:
            raise refusal(fault, release)


def check_score_form(job: Job, old: Expansion) -> None:
    """With simulations, earlier releases' score form could run away far from the fiducial."""
    source = job.source
    now = (
        source.products.expanded()
        if isinstance(source, Saved)
        else source.selected.expansion(old.fiducial)
    )
    scalar, tensor = job.sky.line(old.lmax)

    def posterior(expansion: Expansion) -> Posteriors:
        form = Score(expansion)
        return Posteriors.of(lambda r: -0.5 * form.deviance(scalar + r * tensor), 1e-3)

    then, right = posterior(old), posterior(now)
    if abs(then.quantile(0.5) - right.quantile(0.5))[0] > _HARMLESS * right.width()[0]:
        corrected("its score form of the simulations ran away far from the fiducial", "0.2.1")


def first_form(job: Job, only_r: bool) -> str:
    """The form that it took. There, any nuisance parameter counted as varying."""
    form = str(job.options.form)
    if form == "auto":
        possible = not obstacle(job, "exact")
        cheap = possible and exact_order(job, job.selection) <= _AFFORDABLE[only_r]
        form = "exact" if cheap else "hl"
    if form == "exact":
        require_room_for_exact(job, exact_order(job, job.selection), only_r)
    return form


def check_inputs(job: Job, of_r: bool, form: str) -> None:
    """Refuse what it is known to have got wrong, before any work."""
    options, sky = job.options, job.sky
    acting = [name for name, value in sky.fixed.items() if value != NEUTRAL[name]]
    if of_r and "A_lens" in (*acting, *sky.free):
        raise refusal("A_lens scaled the tensors too")
    if acting and options.iterations and options.refresh == "r" and form != "exact":
        raise refusal(f"refresh: r ignored the fixed {acting[0]}")
    if form == "exact" and job.selection.low > 2:
        raise refusal("the multipoles below ell_range leaked into form: exact")
    if isinstance(job.source, Saved):
        return
    setup = job.source.setup
    if options.lmax_signal is None and any(one.dense for one in setup.instruments):
        instruments, dl, _ = setup.furthest()
        if lmax_signal_by_diagonal(instruments, dl, job.selection.lmax) != setup.lmax_signal:
            raise refusal("its default lmax_signal stopped too early for this noise_covariance")


def _bias_from_above(job: Job, dl: np.ndarray) -> float:
    """In sigma of r, from holding the multipoles above the selection at `dl`."""
    expansion = job.measured("resume").whole.expansion(dl)
    (fit,), top = best_fits(expansion, job.sky), expansion.lmax
    if fit.point is None:
        return 0.0
    above = (np.arange(top + 1) > job.selection.high)[:, None, None]
    parts = (fit.point.spectrum(job.sky, top) - dl) * above, job.sky.line(top)[1] * ~above
    missed, tensor = (to_vector(part[2:], expansion.fields) for part in parts)
    response = expansion.fisher @ tensor
    return float(abs(missed @ response) / np.sqrt(tensor @ response))


def first_likelihood(job: Job, form: str, dl: np.ndarray) -> Likelihood:
    if form != "exact":
        return next(likelihoods(job, form, dl))
    if job.selection.high < len(dl) - 1:
        bias = job.team.gather(_bias_from_above(job, dl))[0]
        if bias > _HARMLESS:
            raise refusal(
                f"it held the multipoles above l = {job.selection.high} at a fiducial that the "
                f"data reject, which biases the result by {bias:.1f} sigma"
            )
    return exact_likelihood(job, job.measured(form).whole, job.selection, dl)
