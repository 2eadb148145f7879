"""The solves of the iterative route, each as a task whose result can be stored.

A map takes one solve. The traces of M = Y^T C^-1 Y come from the Hutchinson estimator (Hutchinson
1989, Commun. Stat. Simul. Comput. 18, 1059): for a *probe* z of random signs, z_a (M z)_a has the
mean M_aa. Its error comes from the entries of M between the modes of the probe.

Probing by graph colouring (Tang and Saad 2012, Numer. Linear Algebra Appl. 19, 485) makes those
entries small. The mask couples a mode mostly to its neighbours in l and m, so the modes are parted
into *colours* such that neighbours differ, and a probe holds the modes of one colour. At those
modes M z then gives the diagonal of M, and around each it gives a column, whose squares make the
Fisher matrix. A *round* is one probe of every colour. The scatter between rounds gives the error.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...spectra import outer
from ..dense.splits import Term, response_terms, variance_terms
from ..indexing import Modes
from ..instrument import Instrument
from ..maps import Maps
from ..statistics import mean_power, pair_count
from ..transform import ByMultipole
from . import low_block
from .conjugate import ConjugateSolver
from .control_variate import ControlVariate
from .effort import is_loose
from .gradients import Solution
from .operator import NoiseWeight
from .patch import PatchSolver
from .patch_control import PatchControl

# What a task returns. It is stored in the cache, so its keys must not change.
Result = dict[str, Any]
Solver = ConjugateSolver | PatchSolver
# The last word of the probes' seed, which parts them from the package's other random numbers.
_SEED_TAG = 3


class Task(NamedTuple):
    """`run` takes a number of threads. `work` is the expected number of steps."""

    work: float
    run: Callable[[int], Result]


def solves_per_probe(instruments: Sequence[Instrument]) -> int:
    """Count a probe's solves: for each field, one for each kind of split and each crossed pair."""
    counts = Counter(map(id, instruments)).values()
    crossed = len(counts) * (len(counts) - 1) + sum(count > 1 for count in counts)
    return len(instruments[0].pixels.fields) * (len(counts) + crossed)


@dataclass(frozen=True)
class Colouring:
    """A partition into colours of the modes from `lmin` to `lmax`.

    A colour is a pair (phase, class). It holds every `period`-th multipole from lmin + phase, and
    at each of those one of `m_classes` classes of m. The fields are hashed in this order for the
    cache.
    """

    period: int
    m_classes: int
    lmin: int
    lmax: int

    def colours(self) -> list[tuple[int, int]]:
        return [
            (phase, m_class)
            for phase in range(min(self.period, self.lmax + 1 - self.lmin))
            for m_class in range(self.m_classes)
        ]

    def holds(self, colour: tuple[int, int], ell: np.ndarray, m: np.ndarray) -> np.ndarray:
        """Whether each of the modes (ell, m) has this colour. A negative m stands for a sine."""
        cycle, phase = np.divmod(ell - self.lmin, self.period)
        in_phase = (ell >= self.lmin) & (ell <= self.lmax) & (phase == colour[0])
        # The class changes from a cosine to its sine, to the next m, and from l to l + period.
        m_class = (np.abs(m) + (m < 0) + cycle) % self.m_classes
        return np.asarray(in_phase & (m_class == colour[1]))

    def nearest(self, phase: int) -> np.ndarray:
        """For each multipole from 0 to `lmax`, the nearest multipole of this phase."""
        probed = np.arange(self.lmin + phase, self.lmax + 1, self.period)
        return np.asarray(probed[np.abs(np.arange(self.lmax + 1)[:, None] - probed).argmin(axis=1)])


class Probing:
    """The tasks under one fiducial `dl`, whose results go up to the multipole `lmax`.

    Parameters
    ----------
    operators
        One for each split that is crossed, or a single one for an auto-spectrum. Splits with the
        same instrument share an object, and so share their probes' solves.
    total
        (multipoles, fields): the D_l of signal plus noise. A probe is scaled by its root, so that
        it has the amplitude of the data at every multipole, and one tolerance suits them all.
    in_pixels
        Whether the solves are those of `patch.py`.
    """

    def __init__(
        self,
        operators: Sequence[NoiseWeight],
        dl: np.ndarray,
        total: np.ndarray,
        lmax: int,
        in_pixels: bool,
    ) -> None:
        self._operators, self._dl, self.lmax = operators, dl, lmax
        self._transform = transform = operators[0].transform
        # The entries of a packed vector that are probed, and the multipole of each.
        self._rows = np.flatnonzero(transform.real & (transform.ell <= lmax))
        self._ell = transform.ell[self._rows]
        # A multipole with no power, such as the dipole, gets the amplitude of the faintest other.
        self._amplitude = np.sqrt(np.maximum(total[: lmax + 1], total[total > 0].min()))
        self._solver_class = PatchSolver if in_pixels else ConjugateSolver

    @cached_property
    def solvers(self) -> list[Solver]:
        """The solver of each split. They are built on first use, since stored solves need none."""
        solver_of = {
            operator: self._solver_class(operator, self._dl)
            for operator in dict.fromkeys(self._operators)
        }
        return [solver_of[operator] for operator in self._operators]

    @cached_property
    def control_variate(self) -> ControlVariate | PatchControl:
        """That of the first split, which serves for all."""
        operator, solver = self._operators[0], self.solvers[0]
        if isinstance(solver, PatchSolver):
            return PatchControl(operator, solver, self._amplitude)
        return ControlVariate(operator, self._dl, self.lmax)

    def _sum_over_m(self, values: np.ndarray) -> np.ndarray:
        """Sum (..., probed modes) over the m of each multipole, which gives (multipoles, ...)."""
        sums = [
            np.bincount(self._ell, row, self.lmax + 1) for row in values.reshape(-1, len(self._ell))
        ]
        return np.transpose(sums).reshape(-1, *values.shape[:-1])

    def _power(self, solutions: Sequence[Solution]) -> np.ndarray:
        """The (multipoles, fields, fields) sum over m of u u^T, or its mean over crossed splits."""
        filtered = [solution.filtered[:, self._rows] for solution in solutions]
        return self._sum_over_m(mean_power(filtered, lambda u_a, u_b: u_a[:, None] * u_b))

    def sky(
        self, maps: Sequence[Maps], index: int, low: Modes | None, tolerance: float, threads: int
    ) -> Result:
        """Filter the map `index` of every split. "low" is the first one's u at the modes `low`."""
        solutions = [
            solver.filter(split.read(slice(index, index + 1))[:, 0], tolerance, threads)
            for solver, split in zip(self.solvers, maps, strict=True)
        ]
        u = solutions[0].filtered
        return {
            "power": self._power(solutions),
            "chi2": [solution.chi2 for solution in solutions],
            "low": u[:, self._transform.places(low)].T.ravel() if low else np.zeros(0),
            "error": max(solution.error for solution in solutions),
            "steps": [solution.steps for solution in solutions],
        }

    def sky_at_stops(
        self, maps: Sequence[Maps], tolerance: float, stops: Sequence[int], index: int, threads: int
    ) -> Result:
        """Give its "power" and "chi2" at each stop, until every split has converged."""
        stages = [
            solver.filter_in_stages(
                split.read(slice(index, index + 1))[:, 0], tolerance, stops, threads
            )
            for solver, split in zip(self.solvers, maps, strict=True)
        ]
        solutions, powers, chi2 = [next(own) for own in stages], [], []
        for stop in stops:
            powers.append(self._power(solutions))
            chi2.append([solution.chi2 for solution in solutions])
            if stop == stops[-1] or all(solution.error < tolerance for solution in solutions):
                break
            solutions = [next(own, last) for own, last in zip(stages, solutions, strict=True)]
        return {"power": powers, "chi2": chi2, "steps": [solution.steps for solution in solutions]}

    def column(self, low: Modes, vector: np.ndarray, threads: int) -> Result:
        """Compute the "image" M a at the modes `low`, for a `vector` a with a^T M a near 1."""
        at_low = np.s_[:, self._transform.places(low)]
        packed = np.zeros((low.width, len(self._transform.ell)))
        packed[at_low] = vector.reshape(-1, low.width).T
        solution = self.solvers[0].apply(packed, low_block.TOLERANCE, threads)
        image = solution.filtered[at_low].T.ravel()
        return {"vector": vector, "image": image, "steps": [solution.steps]}

    def _signs(self, colouring: Colouring, round_: int, colour: tuple[int, int]) -> np.ndarray:
        """Draw the probe's signs, which are zero off its colour and the same in every run."""
        rng = np.random.default_rng([round_, *colour, _SEED_TAG])
        signs = rng.choice([-1.0, 1.0], len(self._rows))
        return np.asarray(signs * colouring.holds(colour, self._ell, self._transform.m[self._rows]))

    def control(
        self, colouring: Colouring, round_: int, colour: tuple[int, int], threads: int
    ) -> Result:
        """Compute one probe's share of its round's control variate. This takes no solve."""
        return {"shares": self.control_variate(self._signs(colouring, round_, colour), threads)}

    def _solves_error(
        self, of_rows: Sequence[Solution], of_columns: Sequence[Solution], nearest: np.ndarray
    ) -> np.ndarray:
        """The (multipoles, fields, fields) that mend a probe's traces for its solves' errors.

        Each multipole's share is credited to the `nearest` probed one. That is exact for a sum of
        the traces with weights that change little over the mask's coupling.
        """
        probed = nearest[np.minimum(self._transform.ell, self.lmax)]
        sums = [
            [
                np.bincount(probed, np.einsum("kfi,kfi->i", a.left, b.right), self.lmax + 1)
                for b in of_columns
            ]
            for a in of_rows
        ]
        return np.asarray(np.moveaxis(np.array(sums), -1, 0) / outer(self._amplitude))

    def probe(
        self,
        colouring: Colouring,
        round_: int,
        colour: tuple[int, int],
        tolerance: float,
        threads: int,
    ) -> Result:
        """Apply M to one probe z, placed in each field in turn, and sum the products over m.

        Above the coarse tolerance, the traces are mended for the solves' errors.

        Returns
        -------
        "traces", "autos"
            For each split, the sums of z (M z) and of (M z)(M z). They estimate the traces of M
            and the Fisher matrix of that split's auto-spectrum.
        "mean"
            The sums that estimate the mean of u u^T under the fiducial. For one split they are its
            "traces". For crossed splits a and b, X = M_a S M_b takes the place of M, at the cost of
            a second solve.
        "response", "variance"
            For crossed splits only, the sums that estimate the response and the covariance of y.
        "steps"
            The iterations of each solve.
        """
        transform, rows, n_fields = self._transform, self._rows, len(self._transform.fields)
        signs = self._signs(colouring, round_, colour)
        # A group holds the splits that share a solver.
        solvers = list(dict.fromkeys(self.solvers))
        counts, groups = [self.solvers.count(solver) for solver in solvers], range(len(solvers))
        steps: list[int] = []
        # Each entry of M z is credited to the nearest probed multipole, and has its amplitude.
        nearest = colouring.nearest(colour[0])
        amplitude = self._amplitude[nearest][self._ell].T

        def times_m(solver: Solver, vectors: Iterable[np.ndarray]) -> list[Solution]:
            solutions = [solver.apply(vector, tolerance, threads) for vector in vectors]
            steps.extend(solution.steps for solution in solutions)
            return solutions

        def columns(solutions: Sequence[Solution]) -> np.ndarray:
            """Stack as (fields, probe's field, probed modes), for a probe of unit amplitude."""
            images = [solution.filtered[:, rows] for solution in solutions]
            return np.asarray(np.stack(images, axis=1) / amplitude)

        def mended(of_rows: Sequence[Solution], of_columns: Sequence[Solution]) -> np.ndarray:
            if not is_loose(tolerance):
                return np.zeros((self.lmax + 1, n_fields, n_fields))
            return self._solves_error(of_rows, of_columns, nearest)

        def products(terms: Iterable[Term]) -> np.ndarray:
            """Sum weight * a * b over the terms and m, as (multipoles, fields^2, fields^2)."""
            n_pairs = n_fields**2
            flat = [(w, a.reshape(n_pairs, -1), b.reshape(n_pairs, -1)) for w, a, b in terms]
            sums = [
                self._sum_over_m(np.sum([w * a[pair] * b for w, a, b in flat], 0))
                for pair in range(n_pairs)
            ]
            return np.stack(sums, axis=1)

        probes = np.zeros((n_fields, n_fields, len(transform.ell)))
        for field in range(n_fields):
            probes[field, field, rows] = signs * self._amplitude[self._ell, field]
        filtered = [times_m(solver, list(probes)) for solver in solvers]
        m_columns = [columns(images) for images in filtered]
        group_of_split = [solvers.index(solver) for solver in self.solvers]
        traces = [
            self._sum_over_m(mz * signs) + mended(own, own)
            for mz, own in zip(m_columns, filtered, strict=True)
        ]
        autos = [products([(1, mz, mz)]) for mz in m_columns]
        result: Result = {
            "traces": np.array(traces)[group_of_split],
            "autos": np.array(autos)[group_of_split],
            "steps": steps,
        }
        if len(group_of_split) == 1:
            return result | {"mean": traces[0]}
        signal = ByMultipole(self._dl + self._operators[0].instrument.common_dl, transform.ell)
        # M_a S M_b z for the groups a and b. A split is never crossed with itself.
        pairs = {(a, b): counts[a] * (counts[b] - (a == b)) for a in groups for b in groups}
        twice = {
            (a, b): times_m(solvers[a], (signal(solution.filtered) for solution in filtered[b]))
            for (a, b), count in pairs.items()
            if count
        }
        x_columns = [
            [columns(twice[a, b]) if pairs[a, b] else 0 * m_columns[a] for b in groups]
            for a in groups
        ]
        over_pairs = sum(
            pairs[a, b]
            * (
                self._sum_over_m(x_columns[a][b] * signs)
                + mended(filtered[a], twice[a, b])
                + mended(twice[b, a], filtered[b])
            )
            for a, b in twice
        )
        return result | {
            "mean": over_pairs / (2 * pair_count(counts)),
            "response": products(response_terms(m_columns, counts)),
            "variance": products(variance_terms(m_columns, x_columns, counts)),
        }
