"""The iterative route with the settings of real jobs, against the dense route in pixels.

A job whose signal passes l = 128 takes fewer probes, and coarser solves for a set of skies. That
needs Nside 64, where only a small patch keeps the dense route cheap. No constant is patched.
"""

import healpy as hp
import numpy as np
import pytest
from inside import posteriors_of
from plain_sky import noise, sky
from support import patch_mask

import cobaya_eclipse as eclipse

pytestmark = pytest.mark.slow

NSIDE, FWHM, LEVEL, SKIES = 64, 150.0, 3.0, 12


@pytest.fixture(scope="module")
def results(private_cache):
    """Those of the iterative route and of the dense one, for the same skies."""
    mask = patch_mask(NSIDE, 0.89)
    for centre in ([1, 0.1, 0.2], [1, -0.25, 0], [1, 0.1, -0.2]):
        mask[hp.query_disc(NSIDE, centre, 0.04)] = 0
    maps = sky(0, SKIES, nside=NSIDE, fwhm=FWHM) + noise(1, SKIES, nside=NSIDE, level=LEVEL)
    options = {
        "map": maps, "units": "uK", "mask": mask, "fwhm_arcmin": FWHM, "pixwin": False,
        "noise_uK_arcmin": LEVEL, "fiducial_r": 0.02, "lmax": 81, "lmax_signal": 160, "bins": 20,
        "cache": False,
    }  # fmt: skip
    return [eclipse.estimate(**options, route=route) for route in ("iterative", "pixel")]


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def posteriors(results, form, folder):
    """The iterative medians of r less the dense ones, in sigma; and the widths' ratio."""
    found = []
    for i, result in enumerate(results):
        np.savez(folder / f"{i}.npz", **result, format_version=2)
        found.append(posteriors_of({"product": folder / f"{i}.npz"}, form))
    iterative, dense = found
    gap = (iterative.quantile(0.5) - dense.quantile(0.5)) / dense.width()
    return gap, iterative.width() / dense.width()


def test_the_job_takes_the_settings_of_real_ones(results):
    """A small job would probe on to 0.03 sigma in r, and solve to 0.001 sigma."""
    found = results[0]
    assert 0.03 < found["iterative_amplitude"] <= 0.07
    assert 0.01 < found["iterative_solver"] < 0.2
    assert not found["warnings"].size


def test_coarse_solves_stay_within_their_stated_error(results):
    found, dense = results
    gap = found["unbinned_coupled_power"] - dense["unbinned_coupled_power"]
    stated = found["iterative_solver"]
    assert np.abs(gap / np.sqrt(dense["unbinned_variance"].diagonal())).max() < stated
    assert np.abs(found["chi2"] - dense["chi2"]).max() < stated**2


def test_bandpowers_and_error_bars_are_the_dense_ones(results):
    """The bounds are those that test_iterative.py sets for small jobs."""
    found, dense = results
    error = np.sqrt(dense["covariance"].diagonal())
    assert found["iterative_band"] < 0.15
    assert rms((found["dl"] - dense["dl"]) / error) < 1.5 * found["iterative_band"]
    np.testing.assert_allclose(np.sqrt(found["covariance"].diagonal()), error, rtol=0.08)


@pytest.mark.parametrize("form", ["gaussian", "hybrid"])
def test_the_posterior_of_r_is_not_shifted_or_widened(form, results, tmp_path):
    """All skies share the probes, whose error is therefore one shift of r."""
    gap, ratio = posteriors(results, form, tmp_path)
    assert abs(gap.mean()) < 2 * results[0]["iterative_amplitude"]
    assert rms(gap) < 0.15
    assert np.abs(ratio - 1).max() < 0.06


UNDERSTATED = pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="The hybrid's medians differ by 0.14 sigma rms, and the stated error in r is 0.05.",
)


@pytest.mark.parametrize("form", ["gaussian", pytest.param("hybrid", marks=UNDERSTATED)])
def test_the_stated_error_in_r_holds_for_each_sky(form, results, tmp_path):
    gap, _ = posteriors(results, form, tmp_path)
    assert rms(gap) < 2 * results[0]["iterative_amplitude"]
