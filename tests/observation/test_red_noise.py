"""1/f noise by its knee and slope, which follows the hits."""

import healpy as hp
import hooks
import numpy as np
import pytest
from ground_sky import R, hits, mask, noise, one_band, shared
from inside import posteriors_of
from plain_sky import camb_cl, instrument, said, sky
from plain_sky import noise as white_noise
from support import assert_same_result, pulls

import cobaya_eclipse as eclipse

ELL = np.arange(200)
KNEE = {"noise_knee": 10, "noise_slope": -2.5}


def true_dl():
    return camb_cl(R)[:, :200] * ELL * (ELL + 1) / (2 * np.pi)


def test_with_even_noise_it_is_a_noise_spectrum():
    options, cl = instrument(map=sky(0) + white_noise(1), lmax_signal=16), np.zeros(17)
    cl[2:12] = np.radians(4 / 60) ** 2 * (ELL[2:12] / 10) ** -2.5
    assert_same_result(
        eclipse.estimate(**options, **KNEE), eclipse.estimate(**options, noise_spectrum=cl)
    )


def test_t_has_its_own_knee():
    maps = sky(0, stokes=slice(3)) + white_noise(1, stokes=3)
    options, cl = instrument(map=maps, fields="TEB", lmax_signal=16), np.zeros((17, 3))
    cl[2:12, 0] = np.radians(4 / 60) ** 2 * (ELL[2:12] / 300) ** -3.0
    stated = eclipse.estimate(**options, noise_knee=[300, 0], noise_slope=-3)
    assert_same_result(stated, eclipse.estimate(**options, noise_spectrum=cl))


@pytest.mark.parametrize("stated", [{"noise_knee": 10}, {"noise_slope": -2}])
def test_a_knee_and_a_slope_go_together(stated):
    with pytest.raises(eclipse.EclipseError, match=r"noise_(knee|slope) needs noise_(slope|knee)"):
        eclipse.estimate(**instrument(map=sky(0), **stated))


def test_simulate_draws_it():
    """Its power is that of healpy's noise, in a shallow and in a deep part of the sky."""
    options = shared(8) | KNEE | {"noise_uK_arcmin": 1e4, "fwhm_arcmin": 1000}
    np.random.seed(0)
    theirs = np.array([noise(8, 1e4, 10, -2.5) for _ in range(300)])
    for part in ((mask(8) > 0) & (hits(8) < 0.4), hits(8) > 0.8):
        powers = [
            np.mean(
                [hp.anafast([0 * m[0], *np.where(part, m, 0)], iter=0)[1:3] for m in maps], (0, 1)
            )
            for maps in (eclipse.simulate(skies=300, **options).maps, theirs)
        ]
        bands = np.add.reduceat(powers, [2, 6, 12], axis=1)
        np.testing.assert_allclose(*bands, rtol=0.12)


@pytest.mark.parametrize(
    ("way", "splits"),
    [
        ("whole", 1),
        ("isotropic", 1),
        pytest.param("whole", 2, marks=pytest.mark.slow),
        pytest.param("isotropic", 2, marks=pytest.mark.slow),
        pytest.param("iterative", 1, marks=pytest.mark.slow),
    ],
)
def test_the_bias_and_the_errors_are_those_of_the_true_noise(way, splits, monkeypatch):
    nside, count = (16 if way == "iterative" else 8), 400
    options = one_band(nside, 1, count, level=8, knee=2 * nside, splits=splits)
    if way == "isotropic":
        hooks.approximate_red_noise(monkeypatch)
    elif way == "iterative":
        hooks.use_probes(monkeypatch, 12)
        options["route"] = "iterative"
    result = eclipse.estimate(**options)
    found = pulls(result, true_dl())
    assert ("rough_weights" in result) == (way != "whole") and not said(result)
    assert np.abs(found.mean(axis=0)).max() < 0.25
    # The approximation's errors are found patch by patch, which errs on the wide side at low l.
    least = 0.88 if way == "whole" else 0.78
    assert least < found.std(axis=0).min() < found.std(axis=0).max() < 1.13


def test_taking_it_as_an_even_spectrum_would_fail_that():
    options = one_band(8, 1, 400, level=8, knee=16)
    cl = np.radians(8 / 60) ** 2 * (np.maximum(ELL, 1) / 16) ** -2.5
    result = eclipse.estimate(
        **options | {"noise_knee": None, "noise_slope": None}, noise_spectrum=cl
    )
    assert np.abs(pulls(result, true_dl()).mean(axis=0)).max() > 0.75


@pytest.mark.slow
def test_the_isotropic_approximation_gives_an_honest_r(monkeypatch):
    hooks.approximate_red_noise(monkeypatch)
    ranks = posteriors_of(one_band(16, 2, 400, level=2, knee=16), "score").rank(R)
    assert abs(ranks.mean() - 0.5) < 0.08
    assert 0.92 < np.mean(np.abs(ranks - 0.5) < 0.475) < 0.98


@pytest.mark.slow
def test_both_classes_a_product_and_validate_agree(monkeypatch, tmp_path):
    hooks.approximate_red_noise(monkeypatch)
    options = one_band(8, 3, 1)
    np.savez(tmp_path / "p.npz", **eclipse.estimate(**options), format_version=2)
    of_r, of_cl = eclipse.RLikelihood(options), eclipse.ClLikelihood(options)
    unmoved = {"form": "hl"}
    saved = eclipse.RLikelihood({"product": tmp_path / "p.npz"} | unmoved)
    spectra = [camb_cl(r)[:, :200] * ELL * (ELL + 1) / (2 * np.pi) for r in (0.01, 0.03)]
    rise = of_r.logp(r=0.03) - of_r.logp(r=0.01)
    assert np.diff([of_cl.loglike({"ee": dl[1], "bb": dl[2]}) for dl in spectra]) == pytest.approx(
        rise, abs=0.05
    )
    # A product cannot move its fiducial, and nor does this form.
    assert saved.logp(r=0.03) == pytest.approx(eclipse.RLikelihood(options | unmoved).logp(r=0.03))
    checked = eclipse.validate(skies=300, **options)
    assert np.abs(checked.pulls.mean(axis=0)).max() < 0.3
    with pytest.raises(eclipse.EclipseError, match=r"only approximate its noise.*Use form: score"):
        eclipse.validate(**options, form="exact")
