"""The tasks of the iterative route: one solve for the data, and seeded probes for the traces.

A probe holds random signs at one *colour* of modes: every `period`-th multipole, and a
share of its orders. The mask links a mode only to its neighbours, which have other colours.
So M times a probe gives M's diagonal at those modes, and around each its column of F. What
leaks between modes of one colour averages out over *rounds*, whose scatter is the error.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from threading import Lock
from typing import Any

import numpy as np

from ..dense.splits import Term, response_terms, variance_terms
from ..indexing import Modes, Pixels
from ..maps import Maps
from ..statistics import mean_power, pair_count
from ..transform import ByMultipole
from . import low_block
from .conjugate import ConjugateSolver
from .control_variate import Control
from .operator import Operator

Result = dict[str, Any]
# The squared error left in a solve, in units of chi2: for skies, and for probes or costly sets.
FINE, COARSE = 1e-6, 3e-2
# A job whose signal ends here can afford more accuracy.
CHEAP_LMAX = 128
_BUILDING = Lock()


def resolved_width(pixels: Pixels) -> int:
    """An odd number of multipoles that holds nearly all of the mask's coupling."""
    share = min(map(len, pixels.kept)) / pixels.npix
    return 2 * int(np.clip(round(3 / share**0.5), 3, 15)) + 1


@dataclass(frozen=True)
class Colouring:
    period: int
    orders: int
    lmin: int
    lmax: int

    def colours(self) -> list[tuple[int, int]]:
        return [
            (c, k)
            for c in range(min(self.period, self.lmax + 1 - self.lmin))
            for k in range(self.orders)
        ]

    def holds(self, colour: tuple[int, int], ell: np.ndarray, m: np.ndarray) -> np.ndarray:
        tooth, phase = np.divmod(ell - self.lmin, self.period)
        inside = (ell >= self.lmin) & (ell <= self.lmax) & (phase == colour[0])
        # The sine and the cosine of one order, and its neighbours, fall in different colours.
        return np.asarray(inside & ((np.abs(m) + (m < 0) + tooth) % self.orders == colour[1]))

    def nearest(self, phase: int) -> np.ndarray:
        """For each multipole from 0, the nearest of a colour."""
        teeth = np.arange(self.lmin + phase, self.lmax + 1, self.period)
        return np.asarray(teeth[np.abs(np.arange(self.lmax + 1)[:, None] - teeth).argmin(axis=1)])


class Probing:
    """The tasks of one fiducial. `total` is (multipoles, fields): its signal plus noise."""

    def __init__(
        self, operators: Sequence[Operator], dl: np.ndarray, total: np.ndarray, top: int
    ) -> None:
        self._operators, self._dl, self.top = operators, dl, top
        self._transform = transform = operators[0].transform
        self._rows = np.flatnonzero(transform.real & (transform.ell <= top))
        self._ell = transform.ell[self._rows]
        # A multipole with no power, such as the dipole, is probed as gently as the faintest other.
        self._scale = np.sqrt(np.maximum(total[: top + 1], total[total > 0].min()))
        self._solvers: list[ConjugateSolver] = []
        self._control = Control(operators[0], dl, top)

    @property
    def solvers(self) -> list[ConjugateSolver]:
        """Built when first needed: a job that finds all its solves stored needs none."""
        with _BUILDING:
            if not self._solvers:
                made = {
                    one: ConjugateSolver(one, self._dl) for one in dict.fromkeys(self._operators)
                }
                self._solvers = [made[one] for one in self._operators]
        return self._solvers

    def _by_multipole(self, values: np.ndarray) -> np.ndarray:
        """(..., rows) to (multipoles, ...)."""
        sums = [
            np.bincount(self._ell, row, self.top + 1) for row in values.reshape(-1, len(self._ell))
        ]
        return np.transpose(sums).reshape(-1, *values.shape[:-1])

    def sky(self, maps: Sequence[Maps], which: int, low: Modes | None, threads: int) -> Result:
        tolerance = FINE if maps[0].count <= 4 or self._transform.lmax <= CHEAP_LMAX else COARSE
        found = [
            solver.filter(one.read(slice(which, which + 1))[:, 0], tolerance, threads)
            for solver, one in zip(self.solvers, maps, strict=True)
        ]
        u = found[0].filtered
        power = mean_power(
            [one.filtered[:, self._rows] for one in found], lambda a, b: a[:, None] * b
        )
        return {
            "power": self._by_multipole(power),
            "chi2": [one.chi2 for one in found],
            "low": u[:, self._transform.places(low)].T.ravel() if low else np.zeros(0),
            "error": max(one.error for one in found),
            "steps": [one.steps for one in found],
        }

    def column(self, low: Modes, vector: np.ndarray, threads: int) -> Result:
        """M times a vector of low modes whose own weight is about 1."""
        at = np.s_[:, self._transform.places(low)]
        packed = np.zeros((low.width, len(self._transform.ell)))
        packed[at] = vector.reshape(-1, low.width).T
        found = self.solvers[0].apply(packed, low_block.TOLERANCE, threads)
        return {"vector": vector, "image": found.filtered[at].T.ravel(), "steps": [found.steps]}

    def _signs(self, colouring: Colouring, round_: int, colour: tuple[int, int]) -> np.ndarray:
        signs = np.random.default_rng([round_, *colour, 3]).choice([-1.0, 1.0], len(self._rows))
        return np.asarray(signs * colouring.holds(colour, self._ell, self._transform.m[self._rows]))

    def control(
        self, colouring: Colouring, round_: int, colour: tuple[int, int], threads: int
    ) -> Result:
        return {"shares": self._control(self._signs(colouring, round_, colour), threads)}

    def probe(
        self, colouring: Colouring, round_: int, colour: tuple[int, int], threads: int
    ) -> Result:
        """Sums over each multipole's rows: traces, and products of columns of M and of X."""
        transform, rows, width = self._transform, self._rows, len(self._transform.fields)
        signs = self._signs(colouring, round_, colour)
        solvers = list(dict.fromkeys(self.solvers))
        counts, groups = [self.solvers.count(one) for one in solvers], range(len(solvers))
        steps: list[int] = []
        scale = self._scale[colouring.nearest(colour[0])][self._ell].T

        def times(solver: ConjugateSolver, vectors: Sequence[np.ndarray]) -> list[np.ndarray]:
            found = [solver.apply(vector, COARSE, threads) for vector in vectors]
            steps.extend(one.steps for one in found)
            return [one.filtered for one in found]

        def block(vectors: Sequence[np.ndarray]) -> np.ndarray:
            return np.asarray(np.stack([vector[:, rows] for vector in vectors], axis=1) / scale)

        def products(terms: Iterable[Term]) -> np.ndarray:
            flat = [(w, a.reshape(width**2, -1), b.reshape(width**2, -1)) for w, a, b in terms]
            sums = [
                self._by_multipole(np.sum([w * a[i] * b for w, a, b in flat], 0))
                for i in range(width**2)
            ]
            return np.stack(sums, axis=1)

        probes = np.zeros((width, width, len(transform.ell)))
        for field in range(width):
            probes[field, field, rows] = signs * self._scale[self._ell, field]
        weighted = [times(solver, list(probes)) for solver in solvers]
        m = [block(one) for one in weighted]
        own = [solvers.index(one) for one in self.solvers]
        traces, autos = (
            [self._by_multipole(one * signs) for one in m],
            [products([(1, a, a)]) for a in m],
        )
        result: Result = {
            "traces": np.array(traces)[own],
            "autos": np.array(autos)[own],
            "steps": steps,
        }
        if len(own) == 1:
            return result | {"mean": traces[0]}
        signal = ByMultipole(self._dl + self._operators[0].instrument.common_dl, transform.ell)
        x = [
            [
                block(times(solvers[g], list(map(signal, weighted[h]))))
                if g != h or counts[g] > 1
                else 0 * m[g]
                for h in groups
            ]
            for g in groups
        ]
        mean = sum(counts[g] * (counts[h] - (g == h)) * x[g][h] for g in groups for h in groups)
        return result | {
            "mean": self._by_multipole(mean * signs) / (2 * pair_count(counts)),
            "response": products(response_terms(m, counts)),
            "variance": products(variance_terms(m, x, counts)),
        }
