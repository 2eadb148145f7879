"""The likelihood forms, the data selection and the nuisance parameters."""

import numpy as np
import pytest
from cobaya.log import LoggedError
from cobaya.model import get_model
from dense import dense_twin
from inside import job_of, likelihood_of, posteriors_of
from scipy.linalg import sqrtm
from support import NAMES, as_matrix, patch_mask, skies, small_case, toy_dl

from cobaya_eclipse import ClLikelihood, EclipseError, estimate
from cobaya_eclipse.pipeline import choice
from cobaya_eclipse.sky.model import NEUTRAL, observed

FORMS = ["gaussian", "hl", "exact", "hybrid", "score"]


def theory(dl):
    return dict(zip(NAMES, dl, strict=True))


def r_model(options, **params):
    likelihood = {"cobaya_eclipse.RLikelihood": options}
    return get_model({"likelihood": likelihood, "params": {"r": {"prior": [-1, 1]}, **params}})


@pytest.mark.parametrize("small", [False, True])
@pytest.mark.parametrize("fields", ["T", "EB", "TEB"])
def test_exact_is_the_dense_pixel_likelihood(fields, small, tmp_path):
    options = small_case(tmp_path, fields, form="exact", lmax=7, lmax_signal=9)
    if small:
        options["mask"] = patch_mask(4, 0.6)
    (dense, x), like = dense_twin(options), ClLikelihood(options)
    found, expected = [], []
    for scale, r in ((1, 0.01), (1.3, 0.1), (0.6, 0)):
        dl = toy_dl(9)
        dl[:, :8] = scale * toy_dl(7, r)
        found.append(like.loglike(theory(dl)))
        expected.append(dense.loglike(as_matrix(dl, fields), x))
    np.testing.assert_allclose(np.diff(found), np.diff(expected), atol=1e-5, rtol=0)


@pytest.mark.parametrize("small", [False, True])
@pytest.mark.parametrize("fields", ["EB", "TEB"])
def test_exact_in_r_is_the_dense_pixel_likelihood(fields, small, tmp_path, planck):
    options = small_case(tmp_path, fields, dl=planck(0.02, 16), lmax=7, lmax_signal=9)
    if small:
        options["mask"] = patch_mask(4, 0.6)
    (dense, x), model = dense_twin(options), r_model(options)
    found, expected = [], []
    for r in (0, 0.004, 0.3):
        dl = planck(r, 9)
        found.append(model.loglike({"r": r}, return_derived=False))
        expected.append(dense.loglike(as_matrix(dl, fields), x))
    np.testing.assert_allclose(np.diff(found), np.diff(expected), atol=1e-5, rtol=0)
    assert model.loglike({"r": -0.5}, return_derived=False) == -np.inf


@pytest.mark.parametrize("bins", [None, 3])
def test_gaussian_is_the_chi2_of_the_marginal_estimates(bins, tmp_path):
    options, dl = small_case(tmp_path, bins=bins), toy_dl(8, r=0.03)
    result = estimate(**options)
    model = np.r_[toy_dl(8)[1, 2:], dl[2, 2:], np.zeros(7)]
    gap, count = result["dl"][0] - result["windows"] @ model, len(result["ell"])
    for spectra, part in ((None, slice(None)), (["BB"], slice(count, 2 * count))):
        expected = gap[part] @ np.linalg.solve(result["covariance"][part, part], gap[part])
        like = ClLikelihood(options | {"form": "gaussian", "spectra": spectra})
        assert -2 * like.loglike(theory(dl)) == pytest.approx(expected, rel=1e-8)


def test_hl_is_the_published_formula_at_negative_estimates(tmp_path):
    options, dl = small_case(tmp_path, seed=0), toy_dl(8, r=0.03)
    result = estimate(**options)

    def matrices(vector):
        ee, bb, eb = vector.reshape(3, -1)
        return np.array([[ee, eb], [eb, bb]]).T

    offset = matrices(np.linalg.solve(result["fisher"], result["noise_bias"]))
    assert np.linalg.eigvalsh(offset).min() > 0
    x, least = [], np.inf
    for hat, model, fiducial in zip(
        *(
            m + offset
            for m in (
                matrices(result["dl"][0]),
                as_matrix(dl, "EB")[2:],
                as_matrix(toy_dl(8), "EB")[2:],
            )
        ),
        strict=True,
    ):
        inverse = np.linalg.inv(sqrtm(model))
        d, u = np.linalg.eigh(inverse @ hat @ inverse)
        g = np.sign(d) * np.sign(abs(d) - 1) * np.sqrt(2 * (abs(d) - np.log(abs(d)) - 1))
        x.append((sqrtm(fiducial) @ u @ np.diag(g) @ u.T @ sqrtm(fiducial))[[0, 1, 0], [0, 1, 1]])
        least = min(least, d.min())
    assert least < 0
    x, like = np.ravel(x, order="F"), ClLikelihood(options | {"form": "hl"})
    assert -2 * like.loglike(theory(dl)) == pytest.approx(x @ result["fisher"] @ x, rel=1e-7)
    curve = [like.loglike(theory(toy_dl(8, r))) for r in np.geomspace(1e-3, 1, 300)]
    assert np.abs(np.diff(curve, 2)).max() < 0.1 * np.abs(np.diff(curve)).max()


def test_hl_is_exact_on_the_full_sky(tmp_path):
    options = small_case(
        tmp_path,
        "TEB",
        nside=16,
        mask=None,
        lmax=6,
        lmax_signal=6,
        marginalise_monopole_dipole=False,
    )
    options["map"] = skies(toy_dl(6), 16, options["fwhm_arcmin"], (500, 2.5))
    steps = []
    for form in ("hl", "exact"):
        like = ClLikelihood(options | {"form": form})
        steps.append(like.loglike(theory(1.5 * toy_dl(6, 0.1))) - like.loglike(theory(toy_dl(6))))
    assert steps[0] == pytest.approx(steps[1], rel=2e-3)


@pytest.mark.parametrize("form", FORMS)
def test_a_singular_fisher_matrix_still_gives_a_likelihood(form, tmp_path):
    like = ClLikelihood(small_case(tmp_path, nside=8, mask=patch_mask(8, 0.88), form=form))
    near, far = (like.loglike(theory(scale * toy_dl(16))) for scale in (1, 8))
    assert np.isfinite(far)
    assert near > far + 3


@pytest.mark.parametrize("form", FORMS)
def test_theory_outside_the_selection_has_no_effect(form, tmp_path):
    like = ClLikelihood(small_case(tmp_path, form=form, spectra=["BB"], ell_range=[3, 6]))
    dl, outside, inside = toy_dl(8), 2 * toy_dl(8), toy_dl(8)
    outside[2, 3:7] = dl[2, 3:7]
    inside[2, 6] *= 2
    assert (
        like.loglike({"bb": outside[2]}) == like.loglike(theory(dl)) != like.loglike(theory(inside))
    )


@pytest.mark.parametrize(
    ("changes", "form"),
    [
        ({}, "exact"),
        ({"map2": np.ones((3, 192))}, "score"),
        ({"fields": "TEB", "spectra": ["EE"]}, "hl"),
    ],
)
def test_the_default_form_is_logged(changes, form, tmp_path, caplog):
    with caplog.at_level("INFO"):
        assert np.isfinite(ClLikelihood(small_case(tmp_path, **changes)).loglike(theory(toy_dl())))
    assert f", form: {form}." in caplog.text


def test_exact_gives_way_where_it_costs_too_much(tmp_path):
    for nside, forms in ((16, ["exact", "hybrid"]), (32, ["hybrid", "hybrid"])):
        job = job_of(small_case(tmp_path, nside=nside))
        assert [choice.choose(job, only_r)[0] for only_r in (True, False)] == forms


def test_exact_is_refused_past_the_limit_of_lapack(tmp_path):
    job = job_of(small_case(tmp_path, nside=64, form="exact"))
    with pytest.raises(EclipseError, match="order 33,274 is past"):
        choice.choose(job, only_r=True)


def test_exact_is_refused_for_cross_spectra(tmp_path):
    with pytest.raises(LoggedError, match="cross-spectrum has no pixel likelihood"):
        ClLikelihood(small_case(tmp_path, map2=np.ones((3, 192)), form="exact")).loglike(
            theory(toy_dl())
        )


@pytest.mark.parametrize(("fiducial_r", "warns"), [(0.0, True), (0.05, False)])
def test_gaussian_warns_of_a_far_fiducial(fiducial_r, warns, tmp_path, planck, caplog):
    options = small_case(tmp_path, nside=8, dl=planck(0.05), form="gaussian")
    with caplog.at_level("INFO"):
        r_model(options | {"fiducial": None, "fiducial_r": fiducial_r})
    assert ("lies far from what the data prefer" in caplog.text) == warns
    assert "best fit r = " in caplog.text


def test_the_default_covers_the_truth_where_gaussian_does_not(tmp_path, planck):
    options = small_case(tmp_path, nside=8, dl=planck(0.01), count=1000) | {"fiducial": None}
    exact, gaussian = (
        posteriors_of(options, form).coverage(0.01, 0.95)
        for form in (choice.choose(job_of(options), only_r=True)[0], "gaussian")
    )
    assert 0.93 <= exact <= 0.97
    assert gaussian < 0.5


@pytest.mark.slow
def test_the_forms_of_cross_spectra_are_honest(tmp_path, planck):
    options = small_case(tmp_path, nside=8, dl=planck(0.01), count=500, seed=5)
    second = skies(planck(0.01, 16), 8, options["fwhm_arcmin"], (500, 2.5), 500, 5, noise_seed=6)
    assert 0.9 < posteriors_of(options | {"map2": second}, "hl").coverage(0.01, 0.95) < 0.99
    default = posteriors_of(options | {"map2": second, "fiducial": None}, "score")
    assert 0.93 < default.coverage(0.01, 0.95) < 0.97


@pytest.mark.parametrize(
    ("name", "truth"),
    [pytest.param("pol_angle", 1.5, marks=pytest.mark.slow), ("calibration", 1.1), ("A_lens", 1.6)],
)
def test_nuisance_parameters_are_recovered(name, truth, tmp_path, planck):
    dl = planck(0, 16)
    dl[2] *= truth if name == "A_lens" else 1
    dl *= truth**2 if name == "calibration" else 1
    options = small_case(tmp_path, nside=8, dl=planck(0))
    angle = truth if name == "pol_angle" else 0
    options["map"] = skies(dl, 8, options["fwhm_arcmin"], (500, 2.5), 400, angle=angle)
    form, base = likelihood_of(options, "exact").of_sky(), as_matrix(planck(0, 16), "EB")
    lensing = base * np.diag([0, 1])
    # Unbiased: the slope of ln L at the truth is zero on average.
    low, high = (form(observed(base, lensing, **{name: truth + d})) for d in (-1e-3, 1e-3))
    assert abs(np.mean(high - low)) < 3.5 * np.std(high - low) / 20
    assert np.mean(high - form(base)) > 0.5

    model = r_model(
        options | {"map": options["map"][:1], "fiducial": None}, **{name: {"prior": [0, 2]}}
    )
    found = [model.loglike({"r": 0, name: truth + d}, return_derived=False) for d in (-1e-3, 1e-3)]
    assert found[1] - found[0] == pytest.approx(high[0] - low[0], abs=1e-6)
    neutral = model.loglike({"r": 0, name: NEUTRAL[name]}, return_derived=False)
    assert found[1] - neutral == pytest.approx(high[0] - form(base)[0], abs=1e-6)


def test_r_hat_is_the_closed_form_of_the_paper(tmp_path, planck):
    options = small_case(tmp_path, dl=planck(0.02, 16))
    job, result = job_of(options), estimate(**options)
    scalar, tensor = (
        np.r_[dl[1:3, 2:].ravel(), np.zeros(7)]
        for dl in (planck(0, 8), planck(1, 8) - planck(0, 8))
    )
    information = tensor @ result["fisher"] @ tensor
    expected = (tensor @ result["y"][0] - tensor @ result["fisher"] @ scalar) / information
    form = job.gaussian(job.products(job.start))
    for best, error in (
        form.amplitude(*job.sky.line(8)),
        likelihood_of(options, "exact").of_r().amplitude(0.02),
    ):
        assert (best[0], error) == pytest.approx((expected, information**-0.5), rel=1e-7)
