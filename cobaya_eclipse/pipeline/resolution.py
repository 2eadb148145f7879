"""The resolution and the route that a job works at."""

from dataclasses import replace

import numpy as np

from ..cleaning.cleaned import check_cleanable, clean
from ..errors import EclipseError
from ..files.storage.cache import Cache
from ..observation.checks.filters import check_filtered, with_checked_matrix
from ..observation.checks.maps import check_observed
from ..observation.checks.simulations import check_simulation_options, check_simulations
from ..observation.observation import LARGEST_DENSE, Observation, observe
from ..options.options import Options
from ..resolution.step_down import MOST_CLEANED, choose_resolution, stepped_down, stepping_bytes
from ..runtime.progress import log
from ..runtime.team import SOLO, Team
from ..sky.cosmology import LENSING_LMAX, CambSpectra
from ..sky.model import SkyModel
from ..spectra import dl_to_cl, without_te
from .budget import Budget, budget_for
from .machine import Machine
from .setup import Setup

# A map that was stepped down takes a dense route only up to this order.
_CHEAP_ORDER = 12_000
# Up to this Nside no other route needs less memory.
_ALWAYS_DENSE = 16


def least_budget(setup: Setup, count: int) -> Budget:
    """A lower bound, with no wait for CAMB."""
    options, observation = setup.options, setup.observation
    with setup.team.agreed():
        instruments = observation.instruments(options.lmax_signal or observation.lmax)
    dl = np.ones_like(instruments[0].noise_spectrum)
    dl = setup.as_fiducial(dl) if options.fiducial is None else without_te(dl)
    return budget_for(instruments, dl, observation.lmax, count, options.route)


def budget_of(setup: Setup, count: int, route: str) -> Budget:
    wide = count == 1 and route != "iterative"
    reach = setup.lmax_signal if wide else setup.observation.lmax
    lmin = (setup.options.ell_range or [2])[0] if route == "iterative" else 2
    dl = setup.start(SkyModel(setup.camb))
    return budget_for(setup.instruments, dl, reach, count, route, lmin)


def at_working_resolution(
    observation: Observation, templates: CambSpectra, team: Team = SOLO, least: int = 0
) -> Setup:
    """The same maps, stepped down as far as their beams and lmax allow, but not below `least`."""
    given = Setup(observation, templates, team)
    for one in observation.maps:
        if one.options.noise_covariance is not None:
            raise EclipseError(
                f"{one.options.label('noise_covariance')} needs a dense route, and this job is too "
                "large for one. Lower its Nside, or describe the noise by noise_map."
            )
    with team.agreed():
        end = LENSING_LMAX if given.file is None else len(given.file) - 1
    cl = given.spectrum(SkyModel(templates), end) * dl_to_cl(end)[:, None, None]
    options = team.on_root(
        lambda: stepped_down(observation, choose_resolution(observation, cl, least))
    )
    with team.agreed():
        working = replace(observe(options, planned=True), frame=observation.frame)
    return Setup(working, templates, team, None, stepping_bytes(observation, working.nside))


def _cleaned(given: Observation, templates: CambSpectra, team: Team, planned: bool) -> Setup:
    working = Setup(given, templates, team)
    if min(one.pixels.size for one in given.maps) > 2 * MOST_CLEANED:
        working = at_working_resolution(given, templates, team)
    if not planned:
        team.on_root(lambda: check_simulations(working.observation))
    observation, cleaning = clean(
        given, working.observation, Cache.at(given.options.cache, team), planned
    )
    return replace(working, observation=observation, cleaning=cleaning)


def _routed(
    observation: Observation, templates: CambSpectra, team: Team, planned: bool
) -> tuple[Setup, str, Machine]:
    options, count = observation.options, max(observation.count(), 1)
    route, setup = options.route, Setup(observation, templates, team)
    machine = Machine(team, dense=route != "iterative")
    if observation.to_clean:
        setup = _cleaned(observation, templates, team, planned)
        if setup.options.maps[0].noise_covariance is not None:
            return setup, route, machine
    elif max(one.pixels.nside for one in observation.maps) <= LARGEST_DENSE:
        pixel_noise = all(one.noise_covariance is None for one in options.maps)
        if route != "auto" or not pixel_noise:
            return setup, route, machine
        small = observation.nside <= _ALWAYS_DENSE
        if small or (
            machine.fits(least_budget(setup, count))
            and machine.fits(budget_of(setup, count, route))
        ):
            return setup, route, machine
        log.info("No dense route fits this job in memory.")
    if not setup.cleaning:
        setup = at_working_resolution(observation, templates, team)
    if route == "auto":
        budget = budget_of(setup, count, route)
        if max(cost.order for cost in budget.costs) > _CHEAP_ORDER or not machine.fits(budget):
            route, machine = "iterative", Machine(team, dense=False)
    return setup, route, machine


def set_up(
    options: Options,
    templates: CambSpectra,
    team: Team,
    planned: bool = False,
    nside: int | None = None,
) -> tuple[Setup, str, Machine]:
    """The set-up, its route and its machine, with the inputs held against each other.

    An input that a dense route can take as it is, is taken so. Any other is stepped down.
    Bands are cleaned.
    """
    with team.agreed():
        observation = observe(options, planned, nside)
        if observation.to_clean:
            check_cleanable(observation, planned)
        observation.count()
        check_simulation_options(observation, planned)
        if options.filters_pixels:
            check_filtered(observation)
    if not planned:
        team.on_root(lambda: check_observed(observation.maps))
    setup, route, machine = _routed(observation, templates, team, planned)
    if "matrix" in (options.filter or {}):
        fiducial = setup.start(SkyModel(templates))
        with team.agreed():
            checked = with_checked_matrix(setup.observation, fiducial, route == "iterative")
        setup = replace(setup, observation=checked)
    if not planned and not setup.cleaning:
        team.on_root(lambda: check_simulations(setup.observation))
    return setup, route, machine
