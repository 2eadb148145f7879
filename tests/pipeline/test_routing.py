"""`route: auto` takes the quicker route, where the job allows."""

import logging
import sys

import hooks
import inside
import numpy as np
import pytest
from plain_sky import camb_cl, instrument, median_r, noise, sky

import cobaya_eclipse as eclipse
from cobaya_eclipse.pipeline.features import Feature


def options_of(nside=32, stokes=slice(1, 3), **changes):
    maps = sky(0, nside=nside, stokes=stokes)
    maps += noise(1, nside=nside, stokes=len(maps))
    return instrument(nside, map=maps, bins=None) | changes


def plan_of(command=Feature.LIKELIHOOD, nside=32, stokes=slice(1, 3), **changes):
    """A plan reads no sky, so any map of the right shape serves."""
    blank = np.ones((3, 12 * nside**2))[stokes]
    return inside.plan_of(instrument(nside, map=blank, bins=None) | changes, command)


def test_a_slow_likelihood_leaves_the_dense_route_and_says_why(caplog):
    with caplog.at_level(logging.INFO, "eclipse"):
        plan = inside.job_of(options_of(), Feature.LIKELIHOOD).plan
    assert (plan.iterative, plan.selection.lmax) == (True, 64)
    assert "on a dense one. The price is a random error of about 0.03 sigma" in caplog.text
    assert plan_of(Feature.VALIDATE).iterative
    assert not plan_of(Feature.VALIDATE, bins=2).iterative
    plan = plan_of(bins=8)
    assert (plan.iterative, plan.bins) == (True, 8)


WITH_T = {"stokes": slice(3), "fields": "TEB"}
NOISY_T = WITH_T | {"noise_uK_arcmin": 300, "noise_pol_uK_arcmin": 4}
NOT_PLAIN = [
    {"iterations": 2},
    {"bins": 2},
    {"lmax": 32},
    {"ell_range": [2, 30]},
    {"spectra": ["BB"]},
    NOISY_T,
]


@pytest.mark.parametrize("changes", NOT_PLAIN, ids=str)
def test_these_leave_it_with_all_their_data(changes):
    plan = plan_of(**changes)
    assert plan.iterative
    assert plan.measurement.lmax_probed == plan.lmax_signal > plan.selection.lmax + 7


def test_a_named_route_ends_one_bin_above_lmax():
    plan = plan_of(route="iterative")
    assert (plan.iterative, plan.measurement.lmax_probed) == (True, 64 + 7)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"form": "exact"}, "form: exact"),
        ({"form": "hl"}, "form: hl"),
        ({"exact_lmax": 40}, "exact_lmax"),
        ({"ell_range": [2, 12]}, "so narrow an ell_range"),
        ({"iterations": 2, "bins": 2}, "such narrow bins"),
        (NOISY_T | {"spectra": ["EE", "BB"]}, "the form that these `spectra` need"),
    ],
    ids=str,
)
def test_these_stay_dense_and_say_why(changes, reason):
    plan = plan_of(**changes)
    assert not plan.iterative
    assert plan.measurement.reason == f"this job needs a dense one for {reason}"


@pytest.mark.parametrize(
    "changes",
    [
        {"lmax_signal": 64},
        {"route": "pixel"},
        {"route": "dense"},
        WITH_T,
        {"noise_uK_arcmin": 0, "lmax_signal": 128},
    ],
    ids=str,
)
def test_these_stay_dense(changes):
    assert not plan_of(**changes).iterative


def test_estimate_keeps_its_bins_and_says_what_wider_ones_would_take(caplog):
    with caplog.at_level(logging.INFO, "eclipse"):
        plan = inside.job_of(options_of(64, lmax_signal=128), Feature.ESTIMATE).plan
    assert (plan.iterative, plan.bins) == (False, None)
    assert "With route: iterative and bins: 7 or wider, it would take" in caplog.text


def test_plan_tells_of_both_commands():
    found = eclipse.plan(**options_of())
    assert (found.routes, found.estimate.routes) == (["iterative"], ["harmonic"])
    assert found.memory_gb < found.estimate.memory_gb
    assert eclipse.plan(**options_of(form="exact")).estimate is None


def test_plan_counts_what_cobaya_compiles_where_numba_is_installed(monkeypatch):
    module, options, found = sys.modules[eclipse.plan.__module__], options_of(16), []
    monkeypatch.setattr(module, "least_seconds", lambda work: 0.1)
    eclipse.plan(**options)  # so that both find CAMB's spectra in any cache
    for spec in (None, object()):
        monkeypatch.setattr(module, "find_spec", lambda name, spec=spec: spec)
        found.append(eclipse.plan(**options))
    assert found[1].seconds > found[0].seconds + 60
    assert found[1].memory_gb == pytest.approx(found[0].memory_gb + 0.15)


def test_a_likelihood_s_bins_widen_for_few_simulations():
    few, many = ({"nside": 4, "noise_simulations": noise(2, count)} for count in (40, 200))
    assert plan_of(**few).bins == [4, 8]
    assert plan_of(**many).bins is None
    assert plan_of(Feature.ESTIMATE, **few).bins is None


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"lmax": 32},
        {"lmax": 48, "ell_range": [6, 40], "spectra": ["EE", "BB"]},
        NOISY_T | {"lmax": 32},
    ],
    ids=["data above lmax", "selection", "with T"],
)
def test_a_job_that_leaves_has_the_dense_posteriors(changes, monkeypatch):
    """Of r, and of the amplitude of all spectra. The job is smaller than those that leave."""
    hooks.leave_dense_routes(monkeypatch)
    options = options_of(**changes, lmax_signal=52)
    if "T" in options.get("fields", ""):
        options["map"][0] += noise(2, nside=32, level=300, stokes=1)[0]
    assert inside.plan_of(options).iterative
    ell = np.arange(53)
    dl = camb_cl()[:, ell] * ell * (ell + 1) / (2 * np.pi)
    spectra, grid = dict(zip(("tt", "ee", "bb", "te"), dl, strict=True)), np.linspace(0.7, 1.3, 61)

    def posteriors(route):
        own = options | {"route": route, "form": "hybrid"}
        of_cl = eclipse.ClLikelihood(own)
        loglike = [of_cl.loglike({name: a * one for name, one in spectra.items()}) for a in grid]
        weights = np.exp(loglike - np.max(loglike))
        mean = np.average(grid, weights=weights)
        amplitude = mean, np.average((grid - mean) ** 2, weights=weights) ** 0.5
        return np.transpose([median_r(eclipse.RLikelihood(own)), amplitude])

    (found, widths), (dense, dense_widths) = posteriors("auto"), posteriors("harmonic")
    assert (np.abs(found - dense) < 0.1 * dense_widths).all()
    np.testing.assert_allclose(widths, dense_widths, rtol=0.03)
