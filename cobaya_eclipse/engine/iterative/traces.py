"""The noise bias and the Fisher matrix from rounds of probes, and their Monte Carlo errors.

With M = Y^T C^-1 Y and the fiducial f, the probes of `probes.py` estimate

    t_i = 1/2 tr(D_i M),    F_ij = 1/2 tr(M D_i M D_j),

and the bias is b = t - F f. Rounds are added until the error of t hardly moves the amplitude of
one *watched* spectrum, which is r wherever B is measured.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any, Protocol

import numpy as np

from ...spectra import outer, quotient, to_vector
from ..indexing import Modes
from ..reduction import Reduction
from ..statistics import Statistics
from .control_variate import explained_by_control, subtract_control
from .effort import Effort, task_name
from .patch_control import explained_by_patch_control, probes_excess
from .probes import Colouring, Probing, Result, Task

# This factor turns the far entries of F into the error that `_aliasing_error` estimates. It was
# fitted to the dense routes' F in the default bins.
_ALIASING_FACTOR = 0.2
# That estimate can be low by almost half (tests/engine/test_iterative.py). So it gets this margin
# where it is most of the stated error.
_ALIASING_MARGIN = 1.5


class Runner(Protocol):
    """Runs tasks, in any order and on any rank, and returns their results by their names.

    A name identifies a task among those of one instrument and fiducial, and is hashed for the
    cache. `set_up` is called first, with all the threads, unless every result is stored already.
    """

    def __call__(
        self, tasks: Mapping[Any, Task], set_up: Callable[[], object] = ...
    ) -> Mapping[Any, Result]: ...


@dataclass(frozen=True)
class Errors:
    """The numerical errors of the iterative route, in units of the statistical error, and its work.

    Attributes
    ----------
    amplitude
        The probes' error in the amplitude of the watched spectrum, such as r.
    band
        The probes' error in a typical bandpower, including that of F. Products store it under
        this name.
    solver
        The estimated bound on the error that the maps' solves leave in any estimate.
    solves, steps
        The number of solves, and their mean number of iterations.
    """

    amplitude: float
    band: float
    solver: float
    solves: int
    steps: float


def half_traces_of_sums(sums: np.ndarray, fields: str) -> np.ndarray:
    """Compute 1/2 tr(D_i X) for every spectrum and multipole from l = 2.

    `sums` is (..., multipoles, fields, fields) from l = 0: X's diagonal blocks, summed over m.
    """
    symmetric = (sums + sums.swapaxes(-1, -2)) / (2 + 2 * np.eye(len(fields)))
    return to_vector(symmetric[..., 2:, :, :], fields)


def _fisher_and_bias(
    rounds: Sequence[Sequence[tuple[int, Result]]],
    controls: Sequence[np.ndarray],
    in_pixels: bool,
    colouring: Colouring,
    dl: np.ndarray,
    fields: str,
) -> tuple[Statistics, np.ndarray]:
    """Average the rounds into the Fisher matrix and the bias, which do not depend on the data.

    Each round lists the phase and the result of each of its probes. `controls` holds each round's
    control variate, or is empty, and `in_pixels` says whose that is.

    The second result is (rounds, values): each round's own estimate
    of the mean of 1/2 u^T D_i u under the fiducial.
    """
    probes, lmax = [probe for round_ in rounds for probe in round_], colouring.lmax
    cross = "response" in probes[0][1]

    def fisher(name: str, split: Any = ...) -> np.ndarray:
        reduction = Reduction(Modes(fields, 2, lmax), lmax)
        for phase, result in probes:
            reduction.sums[np.arange(lmax + 1), colouring.nearest(phase)] += result[name][split]
        if controls and in_pixels:
            # Since M C M = M, a column of F errs by the same factor as the trace of its probes.
            excess = outer(np.sqrt(probes_excess(np.array(controls))))[:, None, :, None, :]
            reduction.sums.reshape(lmax + 1, lmax + 1, *[len(fields)] * 4)[:] /= excess
        total = reduction.fisher()
        return np.asarray((total + total.T) / (2 * len(rounds)))

    def traces(name: str) -> np.ndarray:
        sums = np.array([sum(result[name] for _, result in round_) for round_ in rounds])
        if controls:
            explain = explained_by_patch_control if in_pixels else explained_by_control
            sums = subtract_control(sums, *explain(sums.mean(axis=0), np.array(controls)))
        return half_traces_of_sums(sums, fields)

    fiducial, means = to_vector(dl[2 : lmax + 1], fields), traces("mean")
    n_splits = len(probes[0][1]["autos"])
    auto_fisher = np.array([fisher("autos", split) for split in range(n_splits)])
    auto_bias = traces("traces").mean(axis=0) - auto_fisher @ fiducial
    response, variance = (
        fisher(name) if cross else auto_fisher[0] for name in ("response", "variance")
    )
    # With the bias defined so, the error of F cancels in y - F f, which has the traces' accuracy.
    bias, no_data = means.mean(axis=0) - response @ fiducial, np.zeros(0)
    noise_bias, signal_bias = (0 * bias, bias) if cross else (bias, 0 * bias)
    statistics = Statistics(
        no_data, noise_bias, signal_bias, response, variance, no_data, auto_fisher, auto_bias
    )
    return statistics, means


def _aliasing_error(fisher: np.ndarray, colouring: Colouring, n_fields: int) -> float:
    """Estimate the share of a row of F that the colouring puts at the wrong multipole.

    A coupling over more than half a period is credited to a nearer multipole of the same colour.
    A sharp edge couples multipoles as the inverse square of their distance, so the entries just
    within half a period give the sum of those beyond. The share is averaged over the auto-spectra.
    It is a bandpower's error for each sigma by which the sky differs from the fiducial.
    """
    n_ell, half_period = colouring.lmax - 1, colouring.period // 2
    ell = np.arange(2, colouring.lmax + 1)
    probed, shares = ell >= colouring.lmin, []
    distance = np.abs(ell[probed, None] - ell[probed])
    for start in range(0, n_fields * n_ell, n_ell):
        block = fisher[start : start + n_ell, start : start + n_ell][np.ix_(probed, probed)]
        correlation = quotient(block, outer(np.sqrt(np.maximum(block.diagonal(), 0))))
        far = correlation[(distance == half_period) | (distance == half_period - 1)]
        beyond = _ALIASING_FACTOR * colouring.period * far.sum() / max(far.size, 1)
        shares.append(beyond / correlation.sum(1).mean())
    return float(np.mean(shares))


def _fisher_error(first: np.ndarray, second: np.ndarray, colouring: Colouring) -> float:
    """Estimate the random error of F in bins of one period, from two halves of the rounds.

    It too is a bandpower's error for each sigma by which the sky differs from the fiducial.
    """
    mean = (first + second) / 2
    spectrum, ell = np.divmod(np.arange(len(mean)), colouring.lmax - 1)
    bins = (ell + 2 - colouring.lmin) // colouring.period
    # The first period above a cut is left out, as in `_probe_errors`.
    counted = (bins >= (colouring.lmin > 2)) & (mean.diagonal() > 0)
    labels = spectrum * colouring.lmax + bins
    sums = (labels == np.unique(labels[counted])[:, None]) & counted
    sums = quotient(sums, np.sqrt(np.abs(mean.diagonal())))
    gap, size = (sums @ matrix @ sums.T for matrix in ((first - second) / 2, mean))
    squares = quotient(gap**2, np.abs(outer(size.diagonal())))
    return float(np.sqrt(squares.sum() / max(len(squares), 1)))


def _probe_errors(
    statistics: Statistics, means: np.ndarray, colouring: Colouring, watched: np.ndarray
) -> tuple[float, float]:
    """Estimate the traces' error in the watched amplitude and in a typical bandpower, in sigma.

    Both come from the scatter of the (rounds, values) `means`. Probes of different phases are
    independent, so their variances are added, which makes even two rounds a useful sample.
    """
    n_rounds = len(means)
    if n_rounds < 2:
        return np.inf, np.inf
    scatter = (means - means.mean(axis=0)) / np.sqrt(n_rounds * (n_rounds - 1))
    ell, period = np.arange(len(watched)) % (colouring.lmax - 1) + 2, colouring.period
    by_phase = np.array([watched * (ell % period == phase) for phase in range(period)])
    watched_variance = float(watched @ statistics.variance @ watched)
    # The first period above a cut is left out, since the cut takes much of its information.
    first_counted = colouring.lmin + period * (colouring.lmin > 2)
    variances = statistics.variance.diagonal() * (ell >= first_counted)
    relative = (scatter**2).sum(axis=0)[variances > 0] / variances[variances > 0]
    probe_variance = ((scatter @ by_phase.T) ** 2).sum()
    # The probes can make the variance negative, and then say nothing of the amplitude.
    amplitude = np.inf if watched_variance < 0 else quotient(probe_variance, watched_variance)
    return float(np.sqrt(amplitude)), float(np.sqrt(relative.mean()))


class Rounds:
    """The rounds of probes of one pass, from the multipole `lmin`. Each probe takes `steps`."""

    def __init__(self, probing: Probing, effort: Effort, lmin: int, steps: float) -> None:
        self._probing, self._effort, self._steps = probing, effort, steps
        self._colouring = Colouring(effort.period, effort.m_classes, lmin, probing.lmax)
        self._rounds: list[list[tuple[int, Result]]] = []
        self._controls: list[np.ndarray] = []

    def _name(self, round_: int, colour: tuple[int, int]) -> tuple[object, ...]:
        return task_name("probe", self._colouring, round_, colour, tolerance=self._effort.of_probes)

    def tasks(self, count: int) -> dict[Any, Task]:
        """The solves that are still needed to complete `count` rounds of probes."""
        probing, colouring, tasks = self._probing, self._colouring, dict[Any, Task]()
        for probe in product(range(len(self._rounds), count), colouring.colours()):
            run = partial(probing.probe, colouring, *probe, self._effort.of_probes)
            tasks[self._name(*probe)] = Task(self._steps, run)
            if self._effort.controlled:
                tasks["control", colouring, *probe] = Task(
                    0, partial(probing.control, colouring, *probe)
                )
        return tasks

    def _add(self, count: int, results: Mapping[Any, Result]) -> None:
        colours = self._colouring.colours()
        for round_ in range(len(self._rounds), count):
            self._rounds.append(
                [(colour[0], results[self._name(round_, colour)]) for colour in colours]
            )
            if self._effort.controlled:
                controls = (
                    results["control", self._colouring, round_, colour] for colour in colours
                )
                self._controls.append(np.sum([control["shares"] for control in controls], axis=0))

    def statistics(
        self,
        first: Mapping[Any, Result],
        dl: np.ndarray,
        fields: str,
        watched: np.ndarray,
        run: Runner,
    ) -> tuple[Statistics, Errors]:
        """The Fisher matrix and the bias, with as many rounds as the watched amplitude needs.

        `first` has the results of the least number of rounds, and `watched` is the watched spectrum
        as a (values,) vector. The data's power and chi2 are left empty.
        """
        colouring, target, (count, most) = self._colouring, self._effort.target, self._effort.rounds
        self._add(count, first)
        while True:
            statistics, means = _fisher_and_bias(
                self._rounds, self._controls, self._effort.in_pixels, colouring, dl, fields
            )
            error, bandpower_error = _probe_errors(statistics, means, colouring, watched)
            if error <= target or count == most:
                break
            # Only half of the rounds that seem needed are added, since the error is uncertain.
            count = int(min(count + np.ceil(count * ((error / target) ** 2 - 1) / 2), most))
            self._add(count, run(self.tasks(count)))
        steps = np.concatenate([result["steps"] for round_ in self._rounds for _, result in round_])
        aliasing = _aliasing_error(statistics.fisher, colouring, len(fields))
        if self._effort.in_pixels and count > 1:  # its traces' error no longer outweighs F's
            even, odd = (
                _fisher_and_bias(
                    self._rounds[k::2], self._controls[k::2], True, colouring, dl, fields
                )
                for k in (0, 1)
            )
            of_fisher = _fisher_error(even[0].fisher, odd[0].fisher, colouring)
            aliasing = float(np.hypot(_ALIASING_MARGIN * aliasing, of_fisher))
        bandpower_error = float(np.hypot(bandpower_error, aliasing))
        return statistics, Errors(error, bandpower_error, 0.0, len(steps), float(steps.mean()))
