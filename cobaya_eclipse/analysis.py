"""One analysis, from options to products. Each step is done once, when first needed.

Under MPI every rank runs the same steps in the same order.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from . import diagnostics
from .bandpowers import binning_of
from .binning import Binning, upper_edges
from .cosmology import Templates
from .engine import exact
from .engine.estimator import Engine, Maps, measure
from .engine.indexing import Modes
from .engine.instrument import Instrument
from .errors import EclipseError
from .fiducial import default_lmax_signal, noise_dl, without_te
from .files.archive import Arrays, read_archive
from .files.cache import Cache, digest
from .files.spectrum import read_spectrum
from .files.text import read_edges
from .forms.exact import ExactInR
from .forms.selection import Selection
from .machine import Machine, plan_for
from .observation.harmonic_inputs import physical, up_to
from .observation.observation import Observation
from .options import Options
from .products import Products
from .progress import log, stage
from .resources import Plan
from .team import SOLO, Team

Refresher = Callable[["Analysis"], tuple[np.ndarray, np.ndarray]]


class Analysis:
    """`refresher` gives the refreshed fiducial and its history, if `iterations` asks.

    With `planned` the maps need not exist, and `nside` may stand in for them.
    """

    def __init__(
        self,
        options: Options,
        team: Team = SOLO,
        refresher: Refresher | None = None,
        planned: bool = False,
        nside: int | None = None,
    ) -> None:
        self.options, self.team, self._refresher = options, team, refresher
        self.cache = Cache.at(options.cache, team)
        self._maps_digest = ""
        self._last: Products | None = None
        self._last_pencil: tuple[str, ExactInR] | None = None
        with team.agreed():
            self.bins = options.bins
            if isinstance(self.bins, Path):
                self.bins = read_edges(self.bins, "bins")
            if options.product is None:
                self.observation = Observation(options, planned, nside)
                fields, lmax = options.fields, self.observation.lmax
            else:
                self._last, edges = saved_products(options.product)
                self.bins = edges if self.bins is None else self.bins
                fields, lmax = self._last.fields, self._last.lmax
            self.selection = Selection.of(fields, lmax, options.spectra, options.ell_range)
            upper_edges(self.bins, lmax)

    # --- The set-up ---

    @cached_property
    def templates(self) -> Templates:
        return Templates(self.options.cosmology, self.selection.fields, self.cache)

    def as_fiducial(self, dl: np.ndarray) -> np.ndarray:
        return dl if self.options.fiducial_te else without_te(dl)

    def sky(self, lmax: int | None) -> np.ndarray:
        """The fiducial as the options give it, up to `lmax` or as far as it matters."""
        options, observation = self.options, self.observation
        name = f"fiducial: {options.fiducial}"
        with self.team.agreed():
            reach = {where: end for one in observation.harmonic for where, end in one.reach.items()}
            if options.fiducial is not None:
                dl = read_spectrum(
                    options.fiducial, "fiducial", options.fields, options.fiducial_format
                )
                reach[name] = len(dl) - 1
            end = lmax or max(observation.lmax, min(4 * observation.nside, *reach.values()))
            instruments = observation.instruments(end)
        if options.fiducial is None:
            dl = self.templates.at(options.fiducial_r, end)
        dl = physical(up_to(dl, end, name) * (np.arange(end + 1) > 1)[:, None, None], name)
        if lmax is None:
            shortest = min(reach, key=reach.__getitem__) if end < 4 * observation.nside else None
            end = default_lmax_signal(instruments, dl, observation.lmax, shortest)
        return dl[: end + 1]

    @cached_property
    def start(self) -> np.ndarray:
        """The fiducial before any refresh, up to lmax_signal."""
        return self.as_fiducial(self.sky(self.options.lmax_signal))

    @cached_property
    def instruments(self) -> list[Instrument]:
        return self.observation.instruments(len(self.start) - 1)

    @cached_property
    def maps(self) -> list[Maps]:
        return self.observation.maps()

    @cached_property
    def data(self) -> np.ndarray:
        """All of the first set of maps at once."""
        return self.maps[0].read(slice(0, self.maps[0].count))

    @cached_property
    def machine(self) -> Machine:
        return Machine(self.team)

    def plan(self, count: int, at_least: bool = False) -> Plan:
        """For `count` maps. `at_least` gives a lower bound, with no wait for CAMB."""
        if at_least:
            with self.team.agreed():
                instruments = self.observation.instruments(
                    self.options.lmax_signal or self.selection.lmax
                )
            dl = np.ones_like(instruments[0].noise_spectrum)
            dl = self.as_fiducial(dl) if self.options.fiducial is None else without_te(dl)
        else:
            instruments, dl = self.instruments, self.start
        return plan_for(instruments, dl, self.selection.lmax, count, self.options.route)

    def require_one_map(self) -> None:
        saved = self._last if self.options.product else None
        count = len(saved.statistics.y) if saved else self.maps[0].count
        if count > 1:
            raise EclipseError(
                f"{'product' if saved else 'map'} holds {count} skies, but a likelihood or a "
                "refresh takes one. Give one, or pick its columns with map_columns."
            )

    def check(self) -> None:
        """Refuse bad maps and jobs that cannot fit, before anything slow starts."""
        if self.options.product is not None:
            return
        with self.team.agreed():
            count = self.maps[0].count
            if self.options.iterations:
                self.require_one_map()
        self.machine.require(self.plan(count, at_least=True))
        self._maps_digest = self._read_all()

    def _read_all(self) -> str:
        """The hash of every map. Reading them is what finds the bad ones."""
        team = self.team
        with stage("Reading"), team.agreed():
            mine = [
                (which, start, digest(maps.read(slice(start, start + 50))))
                for which, maps in enumerate(self.maps)
                for start in range(0, maps.count, 50)[team.rank :: team.size]
            ]
        return digest(sorted(part for parts in team.gather(mine) for part in parts))

    @cached_property
    def engines(self) -> list[Engine]:
        plan, machine = self.plan(self.maps[0].count), self.machine
        machine.require(plan)
        keep = self.options.iterations > 0 and machine.has_room_for_copy(plan)
        return [
            Engine(
                one,
                self.selection.lmax,
                route=self.options.route,
                backend=machine.backend,
                keep=keep,
            )
            for one in self.instruments
        ]

    def fetch(self, kind: str, inputs: Any, compute: Callable[[], Arrays]) -> Arrays:
        """Run the engines, or read what they gave for the same data and `inputs`."""
        # Both are collective, so they come before the first rank may go on alone.
        self._maps_digest = self._maps_digest or self._read_all()
        instruments = [engine.instrument for engine in self.engines]
        common = self._maps_digest, instruments, self.selection.lmax, self.options.route
        with self.machine.working():
            return self.cache.fetch(
                kind, lambda: (common, inputs), compute, self.machine.distributed
            )

    def release(self) -> None:
        """Free the engines' matrices, once sampling is all that is left."""
        vars(self).pop("engines", None)

    # --- The products ---

    def products_at(self, dl: np.ndarray) -> Products:
        """The products under one fiducial."""
        if self._last is not None and np.array_equal(self._last.fiducial, dl):
            return self._last
        first, lmax = self.instruments[0], self.selection.lmax

        def compute() -> Arrays:
            plan = plan_for(self.instruments, dl, lmax, 1, self.options.route)
            log.info(
                "Computing y and F of %d pixel values by %s.", first.pixels.size, plan.describe()
            )
            return Products(
                first.pixels.fields,
                lmax,
                measure(self.engines, self.maps, dl),
                dl,
                noise_dl(self.instruments, lmax),
                first.pixels.size - first.templates.shape[1],
            ).to_arrays()

        self._last = Products.from_arrays(self.fetch("products", dl, compute))
        return self._last

    @cached_property
    def _refreshed(self) -> tuple[np.ndarray, np.ndarray]:
        if self._refresher is None or not self.options.iterations:
            return self.start, np.zeros((0, 2))
        return self._refresher(self)

    @property
    def fiducial(self) -> np.ndarray:
        return self._refreshed[0]

    @cached_property
    def products(self) -> Products:
        if self.options.product is not None and self._last is not None:
            products = self._last
        else:
            fiducial, history = self._refreshed
            converged = not len(history) or history[-1, 0] <= self.options.refresh_tolerance
            products = replace(
                self.products_at(fiducial), history=history, converged=bool(converged)
            )
        diagnostics.check_refresh(products)
        diagnostics.check_chi2(products)
        return products

    def binning_for(self, products: Products, bins: Sequence[int] | None = None) -> Binning:
        return binning_of(products, bins or self.bins, self.options.bin_weights)

    @cached_property
    def binning(self) -> Binning:
        return self.binning_for(self.products)

    def on_simulations(self, maps: list[Maps]) -> "Analysis":
        """The same set-up and final fiducial for other maps, with no cache."""
        other = Analysis(self.options, planned=True)
        other.cache = Cache(None)
        other.start, other.maps, other._maps_digest = self.fiducial, maps, "simulated"
        if "templates" in vars(self):
            other.templates = self.templates
        return other

    # --- The exact likelihood ---

    @property
    def exact_modes(self) -> Modes:
        return Modes(self.selection.fields, self.selection.low, self.selection.high)

    @property
    def exact_order(self) -> int:
        return exact.exact_order(self.instruments[0], self.exact_modes)

    def require_exact_memory(self, only_r: bool) -> None:
        """An eigendecomposition holds about 3.5 full matrices, a factorisation 1.7."""
        if only_r and self.exact_order > exact.LARGEST_EIGENPROBLEM:
            raise EclipseError(
                f"form: exact at order {self.exact_order:,} is past LAPACK's limit of "
                f"{exact.LARGEST_EIGENPROBLEM:,}. Use form: hl, or lower lmax or ell_range."
            )
        copies = 3.5 if only_r else 1.7
        self.machine.require_on_each(8.0 * copies * self.exact_order**2, self.exact_order)

    def exact_in_r(self, fiducial: np.ndarray) -> ExactInR:
        """The likelihood of r, with what is not selected held at `fiducial`."""
        selection, templates = self.selection, self.templates
        base = selection.merge(templates.scalar, fiducial)
        slope = selection.merge(templates.tensor, 0 * fiducial)
        key = digest(base, slope)
        if self._last_pencil is None or self._last_pencil[0] != key:

            def compute() -> Arrays:
                log.info("Diagonalising the r problem, of order %d.", self.exact_order)
                with stage("Exact likelihood"):
                    found = exact.pencil(self.engines[0], base, slope, self.exact_modes, self.data)
                return dict(zip(("eigenvalues", "squares"), found, strict=True))

            self._last_pencil = (
                key,
                ExactInR(**self.fetch("pencil", (key, self.exact_modes), compute)),
            )
        return self._last_pencil[1]


def saved_products(path: Path) -> tuple[Products, list[int] | None]:
    """With the upper edges of the bins that they were saved in."""
    arrays = read_archive(path, "product")
    try:
        binned = (arrays["ell_low"] != arrays["ell_high"]).any()
        return Products.from_arrays(arrays), arrays["ell_high"].tolist() if binned else None
    except KeyError as missing:
        raise EclipseError(
            f"product: {path} has no {missing}. Give a result of `cobaya-eclipse estimate`."
        ) from None
