"""Maps as a source of y and F, through the engine that the plan names."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...engine.iterative.operator import check_noise
from ...estimates.expansion import Expansion
from ...estimates.products import Products
from ...estimates.residuals import Residuals
from ...files.notes import Trait, note_trait
from ...files.storage.cache import Cache, digest
from ...forms.selection import Selection
from ...observation.checks.maps import check_independent, check_one_sky
from ...options.options import Options
from ...refresh.follow import TOLERATED_FORM_ERROR, Fit
from ...runtime.doubts import doubt
from ...runtime.progress import followed_by, log
from ...sky.model import SkyModel
from ..features import Feature
from ..planning import Planned
from ..routing import budget_of, seconds_of
from ..setup import Setup
from .dense import Measurement
from .iterative import IterativeMeasurement
from .solves import Solves
from .vectors import Data, hashed, read_simulations


@dataclass(frozen=True)
class Measured:
    """A `Source`. `selected` is `whole`, unless `ell_range` cuts the lowest multipoles."""

    setup: Setup
    whole: Measurement
    selected: Measurement
    cuts_low_multipoles = True

    def _each(self, change: Callable[[Measurement], Measurement]) -> "Measured":
        whole = change(self.whole)
        return Measured(
            self.setup, whole, whole if self.whole is self.selected else change(self.selected)
        )

    def of(self, data: Data) -> "Measured":
        """The same for other data."""
        return self._each(lambda measurement: measurement.of(data))

    @property
    def count(self) -> int:
        return self.whole.data.count

    @property
    def map_names(self) -> list[str]:
        maps = self.setup.dataset.maps
        return [
            f"split {one.split}" if one.split and maps[1:] else one.label("map") for one in maps
        ]

    @property
    def fiducial_r(self) -> float | None:
        return None if self.setup.options.fiducial else self.setup.options.fiducial_r

    @property
    def residuals(self) -> Residuals | None:
        return self.whole.data.residuals

    def start(self, sky: SkyModel) -> np.ndarray:
        return self.setup.start(sky)

    def as_fiducial(self, dl: np.ndarray) -> np.ndarray:
        return self.setup.as_fiducial(dl)

    def products(self, dl: np.ndarray) -> Products:
        return self.whole.products(dl)

    def selected_products(self, dl: np.ndarray) -> Products:
        return self.selected.products(dl, expanded=True)

    def expansion(self, dl: np.ndarray) -> Expansion:
        return self.selected.expansion(dl)

    def pilot(self, dl: np.ndarray) -> Expansion | None:
        return self.selected.pilot(dl) if self.count == 1 else None

    def worth_moving(self, fit: Fit, sky: SkyModel) -> bool:
        far, simulations = self.selected.worth_moving(fit), self.selected.data.simulations
        if not far or not fit.point or not simulations:
            return far
        if simulations.main == "simulations" and fit.error <= 4 * TOLERATED_FORM_ERROR:
            return False  # the user's own skies are worth more than a slightly better fiducial
        return simulations.allows(fit.point.spectrum(sky, self.setup.lmax_signal))

    def with_simulated_sky(self, sky: SkyModel) -> "Measured":
        data = self.whole.data
        if not data.simulations:
            return self
        dl = self.setup.spectrum(sky, self.setup.lmax_signal)
        if np.array_equal(dl, data.simulations.sky):
            return self
        return self.of(replace(data, simulations=replace(data.simulations, sky=dl)))

    def obstacle(self, form: str, selection: Selection) -> str | None:
        return None

    def check_exact_lmax(self, asked: int) -> None:
        self.selected.check_exact_lmax(asked)

    def check_analysis(self, options: Options, sky: SkyModel, form: str) -> None:
        """The maps are measured with the likelihood's own options, so nothing can be at odds."""

    def warn_if_far(self, fit: Fit) -> None:
        if fit.error > 4 * TOLERATED_FORM_ERROR and self.whole.data.simulations:
            (doubt if fit.rejects_fiducial else log.info)(
                "The data lie far from the simulations' sky (they prefer %s), so the posterior may "
                "be off by %.1g sigma or more. Simulate that sky, or give noise_simulations alone.",
                fit.point,
                fit.error,
            )

    def check_splits(self, dl: np.ndarray) -> None:
        data = self.whole.data
        sets = data.simulations.sets[data.simulations.main] if data.simulations else None
        self.setup.team.on_root(
            lambda: check_one_sky(self.whole.given, data.maps, sets, dl, self.map_names)
        )

    def measured(self) -> "Measured":
        return self

    def release(self) -> None:
        self.whole.release()
        self.selected.release()


def measured(planned: Planned, sky: SkyModel, cache: Cache) -> Measured:
    """Collective. Read the data vectors, and hand them to the engine. Nothing is inverted yet."""
    plan, setup, machine = planned
    options, team, selection = setup.options, setup.team, plan.selection
    size = setup.dataset.pixels.size
    with team.agreed():
        check_independent(setup.dataset.maps)
        maps = setup.dataset.data()
        setup.note_fiducial()
    data = Data(maps, hashed(maps, team, size))
    if true_noise := setup.true_noise:
        pairs = hashed(true_noise.pairs, team, size)
        data = replace(
            data, digest=digest(data.digest, true_noise.scatter, pairs), true_noise=true_noise
        )
    if (leftover := setup.dataset.leftover) and leftover.uncertain:
        residuals = Residuals.of(*leftover.uncertain, plan.lmax_signal)
        data = replace(data, digest=digest(data.digest, residuals), residuals=residuals)
    if plan.simulated:
        dl = setup.spectrum(replace(sky, residual=None), plan.lmax_signal)
        with followed_by(seconds_of(setup, plan.route)):
            transfer = Feature.TRANSFER in plan.features
            simulations = read_simulations(setup.dataset, options, dl, team, transfer)
        data = replace(data, simulations=simulations)
    bands = plan.bins, options.bin_weights
    common = setup.instruments, data, setup.lmax, machine, cache, plan.route, 2, options.exact_lmax
    whole: Measurement
    if plan.iterative:
        with team.agreed():
            check_noise(setup.instruments)
        machine.require(budget_of(setup, plan.route))
        whole = IterativeMeasurement(
            *common,
            bands=bands,
            solves=Solves(cache),
            watched=setup.watched,
            seconds=seconds_of(setup, plan.route),
            lmax_probed=plan.lmax_probed,
            scheme=plan.method.probes,
        )
        if replace(whole, lmin=selection.low).cuts_several_masks:
            note_trait(Trait.CUT_OF_SEVERAL_MASKS)
    else:
        whole = Measurement(*common, options.iterations > 0, bands)
    return Measured(
        setup, whole, replace(whole, lmin=selection.low) if selection.low > 2 else whole
    )
