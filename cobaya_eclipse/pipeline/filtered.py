"""u = Y^T C^-1 x of any maps, on the route and the ranks of a measurement."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from ..engine.dense.estimator import Engine, filter_maps
from ..engine.dense.solver import Solver
from ..engine.indexing import Modes
from ..engine.iterative.conjugate import ConjugateSolver
from ..engine.iterative.operator import Operator
from ..engine.iterative.probes import FINE, Result
from ..engine.maps import Maps
from ..runtime import threads
from .sources.dense import Measurement
from .sources.iterative import IterativeMeasurement

# Collective. From maps to their (modes from l = 2, fields, maps) u.
Filter = Callable[[Maps], np.ndarray]


def _dense(measurement: Measurement, dl: np.ndarray) -> Filter:
    instrument, machine = measurement.given[0], measurement.machine

    @cache
    def solver() -> Solver:
        route, backend = measurement.route, machine.backend
        return Engine(instrument, instrument.lmax, route=route, backend=backend).solver(dl)

    def filtered(maps: Maps) -> np.ndarray:
        def compute() -> np.ndarray:
            u = filter_maps([solver()], [maps], instrument.lmax, slice(None))[2]
            return u.reshape(-1, len(instrument.pixels.fields), maps.count)

        with machine.working():
            return compute() if machine.distributed else machine.team.on_root(compute)

    return filtered


def _iterative(measurement: IterativeMeasurement, dl: np.ndarray) -> Filter:
    instrument = measurement.given[0]
    solver = ConjugateSolver(Operator(instrument, None), dl)
    places = solver.operator.transform.places(Modes(instrument.pixels.fields, 2, instrument.lmax))

    def filtered(maps: Maps) -> np.ndarray:
        def solve(which: int, workers: int) -> Result:
            vector = maps.read(slice(which, which + 1))[:, 0]
            return {"u": solver.filter(vector, FINE, workers).filtered[:, places].T}

        tasks = {("sky", which): partial(solve, which) for which in range(maps.count)}
        with threads.shared_by(measurement.machine.neighbours):
            solutions = measurement.solves.run("", "", "Maps", dict(tasks))
        return np.stack([solution["u"] for solution in solutions], axis=-1)

    return filtered


def filter_of(measurement: Measurement, dl: np.ndarray) -> Filter:
    """The weighting of the measurement's first instrument under a fiducial, with no cut in l."""
    if isinstance(measurement, IterativeMeasurement):
        return _iterative(measurement, dl)
    return _dense(measurement, dl)
