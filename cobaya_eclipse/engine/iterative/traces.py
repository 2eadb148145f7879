"""From rounds of probes to the traces and F, with their errors."""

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
from .control_variate import controlled
from .operator import Operator
from .probes import CHEAP_LMAX, Colouring, Probing, Result, resolved_width

# The first error is the aim, in sigma. Rounds are added up to the number beside it.
_COSTLY, _CHEAP = (0.07, 8), (0.03, 24)


class Effort(Enum):
    """A few probes, to find a fiducial with; all the probes; or also their controls and the
    solves of the low block. Release 0.2.0 took the second."""

    ROUGH, PLAIN, FULL = range(3)


class Runner(Protocol):
    """Does tasks, each of which takes a number of threads, in any order and place.

    A task's name identifies it among those of one instrument and fiducial.
    """

    def __call__(self, title: str, tasks: dict[Any, Callable[[int], Result]]) -> list[Result]: ...


@dataclass(frozen=True)
class Errors:
    """Of the iterative route, in sigma: the probes' in the watched amplitude, such as r, and
    in a typical band, with F's; and the solver's in any estimate."""

    amplitude: float
    band: float
    solver: float
    solves: int
    steps: float


def from_sums(blocks: np.ndarray, fields: str) -> np.ndarray:
    """1/2 tr(D_i X) from the (..., multipoles, fields, fields) sums of X's diagonal blocks."""
    both = (blocks + blocks.swapaxes(-1, -2)) / (2 + 2 * np.eye(len(fields)))
    return to_vector(both[..., 2:, :, :], fields)


def _statistics(
    rounds: Sequence[Sequence[tuple[int, Result]]],
    shares: Sequence[np.ndarray],
    colouring: Colouring,
    dl: np.ndarray,
    fields: str,
) -> tuple[Statistics, np.ndarray]:
    """Those of no map, and the (rounds, values) estimates of the coupled power's mean.

    Each round lists the phase and the result of its probes, and may have the `shares` of `Control`.
    """
    probes, top = [one for each in rounds for one in each], colouring.lmax
    cross = "response" in probes[0][1]

    def fisher(name: str, which: Any = ...) -> np.ndarray:
        reduction = Reduction(Modes(fields, 2, top), top)
        for phase, result in probes:
            reduction.sums[np.arange(top + 1), colouring.nearest(phase)] += result[name][which]
        total = reduction.fisher()
        return np.asarray((total + total.T) / (2 * len(rounds)))

    def traces(name: str) -> np.ndarray:
        sums = np.array([sum(one[name] for _, one in each) for each in rounds])
        return from_sums(controlled(sums, np.array(shares)) if shares else sums, fields)

    fiducial, means = to_vector(dl[2 : top + 1], fields), traces("mean")
    autos = np.array([fisher("autos", i) for i in range(len(probes[0][1]["autos"]))])
    biases = traces("traces").mean(axis=0) - autos @ fiducial
    response, variance = (fisher(name) if cross else autos[0] for name in ("response", "variance"))
    # Whatever F misses of the mean is put in the bias, so that y - F f has the traces' accuracy.
    bias, none = means.mean(axis=0) - response @ fiducial, np.zeros(0)
    noise, signal = (0 * bias, bias) if cross else (bias, 0 * bias)
    return Statistics(none, noise, signal, response, variance, none, autos, biases), means


def _folded(fisher: np.ndarray, colouring: Colouring, width: int) -> float:
    """The share of a row of F that lies over half a period off, and is counted as nearer.

    A sharp edge couples multipoles as one over their distance squared. So the entries just within
    half a period give that share. The factor is fitted to the dense routes' F in default bins.
    It is a band's error for each sigma that the sky lies from the fiducial.
    """
    count, half = colouring.lmax - 1, colouring.period // 2
    ell = np.arange(2, colouring.lmax + 1)
    inside, shares = ell >= colouring.lmin, []
    distance = np.abs(ell[inside, None] - ell[inside])
    for start in range(0, width * count, count):
        own = fisher[start : start + count, start : start + count][np.ix_(inside, inside)]
        own = quotient(own, outer(np.sqrt(np.maximum(own.diagonal(), 0))))
        far = own[(distance == half) | (distance == half - 1)]
        shares.append(0.2 * colouring.period * far.sum() / max(far.size, 1) / own.sum(1).mean())
    return float(np.mean(shares))


def _probe_errors(
    statistics: Statistics, means: np.ndarray, colouring: Colouring, watched: np.ndarray
) -> tuple[float, float]:
    """Colours of different phase err independently, so each is a sample of the error."""
    count = len(means)
    if count < 2:
        return np.inf, np.inf
    scatter = (means - means.mean(axis=0)) / np.sqrt(count * (count - 1))
    ell = np.arange(len(watched)) % (colouring.lmax - 1) + 2
    phases = np.array([watched * (ell % colouring.period == c) for c in range(colouring.period)])
    spread = float(watched @ statistics.variance @ watched)
    rows = statistics.variance.diagonal() * (
        ell >= colouring.lmin + colouring.period * (colouring.lmin > 2)
    )
    bands = (scatter**2).sum(axis=0)[rows > 0] / rows[rows > 0]
    # The probes can make the variance negative, and then say nothing of the amplitude.
    amplitude = np.inf if spread < 0 else quotient(((scatter @ phases.T) ** 2).sum(), spread)
    return float(np.sqrt(amplitude)), float(np.sqrt(bands.mean()))


def probed(
    probing: Probing,
    first: Operator,
    dl: np.ndarray,
    watched: np.ndarray,
    run: Runner,
    effort: Effort,
) -> tuple[Statistics, Errors]:
    """The statistics of no map, from as many rounds as the `watched` vector's amplitude needs."""
    fields, width = first.instrument.pixels.fields, resolved_width(first.instrument.pixels)
    rough = effort is Effort.ROUGH
    colouring = Colouring(5 if rough else width, 1 if rough else 2, first.lmin, probing.top)
    aim, most = _CHEAP if first.instrument.lmax <= CHEAP_LMAX else _COSTLY
    rounds: list[list[tuple[int, Result]]] = []
    shares: list[np.ndarray] = []
    wanted, colours = 1 if rough else 2, colouring.colours()
    while len(rounds) < wanted:
        new = [(number, colour) for number in range(len(rounds), wanted) for colour in colours]
        tasks = {("probe", colouring, *one): partial(probing.probe, colouring, *one) for one in new}
        results = iter(run("Probes", dict(tasks)))
        rounds += [[(colour[0], next(results)) for colour in colours] for _ in new[:: len(colours)]]
        if effort is Effort.FULL:
            tasks = {
                ("control", colouring, *one): partial(probing.control, colouring, *one)
                for one in new
            }
            found = np.array([one["shares"] for one in run("Controls", dict(tasks))])
            shares += list(found.reshape(-1, len(colours), *found.shape[1:]).sum(axis=1))
        statistics, means = _statistics(rounds, shares, colouring, dl, fields)
        error, band = _probe_errors(statistics, means, colouring, watched)
        if not rough and error > aim:
            # Half of those that seem needed, since the error is uncertain.
            wanted = min(most, wanted + int(np.ceil(wanted * ((error / aim) ** 2 - 1) / 2)))
    steps = np.concatenate([one["steps"] for each in rounds for _, one in each])
    band = float(np.hypot(band, _folded(statistics.fisher, colouring, len(fields))))
    return statistics, Errors(error, band, 0.0, len(steps), float(steps.mean()))
