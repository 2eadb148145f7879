"""The iterative route with the settings of real jobs, against the dense route in pixels.

A job whose signal passes l = 128 takes coarser solves, for its probes and for a set of skies. That
needs Nside 64, where only a small patch keeps the dense route cheap. Only the choice of
solver is patched.
"""

import logging
import re
from contextlib import contextmanager

import healpy as hp
import hooks
import numpy as np
import pytest
from inside import job_of, posteriors_of
from plain_sky import camb_cl, noise, sky
from support import band_mask, patch_mask

import cobaya_eclipse as eclipse
from cobaya_eclipse.engine.iterative import effort

pytestmark = pytest.mark.slow

NSIDE, FWHM, LEVEL, SKIES = 64, 150.0, 3.0, 12


def case(r=0.02, level=LEVEL):
    mask = patch_mask(NSIDE, 0.89)
    for centre in ([1, 0.1, 0.2], [1, -0.25, 0], [1, 0.1, -0.2]):
        mask[hp.query_disc(NSIDE, centre, 0.04)] = 0
    skies = sky(0, SKIES, camb_cl(r), NSIDE, FWHM)
    return {
        "map": skies + noise(1, SKIES, nside=NSIDE, level=level), "units": "uK", "mask": mask,
        "fwhm_arcmin": FWHM, "pixwin": False, "noise_uK_arcmin": level, "fiducial_r": r,
        "lmax": 81, "lmax_signal": 160, "bins": 20,
    }  # fmt: skip


@contextmanager
def solving(in_pixels):
    with pytest.MonkeyPatch.context() as patch:
        hooks.solve_in_pixels(patch, in_pixels)
        yield


@pytest.fixture(scope="module", params=[False, True], ids=["harmonics", "pixels"])
def results(request, private_cache):
    """Those of the iterative route and of the dense one, for the same skies."""
    with solving(request.param):
        return [eclipse.estimate(**case(), route=route) for route in ("iterative", "pixel")]


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def test_narrow_bins_cast_no_doubt_on_sound_simulations():
    options = case() | {"route": "iterative", "bins": 3, "shrinkage": 0.5}
    options |= {
        "map": options["map"][0],
        "noise_simulations": noise(3, 30, nside=NSIDE, level=LEVEL),
    }
    assert not eclipse.RLikelihood(options).warnings


def test_the_job_takes_the_settings_of_real_ones(results):
    """A small job would solve to 0.001 sigma."""
    found = results[0]
    assert found["iterative_amplitude"] <= 0.03
    assert 0.01 < found["iterative_solver"] < 0.2
    assert not found["warnings"].size


def test_coarse_solves_stay_within_their_stated_error(results):
    found, dense = results
    gap = found["unbinned_coupled_power"] - dense["unbinned_coupled_power"]
    stated = found["iterative_solver"]
    assert np.abs(gap / np.sqrt(dense["unbinned_variance"].diagonal())).max() < stated
    assert np.abs(found["chi2"] - dense["chi2"]).max() < stated**2


def test_error_bars_are_the_dense_ones(results):
    """The bounds are those that test_iterative.py sets for small jobs."""
    found, dense = results
    assert found["iterative_band"] < 0.15
    errors = (np.sqrt(one["covariance"].diagonal()) for one in (found, dense))
    np.testing.assert_allclose(*errors, rtol=0.08)


def test_the_stated_error_of_the_bands_holds_in_narrow_bins(results):
    found, dense = results
    error = np.sqrt(dense["covariance"].diagonal())
    assert rms((found["dl"] - dense["dl"]) / error) < 1.5 * found["iterative_band"]


@pytest.mark.parametrize(
    ("form", "r", "level"), [("gaussian", 0.02, LEVEL), ("hybrid", 0.02, LEVEL), ("hybrid", 0, 20)]
)
def test_the_posterior_of_r_is_the_dense_one_for_each_sky(form, r, level):
    """Under strong noise it rests on an effective noise that does not follow the probes."""
    options = case(r, level) | {"lmax": 128 if form == "hybrid" else 81}
    dense = posteriors_of(options | {"route": "pixel"}, form)
    for in_pixels in (False, True):
        with solving(in_pixels):
            found = posteriors_of(options | {"route": "iterative"}, form)
        assert rms((found.quantile(0.5) - dense.quantile(0.5)) / dense.width()) < 0.06
        assert np.abs(found.width() / dense.width() - 1).max() < 0.06


@pytest.mark.parametrize("splits", [1, 2])
def test_loose_solves_give_the_traces_of_tight_ones(splits, monkeypatch):
    """The probes' signs are the same, so only the solves differ."""
    hooks.solve_in_pixels(monkeypatch, False)
    first, second = case()["map"][:2]
    options = case() | {
        "map": first,
        "mask": band_mask(NSIDE),
        "route": "iterative",
        "cache": False,
    }
    options |= {"map2": second} if splits == 2 else {}

    def mean_power():
        job = job_of(options)
        products = job.products(job.start)
        statistics = products.statistics
        return statistics.y - statistics.fisher @ products.vector(job.start), products, job

    loose = mean_power()[0]
    hooks.change_effort(monkeypatch, of_probes=effort.COARSE_TOLERANCE)
    tight, products, job = mean_power()
    tensor = products.vector(job.sky.line(81)[1])
    gap = (loose - tight)[0] @ tensor / np.sqrt(tensor @ products.statistics.variance @ tensor)
    assert 0 < abs(gap) < 0.03


@pytest.mark.parametrize(("splits", "lmin"), [(1, 2), (2, 12)])
def test_simulations_that_stop_early_give_what_full_solves_do(splits, lmin, caplog, monkeypatch):
    """The bounds are three times the error that the correction should have, and a few percent."""
    hooks.solve_in_pixels(monkeypatch, False)
    options = case() | {"mask": band_mask(NSIDE), "route": "iterative", "bins": 10}
    options |= {"ell_range": [lmin, 81]}
    skies = sky(5, 41, camb_cl(0.02), NSIDE, FWHM)
    maps = [skies + noise(6 + k, 41, nside=NSIDE, level=LEVEL) for k in range(splits)]
    channels = [{"map": own[0], "simulations": own[1:], "split": k} for k, own in enumerate(maps)]
    options = {name: value for name, value in options.items() if name != "map"}

    def products(stops_early):
        hooks.change_effort(monkeypatch, stops_early=stops_early)
        job = job_of(options | {"channels": channels})
        return job.source.selected_products(job.start), job

    with caplog.at_level(logging.INFO, "eclipse"):
        (early, job), (full, _) = products(True), products(False)
    ((needed, taken),) = re.findall(r"took (\d+) steps .* other 32 need at most (\d+)", caplog.text)
    assert int(taken) < 0.75 * int(needed)
    binning = job.binning(full)
    sums = np.c_[
        binning.matrix[:, job.selection.bandpowers(binning)], full.vector(job.sky.line(81)[1])
    ]
    errors = [np.sqrt(np.diag(sums.T @ one.statistics.variance @ sums)) for one in (early, full)]
    gaps = (early.statistics.y - full.statistics.y)[0] @ sums / errors[1]
    assert 0 < rms(gaps) < 0.1 and abs(gaps[-1]) < 0.075
    assert rms(errors[0] / errors[1] - 1) < 0.03
    np.testing.assert_allclose(early.statistics.chi2, full.statistics.chi2, rtol=1e-4)
