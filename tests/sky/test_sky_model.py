"""One sky model behind both likelihoods, r-hat, the refresh, simulate and validate."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import camb
import camb_tables
import healpy as hp
import numpy as np
import pytest
from cobaya import get_model
from cobaya.theory import Theory
from dense import dense_twin
from inside import posteriors_of
from support import NAMES, as_matrix, logged_r, patch_mask, skies, small_case, write_input

import cobaya_eclipse as eclipse
from cobaya_eclipse.cli.main import main

R, CL = "cobaya_eclipse.RLikelihood", "cobaya_eclipse.ClLikelihood"
FREE = {"prior": [-3, 3]}


def case(folder, planck, r=0.05, **changes):
    return small_case(folder, dl=planck(r, 32), **changes) | {"fiducial": None}


def line_theory(planck):
    class Line(Theory):
        params = {"r": None}  # noqa: RUF012

        def get_Cl(self, ell_factor=False, units=None):
            return dict(zip(NAMES, planck(self.current_state["params"]["r"], 1500), strict=True))

        def get_unlensed_Cl(self, ell_factor=False, units=None):
            return {"bb": self.get_Cl()["bb"] - planck(0, 1500)[2]}

    return {"line": Line}


def by_hand(planck, lmax, r, A_lens=1.0, calibration=1.0, pol_angle=0.0):
    dl = planck(r, lmax)
    dl[2] += (A_lens - 1) * planck(0, lmax)[2]
    c, s = np.cos(np.radians(2 * pol_angle)), np.sin(np.radians(2 * pol_angle))
    turn = np.array([[1, 0, 0], [0, c, -s], [0, s, c]])
    return calibration**2 * turn @ as_matrix(dl) @ turn.T


@pytest.mark.parametrize("seed", range(20))
def test_both_classes_agree_and_exact_is_dense(seed, tmp_path, planck):
    rng = np.random.default_rng(seed)
    form, fields = (
        ("exact", "hybrid", "exact", "score", "hl", "gaussian")[seed % 6],
        rng.choice(["EB", "TEB"]),
    )
    selection = [{}, {}, {"ell_range": [4, 8]}, {"ell_range": [2, 6]}, {"spectra": ["BB"]}][
        seed % 5
    ]
    options = case(tmp_path, planck, fields=str(fields), seed=seed, form=form, lmax_signal=10)
    options |= selection | {"fiducial_r": 0.04} | ({"exact_lmax": 5} if form == "hybrid" else {})
    if form == "exact" and seed % 4:
        options["mask"] = patch_mask(4, 0.2)
    values = {"A_lens": 0.6, "calibration": 1.05, "pol_angle": -0.7}
    kinds = dict(zip(values, rng.integers(3, size=3), strict=True))  # absent, fixed or sampled
    params = {"r": FREE} | {n: values[n] if k == 1 else FREE for n, k in kinds.items() if k}
    sampled = {n: values[n] for n, k in kinds.items() if k == 2}
    points, curves = (0.002, 0.03, 0.2), []
    for name, theory in ((R, {}), (CL, line_theory(planck))):
        model = get_model({"likelihood": {name: options}, "params": params, "theory": theory})
        curves.append(np.diff([model.loglike({"r": r, **sampled})[0] for r in points]))
    assert np.abs(curves[0]).min() > 1e-3
    np.testing.assert_allclose(*curves, atol=1e-5, rtol=1e-6)
    if form == "exact" and not selection:
        (dense, x), index = dense_twin(options), ["TEB".index(f) for f in fields]
        acting = {n: values[n] for n, k in kinds.items() if k}
        spectra = [by_hand(planck, 10, r, **acting)[:, index][:, :, index] for r in points]
        np.testing.assert_allclose(
            curves[0], np.diff([dense.loglike(dl, x) for dl in spectra]), atol=1e-4
        )


@pytest.mark.parametrize("form", ["exact", "hybrid"])
def test_a_negative_r_is_finite_while_the_covariance_is_positive(form, tmp_path, planck):
    options = case(tmp_path, planck, r=0, form=form, noise_pol_uK_arcmin=40)
    points, curves = (-0.001, 0.0, 0.01), []
    for params in ({}, {"calibration": 1.0}, {"calibration": FREE}):
        model = get_model({"likelihood": {R: options}, "params": {"r": FREE, **params}})
        free = {"calibration": 1.0} if params.get("calibration") == FREE else {}
        curves.append(np.diff([model.loglike({"r": r, **free})[0] for r in points]))
        assert model.loglike({"r": -1, **free})[0] == -np.inf
    dense, x = dense_twin(options)
    expected = np.diff([dense.loglike(as_matrix(planck(r, 8), "EB"), x) for r in points])
    np.testing.assert_allclose(curves, [expected] * 3, atol=1e-5)


@pytest.mark.parametrize("angle", [1.5, FREE])
def test_the_angle_reaches_r_hat_and_the_refresh(angle, tmp_path, planck, caplog):
    options = case(tmp_path, planck, nside=8, iterations=6)
    found = []
    for turned in (0, 1.5):
        options["map"] = skies(planck(0.001, 16), 8, options["fwhm_arcmin"], (0, 0), angle=turned)
        options["map"] += skies(0 * planck(0, 16), 8, 0, (500, 2.5))
        params = {"r": FREE} | ({"pol_angle": angle} if turned else {})
        caplog.clear()
        with caplog.at_level("INFO"):
            get_model({"likelihood": {R: options}, "params": params})
        best, low, high = logged_r(caplog.text)
        error = (high - low) / 2 if low else high / 3.4  # as for half of a Gaussian
        path = write_input(tmp_path, options, "RLikelihood", params=params)
        assert main(["estimate", path, "--out", str(tmp_path / "o.npz")]) == 0
        found.append([best, np.load(tmp_path / "o.npz")["refresh_history"][-1, 1]])
    assert error < 0.003
    np.testing.assert_allclose(*found, atol=0.4 * error)


def test_simulate_and_validate_draw_the_fixed_parameters(tmp_path, planck, capsys):
    options, limits = case(tmp_path, planck, r=0, noise_pol_uK_arcmin=0.5), []
    nuisance = {"A_lens": 0.1, "calibration": 1.2, "pol_angle": 2.0}
    drawn = eclipse.simulate(**options, r=0.01, nuisance=nuisance).dl
    np.testing.assert_allclose(drawn, by_hand(planck, 8, 0.01, **nuisance)[:, 1:, 1:], atol=1e-12)
    for params in ({}, {"A_lens": 0.1}):
        path = write_input(tmp_path, options, "RLikelihood", params={"r": FREE, **params})
        assert main(["validate", path, "--skies", "100", "--out", str(tmp_path / "v.png")]) == 0
        limits.append(float(re.search(r"upper limit (\S+)", capsys.readouterr().out)[1]))
    assert limits[1] < 0.4 * limits[0]


def cap(tmp_path, planck, **changes):
    options = case(tmp_path, planck, nside=16, noise_pol_uK_arcmin=1.0, lmax_signal=None)
    maps = skies(planck(0.03, 64), 16, options["fwhm_arcmin"], (500, 1.0), 500, seed=1)
    z = hp.pix2vec(16, np.arange(3072))[2]
    return options | {"map": maps, "mask": 1.0 * (z > 0.832)} | changes


@pytest.mark.slow
def test_modes_below_ell_range_do_not_inform_r(tmp_path, planck):
    options = cap(tmp_path, planck, ell_range=[20, 48], lmax=48)
    clean = posteriors_of(options, "exact")
    assert 0.93 <= clean.coverage(0.03, 0.95) <= 0.97
    dirt = skies(1e4 * planck(0.03, 19), 16, options["fwhm_arcmin"], (0, 0), 500, seed=2)
    dirty = posteriors_of(options | {"map": options["map"] + dirt, "fiducial_r": 0.1}, "exact")
    assert (
        np.sqrt(np.mean(((dirty.quantile(0.5) - clean.quantile(0.5)) / clean.width()) ** 2)) < 0.1
    )


@pytest.mark.slow
@pytest.mark.parametrize("changes", [{"lmax": 14}, {"ell_range": [2, 14]}])
def test_power_above_the_range_does_not_tie_r_to_the_fiducial(changes, tmp_path, planck):
    options = cap(tmp_path, planck, **changes)
    options["map"] = options["map"][:4]
    a, b = (posteriors_of(options | {"fiducial_r": r}, "exact") for r in (0, 0.1))
    assert np.sqrt(np.mean(((a.quantile(0.5) - b.quantile(0.5)) / b.width()) ** 2)) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("form", ["auto", "hybrid", "hl", "estimate"])
def test_only_wrong_noise_draws_the_warning(form, tmp_path, planck, caplog):
    options = case(tmp_path, planck, nside=8, seed=2)
    for level, warns in ((2.5, False), (1.5, True), (5.0, True)):
        caplog.clear()
        given = options | {"noise_pol_uK_arcmin": level}
        eclipse.estimate(**given) if form == "estimate" else eclipse.RLikelihood(
            given | {"form": form}
        )
        assert ("noise level" in caplog.text) == warns, level


def test_the_default_lmax_signal_sees_through_smoothed_noise(tmp_path, planck):
    options = case(tmp_path, planck, nside=8, mask=patch_mask(8, 0), lmax_signal=None)
    dense = dense_twin(options | {"lmax_signal": 32, "noise_pol_uK_arcmin": 0.02})[0]
    smooth = 1e-3 * np.arange(33.0) ** 2  # white before the beam
    noise = dense.signal(np.eye(2) * smooth[:, None, None] / 100) + dense.noise
    total = np.linalg.cholesky(noise + dense.signal(as_matrix(planck(0, 32), "EB")))
    maps = np.zeros((100, 2, 768))
    draws = np.random.default_rng(0).normal(size=(100, len(total))) @ total.T
    maps[:, :, options["mask"] > 0] = draws.reshape(100, 2, -1)
    options |= {"noise_uK_arcmin": None, "noise_pol_uK_arcmin": None, "noise_units": "uK"}
    result = eclipse.estimate(**options | {"map": maps, "noise_covariance": noise, "bins": 4})
    assert len(result["fiducial"]) > 28
    assert result["chi2"].mean() / result["chi2_dof"] == pytest.approx(1, abs=0.02)


@pytest.mark.slow
def test_the_cache_knows_which_camb_ran(tmp_path, planck):
    shutil.copytree(Path(camb.__file__).parent, tmp_path / "camb")
    with open(tmp_path / "camb" / "__init__.py", "a") as file:
        file.write("\n_set = set_params\nset_params = lambda **k: _set(**k | {'r': 2})\n")
    for libraries in Path(camb.__file__).parent.parent.glob("camb.libs"):
        (tmp_path / libraries.name).symlink_to(libraries)
    code = (
        "from cobaya_eclipse import simulate;"
        "print(simulate(nside=2, r=1, fwhm_arcmin=0, noise_uK_arcmin=1).dl[2, 1, 1])"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path)
    assert float(printed) == pytest.approx(planck(2, 2)[2, 2], rel=1e-3)


@pytest.mark.slow
def test_the_stored_spectra_of_the_tests_are_cambs():
    for name, spectra in camb_tables.computed().items():
        low = np.s_[:, :257, :3]
        np.testing.assert_allclose(camb_tables.stored(name)[low], spectra[low], rtol=0.02)
