"""A product keeps its author's model, and its error bars follow the data."""

import json

import numpy as np
import pytest
from cobaya import get_model
from plain_sky import camb_cl, instrument, median_r, noise, said, sky, untuned
from support import ROOT, write_input

import cobaya_eclipse as eclipse
from cobaya_eclipse.cli.main import main

R, FLAT = "cobaya_eclipse.RLikelihood", {"r": {"prior": [0, 1]}}


def saved(folder, options):
    np.savez(folder / "p.npz", **eclipse.estimate(**options), format_version=2)
    return {"product": folder / "p.npz"}


def model_of(options, **params):
    return get_model({"likelihood": {R: options}, "params": FLAT | params})


@pytest.mark.parametrize(
    ("choice", "other"),
    [
        ({"ell_range": [4, 7]}, [4, 8]),
        ({"spectra": ["BB"]}, ["EE", "BB"]),
        ({"nuisance": {"calibration": 1.2}}, {"calibration": 1.0}),
        ({"cosmology": {"As": 2.6e-9}}, {}),
        ({"bin_weights": "flat", "form": "gaussian", "fiducial_r": 0.05, "bins": 4}, "fiducial"),
    ],
)
def test_it_gives_its_authors_posterior_unless_overridden(choice, other, tmp_path, caplog):
    options, name = untuned(0.05, **choice), next(iter(choice))
    product = saved(tmp_path, options)
    right, width = median_r(author := eclipse.RLikelihood(options))
    with caplog.at_level("INFO"):
        like = model_of(product).likelihood[R]
        assert median_r(like) == pytest.approx((right, width), abs=0.02 * width)
        assert len(like.warnings) == len(author.warnings) == ("form" in choice)
        assert "overrides" not in caplog.text
        changed = model_of(product | {name: other}).likelihood[R]
    assert "overrides" in caplog.text
    assert abs(changed.logp(r=0.1) - like.logp(r=0.1)) > 1e-3


def test_a_parameter_that_its_author_fixed_or_sampled(tmp_path, monkeypatch, caplog, planck):
    monkeypatch.chdir(tmp_path)
    options = untuned(0.05) | {"map": 1.2 * sky(0, cl=camb_cl(0.05), stokes=slice(3))}
    options["map"] += noise(0, stokes=3)
    product = {"product": "p.npz"}

    def author(calibration):
        path = write_input(tmp_path, options, "RLikelihood", params={"calibration": calibration})
        assert main(["estimate", path, "--out", "p.npz", "--quiet"]) == 0

    author(1.2)
    right = eclipse.RLikelihood(options).logp(r=0.05, calibration=[1.2, 1])
    dl = dict(zip(("tt", "ee", "bb"), planck(0.05), strict=False))
    assert eclipse.ClLikelihood(product).loglike(dl) == pytest.approx(right[0], abs=0.05)
    assert model_of(product).loglike([0.05])[0] == pytest.approx(right[0], abs=0.05)
    with caplog.at_level("INFO"):
        free = model_of(product, calibration={"prior": [0.5, 2]})
    assert free.loglike([0.05, 1])[0] == pytest.approx(right[1], abs=0.05)
    assert "calibration: 1.2, which this input overrides with a sampled value" in caplog.text

    author({"prior": [0.5, 2]})
    assert "samples calibration" in model_of(product).likelihood[R].warnings[0]
    assert not model_of(product, calibration=1.2).likelihood[R].warnings


def test_a_product_of_release_0_3_2_keeps_the_model_of_its_options():
    folder = ROOT / "tests" / "data" / "release_0.3.2"
    r, right = np.loadtxt(folder / "product_loglike.txt").T
    found = eclipse.RLikelihood({"product": folder / "product.npz"}).logp(r=r)
    np.testing.assert_allclose(np.diff(found), np.diff(right), atol=0.05)


@pytest.mark.parametrize(
    "changes", [{}, {"route": "iterative"}, {"ell_range": [4, 8]}, {"maps": 5}]
)
def test_with_no_fiducial_the_error_bars_are_those_of_the_sky(changes):
    options = untuned(0.1, bins=2) | changes
    if count := options.pop("maps", None):
        options["map"] = sky(0, count, camb_cl(0.1)) + noise(0, count)
    result = eclipse.estimate(**options)
    r = json.loads(str(result["provenance"]))["fiducial_moved_to"]["r"]
    assert 0.06 < r < 0.16
    right = eclipse.estimate(**options, fiducial_r=r)["covariance"]
    np.testing.assert_allclose(result["covariance"], right, atol=1e-12)
    assert not said(result)


def test_the_multipoles_below_ell_range_get_their_own_error_bars():
    low = np.arange(camb_cl().shape[1]) < 4
    options = untuned(0, cl=camb_cl(0) + low * (camb_cl(0.1) - camb_cl(0)), ell_range=[6, 8])
    result = eclipse.estimate(**options)
    truth = camb_cl(0.1)[2, 2:4] * [6, 12] / (2 * np.pi)
    assert (
        np.abs(result["dl"][0, 7:9] - truth) < 4 * result["covariance"].diagonal()[7:9] ** 0.5
    ).all()
    stated = eclipse.estimate(**options, fiducial_r=0.02)
    assert (result["fiducial"][6:9, 1, 1] < stated["fiducial"][6:9, 1, 1]).all()


@pytest.mark.parametrize(("r", "stated"), [(0.05, 0), (0.004, 0), (0, 0.1)])
def test_a_stated_fiducial_is_kept_and_questioned(r, stated):
    result = eclipse.estimate(**untuned(r, fiducial_r=stated))
    assert "fiducial_moved_to" not in str(result["provenance"])
    assert "The data contradict the fiducial" in said(result)
    assert not said(eclipse.estimate(**untuned(r, fiducial_r=r)))


@pytest.mark.slow
@pytest.mark.parametrize("r", [0, 0.003, 0.1])
def test_pulls_with_no_fiducial(r):
    ell, pulls = np.arange(2, 9), []
    truth = np.r_[(camb_cl(r)[1:3, ell] * ell * (ell + 1) / (2 * np.pi)).ravel(), 0 * ell]
    for seed in range(60):
        result = eclipse.estimate(**untuned(r, seed))
        pulls.append((result["dl"][0] - truth) / np.sqrt(result["covariance"].diagonal()))
    assert 0.85 < np.sqrt(np.mean(np.square(pulls)[:, 7:14])) < 1.15


@pytest.mark.parametrize("changes", [{}, {"r": 0}, {"fiducial_r": 0}])
def test_validate_judges_the_data_at_their_best_fit(changes):
    found = eclipse.validate(**untuned(0.08), skies=100, **changes)
    for observed, simulated in found.chi2.values():
        assert 0.02 < np.mean(simulated > observed) < 0.98
    assert (0.04 < found.r.truth < 0.14) == (not changes)
    assert 0.85 < found.pulls.std() < 1.15


def test_validate_still_sees_data_that_no_r_fits():
    options = instrument(map=sky(0, cl=camb_cl(0) * [[1], [6], [1], [1]]) + noise(0))
    observed, simulated = eclipse.validate(**options, skies=100).chi2["bandpowers"]
    assert observed > simulated.max()
