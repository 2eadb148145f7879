"""The fiducial that a job ends with: refreshed as the options ask, then moved if need be."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..engine.indexing import Modes
from ..errors import EclipseError
from ..estimates.expansion import Expansion
from ..estimates.far_terms import with_room_for, with_uncoupled_far_terms
from ..estimates.products import Products
from ..forms.exact import ExactInR
from ..refresh import rules
from ..refresh.follow import (
    TOLERATED_FORM_ERROR,
    Fit,
    SkyPoint,
    best_fits,
    estimated_form_error,
    log_distance,
)
from ..refresh.loop import refresh, warn_unconverged
from ..runtime.progress import log
from ..spectra import angle_of, diagonal, nearest_physical
from .job import Job

# Takes the last multipole that is wanted.
ModelFitter = Callable[[int], rules.ModelFit]
# A fiducial moves at most this often for one sky. The first move does nearly all that is needed.
MOST_MOVES = 5
# A pilot pass whose move is under this many times the tolerated error needs no second one.
_SETTLED = 7
# Skies share a fiducial that errs by less than this share of what is tolerated, so that none must
# move again.
_NEAR_ENOUGH = 0.7
# The hybrid form has no far terms. So it gives way to the score form if the least residual of a
# cleaning would take away more than this share of the power, in the multipoles up to any.
_MOST_REMOVABLE = 0.5
# A fiducial serves for a sky's error bars while no |ln| of their ratio passes this. The steps of
# the fit's grid leave up to half as much.
_TOLERATED_ERROR_BARS = 0.2


@dataclass(frozen=True)
class Refreshed:
    """A fiducial. If it was refreshed, `history` has each step's change in sigma, and its r.

    If it was moved to the best fit, that is `point`.
    """

    dl: np.ndarray
    history: np.ndarray | None = None
    converged: bool = True
    point: SkyPoint | None = None

    def products(self, job: Job) -> Products:
        products = job.products(self.dl)
        if self.history is None:
            return products
        return replace(products, history=self.history, converged=self.converged)


def _exact_steps(job: Job) -> Callable[[], ExactInR] | None:
    """Where the exact form's eigenvectors diagonalise every step of `refresh: r` too."""
    options, selection, start = job.options, job.selection, job.start
    whole = len(start) - 1 == selection.lmax and selection.whole and options.bins is None
    if not whole or not (options.fiducial_te or selection.fields != "TEB"):
        return None
    line = [selection.merge(part, 0 * start) for part in job.sky.line(selection.lmax)]
    modes = Modes(selection.fields, 2, selection.lmax)
    return lambda: job.maps.whole.exact_in_r(line[0], line[1], modes)


def refreshed(job: Job, model: ModelFitter | None = None, diagonalised: bool = False) -> Refreshed:
    """The fiducial after the refresh that `iterations` asks for.

    `diagonalised` says that the exact form in r will be built anyway.
    """
    options, start, step = job.options, job.start, job.plan.fiducial
    if not step.iterations:
        return Refreshed(start)
    evidence = rules.Evidence(job.products, job.gaussian, job.maps.setup.as_fiducial)
    if step.refresh == "r":
        rule = rules.r_rule(evidence, job.sky, _exact_steps(job) if diagonalised else None)
    elif step.refresh == "smooth":
        weights = options.bin_weights, options.smoothing_weights
        rule = rules.smooth_rule(evidence, start, job.plan.bins, *weights)
    elif model is None:
        raise EclipseError(
            "refresh: model needs a Cobaya model. Run it from a Cobaya input, or choose "
            "refresh: r or smooth."
        )
    else:
        rule = rules.model_rule(evidence, model(len(start) - 1))
    tolerance = step.tolerance or 0.0
    # Every rank follows the first, so that rounding cannot set them apart.
    dl, history = refresh(
        start, lambda dl: job.team.gather(rule(dl))[0], step.iterations, tolerance
    )
    converged = bool(history[-1, 0] <= tolerance)
    if not converged:
        warn_unconverged(history)
    return Refreshed(dl, history, converged)


@dataclass(frozen=True)
class Placement:
    """Some skies of a job, the expansion about a fiducial that suits them, and their best fits."""

    skies: np.ndarray
    expansion: Expansion
    fits: list[Fit]


def _best_fits(job: Job, expansion: Expansion) -> list[Fit]:
    """As the first rank finds them, so that all ranks go the same way."""
    return job.team.gather(best_fits(expansion, job.sky))[0]


def _fiducial_at(job: Job, point: SkyPoint) -> np.ndarray:
    return job.maps.setup.as_fiducial(point.spectrum(job.sky, job.plan.lmax_signal))


def _score_fit(job: Job, expansion: Expansion) -> Fit:
    """The best fit to one sky, with the error that the score form would have there."""
    return _best_fits(job, as_used(job, replace(expansion, low=None)))[0]


def _pilot_fit(job: Job, expansion: Expansion) -> Fit:
    """The best fit to one sky. Before a dense pass it is `far` if that pass might find it so."""
    fit = _score_fit(job, expansion)
    if job.plan.iterative or not fit.point:
        return fit
    low = expansion.low and replace(expansion.low, exact=True)
    best = fit.point.spectrum(job.sky, expansion.lmax)
    error = estimated_form_error(as_used(job, replace(expansion, low=low)), best)
    return replace(fit, error=max(fit.error, error / _NEAR_ENOUGH**2))


def _after_pilots(job: Job, dl: np.ndarray, fit_of: Callable[[Job, Expansion], Fit]) -> Refreshed:
    """The fiducial where cheap pilot passes over the data put it, if the route has any."""
    found = Refreshed(dl)
    for _ in range(MOST_MOVES):
        rough = job.source.pilot(found.dl)
        if rough is None:
            break
        fit = fit_of(job, rough)
        if fit.point is None or not fit.far:
            break
        log.info("A pilot pass moves the fiducial to %s.", fit.point)
        found = Refreshed(_fiducial_at(job, fit.point), point=fit.point)
        if fit.error < _SETTLED * TOLERATED_FORM_ERROR:
            break
    return found


def _destination(
    fit: Fit, planned: Iterable[SkyPoint | None], expansion: Expansion, job: Job
) -> SkyPoint | None:
    """The fiducial that a sky moves to: its own best fit, or a near one that others need anyway."""
    if fit.point is None:
        return None
    best, top = fit.point.spectrum(job.sky, expansion.lmax), expansion.lmax

    def about(dl: np.ndarray) -> Expansion:
        return replace(expansion, fiducial=dl, angle=angle_of(dl))

    errors = {
        point: estimated_form_error(about(point.spectrum(job.sky, top)), best)
        for point in planned
        if point
    }
    nearest = min(errors, key=errors.__getitem__, default=None)
    return (
        nearest if nearest and errors[nearest] < _NEAR_ENOUGH * TOLERATED_FORM_ERROR else fit.point
    )


def _is_small(removable: np.ndarray, expansion: Expansion) -> bool:
    """Whether a (multipoles, fields) D_l is small beside the measured signal and noise."""
    total = diagonal(expansion.total)
    weights = total**2 * expansion.fisher.diagonal()[: total.size].reshape(total.shape[::-1]).T
    shares = (weights * removable / total).cumsum(axis=0)
    return bool((shares <= _MOST_REMOVABLE * weights.cumsum(axis=0)).all())


def as_used(job: Job, expansion: Expansion) -> Expansion:
    """With the parts that this job's form uses."""
    plan, removable = job.plan, 0 * expansion.noise
    if plan.form == "score":
        expansion = replace(expansion, low=None)
    if residuals := job.source.residuals:
        removable = residuals.removable[2 : expansion.lmax + 1]
        if expansion.low and _is_small(removable, expansion):
            return with_room_for(expansion, removable)
    elif not (plan.cross or plan.simulated or plan.form == "score"):
        return expansion
    return with_uncoupled_far_terms(expansion, removable)


def place_fiducials(job: Job, dl: np.ndarray) -> Iterator[Placement]:
    """Give each sky of a job a fiducial near its best fit, starting from `dl`.

    The score and hybrid forms are accurate only near the fiducial that weighted the data. So each
    sky is fitted, and if the form would err at its best fit, it is measured again with that as the
    fiducial. Skies that move to one place share the inversion there.
    """
    source = job.source
    dl = _after_pilots(job, dl, _pilot_fit).dl
    # The skies that wait for each fiducial. None stands for `dl`.
    waiting: dict[SkyPoint | None, list[int]] = {None: list(range(source.count))}
    moves = np.zeros(source.count, int)
    while waiting:
        point = max(waiting, key=lambda candidate: len(waiting[candidate]))
        skies = np.array(sorted(waiting.pop(point)))
        if point is not None:
            log.info("The data lie far from the fiducial, so it moves to %s.", point)
            dl = _fiducial_at(job, point)
        expansion = as_used(job, job.expansion(dl).of_maps(skies))
        fits, staying = _best_fits(job, expansion), []
        for i, (sky, fit) in enumerate(zip(skies, fits, strict=True)):
            if fit.point != point and moves[sky] < MOST_MOVES and source.worth_moving(fit, job.sky):
                moves[sky] += 1
                waiting.setdefault(_destination(fit, waiting, expansion, job), []).append(sky)
            else:
                staying.append(i)
        if staying:
            yield Placement(
                skies[staying], expansion.of_maps(np.array(staying)), [fits[i] for i in staying]
            )


def fiducial_for(job: Job, products: Products, sky: np.ndarray) -> np.ndarray:
    """One that gives the error bars of a sky: that of these products, or else the sky itself."""
    fiducial, simulations = products.fiducial, job.maps.whole.data.simulations
    sky = np.concatenate([sky[: len(fiducial)], fiducial[len(sky) :]])
    far = log_distance(products.expanded(), sky) > _TOLERATED_ERROR_BARS
    moves = far and (not simulations or simulations.allows(sky))
    return job.maps.setup.as_fiducial(nearest_physical(sky)) if moves else fiducial


def _fit_for_error_bars(job: Job, expansion: Expansion, below: int = 0) -> Fit:
    """The joint best fit to all skies. It is `far` if the fiducial's error bars do not suit it.

    It is that of the selected multipoles. With `below` it is that of all, and only the error bars
    below that multipole count.
    """
    first = expansion.of_maps(np.arange(1))
    far_score = None if expansion.far_score is None else expansion.far_score.mean(0, keepdims=True)
    mean = replace(first, score=expansion.score.mean(0, keepdims=True), far_score=far_score)
    mean = replace(mean, lmin=2 if below else job.selection.low)
    fit = _score_fit(job, mean)
    if fit.point is None:
        return fit
    sky = _spliced(fit.point.spectrum(job.sky, mean.lmax), mean.fiducial, below)
    return replace(
        fit, error=TOLERATED_FORM_ERROR * log_distance(mean, sky) / _TOLERATED_ERROR_BARS
    )


def _spliced(low: np.ndarray, high: np.ndarray, below: int) -> np.ndarray:
    """The first spectrum below a multipole and the second from there on. For 0, the first alone."""
    return np.concatenate([low[:below], high[below:]]) if below else low


def _followed(job: Job, found: Refreshed, below: int = 0) -> Refreshed:
    """Move the fiducial until its error bars suit the data, or with `below` its lowest part."""
    source, point = job.source, None if below else found.point
    measure = source.products if below or source.count > 1 else source.selected_products
    for _ in range(MOST_MOVES):
        fit = _fit_for_error_bars(job, measure(found.dl).expanded(), below)
        if not fit.point or fit.point == point or not source.worth_moving(fit, job.sky):
            break
        point, where = fit.point, f" below l = {below}" * bool(below)
        log.info("The error bars follow the data: the fiducial%s moves to %s.", where, point)
        dl = _spliced(_fiducial_at(job, point), found.dl, below)
        found = Refreshed(dl, point=found.point if below else point)
    return found


def fiducial_of_bandpowers(job: Job, model: ModelFitter | None = None) -> Refreshed:
    """The fiducial that gives the bandpowers their errors: the user's, or else the best fit.

    The multipoles below `ell_range` have bandpowers too, but must not move the fiducial of the
    rest.
    """
    if not job.plan.fiducial.follows_data:
        return refreshed(job, model)
    found = _followed(job, _after_pilots(job, job.start, _fit_for_error_bars))
    return _followed(job, found, job.selection.low) if job.selection.low > 2 else found
