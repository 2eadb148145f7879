"""The solver for small patches, against the dense definition and the pixel route."""

import hooks
import numpy as np
import pytest
from inside import job_of, plan_of
from plain_sky import camb_cl, instrument, noise, sky
from scipy import sparse
from support import patch_mask

import cobaya_eclipse as eclipse
from cobaya_eclipse.engine.basis import Basis
from cobaya_eclipse.engine.correlations import Correlations
from cobaya_eclipse.engine.indexing import Modes, Pixels
from cobaya_eclipse.engine.instrument import Instrument
from cobaya_eclipse.engine.iterative.operator import NoiseWeight
from cobaya_eclipse.engine.iterative.patch import PatchSolver
from cobaya_eclipse.pipeline.features import Feature


@pytest.mark.parametrize("fields", ["T", "EB", "TEB"])
def test_correlation_functions_give_the_covariance_and_its_transpose(fields):
    rng, width = np.random.default_rng(0), len(fields)
    kept = np.r_[:25, 167:192]  # two caps, in which some pixels are antipodes
    pixels, modes = Pixels(4, fields, (kept,) * width), Modes(fields, 2, 11)
    mix = rng.normal(size=(12, width, width))
    cl = mix @ mix.mT
    y = Basis(pixels, modes).synthesise(np.eye(modes.size))[pixels.sites.ravel()]
    correlations, sites = Correlations(pixels, cl), np.arange(50)
    expected = y @ modes.times(cl, y.T)
    np.testing.assert_allclose(correlations.between(sites), expected, atol=1e-7 * expected.max())
    g = np.cov(rng.normal(size=(len(y), 20)))
    blocks = np.einsum("ifig->ifg", (y.T @ g @ y).reshape(modes.count, width, modes.count, width))
    sums = np.array([blocks[modes.ell == ell].sum(axis=0) for ell in range(12)])
    found = correlations.traces(correlations.moments(sites, g))
    np.testing.assert_allclose(found, sums, atol=1e-7 * sums.max())


def deep_case(level, **changes):
    """T, Q and U on 12% of the sky, with other pixels for T, and a template that couples them."""
    rng = np.random.default_rng(2)
    template = rng.normal(size=(3, 12 * 16**2))
    maps = sky(1, nside=16, stokes=slice(3)) + noise(2, nside=16, level=level, stokes=3)
    options = instrument(16, map=maps + 1e4 * template, fields="TEB", noise_uK_arcmin=level)
    masks = {"mask": patch_mask(16, 0.75), "mask_pol": patch_mask(16, 0.78)}
    return options | masks | {"templates": [template], "bins": 16, "lmax_signal": 64} | changes


@pytest.mark.slow
@pytest.mark.parametrize(("lmin", "level"), [(2, 12.0), (8, 0.4)], ids=["single", "double"])
def test_each_precision_holds_at_its_greatest_signal_to_noise_ratio(lmin, level, monkeypatch):
    hooks.solve_in_pixels(monkeypatch)
    hooks.use_probes(monkeypatch, 12)
    options = deep_case(level, ell_range=[lmin, 32], cache=False)
    assert plan_of(options | {"route": "iterative"}).measurement.in_pixels
    assert not plan_of(deep_case(0.1, route="iterative")).measurement.in_pixels
    jobs = [job_of(options | {"route": route}) for route in ("iterative", "pixel")]
    found, dense = (job.source.selected_products(job.start).statistics for job in jobs)
    used = np.tile(np.arange(2, 33) >= lmin, 6)
    errors = np.sqrt(dense.fisher.diagonal()[used])
    assert np.abs((found.coupled_power - dense.coupled_power)[0, used] / errors).max() < 2e-3
    np.testing.assert_allclose(found.chi2, dense.chi2, atol=0.01)


def test_a_small_patch_takes_this_solver_and_the_whole_sky_does_not():
    def measurement(mask, command=Feature.LIKELIHOOD, **changes):
        options = instrument(64, map=np.ones((2, len(mask))), mask=mask, fwhm_arcmin=132, bins=None)
        return plan_of(options | {"noise_uK_arcmin": 1} | changes, command).measurement

    patch = patch_mask(64, 0.83)
    assert measurement(patch).in_pixels
    assert measurement(patch, Feature.ESTIMATE).in_pixels
    assert measurement(patch, Feature.ESTIMATE, bins=10).routes == ["pixel"]
    assert not measurement(np.ones_like(patch), noise_uK_arcmin=5).in_pixels


@pytest.mark.parametrize("kind", [eclipse.RLikelihood, eclipse.ClLikelihood])
def test_a_pilot_pass_spares_the_second_dense_one(kind, monkeypatch, caplog):
    maps = sky(3, cl=camb_cl(0.05), nside=8) + noise(4, nside=8)
    options = instrument(8, map=maps, fiducial_r=0, form="hybrid", exact_lmax=8, cache=False)
    passes, curves = [], []
    for _ in range(2):
        caplog.clear()
        with caplog.at_level("DEBUG", "eclipse"):
            likelihood = kind(options)
            if kind is eclipse.RLikelihood:
                curves.append([likelihood.logp(r=r) for r in (0.04, 0.05, 0.06)])
            else:
                curves.append([likelihood.loglike(as_dl(camb_cl(r))) for r in (0.04, 0.05, 0.06)])
        passes.append(caplog.text.count("Computing y and F"))
        hooks.pilot_dense_passes(monkeypatch)
    assert passes[0] > passes[1] == 1
    np.testing.assert_allclose(*np.diff(curves), atol=0.05)


def as_dl(cl):
    ell = np.arange(cl.shape[1])
    return dict(zip(("tt", "ee", "bb", "te"), cl * ell * (ell + 1) / (2 * np.pi), strict=True))


def test_the_stated_error_holds_where_large_pure_b_modes_are_slow():
    """With no lensing and little noise, the residual shows only 2% of the error in those modes."""
    kept = np.flatnonzero(patch_mask(32, 0.75))
    pixels, ell = Pixels(32, "EB", (kept, kept)), np.arange(111)
    beam = np.exp(-((ell / 70) ** 2))[:, None] * [1, 1]
    dl = np.zeros((111, 2, 2))
    dl[2:, 0, 0] = 1e-3 * ell[2:] ** 2
    noise, templates = 1e-5 * sparse.eye_array(pixels.size).tocsr(), np.zeros((pixels.size, 0))
    described = Instrument(pixels, beam, noise, 0 * dl, templates)
    sites = pixels.sites.ravel()
    covariance = Correlations(pixels, described.observed(dl)).between(np.arange(len(kept)))
    factor = np.linalg.cholesky(covariance + 1e-5 * np.eye(pixels.size))
    white, data = np.random.default_rng(5).normal(size=pixels.size), np.zeros(pixels.size)
    data[sites] = factor @ white
    found = PatchSolver(NoiseWeight(described), dl).filter(data, 0.3)
    assert 0 < white @ white - found.chi2 < found.error < 0.3
