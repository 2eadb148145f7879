"""The distributed back end: a block-cyclic matrix, inverted by ScaLAPACK.

A rank's C-order array is the transpose of what Fortran sees. The lower triangle
here is therefore ScaLAPACK's upper one.
"""

import ctypes
import ctypes.util
import os
from dataclasses import dataclass
from functools import cache, partial
from math import isqrt
from typing import Any

import numpy as np

from ...errors import EclipseError
from ...runtime.progress import Advance, unreported
from ...runtime.team import Team
from .matrix import Backend, Block, Symmetric

VARIABLE = "COBAYA_ECLIPSE_SCALAPACK"
# ScaLAPACK indexes each rank's share of a matrix with signed 32-bit integers.
LARGEST_LOCAL = 2**31 - 1


def _candidates() -> list[list[str]]:
    """Sets of libraries that hold ScaLAPACK and match the MPI in use."""
    from mpi4py import MPI

    open_mpi = MPI.get_vendor()[0] == "Open MPI"
    blacs = "mkl_blacs_openmpi_lp64" if open_mpi else "mkl_blacs_intelmpi_lp64"
    sets = [
        ["scalapack-openmpi" if open_mpi else "scalapack-mpich"],
        ["sci_gnu_mpi"],
        ["sci_cray_mpi"],
        ["sci_intel_mpi"],
        ["mkl_core", "mkl_sequential", "mkl_intel_lp64", blacs, "mkl_scalapack_lp64"],
        ["scalapack"],
    ]
    return [[ctypes.util.find_library(n) or f"lib{n}.so" for n in s] for s in sets]


def _open(paths: list[str]) -> ctypes.CDLL:
    """Load libraries that may need each other's symbols, as MKL's do."""
    if len(paths) == 1:
        library = ctypes.CDLL(paths[0])
    else:
        system = ctypes.CDLL(None)
        system.dlopen.restype = ctypes.c_void_p
        for path in paths:
            if not system.dlopen(os.fsencode(path), os.RTLD_LAZY | os.RTLD_GLOBAL):
                raise OSError(f"cannot load {path}")
        library = system
    for name in ("pdpotrf_", "blacs_gridinit_"):
        if not hasattr(library, name):
            raise OSError(f"no {name} in it")
    return library


@cache
def _library() -> ctypes.CDLL | None:
    given = os.environ.get(VARIABLE, "")
    if given.lower() == "none":
        return None
    if given:
        try:
            return _open([os.path.expanduser(p) for p in given.split(os.pathsep)])
        except OSError as error:
            raise EclipseError(
                f"{VARIABLE}={given} is no usable ScaLAPACK ({error}). Give the path of "
                "the shared library, or unset the variable to have it searched for."
            ) from None
    for paths in _candidates():
        try:
            return _open(paths)
        except OSError:
            continue
    return None


def _call(library: ctypes.CDLL, name: str, *arguments: Any) -> None:
    """Call a Fortran routine, with every argument by reference."""
    converted: list[Any] = []
    for value in arguments:
        if isinstance(value, str):
            converted.append(ctypes.c_char_p(value.encode()))
        elif isinstance(value, np.ndarray):
            converted.append(ctypes.c_void_p(value.ctypes.data))
        elif isinstance(value, float):
            converted.append(ctypes.byref(ctypes.c_double(value)))
        else:
            converted.append(ctypes.byref(ctypes.c_int(value)))
    lengths = [ctypes.c_size_t(1) for value in arguments if isinstance(value, str)]
    getattr(library, name + "_")(*converted, *lengths)


def fewest_ranks(order: int) -> int:
    """The fewest ranks whose shares of a matrix fit 32-bit indices, with 5% for uneven blocks."""
    return int(1.05 * order**2 // LARGEST_LOCAL) + 1


def grid_shape(ranks: int) -> tuple[int, int]:
    """The squarest process grid."""
    rows = max(d for d in range(1, isqrt(ranks) + 1) if ranks % d == 0)
    return rows, ranks // rows


@dataclass(frozen=True)
class _Grid:
    library: ctypes.CDLL
    context: int
    shape: tuple[int, int]
    place: tuple[int, int]


@cache
def _grid(library: ctypes.CDLL, ranks: int) -> _Grid:
    context, *found = (np.zeros(1, np.int32) for _ in range(5))
    _call(library, "blacs_get", -1, 0, context)
    _call(library, "blacs_gridinit", context, "R", *grid_shape(ranks))
    _call(library, "blacs_gridinfo", context, *found)
    rows, cols, row, col = (int(value[0]) for value in found)
    return _Grid(library, int(context[0]), (rows, cols), (row, col))


class Cyclic(Symmetric):
    def __init__(self, team: Team, grid: _Grid, order: int) -> None:
        self.order, self.team, self._grid = order, team, grid
        self._block = 6 * int(np.clip(order // (24 * max(grid.shape)), 1, 32))
        cols, rows = self._mine(order, 0), self._mine(order, 1)
        with team.agreed():
            if len(rows) * len(cols) > LARGEST_LOCAL:
                raise EclipseError(
                    f"A matrix of order {order:,} on {team.size} ranks overflows "
                    "ScaLAPACK's 32-bit indices. Use at least "
                    f"{fewest_ranks(order)} ranks."
                )
            self._local = np.zeros((len(rows), len(cols)))
        self._describe = self._descriptor(order, len(cols))
        self.blocks = []
        for start in range(0, len(cols), 3 * self._block):
            span = slice(start, start + 3 * self._block)
            top = int(np.searchsorted(rows, cols[start]))
            if top < len(rows):
                self.blocks.append(Block(rows[top:], cols[span], self._local[top:, span]))

    def _mine(self, count: int, axis: int) -> np.ndarray:
        owner = np.arange(count) // self._block % self._grid.shape[axis]
        return np.flatnonzero(owner == self._grid.place[axis])

    def _descriptor(self, columns: int, leading: int) -> np.ndarray:
        size = self._block
        fields = [1, self._grid.context, self.order, columns, size, size, 0, 0]
        return np.array([*fields, max(1, leading)], np.int32)

    def _run(self, name: str, *before: Any, after: tuple[Any, ...] = ()) -> None:
        info = np.zeros(1, np.int32)
        whole = (self._local, 1, 1, self._describe)
        _call(self._grid.library, name, *before, *whole, *after, info)
        if any(self.team.gather(int(info[0]))):
            raise np.linalg.LinAlgError(f"{name} failed")

    def cholesky(self, advance: Advance = unreported) -> None:
        self._run("pdpotrf", "U", self.order)
        advance(1)

    def invert_factor(self, advance: Advance = unreported) -> None:
        self._run("pdtrtri", "U", "N", self.order)
        advance(1)

    def square(self, advance: Advance = unreported) -> None:
        whole = (self._local, 1, 1, self._describe)
        _call(self._grid.library, "pdlauum", "U", self.order, *whole)
        advance(1)

    def _scatter(self, vectors: np.ndarray) -> tuple[np.ndarray, int, int, np.ndarray]:
        count = vectors.shape[1]
        local = vectors[np.ix_(self._mine(self.order, 0), self._mine(count, 1))]
        return np.asfortranarray(local), 1, 1, self._descriptor(count, len(local))

    def _collect(self, local: np.ndarray, count: int) -> np.ndarray:
        result = np.zeros((self.order, count))
        result[np.ix_(self._mine(self.order, 0), self._mine(count, 1))] = local
        return self.team.sum(result)

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        count, operand = vectors.shape[1], self._scatter(vectors)
        self._run("pdpotrs", "U", self.order, count, after=operand)
        return self._collect(operand[0], count)

    def multiply(self, vectors: np.ndarray) -> np.ndarray:
        count = vectors.shape[1]
        given, result = self._scatter(vectors), self._scatter(np.zeros_like(vectors))
        _call(
            self._grid.library,
            "pdsymm",
            "L",
            "U",
            self.order,
            count,
            1.0,
            self._local,
            1,
            1,
            self._describe,
            *given,
            0.0,
            *result,
        )
        return self._collect(result[0], count)


def distributed(team: Team) -> Backend | None:
    """The back end over all ranks, or None if any of them lacks ScaLAPACK."""
    with team.agreed():
        library = _library()
    if not all(team.gather(library is not None)) or library is None:
        return None
    return Backend(team, partial(Cyclic, team, _grid(library, team.size)))
