"""What a job needs of the machine, and what the machine has."""

import os
import resource
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
from scipy.linalg import blas

from .engine.cost import Cost
from .errors import EclipseError

# ScaLAPACK's rate on each core, relative to a serial matrix product (benchmarks/ranks.py).
DISTRIBUTED_EFFICIENCY = 0.6


def _cgroup_limits(root: Path, membership: Path) -> list[float]:
    """Limits of this process's control groups and their parents, in versions 1 and 2."""
    try:
        entries = [line.split(":", 2) for line in membership.read_text().splitlines()]
    except OSError:
        return []
    limits = []
    for _, controllers, group in entries:
        if controllers and "memory" not in controllers.split(","):
            continue
        base, name = (
            (root / "memory", "memory.limit_in_bytes") if controllers else (root, "memory.max")
        )
        for folder in (Path(group), *Path(group).parents):
            try:
                limits.append(float((base / folder.relative_to("/") / name).read_text()))
            except (OSError, ValueError):  # no such file, or "max"
                continue
    return limits


def memory_limit(
    ranks_here: int = 1,
    cgroups: Path = Path("/sys/fs/cgroup"),
    membership: Path = Path("/proc/self/cgroup"),
) -> float:
    """The bytes that one of the ranks on this machine may use."""
    limits = [float(psutil.virtual_memory().total), *_cgroup_limits(cgroups, membership)]

    def slurm(name: str) -> int:
        text = os.environ.get(f"SLURM_{name}", "")
        return int(text) if text.isdigit() else 0

    if megabytes := slurm("MEM_PER_NODE") or slurm("MEM_PER_CPU") * slurm("CPUS_ON_NODE"):
        limits.append(megabytes * 2.0**20)
    own = resource.getrlimit(resource.RLIMIT_AS)[0]
    return min(min(limits) / ranks_here, own if own > 0 else np.inf)


def interpreter_bytes() -> float:
    """Python with NumPy, SciPy, Astropy and the buffers of BLAS, and Cobaya if it runs."""
    return 0.2e9 if "cobaya" in sys.modules else 0.12e9


def flop_rate() -> float:
    """Of this machine's matrix product, with the threads in force."""
    matrix, best = np.ones((1000, 1000), order="F"), np.inf
    for _ in range(4):
        start = time.perf_counter()
        blas.dgemm(1.0, matrix, matrix)
        best = min(best, time.perf_counter() - start)
    return float(2e9 / best)


@dataclass(frozen=True)
class Plan:
    """The inversions of one job. `extra` is what it holds besides, such as dense noise."""

    costs: Sequence[Cost]
    cross: bool
    extra: float = 0.0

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
        flops = sum(cost.flops + self.cross * cost.cross_flops for cost in self.costs)
        return flops / (rate * ranks * (DISTRIBUTED_EFFICIENCY if ranks > 1 else 1))

    def describe(self) -> str:
        return " and ".join(f"the {c.route} route at order {c.order:,}" for c in self.costs)


def require_memory(needed: float, limit: float, job: str, mend: str) -> None:
    if needed > limit:
        raise EclipseError(
            f"{job} needs {needed / 1e9:.3g} GB of memory, and {limit / 1e9:.3g} GB are "
            f"available. {mend}"
        )
