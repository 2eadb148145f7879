"""One job: its checked inputs, its plan, and its source of y and F."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..cleaning.cleaned import Cleaning
from ..estimates.bandpowers import binning_of
from ..estimates.binning import Binning, upper_edges
from ..estimates.products import Products
from ..files.notes import Notes, taking_notes
from ..files.storage.cache import Cache
from ..forms.gaussian import Gaussian
from ..forms.selection import Selection
from ..options.options import Options
from ..runtime.doubts import doubt
from ..runtime.progress import log
from ..runtime.team import SOLO, Team
from ..sky.cosmology import CambSpectra
from ..sky.model import SkyModel
from ..sky.residual import Residual
from . import rules
from .bins import require_enough_simulations, stated_bins
from .features import Feature, in_options
from .footprint import Footprint
from .plan import CURRENT, Method, Plan
from .planning import as_given, make_plan
from .sources.measured import measured
from .sources.saved import read_saved, residual_of, with_authors_options
from .sources.source import Source


class Scope(NamedTuple):
    """What a likelihood needs of a sky: the spectra that enter, how far they go, and the model.

    `kept` are the values of nuisance parameters that a product brings, for a model that lacks them.
    """

    selection: Selection
    lmax_signal: int
    sky: SkyModel
    kept: Mapping[str, float]


@dataclass(frozen=True)
class Job:
    """Under MPI, every rank must ask a job for the same things in the same order.

    Attributes
    ----------
    footprint
        The sky that it covers, if that is known.
    cleaned, cleaning
        Whether its map was made from several bands, and how. A product keeps only the first.
    residual_is_simulated
        Whether the user's simulations hold the spectrum of `residual`.
    kept
        As in `Scope`.
    """

    options: Options
    plan: Plan
    sky: SkyModel
    source: Source
    team: Team
    footprint: Footprint | None
    cleaned: bool
    cleaning: Cleaning | None = None
    notes: Notes = field(default_factory=Notes)
    residual_is_simulated: bool = False
    kept: Mapping[str, float] = field(default_factory=dict)

    @property
    def selection(self) -> Selection:
        return self.plan.selection

    @property
    def scope(self) -> Scope:
        return Scope(self.selection, self.plan.lmax_signal, self.sky, self.kept)

    @property
    def has_fiducial_file(self) -> bool:
        return self.source.fiducial_r is None

    @property
    def stated_r(self) -> float:
        """The r of the fiducial that the user gave."""
        r = self.source.fiducial_r
        return self.sky.nearest_r(self.start) if r is None else r

    @property
    def start(self) -> np.ndarray:
        """The fiducial before any refresh."""
        return self.source.start(self.sky)

    def products(self, dl: np.ndarray) -> Products:
        """Those of all multipoles, under a fiducial."""
        return self.source.products(dl)

    def binning(self, products: Products, bins: Sequence[int] | None = None) -> Binning:
        return binning_of(products, bins or self.plan.bins, self.options.bin_weights)

    def gaussian(self, products: Products) -> Gaussian:
        return Gaussian(products, self.binning(products), self.selection)

    def in_form(self, form: str) -> "Job":
        """The same job, with the form of its likelihood settled."""
        return replace(self, plan=replace(self.plan, form=form))

    def with_nuisance(self, fixed: Mapping[str, float], free: Sequence[str] = ()) -> "Job":
        """With these nuisance parameters. The user's simulations follow the fixed ones."""
        sky = replace(self.sky, fixed=dict(fixed), free=tuple(free))
        simulated = sky if self.residual_is_simulated else replace(sky, residual=None)
        return replace(self, sky=sky, source=self.source.with_simulated_sky(simulated))


def sky_of(options: Options, camb: CambSpectra) -> SkyModel:
    """The sky model, with the nuisance parameters that the options fix."""
    named = (options.nuisance or {}).items()
    fixed = {role: value for role, value in named if isinstance(value, float)}
    return SkyModel(camb, fixed, residual=Residual.of(options.residual, camb.fields))


def _of_product(
    options: Options, path: Path, commands: Sequence[Feature], team: Team, method: Method
) -> Job:
    with team.agreed():
        features = rules.check(in_options(options, *commands), complete=False)
        saved, bins = read_saved(path, options.exact_lmax), stated_bins(options)
        stored, bins = saved.stored, saved.edges if bins is None else bins
        features = rules.check(features | saved.features)
        options = with_authors_options(saved, options)
        kept = {k: v for k, v in saved.fixed.items() if k not in (options.nuisance or {})}
        selection = Selection.of(stored.fields, stored.lmax, options.spectra, options.ell_range)
        upper_edges(bins, stored.lmax)
        camb = CambSpectra(options.cosmology, stored.fields, Cache.at(options.cache, team))
        sky = sky_of(options, camb)
        sky = replace(
            sky, fixed=kept | dict(sky.fixed), residual=sky.residual or residual_of(saved)
        )
        if sky.residual:
            sky.residual.require(stored.lmax)
        if stored.simulations and not saved.made_with.get("shrinkage"):
            require_enough_simulations(stored.simulations, bins, selection, f"product: {path}")
    top = len(stored.fiducial) - 1
    plan = Plan(features, None, selection, top, bins, options.route, options.form, method)
    return Job(options, plan, sky, saved, team, saved.footprint, saved.cleaned, kept=kept)


def _of_maps(options: Options, commands: Sequence[Feature], team: Team, method: Method) -> Job:
    given, features = as_given(options, commands, team, method)
    with team.agreed():
        sky = sky_of(options, given.camb)
    planned = make_plan(given, features, method)
    if sky.residual:
        sky.residual.require(planned.setup.lmax)
    source, cleaning = measured(planned, sky, Cache.at(options.cache, team)), planned.setup.cleaning
    footprint = Footprint.of(planned.setup.dataset)
    return Job(options, planned.plan, sky, source, team, footprint, bool(cleaning), cleaning)


def open_job(
    options: Options, *commands: Feature, team: Team = SOLO, method: Method = CURRENT
) -> Job:
    """Collective. Read and check every input, and refuse a job that cannot be done.

    `commands` say what the job is for, so that the rules can be held against that too.
    """
    with taking_notes() as notes:
        for text in options.map_warnings or []:
            doubt(text)
        if options.product:
            job = _of_product(options, options.product, commands, team, method)
        else:
            job = _of_maps(options, commands, team, method)
    for line in notes.summary():
        log.info("%s", line)
    return replace(job, notes=notes)
