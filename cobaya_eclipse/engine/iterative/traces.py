"""The noise bias and the Fisher matrix from rounds of probes, and their Monte Carlo errors.

With M = Y^T C^-1 Y and the fiducial f, the probes of `probes.py` estimate

    t_i = 1/2 tr(D_i M),    F_ij = 1/2 tr(M D_i M D_j),

and the bias is b = t - F f. Rounds are added until the error of t hardly moves the amplitude of
one *watched* spectrum, which is r wherever B is measured.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum
from functools import partial
from typing import Any, Protocol

import numpy as np

from ...spectra import outer, quotient, to_vector
from ..indexing import Modes
from ..reduction import Reduction
from ..statistics import Statistics
from .control_variate import subtract_control
from .operator import NoiseWeight
from .probes import CHEAP_LMAX, Colouring, Probing, Result, coupling_width

# Each pair is the probes' error in the watched amplitude, in sigma, at which no more rounds are
# added, and the most rounds. The second pair is for signal that ends by CHEAP_LMAX. Added in
# quadrature, 0.07 sigma widens an error by 0.25%. The error falls as the root of the rounds, so
# the limits on them trade accuracy against time.
_COSTLY, _CHEAP = (0.07, 8), (0.03, 24)
# It takes two rounds to measure a scatter.
_FIRST_ROUNDS = 2
# Two classes of m are the fewest that part each mode from its nearest neighbours in m.
_M_CLASSES = 2
# A rough pass only places the fiducial. It takes one round of this period, with one class of m.
_ROUGH_PERIOD = 5
# This factor turns the far entries of F into the error that `_aliasing_error` estimates. It was
# fitted to the dense routes' F in the default bins.
_ALIASING_FACTOR = 0.2


class Effort(Enum):
    """How much work goes into the traces.

    ROUGH is one round of a few probes, which is enough to place the fiducial. PLAIN takes all the
    probes, but no control variates and no low-block solves. FULL takes those as well.
    """

    ROUGH, PLAIN, FULL = range(3)


class Runner(Protocol):
    """Runs tasks, in any order and on any rank, and returns their results in the order given.

    A task takes a number of threads. Its name, the key in `tasks`, identifies it among those of
    one instrument and fiducial, and is hashed for the cache. `title` labels the progress, and
    `later` is the work that is left after these tasks, as a number of them.
    """

    def __call__(
        self, title: str, tasks: dict[Any, Callable[[int], Result]], later: float | None = None
    ) -> list[Result]: ...


@dataclass(frozen=True)
class Errors:
    """The numerical errors of the iterative route, in units of the statistical error, and its work.

    Attributes
    ----------
    amplitude
        The probes' error in the amplitude of the watched spectrum, such as r.
    band
        The probes' error in a typical bandpower, including that of F.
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
    colouring: Colouring,
    dl: np.ndarray,
    fields: str,
) -> tuple[Statistics, np.ndarray]:
    """Average the rounds into the Fisher matrix and the bias, which do not depend on the data.

    Each round lists the phase and the result of each of its probes. `controls` holds each round's
    control variate, or is empty. The second result is (rounds, values): each round's own estimate
    of the mean of 1/2 u^T D_i u under the fiducial.
    """
    probes, lmax = [probe for round_ in rounds for probe in round_], colouring.lmax
    cross = "response" in probes[0][1]

    def fisher(name: str, split: Any = ...) -> np.ndarray:
        reduction = Reduction(Modes(fields, 2, lmax), lmax)
        for phase, result in probes:
            reduction.sums[np.arange(lmax + 1), colouring.nearest(phase)] += result[name][split]
        total = reduction.fisher()
        return np.asarray((total + total.T) / (2 * len(rounds)))

    def traces(name: str) -> np.ndarray:
        sums = np.array([sum(result[name] for _, result in round_) for round_ in rounds])
        if controls:
            sums = subtract_control(sums, np.array(controls))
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


def _probe_errors(
    statistics: Statistics, means: np.ndarray, colouring: Colouring, watched: np.ndarray
) -> tuple[float, float]:
    """Estimate the traces' error in the watched amplitude and in a typical band, in sigma.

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


def estimate_traces(
    probing: Probing,
    operator: NoiseWeight,
    dl: np.ndarray,
    watched: np.ndarray,
    run: Runner,
    effort: Effort,
) -> tuple[Statistics, Errors]:
    """Estimate the Fisher matrix and the bias, with as many rounds as the watched amplitude needs.

    `operator` is the first split's, whose mask sets the colouring, and `watched` is the watched
    spectrum as a (values,) vector. The data's power and chi2 are left empty in the result.
    """
    pixels, rough = operator.instrument.pixels, effort is Effort.ROUGH
    period, m_classes = (_ROUGH_PERIOD, 1) if rough else (coupling_width(pixels), _M_CLASSES)
    colouring = Colouring(period, m_classes, operator.lmin, probing.lmax)
    target, most_rounds = _CHEAP if operator.instrument.lmax <= CHEAP_LMAX else _COSTLY
    rounds: list[list[tuple[int, Result]]] = []
    controls: list[np.ndarray] = []
    n_rounds, colours = 1 if rough else _FIRST_ROUNDS, colouring.colours()
    while len(rounds) < n_rounds:
        new_rounds = range(len(rounds), n_rounds)
        probes = [(colouring, round_, colour) for round_ in new_rounds for colour in colours]
        tasks = {("probe", *probe): partial(probing.probe, *probe) for probe in probes}
        results = iter(run("Probes", dict(tasks), None if rough else 0))
        rounds += [[(phase, next(results)) for phase, _ in colours] for _ in new_rounds]
        if effort is Effort.FULL:
            tasks = {("control", *probe): partial(probing.control, *probe) for probe in probes}
            shares = np.array([result["shares"] for result in run("Controls", dict(tasks))])
            controls += list(shares.reshape(-1, len(colours), *shares.shape[1:]).sum(axis=1))
        statistics, means = _fisher_and_bias(rounds, controls, colouring, dl, pixels.fields)
        error, band_error = _probe_errors(statistics, means, colouring, watched)
        if not rough and error > target:
            # Only half of the rounds that seem needed are added, since the error is uncertain.
            more_rounds = int(min(np.ceil(n_rounds * ((error / target) ** 2 - 1) / 2), most_rounds))
            n_rounds = min(most_rounds, n_rounds + more_rounds)
    steps = np.concatenate([result["steps"] for round_ in rounds for _, result in round_])
    aliasing = _aliasing_error(statistics.fisher, colouring, len(pixels.fields))
    band_error = float(np.hypot(band_error, aliasing))
    return statistics, Errors(error, band_error, 0.0, len(steps), float(steps.mean()))
