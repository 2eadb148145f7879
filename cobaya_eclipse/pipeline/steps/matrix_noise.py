"""The noise of maps that went through an observation matrix."""

from dataclasses import dataclass, replace

import numpy as np

from ...files.filters import where_of
from ...observation.checks.filters import with_checked_matrix
from ...options.options import Options
from ...sky.model import SkyModel
from .. import rules
from ..features import Feature, Features
from ..setup import Setup
from .step import MapStep


@dataclass(frozen=True)
class MatrixNoise(MapStep):
    """`noise` is that key of the option `filter`, and `iterative` says that the route is so."""

    name = "find the filtered noise"
    noise: str | None
    iterative: bool

    @classmethod
    def of(cls, options: Options, features: Features) -> "MatrixNoise | None":
        """None for maps with no such matrix."""
        if Feature.MATRIX not in features:
            return None
        stated = options.filtering.get("noise")
        rule = (
            "The noise is R N if that is symmetric, and otherwise R N R^T, unless the maps clearly "
            "prefer the other. The default lmax_signal follows it."
        )
        return cls(stated, Feature.ITERATIVE in features, rule=rule * (stated is None))

    def apply(self, setup: Setup) -> Setup:
        fiducial = setup.start(SkyModel(setup.camb))
        where = where_of(setup.options.filtering["matrix"])
        with setup.team.agreed():
            dataset = with_checked_matrix(setup.dataset, fiducial, where, self.iterative)
            if self.iterative and any(
                isinstance(map_data.noise, np.ndarray) for map_data in dataset.maps
            ):
                route = {Feature.ITERATIVE: "route: iterative"}
                rules.admit(route, {Feature.BINNED_NOISE: "noise: binned"})
        return replace(setup, dataset=dataset)

    def as_taken(self, setup: Setup) -> "MatrixNoise":
        noise = setup.dataset.maps[0].noise_case
        brings = {Feature.BINNED_NOISE: "noise: binned"} if noise == "binned" else {}
        return replace(self, noise=noise, features=brings)
