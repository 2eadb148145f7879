"""The memory that this process may use."""

import os
import resource
import sys
from pathlib import Path

import numpy as np
import psutil

from ..errors import EclipseError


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


def interpreter_bytes(cobaya: bool = False) -> float:
    """Python with NumPy, SciPy, Astropy and the buffers of BLAS, and Cobaya if it runs."""
    return 0.2e9 if cobaya or "cobaya" in sys.modules else 0.12e9


def require_memory(needed: float, limit: float, job: str, mend: str) -> None:
    if needed > limit:
        raise EclipseError(
            f"{job} needs {needed / 1e9:.3g} GB of memory, and {limit / 1e9:.3g} GB are "
            f"available. {mend}"
        )
