"""The hybrid and score forms against the exact one, from maps and from a product."""

import numpy as np
import pytest
from cobaya.likelihoods.base_classes import CMBlikes
from cobaya.log import LoggedError
from inside import posteriors_of
from support import NAMES, ROOT, patch_mask, skies, small_case, toy_dl, write_input

from cobaya_eclipse import ClLikelihood, RLikelihood, estimate, validate
from cobaya_eclipse.cli.main import main


def theory(dl):
    return dict(zip(NAMES, dl, strict=True))


def steps(options, spectra):
    like = ClLikelihood(options)
    return np.diff([like.loglike(theory(dl)) for dl in spectra])


@pytest.mark.parametrize("route", ["harmonic", "pixel"])
@pytest.mark.parametrize("fields", ["T", "EB", "TEB"])
def test_the_hybrid_is_exact_at_its_low_multipoles(fields, route, tmp_path, planck):
    template = np.random.default_rng(0).normal(size=(3, 192))
    changes = {"route": route, "templates": [template], "lmax": 7, "fiducial_te": route == "pixel"}
    options = small_case(tmp_path, fields, dl=planck(0.05, 16), seed=3, **changes)
    fiducial = planck(0.05, 8) * [[1], [1], [1], [route == "pixel"]]
    spectra = [
        np.where(np.arange(9) <= 5, dl, fiducial)
        for dl in (fiducial, planck(0, 8), 1.5 * planck(0.3, 8))
    ]
    expected = steps(options | {"form": "exact"}, spectra)
    np.testing.assert_allclose(steps(options | {"exact_lmax": 8}, spectra), expected, atol=1e-5)
    np.testing.assert_allclose(
        steps(options | {"exact_lmax": 5}, spectra), expected, atol=0.03, rtol=0.01
    )


def test_the_score_form_is_exact_on_the_full_sky(tmp_path, planck):
    changes = {"mask": None, "lmax": 6, "lmax_signal": 6, "marginalise_monopole_dipole": False}
    options = small_case(tmp_path, "TEB", nside=16, dl=planck(0.01), **changes)
    options["map"] = skies(planck(0.01, 6), 16, options["fwhm_arcmin"], (500, 2.5))
    spectra = planck(0.01, 6), 1.5 * toy_dl(6, 0.1), planck(0.001, 6)
    score, exact = (steps(options | {"form": form}, spectra) for form in ("score", "exact"))
    np.testing.assert_allclose(score, exact, rtol=3e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "shift", "ratio"),
    [
        ({}, 0.05, 0.02),
        (
            {"mask": patch_mask(8, 0.7), "fiducial_r": 0.1, "exact_lmax": 14},
            0.1,
            0.04,
        ),  # F is singular here
        ({"ell_range": [4, 14], "exact_lmax": 12}, 0.1, 0.04),
    ],
)
def test_the_hybrid_gives_the_exact_posterior_of_r(changes, shift, ratio, tmp_path, planck):
    options = small_case(tmp_path, nside=8, dl=planck(0.01), count=30, exact_lmax=11)
    options |= {"fiducial": None} | changes
    hybrid, exact = (posteriors_of(options, form) for form in ("hybrid", "exact"))
    gap = (hybrid.quantile(0.5) - exact.quantile(0.5)) / exact.width()
    assert 0 < np.sqrt(np.mean(gap**2)) < shift
    assert np.median(hybrid.quantile(0.95) / exact.quantile(0.95)) == pytest.approx(1, abs=ratio)


@pytest.mark.parametrize("changes", [{}, {"ell_range": [4, 16]}, {"fields": "TEB"}])
def test_a_product_carries_the_hybrid(changes, tmp_path, planck, caplog):
    options = small_case(
        tmp_path, nside=8, dl=planck(0.02), bins=3, exact_lmax=12, seed=1, **changes
    )
    path = tmp_path / "out.npz"
    assert main(["estimate", write_input(tmp_path, options), "--out", str(path)]) == 0
    given = {"product": str(path), "ell_range": options.get("ell_range")}
    with caplog.at_level("DEBUG", "eclipse"):
        likelihoods = RLikelihood(given), RLikelihood(options)
    curves = [np.diff([one.logp(r=r) for r in (0.01, 0.02, 0.04)]) for one in likelihoods]
    assert caplog.text.count("Using form: hybrid") == 2
    np.testing.assert_allclose(*curves, atol=0.02)
    with pytest.raises(LoggedError, match="made for an ell_range from"):
        RLikelihood(given | {"ell_range": [6, 16], "form": "hybrid"})
    with pytest.raises(LoggedError, match="exact only up to l = 12"):
        RLikelihood(given | {"exact_lmax": 14})


def test_maps_move_a_far_fiducial_and_a_product_warns(tmp_path, planck, caplog):
    options = small_case(tmp_path, nside=8, dl=planck(0.05), exact_lmax=8) | {"fiducial": None}
    np.savez(tmp_path / "out.npz", **estimate(**options, fiducial_r=0), format_version=2)
    with caplog.at_level("DEBUG", "eclipse"):
        RLikelihood(options)
    assert "so it moves to r = " in caplog.text
    assert "cannot move" not in caplog.text
    RLikelihood({"product": tmp_path / "out.npz"})
    assert "cannot move" in caplog.text


def test_a_product_of_format_1_keeps_its_forms(caplog):
    given = {"product": ROOT / "tests" / "data" / "format_1.npz"}
    with caplog.at_level("DEBUG", "eclipse"):
        ClLikelihood(given)
    assert "Using form: hl" in caplog.text
    with pytest.raises(LoggedError, match="lacks its expansion"):
        ClLikelihood(given | {"form": "hybrid"})


def test_hl_is_cobayas_transform_where_estimates_are_positive(tmp_path):
    options = small_case(tmp_path, mask=None)
    result, dl = estimate(**options), toy_dl(8, r=0.03)

    def matrices(ee, bb, eb):
        return np.array([[ee, eb], [eb, bb]]).T.copy()

    offset = matrices(*np.linalg.solve(result["fisher"], result["noise_bias"]).reshape(3, -1))
    hats = matrices(*result["dl"].reshape(3, -1)) + offset
    assert np.linalg.eigvalsh(hats).min() > 0
    model, fiducial = (matrices(d[1, 2:], d[2, 2:], 0 * d[1, 2:]) + offset for d in (dl, toy_dl(8)))
    for one, hat, (values, vectors) in zip(model, hats, map(np.linalg.eigh, fiducial), strict=True):
        CMBlikes.transform(one, hat, vectors * np.sqrt(values) @ vectors.T)
    x = model[:, [0, 1, 0], [0, 1, 1]].T.ravel()
    found = -2 * ClLikelihood(options | {"form": "hl"}).loglike(theory(dl))
    assert found == pytest.approx(x @ result["fisher"] @ x, rel=1e-6)


@pytest.mark.slow
def test_validate_covers_the_hybrid_and_tau(tmp_path, planck):
    options = small_case(tmp_path, dl=planck(0.05, 16), exact_lmax=6) | {"fiducial": None}
    found = validate(**options, fiducial_r=0.05, skies=200, tau=0.05430842)
    assert found.r.form == found.tau.form == "hybrid"
    assert 0.91 < found.r.coverage() < 0.99
    assert 0.91 < found.tau.coverage() < 0.99
    assert found.tau.estimates.std() == pytest.approx(found.tau.error, rel=0.2)
