"""The fiducial that a job ends with: refreshed as the options ask, then moved if need be."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from ..engine.indexing import Modes
from ..errors import EclipseError
from ..estimates.expansion import Expansion
from ..estimates.products import Products
from ..forms.exact import ExactInR
from ..refresh import rules
from ..refresh.follow import TOLERATED, Fit, Point, best_fits, expected_error
from ..refresh.loop import refresh
from ..runtime.doubts import doubt
from ..runtime.progress import log
from .job import Job
from .sources.dense import Measurement
from .sources.saved import Saved

# Takes the last multipole that is wanted.
ModelFitter = Callable[[int], rules.ModelFit]
MOST_MOVES = 3


@dataclass(frozen=True)
class Refreshed:
    """`history` has a row for each step: its change in sigma, and its r."""

    dl: np.ndarray
    history: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)))
    converged: bool = True

    def products(self, job: Job) -> Products:
        return replace(job.products(self.dl), history=self.history, converged=self.converged)


def _exact_steps(job: Job) -> Callable[[], ExactInR] | None:
    """Where the exact form's eigenvectors diagonalise every step of `refresh: r` too."""
    options, selection, start = job.options, job.selection, job.start
    whole = len(start) - 1 == selection.lmax and selection.whole and options.bins is None
    if not whole or not (options.fiducial_te or selection.fields != "TEB"):
        return None
    line = [selection.merge(part, 0 * start) for part in job.sky.line(selection.lmax)]
    modes = Modes(selection.fields, 2, selection.lmax)
    return lambda: job.measured("refresh").whole.exact_in_r(line[0], line[1], modes)


def refreshed(job: Job, model: ModelFitter | None = None, diagonalised: bool = False) -> Refreshed:
    """The fiducial after the refresh that `iterations` asks for.

    `diagonalised` says that the exact form in r will be built anyway.
    """
    options, start = job.options, job.start
    if isinstance(job.source, Saved):
        found = Refreshed(start, job.source.products.history, job.source.products.converged)
    elif not options.iterations:
        found = Refreshed(start)
    else:
        evidence = rules.Evidence(job.products, job.gaussian, job.source.setup.as_fiducial)
        if options.refresh == "r":
            rule = rules.r_rule(evidence, job.sky, _exact_steps(job) if diagonalised else None)
        elif options.refresh == "smooth":
            weights = options.bin_weights, options.smoothing_weights
            rule = rules.smooth_rule(evidence, start, job.bins, *weights)
        elif model is None:
            raise EclipseError(
                "refresh: model needs a Cobaya model. Run it from a Cobaya input, or choose "
                "refresh: r or smooth."
            )
        else:
            rule = rules.model_rule(evidence, model(len(start) - 1))
        tolerance = options.refresh_tolerance
        # Every rank follows the first, so that rounding cannot set them apart.
        dl, history = refresh(
            start, lambda dl: job.team.gather(rule(dl))[0], options.iterations, tolerance
        )
        found = Refreshed(dl, history, bool(history[-1, 0] <= tolerance))
    if not found.converged:
        doubt(
            "The fiducial refresh has not converged: another step would move it by %.3g "
            "sigma. Raise `iterations`.",
            found.history[-1, 0],
        )
    return found


@dataclass(frozen=True)
class Placement:
    """Some skies of a job, expanded about a fiducial that suits them, with each one's fit."""

    skies: np.ndarray
    expansion: Expansion
    fits: list[Fit]


def _by_pilots(job: Job, measurement: Measurement, dl: np.ndarray) -> np.ndarray:
    """Where rough passes put the fiducial."""
    for _ in range(MOST_MOVES):
        rough = measurement.pilot(dl)
        if rough is None:
            break
        (fit,) = job.team.gather(best_fits(replace(rough, low=None), job.sky))[0]
        if fit.point is None or not fit.far:
            break
        log.info("A rough pass moves the fiducial to %s.", fit.point)
        dl = job.measured("").setup.as_fiducial(fit.point.spectrum(job.sky, len(dl) - 1))
        if fit.error < 7 * TOLERATED:
            break
    return dl


def _shared(
    fit: Fit, others: Iterable[Point | None], expansion: Expansion, job: Job
) -> Point | None:
    """Where a sky goes: to a fiducial that others already need, if that is near enough."""
    if fit.point is None:
        return None
    own, top = fit.point.spectrum(job.sky, expansion.lmax), expansion.lmax
    errors = {
        one: expected_error(replace(expansion, fiducial=one.spectrum(job.sky, top)), own)
        for one in others
        if one
    }
    nearest = min(errors, key=errors.__getitem__, default=None)
    return nearest if nearest and errors[nearest] < 0.7 * TOLERATED else fit.point


def place_fiducials(job: Job, dl: np.ndarray, exact_part: bool = True) -> Iterator[Placement]:
    """Move the fiducial from `dl` to wherever each sky lies too far from it.

    Skies that go to one place share its inversion. A saved product stays where it is.
    """

    def fitted(expansion: Expansion) -> tuple[Expansion, list[Fit]]:
        expansion = expansion if exact_part else replace(expansion, low=None)
        if job.options.old_chain:
            expansion = replace(expansion, far_score=None, far_fisher=None)
        return expansion, job.team.gather(best_fits(expansion, job.sky))[0]

    if isinstance(job.source, Saved):
        stored = job.source.products.expanded()
        expansion, fits = fitted(stored.exact_to(job.options.exact_lmax or stored.lmax))
        yield Placement(np.arange(len(fits)), expansion, fits)
        return
    setup, measurement = job.source.setup, job.source.selected
    count, piloted = measurement.data.count, job.source.iterative
    if piloted and count == 1:
        dl = _by_pilots(job, measurement, dl)
    waiting: dict[Point | None, list[int]] = {None: list(range(count))}
    moves = np.zeros(count, int)
    while waiting:
        point = max(waiting, key=lambda one: len(waiting[one]))
        skies = np.array(sorted(waiting.pop(point)))
        if point is not None:
            log.info("The data lie far from the fiducial, so it moves to %s.", point)
            dl = setup.as_fiducial(point.spectrum(job.sky, len(dl) - 1))
        expansion, fits = fitted(measurement.expansion(dl).of_maps(skies))
        staying = []
        for i, (sky, fit) in enumerate(zip(skies, fits, strict=True)):
            # Each move of the iterative route costs all its probes again.
            far = count == 1 and fit.error > 4 * TOLERATED if piloted else fit.far
            if far and fit.point and (simulations := measurement.data.simulations):
                far = simulations.allows(fit.point.spectrum(job.sky, len(dl) - 1))
                far &= simulations.main != "simulations" or fit.error > 4 * TOLERATED
            if far and fit.point != point and moves[sky] < MOST_MOVES:
                moves[sky] += 1
                waiting.setdefault(_shared(fit, waiting, expansion, job), []).append(sky)
            else:
                staying.append(i)
        if staying:
            kept = np.array(staying)
            yield Placement(skies[kept], expansion.of_maps(kept), [fits[i] for i in kept])
