"""The likelihoods on CAMB, and TensorTemplates."""

import camb
import numpy as np
import pytest
from cobaya import get_model, run
from cobaya.cosmo_input import create_input
from cobaya.log import LoggedError
from cobaya.theory import Theory
from inside import likelihood_of
from support import NAMES, SHARED, as_matrix, needs_shared, small_case, write_input

from cobaya_eclipse.cli.main import main
from cobaya_eclipse.sky import camb_runs
from cobaya_eclipse.sky.cosmology import PLANCK_2018

NAME = "cobaya_eclipse.ClLikelihood"
R = {"r": {"prior": {"min": 0, "max": 1}, "ref": 0.05, "proposal": 0.01}}


@pytest.fixture
def options(tmp_path, planck):
    return small_case(tmp_path, nside=8, dl=planck(0.05), seed=1)


def info_for(options, theory, **params):
    return {"likelihood": {NAME: options}, "theory": theory, "params": PLANCK_2018 | params}


@pytest.mark.slow
def test_bare_camb_gets_the_lensing_b_modes_and_is_told_of_the_table(options, planck, caplog):
    with caplog.at_level("INFO"):
        model = get_model(info_for(options, {"camb": None}, ns={"prior": [0.9, 1]}))
    assert caplog.text.count("for each step in ns. The theory cobaya_eclipse.TensorTemplates") == 1
    model.logpost([PLANCK_2018["ns"]])
    found = model.provider.get_Cl(ell_factor=True, units="muK2")["bb"][2:201]
    accurate = camb.set_params(**PLANCK_2018, lmax=3500, lens_potential_accuracy=4)
    accurate.Accuracy.AccurateBB = True
    expected = camb.get_results(accurate).get_lensed_scalar_cls(200, CMB_unit="muK")[2:, 2]
    np.testing.assert_allclose(found, expected, rtol=0.01)
    np.testing.assert_allclose(planck(0, 200)[2, 2:], expected, rtol=0.01)


@pytest.mark.slow
def test_settings_that_defeat_the_likelihood_are_named(options, caplog):
    get_model(info_for(options, {"camb": None}, **R))
    assert "lensed BB" not in caplog.text
    get_model(info_for(options, {"camb": {"extra_args": {"lens_potential_accuracy": 0}}}, **R))
    assert "lens_potential_accuracy: 0, CAMB's lensed BB is too low" in caplog.text
    for arguments, params in (({"r": 0.01}, {}), ({"WantTensors": False}, R)):
        with pytest.raises(LoggedError, match="tensors are off"):
            get_model(info_for(options, {"camb": {"extra_args": arguments}}, **params))


@pytest.mark.slow
def test_cobaya_run_recovers_r_on_camb(options):
    sampler = {"minimize": {"best_of": 1, "seed": 1, "override_bobyqa": {"rhoend": 0.2}}}
    found = run(info_for(options, {"camb": None}, **R) | {"sampler": sampler})[1].products()
    assert found["minimum"]["r"] == pytest.approx(0.05, abs=0.02)


@pytest.mark.slow
def test_tensor_templates_are_camb_with_a_fast_r(options, monkeypatch):
    calls, read = [], camb_runs.camb_spectra
    monkeypatch.setattr(camb_runs, "camb_spectra", lambda *a: calls.append(1) or read(*a))
    params = {**R, "tau": {"prior": [0.01, 0.1]}, "A_lens": {"prior": [0, 2]}}
    fast = get_model(info_for(options, {"cobaya_eclipse.TensorTemplates": None}, **params))
    direct = get_model(info_for(options, {"camb": {"extra_args": {"nt": 0, "ntrun": 0}}}, **params))
    calls.clear()  # those of the fit before sampling
    for r in (0, 0.05, 1):
        spectra = []
        for model in (fast, direct):
            model.logpost({"r": r, "tau": 0.06, "A_lens": 1.2})
            spectra.append(model.provider.get_Cl(units="K2"))
        # The shift in sigma is at most sqrt(sum (2l + 1) / 2 (delta C / C)^2).
        shift = sum(
            (np.arange(2, 65) + 0.5) @ (spectra[0][n][2:65] / spectra[1][n][2:65] - 1) ** 2
            for n in NAMES[:3]
        )
        assert shift**0.5 < 0.02
    point = {"r": 0.05, "tau": 0.06, "A_lens": 1.2}
    assert fast.logpost(point) == pytest.approx(direct.logpost(point), abs=0.02)
    assert len(calls) == 1
    blocks, _ = fast.get_param_blocking_for_sampler()
    assert blocks[0] == ["tau"]


@pytest.mark.slow
def test_an_injected_tau_is_recovered(tmp_path):
    def spectra(tau):
        settings = camb.set_params(**PLANCK_2018 | {"tau": tau}, lmax=200, DoLensing=False)
        return camb.get_results(settings).get_unlensed_scalar_cls(32, CMB_unit="muK").T

    options = small_case(tmp_path, nside=8, dl=spectra(0.07), count=400)
    form = likelihood_of(options | {"fiducial": None}, "exact").of_sky()
    low, high = (form(as_matrix(spectra(tau), "EB")) for tau in (0.069, 0.071))
    assert abs(np.mean(high - low)) < 3.5 * np.std(high - low) / 20
    assert np.mean(high) > 2  # far better than the fiducial's tau = 0.054


@needs_shared
@pytest.mark.slow
def test_wmap_temperature(tmp_path):
    folder = SHARED / "data" / "wmap"
    options = {
        "map": str(folder / "wmap_band_iqumap_r9_7yr_W_v4_udgraded32.fits"),
        "units": "mK",
        "mask": str(folder / "wmap_temperature_analysis_mask_r9_7yr_v4_udgraded32.fits"),
        "fields": "T",
        "fwhm_arcmin": 13.2,
        "noise_uK_arcmin": 1100,
        "lmax": 40,
        "lmax_signal": 128,
        "form": "hl",
    }
    assert main(["estimate", write_input(tmp_path, options), "--out", str(tmp_path / "w.npz")]) == 0
    with np.load(tmp_path / "w.npz") as result:
        assert result["dl"][0, :29].mean() == pytest.approx(871, abs=2)
        assert result["dl"][0, 3] == pytest.approx(1867, abs=4)
        assert result["chi2"][0] / result["chi2_dof"] == pytest.approx(1.03, abs=0.005)
    info = info_for(options, {"camb": None}, ns={"prior": [0.9, 1], "ref": 0.966})
    sample = run(info | {"sampler": {"evaluate": None}})[1].products()["sample"]
    assert 20 < sample["chi2"].iloc[0] < 70  # for 39 multipoles


@pytest.mark.slow
def test_tensor_templates_run_plancks_parameter_block(options):
    info = create_input(preset="planck_2018_camb")
    params = {**info["params"], "r": R["r"]}
    point = {"logA": 3.04, "ns": 0.966, "theta_MC_100": 1.041, "ombh2": 0.0224, "omch2": 0.12}
    found = []
    for name in ("cobaya_eclipse.TensorTemplates", "camb"):
        theory = {name: info["theory"]["camb"]}
        model = get_model({"likelihood": {NAME: options}, "theory": theory, "params": params})
        found.append(model.loglikes(point | {"tau": 0.055, "r": 0.05}, as_dict=True)[1])
    for name in (
        "H0",
        "omegam",
        "omega_de",
        "YHe",
        "Y_p",
        "DHBBN",
        "zrei",
        "sigma8",
        "age",
        "rdrag",
    ):
        assert found[0][name] == pytest.approx(found[1][name], rel=1e-3), name


@pytest.mark.slow
def test_tensor_templates_with_r_alone_zrei_and_another_temperature(options, planck):
    theory = {"cobaya_eclipse.TensorTemplates": {"extra_args": {"zrei": 7.68, "TCMB": 2.73}}}
    model = get_model({"likelihood": {NAME: options}, "theory": theory, "params": R})
    assert np.isfinite(model.logpost([0.05]))
    own, firas = (model.provider.get_Cl(True, units)["ee"][4] for units in ("muK2", "FIRASmuK2"))
    assert own == pytest.approx(planck(0.05)[1, 4], rel=0.03)
    assert firas / own == pytest.approx((2.7255 / 2.73) ** 2)


def test_a_misspelt_setting_stops_tensor_templates(options):
    theory = {"cobaya_eclipse.TensorTemplates": {"extra_args": {"halofit_version": "meed"}}}
    model = get_model(info_for(options, theory, tau={"prior": [0.01, 0.1]}, **R))
    with pytest.raises(LoggedError, match="Check extra_args"):
        model.logpost({"r": 0.01, "tau": 0.05})


@pytest.mark.parametrize(
    ("lensing", "amplitude", "warns"), [(1, 1, False), (1.1, 1.1, False), (0.9, 1, True)]
)
def test_any_theory_has_its_lensing_checked(lensing, amplitude, warns, options, planck, caplog):
    class Scaled(Theory):
        params = {"r": None}  # noqa: RUF012

        def get_Cl(self, ell_factor=False, units=None):
            dl = amplitude * planck(0.05, 1500)
            dl[2] += amplitude * (lensing - 1) * planck(0, 1500)[2]
            return dict(zip(NAMES, dl, strict=True))

    get_model({"likelihood": {NAME: options}, "theory": {"t": Scaled}, "params": R}).logpost([0.05])
    assert ("theory's lensed BB" in caplog.text) == warns


def test_bare_classy_gets_the_lensing_b_modes(options, planck, caplog):
    pytest.importorskip("classy", reason="classy is not installed")
    params = {"H0": 67.32117, "omega_b": 0.0223828, "omega_cdm": 0.1201075, "tau_reio": 0.05430842}
    params |= {"A_s": 2.100549e-9, "m_ncdm": 0.06, "n_s": {"prior": [0.9, 1]}}
    theory = {"classy": {"extra_args": {"N_ncdm": 1, "N_ur": 2.0328}}}
    model = get_model({"likelihood": {NAME: options}, "theory": theory, "params": params})
    model.logpost([0.9660499])
    found = model.provider.get_Cl(ell_factor=True, units="muK2")["bb"][2:201]
    np.testing.assert_allclose(found, planck(0, 200)[2, 2:], rtol=0.025)
    assert "theory's lensed BB" not in caplog.text
