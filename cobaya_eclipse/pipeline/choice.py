"""Which form a likelihood takes, and why."""

from ..engine.dense import exact
from ..errors import EclipseError
from ..forms.selection import Selection
from . import rules
from .job import Job

# The forms that approximate no more than the pixel likelihood's shape far from the fiducial.
PIXEL_FORMS = ("exact", "hybrid", "score")
# The largest orders at which `auto` takes the exact form: an eigendecomposition of a second
# or two, or for each sample a factorisation no larger than the hybrid's own.
CHEAP_ONCE, CHEAP_PER_SAMPLE = 2500, 1300


def _held_spectrum(job: Job) -> str | None:
    # Without the nuisance parameters: a turned sky's EB never outgrows its own BB.
    name = job.selection.held_cross_spectrum(job.with_nuisance({}).start)
    return name and f"holding {name} fixed while its fields vary can make C indefinite"


def obstacle(job: Job, form: str) -> str | None:
    """Why this job cannot take one of the pixel forms."""
    objection = next(rules.objections(form, job.plan.features), None)
    return objection or job.plan.likelihood.obstacle or _held_spectrum(job)


def exact_order(job: Job, selection: Selection) -> int:
    return exact.exact_order(job.maps.whole.given[0], selection.modes)


def require_room_for_exact(job: Job, order: int, only_r: bool) -> None:
    """An eigendecomposition holds about 3.5 full matrices, a factorisation 1.7."""
    if only_r and order > exact.LARGEST_EIGENPROBLEM:
        raise EclipseError(
            f"form: exact at order {order:,} is past LAPACK's limit of "
            f"{exact.LARGEST_EIGENPROBLEM:,}. Use form: hybrid, or lower lmax_signal."
        )
    machine = job.maps.whole.machine
    machine.require_on_each(8.0 * (3.5 if only_r else 1.7) * order**2, order)


def _check_exact_lmax(job: Job, form: str) -> None:
    if job.options.exact_lmax is None:
        return
    if form != "hybrid":
        raise EclipseError(f"exact_lmax serves form: hybrid, and this job takes {form}. Remove it.")
    if not job.plan.from_product:
        job.maps.selected.check_exact_lmax(job.options.exact_lmax)


def _automatic(job: Job, only_r: bool) -> tuple[str, str]:
    best = "score" if any(rules.objections("hybrid", job.plan.features)) else "hybrid"
    if reason := obstacle(job, best):
        return "hl", f"{best} is not possible, since {reason}"
    if job.plan.simulated:
        return best, "it takes its bias and its covariance from the simulations"
    if reason := obstacle(job, "exact"):
        return best, f"exact is not possible, since {reason}"
    if job.options.exact_lmax:
        return best, "exact_lmax is set"
    order = exact_order(job, job.selection.reaching(job.plan.lmax_signal))
    price = "one eigendecomposition" if only_r else "a factorisation for each sample"
    if order <= (CHEAP_ONCE if only_r else CHEAP_PER_SAMPLE):
        return "exact", f"it is cheap, at {price} of order {order:,}"
    return best, f"exact would take {price} of order {order:,}"


def choose(job: Job, only_r: bool) -> tuple[str, str]:
    """The form and the reason, or a refusal. `only_r`: nothing but r will vary."""
    form, reason = job.plan.form, "as the input asks"
    if form == "auto":
        form, reason = _automatic(job, only_r)
    elif form in PIXEL_FORMS and (why_not := obstacle(job, form)):
        other = next((name for name in PIXEL_FORMS[1:] if not obstacle(job, name)), "hl")
        raise rules.impossible_form(form, why_not, other)
    if form == "exact":
        order = exact_order(job, job.selection.reaching(job.plan.lmax_signal))
        require_room_for_exact(job, order, only_r)
    _check_exact_lmax(job, form)
    return form, reason
