"""One job: its checked inputs, and the data that it measures."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from ..cleaning.outcome import Cleaning
from ..engine.iterative.operator import check_noise
from ..engine.iterative.probes import resolved_width
from ..errors import EclipseError
from ..estimates.bandpowers import binning_of
from ..estimates.binning import Binning, upper_edges
from ..estimates.products import Products
from ..estimates.simulated import require_enough
from ..files.notes import Notes, corrected, taking_notes
from ..files.storage.cache import Cache
from ..files.text import read_edges
from ..forms.gaussian import Gaussian
from ..forms.selection import Selection
from ..observation.checks.maps import check_independent
from ..observation.observation import observe
from ..observation.observed_map import KINDS
from ..options.options import Options
from ..runtime.progress import log
from ..runtime.team import SOLO, Team
from ..sky.cosmology import CambSpectra
from ..sky.model import SkyModel
from ..sky.residual import Residual
from ..spectra import names
from .machine import Machine
from .resolution import budget_of, least_budget, set_up
from .setup import Setup
from .sources.dense import Measurement
from .sources.iterative import IterativeMeasurement
from .sources.saved import Saved, read_saved, residual_of
from .sources.solves import Solves
from .sources.vectors import Data, hashed, read_simulations


@dataclass(frozen=True)
class Measured:
    """A job's maps. `selected` is `whole`, unless `ell_range` cuts the lowest multipoles."""

    setup: Setup
    whole: Measurement
    selected: Measurement

    @property
    def iterative(self) -> bool:
        return isinstance(self.whole, IterativeMeasurement)

    def each(self, change: Callable[[Measurement], Measurement]) -> "Measured":
        whole = change(self.whole)
        return Measured(
            self.setup, whole, whole if self.whole is self.selected else change(self.selected)
        )

    def of(self, data: Data) -> "Measured":
        """The same for other data."""
        return self.each(lambda one: one.of(data))

    def release(self) -> None:
        self.whole.release()
        self.selected.release()


@dataclass(frozen=True)
class Job:
    """A job's checked inputs, and its source of y and F.

    Attributes
    ----------
    unshrunk
        Whether the hybrid takes a low block as it is, as release 0.2.0 did.
    residual_is_simulated
        Whether the user's simulations hold the spectrum of `residual`.
    """

    options: Options
    sky: SkyModel
    selection: Selection
    bins: int | Sequence[int] | None
    source: Measured | Saved
    team: Team = SOLO
    notes: Notes = field(default_factory=Notes)
    unshrunk: bool = False
    residual_is_simulated: bool = False

    @property
    def cross(self) -> bool:
        source = self.source
        return source.products.cross if isinstance(source, Saved) else len(source.whole.given) > 1

    @property
    def simulations(self) -> bool:
        """Whether the user's simulations give the bias and the covariance."""
        source = self.source
        return bool(
            source.products.simulations
            if isinstance(source, Saved)
            else source.whole.data.simulations
        )

    @property
    def cleaning(self) -> Cleaning | None:
        return None if isinstance(self.source, Saved) else self.source.setup.cleaning

    @property
    def cleaned(self) -> bool:
        return self.source.cleaned if isinstance(self.source, Saved) else bool(self.cleaning)

    @property
    def _stated(self) -> Mapping[str, Any]:
        """The options that the maps were measured with."""
        return self.source.made_with if isinstance(self.source, Saved) else self.options.values

    @property
    def has_fiducial_file(self) -> bool:
        return self._stated["fiducial"] is not None

    @property
    def stated_r(self) -> float:
        """The r of the fiducial that the user gave."""
        return (
            self.sky.nearest_r(self.start) if self.has_fiducial_file else self._stated["fiducial_r"]
        )

    @property
    def map_names(self) -> list[str]:
        if isinstance(self.source, Saved):
            return [
                "map",
                *(f"map{i + 2}" for i in range(len(self.source.products.statistics.chi2) - 1)),
            ]
        if self.cleaning and not self.cross:
            return ["the cleaned map"]
        return [
            f"split {one.options.split}" if one.options.split else one.options.label("map")
            for one in self.source.setup.observation.maps
        ]

    @property
    def start(self) -> np.ndarray:
        """The fiducial before any refresh."""
        source = self.source
        return (
            source.products.fiducial if isinstance(source, Saved) else source.setup.start(self.sky)
        )

    def measured(self, purpose: str) -> Measured:
        if isinstance(self.source, Saved):
            raise lacks_maps(purpose)
        return self.source

    def products(self, dl: np.ndarray) -> Products:
        """Of all multipoles, under a fiducial. A saved product has only its own."""
        source = self.source
        return source.products if isinstance(source, Saved) else source.whole.products(dl)

    def binning(self, products: Products, bins: Sequence[int] | None = None) -> Binning:
        return binning_of(products, bins or self.bins, self.options.bin_weights)

    def gaussian(self, products: Products) -> Gaussian:
        return Gaussian(products, self.binning(products), self.selection)

    def with_nuisance(self, fixed: Mapping[str, float], free: Sequence[str] = ()) -> "Job":
        job = replace(self, sky=replace(self.sky, fixed=dict(fixed), free=tuple(free)))
        source = self.source
        if isinstance(source, Saved) or not (simulations := source.whole.data.simulations):
            return job
        # The user's simulations hold the fiducial, which follows the fixed parameters.
        model = job.sky if self.residual_is_simulated else replace(job.sky, residual=None)
        sky = source.setup.spectrum(model, source.setup.lmax_signal)
        if np.array_equal(sky, simulations.sky):
            return job
        return replace(
            job,
            source=source.of(replace(source.whole.data, simulations=replace(simulations, sky=sky))),
        )


def lacks_maps(purpose: str) -> EclipseError:
    return EclipseError(f"{purpose} needs the instrument, which a product lacks. Give `map`.")


def _require_one(count: int, option: str) -> None:
    if count > 1:
        raise EclipseError(
            f"{option} holds {count} skies, but a likelihood or a refresh takes one. Give one, "
            "or pick its columns with map_columns."
        )


def _require_enough(simulations: int, bins: Any, selection: Selection, option: str) -> None:
    edges = upper_edges(bins, selection.lmax)
    require_enough(simulations, edges[edges >= selection.low], len(names(selection.fields)), option)


def sky_of(options: Options, templates: CambSpectra) -> SkyModel:
    """With the nuisance parameters that the options fix."""
    named = (options.nuisance or {}).items()
    fixed = {role: value for role, value in named if isinstance(value, float)}
    return SkyModel(templates, fixed, residual=Residual.of(options.residual, templates.fields))


def planned_setup(options: Options, purpose: str, nside: int | None = None) -> Setup:
    """For maps that need not exist."""
    if options.product is not None:
        raise lacks_maps(purpose)
    templates = CambSpectra(options.cosmology, options.fields, Cache.at(options.cache))
    return Setup(observe(options, planned=True, nside=nside), templates)


def _measured(
    setup: Setup, route: str, machine: Machine, selection: Selection, bins: Any, one_sky: bool
) -> Measured:
    options, team = setup.options, setup.team
    cache = Cache.at(options.cache, team)
    with team.agreed():
        count = setup.observation.count()
        if one_sky or options.iterations:
            _require_one(count, "map")
        check_independent(setup.observation.maps)
        maps = setup.observation.data()
        setup.note_fiducial()
        observation = setup.cleaning.working if setup.cleaning else setup.observation
        main = "simulations" if observation.count("simulations") else "noise_simulations"
        if observation.count(main) and not options.shrinkage:
            label = observation.maps[0].options.label(main)
            _require_enough(observation.count(main), bins, selection, label)
    if route != "iterative":
        machine.require(least_budget(setup, count))
    data = Data(maps, hashed(maps, team))
    if any(one.skies(kind) for one in setup.observation.maps for kind in KINDS[1:]):
        model = replace(sky_of(options, setup.camb), residual=None)
        sky = setup.spectrum(model, setup.lmax_signal)
        data = replace(data, simulations=read_simulations(setup.observation, sky, team))
    bands = bins, options.bin_weights
    common = setup.instruments, data, selection.lmax, machine, cache, route, 2, options.exact_lmax
    whole: Measurement
    if route == "iterative":
        with team.agreed():
            check_noise(setup.instruments)
        machine.require(budget_of(setup, count, route))
        whole = IterativeMeasurement(
            *common, bands=bands, solves=Solves(cache), watched=setup.watched
        )
    else:
        whole = Measurement(*common, options.iterations > 0, bands)
    selected = replace(whole, lmin=selection.low) if selection.low > 2 else whole
    if isinstance(selected, IterativeMeasurement) and selected.cuts_several_masks:
        corrected("it cut ell_range from every map with the first one's mask", "0.2.1")
    return Measured(setup, whole, selected)


def remeasured(job: Job, options: Options) -> Measured:
    """The source of a job like this one, for other maps."""
    route = "iterative" if job.measured("").iterative else options.route
    setup, _, machine = set_up(options.but(route=route), job.sky.camb, SOLO)
    return _measured(setup, route, machine, job.selection, job.bins, True)


def _default_bins(setup: Setup, selection: Selection) -> list[int]:
    """For the iterative route: as wide as the mask resolves, and ending with the selection."""
    width = resolved_width(setup.observation.pixels)
    edges: list[int] = []
    for start, stop in pairwise(sorted({1, selection.low - 1, selection.high, selection.lmax})):
        count = max(1, (stop - start) // width)
        edges += np.linspace(start, stop, count + 1)[1:].round().astype(int).tolist()
    log.info("Bandpowers take bins of about %d multipoles.", width)
    return edges


def open_job(options: Options, team: Team = SOLO, one_sky: bool = False) -> Job:
    """Read and check every input, and refuse a job that cannot fit, before anything slow.

    Every rank of `team` must call this, and whatever is then asked of the job, together.
    `one_sky` refuses a file of many maps.
    """
    with taking_notes() as notes:
        job = _opened(options, team, one_sky)
    for line in notes.summary():
        log.info("%s", line)
    return replace(job, notes=notes)


def _opened(options: Options, team: Team, one_sky: bool) -> Job:
    cache = Cache.at(options.cache, team)
    with team.agreed():
        bins = read_edges(options.bins, "bins") if isinstance(options.bins, Path) else options.bins
        saved = None if options.product is None else read_saved(options.product)
        fields = saved.products.fields if saved else options.fields
        templates = CambSpectra(options.cosmology, fields, cache)
    if saved:
        lmax, bins = saved.products.lmax, saved.edges if bins is None else bins
        _require_one(len(saved.products.statistics.y) if one_sky else 1, "product")
    else:
        setup, route, machine = set_up(options, templates, team)
        lmax = setup.observation.lmax
    selection = Selection.of(fields, lmax, options.spectra, options.ell_range)
    upper_edges(bins, lmax)
    with team.agreed():
        sky = sky_of(options, templates)
        if saved and not sky.residual:
            sky = replace(sky, residual=residual_of(saved))
        if sky.residual:
            sky.residual.require(lmax)
        if saved and saved.products.simulations and not saved.made_with.get("shrinkage"):
            _require_enough(saved.products.simulations, bins, selection, f"product: {saved.path}")
    if not saved and route == "iterative" and bins is None:
        bins = _default_bins(setup, selection)
    source = saved or _measured(setup, route, machine, selection, bins, one_sky)
    return Job(options, sky, selection, bins, source, team)
