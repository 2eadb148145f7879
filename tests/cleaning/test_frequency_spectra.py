"""The SACC file of every pair of bands, as a fit of r and the foregrounds uses it."""

from itertools import combinations_with_replacement

import numpy as np
import pytest
import sacc
from galactic_sky import FIVE, KNOWN, foreground_dl, observed, seds
from support import patch_mask, pixel_rms

import cobaya_eclipse as eclipse

TRUE_R, CORRELATION = 0.03, 0.3


@pytest.fixture
def written(tmp_path):
    def of(options):
        defaults = {"foregrounds": KNOWN, "fiducial_r": TRUE_R, "cache": True}
        eclipse.estimate(**options | defaults, frequency_spectra=tmp_path / "bands.fits")
        return sacc.Sacc.load_fits(str(tmp_path / "bands.fits"))

    return of


def fitted(spectra, planck):
    """The chi2 fit of BB: r, dust, synchrotron and their cross-spectrum, each over its truth.

    With them come their errors, and the best fit's chi2 for each degree of freedom.
    """
    spectra.keep_selection("cl_bb")
    window = spectra.get_bandpower_windows(spectra.indices("cl_bb", ("band1", "band1")))
    ell, lmax = window.values, window.values[-1]
    dust, synchrotron = (dl[2] for dl in foreground_dl(lmax))
    lensing = planck(0, lmax)[2]
    shapes = [lensing, planck(TRUE_R, lmax)[2] - lensing, dust, synchrotron]
    shapes.append(CORRELATION * np.sqrt(dust * synchrotron))
    binned = (np.array(shapes)[:, ell] * 2 * np.pi / (ell * (ell + 1))) @ window.weight
    design = np.zeros((len(spectra.mean), len(shapes)))
    for pair in spectra.get_tracer_combinations():
        a, b = (seds(spectra.tracers[name].nu[1]) for name in pair)
        scaling = [1, *(a * b), a[1] * b[2] + a[2] * b[1]]
        design[spectra.indices("cl_bb", pair)] = binned.T * scaling
    factor = np.linalg.cholesky(spectra.covariance.dense)
    data, design = (
        np.linalg.solve(factor, x) for x in (spectra.mean - design[:, 0], design[:, 1:])
    )
    best, (chi2,), *_ = np.linalg.lstsq(design, data)
    errors = np.sqrt(np.linalg.inv(design.T @ design).diagonal())
    return best, errors, chi2 / (len(data) - len(best))


@pytest.mark.slow
@pytest.mark.parametrize(("count", "splits", "patch"), [(30, 1, False), (15, 2, True)])
def test_a_fit_is_unbiased_and_its_errors_and_chi2_are_right(written, planck, count, splits, patch):
    fits = []
    for seed in range(count):
        options = observed(planck(TRUE_R), 8, seed=seed, splits=splits, correlation=CORRELATION)
        fits.append(
            fitted(written(options | ({"mask": patch_mask(8, 0.2)} if patch else {})), planck)
        )
    best, errors, chi2 = map(np.array, zip(*fits, strict=True))
    pulls = (best - 1) / np.sqrt(np.mean(errors**2, axis=0))
    assert np.abs(pulls.mean(axis=0)).max() < 3.5 / np.sqrt(count)
    assert np.abs(pulls.std(axis=0) - 1).max() < 3.5 / np.sqrt(2 * count)
    assert abs(chi2.mean() - 1) < 3.5 * chi2.std() / np.sqrt(count)


def test_the_covariance_does_not_follow_the_measured_cmb(written, planck):
    options = observed(planck(TRUE_R), 4)
    other = observed(planck(300 * TRUE_R), 4)
    first, second = written(options), written(other)
    errors = np.sqrt(first.covariance.dense.diagonal())
    assert np.abs((first.mean - second.mean) / errors).max() > 3
    np.testing.assert_allclose(np.sqrt(second.covariance.dense.diagonal()), errors, rtol=1e-3)


@pytest.mark.slow
def test_the_iterative_route_and_noise_simulations_agree_with_the_dense_route(written, planck):
    """Each has its own few draws, whose scatter sets the tolerances."""
    options, rng = observed(planck(TRUE_R), 8), np.random.default_rng(0)
    expected = written(options)
    errors = np.sqrt(expected.covariance.dense.diagonal())
    simulated = [
        entry | {"noise_simulations": pixel_rms(depth, 8) * rng.normal(size=(60, 2, 768))}
        for entry, (_, depth) in zip(options["channels"], FIVE, strict=True)
    ]
    for changes in ({"route": "iterative"}, {"channels": simulated}):
        spectra = written(options | changes)
        assert np.abs((spectra.mean - expected.mean) / errors).max() < 0.5
        np.testing.assert_allclose(np.sqrt(spectra.covariance.dense.diagonal()), errors, rtol=0.25)


def test_the_covariance_has_an_inverse_under_bright_foregrounds(written, planck):
    bands = [(nu, depth / 100) for nu, depth in FIVE]
    covariance = written(observed(planck(TRUE_R), 4, bands)).covariance.dense
    errors = np.sqrt(covariance.diagonal())
    assert np.linalg.eigvalsh(covariance / np.outer(errors, errors))[0] > 1e-15


def test_ten_bands_have_names_that_sort_by_frequency(written, planck):
    bands = [(nu, 10.0) for nu in np.geomspace(400, 30, 10)]
    spectra = written(observed(planck(TRUE_R), 4, bands) | {"bins": 10})
    names = sorted(spectra.tracers)
    assert (names[0], names[-1]) == ("band01", "band10")
    assert (np.diff([spectra.tracers[name].nu[1] for name in names]) > 0).all()
    assert spectra.get_tracer_combinations("cl_bb") == list(combinations_with_replacement(names, 2))
