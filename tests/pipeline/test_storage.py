"""The cache, saved products and output files."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import sacc
from cobaya.log import LoggedError
from scipy import sparse
from support import NAMES, assert_same_result, on_disk, small_case, toy_dl, write_input, write_map

from cobaya_eclipse import ClLikelihood, EclipseError, estimate
from cobaya_eclipse.cli.main import main
from cobaya_eclipse.engine.indexing import Modes
from cobaya_eclipse.files.storage.archive import read_archive, write_archive
from cobaya_eclipse.files.storage.cache import digest
from cobaya_eclipse.pipeline.sources import dense as measurement
from cobaya_eclipse.runtime.memory import memory_limit

THEORY = dict(zip(NAMES, toy_dl(r=0.02), strict=True))


def test_the_cache_follows_contents_and_mends_itself(tmp_path, monkeypatch, caplog):
    calls, measure = [], measurement.measure
    monkeypatch.setattr(measurement, "measure", lambda *a: calls.append(1) or measure(*a))
    arrays = small_case(tmp_path, cache=tmp_path / "cache")
    options = on_disk(tmp_path, arrays)
    first = estimate(**options)
    assert_same_result(estimate(**options), first)
    assert len(calls) == 1

    (entry,) = (tmp_path / "cache").iterdir()
    whole = entry.read_bytes()
    middle = whole.index(first["fisher"].tobytes()[:16])
    for damaged in (whole[:500], b"", whole[:middle] + b"\x01\x02" + whole[middle + 2 :]):
        entry.write_bytes(damaged)
        caplog.clear()
        assert_same_result(estimate(**options), first)
        assert "damaged" in caplog.text
    assert len(calls) == 4

    write_map(options["map"], 2 * arrays["map"][0])
    assert estimate(**options)["chi2"] == pytest.approx(4 * first["chi2"])
    for change in ({"noise_pol_uK_arcmin": 3}, {"pixwin": True}, {"lmax": 7}):
        estimate(**options | change)
    assert len(calls) == 8


def test_the_hash_that_names_stored_work_never_changes():
    """Another would orphan users' caches, and stop their chains from resuming."""
    for form in (sparse.csr_array, sparse.coo_array):
        parts = {"b": [1, 2.5], "a": None}, np.arange(3.0), form(np.eye(2)), Modes("EB", 2, 4)
        assert digest(*parts) == "50c43d2d81d766359292e02461c372ab3776aea0b4997e72f04c610f0f4c352b"


def test_a_flipped_byte_is_noticed_or_harmless(tmp_path):
    path, rng = tmp_path / "a.npz", np.random.default_rng(0)
    write_archive(path, {"x": np.arange(9.0)})
    whole, refused = path.read_bytes(), 0
    for position in rng.choice(len(whole), 300, replace=False):
        path.write_bytes(whole[:position] + bytes([whole[position] ^ 16]) + whole[position + 1 :])
        try:
            assert read_archive(path, "product")["x"].tolist() == list(range(9))
        except EclipseError:
            refused += 1
    assert refused > 150


def test_an_unwritable_cache_costs_only_a_warning(tmp_path, caplog):
    (tmp_path / "file").touch()
    assert np.isfinite(estimate(**small_case(tmp_path, cache=tmp_path / "file" / "x"))["dl"]).all()
    assert "without caching" in caplog.text


@pytest.fixture
def saved(tmp_path):
    options = small_case(tmp_path, "TEB", bins=3)
    folder = tmp_path / "résumé $x^$"
    folder.mkdir()
    path = write_input(folder, options)
    assert main(["estimate", path, "--out", str(folder / "out.npz")]) == 0
    return options, folder


def test_the_three_outputs_agree(saved):
    options, folder = saved
    with np.load(folder / "out.npz", allow_pickle=False) as stored:
        result = dict(stored)
    assert_same_result(result, estimate(**options))
    assert result["spectra"].tolist() == ["TT", "EE", "BB", "TE", "TB", "EB"]
    np.testing.assert_allclose(result["fisher"] @ result["dl"][0], result["y"][0], rtol=1e-6)
    record = json.loads(str(result["provenance"]))
    assert set(record["sha256"]) == {"map", "mask", "fiducial"}
    assert record["options"]["map"] == [str(folder / "map.fits")]

    np.testing.assert_allclose(
        np.loadtxt(folder / "out.txt", usecols=5), result["dl"][0], rtol=1e-9
    )
    assert json.loads((folder / "out.txt").read_text().splitlines()[1][2:]) == record
    data = sacc.Sacc.load_fits(str(folder / "out.sacc.fits"))
    assert json.loads(data.metadata["provenance"]) == record
    _, bb, covariance, index = data.get_ell_cl(
        "cl_bb", "cmb_P", "cmb_P", return_cov=True, return_ind=True
    )
    np.testing.assert_allclose(bb, result["dl"][0, 6:9])
    np.testing.assert_allclose(covariance, result["covariance"][6:9, 6:9])
    np.testing.assert_allclose(
        data.get_bandpower_windows(index).weight.T, result["windows"][6:9, 14:21]
    )


@pytest.mark.parametrize("form", ["gaussian", "hl"])
def test_a_likelihood_runs_from_the_product_alone(form, saved):
    options, folder = saved
    (folder / "map.fits").unlink()
    from_product = ClLikelihood({"product": str(folder / "out.npz"), "form": form})
    assert from_product.loglike(THEORY) == pytest.approx(
        ClLikelihood(options | {"form": form}).loglike(THEORY)
    )


def test_what_a_product_cannot_do_is_refused(saved):
    path = saved[1] / "out.npz"
    with pytest.raises(LoggedError, match="holds no maps"):
        ClLikelihood({"product": str(path), "form": "exact"}).loglike(THEORY)
    with pytest.raises(LoggedError, match="lmax cannot change a saved product"):
        ClLikelihood({"product": str(path), "lmax": 4})
    with np.load(path) as stored:
        arrays = dict(stored)
    np.savez(path, **arrays | {"format_version": 99})
    with pytest.raises(LoggedError, match="format version 99"):
        ClLikelihood({"product": str(path)})
    np.savez(path, **arrays | {"fields": np.array([{}], object)})
    with pytest.raises(LoggedError, match="damaged"):
        ClLikelihood({"product": str(path)})


def test_a_product_of_format_1_still_opens():
    """tests/data/format_1.npz is `estimate` of `small_case` with bins: 3. Never rewrite it."""
    path = Path(__file__).parent.parent / "data" / "format_1.npz"
    with np.load(path) as stored:
        gap = (
            stored["dl"][0]
            - stored["windows"] @ np.r_[THEORY["ee"][2:9], THEORY["bb"][2:9], np.zeros(7)]
        )
        expected = -0.5 * gap @ stored["fisher"] @ gap
    like = ClLikelihood({"product": str(path), "form": "gaussian"})
    assert like.loglike(THEORY) == pytest.approx(expected)


def test_no_output_overwrites_an_input(saved, capsys):
    folder = saved[1]
    before = (folder / "map.fits").read_bytes()
    (folder / "link.npz").symlink_to(folder / "map.fits")
    for command, name in (("estimate", "link.npz"), ("simulate", "map.fits")):
        assert main([command, str(folder / "case.yaml"), "--out", str(folder / name)]) == 1
        assert "is also an input" in capsys.readouterr().err
    assert (folder / "map.fits").read_bytes() == before


@pytest.mark.slow
def test_a_full_disk_harms_no_earlier_result(saved):
    folder = saved[1]
    before = {path: path.read_bytes() for path in folder.iterdir()}
    limited = (
        "import resource, sys; from cobaya_eclipse.cli.main import main;"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (9000, 9000)); sys.exit(main())"
    )
    arguments = ["estimate", folder / "case.yaml", "--out", folder / "out.npz"]
    done = subprocess.run(
        [sys.executable, "-B", "-c", limited, *arguments], capture_output=True, text=True
    )
    assert done.returncode == 1
    assert "Cannot write" in done.stderr
    assert "Traceback" not in done.stderr
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


@pytest.mark.slow
def test_a_kill_while_writing_leaves_no_product(tmp_path):
    path = write_input(tmp_path, small_case(tmp_path, nside=8))
    arguments = ["simulate", path, "--out", tmp_path / "many.fits", "--skies", "20000"]
    with subprocess.Popen([sys.executable, "-m", "cobaya_eclipse", *arguments]) as job:
        while job.poll() is None and not any(
            p.stat().st_size for p in tmp_path.glob(".*.part*") if p.exists()
        ):
            time.sleep(0.05)
        job.kill()
    assert job.returncode == -signal.SIGKILL
    assert not (tmp_path / "many.fits").exists()


@pytest.mark.slow
def test_two_jobs_share_a_cache(tmp_path):
    path = write_input(tmp_path, small_case(tmp_path, nside=8, cache=str(tmp_path / "cache")))
    command = [sys.executable, "-m", "cobaya_eclipse", "estimate", path, "--out"]
    jobs = [subprocess.Popen([*command, tmp_path / f"{i}.npz"]) for i in range(2)]
    assert [job.wait() for job in jobs] == [0, 0]
    assert len(os.listdir(tmp_path / "cache")) == 1
    assert_same_result(*(dict(np.load(tmp_path / f"{i}.npz")) for i in range(2)))


def test_a_job_past_the_memory_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "2000")
    with pytest.raises(EclipseError, match=r"needs [\d.]+ GB .* 2.1 GB .* Lower lmax_signal"):
        estimate(
            map=np.zeros((3, 12 * 64**2)),
            units="uK",
            fwhm_arcmin=130,
            noise_uK_arcmin=2,
            route="harmonic",
        )


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/job/step", "job/memory.max"),
        ("4:memory:/job/step", "memory/job/memory.limit_in_bytes"),
    ],
)
def test_a_container_limit_is_found(line, file, tmp_path):
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("300000000\n")
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / "cgroup").write_text(f"2:cpu:/other\n{line}\n")
    assert memory_limit(2, tmp_path, tmp_path / "cgroup") == 1.5e8
