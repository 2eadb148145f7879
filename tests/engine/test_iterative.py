"""The iterative route against the dense ones, and maps that are downgraded."""

import json
import re

import healpy as hp
import hooks
import numpy as np
import pytest
from cobaya.log import LoggedError
from inside import job_of, likelihood_of, posteriors_of
from support import as_matrix, band_mask, patch_mask, pixel_rms, pulls, skies, small_case, toy_dl

import cobaya_eclipse as eclipse
from cobaya_eclipse.engine.iterative import conjugate, gradients, multilevel, operator
from cobaya_eclipse.resolution.averaging import Averaging

NO_LEVELS = {"noise_uK_arcmin": None, "noise_pol_uK_arcmin": None}


@pytest.fixture
def small_block(monkeypatch):
    """So that a small job takes real steps and real probes."""
    monkeypatch.setattr(operator, "DENSE_LMAX", 8)
    monkeypatch.setattr(operator, "WHOLE_ORDER", 0)


@pytest.fixture
def wider_block(small_block, monkeypatch):
    """The exact part ends well inside the dense block, as it does in a real job."""
    monkeypatch.setattr(operator, "DENSE_LMAX", 12)


def awkward(tmp_path, fields):
    rng = np.random.default_rng(0)
    mix = pixel_rms(np.array([3000, 2.5, 2.5]), 8)[:, None] * rng.normal(size=(768, 3, 30)) / 5
    blocks = (mix @ mix.swapaxes(1, 2))[:, [0, 0, 0, 1, 1, 2], [0, 1, 2, 1, 2, 2]].T
    noise = {"noise_map": blocks, "noise_type": "covariance", "noise_units": "uK"}
    more = {
        "noise_spectrum": 1e-6 / (1 + np.arange(33.0)),
        "templates": [rng.normal(size=(3, 768))],
    }
    return small_case(tmp_path, fields, nside=8, bins=5, **NO_LEVELS | noise | more)


def assert_within_stated_error(found, expected):
    scale = np.sqrt(expected["unbinned_variance"].diagonal())
    assert (
        np.abs((found["unbinned_coupled_power"] - expected["unbinned_coupled_power"]) / scale).max()
        < 1e-3
    )
    np.testing.assert_allclose(found["chi2"], expected["chi2"], atol=1e-3)
    error = np.sqrt(expected["covariance"].diagonal())
    gap = (found["dl"] - expected["dl"]) / error
    assert 0 < found["iterative_band"] < 0.15
    assert np.sqrt(np.mean(gap**2)) < 1.5 * found["iterative_band"]
    np.testing.assert_allclose(np.sqrt(found["covariance"].diagonal()), error, rtol=0.08)


@pytest.fixture(params=[False, True], ids=["harmonics", "pixels"])
def either_solver(request, small_block, monkeypatch):
    hooks.solve_in_pixels(monkeypatch, request.param)


@pytest.mark.parametrize("fields", ["T", "EB", "TEB"])
def test_it_gives_the_dense_estimates(fields, tmp_path, either_solver):
    options = awkward(tmp_path, fields)
    assert_within_stated_error(
        eclipse.estimate(**options, route="iterative"), eclipse.estimate(**options)
    )


def test_it_crosses_splits(tmp_path, either_solver):
    options = small_case(tmp_path, nside=8, bins=5)
    maps = [
        skies(toy_dl(16), 8, options["fwhm_arcmin"], (500, 2.5), noise_seed=i) for i in (1, 2, 3)
    ]
    channels = [{"map": one, "split": i} for i, one in enumerate(maps)]
    channels[2] |= {"mask": band_mask(8, 0.2), "noise_uK_arcmin": 3}
    options |= {"map": None, "channels": channels}
    assert_within_stated_error(
        eclipse.estimate(**options, route="iterative"), eclipse.estimate(**options)
    )


def test_a_job_within_the_dense_block_is_exact(tmp_path):
    options = small_case(tmp_path, lmax=7)
    found, expected = (
        eclipse.estimate(**options, route="iterative", bins=1),
        eclipse.estimate(**options),
    )
    assert (
        np.abs((found["y"] - expected["y"]) / np.sqrt(expected["fisher"].diagonal())).max() < 1e-3
    )


@pytest.mark.parametrize(
    "changes", [{"exact_lmax": 6}, {"mask": patch_mask(8, -0.2), "ell_range": [5, 16]}]
)
def test_it_gives_the_exact_posterior(changes, tmp_path, planck, either_solver, wider_block):
    options = small_case(tmp_path, nside=8, dl=planck(0.02), count=20, exact_lmax=8) | changes
    found = posteriors_of(options | {"route": "iterative"}, "hybrid")
    exact = posteriors_of(options, "exact")
    gap = (found.quantile(0.5) - exact.quantile(0.5)) / exact.width()
    assert np.sqrt(np.mean(gap**2)) < 0.15
    assert np.median(found.width() / exact.width()) == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("fields", ["T", "EB"])
def test_the_multilevel_term_spares_steps_and_the_error_left_is_known(
    fields, planck, small_block, monkeypatch
):
    mask, dl = band_mask(16), planck(0, 48)
    mask[hp.query_disc(16, [0, 0.6, 0.8], 0.2)] = 0
    options = {"map": skies(dl, 16, 600, (300, 1)), "units": "uK", "mask": mask, "fields": fields}
    options |= {"fwhm_arcmin": 600, "noise_uK_arcmin": 300, "noise_pol_uK_arcmin": 1}
    job = job_of(options | {"pixwin": False, "lmax_signal": 48, "route": "iterative"})
    whole = job.maps.whole
    data, noise = whole.data.maps[0].read(slice(1))[:, 0], operator.NoiseWeight(whole.given[0])
    found = conjugate.ConjugateSolver(noise, job.start).filter(data, 1e-2)
    monkeypatch.setattr(multilevel, "STRONG_SIGNAL", np.inf)
    plain = conjugate.ConjugateSolver(noise, job.start)
    assert found.steps < 0.6 * plain.filter(data, 1e-2).steps
    assert 0 < found.chi2 - plain.filter(data, 1e-6).chi2 < 2 * found.error


@pytest.mark.slow
def test_the_control_cuts_the_error_on_a_patch_and_adds_no_bias(tmp_path, small_block, monkeypatch):
    hits = 1.1 + hp.pix2vec(16, np.arange(3072))[1]
    noise = {"noise_map": hits, "noise_type": "hits", "noise_pol_uK_arcmin": 30}
    options = small_case(tmp_path, nside=16, mask=patch_mask(16, 0.4), bins=10, **noise)
    job = job_of(options | {"route": "iterative"})
    exact = job_of(options).products(job.start).statistics
    scale, gaps = np.sqrt(exact.fisher.diagonal()), []
    for controlled in (True, False):
        hooks.change_effort(monkeypatch, rounds=(4, 4), controlled=controlled)
        found = job_of(options | {"route": "iterative"}).products(job.start)
        means = [
            one.noise_bias + one.fisher @ found.vector(job.start)
            for one in (found.statistics, exact)
        ]
        gaps.append(np.sqrt(np.mean(((means[0] - means[1]) / scale) ** 2)))
        assert gaps[-1] < 1.35 * found.errors["band"]
    assert gaps[0] < 0.6 * gaps[1]


def strong_above_the_block(tmp_path, planck, fields, count):
    """A narrow beam, so that E far above the dense block leaks in at the mask's edge."""
    dl = planck(0, 24)
    maps, beam = skies(dl, 8, 200, (3000, 2.5), count), {"fwhm_arcmin": 200, "lmax_signal": 24}
    options = small_case(tmp_path, fields, 8, dl, map=maps, exact_lmax=7, lmax=24, **beam)
    return options | {"noise_uK_arcmin": 3000}


def test_upper_limits_hold_with_strong_signal_above_the_block(
    tmp_path, planck, either_solver, wider_block
):
    options = strong_above_the_block(tmp_path, planck, "EB", 20)
    found = posteriors_of(options | {"route": "iterative"}, "hybrid")
    ratio = found.quantile(0.95) / posteriors_of(options, "hybrid").quantile(0.95)
    assert np.median(ratio) == pytest.approx(1, abs=0.04)  # the bare block gives 0.66


@pytest.mark.slow
def test_the_corrected_low_block_serves_correlated_fields(
    tmp_path, planck, either_solver, wider_block
):
    options = strong_above_the_block(tmp_path, planck, "TEB", 5)
    forms = [
        likelihood_of(options | own, "hybrid").of_sky() for own in ({"route": "iterative"}, {})
    ]
    for scale in (0.7, 1.4):
        rows = planck(0.001, 24)
        rows[[1, 3], :8] *= np.array([[scale], [scale**0.5]])
        np.testing.assert_allclose(*(form(as_matrix(rows)) for form in forms), atol=0.25)


@pytest.mark.slow
def test_both_classes_the_refresh_and_a_product(tmp_path, planck, wider_block, caplog):
    options = small_case(
        tmp_path, nside=8, dl=planck(0.02), seed=1, route="iterative", exact_lmax=6
    )
    options |= {"fiducial": None, "cache": tmp_path / "cache"}
    result = eclipse.estimate(**options, iterations=4, refresh_tolerance=0.2)
    dense = eclipse.estimate(**options | {"route": "auto"}, iterations=4, refresh_tolerance=0.2)
    assert result["refresh_history"][-1, 1] == pytest.approx(
        dense["refresh_history"][-1, 1], abs=1e-3
    )
    np.savez(tmp_path / "p.npz", **result, format_version=2)
    points = (0.015, 0.02, 0.03)
    with caplog.at_level("DEBUG", "eclipse"):
        from_maps, saved = (
            eclipse.RLikelihood(options),
            eclipse.RLikelihood({"product": tmp_path / "p.npz"}),
        )
    assert "A pilot pass moves" in caplog.text
    of_cl = eclipse.ClLikelihood(options)
    curve = np.diff([from_maps.logp(r=r) for r in points])
    spectra = [dict(zip(("tt", "ee", "bb"), planck(r, 16), strict=False)) for r in points]
    np.testing.assert_allclose(np.diff([of_cl.loglike(dl) for dl in spectra]), curve, atol=1e-4)
    refreshed = eclipse.RLikelihood(options | {"iterations": 4, "refresh_tolerance": 0.2})
    np.testing.assert_allclose(
        *(np.diff([one.logp(r=r) for r in points]) for one in (saved, refreshed)), atol=1e-6
    )


@pytest.mark.slow
def test_bins_that_magnify_the_probes_errors_draw_a_warning(tmp_path, small_block):
    """They do so wherever bandpowers are used, from the maps or from a product."""
    options = small_case(tmp_path, nside=8, route="iterative", mask=patch_mask(8, 0.5), bins=5)
    wide = eclipse.estimate(**options)
    np.savez(tmp_path / "p.npz", **wide, format_version=2)
    saved = {"product": tmp_path / "p.npz", "bins": 2}

    def warned(warnings):
        return "narrower than the iterative route resolves" in " ".join(warnings)

    narrow = eclipse.estimate(**options | {"bins": 2})["warnings"]
    assert warned(narrow) and not warned(wide["warnings"])
    assert not warned(eclipse.estimate(**options | {"bins": 2, "route": "pixel"})["warnings"])
    assert warned(eclipse.RLikelihood(saved | {"form": "gaussian"}).warnings)
    assert warned(eclipse.ClLikelihood(saved | {"form": "hl"}).warnings)
    assert not warned(eclipse.RLikelihood(saved).warnings)
    advised = json.loads(re.search(r"Set bins: (\[.*?\])", " ".join(narrow))[1])
    assert not warned(eclipse.estimate(**options | {"bins": advised})["warnings"])


def test_a_stopped_job_keeps_its_solves(tmp_path, small_block, monkeypatch):
    options = small_case(tmp_path, nside=8, route="iterative", cache=tmp_path / "cache")
    calls, apply = [], conjugate.ConjugateSolver.apply

    def counted(*arguments):
        calls.append(1)
        if len(calls) == 21:
            raise KeyboardInterrupt
        return apply(*arguments)

    monkeypatch.setattr(conjugate.ConjugateSolver, "apply", counted)
    with pytest.raises(KeyboardInterrupt):
        eclipse.estimate(**options)
    resumed = eclipse.estimate(**options)
    assert len(calls) <= resumed["iterative_solves"] + 2
    np.testing.assert_array_equal(
        resumed["dl"], eclipse.estimate(**options | {"cache": False})["dl"]
    )


def test_what_it_cannot_do_is_refused(tmp_path, small_block, monkeypatch):
    options = small_case(tmp_path, nside=8, route="iterative")
    with pytest.raises(LoggedError, match="forms no matrix"):
        eclipse.RLikelihood(options | {"form": "exact"})
    with pytest.raises(eclipse.EclipseError, match="needs noise in every pixel"):
        eclipse.estimate(**options | {"noise_pol_uK_arcmin": 0})
    monkeypatch.setattr(gradients, "MOST_STEPS", 3)
    with pytest.raises(eclipse.EclipseError, match="did not converge"):
        eclipse.estimate(**options)


def test_averaging_turns_no_e_into_b():
    alm = np.zeros((3, hp.Alm.getsize(8)), complex)
    alm[1, hp.Alm.getidx(8, 4, 2)] = 1  # strong at the poles, where meridians turn
    high, low = (hp.alm2map(alm, nside)[1:] for nside in (128, 32))
    carried = np.abs(Averaging(128, 32).polarisation(high, np.arange(12 * 32**2)) - low).max()
    assert carried < 0.1 * np.abs(hp.ud_grade(high, 32) - low).max()


@pytest.mark.slow
@pytest.mark.parametrize(("fwhm", "smooths"), [(1100.0, False), (200.0, True)])
def test_a_map_that_is_downgraded_stays_unbiased(
    fwhm, smooths, tmp_path, planck, monkeypatch, caplog
):
    hooks.downgrade_to(monkeypatch, 8, above=16)
    dl, mask = planck(0.01, 95), band_mask(32, 0.1)
    mask[hp.query_disc(32, [0, 0.6, 0.8], 0.05)] = 0
    hits = 2 + hp.pix2vec(32, np.arange(len(mask)))[0]
    rms = pixel_rms(10, 32) * np.sqrt(hits[mask > 0].mean() / hits)
    maps = skies(dl, 32, fwhm, (0, 0), 300)[:, 1:] + 1e3 * (1 - mask)
    maps += rms * np.random.default_rng(1).normal(size=maps.shape)
    options = {
        "units": "uK",
        "fwhm_arcmin": fwhm,
        "pixwin": False,
        "lmax": 11,
        "bins": 2,
        "cache": False,
    }
    noise = {"noise_uK_arcmin": 10, "noise_map": hits, "noise_type": "hits"}
    with caplog.at_level("DEBUG", "eclipse"):
        result = eclipse.estimate(map=maps, mask=mask, fiducial_r=0.01, **options, **noise)
    assert "Working at Nside 8" in caplog.text
    assert ("after a smoothing" in caplog.text) == smooths
    found = pulls(result, dl)
    assert np.abs(found.mean(axis=0)).max() < 0.25
    assert found.std() == pytest.approx(1, abs=0.05)
    assert result["chi2"].mean() / result["chi2_dof"] == pytest.approx(1, abs=0.03)


@pytest.mark.slow
def test_plan_chooses_for_a_large_map():
    found = eclipse.plan(nside=512, fwhm_arcmin=30, noise_uK_arcmin=2.5)
    assert (found.routes, found.nside, found.lmax) == (["iterative"], 256, 300)
    assert found.memory_gb < 4


@pytest.mark.slow
def test_prepare_fills_holes_and_stays_unbiased(planck):
    dl, mask, rng = planck(0.01, 64), band_mask(32, 0.15), np.random.default_rng(0)
    mask[rng.choice(len(mask), 150)] = 0
    maps = skies(dl, 32, 500, (0, 5), 150)[:, 1:] + 1e3 * (1 - mask)
    instrument = {"fwhm_arcmin": 500, "noise_uK_arcmin": 5, "pixwin": False, "fiducial_r": 0.01}
    low = eclipse.prepare(nside=8, map=maps, mask=mask, units="uK", **instrument)
    assert low.masks[1].mean() > 0.7 * mask.mean()
    found = pulls(eclipse.estimate(**low.options, bins=3, cache=False), dl)
    assert np.abs(found.mean(axis=0)).max() < 4 / np.sqrt(150)
    assert found.std() == pytest.approx(1, abs=0.07)
