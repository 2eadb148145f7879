"""What a job needs of the machine."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.linalg import blas

from ...engine.dense.cost import Cost
from ...engine.dense.estimator import Engine
from ...engine.dense.pixel import COLUMNS_AT_ONCE
from ...engine.instrument import Instrument
from ...runtime import threads
from ...runtime.memory import interpreter_bytes
from ...runtime.timing import least_seconds

# ScaLAPACK's rate on each core, relative to a serial matrix product (benchmarks/ranks.py).
DISTRIBUTED_EFFICIENCY = 0.6


def flop_rate() -> float:
    """Of this machine's matrix product, with the threads in force."""
    return _flop_rate(threads.count())


@cache
def _flop_rate(thread_count: int) -> float:
    matrix = np.ones((1000, 1000), order="F")
    return 2e9 / least_seconds(lambda: blas.dgemm(1.0, matrix, matrix))


@dataclass(frozen=True)
class Budget:
    """The inversions of one job. `extra` is what it holds besides, such as dense noise.

    Crossed maps are of so many `groups` with their own instrument, and each meets every other.
    `in_pixels` says that the iterative route takes its solver for a small patch.
    """

    costs: Sequence[Cost]
    cross: bool
    extra: float = 0.0
    groups: int = 1
    in_pixels: bool = False

    def matrix_bytes(self, ranks: int = 1) -> float:
        return sum(cost.matrix_bytes(ranks) for cost in self.costs)

    def memory(self, ranks: int = 1) -> float:
        """The peak on each rank, in bytes."""
        work = [cost.work for cost in self.costs]
        streamed = sum(cost.work for cost in self.costs if cost.route == "pixel")
        held = sum(cost.held for cost in self.costs) + max(*work, streamed)
        return interpreter_bytes() + self.extra + held + self.matrix_bytes(ranks)

    def seconds(self, rate: float, ranks: int = 1) -> float:
        """For one pass, where each rank multiplies matrices at `rate`."""
        others = self.cross * max(self.groups - 1, 1)
        flops = sum(cost.flops + others * cost.cross_flops for cost in self.costs)
        spread = ranks > 1 and self.costs[0].route != "iterative"
        shared = flops / (ranks * (DISTRIBUTED_EFFICIENCY if spread else 1))
        return (shared + sum(cost.unshared_flops for cost in self.costs)) / rate

    def describe(self) -> str:
        return " and ".join(f"the {c.route} route at order {c.order:,}" for c in self.costs)


def _besides(instruments: Sequence[Instrument], lmax: int, maps: int) -> float:
    """The bytes of the noise, the templates and the statistics, on any route."""
    distinct, width = (
        {id(instrument): instrument for instrument in instruments}.values(),
        len(instruments[0].pixels.fields),
    )
    held = sum(instrument.noise.nbytes for instrument in distinct if instrument.dense)
    held += sum(
        32 * (instrument.templates.size + getattr(instrument.uncertain, "size", 0))
        for instrument in distinct
    )
    values = (min(lmax, instruments[0].lmax) + 1) * width * (width + 1) // 2
    return float(held + 8.0 * values * (3 * maps + 8 * values))


def budget_for(
    instruments: Sequence[Instrument],
    dl: np.ndarray,
    lmax: int,
    maps: int,
    route: str = "auto",
    lmin: int = 2,
) -> Budget:
    """For a dense route."""
    engines = [
        Engine(instrument, lmax, lmin=lmin, route=route)
        for instrument in {id(instrument): instrument for instrument in instruments}.values()
    ]
    costs = [cost for engine in engines for cost in engine.costs(dl, maps)]
    extra = _besides(instruments, lmax, maps)
    if len(engines) == 1 < len(instruments):  # like splits hold a second matrix
        extra += sum(cost.matrix_bytes(1) for cost in costs)
    if engines[1:]:  # some columns of X for every pair
        extra += 8.0 * len(engines) ** 2 * COLUMNS_AT_ONCE * engines[0].modes.size
    return Budget(costs, len(instruments) > 1, extra, len(engines))


def iterative_budget(
    instruments: Sequence[Instrument], cost: Cost, lmax: int, maps: int, in_pixels: bool
) -> Budget:
    extra = _besides(instruments, lmax, maps)
    return Budget([cost], len(instruments) > 1, extra, in_pixels=in_pixels)
