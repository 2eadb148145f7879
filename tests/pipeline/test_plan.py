"""A plan is made once and with no sky. `plan` prints it, the run follows it, a product keeps it."""

import json
import sys
from collections import Counter

import hooks
import numpy as np
import pytest
from galactic_sky import FIVE, KNOWN, observed
from ground_sky import one_band
from inside import plan_of
from plain_sky import instrument, noise, sky
from support import toy_dl, write_input

import cobaya_eclipse as eclipse
from cobaya_eclipse.cli.main import main
from cobaya_eclipse.observation.skies import FileSkies
from cobaya_eclipse.pipeline import routing, rules
from cobaya_eclipse.pipeline.features import Feature

PLAIN = ["read the maps", "measure y and F", "place the fiducial"]


def large():
    return instrument(16, map=sky(0, nside=16, fwhm=2400) + noise(1, nside=16), fwhm_arcmin=2400)


# For each job: its options, and the steps that it takes after reading the maps.
JOBS = {
    "plain": (lambda: instrument(map=sky(0) + noise(1)), []),
    "iterative": (lambda: instrument(map=sky(0) + noise(1), route="iterative"), []),
    "knee": (lambda: one_band(4, 0, 1), []),
    "simulations": (lambda: instrument(map=sky(0) + noise(1), noise_simulations=noise(2, 60)), []),
    "large": (lambda: large() | {"lmax": 8}, ["downgrade"]),
    "bands": (lambda: observed(toy_dl(), 4) | {"foregrounds": KNOWN}, ["clean the foregrounds"]),
}


@pytest.fixture(params=JOBS)
def job(request, monkeypatch):
    hooks.downgrade_to(monkeypatch, 4, above=8)
    options, steps = JOBS[request.param]
    return options(), [PLAIN[0], *steps, *PLAIN[1:]]


def test_it_is_made_with_no_sky(job, monkeypatch):
    monkeypatch.setattr(FileSkies, "read", lambda *_: pytest.fail("A sky was read."))
    monkeypatch.setattr(FileSkies, "vectors", lambda *_: pytest.fail("A sky was read."))
    assert [step.name for step in plan_of(job[0], Feature.ESTIMATE).steps] == job[1]
    assert [step["name"] for step in eclipse.plan(**job[0]).steps][:-1] == job[1]


def test_a_product_stores_the_plan_that_was_printed_and_run(job):
    result, printed = eclipse.estimate(**job[0]), eclipse.plan(**job[0]).steps
    stored = json.loads(str(result["plan"]))
    assert [step["name"] for step in stored] == job[1]
    for ran, foreseen in zip(stored[:-1], printed, strict=False):
        assert (ran["settings"], ran["rule"]) == (foreseen["settings"], foreseen["rule"])
    measured = stored[-2]["settings"]
    assert (measured["lmax"], measured["lmax_signal"] + 1) == (
        result["lmax"],
        len(result["fiducial"]),
    )
    assert (measured["route"] == "iterative") == ("iterative_band" in result)


def test_the_rules_and_the_routing_run_once(job):
    calls, watched = Counter(), {rules.check.__code__, routing.choose_route.__code__}
    sys.setprofile(lambda frame, event, _: calls.update([frame.f_code] * (event == "call")))
    try:
        eclipse.RLikelihood(job[0])
    finally:
        sys.setprofile(None)
    assert [calls[code] for code in watched] == [1, 1]


def test_the_command_prints_each_step_with_its_rule(tmp_path, capsys):
    path = write_input(tmp_path, instrument(map=sky(0, 1), iterations=2), "RLikelihood")
    assert main(["plan", path]) == 0
    text = " ".join(capsys.readouterr().out.split())
    assert "2. measure y and F" in text and "route: harmonic, nside: 4, lmax: 8" in text
    assert "refresh: r, iterations: 2, tolerance: 0.05 It is refreshed until" in text


def bands(nside=64, **changes):
    channels = [{"map": np.ones((2, 12 * nside**2)), "frequency_GHz": nu} for nu, _ in FIVE]
    return instrument(nside, channels=channels, bins=None) | changes


@pytest.mark.parametrize(
    ("changes", "method", "reason", "data_decide"),
    [
        ({}, "multipole", "multipoles above l = 64 are used", True),
        ({"lmax": 64}, "pixel", "no multipole above l = 64 is used", True),
        ({"spectra": ["EE"]}, "pixel", "BB is not used", False),
        ({"templates": [np.ones((2, 12 * 64**2))]}, "pixel", "does not support all", False),
        ({"lmax": 64, "noise_knee": 0.001, "noise_slope": -2}, "multipole", "noise_knee", False),
        ({"cleaning": "pixel"}, "pixel", "the input asks", False),
        ({"lmax": 64, "cleaning": "multipole"}, "multipole", "the input asks", False),
    ],
)
def test_the_cleaning_has_a_name_and_a_reason(changes, method, reason, data_decide):
    step = plan_of(bands(**changes)).preparation[-1]
    assert (step.method, bool(step.rule)) == (method, data_decide)
    assert reason in step.reason


@pytest.mark.slow
def test_a_knee_that_adds_no_noise_changes_nothing_under_a_named_cleaning(caplog):
    options = observed(toy_dl(), 8) | {"foregrounds": KNOWN, "cleaning": "multipole"}
    with caplog.at_level("INFO", "eclipse"):
        plain = eclipse.RLikelihood(options)
    assert "cleaned by multipole, since the input asks for it" in caplog.text
    with_knee = eclipse.RLikelihood(options | {"noise_knee": 0.001, "noise_slope": -2})
    r = np.array([0, 0.01, 0.03])
    np.testing.assert_allclose(with_knee.logp(r=r), plain.logp(r=r), atol=0.05)
