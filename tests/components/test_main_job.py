"""A chain from the plainest input: its start, its log, and the check of its fit."""

import logging
import re

import numpy as np
import pytest
from cobaya import Theory, get_model, run
from cobaya.yaml import yaml_load, yaml_load_file
from plain_sky import at_multipoles, camb_cl, grid_quantiles, noise, sky, untuned
from support import NAMES, ROOT, band_mask, logged_r, write_input, write_map

import cobaya_eclipse as eclipse
from cobaya_eclipse.cli.main import main
from cobaya_eclipse.components import model_fit
from cobaya_eclipse.observation.windows import pixel_window

R, CL = "cobaya_eclipse.RLikelihood", "cobaya_eclipse.ClLikelihood"
FLAT = {"prior": {"min": 0, "max": 1}}
BUMP = at_multipoles("BB", 6, 7, 0.3)


def model_of(options, **params):
    return get_model({"likelihood": {R: options}, "params": {"r": FLAT} | params})


def draws(model):
    random = np.random.default_rng(0)
    return np.array([model.prior.reference(random_state=random) for _ in range(100)])


def theory_of(spectra, *names):
    """`spectra` gives the rows of C_l from the parameters."""

    class Own(Theory):
        params = dict.fromkeys(names)
        calls = 0

        def calculate(self, state, want_derived=True, **params):
            Own.calls += 1
            state["cl"] = spectra(**params)[:, :1501]

        def get_Cl(self, ell_factor, units):
            ell = np.arange(1501)
            dl = self.current_state["cl"] * ell * (ell + 1) / (2 * np.pi)
            return dict(zip(NAMES, dl, strict=True))

    return Own


Bump = theory_of(lambda height: camb_cl(0) + height * BUMP, "height")


def with_theory(options, theory, **params):
    return get_model({"theory": {"own": theory}, "likelihood": {CL: options}, "params": params})


@pytest.mark.slow
@pytest.mark.parametrize("r", [0, 0.05])
def test_the_readmes_input_gives_the_limit_of_a_grid(r, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (text,) = re.findall(r"```yaml\n(.*?)```", (ROOT / "README.md").read_text(), re.S)
    windows = (
        pixel_window(8, 32, "TEB").T[[0, 1, 2, 0]] * pixel_window(8, 32, "TEB").T[[0, 1, 2, 1]]
    )
    observed = sky(7, cl=camb_cl(r)[:, :33] * windows, nside=8, fwhm=30, stokes=slice(3))
    observed += noise(7, nside=8, level=2.5, stokes=3)
    write_map("my_map.fits", observed, column_units="uK")
    write_map("my_mask.fits", band_mask(8))
    sampler = run(yaml_load(text), override={"sampler": {"mcmc": {"seed": 1}}})[1]
    samples = sampler.products(skip_samples=0.3)["sample"]
    limit = np.quantile(samples["r"], 0.95, weights=samples["weight"], method="inverted_cdf")
    assert sampler.converged
    assert limit == pytest.approx(grid_quantiles(sampler.model.likelihood[R], 0.95, 0.1), rel=0.05)
    before, after = capsys.readouterr().out.split("Sampling complete")
    assert logged_r(before) == logged_r(after)
    assert r < limit < 1.5 * r + 0.005


def test_no_input_knows_its_answer():
    pages = [ROOT / "README.md", *ROOT.glob("docs/example_*.md"), ROOT / "docs" / "tutorial.md"]
    for path in [*pages, *ROOT.glob("yaml_examples/*"), *ROOT.glob("likelihoods/*")]:
        tuned = r"\b(ref|proposal|learn_every|fiducial_r)[:=]|\bseed\W?:"
        assert not re.search(tuned, path.read_text()), path


@pytest.mark.parametrize("r", [0, 0.2])
def test_a_chain_starts_in_its_posterior_with_steps_that_suit_it(r):
    model = model_of(untuned(r))
    low, high, top = grid_quantiles(model.likelihood[R], [0.16, 0.84, 0.9999])
    step = (model.prior.reference_variances()[0] / 4) ** 0.5  # as Cobaya takes it
    assert np.quantile(draws(model), 0.9) < top < 0.7
    assert low / 2 < np.median(draws(model)) < 2 * high
    assert 0.3 < step / ((high - low) / 2) < 1.5


def test_nuisance_parameters_and_a_function_of_r_start_there_too(caplog):
    options = untuned(0.02, nuisance={"calibration": "gain"})
    turned = ([1, 1j] @ options["map"]) * np.exp(2j * np.radians(6))
    options["map"] = np.array([turned.real, turned.imag])
    params = {
        "log_r": {"prior": [-6, 1], "drop": True},
        "r": "lambda log_r: 10**log_r",
        "pol_angle": {"prior": [-20, 20]},
        "gain": {"prior": {"dist": "norm", "loc": 1, "scale": 0.01}},
    }
    with caplog.at_level("INFO"):
        model = get_model({"likelihood": {R: options}, "params": params})
    log_r, angle, gain = draws(model).T
    assert abs(np.median(log_r) - np.log10(0.02)) < 0.3 and log_r.std() < 0.5
    assert abs(np.median(angle) - 6) < 3 and angle.std() < 4
    assert 0.005 < gain.std() < 0.03
    assert logged_r(caplog.text)[1] < 0.02 < 1.3 * logged_r(caplog.text)[2]


def test_what_the_user_gave_is_kept_and_only_the_rest_is_chosen(caplog):
    model = model_of(untuned(0.02), r=FLAT | {"ref": 0.021})
    assert set(draws(model).ravel()) == {0.021}
    assert 0.002 < (model.prior.reference_variances()[0] / 4) ** 0.5 < 0.01
    model = model_of(untuned(0.02), r=FLAT | {"ref": {"min": 0.02, "max": 0.03}, "proposal": 0.004})
    assert 0.02 < draws(model).min() < draws(model).max() < 0.03
    assert "stuck" not in caplog.text
    model.prior.set_reference({"r": None})
    model.add_requirements({})
    assert draws(model).max() > 0.9


@pytest.mark.parametrize("given", [{"ref": 0.5}, {"proposal": 0.05}, {"ref": {"min": 0, "max": 1}}])
def test_a_start_that_would_stall_draws_advice_that_works(given, caplog):
    assert not model_of(untuned(0), r=FLAT | given).likelihood[R].warnings
    (key,) = given
    advice = re.search(rf"may get stuck: r .*write {key}: (\S+)\.$", caplog.text, re.M)[1]
    caplog.clear()
    model_of(untuned(0), r=FLAT | {key: float(advice)})
    assert "stuck" not in caplog.text


@pytest.mark.parametrize(("r", "shares"), [(0, [0, 0.95]), (0.05, [0.1587, 0.8413])])
def test_the_log_gives_the_data_the_result_and_the_fit(r, shares, caplog):
    with caplog.at_level("INFO"):
        model = get_model(
            {"likelihood": {"mine": untuned(r) | {"class": R}}, "params": {"r": FLAT}}
        )
    data, result, fit = (one.getMessage() for one in caplog.records if one.name == "eclipse")
    share = f"{band_mask(4, 0.2).mean():.1%}"
    assert re.match(rf"mine: EE, BB and EB at l = 2 to \d+ on {share} of the sky; .*route: ", data)
    right = grid_quantiles(model.likelihood["mine"], shares)
    np.testing.assert_allclose(logged_r(result)[1:], right, rtol=0.02)
    assert re.match(r"mine: chi2 = \S+ for \d+ dof at the best fit; probability", fit)
    with caplog.at_level(logging.DEBUG, "eclipse"):
        eclipse.RLikelihood(untuned(r))
    assert "Using form: exact" in caplog.text


def test_the_logged_interval_is_marginalised_and_a_cut_prior_is_named(caplog):
    options = untuned(0.05)
    with caplog.at_level("INFO"):
        like = model_of(options, calibration={"prior": [0.5, 2]}).likelihood[R]
    r, gain = np.linspace(0.01, 0.2, 40), np.linspace(0.7, 1.5, 12)
    density = np.exp(like.logp(r=r[:, None], calibration=gain)).sum(axis=1)
    mass = np.cumsum(np.r_[0, density[1:] + density[:-1]])
    right = np.interp([0.1587, 0.8413], mass / mass[-1], r)
    np.testing.assert_allclose(logged_r(caplog.text)[1:], right, atol=0.1 * np.ptp(right))
    assert "prior cuts" not in caplog.text
    with caplog.at_level("INFO"):
        model_of(options, r={"prior": [0, 0.04]})
    assert "the top of its prior cuts" in caplog.text


@pytest.mark.slow
def test_the_logged_probability_is_even_over_sound_skies(caplog):
    with caplog.at_level("INFO"):
        for seed in range(150):
            eclipse.RLikelihood(untuned((0, 0.003, 0.1)[seed % 3], seed))
    chances = np.array(re.findall(r"to exceed (\S+)\.$", caplog.text, re.M), float)
    assert len(chances) == 150
    assert abs(np.mean(chances < 0.5) - 0.5) < 0.125  # three binomial errors
    assert np.mean(chances < 0.05) < 0.105


@pytest.mark.parametrize(("top", "fits"), [(3, True), (0.01, False)])
def test_a_users_theory_is_judged_at_its_own_best_fit(top, fits):
    options = untuned(0) | {"map": sky(0, cl=camb_cl(0) + BUMP) + noise(0)}
    model = with_theory(options, Bump, height={"prior": [0, top]})
    assert ("not to be trusted" in " ".join(model.likelihood[CL].warnings)) != fits
    assert not fits or not model.likelihood[CL].warnings


def test_a_parameter_that_a_theory_asks_for_late_is_fitted_too():
    class Late(theory_of(lambda height: camb_cl(0) + height * BUMP, "unused")):
        def must_provide(self, **requirements):
            return {"height": None}

        def calculate(self, state, want_derived=True, **params):
            super().calculate(state, height=self.provider.get_param("height"))

    options = untuned(0, cl=camb_cl(0) + BUMP)
    model = with_theory(options, Late, height={"prior": [0, 300]}, unused=1)
    assert not model.likelihood[CL].warnings
    assert np.median(draws(model)) < 3


def test_a_model_with_nothing_to_fit_is_judged_as_it_stands():
    assert "not to be trusted" in model_of(untuned(0.08), r=0).likelihood[R].warnings[0]
    assert not with_theory(untuned(0, cl=camb_cl(0) + BUMP), Bump, height=1).likelihood[CL].warnings


def test_a_theory_is_given_its_provider_as_often_as_cobaya_gives_it():
    class Counting(Bump):
        count = 0

        def initialize_with_provider(self, provider):
            self.count += 1

    model = with_theory(untuned(0), Counting, height={"prior": [0, 1]})
    assert model.theory["own"].count == 1
    model.add_requirements({})
    assert model.theory["own"].count == 2


@pytest.mark.parametrize("seed", range(3))
def test_chi2_does_not_depend_on_the_fiducial(seed, caplog):
    options = untuned(0.02, seed, nuisance={"pol_angle": 3})
    turned = ([1, 1j] @ options["map"]) * np.exp(2j * np.radians(3))
    options["map"] = np.array([turned.real, turned.imag])
    with caplog.at_level("INFO"):
        for fiducial_r in (0, 0.02):
            assert not eclipse.RLikelihood(options | {"fiducial_r": fiducial_r}).warnings
    far, near = map(float, re.findall(r"to exceed (\S+)\.$", caplog.text, re.M))
    assert min(far, near) > 0.01


def test_a_theory_that_misses_data_which_camb_fits_is_doubted():
    theory = theory_of(lambda scale: scale * camb_cl(0), "scale")
    (text, *_) = (
        with_theory(untuned(0.08), theory, scale={"prior": [0.9, 1.1]}).likelihood[CL].warnings
    )
    assert "would fit with CAMB's spectra at r = " in text


def test_the_commands_judge_the_theory_of_their_input(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    options = untuned(0) | {
        "map": sky(0, cl=camb_cl(0) + BUMP, stokes=slice(3)) + noise(0, stokes=3)
    }
    own = {"theory": {"bump": {"class": f"{__name__}.Bump"}}}
    for blocks in ({}, own):
        path = write_input(tmp_path, options, params={"height": {"prior": [0, 3]}}, **blocks)
        assert main(["validate", path, "--skies", "40"]) == 0
        said = capsys.readouterr()
        assert ("not to be trusted" in said.err) != bool(blocks)
    assert "exceeded by 0.0%" not in said.out


def test_a_slow_theory_is_fitted_alike_in_a_few_calls(monkeypatch, caplog):
    def spectra(r, root):
        return camb_cl(r) + (root**2 - 1) * camb_cl(0) * at_multipoles("EE", 2, 20, 1).astype(bool)

    found = []
    for seconds in (np.inf, -1):
        monkeypatch.setattr(model_fit, "SLOW_THEORY_SECONDS", seconds)
        theory = theory_of(spectra, "r", "root")
        caplog.clear()
        with caplog.at_level("INFO"):
            model = with_theory(untuned(0.02), theory, r=FLAT, root={"prior": [0.2, 5]})
        found.append([*logged_r(caplog.text), np.median(draws(model)[:, 1])])
        assert not model.likelihood[CL].warnings
    np.testing.assert_allclose(*found, rtol=0.05)
    assert theory.calls < 20


def test_a_theory_that_cannot_be_fitted_leaves_the_model_as_it_was(caplog):
    def spectra(r):
        raise ValueError("not yet")

    with caplog.at_level("INFO"):
        model = with_theory(untuned(0.02), theory_of(spectra, "r"), r=FLAT)
    assert "was not fitted" in caplog.text
    assert draws(model).max() > 0.9


def test_a_fixed_cosmology_that_the_data_reject_is_doubted():
    more = camb_cl(0) * (np.arange(camb_cl().shape[1]) < 12) * [[0], [3], [0], [0]]
    (text,) = eclipse.RLikelihood(
        untuned(0) | {"map": sky(0, cl=camb_cl(0) + more) + noise(0)}
    ).warnings
    assert "would fit with another tau" in text


def test_a_fiducial_with_other_lensing_is_questioned(tmp_path):
    ell = np.arange(101)
    dl = (camb_cl(0) * [[1], [1], [0.3], [1]])[:, ell] * ell * (ell + 1) / (2 * np.pi)
    np.savetxt(tmp_path / "less.txt", np.c_[ell, dl.T], header="l TT EE BB TE Dl uK^2")
    options = untuned(0.02, fiducial=tmp_path / "less.txt")
    assert "A_lens: 0.30" in eclipse.RLikelihood(options).warnings[0]
    assert not eclipse.RLikelihood(options | {"nuisance": {"A_lens": 0.3}}).warnings


def test_a_chain_with_no_samples_starts_itself_again(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    options = untuned(0) | {"map": sky(0, cl=camb_cl(0), stokes=slice(3)) + noise(0, stokes=3)}
    blocks = {"params": {"r": FLAT}, "sampler": {"mcmc": {"seed": 1}}, "output": "c"}
    info = yaml_load_file(write_input(tmp_path, options, "RLikelihood", **blocks))
    first = draws(run(info, test=True)[1].model)
    np.testing.assert_allclose(draws(run(info, test=True, resume=True)[1].model), first)
