"""Chains and caches of the released commits. Never rewrite their files in tests/data.

Those of 0.1.0 were written by commit c30444a, those of 0.2.1 by cfaef2b, and those of 0.3.2 by
31c0fd0.
"""

import shutil
from pathlib import Path

import hooks
import numpy as np
import pytest
from cobaya import get_model, run
from cobaya.log import LoggedError
from cobaya.yaml import yaml_load_file
from plain_sky import instrument
from support import ROOT

from cobaya_eclipse import ClLikelihood, RLikelihood
from cobaya_eclipse.compat.chains import options_of
from cobaya_eclipse.options.options import Options
from cobaya_eclipse.pipeline.features import Feature
from cobaya_eclipse.pipeline.planning import make_plan
from cobaya_eclipse.pipeline.reading import as_given

R = "cobaya_eclipse.RLikelihood"
# In ln L. Another version of CAMB moves a likelihood that is built again by up to this.
OTHER_CAMB = 0.02


@pytest.fixture
def enter(tmp_path, monkeypatch):
    """Gives a function that enters a copy of a release's files."""

    def release(name):
        shutil.copytree(ROOT / "tests" / "data" / f"release_{name}", tmp_path / "old")
        monkeypatch.chdir(tmp_path / "old")

    return release


def resumed(name, source="input", **flags):
    """The model of a chain that has gone on for five samples."""
    info, count = yaml_load_file(f"{name}.{source}.yaml"), len(np.loadtxt(f"{name}.1.txt"))
    info["sampler"]["mcmc"]["max_samples"] = count + 5
    model = run(info, resume=True, **flags)[1].model
    assert len(np.loadtxt(f"{name}.1.txt")) == count + 5 * ("test" not in flags)
    return model


def gaps(model, rows):
    """ln p less that which some rows of a chain record."""
    return [model.logpost(row[2 : 2 + model.prior.d()]) + row[1] for row in rows]


@pytest.mark.parametrize(
    ("release", "name"),
    [
        ("0.1.0", "exact"),
        ("0.1.0", "cross"),
        ("0.2.1", "plain"),
        ("0.3.2", "plain"),
        ("0.3.2", "calibration"),
    ],
)
def test_one_with_no_stored_likelihood_goes_on_with_its_own_zero(release, name, enter):
    enter(release)
    Path(f"{name}.RLikelihood.likelihood.npz").unlink(missing_ok=True)
    old = np.loadtxt(f"{name}.1.txt")
    for source in ("input", "updated"):
        model = resumed(name, source)
        np.testing.assert_allclose(gaps(model, old), 0, atol=OTHER_CAMB)
        assert "built again" not in " ".join(model.likelihood[R].warnings)
        assert model.likelihood[R].get_version() == release


@pytest.mark.parametrize(
    "name", ["plain", "calibration", "top", "expansion", "bandpowers", "modes", "pixels"]
)
def test_a_stored_likelihood_gives_what_it_gave(name, enter, monkeypatch):
    enter("0.3.2")
    old = np.loadtxt(f"{name}.1.txt")
    hooks.forbid_jobs(monkeypatch)
    np.testing.assert_allclose(gaps(resumed(name), old), 0, atol=1e-4)  # The file's rounding.


@pytest.mark.parametrize(
    ("release", "name"), [("0.1.0", "calibration"), ("0.2.1", "smoothed"), ("0.3.2", "top")]
)
def test_one_that_differs_a_little_goes_on_with_a_warning(release, name, enter):
    enter(release)
    Path(f"{name}.RLikelihood.likelihood.npz").unlink(missing_ok=True)
    for _ in range(2):
        assert "differs from that of its earlier" in " ".join(resumed(name).likelihood[R].warnings)


@pytest.mark.parametrize(("release", "name"), [("0.1.0", "cut"), ("0.2.1", "shrunk")])
def test_one_that_is_not_built_alike_goes_on_if_its_posterior_is_the_same(release, name, enter):
    enter(release)
    old, model = np.loadtxt(f"{name}.1.txt"), resumed(name)
    assert 1e-3 < np.std(gaps(model, old[len(old) // 2 :])) < 0.05
    assert "built again" not in " ".join(model.likelihood[R].warnings)


@pytest.mark.parametrize(
    ("release", "name", "words"),
    [
        ("0.1.0", "lensing", "A_lens scaled"),
        ("0.2.1", "defaults", "lost the top level's beam or noise"),
        ("0.2.1", "binned", "noise of a finished map"),
        ("0.2.1", "residual", "hold the `residual`"),
        ("0.2.1", "product", "`residual` of a product was dropped"),
    ],
)
def test_one_that_was_wrong_is_refused_with_the_reason(release, name, words, enter):
    enter(release)
    before = np.loadtxt(f"{name}.1.txt")
    for flags in ({}, {}, {"allow_changes": True}):
        with pytest.raises(LoggedError, match=f"{release}.*{words}"):
            resumed(name, **flags)
    np.testing.assert_array_equal(np.loadtxt(f"{name}.1.txt"), before)
    assert np.isfinite(get_model(f"{name}.input.yaml").logpost([0.02]))


@pytest.mark.parametrize("flag", ["test", "allow_changes"])
def test_it_keeps_its_release_where_cobaya_forgets_it(flag, enter):
    enter("0.2.1")
    for _ in range(3):
        with pytest.raises(LoggedError, match=r"0\.2\.1"):
            resumed("binned", **{flag: True})
        assert resumed("plain", **{flag: True}).likelihood[R].get_version() == "0.2.1"


@pytest.mark.parametrize("sigmas", [0.15, 0.6])
def test_the_shift_of_its_posterior_decides(sigmas, enter):
    enter("0.3.2")
    Path("plain.RLikelihood.likelihood.npz").unlink()
    header, rows = Path("plain.1.txt").read_text().splitlines()[0], np.loadtxt("plain.1.txt")
    tilt = sigmas * rows[:, 2] / rows[20:, 2].std()
    for column, name in enumerate(header.split()[1:]):
        rows[:, column] += tilt * (2 * name.startswith("chi2") + (name == "minuslogpost"))
    np.savetxt("plain.1.txt", rows, header=header[1:], comments="#")
    if sigmas > 0.3:
        for _ in range(2):
            with pytest.raises(LoggedError, match=r"0\.3\.2.*differs from it by about"):
                resumed("plain")
        np.testing.assert_array_equal(np.loadtxt("plain.1.txt"), rows)
    (text,) = resumed("plain", allow_changes=sigmas > 0.3).likelihood[R].warnings
    assert "differs from that of its earlier samples" in text


def test_one_is_post_processed(enter):
    enter("0.3.2")
    old, blocks = np.loadtxt("plain.1.txt"), yaml_load_file("plain.input.yaml")["likelihood"]
    again = {"suffix": "again", "remove": {"likelihood": R}, "add": {"likelihood": blocks}}
    (found,) = run({"output": "plain", "post": again})[1].products()["sample"]
    assert abs(found["chi2"][0] - old[0, -2]) > 10
    np.testing.assert_allclose(found["weight"] / found["weight"][0], old[:, 0] / old[0, 0], 0.02)


def test_a_cache_is_read(enter, caplog):
    enter("0.1.0")
    options = yaml_load_file("cached.yaml")
    with caplog.at_level("DEBUG", "eclipse"):
        ClLikelihood(options)
    assert "from the cache" in caplog.text
    assert "Computing y and F" not in caplog.text
    assert np.isfinite(RLikelihood(options | {"form": "hybrid"}).logp(r=0.01))


@pytest.mark.parametrize("release", ["0.1.0", "0.2.1"])
def test_one_that_began_dense_is_built_again_so(release):
    options = Options.of(instrument(32, map=np.ones((2, 12 * 32**2)), bins=None))
    today, as_released = (
        make_plan(*as_given(own, [Feature.LIKELIHOOD]))
        for own in (options, options_of(release, options, True))
    )
    assert today.iterative and not as_released.iterative
