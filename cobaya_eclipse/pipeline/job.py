"""One job: its checked inputs, its plan, and its source of y and F."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..cleaning.cleaned import Cleaning
from ..estimates.bandpowers import binning_of
from ..estimates.binning import Binning
from ..estimates.expansion import Expansion
from ..estimates.products import Products
from ..files.notes import Notes
from ..forms.gaussian import Gaussian
from ..forms.selection import Selection
from ..observation.checks.footprint import Footprint
from ..options.options import Options
from ..runtime.team import Team
from ..sky.cosmology import CambSpectra
from ..sky.model import SkyModel
from ..sky.residual import Residual
from .author import Author
from .plan import Plan
from .sources.measured import Measured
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
    map_names
        How messages name each of the maps that are crossed.
    fiducial_r
        The r of the fiducial that the user stated, or None if that was a file.
    footprint
        The sky that it covers, if that is known.
    cleaned, cleaning
        Whether its map was made from several bands, and how. A product keeps only the first.
    author
        The model that a product was made for.
    residual_is_simulated
        Whether the user's simulations hold the spectrum of `residual`.
    """

    options: Options
    plan: Plan
    sky: SkyModel
    source: Source
    team: Team
    map_names: Sequence[str]
    fiducial_r: float | None
    footprint: Footprint | None
    cleaned: bool
    cleaning: Cleaning | None = None
    author: Author | None = None
    notes: Notes = field(default_factory=Notes)
    residual_is_simulated: bool = False

    @property
    def maps(self) -> Measured:
        """The maps and their engine, for what the rules do not let a product ask."""
        assert isinstance(self.source, Measured)
        return self.source

    @property
    def selection(self) -> Selection:
        return self.plan.selection

    @property
    def scope(self) -> Scope:
        kept = self.author.kept(self.options) if self.author else {}
        return Scope(self.selection, self.plan.lmax_signal, self.sky, kept)

    @property
    def has_fiducial_file(self) -> bool:
        return self.fiducial_r is None

    @property
    def stated_r(self) -> float:
        """The r of the fiducial that the user gave."""
        return self.sky.nearest_r(self.start) if self.fiducial_r is None else self.fiducial_r

    @property
    def start(self) -> np.ndarray:
        """The fiducial before any refresh."""
        return self.source.start(self.sky)

    def products(self, dl: np.ndarray) -> Products:
        """Those of all multipoles, under a fiducial."""
        return self.source.products(dl)

    def expansion(self, dl: np.ndarray) -> Expansion:
        """The slope and the curvature of ln L at a fiducial, with the exact low block."""
        return self.source.selected_products(dl).expanded()

    def binning(self, products: Products, bins: Sequence[int] | None = None) -> Binning:
        return binning_of(products, bins or self.plan.bins, self.options.bin_weights)

    def gaussian(self, products: Products) -> Gaussian:
        return Gaussian(products, self.binning(products), self.selection)

    def in_form(self, form: str, reason: str = "") -> "Job":
        """The same job, with the form of its likelihood settled."""
        return replace(self, plan=self.plan.in_form(form, reason))

    def with_nuisance(self, fixed: Mapping[str, float], free: Sequence[str] = ()) -> "Job":
        """With these nuisance parameters. The user's simulations follow the fixed ones."""
        sky = replace(self.sky, fixed=dict(fixed), free=tuple(free))
        if self.plan.from_product:
            return replace(self, sky=sky)
        simulated = sky if self.residual_is_simulated else replace(sky, residual=None)
        return replace(self, sky=sky, source=self.maps.with_simulated_sky(simulated))


def sky_of(options: Options, camb: CambSpectra, lmax: int = 0) -> SkyModel:
    """The sky model, with the nuisance parameters that the options fix. It must reach `lmax`."""
    named = (options.nuisance or {}).items()
    fixed = {role: value for role, value in named if isinstance(value, float)}
    if residual := Residual.of(options.residual, camb.fields):
        residual.require(lmax)
    return SkyModel(camb, fixed, residual=residual)
