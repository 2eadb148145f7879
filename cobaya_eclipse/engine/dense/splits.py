"""Cross-spectra of any number of maps with independent noise.

y is the mean of 1/2 u_a^T D u_b over all pairs. The u have covariances M_a for one map, and
X_ab = M_a S M_b for two, so y's response and covariance are sums of 1/2 tr(D_i A D_j B^T)
over such matrices. Maps with one instrument form a *group*, and share their M.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ...runtime.progress import stage
from ...spectra import root
from ..statistics import pair_count
from .harmonic import HarmonicSolver, reduce_matrix
from .solver import Solver, Stream
from .tiles import Tiles

# A weight, and the same columns of A and B.
Term = tuple[float, np.ndarray, np.ndarray]


def response_terms(m: Sequence[np.ndarray], counts: Sequence[int]) -> Iterator[Term]:
    """The terms of the mean cross-spectrum's response to the sky, one for each pair of groups.

    A group is `counts` splits that share one M = Y^T C^-1 Y, of which `m` has some columns.
    """
    pairs = pair_count(counts)
    for own, count in zip(m, counts, strict=True):
        if count > 1:
            yield pair_count([count]) / pairs, own, own
    for g, h in combinations(range(len(m)), 2):
        yield counts[g] * counts[h] / pairs, m[g], m[h]


def variance_terms(
    m: Sequence[np.ndarray], x: Sequence[Sequence[np.ndarray]], counts: Sequence[int]
) -> Iterator[Term]:
    """The sum over a != b and c != d of the pair (Cov(u_a, u_c), Cov(u_b, u_d)).

    That is the free sum, less its parts with a = b and with c = d, plus the part with both.
    """
    groups, scale = range(len(m)), 1 / (4 * pair_count(counts) ** 2)
    if list(counts) == [1, 1]:
        yield from ((0.5, m[0], m[1]), (0.5, x[0][1], x[1][0]))
        return
    rows = [m[g] + sum((counts[h] - (g == h)) * x[g][h] for h in groups) for g in groups]
    columns = [m[g] + sum((counts[h] - (g == h)) * x[h][g] for h in groups) for g in groups]
    whole = np.asarray(sum(count * row for count, row in zip(counts, rows, strict=True)))
    yield scale, whole, whole
    for g in groups:
        yield -scale * counts[g], rows[g], rows[g]
        yield -scale * counts[g], columns[g], columns[g]
        yield scale * counts[g], m[g], m[g]
        for h in groups:
            if weight := counts[g] * (counts[h] - (g == h)):
                yield scale * weight, x[g][h], x[g][h]


@dataclass(frozen=True)
class Crossed:
    """The first two are as `Reduction.fisher` gives them, and `autos` as `Solver.reduce`."""

    response: np.ndarray
    variance: np.ndarray
    autos: list[tuple[np.ndarray, np.ndarray]]


def _one_group(
    solver: HarmonicSolver, matrix: Tiles, count: int, dl: np.ndarray, lmax: int
) -> Crossed:
    """X is then symmetric too, and costs one more inversion's worth of work."""
    modes, auto = solver.modes, solver.reduce(lmax)
    signal, s = Tiles(modes.size), root(dl)
    with stage("Cross covariance", len(matrix.blocks)) as advance:
        for _, cols, _ in matrix.blocks:
            own = s[modes.ell[cols[:: modes.width] // modes.width]].swapaxes(1, 2)
            strip = own @ matrix.columns(cols).T.reshape(len(own), modes.width, -1)
            signal.add_square(strip.reshape(len(cols), -1))
            advance(1)
    signal.transform(modes, np.broadcast_to(np.eye(modes.width), dl.shape))  # whole field blocks
    alone = reduce_matrix(signal, modes, lmax)[0]
    for block, own_block in zip(signal.blocks, matrix.blocks, strict=True):
        block.values[:] = (count - 1) * block.values + own_block.values
    both = reduce_matrix(signal, modes, lmax)[0]
    variance = (count - 2) * both + (count - 1) * alone + auto[0]
    return Crossed(auto[0], variance / (count * (count - 1) ** 2), [auto])


def cross(solvers: Sequence[Solver], counts: Sequence[int], dl: np.ndarray, lmax: int) -> Crossed:
    """The response and variance of the splits' cross-spectra, from each group's inverted solver."""
    first = solvers[0]
    if len(solvers) == 1 and isinstance(first, HarmonicSolver) and isinstance(first.matrix, Tiles):
        return _one_group(first, first.matrix, counts[0], dl, lmax)
    modes, groups = first.modes, range(len(solvers))
    response, variance, *autos = (Stream(first, lmax) for _ in range(2 + len(solvers)))
    chunks = modes.chunks(modes.lmin, lmax)
    with stage("Cross covariance", sum(map(len, chunks))) as advance:
        for chunk in chunks:
            m = [solver.columns(chunk) for solver in solvers]
            signal = [modes.times(dl, own) for own in m]
            x = [
                [
                    solvers[g].apply(signal[h]) if g != h or counts[g] > 1 else 0 * m[g]
                    for h in groups
                ]
                for g in groups
            ]
            for stream, own in zip(autos, m, strict=True):
                stream.add(chunk, own)
            for stream, terms in (
                (response, response_terms(m, counts)),
                (variance, variance_terms(m, x, counts)),
            ):
                for weight, left, right in terms:
                    stream.add(chunk, weight * left, right)
            advance(len(chunk))
    return Crossed(response.fisher(), variance.fisher(), [(s.fisher(), s.diagonal) for s in autos])
