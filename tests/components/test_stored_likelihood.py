"""A chain stores its ready likelihood, and resumes on it with no maps read and nothing solved."""

import shutil
from pathlib import Path

import hooks
import numpy as np
import pytest
from cobaya import run
from cobaya.log import LoggedError
from cobaya.model import get_model
from cobaya.yaml import yaml_load_file
from plain_sky import instrument, noise, sky
from support import write_map

from cobaya_eclipse import __version__
from cobaya_eclipse.cli.main import main
from cobaya_eclipse.files.storage.archive import read_archive, write_archive

R, CL = "cobaya_eclipse.RLikelihood", "cobaya_eclipse.ClLikelihood"
STORED = Path("chain.RLikelihood.likelihood.npz")
CALIBRATION = {"calibration": {"prior": {"min": 0.8, "max": 1.2}, "proposal": 0.02}}


@pytest.fixture
def chain(tmp_path, monkeypatch):
    """Gives the input of a short chain on files, with no cache."""
    monkeypatch.chdir(tmp_path)
    write_map("map.fits", sky(0) + noise(1))
    write_map("half.fits", sky(0) + noise(2))
    write_map("mask.fits", instrument()["mask"])

    def info(kind=R, params=None, **changes):
        block = instrument(map="map.fits", mask="mask.fits", cache=False) | changes
        r = {"r": {"prior": {"min": 0, "max": 0.3}, "proposal": 0.01, "ref": 0.02}}
        return {
            "likelihood": {kind: block},
            "theory": {"cobaya_eclipse.TensorTemplates": None} if kind == CL else None,
            "params": r | (params or {}),
            "sampler": {"mcmc": {"max_samples": 5, "seed": 1, "measure_speeds": False}},
            "output": "chain",
        }

    return info


def resumed(info, **flags):
    info["sampler"]["mcmc"]["max_samples"] += 5
    return run(info, resume=True, **flags)[1].model


def values(model):
    others = [1.03] * (model.prior.d() - 1)
    return [model.logpost([r, *others]) for r in (0.001, 0.02, 0.1)]


CASES = {
    "eigenvalues": {},
    "hybrid in r": {"form": "hybrid", "exact_lmax": 5, "ell_range": [2, 7]},
    "iterative": {"route": "iterative"},
    "hl in r": {"form": "hl"},
    "modes": {"params": CALIBRATION, "lmax_signal": 8, "residual": {"BB": 1e-4}},
    "pixels": {"params": CALIBRATION, "form": "exact", "lmax_signal": 16},
    "score of splits": {"params": CALIBRATION | {"A_lens": 0.9}, "map2": "half.fits"},
    "a theory": {"kind": CL, "form": "gaussian", "iterations": 2, "refresh": "model"},
}


@pytest.mark.parametrize(
    "case", [pytest.param(name, marks=[pytest.mark.slow] * (name == "a theory")) for name in CASES]
)
def test_a_chain_resumes_on_the_same_likelihood_with_no_work(case, chain, monkeypatch, capsys):
    hooks.use_probes(monkeypatch, 6)
    info = chain(**CASES[case])
    first = values(run(info)[1].model)
    hooks.forbid_jobs(monkeypatch)
    np.testing.assert_allclose(values(resumed(info)), first, rtol=0, atol=1e-9)  # rounding
    assert "built again" not in capsys.readouterr().out


def test_its_warnings_are_kept(chain, monkeypatch):
    info = chain(noise_uK_arcmin=2)
    first = run(info)[1].model.likelihood[R].warnings
    hooks.forbid_jobs(monkeypatch)
    assert resumed(info).likelihood[R].warnings == first != []
    assert yaml_load_file("chain.updated.yaml")["likelihood"][R]["warnings"] == first


def without_a_key(path):
    arrays = read_archive(path, "")
    del arrays["form_squares"]
    write_archive(path, arrays)


@pytest.mark.parametrize(
    ("harm", "words"),
    [
        (Path.unlink, "is missing"),
        (lambda path: path.write_bytes(path.read_bytes()[:-100]), "is damaged"),
        (without_a_key, "is damaged"),
    ],
)
def test_a_lost_one_is_built_again_with_a_warning(harm, words, chain, caplog):
    info = chain()
    first = values(run(info)[1].model)
    harm(STORED)
    np.testing.assert_allclose(values(resumed(info)), first)
    assert words in caplog.text
    caplog.clear()
    resumed(info)
    assert "built again" not in caplog.text


@pytest.mark.parametrize("changes", [{"lmax": 6}, {"params": {"calibration": 1.01}}])
def test_a_changed_input_does_not_take_the_old_one(changes, chain):
    run(chain(params={"calibration": 1.0}))
    info = chain(**{"params": {"calibration": 1.0}} | changes)
    expected = values(get_model(info | {"output": None, "sampler": None}))
    for _ in range(2):
        model = resumed(info, allow_changes=True)
        np.testing.assert_allclose(np.diff(values(model)), np.diff(expected))  # it keeps its zero
        assert "two likelihoods" in " ".join(model.likelihood[R].warnings)


def test_changed_data_are_refused_even_where_cobaya_does_not_compare(chain):
    info = chain()
    run(info)
    resumed(info, test=True)
    shutil.copy("half.fits", "map.fits")
    for _ in range(2):
        with pytest.raises(LoggedError, match=r"other options or files|not compatible"):
            resumed(info)
    assert "two likelihoods" in " ".join(resumed(info, allow_changes=True).likelihood[R].warnings)


def test_the_file_of_another_chain_is_not_taken(chain, caplog):
    info = chain()
    run(info)
    write_archive(STORED, read_archive(STORED, "") | {"release": "0.2.1"})
    resumed(info)
    assert "is of another chain" in caplog.text


def test_a_new_chain_replaces_it_and_a_later_format_is_refused(chain):
    run(chain())
    info = chain(lmax=6)
    first = values(run(info, force=True)[1].model)
    assert values(resumed(info)) == first
    np.savez(STORED, **read_archive(STORED, ""), format_version=99)
    with pytest.raises(LoggedError, match="Upgrade"):
        resumed(info)


def test_blocks_with_like_names_keep_their_own(chain, monkeypatch):
    info = chain()
    block = info["likelihood"].pop(R) | {"class": R}
    info["likelihood"] = {
        "90+150": block | {"ell_range": [2, 5]},
        "90_150": block | {"ell_range": [6, 8]},
    }
    first = run(info)[1].model.loglikes([0.1])[0]
    hooks.forbid_jobs(monkeypatch)
    np.testing.assert_allclose(resumed(info).loglikes([0.1])[0], first)


def test_a_new_chain_takes_no_release_and_no_warnings_from_an_old_ones_file(chain):
    run(chain(noise_uK_arcmin=2))
    info = yaml_load_file("chain.updated.yaml") | {"output": "mended"}
    assert info["likelihood"][R]["warnings"]
    info["likelihood"][R] |= {"noise_uK_arcmin": 4, "version": "0.2.1"}
    run(info)
    recorded = yaml_load_file("mended.updated.yaml")["likelihood"][R]
    assert (recorded["version"], recorded["warnings"]) == (__version__, [])


def test_a_model_with_no_chain_stores_nothing(chain, tmp_path):
    run(chain() | {"output": None})
    get_model(chain())
    assert not list(tmp_path.glob("*.npz"))


def test_a_model_that_is_built_during_a_run_leaves_its_chain_alone(chain):
    def other_model(sampler):
        get_model(chain(lmax=6))

    info = chain()
    info["sampler"]["mcmc"] |= {"callback_function": other_model, "callback_every": 2}
    first = values(run(info)[1].model)
    assert values(resumed(chain(), allow_changes=True)) == first


@pytest.mark.parametrize("option", ["cosmology", "nuisance"])
def test_an_empty_mapping_resumes_from_the_prefix_and_from_the_input(option, chain):
    before = values(run(chain(**{option: {}}))[1].model)
    assert values(run("chain", resume=True)[1].model) == pytest.approx(before)
    assert values(resumed(chain(**{option: {}}))) == pytest.approx(before)


@pytest.mark.parametrize("changes", [{}, {"lmax": 7}])
def test_a_change_stays_with_a_chain_that_has_lost_its_likelihood(changes, chain):
    run(chain())
    for flags in ({"allow_changes": True}, {}):
        STORED.unlink()
        warnings = resumed(chain(**changes), **flags).likelihood[R].warnings
        assert ("begun with other" in " ".join(warnings)) == bool(changes)


def test_post_gives_a_block_no_parameter_that_another_has_claimed(chain):
    info = chain(params=CALIBRATION)
    plain = info["likelihood"][R] | {"class": R}
    info["likelihood"] = {"own": plain | {"nuisance": {"calibration": "calibration"}}, "b": plain}
    before = run(info)[1].products()["sample"]["chi2__b"]
    again = {"suffix": "b", "remove": {"likelihood": "b"}, "add": {"likelihood": {"b": plain}}}
    after = run({"output": "chain", "post": again})[1].products()["sample"][0]["chi2__b"]
    np.testing.assert_allclose(after, before, atol=2e-3)


def test_a_chain_in_a_folder_of_its_own_is_plotted(chain, capsys):
    info = chain(noise_uK_arcmin=2) | {"output": "folder/"}
    info["sampler"]["mcmc"]["max_samples"] = 60
    run(info)
    capsys.readouterr()
    assert main(["plot", "folder/", "--out", "."]) == 0
    assert Path("r_posterior.png").exists()
    assert "does not describe" in "".join(capsys.readouterr())
