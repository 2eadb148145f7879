"""The solves of the data and of their simulations, most of which stop early.

A solve that stops early has the wrong power, but by nearly the same amount in every simulation. So
the first few of a set are solved in full, and their power is recorded on the way. That shows after
how many steps the rest may stop, and what must be added to their power. It is the two-level Monte
Carlo estimate of Giles 2008 (Oper. Res. 56, 607).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ...runtime.progress import log
from ...spectra import outer, quotient, to_vector
from ..indexing import Modes
from ..maps import Maps
from .cost import Forecast
from .effort import Effort, task_name
from .gradients import MOST_STEPS
from .probes import Probing, Result, Task
from .traces import half_traces_of_sums

# What early stopping does to a sum of the power may scatter by this share of the sum's own scatter:
# in the watched amplitude, and in all but a tenth of each spectrum's bandpowers. Independent
# scatter adds in quadrature, so that widens the errors by 0.25% and 0.5%.
_IN_AMPLITUDE, _IN_BANDPOWERS, _SHARE_OF_BANDPOWERS = 0.07, 0.1, 0.9
# The numbers of steps after which a solve may stop. They lie a tenth apart, or one step. The last
# is never reached, so a solve that is followed through them all either converges or fails.
_STOPS = sorted({round(steps) for steps in np.geomspace(4, 1.1 * MOST_STEPS, 71)})


def sky_tasks(
    probing: Probing,
    maps: Sequence[Maps],
    indices: range,
    low: Modes | None,
    tolerance: float,
    forecast: Forecast,
) -> dict[Any, Task]:
    """The tasks that solve for C^-1 x of these maps, to the full tolerance."""
    steps, low_range = len(maps) * forecast.map_steps(tolerance), low and (low.lmin, low.lmax)
    return {
        task_name("sky", index, probing.lmax, low_range, tolerance=tolerance): Task(
            steps, partial(probing.sky, maps, index, low, tolerance)
        )
        for index in indices
    }


@dataclass(frozen=True)
class Gauge:
    """The sums of the power by which an early stop is judged.

    Attributes
    ----------
    total
        (multipoles, fields): the D_l of signal plus noise.
    watched
        (multipoles, fields, fields): the spectrum whose amplitude matters most.
    lmin, width
        The first multipole of the bins, and their width.
    """

    fields: str
    total: np.ndarray
    watched: np.ndarray
    lmin: int
    width: int

    def _sums(self, power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (..., spectra, bins) sums and the (...) watched one, from sums of u u^T over m."""
        values, count = half_traces_of_sums(power, self.fields), len(self.total) - 2
        relative = values * to_vector(outer(np.sqrt(self.total[2:])), self.fields)
        by_spectrum = relative.reshape(*values.shape[:-1], -1, count)
        bandpowers = np.add.reduceat(by_spectrum, np.arange(self.lmin - 2, count, self.width), -1)
        return bandpowers, values @ to_vector(self.watched[2:], self.fields)

    def accepts(self, early: np.ndarray, final: np.ndarray) -> bool:
        """Whether the powers of some simulations already scatter as their final ones do."""
        in_bandpowers, in_amplitude = (
            quotient(gap.std(axis=0), whole.std(axis=0))
            for gap, whole in zip(self._sums(early - final), self._sums(final), strict=True)
        )
        worst = np.quantile(in_bandpowers, _SHARE_OF_BANDPOWERS, axis=-1).max()
        return bool(worst <= _IN_BANDPOWERS and in_amplitude <= _IN_AMPLITUDE)


def _at_stop(solves: Sequence[Result], name: str, stop: int = len(_STOPS)) -> np.ndarray:
    """A quantity of each solve at this place in its stops, or at its end if that came sooner."""
    return np.array([solve[name][min(stop, len(solve[name]) - 1)] for solve in solves])


class SimulationSet:
    """The simulations of one kind, which are the maps `indices` of every split."""

    def __init__(
        self,
        probing: Probing,
        maps: Sequence[Maps],
        indices: range,
        effort: Effort,
        forecast: Forecast,
        gauge: Gauge,
    ) -> None:
        self._probing, self._maps, self._gauge = probing, maps, gauge
        self._tolerance = tolerance = effort.of_simulations
        in_full = effort.solved_in_full(len(indices))
        self._first, self._early = indices[:in_full], indices[in_full:]
        self._full_steps = forecast.map_steps(tolerance)
        self._all_in_full = (
            {} if self._early else sky_tasks(probing, maps, indices, None, tolerance, forecast)
        )

    def _tasks(self, indices: range, stops: Sequence[int], steps: float) -> dict[Any, Task]:
        solve = partial(self._probing.sky_at_stops, self._maps, self._tolerance, stops)
        return {
            ("sky", index, self._probing.lmax, self._tolerance, tuple(stops)): Task(
                len(self._maps) * steps, partial(solve, index)
            )
            for index in indices
        }

    def first_tasks(self) -> dict[Any, Task]:
        """The solves of the first simulations, which show how early the others may stop.

        There are none if stopping early would save nothing.
        """
        return self._tasks(self._first, _STOPS, self._full_steps) if self._early else {}

    def _stop(self, first: Sequence[Result]) -> int:
        """The place in the stops from which every later one is accepted too."""
        stop, final = max(len(solve["power"]) for solve in first) - 1, _at_stop(first, "power")
        while stop and self._gauge.accepts(_at_stop(first, "power", stop - 1), final):
            stop -= 1
        return stop

    def _early_tasks(self, stop: int) -> dict[Any, Task]:
        return self._tasks(self._early, [_STOPS[stop]], _STOPS[stop])

    def other_tasks(self, results: Mapping[Any, Result]) -> dict[Any, Task]:
        """The rest, given the results of the first."""
        if not self._early:
            return self._all_in_full
        first = [results[name] for name in self.first_tasks()]
        stop = self._stop(first)
        log.info(
            "%d simulations took %.0f steps each. They show that the other %d need at most %d.",
            len(first),
            np.mean([solve["steps"] for solve in first]),
            len(self._early),
            _STOPS[stop],
        )
        return self._early_tasks(stop)

    def solved(self, results: Mapping[Any, Result]) -> list[Result]:
        """Each simulation's "power", "chi2" and "steps", corrected for any early stop."""
        if not self._early:
            return [results[name] for name in self._all_in_full]
        first = [results[name] for name in self.first_tasks()]
        stop = self._stop(first)
        early = [results[name] for name in self._early_tasks(stop)]
        columns = {"steps": [solve["steps"] for solve in (*first, *early)]}
        for name in ("power", "chi2"):
            final = _at_stop(first, name)
            lacking = (final - _at_stop(first, name, stop)).mean(axis=0)
            columns[name] = [*final, *_at_stop(early, name) + lacking]
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
