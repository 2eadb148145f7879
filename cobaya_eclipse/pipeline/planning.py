"""From options to a plan: the resolution and the route, and the data set as they need it.

A map that fits a dense route as it is keeps its pixels, whichever route is quicker. Any other is
stepped down. Bands are cleaned. The rules are checked before each of those steps.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..cleaning.cleaned import check_bands
from ..cleaning.matching import common_beam
from ..errors import EclipseError
from ..estimates.binning import upper_edges
from ..files.filters import where_of
from ..files.notes import taking_notes
from ..files.storage.cache import Cache
from ..forms.selection import Selection
from ..observation.checks.filters import check_filtered, with_checked_matrix
from ..observation.checks.maps import check_observed
from ..observation.checks.simulations import check_simulations
from ..observation.dataset import Dataset
from ..observation.pure_transfer import LAST_MULTIPOLE, with_measured_transfers
from ..observation.reading.headers import Headers, read_headers
from ..observation.reading.reader import read_dataset
from ..options.options import Options
from ..resolution.choice import MOST_CLEANED, Resolution, choose_resolution
from ..resolution.step_down import stepped_down, stepping_bytes
from ..runtime.progress import followed_by, log, quiet_unless
from ..runtime.team import SOLO, Team
from ..sky.cosmology import LENSING_LMAX, CambSpectra
from ..sky.model import SkyModel
from ..sky.pure_spectrum import read_pure_spectrum
from ..spectra import diagonal, dl_to_cl, without_te
from . import rules
from .bins import Bins, check_simulation_counts, default_bins, stated_bins
from .cleaning import by_multipole, cleaned
from .features import Feature, Features, in_headers, in_options, of_sky_count
from .plan import CURRENT, Method, Plan
from .resources.budget import Budget, budget_for
from .resources.machine import Machine
from .routing import (
    ALWAYS_DENSE,
    budget_of,
    is_cheap,
    is_likelihood,
    is_much_quicker,
    last_coupled,
    seconds_of,
)
from .setup import Setup, check_multipoles

# The largest Nside of a map, and of one that a dense route may take as it is.
LARGEST_NSIDE, LARGEST_DENSE = 4096, 256
# Red noise is taken whole for at most so many pixel values, whose covariance takes some seconds.
_MOST_DENSE_RED = 6200
# So many simulations are checked before a cleaning uses them, and all once the job is planned.
_FIRST_CHECKED = 20


class Planned(NamedTuple):
    """A plan, with the data set that it has led to and the machine that it fits."""

    plan: Plan
    setup: Setup
    machine: Machine


def _least_budget(setup: Setup, count: int) -> Budget:
    """A lower bound, with no wait for CAMB."""
    options = setup.options
    with setup.team.agreed():
        instruments = setup.dataset.instruments(options.lmax_signal or setup.lmax)
    dl = np.ones_like(instruments[0].noise_spectrum)
    dl = setup.as_fiducial(dl) if options.fiducial is None else without_te(dl)
    return budget_for(instruments, dl, setup.lmax, count, options.route)


def checked_headers(
    options: Options,
    commands: Sequence[Feature],
    method: Method = CURRENT,
    planned: bool = False,
    nside: int | None = None,
) -> tuple[Headers, Features]:
    """Refuse what the options and the headers of the maps rule out. No file is read whole."""
    features = rules.check(in_options(options, *commands), complete=False)
    headers = read_headers(options, planned, nside)
    features |= in_headers(headers)
    if Feature.SIMULATE in commands:  # it draws each map alone, and crosses none
        features.pop(Feature.CROSS, None)
    features |= by_multipole(options, headers.nside, features, method)
    matched = Feature.BANDS in features and Feature.BY_MULTIPOLE not in features
    if matched or headers.nside > LARGEST_DENSE:  # they come to one Nside
        features.pop(Feature.MIXED_NSIDE, None)
    rules.check(features)
    if not planned:
        features = rules.check(features | of_sky_count(headers))
    if (highest := max(one.nside for one in headers.maps)) > LARGEST_NSIDE:
        raise EclipseError(
            f"The map has Nside {highest}, and the limit is {LARGEST_NSIDE}. Lower it with "
            "healpy.ud_grade."
        )
    return headers, features


def as_given(
    options: Options,
    commands: Sequence[Feature],
    team: Team = SOLO,
    method: Method = CURRENT,
    planned: bool = False,
    nside: int | None = None,
) -> tuple[Setup, Features]:
    """Collective. The data set at its own resolution, and the features that it has so far.

    With `planned` the maps need not exist, and `nside` or the mask sets the resolution.
    """
    with team.agreed():
        camb = CambSpectra(options.cosmology, options.fields, Cache.at(options.cache, team))
        headers, features = checked_headers(options, commands, method, planned, nside)
        # A larger map is always stepped down, which chooses its lmax.
        lmax = options.lmax or (2 * headers.nside if headers.nside <= LARGEST_DENSE else 2)
        check_multipoles(headers.nside, lmax, options.lmax_signal)
        dataset = read_dataset(headers, seeded_by_data=method.seeded_by_data)
        if dataset.to_clean:
            check_bands(dataset)
            dataset = replace(dataset, by_multipole=Feature.BY_MULTIPOLE in features)
        return Setup(options, dataset, lmax, options.lmax_signal, camb, team), features


def _too_large(given: Setup, machine: Machine) -> bool:
    """Whether the maps cannot be analysed as they are."""
    dataset, route = given.dataset, given.options.route
    if dataset.by_multipole:
        return dataset.nside >= LARGEST_DENSE
    if dataset.to_clean:
        fewest = min(one.pixels.size for one in dataset.maps)
        return dataset.nside > LARGEST_DENSE or fewest > 2 * MOST_CLEANED
    if max(one.pixels.nside for one in dataset.maps) > LARGEST_DENSE:
        return True
    dense_noise = any(one.pixel_noise.dense for one in dataset.maps)
    if route != "auto" or dense_noise or dataset.nside <= ALWAYS_DENSE:
        return False
    count = max(dataset.count(), 1)
    if machine.fits(_least_budget(given, count)) and machine.fits(budget_of(given, route)):
        return False
    log.info("No dense route fits this job in memory.")
    return True


def working_resolution(given: Setup, lmax: int | None, highest: int, least: float) -> Resolution:
    """Collective. As `choose_resolution` gives it for the fiducial."""
    with given.team.agreed():
        end = LENSING_LMAX if given.file is None else len(given.file) - 1
    cl = given.spectrum(SkyModel(given.camb), end) * dl_to_cl(end)[:, None, None]
    return given.team.on_root(lambda: choose_resolution(given.dataset, cl, lmax, highest, least))


def _resolution(given: Setup, features: Features) -> tuple[Resolution, Features]:
    """For maps that are too large as they are."""
    options, nside = given.options, given.dataset.pixels.nside
    if Feature.NOISE_COVARIANCE in features:  # it has no depth per pixel to choose by
        rules.check(features | {Feature.STEP_DOWN: f"from Nside {nside}"})
    highest, least = (options.ell_range or [0])[-1], (options.lmax_signal or 0) / 4
    resolution = working_resolution(given, options.lmax, highest, least)
    if resolution.lowers(given.dataset):
        features = features | {Feature.STEP_DOWN: f"from Nside {nside} to {resolution.nside}"}
    return resolution, rules.check(features)


def _with_smoothed_covariance(dataset: Dataset, features: Features) -> Features:
    """A band whose beam is not the widest is smoothed, which dense noise cannot follow."""
    if not dataset.to_clean or Feature.NOISE_COVARIANCE not in features:
        return features
    for one, smoothing in zip(dataset.maps, common_beam(dataset)[1], strict=True):
        if one.pixel_noise.dense and smoothing is not None:
            return features | {Feature.SMOOTHED_COVARIANCE: one.label("noise_covariance")}
    return features


def _check_values(dataset: Dataset, team: Team) -> None:
    """Hold the first sky of each map against its filter and its mask."""
    with team.agreed():
        check_filtered(dataset)
    team.on_root(lambda: check_observed(dataset.maps))


def _is_small(setup: Setup) -> bool:
    """Whether a dense route would take its red noise whole."""
    return max(one.pixels.size for one in setup.dataset.maps) <= _MOST_DENSE_RED


def _route(
    setup: Setup,
    machine: Machine,
    features: Features,
    selection: Selection,
    bins: Bins,
    reduced: bool,
    method: Method,
) -> str:
    """Collective. A map that was `reduced` or cleaned stays dense only where that is cheap."""
    route, dense_noise = setup.options.route, any(m.pixel_noise.dense for m in setup.dataset.maps)
    if route != "auto" or dense_noise:
        return route
    if reduced or setup.cleaning:
        return route if is_cheap(setup, machine) else "iterative"
    stays = setup.dataset.nside <= ALWAYS_DENSE or (
        setup.dataset.has_red_noise and _is_small(setup)
    )
    quicker = (
        method.routes_by_time
        and not stays
        and is_much_quicker(setup, features, selection, bins, method)
    )
    return "iterative" if quicker else route


def _with_checked_matrix(setup: Setup, features: Features, method: Method) -> Setup:
    """Which noise an observation matrix gives is the one feature that the maps' values decide."""
    fiducial, where = setup.start(SkyModel(setup.camb)), where_of(setup.options.filtering["matrix"])
    iterative, rough = Feature.ITERATIVE in features, not method.weights_follow_binning
    with setup.team.agreed():
        dataset = with_checked_matrix(setup.dataset, fiducial, where, iterative, rough)
        if any(isinstance(one.noise, np.ndarray) for one in dataset.maps):
            rules.check(features | {Feature.BINNED_NOISE: "noise: binned"})
    return replace(setup, dataset=dataset)


def _with_own_transfers(given: Setup, planned: bool) -> Setup:
    """Collective. Measure a transfer function from the pure skies of each entry that has them."""
    lmax, spectra = min(3 * given.dataset.nside - 1, LAST_MULTIPOLE), {}
    for i, own in enumerate(given.options.maps):
        if "pure_b" in own.harmonic_filter and not planned:
            stated = own.harmonic_filter.get("pure_spectrum")
            if stated is None:
                dl = given.spectrum(SkyModel(given.camb), lmax)
            else:
                with given.team.agreed():
                    dl = read_pure_spectrum(stated, lmax)
            spectra[i] = diagonal(dl) * dl_to_cl(lmax)[:, None]
    with given.team.agreed():
        return replace(given, dataset=with_measured_transfers(given.dataset, spectra))


def _with_red_noise(setup: Setup, features: Features) -> tuple[Setup, Features]:
    """A small map on a dense route takes it whole, unless a cleaning has changed its form."""
    if _is_small(setup) and not setup.cleaning and Feature.ITERATIVE not in features:
        return replace(setup, dense_red_noise=True), features
    if setup.true_noise:
        log.info(
            "The weights take the correlated noise as even. The bias and the errors are its true "
            "ones."
        )
        cause = "a cleaning by multipole" if setup.cleaning else "noise_knee on a large map"
        features = rules.check(features | {Feature.ROUGH_NOISE: cause})
    return setup, features


def make_plan(
    given: Setup, features: Features, method: Method = CURRENT, planned: bool = False
) -> Planned:
    """Collective. Decide how a job is done, and bring its data set to what that needs.

    With `planned`, only the job's size is wanted: its maps need not exist, and are not checked.
    """
    if Feature.OWN_PURE_SKIES in features:
        given = _with_own_transfers(given, planned)
    options, team, setup = given.options, given.team, given
    machine = Machine(team, dense=options.route != "iterative")
    rules.check(_with_smoothed_covariance(given.dataset, features))
    resolution = None
    if _too_large(given, machine):
        resolution, features = _resolution(given, features)
    lmax = resolution.lmax if resolution else given.lmax
    selection = Selection.of(options.fields, lmax, options.spectra, options.ell_range)
    with team.agreed():
        free_bins = (
            method.bins_follow_simulations
            and is_likelihood(given, features)
            and not options.shrinkage
        )
        bins = stated_bins(options)
        upper_edges(bins, lmax)
        may_iterate = options.route == "iterative" or (
            options.route == "auto" and given.dataset.nside > ALWAYS_DENSE
        )
        unsettled = not bins and (may_iterate or free_bins or resolution or given.dataset.to_clean)
        if not planned:
            check_simulation_counts(given, bins, None if unsettled else selection)
    if not planned:
        _check_values(given.dataset, team)

    if resolution:
        dataset = stepped_down(given.dataset, resolution, Cache.at(options.cache, team))
        needed = stepping_bytes(given.dataset)
        setup = replace(
            given,
            dataset=dataset,
            lmax=lmax,
            stepping_bytes=needed,
            smoothed=bool(resolution.fwhm_arcmin),
        )
    if not planned and setup.dataset.to_clean:
        with taking_notes(), quiet_unless(False):  # any warning comes from the check of them all
            team.on_root(lambda: check_simulations(setup.dataset, _FIRST_CHECKED))
    uncleaned = setup.dataset
    if setup.dataset.to_clean:
        setup, features = cleaned(setup, features, selection, method, planned)

    route = _route(setup, machine, features, selection, bins, resolution is not None, method)
    if route == "iterative":
        features = features | {Feature.ITERATIVE: "route: iterative"}
        machine = Machine(team, dense=False)
        if not planned:
            rules.check(features)
    else:
        machine.announce()
    simulations = setup.dataset.simulation_count
    bins = bins or default_bins(setup, selection, route == "iterative", simulations * free_bins)
    if setup.dataset.has_red_noise:
        setup, features = _with_red_noise(setup, features)
    if not planned:
        check_simulation_counts(setup, bins, selection)
    if Feature.MATRIX in features:
        setup = _with_checked_matrix(setup, features, method)
    if not planned and route != "iterative":
        machine.require(_least_budget(setup, setup.dataset.count()))
    nside, top = setup.dataset.nside, setup.lmax_signal
    # A job that has left a dense route keeps all the data that it would have had there.
    by_time = options.route == "auto" and not resolution and not setup.cleaning
    probed = top if by_time and method.probes_all_signal else last_coupled(setup)
    plan = Plan(features, nside, selection, top, bins, route, options.form, method, probed)
    if options.shrinkage and not plan.simulated:
        log.warning("shrinkage does nothing without simulations or noise_simulations. Remove it.")
    if not planned and plan.simulated:
        with followed_by(seconds_of(setup, route)):
            team.on_root(lambda: check_simulations(uncleaned))
    return Planned(plan, setup, machine)
