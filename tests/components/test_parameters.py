"""Which parameters act on which block, and chains that an earlier release began."""

import shutil

import numpy as np
import pytest
from cobaya import get_model, run
from cobaya.log import LoggedError
from cobaya.yaml import yaml_load_file
from support import ROOT, on_disk, small_case

from cobaya_eclipse import ClLikelihood, RLikelihood
from cobaya_eclipse.engine.iterative import operator

R = "cobaya_eclipse.RLikelihood"
FREE = {"prior": [0, 2], "ref": 1, "proposal": 0.01}


def two(tmp_path, a, b, **params):
    blocks = {
        name: {"class": R, **small_case(tmp_path), **own} for name, own in (("a", a), ("b", b))
    }
    return get_model({"likelihood": blocks, "params": {"r": 0.01, **params}})


def moves(model, name):
    point = dict.fromkeys(model.parameterization.sampled_params(), 1.0)
    return (model.loglikes(point)[0] != model.loglikes(point | {name: 1.1})[0]).tolist()


def test_each_block_names_its_own_calibration(tmp_path):
    a, b = ({"nuisance": {"calibration": name}} for name in ("cal_a", "cal_b"))
    model = two(tmp_path, a, b, cal_a=FREE, cal_b=FREE)
    assert (moves(model, "cal_a"), moves(model, "cal_b")) == ([True, False], [False, True])
    assert moves(two(tmp_path, {"params": {"calibration": FREE}}, {}), "calibration") == [
        True,
        False,
    ]
    assert moves(two(tmp_path, {}, {}, calibration=FREE), "calibration") == [True, True]


@pytest.mark.parametrize(
    "own", [{"nuisance": {"calibration": "A_planck"}}, {"params": {"A_planck": None}}]
)
def test_a_planck_divides_the_spectra(own, tmp_path):
    model = two(tmp_path, own, {}, A_planck=FREE, calibration=FREE)
    a, b = model.loglikes({"A_planck": 1.25, "calibration": 0.8})[0]
    assert a == pytest.approx(b) != model.loglikes({"A_planck": 1, "calibration": 0.8})[0][0]


@pytest.mark.parametrize(
    ("own", "params", "words"),
    [
        ({"input_params": ["r", "cal_a"]}, {"cal_a": FREE}, "cal_a is sampled, but"),
        ({"fields": "T"}, {"pol_angle": FREE}, "pol_angle is sampled, but"),
        ({"spectra": ["EE"]}, {"A_lens": FREE}, "A_lens is sampled, but"),
        ({"nuisance": {"calibration": "cal"}}, {}, "no such parameter"),
        ({"nuisance": {"calibraton": 1}}, {}, "Did you mean calibration"),
    ],
)
def test_a_parameter_that_cannot_act_is_refused(own, params, words, tmp_path):
    with pytest.raises(LoggedError, match=words):
        two(tmp_path, own, own, **params)


def test_a_direct_call_takes_nuisance_parameters(tmp_path):
    options = small_case(tmp_path, form="gaussian")
    fixed = RLikelihood(options | {"nuisance": {"calibration": 1.2}})
    assert RLikelihood(options).logp(r=0.01, calibration=1.2) == pytest.approx(fixed.logp(r=0.01))


def test_a_chain_does_not_resume_under_another_later_option(tmp_path):
    def info(last):
        options = on_disk(tmp_path, small_case(tmp_path)) | {"exact_lmax": last}
        sampler = {"mcmc": {"max_samples": 20, "seed": 1, "measure_speeds": False}}
        blocks = {"params": {"r": FREE}, "sampler": sampler, "output": str(tmp_path / "c")}
        return {"likelihood": {R: options}, **blocks}

    run(info(4))
    with pytest.raises(LoggedError, match="not compatible"):
        run(info(5), resume=True)


def resumer(release, most_samples, tmp_path, monkeypatch):
    """Enter a copy of a release's files, and give a function that resumes one of its chains."""
    shutil.copytree(ROOT / "tests" / "data" / f"release_{release}", tmp_path / "old")
    monkeypatch.chdir(tmp_path / "old")

    def resumed(name, samples=most_samples, source="input"):
        info = yaml_load_file(f"{name}.{source}.yaml")
        info["sampler"]["mcmc"]["max_samples"] = samples
        return run(info, resume=True)[1]

    return resumed


@pytest.fixture
def first_release(tmp_path, monkeypatch):
    """tests/data/release_0.1.0 was written by commit c30444a. Never rewrite it."""
    return resumer("0.1.0", 60, tmp_path, monkeypatch)


@pytest.mark.parametrize("name", ["exact", "cross", "calibration"])
def test_an_old_chain_resumes_on_its_own_likelihood(name, first_release):
    old = np.loadtxt(f"{name}.1.txt")
    for samples, source in ((60, "input"), (80, "updated")):
        sampler = first_release(name, samples, source)
        assert len(sampler.products()["sample"]) == samples
        again = [-sampler.model.logpost([r]) for r in old[:, 2]]
        np.testing.assert_allclose(again, old[:, 1], atol=0.02)  # room for another CAMB


@pytest.mark.parametrize(
    ("name", "words"), [("lensing", "A_lens scaled"), ("cut", "below ell_range")]
)
def test_an_old_chain_that_was_wrong_is_refused(name, words, first_release):
    before = np.loadtxt(f"{name}.1.txt")
    for _ in range(2):
        with pytest.raises(LoggedError, match=words):
            first_release(name)
    np.testing.assert_array_equal(np.loadtxt(f"{name}.1.txt"), before)


@pytest.mark.parametrize("name", ["product", "maps"])
def test_an_iterative_chain_of_the_second_release_resumes_as_it_was(
    name, tmp_path, monkeypatch, caplog
):
    """tests/data/release_0.2.0 was written by commit 279f806. Never rewrite it."""
    shutil.copytree(ROOT / "tests" / "data" / "release_0.2.0", tmp_path / "old")
    monkeypatch.chdir(tmp_path / "old")
    monkeypatch.setattr(operator, "DENSE_LMAX", 12)  # as when `maps` was written
    monkeypatch.setattr(operator, "WHOLE_ORDER", 0)
    old = np.loadtxt(f"{name}.1.txt")

    def gap(model):
        return np.abs([model.logpost([r]) for r in old[:, 2]] + old[:, 1]).max()

    for samples, source in ((60, "input"), (80, "updated")):
        info = yaml_load_file(f"{name}.{source}.yaml")
        info["sampler"]["mcmc"]["max_samples"] = samples
        assert gap(run(info, resume=True)[1].model) < 0.02  # room for another CAMB
    assert "keeps the likelihood of release 0.2.0" in caplog.text
    del info["likelihood"][R]["version"]
    new = get_model(info)
    assert np.ptp([new.logpost([r]) for r in old[:, 2]] + old[:, 1]) > 0.04


def test_an_old_cache_is_read(first_release, caplog):
    options = yaml_load_file("cached.yaml")
    with caplog.at_level("DEBUG", "eclipse"):
        ClLikelihood(options)
    assert "from the cache" in caplog.text
    assert "Computing y and F" not in caplog.text
    assert np.isfinite(RLikelihood(options | {"form": "hybrid"}).logp(r=0.01))


@pytest.fixture
def third_release(tmp_path, monkeypatch):
    """tests/data/release_0.2.1 was written by commit cfaef2b. Never rewrite it."""
    resumed = resumer("0.2.1", 50, tmp_path, monkeypatch)
    return lambda *args, **kwargs: resumed(*args, **kwargs).model


@pytest.mark.parametrize("name", ["plain", "smoothed", "shrunk"])
def test_a_chain_of_the_third_release_resumes_as_it_was(name, third_release):
    old = np.loadtxt(f"{name}.1.txt")

    def gap(model):
        return np.abs([model.logpost([r]) for r in old[:, 2]] + old[:, 1]).max()

    new = get_model(f"{name}.input.yaml")  # with its own zero of ln L
    anew = np.ptp([new.logpost([r]) for r in old[:, 2]] + old[:, 1])
    assert (anew > 0.04) == (name != "plain")  # a new chain has other seeded noise or far terms
    for samples, source in ((50, "input"), (60, "updated")):
        assert gap(third_release(name, samples, source)) < 0.02  # room for another CAMB


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("defaults", "lost the top level's noise_map"),
        ("binned", "filtered finished map"),
        ("residual", "simulations to hold the spectrum of `residual`"),
        ("product", "dropped the `residual`"),
    ],
)
def test_a_wrong_chain_of_the_third_release_is_refused(name, words, third_release):
    with pytest.raises(LoggedError, match=f"0.2.1.*{words}"):
        third_release(name)
    assert np.isfinite(get_model(f"{name}.input.yaml").logpost([0.02]))


@pytest.mark.parametrize("flag", ["test", "allow_changes"])
def test_an_old_chain_keeps_its_release_where_cobaya_forgets_it(flag, third_release):
    for _ in range(3):
        with pytest.raises(LoggedError, match=r"0\.2\.1"):
            run("binned.input.yaml", resume=True, **{flag: True})
        sound = run("shrunk.input.yaml", resume=True, **{flag: True})[1].model
        assert sound.likelihood[R].get_version() == "0.2.1"
