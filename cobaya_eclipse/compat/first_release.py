"""The likelihood that release 0.1.0 built, and the cases in which it was wrong."""

from functools import partial

import numpy as np

from ..observation.depth import NEGLIGIBLE, signal_over_noise, white_cl
from ..pipeline.choice import exact_order, obstacle, require_room_for_exact
from ..pipeline.features import Feature
from ..pipeline.job import Job
from ..pipeline.likelihood import Likelihood, exact_likelihood, likelihoods
from ..pipeline.setup import Setup
from ..refresh.follow import best_fits
from ..sky.model import NEUTRAL
from ..spectra import to_vector
from . import faults

# The largest orders at which its `auto` took the exact form: in r alone, and otherwise.
_AFFORDABLE = {True: 9000, False: 3500}
_refusal = partial(faults.refusal, release="0.1.0")


def form_of(job: Job, only_r: bool) -> str:
    """The form that it took. There, any nuisance parameter counted as varying."""
    form = job.plan.form
    if form == "auto":
        possible = not obstacle(job, "exact")
        cheap = possible and exact_order(job, job.selection) <= _AFFORDABLE[only_r]
        form = "exact" if cheap else "hl"
    if form == "exact":
        require_room_for_exact(job, exact_order(job, job.selection), only_r)
    return form


def _default_lmax_signal(setup: Setup) -> int:
    """Its default, which took dense noise for white."""
    instruments, dl, _ = setup.furthest()
    ratio = np.max([signal_over_noise(one, dl, white_cl(one)) for one in instruments], axis=0)
    return max(setup.lmax, int(np.flatnonzero(ratio > NEGLIGIBLE).max(initial=0)))


def check_inputs(job: Job, of_r: bool) -> None:
    """Refuse what it is known to have got wrong, before any work."""
    options, sky, form = job.options, job.sky, job.plan.form
    acting = [name for name, value in sky.fixed.items() if value != NEUTRAL[name]]
    if of_r and "A_lens" in (*acting, *sky.free):
        raise _refusal("A_lens scaled the tensors too")
    if acting and options.iterations and options.refresh == "r" and form != "exact":
        raise _refusal(f"refresh: r ignored the fixed {acting[0]}")
    if form == "exact" and job.selection.low > 2:
        raise _refusal("the multipoles below ell_range leaked into form: exact")
    chose_lmax_signal = (
        options.lmax_signal is None and Feature.NOISE_COVARIANCE in job.plan.features
    )
    if (
        chose_lmax_signal
        and _default_lmax_signal(job.source.measured().setup) != job.plan.lmax_signal
    ):
        raise _refusal("its default lmax_signal stopped too early for this noise_covariance")


def _bias_from_above(job: Job, dl: np.ndarray) -> float:
    """In sigma of r, from holding the multipoles above the selection at `dl`."""
    expansion = job.source.measured().whole.expansion(dl)
    (fit,), top = best_fits(expansion, job.sky), expansion.lmax
    if fit.point is None:
        return 0.0
    above = (np.arange(top + 1) > job.selection.high)[:, None, None]
    parts = (fit.point.spectrum(job.sky, top) - dl) * above, job.sky.line(top)[1] * ~above
    missed, tensor = (to_vector(part[2:], expansion.fields) for part in parts)
    response = expansion.fisher @ tensor
    return float(abs(missed @ response) / np.sqrt(tensor @ response))


def likelihood_of(job: Job, dl: np.ndarray) -> Likelihood:
    """Its exact form held the multipoles above the selection at the fiducial."""
    if job.plan.form != "exact":
        return next(likelihoods(job, dl))
    if job.selection.high < len(dl) - 1:
        bias = job.team.gather(_bias_from_above(job, dl))[0]
        if bias > faults.HARMLESS:
            raise _refusal(
                f"it held the multipoles above l = {job.selection.high} at a fiducial that the "
                f"data reject, which biases the result by {bias:.1f} sigma"
            )
    return exact_likelihood(job, job.source.measured().whole, job.selection, dl)
