"""Cobaya's workflow around the components, without CAMB in the loop."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from cobaya import get_model, run
from cobaya.log import LoggedError
from cobaya.theory import Theory
from cobaya.yaml import yaml_load_file
from support import NAMES, ROOT, logged_r, on_disk, small_case, toy_dl, write_map

from cobaya_eclipse import ClLikelihood, plan
from cobaya_eclipse.cli.main import main

R = {"r": {"prior": {"min": 0, "max": 1}, "ref": 0.05, "proposal": 0.02}}
NAME = "cobaya_eclipse.RLikelihood"


class Toy(Theory):
    params = {"amplitude": None}  # noqa: RUF012
    top = 40

    def get_Cl(self, ell_factor=False, units=None):
        assert (ell_factor, units) == (True, "muK2")
        return dict(
            zip(NAMES, self.current_state["params"]["amplitude"] * toy_dl(self.top), strict=True)
        )


def toy_info(likelihood, **theory):
    amplitude = {"prior": {"min": 0.1, "max": 5}, "ref": 1}
    return {
        "theory": {"toy": {"external": Toy, **theory}},
        "likelihood": likelihood,
        "params": {"amplitude": amplitude},
    }


def test_two_instances_on_any_theory(tmp_path):
    blocks = {
        "low": small_case(tmp_path, ell_range=[2, 4], form="hl"),
        "other": small_case(tmp_path, "T", seed=1),
    }
    model = get_model(
        toy_info({k: {"class": "cobaya_eclipse.ClLikelihood", **v} for k, v in blocks.items()})
    )
    dl = dict(zip(NAMES, 1.2 * toy_dl(), strict=True))
    expected = [ClLikelihood(block).loglike(dl) for block in blocks.values()]
    np.testing.assert_allclose(model.loglikes([1.2], return_derived=False), expected)


def test_the_model_rule_on_any_theory(tmp_path):
    options = small_case(tmp_path, "T", refresh="model", iterations=10, refresh_tolerance=0.01)
    options["map"] *= 1.5
    model = get_model(toy_info({"cobaya_eclipse.ClLikelihood": options}))
    # Without its zero, the exact form is 0 at the fiducial, which should be the best fit.
    peak = max(model.loglike([a], return_derived=False) for a in np.linspace(1, 4, 200))
    peak += model.likelihood["cobaya_eclipse.ClLikelihood"]._ready().zero
    assert peak == pytest.approx(0, abs=2e-3)


def test_a_misspelt_option_is_caught_in_a_direct_call(tmp_path, caplog):
    class Mine(ClLikelihood):
        mask_pol2 = None

    Mine(small_case(tmp_path, mask_pol2=1, comment="a trial"))
    assert "'comment' is no option" in caplog.text
    assert "mask_pol2" not in caplog.text
    with pytest.raises(LoggedError, match="Did you mean mask_pol"):
        ClLikelihood(small_case(tmp_path, maskpol="mask.fits"))


def test_a_short_theory_stops_the_run(tmp_path):
    model = get_model(toy_info({"cobaya_eclipse.ClLikelihood": small_case(tmp_path)}, top=5))
    with pytest.raises(LoggedError, match="no ee spectrum up to l = 8"):
        model.logpost([1])


def test_chains_resume_post_minimize_and_test(tmp_path, planck):
    arrays = small_case(tmp_path, nside=8, dl=planck(0.05), seed=1) | {"cache": True}
    options, output = on_disk(tmp_path, arrays), str(tmp_path / "chains" / "c")
    info = {"likelihood": {NAME: options}, "params": R, "output": output}

    def mcmc(samples):
        return info | {"sampler": {"mcmc": {"max_samples": samples, "seed": 1, "Rminus1_stop": 0}}}

    run(mcmc(10), test=True, output=False)
    run(mcmc(500))
    chain = run(mcmc(1500), resume=True)[1].products()["sample"]
    mean, spread = chain.mean()[0], chain.cov()[0, 0] ** 0.5
    assert len(chain) == 1500
    assert abs(mean - 0.05) < 2.5 * spread < 0.05
    best = run(info | {"sampler": {"minimize": {"seed": 1}}})[1].products()["minimum"]["r"]
    assert abs(best - mean) < spread

    swap = {
        "add": {"likelihood": {"hl": {"class": NAME, **options, "form": "hl"}}},
        "remove": {"likelihood": {NAME: None}},
    }
    reweighted = run({"output": output, "post": {"suffix": "hl", **swap}})[1].products()["sample"][
        0
    ]
    assert 0 < abs(reweighted.mean()[0] - mean) < spread
    assert main(["plot", output, "--out", str(tmp_path)]) == 0
    assert (tmp_path / "r_posterior.png").exists()

    write_map(options["map"], 1.01 * arrays["map"][0])
    with pytest.raises(LoggedError, match="not compatible"):
        run(mcmc(2000), resume=True)
    with pytest.raises(LoggedError, match="input files have changed"):
        run(output + ".updated.yaml", resume=True)


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """Runs a module with the package taken from a built wheel, in an empty folder."""
    base = tmp_path_factory.mktemp("wheel")
    shutil.copytree(ROOT / "cobaya_eclipse", base / "source" / "cobaya_eclipse")
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, base / "source")
    build = [
        sys.executable,
        "-m",
        "build",
        "--wheel",
        "--no-isolation",
        "--outdir",
        base,
        base / "source",
    ]
    subprocess.run(build, check=True, capture_output=True)
    shutil.unpack_archive(next(base.glob("*.whl")), base / "site", "zip")
    (base / "work").mkdir()

    def call(*arguments):
        environment = os.environ | {"PYTHONPATH": str(base / "site")}
        done = subprocess.run(
            [sys.executable, *arguments],
            cwd=base / "work",
            env=environment,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    assert str(base) in call("-c", "import cobaya_eclipse as c; print(c.__file__)")
    return call, base / "work"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ClLikelihood", "RLikelihood", "TensorTemplates"])
def test_doc_from_the_wheel(name, installed):
    text = installed[0]("-m", "cobaya", "doc", f"cobaya_eclipse.{name}")
    assert ("# Fixed arguments" if name == "TensorTemplates" else "# Pixels to keep") in text


@pytest.mark.slow
def test_bib_from_the_wheel(installed):
    assert "2104.08528" in installed[0]("-m", "cobaya", "bib", NAME)


@pytest.fixture(scope="module")
def demo(installed):
    return installed[0]("-m", "cobaya_eclipse", "demo"), installed[1]


@pytest.mark.slow
def test_the_demo_recovers_r(demo):
    text, folder = demo
    low, high = map(float, text.split("95% interval")[1].split()[0:3:2])
    assert low < 0.01 < high < 0.03
    assert low < logged_r(text)[0] < high
    assert "*WARNING*" not in text.replace("*WARNING* Proposal has been rejected", "")
    assert (folder / "eclipse_demo" / "r_posterior.png").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", sorted((ROOT / "yaml_examples").glob("*.yaml")), ids=lambda p: p.stem
)
def test_examples(path, demo, monkeypatch):
    monkeypatch.chdir(demo[1])
    info = yaml_load_file(str(path))
    for line in path.read_text().splitlines():
        if line.split()[1:3] == ["cobaya-eclipse", "simulate"]:
            assert main(["simulate", str(path), *line.split()[4:]]) == 0
    slow = len(info["params"]) > 1
    if "tau" in info["params"]:
        del info["output"]  # so that three samples do not build a table
    short = {"max_samples": 3 if slow else 600, "measure_speeds": False, "seed": 1}
    info["sampler"]["mcmc"] = (info["sampler"]["mcmc"] or {}) | short
    chain = run(info)[1].products()["sample"]
    assert np.isfinite(chain["chi2"]).all()
    assert slow or abs(chain.mean()[0] - 0.01) < 2.5 * chain.cov()[0, 0] ** 0.5


@pytest.mark.parametrize(("name", "share", "nside"), [("litebird", 0.6, 128), ("simons", 0.1, 128)])
@pytest.mark.slow
def test_the_instruments_blocks_can_be_planned(name, share, nside):
    block = yaml_load_file(str(ROOT / "likelihoods" / f"{name}.yaml"))
    found = plan(**block, mask=1.0 * (np.arange(12 * 128**2) < share * 12 * 128**2))
    assert (found.nside, found.routes) == (nside, ["iterative"])
