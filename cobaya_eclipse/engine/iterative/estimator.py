"""The QML estimator by the iterative route, and a forecast of its time and memory."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...runtime import threads
from ...spectra import diagonal, to_vector
from ..basis import count_lines
from ..dense.cost import Cost
from ..dense.estimator import Engine, measure
from ..indexing import Modes, Pixels
from ..instrument import Instrument
from ..maps import Maps
from ..statistics import LowBlock, Statistics
from . import low_block
from .operator import DENSE_LMAX, NoiseWeight, dense_modes
from .probes import Probing, coupling_width
from .traces import Effort, Errors, Runner, estimate_traces, half_traces_of_sums

# The model of the cost. It serves to plan a job, and enters no estimate. The constants are fitted
# to benchmarks/iterative.py, but for the count of probes.
# The iterations of a solve are a + b sqrt(signal-to-noise ratio), since they grow as the root of
# the condition number. A cut in l multiplies them by the third number.
_LEAST_STEPS, _STEPS_PER_ROOT_SNR, _CUT_SLOWDOWN = 7, 0.37, 2
# A map's solve has a finer tolerance than a probe's, and counts as this many of those.
_SOLVES_PER_MAP = 2.5
# Two rounds, each with two classes of m, make this many probes for each phase of the colouring.
_PROBES_PER_PHASE = 4
# The operations of an iteration: for each mode on each ring (the Legendre transforms), for each
# mode, for each pixel value (the FFTs and the weights), and for each entry of the dense block.
_FLOPS_PER_MODE_RING, _FLOPS_PER_MODE, _FLOPS_PER_PIXEL, _FLOPS_PER_ENTRY = 7.0, 1500, 600.0, 30.0
# The bytes that a rank holds for each entry of the dense block, each pixel value and each mode.
_HELD_PER_ENTRY, _HELD_PER_PIXEL, _HELD_PER_MODE = 48.0, 600 + 16 * DENSE_LMAX, 60.0
# The bytes that each thread needs for its solve.
_WORK_PER_MODE, _WORK_PER_PIXEL = 80.0, 40.0


def _probe_solves(pixels: Pixels, cross: bool) -> int:
    return _PROBES_PER_PHASE * coupling_width(pixels) * len(pixels.fields) * (1 + cross)


def iterative_cost(
    instrument: Instrument, dl: np.ndarray, maps: int, cross: bool, lmin: int
) -> Cost:
    """Forecast the operations and the memory, supposing that two rounds of probes are enough.

    `maps` is the number of maps to filter, `cross` says whether splits are crossed, and `lmin` is
    the first multipole that is not cut.
    """
    pixels, modes = instrument.pixels, Modes(instrument.pixels.fields, 2, instrument.lmax)
    weight = np.array([np.mean(1 / instrument.noise.diagonal()[span]) for span in pixels.spans])
    snr = (diagonal(instrument.observed(dl)) * weight / pixels.area)[DENSE_LMAX:]
    steps = _LEAST_STEPS + _STEPS_PER_ROOT_SNR * np.sqrt(snr.max(initial=0))
    steps *= _CUT_SLOWDOWN if lmin > 2 else 1
    solves = _SOLVES_PER_MAP * maps + _probe_solves(pixels, cross)
    solves += low_block.MOST_SOLVES * (lmin == 2 and not cross)
    entries, rings = dense_modes(instrument, lmin).size ** 2, count_lines(pixels) / modes.width
    step_flops = (
        modes.size * (_FLOPS_PER_MODE_RING * rings + _FLOPS_PER_MODE)
        + _FLOPS_PER_PIXEL * pixels.size
        + _FLOPS_PER_ENTRY * entries
    )
    held = _HELD_PER_ENTRY * entries + _HELD_PER_PIXEL * pixels.size + _HELD_PER_MODE * modes.size
    work = threads.count() * (_WORK_PER_MODE * modes.size + _WORK_PER_PIXEL * pixels.size)
    return Cost("iterative", modes.size, float(solves * steps * step_flops), 0.0, held, work)


def measure_iteratively(
    operators: Sequence[NoiseWeight],
    maps: Sequence[Maps],
    data_count: int,
    dl: np.ndarray,
    noise_dl: np.ndarray,
    watched: np.ndarray,
    run: Runner,
    low: Modes | None = None,
    effort: Effort = Effort.FULL,
) -> tuple[Statistics, LowBlock | None, Errors]:
    """Compute the QML statistics as `dense.estimator.measure` does, but with no large matrix.

    Parameters
    ----------
    operators, maps
        One of each for every split that is crossed, or a single one for an auto-spectrum.
    data_count
        How many of each split's maps are data. The rest are simulations, which need less accuracy.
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
    probing = Probing(operators, dl, total, lmax)
    low_range = low and (low.lmin, low.lmax)
    tasks = {
        ("sky", index, lmax, low_range): partial(probing.sky, maps, data_count, index, low)
        for index in range(maps[0].count)
    }
    probe_solves = len(set(operators)) * _probe_solves(operator.instrument.pixels, len(maps) > 1)
    skies = run("Maps", dict(tasks), probe_solves / (_SOLVES_PER_MAP * len(maps)))
    if operator.all_dense and not operator.patterns.size:
        # The job is small enough for the dense engine to give the exact F and bias.
        engine_of = {split: Engine(split.instrument, lmax, route="harmonic") for split in operators}
        engines = [engine_of[split] for split in operators]
        blank = [Maps.of(np.zeros((split.instrument.pixels.size, 1))) for split in operators]
        statistics, errors = measure(engines, blank, dl)[0], Errors(0.0, 0.0, 0.0, 0, 0.0)
    else:
        statistics, errors = estimate_traces(
            probing, operator, dl, to_vector(watched[2 : lmax + 1], fields), run, effort
        )
    block, columns = None, []
    if low:
        filtered = np.transpose([sky["low"] for sky in skies])
        block = LowBlock(low, probing.solvers[0].low_matrix(low), filtered, operator.all_dense)
        if "B" in fields and effort is Effort.FULL and not operator.all_dense:
            powers = (spectrum[low.ell].ravel() for spectrum in (total, diagonal(watched)))
            columns = run(
                "Low modes",
                {
                    ("column", low_range, index): partial(probing.column, low, vector)
                    for index, vector in enumerate(low_block.modes_to_solve(block.matrix, *powers))
                },
            )
            # Each image goes with the vector that was stored beside it, because another machine
            # may have found that eigenvector with the opposite sign.
            vectors, images = (
                np.array([column[name] for column in columns]) for name in ("vector", "image")
            )
            block = replace(block, excess=low_block.excess(block.matrix, vectors, images))
    steps = np.concatenate([result["steps"] for result in (*skies, *columns)])
    solves = errors.solves + len(steps)
    errors = replace(
        errors,
        solver=float(np.sqrt(max(sky["error"] for sky in skies[:data_count]))),
        solves=solves,
        steps=float(errors.steps * errors.solves + steps.sum()) / solves,
    )
    statistics = replace(
        statistics,
        coupled_power=half_traces_of_sums(np.array([sky["power"] for sky in skies]), fields),
        chi2=np.transpose([sky["chi2"] for sky in skies]),
    )
    return statistics, block, errors
