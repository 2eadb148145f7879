"""Running the dense engine on some maps, through the cache and on the ranks at hand."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any, Self

import numpy as np

from ...engine.dense import exact
from ...engine.dense.estimator import Engine, filter_maps, measure
from ...engine.dense.solver import Solver
from ...engine.dense.tiles import tile_width
from ...engine.indexing import Modes
from ...engine.instrument import Instrument, shared
from ...engine.maps import Maps, joined
from ...engine.statistics import LowBlock, Statistics
from ...estimates.bandpowers import binning_of
from ...estimates.corrections import chi2_scatter, with_true_noise, without_spectra
from ...estimates.expansion import Expansion, expand
from ...estimates.products import Products
from ...estimates.simulated import in_bandpowers, with_simulations
from ...files.storage.archive import Arrays
from ...files.storage.cache import Cache, digest
from ...forms.exact import ExactInR
from ...forms.recipes import FromModes, FromPixels, flattened, tiles_of, without_modes
from ...forms.selection import Selection
from ...observation.cut import without_low_multipoles
from ...observation.depth import noise_dl
from ...refresh.follow import Fit
from ...runtime.progress import log, stage
from ...spectra import angle_of, names, to_vector, turned
from ..resources.budget import budget_for
from ..resources.machine import Machine
from .vectors import Data

# Collective. From maps to their (modes from l = 2, fields, maps) u = Y^T C^-1 x.
Weighting = Callable[[Maps], np.ndarray]
# The default exact part ends before this order: 20 MB in a product, 50 ms for a sample.
LARGEST_LOW_BLOCK = 2200
# An exact part takes so many bytes times its order squared, which are six matrices.
EXACT_BYTES = 48.0


def default_exact_lmax(instrument: Instrument, lmin: int) -> int:
    """Less sky has fewer modes at each multipole, and stays far from Gaussian for longer."""
    pixels = instrument.pixels
    share = min(map(len, pixels.kept)) / pixels.npix
    affordable = int((LARGEST_LOW_BLOCK / len(pixels.fields) + lmin**2) ** 0.5) - 1
    return max(lmin, min(lmin - 2 + round(16 / share**0.5), affordable))


@dataclass(frozen=True, eq=False)
class Measurement:
    """Gives the statistics of the data under any fiducial. Every method is collective.

    Attributes
    ----------
    lmax
        Of the estimates. Expansions go on to the end of the instruments' covariance.
    lmin
        The modes below it are projected out.
    exact_lmax
        Where an expansion's exact part ends; None to choose.
    repeated
        Whether several fiducials are expected, so that A is worth keeping.
    bands
        The bins and their weights, in which simulations give the covariance.
    """

    given: Sequence[Instrument]
    data: Data
    lmax: int
    machine: Machine
    cache: Cache
    route: str = "auto"
    lmin: int = 2
    exact_lmax: int | None = None
    repeated: bool = False
    bands: tuple[Any, str] = (None, "fiducial")

    @cached_property
    def instruments(self) -> Sequence[Instrument]:
        if self.lmin == 2:
            return self.given
        return self.machine.team.on_root(lambda: without_low_multipoles(self.given, self.lmin))

    @cached_property
    def _held(self) -> dict[Any, Any]:
        """The engines, and the last result of each kind."""
        return {}

    def release(self) -> None:
        """Free the engines' matrices, once sampling is all that is left."""
        self._held.clear()

    def from_multipole(self, lmin: int) -> Self:
        """The same with the modes below this multipole projected out."""
        return self if lmin == self.lmin else replace(self, lmin=lmin)

    @property
    def low_modes(self) -> Modes | None:
        if len(self.given) > 1 or self.data.simulations or self.data.true_noise:
            return None
        first = self.given[0]
        last = self.exact_lmax or default_exact_lmax(first, self.lmin)
        return Modes(first.pixels.fields, self.lmin, min(max(last, self.lmin), first.lmax))

    @property
    def resolved(self) -> int:
        """The number of multipoles over whose sums F and b hold."""
        return 1

    def _engines(self, dl: np.ndarray, lmax: int) -> list[Engine]:
        if ("engines", lmax) not in self._held:
            budget = budget_for(self.instruments, dl, lmax, self._maps(dl)[0].count, self.route)
            self.machine.require(budget)
            keep = self.repeated and self.machine.has_room_for_copy(budget)
            self._held["engines", lmax] = shared(
                self.instruments,
                partial(
                    Engine, lmax=lmax, route=self.route, backend=self.machine.backend, keep=keep
                ),
            )
        return list(self._held["engines", lmax])

    def _fetch(
        self,
        kind: str,
        inputs: Any,
        compute: Callable[[], Arrays],
        suffices: Callable[[Arrays], bool] = bool,
    ) -> Arrays:
        """Run the engines, or take what they gave for the same data and `inputs`."""
        key, last = digest(inputs), self._held.get(kind)
        if not last or last[0] != key or not suffices(last[1]):
            common = (
                self.data.key,
                [instrument.parts for instrument in self.instruments],
                self.lmax,
                self.route,
            )
            store = self.cache if self.data.digest else replace(self.cache, folder=None)
            with self.machine.working():
                arrays = store.fetch(
                    kind, lambda: (common, inputs), compute, self.machine.distributed, suffices
                )
            last = self._held[kind] = key, arrays
        return dict(last[1])

    def _maps(self, dl: np.ndarray) -> Sequence[Maps]:
        """The data, and after them the simulations, or else any draws of the true noise."""
        if self.data.true_noise and self.data.true_noise.pairs:
            each = zip(self.data.maps, self.data.true_noise.pairs, strict=True)
            return [joined([maps, *pair]) for maps, pair in each]
        if not self.data.simulations:
            return self.data.maps
        sets = [
            self.data.maps,
            *(maps for maps, _ in self.data.simulations.at(dl, self.given).values()),
        ]
        return [joined(own) for own in zip(*sets, strict=True)]

    def _assembled(
        self,
        statistics: Statistics,
        block: LowBlock | None,
        dl: np.ndarray,
        lost: int | Sequence[int],
        wide: bool = True,
    ) -> Products:
        """From statistics that end at lmax, or with `wide` anywhere past it.

        `lost` modes of each map were marginalised besides its templates.
        """
        fields, noise = self.given[0].pixels.fields, noise_dl(self.given, self.lmax)
        dofs = np.subtract(
            [
                instrument.pixels.size - instrument.templates.shape[1]
                for instrument in self.instruments
            ],
            lost,
        )
        # Maps with other masks have their chi2 scaled to the first one's number of pixels.
        statistics = replace(statistics, chi2=statistics.chi2 * (dofs[0] / dofs)[:, None])
        true_noise, residuals, scatter = self.data.true_noise, self.data.residuals, 0.0
        if true_noise:
            pairs = true_noise.count
            scatter = chi2_scatter(statistics, pairs) / dofs[0]
            statistics = with_true_noise(statistics, fields, true_noise.scatter, pairs)
        if residuals:
            statistics = without_spectra(statistics, fields, residuals.mean)
        products = Products(
            fields,
            self.lmax,
            statistics,
            dl,
            noise,
            int(dofs[0]),
            approximate_weights=bool(true_noise),
            residuals=residuals,
            chi2_scatter=scatter,
        )
        if not wide:
            return products
        if simulations := self.data.simulations:
            held = {
                kind: (maps[0].count, sky)
                for kind, (maps, sky) in simulations.at(dl, self.given).items()
            }
            products = with_simulations(
                products,
                held,
                simulations.main,
                simulations.of_bias,
                simulations.shrinkage,
                simulations.scaled,
            )
        statistics, angle = products.statistics, angle_of(dl)
        unturned = statistics.turned(fields, -angle)
        expansion = expand(
            unturned,
            fields,
            turned(dl, -angle),
            products.chi2_dof,
            self.lmin,
            bool(true_noise),
            self.resolved,
        )
        ell = np.arange(2, expansion.lmax + 1)
        inside = np.tile(ell <= self.lmax, len(names(fields)))
        products = replace(
            products, statistics=statistics.within(inside, to_vector(dl[ell], fields))
        )
        if simulations:
            binning = binning_of(products, *self.bands)
            expansion = in_bandpowers(expansion, unturned, binning, products.effective_simulations)
        expansion = replace(expansion.turned_to(angle), fiducial=dl, low=block)
        return replace(products, expansion=expansion)

    def worth_moving(self, fit: Fit) -> bool:
        """Whether a best fit lies far enough from the fiducial to pay for another pass."""
        return fit.far

    def check_exact_lmax(self, asked: int) -> None:
        if low := self.low_modes:
            self.machine.require_on_each(EXACT_BYTES * low.size**2, low.size, "exact_lmax")

    def weighting(self, dl: np.ndarray, tolerance: float | None = None) -> Weighting:
        """That of the first instrument under a fiducial. A solve may miss this much of chi2."""
        instrument, machine = self.instruments[0], self.machine

        @cache
        def solver() -> Solver:
            engine = Engine(instrument, instrument.lmax, route=self.route, backend=machine.backend)
            return engine.solver(dl)

        def weigh(maps: Maps) -> np.ndarray:
            def compute() -> np.ndarray:
                u = filter_maps([solver()], [maps], instrument.lmax, slice(None))[2]
                return u.reshape(-1, len(instrument.pixels.fields), maps.count)

            with machine.working():
                return compute() if machine.distributed else machine.team.on_root(compute)

        return weigh

    def products(self, dl: np.ndarray, expanded: bool = False) -> Products:
        """The products under a fiducial. Those of one map get an expansion at little cost."""
        first, low = self.instruments[0], self.low_modes
        wide = expanded or self.data.count == 1 or bool(self.data.simulations)
        engines = self._engines(dl, first.lmax if wide else self.lmax)

        def compute() -> Arrays:
            budget = budget_for(self.instruments, dl, engines[0].lmax, 1, self.route)
            log.info(
                "Computing y and F of %d pixel values by %s.", first.pixels.size, budget.describe()
            )
            statistics, block = measure(engines, self._maps(dl), dl, low if wide else None)
            return self._assembled(statistics, block, dl, 0, wide).to_arrays()

        def suffices(arrays: Arrays) -> bool:
            reached = arrays.get("expansion_exact_lmax", 0) >= (low.lmax if low else 0)
            if self.data.simulations and not Products.from_arrays(arrays).simulated:
                return False
            if wide and (angle_of(dl) or self.data.true_noise) and "expansion_angle" not in arrays:
                return False
            return not expanded or ("expansion_score" in arrays and reached)

        products = Products.from_arrays(
            self._fetch(
                "products", (dl, self.bands) if self.data.simulations else dl, compute, suffices
            )
        )
        if products.expansion and low:
            return replace(products, expansion=products.expansion.with_low_block_to(low.lmax))
        return products

    def expansion(self, dl: np.ndarray) -> Expansion:
        return self.products(dl, expanded=True).expanded()

    def _whole_data(self) -> np.ndarray:
        return self.data.maps[0].read(slice(0, self.data.count))

    def exact_in_r(self, base: np.ndarray, slope: np.ndarray, modes: Modes) -> ExactInR:
        """The pixel likelihood of base + r slope, where the slope lies within `modes`."""
        engine = self._engines(base, self.given[0].lmax)[0]

        def compute() -> Arrays:
            order = exact.exact_order(engine.instrument, modes)
            log.info("Diagonalising the r problem, of order %d.", order)
            with stage("Exact likelihood"):
                found = exact.pencil(engine, base, slope, modes, self._whole_data())
            return dict(zip(("eigenvalues", "squares"), found, strict=True))

        return ExactInR(**self._fetch("pencil", (digest(base, slope), modes), compute))

    def exact_recipe(self, held: np.ndarray, selection: Selection) -> FromModes | FromPixels:
        """The pixel likelihood of skies that differ from `held` only within the selection."""
        engine, data = self._engines(held, self.given[0].lmax)[0], self._whole_data()
        modes = selection.modes
        if exact.in_pixels(engine.instrument, modes):
            return FromPixels(selection, held, engine.instrument, data)
        base = without_modes(held, modes)

        def compute() -> Arrays:
            matrix, filtered = exact.compress(engine, base, modes, data)
            return {"tiles": flattened(matrix), "u": filtered}

        stored = self._fetch("exact", (base, modes, tile_width(modes.size)), compute)
        del self._held["exact"]
        return FromModes(selection, held, tiles_of(stored["tiles"], modes.size), stored["u"])
