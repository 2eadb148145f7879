"""TensorTemplates' table of spectra: when it is built, how right it is, and what it spares."""

from pathlib import Path

import camb
import numpy as np
import pytest
from cobaya import get_model, run
from cobaya.likelihood import Likelihood
from cobaya.theory import Theory
from support import NAMES, as_matrix, on_disk, small_case

from cobaya_eclipse import ClLikelihood
from cobaya_eclipse.files.storage.cache import Cache
from cobaya_eclipse.forms.distance import SkyDistance
from cobaya_eclipse.sky.camb_runs import CambRuns
from cobaya_eclipse.sky.cosmology import PLANCK_2018, CambSpectra

CL, THEORY = "cobaya_eclipse.ClLikelihood", "cobaya_eclipse.TensorTemplates"
R, TAU = {"r": {"prior": [0, 0.2]}}, {"tau": {"prior": [0.01, 0.15]}}
SHORT_CHAIN = {"mcmc": {"max_samples": 3, "seed": 1, "measure_speeds": False}}


@pytest.fixture
def toy(planck, monkeypatch):
    """A quick stand-in for CAMB, whose reionisation bump ripples with tau. It lists its calls."""
    reference = CambSpectra(None, "TEB", Cache.at(True)).arrays
    ell = np.arange(len(reference["pp"]))[:, None]

    def spectra(params):
        given = PLANCK_2018 | {"nt": 0} | params
        amplitude, tau = given["As"] / PLANCK_2018["As"], given["tau"]
        damped = amplitude * np.exp(2 * (PLANCK_2018["tau"] - tau))
        bump = 1 + 0.3 * np.sin(ell * np.log(tau / 0.054) / 8) * np.exp(-ell / 20)
        tilt = ((ell + 3) / 600) ** (given["ns"] - PLANCK_2018["ns"])
        unlensed = reference["unlensed_scalar"] * damped * bump * tilt
        lensing = reference["lensed_scalar"] - reference["unlensed_scalar"]
        return {
            "unlensed_scalar": unlensed,
            "lensed_scalar": unlensed + lensing * damped * amplitude**1.1,
            "tensor": reference["tensor"] * damped * bump * ((ell + 3) / 600) ** given["nt"],
            "pp": reference["pp"] * amplitude**1.1,
        }

    def call(self, params):
        spectra.calls.append(dict(params))
        self.spectra_count += 1
        found = spectra({**self.fixed, **params})
        if params.get("tau", 0) > 0.04:
            found["lensed_scalar"] *= 1 + spectra.jitter * np.sin(1e6 * params["tau"])
        return found | {"TCMB": 2.7255, "derived": []}

    spectra.calls, spectra.jitter = [], 0.0
    monkeypatch.setattr(CambRuns, "__call__", call)
    return spectra


@pytest.fixture
def info(tmp_path, planck, monkeypatch):
    """Gives an input, whose cache and output are the test's own."""
    monkeypatch.chdir(tmp_path)
    options = on_disk(tmp_path, small_case(tmp_path, "TEB", 4, planck(0.05), seed=1))

    def made(params, theory=None, **changes):
        block = options | {"cache": str(tmp_path / "cache")} | changes
        return {"likelihood": {CL: block}, "theory": {THEORY: theory}, "params": params}

    # The likelihood's own spectra are those of `planck`.
    (tmp_path / "cache").mkdir()
    for entry in Cache.at(True).folder.glob("camb-*.npz"):
        (tmp_path / "cache" / entry.name).symlink_to(entry)
    return made


def timed(given):
    """A model as a sampler leaves it."""
    model = get_model(given)
    model.measure_and_set_speeds(random_state=np.random.default_rng(0))
    return model


def sigmas(found, true, lmax=8):
    """Between two skies' (multipoles, TT EE BB) D_l, on a full sky with no noise."""
    gaps = found[2 : lmax + 1, :3] / true[2 : lmax + 1, :3] - 1
    return ((np.arange(2, lmax + 1) + 0.5) @ gaps**2).sum() ** 0.5


def columns(spectra):
    return np.column_stack([spectra[name] for name in NAMES])


WAYS = {
    "every parameter": TAU
    | {
        "As": {"prior": {"dist": "norm", "loc": 2.1e-9, "scale": 1e-10}},
        "ns": {"prior": [0.9, 1.0]},
        "nt": {"prior": [-0.3, 0.3]},
    },
    "through lambdas": TAU
    | {
        "clamp": {"prior": [1.5, 2.5], "drop": True},
        "As": "lambda clamp, tau: 1e-9 * clamp * np.exp(2 * tau)",
    },
}


@pytest.mark.slow
@pytest.mark.parametrize(("way", "form"), [("every parameter", "hl"), ("through lambdas", "auto")])
def test_the_table_is_right_over_the_whole_prior(way, form, info, toy):
    model = timed(info(WAYS[way] | R, form=form))
    toy.calls.clear()
    for point in model.prior.sample(20, random_state=np.random.default_rng(1)):
        model.logposterior(point)
        true = toy({name: float(value) for name, value in model.provider.params.items()})
        total = true["lensed_scalar"] + model.provider.params["r"] * true["tensor"]
        found = model.provider.get_Cl(True, "muK2")
        assert sigmas(columns(found), total) < 0.05
        np.testing.assert_allclose(found["pp"], true["pp"], rtol=0.01)
    assert not toy.calls


@pytest.mark.parametrize("form", ["score", "gaussian", "exact"])
def test_the_sigma_of_the_check_is_the_likelihoods(form, tmp_path, planck):
    """A full sky with little noise measures an amplitude to sqrt(2 / modes)."""
    options = small_case(tmp_path, "TEB", 4, planck(0.05), mask=np.ones(192), form=form)
    options |= {"noise_uK_arcmin": 50, "noise_pol_uK_arcmin": 0.3}
    distance = SkyDistance(ClLikelihood(options)._ready().recipe)
    for size in (1, 3):
        sky = size * as_matrix(planck(0.05))
        assert distance(1.01 * sky, sky) == pytest.approx(0.01 * (3 * 77 / 2) ** 0.5, rel=0.02)


def test_a_chain_builds_the_table_once_and_resumes_on_it(info, toy, capsys):
    given = info(TAU | R) | {"sampler": SHORT_CHAIN, "output": "chain", "timing": True}
    first = run(given)[1].model.logpost([0.061, 0.03])
    assert "A table serves tau from 0.01 to 0.15" in capsys.readouterr().out
    toy.calls.clear()
    assert run(given, resume=True)[1].model.logpost([0.061, 0.03]) == pytest.approx(first, abs=1e-9)
    assert not toy.calls
    given["theory"][THEORY] = {"extra_args": {"ns": 0.95}}
    assert abs(run(given, force=True)[1].model.logpost([0.061, 0.03]) - first) > 1e-3
    assert toy.calls


def test_an_unbounded_prior_is_served_as_far_as_proposals_go(info, toy):
    model = timed(info({"As": WAYS["every parameter"]["As"]} | R))
    toy.calls.clear()
    assert np.isfinite([model.logpost([As, 0.01]) for As in (1.1e-9, 3.1e-9)]).all()
    assert not toy.calls


def test_outside_the_table_camb_is_called(info, toy):
    model = timed(info({"tau": {"prior": [0.005, 0.1]}} | R))
    toy.calls.clear()
    for tau in (0.011, 0.1, 0.009):
        model.logpost([tau, 0.01])
    assert toy.calls == [{"tau": 0.009}]


class Other(Likelihood):
    def get_requirements(self):
        return {"Cl": {"tt": 1000}}

    def logp(self, **params):
        return 0.0


@pytest.mark.parametrize(
    ("params", "others", "sampler", "words"),
    [
        (R, {}, SHORT_CHAIN, ""),
        (TAU | R | {"H0": {"prior": [60, 70]}}, {}, SHORT_CHAIN, "H0 varies too"),
        (TAU | R, {"other": Other}, SHORT_CHAIN, "other takes the spectra too"),
    ],
)
def test_runs_that_get_no_table(params, others, sampler, words, info, toy, capsys):
    given = info(params) | {"sampler": sampler, "output": "chain"}
    given["likelihood"] |= others
    run(given)
    text = capsys.readouterr().out
    assert words in text and "A table serves" not in text
    assert words or len(toy.calls) == 1


def test_evaluate_gets_no_table(info, toy, capsys, monkeypatch):
    monkeypatch.setattr("cobaya_eclipse.components.model_fit.SLOW_THEORY_SECONDS", 0)  # as CAMB is
    run(info(TAU | R) | {"sampler": {"evaluate": {"override": {"tau": 0.07}}}, "output": "one"})
    assert "A table serves" not in capsys.readouterr().out
    assert toy.calls[-1] == {"tau": 0.07}


@pytest.mark.slow
def test_spectra_that_no_table_can_follow_are_left_to_camb(info, toy, caplog):
    toy.jitter = 0.03
    model = timed(info(TAU | R))
    assert "No table serves tau from 0.0387 to 0.15" in caplog.text
    toy.calls.clear()
    for tau in (0.0612, 0.02):
        model.logpost([tau, 0.01])
    assert toy.calls == [{"tau": 0.0612}]


@pytest.mark.parametrize(("lensing", "warns"), [(1, False), (0.88, True)])
def test_a_high_tau_is_not_taken_for_wrong_lensing(lensing, warns, info, planck, caplog):
    """At a fixed A_s exp(-2 tau), a higher tau leaves EE alone and lenses it more."""

    class Deeper(Theory):
        params = {"r": None, "tau": None}  # noqa: RUF012

        def get_Cl(self, ell_factor=False, units=None):
            dl, more = planck(0.05, 1500), np.exp(2 * (0.1 - PLANCK_2018["tau"]))
            dl[2] += (lensing * more - 1) * planck(0, 1500)[2]
            return dict(zip(NAMES, dl, strict=True))

    get_model(info(R | {"tau": 0.1}) | {"theory": {"t": Deeper}})
    assert ("theory's lensed BB" in caplog.text) == warns


@pytest.mark.slow
def test_the_table_against_camb_itself(info, caplog):
    """With a lensing accuracy that is quick, and still non-linear."""
    quick = {"lens_potential_accuracy": 1}
    params = R | {
        "tau": {"prior": [0.05, 0.06]},
        "logA": {"prior": [3.0, 3.1], "drop": True},
        "As": "lambda logA: 1e-10 * np.exp(logA)",
        "zrei": None,
        "sigma8": None,
    }
    given = info(params, {"extra_args": quick}) | {"sampler": SHORT_CHAIN, "output": "chain"}
    model = run(given)[1].model
    assert len(list(Path("cache").glob("camb-*"))) > 5
    derived = model.logposterior({"r": 0.1, "tau": 0.0583, "logA": 3.021}, as_dict=True)["derived"]
    point = PLANCK_2018 | quick | {"tau": 0.0583, "As": 1e-10 * np.exp(3.021), "r": 0.1}
    settings = camb.set_params(**point, nt=0, lmax=1500, WantTensors=True, WantTransfer=True)
    settings.Accuracy.AccurateBB = True
    results = camb.get_results(settings)
    true = results.get_cmb_power_spectra(lmax=1500, CMB_unit="muK")
    theory = model.theory[THEORY]
    lensed, unlensed = theory.get_Cl(True, "muK2"), theory.get_unlensed_Cl(True, "muK2")
    assert sigmas(columns(lensed), true["total"], 100) < 0.05
    assert sigmas(columns(unlensed), true["unlensed_total"], 100) < 0.05
    np.testing.assert_allclose(lensed["pp"], true["lens_potential"][:, 0], rtol=1e-3)
    assert derived["zrei"] == pytest.approx(settings.get_zrei(), rel=1e-6)
    assert derived["sigma8"] == pytest.approx(results.get_sigma8_0(), rel=2e-4)
