"""Maps as a source of y and F, through the engine that the plan names."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ...estimates.expansion import Expansion
from ...estimates.products import Products
from ...files.storage.cache import Cache, digest
from ...observation.checks.maps import check_independent, check_one_sky
from ...observation.residuals import Residuals
from ...refresh.follow import TOLERATED_FORM_ERROR, Fit
from ...runtime.progress import followed_by
from ...sky.model import SkyModel
from ..features import Feature
from ..plan import Plan
from ..resources.machine import Machine
from ..setup import Setup
from .dense import Measurement
from .iterative import IterativeMeasurement
from .solves import Solves
from .vectors import Data, hashed, read_simulations


@dataclass(frozen=True)
class Measured:
    """A `Source`. `selected` is `whole`, unless `ell_range` cuts the lowest multipoles.

    `scout` makes the pilot passes, if the plan has any. On the iterative route it is `selected`.
    """

    setup: Setup
    whole: Measurement
    selected: Measurement
    scout: IterativeMeasurement | None

    def of(self, data: Data) -> "Measured":
        """The same for other data."""
        for_data = lru_cache(lambda measurement: measurement and replace(measurement, data=data))
        return Measured(self.setup, *map(for_data, (self.whole, self.selected, self.scout)))

    @property
    def count(self) -> int:
        return self.whole.data.count

    @property
    def map_names(self) -> list[str]:
        maps = self.setup.dataset.maps
        return [
            f"split {map_data.split}" if map_data.split and maps[1:] else map_data.label("map")
            for map_data in maps
        ]

    @property
    def residuals(self) -> Residuals | None:
        return self.whole.data.residuals

    def start(self, sky: SkyModel) -> np.ndarray:
        return self.setup.start(sky)

    def products(self, dl: np.ndarray) -> Products:
        return self.whole.products(dl)

    def selected_products(self, dl: np.ndarray) -> Products:
        return self.selected.products(dl, expanded=True)

    def pilot(self, dl: np.ndarray) -> Expansion | None:
        return self.scout.pilot(dl) if self.scout and self.count == 1 else None

    def worth_moving(self, fit: Fit, sky: SkyModel) -> bool:
        far, simulations = self.selected.worth_moving(fit), self.selected.data.simulations
        if not far or not fit.point or not simulations:
            return far
        if simulations.main == "simulations" and fit.error <= 4 * TOLERATED_FORM_ERROR:
            return False  # the user's own skies are worth more than a slightly better fiducial
        return simulations.allows(fit.point.spectrum(sky, self.setup.lmax_signal))

    def with_simulated_sky(self, sky: SkyModel) -> "Measured":
        """The same, where the user's simulations hold the fiducial of this model."""
        data = self.whole.data
        if not data.simulations:
            return self
        dl = self.setup.as_simulated.spectrum(sky, self.setup.lmax_signal)
        if np.array_equal(dl, data.simulations.sky):
            return self
        return self.of(replace(data, simulations=replace(data.simulations, sky=dl)))

    def check_splits(self, dl: np.ndarray) -> None:
        """Warn of splits that differ by more than their noise."""
        data = self.whole.data
        sets = data.simulations.sets[data.simulations.main] if data.simulations else None
        self.setup.team.on_root(
            lambda: check_one_sky(self.whole.given, data.maps, sets, dl, self.map_names)
        )

    def release(self) -> None:
        for measurement in filter(None, (self.whole, self.selected, self.scout)):
            measurement.release()


def measured(plan: Plan, setup: Setup, sky: SkyModel, cache: Cache) -> Measured:
    """Collective. Read the data vectors, and hand them to the engine. Nothing is inverted yet."""
    options, team, selection, step = setup.options, setup.team, plan.selection, plan.measurement
    machine = Machine(team, dense=False) if plan.iterative else setup.machine
    if step.budget:
        machine.require(step.budget)
    size = setup.dataset.pixels.size
    with team.agreed():
        check_independent(setup.dataset.maps)
        maps = setup.dataset.data()
        setup.note_fiducial()
    data = Data(maps, hashed(maps, team, size))
    if true_noise := setup.true_noise:
        pairs = hashed([maps for pair in true_noise.pairs for maps in pair], team, size)
        data = replace(
            data, digest=digest(data.digest, true_noise.scatter, pairs), true_noise=true_noise
        )
    if (leftover := setup.dataset.leftover) and leftover.uncertain:
        residuals = leftover.uncertain.up_to(plan.lmax_signal)
        data = replace(data, digest=digest(data.digest, residuals), residuals=residuals)
    if plan.simulated:
        dl = setup.spectrum(replace(sky, residual=None), plan.lmax_signal)
        with followed_by(step.seconds(setup)):
            transfer = Feature.TRANSFER in plan.features
            simulations = read_simulations(setup.dataset, options, dl, team, transfer)
        data = replace(data, simulations=simulations)
    bands = plan.bins, options.bin_weights
    common = setup.instruments, data, setup.lmax, machine, cache, step.route, 2, options.exact_lmax
    pilot = plan.fiducial.pilot
    iterative = IterativeMeasurement(
        *common,
        bands=bands,
        solves=Solves(cache),
        watched=setup.watched,
        seconds=step.seconds(setup),
        lmax_probed=step.lmax_probed,
        in_pixels=pilot.in_pixels if pilot else step.in_pixels,
    )
    dense = Measurement(*common, plan.fiducial.iterations > 0, bands)
    scout = iterative.from_multipole(selection.low)
    if plan.iterative:
        return Measured(setup, iterative, scout, scout if pilot else None)
    return Measured(setup, dense, dense.from_multipole(selection.low), scout if pilot else None)
