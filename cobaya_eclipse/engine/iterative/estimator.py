"""The iterative route as a whole: its solves, put together, and what they will cost."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...runtime import threads
from ...spectra import diagonal, to_vector
from ..basis import count_lines
from ..dense.cost import Cost
from ..dense.estimator import Engine, measure
from ..indexing import Modes
from ..instrument import Instrument
from ..maps import Maps
from ..statistics import LowBlock, Statistics
from . import low_block
from .operator import DENSE_LMAX, Operator, dense_modes
from .probes import Probing, resolved_width
from .traces import Effort, Errors, Runner, from_sums, probed


def iterative_cost(
    instrument: Instrument, dl: np.ndarray, maps: int, cross: bool, lmin: int
) -> Cost:
    """With two rounds of probes. The constants are fitted to benchmarks/iterative.py."""
    pixels, modes = instrument.pixels, Modes(instrument.pixels.fields, 2, instrument.lmax)
    weight = np.array([np.mean(1 / instrument.noise.diagonal()[span]) for span in pixels.spans])
    ratios = (diagonal(instrument.observed(dl)) * weight / pixels.area)[DENSE_LMAX:]
    steps = (7 + 0.37 * np.sqrt(ratios.max(initial=0))) * (2 if lmin > 2 else 1)
    solves = 2.5 * maps + 4 * resolved_width(pixels) * modes.width * (1 + cross)
    solves += low_block.COUNT * (lmin == 2 and not cross)
    dense, rings = dense_modes(instrument, lmin).size, count_lines(pixels) / modes.width
    step = modes.size * (7.0 * rings + 1500) + 600.0 * pixels.size + 30.0 * dense**2
    held = 48.0 * dense**2 + pixels.size * (600 + 16 * DENSE_LMAX) + 60.0 * modes.size
    work = threads.count() * (80.0 * modes.size + 40.0 * pixels.size)
    return Cost("iterative", modes.size, float(solves * steps * step), 0.0, held, work)


def measure_iteratively(
    operators: Sequence[Operator],
    maps: Sequence[Maps],
    dl: np.ndarray,
    noise_dl: np.ndarray,
    watched: np.ndarray,
    run: Runner,
    low: Modes | None = None,
    effort: Effort = Effort.FULL,
) -> tuple[Statistics, LowBlock | None, Errors]:
    """As `estimator.measure`, with no large matrix.

    Parameters
    ----------
    noise_dl
        (multipoles, fields) beam-corrected noise. The statistics go as far in l as it does.
    watched
        (multipoles, fields, fields): probes are added until this spectrum's amplitude is sure.

    Returns
    -------
    The statistics, the block at `low`, and the errors.
    """
    first, top = operators[0], len(noise_dl) - 1
    fields, total = first.instrument.pixels.fields, diagonal(dl[: top + 1]) + noise_dl
    probing = Probing(operators, dl, total, top)
    span = low and (low.lmin, low.lmax)
    tasks = {
        ("sky", i, top, span): partial(probing.sky, maps, i, low) for i in range(maps[0].count)
    }
    skies = run("Maps", dict(tasks))
    if first.whole and not first.patterns.size:  # the preconditioner then holds every trace
        made = {one: Engine(one.instrument, top, route="harmonic") for one in operators}
        engines = [made[one] for one in operators]
        blank = [Maps.of(np.zeros((one.instrument.pixels.size, 1))) for one in operators]
        statistics, errors = measure(engines, blank, dl)[0], Errors(0.0, 0.0, 0.0, 0, 0.0)
    else:
        statistics, errors = probed(
            probing, first, dl, to_vector(watched[2 : top + 1], fields), run, effort
        )
    block, columns = None, []
    if low:
        filtered = np.transpose([one["low"] for one in skies])
        block = LowBlock(low, probing.solvers[0].low_matrix(low), filtered, first.whole)
        if "B" in fields and effort is Effort.FULL and not first.whole:
            powers = (one[low.ell].ravel() for one in (total, diagonal(watched)))
            vectors = low_block.doubtful(block.matrix, *powers)
            columns = run(
                "Low modes",
                {
                    ("column", span, i): partial(probing.column, low, v)
                    for i, v in enumerate(vectors)
                },
            )
            # A stored solve brings its own vector, whose sign another machine may have turned.
            pairs = (np.array([one[name] for one in columns]) for name in ("vector", "image"))
            block = replace(block, excess=low_block.excess(block.matrix, *pairs))
    steps = np.concatenate([one["steps"] for one in (*skies, *columns)])
    solves = errors.solves + len(steps)
    errors = replace(
        errors,
        solver=float(np.sqrt(max(one["error"] for one in skies))),
        solves=solves,
        steps=float(errors.steps * errors.solves + steps.sum()) / solves,
    )
    statistics = replace(
        statistics,
        coupled_power=from_sums(np.array([one["power"] for one in skies]), fields),
        chi2=np.transpose([one["chi2"] for one in skies]),
    )
    return statistics, block, errors
