"""The QML statistics of one map, of many, or of pairs of maps."""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from ...errors import EclipseError
from ...runtime.progress import stage
from ...spectra import restrict, to_vector
from ..basis import Basis
from ..indexing import Modes
from ..instrument import Instrument
from ..maps import Maps
from ..reduction import coupled_power, half_traces
from ..statistics import LowBlock, Statistics, mean_power
from .cost import Cost, cost
from .harmonic import HarmonicSolver
from .matrix import Backend, Symmetric
from .pixel import PixelSolver
from .solver import Solver, Split
from .splits import cross
from .tiles import SERIAL
from .weighting import Weighting


class Engine:
    """Makes solvers for one instrument, and keeps what no fiducial changes.

    With `keep`, that includes A, at the price of a second matrix.
    """

    def __init__(
        self,
        instrument: Instrument,
        lmax: int,
        *,
        lmin: int = 2,
        route: str = "auto",
        backend: Backend = SERIAL,
        keep: bool = False,
    ) -> None:
        if route == "harmonic" and not instrument.noisy:
            raise EclipseError(
                "route: harmonic needs noise in every pixel. Use route: auto, or set "
                "regularising_noise_uK_arcmin."
            )
        self.instrument, self.lmax, self.backend, self.keep = (instrument, lmax, backend, keep)
        self.modes = Modes(instrument.pixels.fields, lmin, instrument.lmax)
        self._route = route
        self._halves: list[Engine] = []

    @cached_property
    def basis(self) -> Basis:
        with stage("Harmonics"):
            return Basis(self.instrument.pixels, self.modes)

    @cached_property
    def _weighting(self) -> Weighting:
        return Weighting(self.instrument, self.basis, self.backend)

    @cached_property
    def _kept(self) -> Symmetric:
        return self._weighting.matrix()

    def _parts(self, dl: np.ndarray) -> list["Engine"]:
        halves = self.instrument.halves(dl)
        if halves is None:
            return [self]
        self._halves = self._halves or [
            Engine(
                half,
                self.lmax,
                lmin=self.modes.lmin,
                route=self._route,
                backend=self.backend,
                keep=self.keep,
            )
            for half in halves
        ]
        return self._halves

    def _cost(self, maps: int = 1) -> Cost:
        route = cost(self.instrument, self.modes.lmin, self.lmax, 1, self._route).route
        return cost(self.instrument, self.modes.lmin, self.lmax, maps, route)

    def costs(self, dl: np.ndarray, maps: int) -> list[Cost]:
        """The cost of each matrix inversion that this fiducial takes."""
        return [part._cost(maps) for part in self._parts(dl)]

    def solver(self, dl: np.ndarray) -> Solver:
        """Factorise the covariance of a (multipoles, fields, fields) D_l."""
        parts = self._parts(dl)
        if len(parts) == 2:
            t, p = (part.solver(restrict(dl, part.modes.fields)) for part in parts)
            return Split(t, p, parts[0].instrument.pixels.size)
        instrument = self.instrument
        cl, response = instrument.observed(dl), instrument.response
        if self._cost().route == "pixel":
            return PixelSolver(instrument, self.basis, cl, self.backend, response)
        kept = self._kept if self.keep else None
        return HarmonicSolver(self._weighting, self.modes, cl, self.backend, response, kept)


def filter_maps(
    solvers: Sequence[Solver], maps: Sequence[Maps], lmax: int, kept: slice = slice(0)
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The (maps, values) coupled power, the (instruments, maps) chi2, and `kept` of u."""
    power, chi2, filtered = [], [], []
    streams = [m.batches(s.backend.team) for s, m in zip(solvers, maps, strict=True)]
    with stage("Maps", maps[0].count) as advance:
        for batches in zip(*streams, strict=True):
            results = [s.filter(x) for s, x in zip(solvers, batches, strict=True)]
            u = results[0][0]
            power.append(
                mean_power(
                    [of_map for of_map, _ in results],
                    partial(coupled_power, solvers[0].modes, lmax),
                )
            )
            chi2.append([result[1] for result in results])
            filtered.append(u[kept].copy())
            advance(u.shape[1])
    return np.concatenate(power), np.hstack(chi2), np.hstack(filtered)


def measure(
    engines: Sequence[Engine], maps: Sequence[Maps], dl: np.ndarray, low: Modes | None = None
) -> tuple[Statistics, LowBlock | None]:
    """Weight the maps by the inverse of their covariance, and square them.

    Parameters
    ----------
    engines, maps
        One of each for auto-spectra, and more for cross-spectra. Maps that share an engine share
        its inversion.
    dl
        The fiducial: (multipoles, fields, fields) D_l in uK^2, as far as the beam goes.
    low
        Multipoles at which to keep M and u as well.

    Returns
    -------
    y, F and b up to the engines' lmax, and the block at `low` if that is given.
    """
    modes, lmax = engines[0].modes, engines[0].lmax
    groups = {engine: engine.solver(dl) for engine in dict.fromkeys(engines)}
    solvers = [groups[engine] for engine in engines]
    power, chi2, filtered = filter_maps(solvers, maps, lmax, modes.span(low) if low else slice(0))
    for solver in groups.values():
        solver.invert()
    block = LowBlock(low, solvers[0].corner(low), filtered) if low else None

    fiducial, common = to_vector(dl[modes.lmin :], modes.fields), engines[0].instrument.common_dl
    ells = np.arange(modes.lmin, modes.lmax + 1)
    inside = np.tile(ells <= lmax, len(fiducial) // len(ells))

    def square(matrix: np.ndarray) -> np.ndarray:
        return (matrix[:, inside] + matrix[:, inside].T) / 2

    if len(solvers) == 1:
        autos = [solvers[0].reduce(lmax)]
        response = autos[0][0]
        variance = square(response)
    else:
        crossed = cross(
            list(groups.values()), [engines.count(engine) for engine in groups], dl + common, lmax
        )
        response, variance = crossed.response, square(crossed.variance)
        autos = [crossed.autos[list(groups).index(engine)] for engine in engines]
    # N = C - Y S Y^T, so b_i = 1/2 tr(D_i M) - sum_j F_ij c_j over every multipole.
    auto_bias = np.array(
        [
            half_traces(modes, lmax, diagonal) - fisher[:, inside] @ fiducial[inside]
            for fisher, diagonal in autos
        ]
    )
    signal_bias = response[:, ~inside] @ fiducial[~inside]
    shared_bias = response @ to_vector(common[modes.lmin :], modes.fields)
    noise_bias = auto_bias[0] - signal_bias if len(autos) == 1 else shared_bias
    auto_fisher = np.array([square(fisher) for fisher, _ in autos])
    statistics = Statistics(
        power, noise_bias, signal_bias, square(response), variance, chi2, auto_fisher, auto_bias
    )
    return statistics, block
