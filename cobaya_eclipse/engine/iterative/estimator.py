"""The QML estimator by the iterative route."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from ...spectra import diagonal, to_vector
from ..dense.estimator import Engine, measure
from ..indexing import Modes
from ..maps import Maps
from ..statistics import LowBlock, Statistics
from . import low_block
from .cost import forecast_of
from .effort import Effort
from .operator import NoiseWeight
from .probes import Probing, Task
from .skies import Gauge, SimulationSet, sky_tasks
from .traces import Errors, Rounds, Runner, half_traces_of_sums


def _column_tasks(
    probing: Probing,
    block: LowBlock,
    total: np.ndarray,
    watched: np.ndarray,
    most: int,
    steps: float,
) -> dict[Any, Task]:
    low = block.modes
    powers = (spectrum[low.ell].ravel() for spectrum in (total, diagonal(watched)))
    vectors = low_block.modes_to_solve(block.matrix, next(powers), next(powers), most)
    return {
        ("column", (low.lmin, low.lmax), index): Task(steps, partial(probing.column, low, vector))
        for index, vector in enumerate(vectors)
    }


def measure_iteratively(
    operators: Sequence[NoiseWeight],
    maps: Sequence[Maps],
    counts: Sequence[int],
    dl: np.ndarray,
    noise_dl: np.ndarray,
    watched: np.ndarray,
    run: Runner,
    low: Modes | None,
    effort: Effort,
) -> tuple[Statistics, LowBlock | None, Errors]:
    """Compute the QML statistics as `dense.estimator.measure` does, but with no large matrix.

    Parameters
    ----------
    operators, maps
        One of each for every split that is crossed, or a single one for an auto-spectrum.
    counts
        How many of each split's maps are data, and then how many are simulations of each kind.
    dl
        (multipoles, fields, fields): the fiducial.
    noise_dl
        (multipoles, fields): the noise, divided by the beam. The statistics end where it ends in l.
    watched
        (multipoles, fields, fields): the spectrum whose amplitude matters most, such as the
        tensors'. Probes are added until their error in that amplitude is small.
    run
        Runs the solves, and may store them or share them among ranks.
    low
        The modes of the hybrid likelihood's exact part, if it has one.

    Returns
    -------
    The statistics, M and u at the modes `low`, and the numerical errors.
    """
    operator, lmax = operators[0], len(noise_dl) - 1
    fields, total = operator.instrument.pixels.fields, diagonal(dl[: lmax + 1]) + noise_dl
    probing = Probing(operators, dl, total, lmax, effort.in_pixels)
    exact = operator.exact
    instruments, block = [split.instrument for split in operators], None
    forecast = forecast_of(instruments, dl, operator.lmin, effort.in_pixels)
    run = partial(
        run, set_up=lambda: probing.control_variate if effort.controlled else probing.solvers
    )
    if low:
        block = LowBlock(
            low, probing.solvers[0].block.low_matrix(low), np.zeros(0), operator.all_dense
        )
    skies, of_columns = counts[0], {}
    gauge = Gauge(fields, total, watched[: lmax + 1], operator.lmin, effort.period)
    sets = [
        SimulationSet(probing, maps, range(*ends), effort, forecast, gauge)
        for ends in pairwise(accumulate(counts))
    ]
    results = dict(
        run({name: task for sky_set in sets for name, task in sky_set.first_tasks().items()})
    )
    of_skies = sky_tasks(probing, maps, range(skies), low, effort.of_data, forecast)
    of_sets = {
        name: task for sky_set in sets for name, task in sky_set.other_tasks(results).items()
    }
    if block and "B" in fields and effort.low_solves and not block.exact:
        of_columns = _column_tasks(
            probing, block, total, watched, effort.low_solves, forecast.column_steps()
        )
    # All that is known to be needed runs as one batch, which keeps every core busy.
    rounds = Rounds(probing, effort, operator.lmin, forecast.probe_steps(effort))
    results |= run(of_skies | of_sets | rounds.tasks(0 if exact else effort.rounds[0]) | of_columns)
    solved, columns = ([results[name] for name in own] for own in (of_skies, of_columns))
    solved += [result for sky_set in sets for result in sky_set.solved(results)]
    if exact:
        # The job is small enough for the dense engine to give the exact F and bias.
        engine_of = {split: Engine(split.instrument, lmax, route="harmonic") for split in operators}
        engines = [engine_of[split] for split in operators]
        blank = [Maps.of(np.zeros((split.instrument.pixels.size, 1))) for split in operators]
        statistics, errors = measure(engines, blank, dl)[0], Errors(0.0, 0.0, 0.0, 0, 0.0)
    else:
        vector = to_vector(watched[2 : lmax + 1], fields)
        statistics, errors = rounds.statistics(results, dl, fields, vector, run)
    if block:
        block = replace(block, filtered=np.transpose([sky["low"] for sky in solved]))
    if block and columns:
        # Each image goes with the vector that was stored beside it, because another machine may
        # have found that eigenvector with the opposite sign.
        vectors, images = (
            np.array([column[name] for column in columns]) for name in ("vector", "image")
        )
        block = replace(block, excess=low_block.excess(block.matrix, vectors, images))
    steps = np.concatenate([result["steps"] for result in (*solved, *columns)])
    solves = errors.solves + len(steps)
    errors = replace(
        errors,
        solver=float(np.sqrt(max(sky["error"] for sky in solved[:skies]))),
        solves=solves,
        steps=float(errors.steps * errors.solves + steps.sum()) / solves,
    )
    statistics = replace(
        statistics,
        coupled_power=half_traces_of_sums(np.array([sky["power"] for sky in solved]), fields),
        chi2=np.transpose([sky["chi2"] for sky in solved]),
    )
    return statistics, block, errors
