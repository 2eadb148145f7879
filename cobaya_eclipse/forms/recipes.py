"""A likelihood as data: all that it takes to build one again, with no map and no inversion.

A chain stores one of these, so their keys are a released format. `build` gives the function, from
D_l or from r to ln L of each map.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np
from scipy import sparse

from ..engine.dense.estimator import Engine
from ..engine.dense.exact import pixel_deviance
from ..engine.dense.tiles import Tiles
from ..engine.indexing import Modes, Pixels
from ..engine.instrument import Instrument, as_array
from ..estimates.bandpowers import bandpowers, binning_of
from ..estimates.expansion import Expansion
from ..estimates.far_terms import with_uncoupled_far_terms
from ..estimates.products import Products
from ..files.storage.archive import Arrays
from .block import Block
from .exact import ExactInR, Selected
from .gaussian import Gaussian
from .hl import HamimecheLewis
from .hybrid import Hybrid
from .over_residuals import OverStrata
from .selection import Selection

# To ln L of every map: from a (multipoles, fields, fields) D_l, or from r.
OfSky = Callable[[np.ndarray], np.ndarray]
OfR = Callable[[float], np.ndarray]


def flattened(matrix: Tiles) -> np.ndarray:
    return np.concatenate([block.values.ravel() for block in matrix.blocks])


def tiles_of(values: np.ndarray, order: int, width: int | None = None) -> Tiles:
    """The matrix that `flattened` was given."""
    matrix, start = Tiles(order, width), 0
    for block in matrix.blocks:
        block.values.ravel()[:] = values[start : start + block.values.size]
        start += block.values.size
    return matrix


def without_modes(dl: np.ndarray, modes: Modes) -> np.ndarray:
    rest = dl.copy()
    rest[modes.lmin : modes.lmax + 1] = 0
    return rest


@dataclass(frozen=True, eq=False)
class FromBandpowers:
    """The forms `gaussian` and `hl`, in the bins with these upper edges."""

    selection: Selection
    form: str
    products: Products
    edges: list[int]
    bin_weights: str

    @cached_property
    def _built(self) -> OfSky:
        binning = binning_of(self.products, self.edges, self.bin_weights)
        if self.form == "gaussian":
            return Gaussian(self.products, binning, self.selection)
        measured = bandpowers(self.products, binning, self.bin_weights)
        return HamimecheLewis(self.products, measured, self.selection)

    def build(self) -> OfSky:
        return self._built

    def along(self, scalar: np.ndarray, tensor: np.ndarray) -> OfR:
        form = self._built
        return lambda r: form(scalar + r * tensor)

    def to_arrays(self) -> Arrays:
        products = replace(self.products, expansion=None, simulated=None)
        own = {"form": self.form, "edges": self.edges, "bin_weights": self.bin_weights}
        return products.to_arrays() | own

    @classmethod
    def from_arrays(cls, selection: Selection, arrays: Arrays) -> "FromBandpowers":
        binned = arrays["edges"].tolist(), str(arrays["bin_weights"])
        return cls(selection, str(arrays["form"]), Products.from_arrays(arrays), *binned)


@dataclass(frozen=True, eq=False)
class FromExpansion:
    """The forms `hybrid` and `score`. What is not selected stays at the sky `held`."""

    selection: Selection
    held: np.ndarray
    expansion: Expansion

    @cached_property
    def _hybrid(self) -> Hybrid:
        return Hybrid(self.expansion)

    def build(self) -> OfSky:
        zero = np.zeros(len(self.expansion.score))
        return Selected(self._hybrid, self.held, self.selection, zero)

    def without_exact_part(self) -> "FromExpansion":
        """The score form alone, which is far quicker."""
        if not self.expansion.low:
            return self
        return replace(self, expansion=with_uncoupled_far_terms(self.expansion))

    def along(self, scalar: np.ndarray, tensor: np.ndarray) -> OfR:
        return self._hybrid.in_r(*self.selection.merge_line(scalar, tensor, self.held))

    def to_arrays(self) -> Arrays:
        return self.expansion.to_arrays() | {"held": self.held, "fields": self.expansion.fields}

    @classmethod
    def from_arrays(cls, selection: Selection, arrays: Arrays) -> "FromExpansion":
        expansion = Expansion.from_arrays(arrays)
        if expansion is None:
            raise KeyError("expansion")
        return cls(selection, arrays["held"], expansion)


@dataclass(frozen=True, eq=False)
class FromModes:
    """The form `exact`, from M and u at the selected modes. ln L is 0 at the sky `held`."""

    selection: Selection
    held: np.ndarray
    matrix: Tiles
    filtered: np.ndarray

    def build(self) -> OfSky:
        modes = self.selection.modes
        deviance = Block(self.matrix, self.filtered, modes, without_modes(self.held, modes))
        return Selected(deviance, self.held, self.selection, deviance(self.held))

    def to_arrays(self) -> Arrays:
        matrix = {"tiles": flattened(self.matrix), "tile_width": self.matrix.width}
        return matrix | {"held": self.held, "filtered": self.filtered}

    @classmethod
    def from_arrays(cls, selection: Selection, arrays: Arrays) -> "FromModes":
        matrix = tiles_of(arrays["tiles"], selection.modes.size, int(arrays["tile_width"]))
        return cls(selection, arrays["held"], matrix, arrays["filtered"])


@dataclass(frozen=True, eq=False)
class FromPixels:
    """The form `exact` where there are fewer pixel values than modes. ln L is 0 at `held`."""

    selection: Selection
    held: np.ndarray
    instrument: Instrument
    data: np.ndarray

    def build(self) -> OfSky:
        engine = Engine(self.instrument, self.instrument.lmax)
        deviance = partial(pixel_deviance, engine, data=self.data)
        return Selected(deviance, self.held, self.selection, deviance(self.held))

    def to_arrays(self) -> Arrays:
        instrument, pixels = self.instrument, self.instrument.pixels
        arrays = {
            "held": self.held,
            "data": self.data,
            "kept": pixels.paint(np.ones(pixels.size, bool), False),
            "beam": instrument.beam,
            "noise_spectrum": instrument.noise_spectrum,
            "templates": as_array(instrument.templates),
        }
        if instrument.dense:
            arrays["noise"] = instrument.noise
        else:
            entries = sparse.coo_array(instrument.noise)
            arrays |= {"noise": entries.data, "noise_at": np.array([entries.row, entries.col])}
        return arrays | (
            {} if instrument.uncertain is None else {"uncertain": instrument.uncertain}
        )

    @classmethod
    def from_arrays(cls, selection: Selection, arrays: Arrays) -> "FromPixels":
        nside = round((arrays["kept"].shape[1] / 12) ** 0.5)
        pixels = Pixels(nside, selection.fields, tuple(map(np.flatnonzero, arrays["kept"])))
        noise = arrays["noise"]
        if noise.ndim == 1:
            noise = sparse.csr_array((noise, tuple(arrays["noise_at"])), (pixels.size,) * 2)
        further = arrays["noise_spectrum"], arrays["templates"], arrays.get("uncertain")
        return cls(
            selection,
            arrays["held"],
            Instrument(pixels, arrays["beam"], noise, *further),
            arrays["data"],
        )


@dataclass(frozen=True, eq=False)
class OverResiduals:
    """A form averaged over the foreground residuals that may have been added to the sky.

    `spectra` are their (strata, multipoles, fields, fields) D_l, and `weights` their probabilities.
    `mimicked` is the r that each mimics.
    """

    form: FromBandpowers | FromExpansion
    spectra: np.ndarray
    weights: np.ndarray
    mimicked: np.ndarray

    @property
    def selection(self) -> Selection:
        return self.form.selection

    def build(self) -> OfSky:
        form, end = self.form.build(), self.spectra.shape[1]

        def each(dl: np.ndarray) -> np.ndarray:
            return np.array([form(dl[:end] + residual[: len(dl)]) for residual in self.spectra])

        return OverStrata(each, self.weights, self.mimicked)

    def along(self, scalar: np.ndarray, tensor: np.ndarray) -> OfR:
        lines = [
            self.form.along(scalar + residual[: len(scalar)], tensor) for residual in self.spectra
        ]

        def each(r: float) -> np.ndarray:
            return np.array([line(r) for line in lines])

        return OverStrata(each, self.weights, self.mimicked)


# The forms that can be tabulated in r.
Tabulable: TypeAlias = FromBandpowers | FromExpansion | OverResiduals


@dataclass(frozen=True, eq=False)
class AlongR:
    """A form on the skies scalar + r tensor."""

    form: Tabulable
    scalar: np.ndarray
    tensor: np.ndarray

    def build(self) -> OfR:
        return self.form.along(self.scalar, self.tensor)


@dataclass(frozen=True, eq=False)
class FromEigenvalues:
    """The form `exact` as a function of r alone."""

    pencil: ExactInR

    def build(self) -> OfR:
        return self.pencil


SkyRecipe: TypeAlias = Tabulable | FromModes | FromPixels
RRecipe: TypeAlias = AlongR | FromEigenvalues
_KINDS: dict[str, type[FromBandpowers | FromExpansion | FromModes | FromPixels]] = {
    "bandpowers": FromBandpowers,
    "expansion": FromExpansion,
    "modes": FromModes,
    "pixels": FromPixels,
}


def expansion_form(recipe: SkyRecipe | RRecipe) -> FromExpansion | None:
    """The hybrid or score form that a recipe is built on, if it is on one."""
    if isinstance(recipe, AlongR | OverResiduals):
        return expansion_form(recipe.form)
    return recipe if isinstance(recipe, FromExpansion) else None


def to_arrays(recipe: SkyRecipe | RRecipe) -> Arrays:
    if isinstance(recipe, FromEigenvalues):
        return {"kind": "eigenvalues", **vars(recipe.pencil)}
    if isinstance(recipe, AlongR):
        return to_arrays(recipe.form) | {"scalar": recipe.scalar, "tensor": recipe.tensor}
    if isinstance(recipe, OverResiduals):
        strata = {"strata": recipe.spectra, "strata_weights": recipe.weights}
        return to_arrays(recipe.form) | strata | {"strata_mimicked": recipe.mimicked}
    kind = next(name for name, cls in _KINDS.items() if isinstance(recipe, cls))
    return recipe.to_arrays() | {"kind": kind, "selection": recipe.selection.to_json()}


def from_arrays(arrays: Arrays) -> SkyRecipe | RRecipe:
    """Raises KeyError for arrays that lack something."""
    kind = str(arrays["kind"])
    if kind == "eigenvalues":
        return FromEigenvalues(ExactInR(arrays["eigenvalues"], arrays["squares"]))
    form = _KINDS[kind].from_arrays(Selection.from_json(str(arrays["selection"])), arrays)
    if isinstance(form, FromModes | FromPixels):
        return form
    whole = (
        OverResiduals(form, arrays["strata"], arrays["strata_weights"], arrays["strata_mimicked"])
        if "strata" in arrays
        else form
    )
    return AlongR(whole, arrays["scalar"], arrays["tensor"]) if "tensor" in arrays else whole
