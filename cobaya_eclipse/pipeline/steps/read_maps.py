"""The first step on any maps: they are read, and held against their masks and their filter."""

from dataclasses import dataclass

from ...delensing.checks import check_not_lensing
from ...observation.checks.filters import check_filtered
from ...observation.checks.maps import check_observed
from ...observation.map_data import MapData
from ...observation.skies import KINDS
from ..setup import Setup
from .step import MapStep, StepCost

# The operations that take as long as reading and checking one pixel value does. It is fitted to
# benchmarks/ladder.py.
_READING = 1500.0


def simulation_count(map_data: MapData) -> int:
    """Its simulations of all kinds."""
    return sum(len(map_data.skies(kind)) for kind in KINDS[1:])


def sky_count(map_data: MapData) -> int:
    """Its data and its simulations. A map that is only planned counts as one sky."""
    return max(len(map_data.skies()), 1) + simulation_count(map_data)


def value_count(map_data: MapData) -> int:
    """The values of one of its skies, on the whole sphere."""
    return map_data.pixels.npix * len(map_data.pixels.kept)


@dataclass(frozen=True)
class ReadMaps(MapStep):
    """There are so many `maps`. Each has so many `skies` of data, and so many `simulations`."""

    name = "read the maps"
    nside: int
    maps: int
    skies: int
    simulations: int

    @classmethod
    def of(cls, given: Setup) -> "ReadMaps":
        maps = given.dataset.maps
        values = sum(sky_count(map_data) * value_count(map_data) for map_data in maps)
        counts = len(maps), max(given.dataset.count(), 1), simulation_count(maps[0])
        return cls(given.dataset.nside, *counts, cost=StepCost(_READING * values, serial=True))

    def apply(self, setup: Setup) -> Setup:
        with setup.team.agreed():
            check_filtered(setup.dataset)
        setup.team.on_root(lambda: check_observed(setup.dataset.maps))
        if setup.options.templates and "B" in setup.options.fields:
            setup.team.on_root(lambda: check_not_lensing(setup.dataset))
        return setup
