"""The same results, and clean failures, under mpirun."""

import ctypes.util
import importlib.util
import os
import re
import shutil
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest
from cobaya import get_model
from support import (
    SHARED,
    assert_matches_fortran,
    assert_same_result,
    needs_shared,
    on_disk,
    skies,
    small_case,
    toy_dl,
    write_input,
)

from cobaya_eclipse import estimate

NEEDS = {
    "Open MPI's mpirun": shutil.which("mpirun") and shutil.which("ompi_info"),
    "mpi4py": importlib.util.find_spec("mpi4py"),
    "ScaLAPACK": ctypes.util.find_library("scalapack-openmpi"),
}
MISSING = [name for name, found in NEEDS.items() if not found]
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(bool(MISSING), reason=f"needs {', '.join(MISSING)}"),
]
COMMAND = ["-m", "cobaya_eclipse"]


def launch(ranks, *arguments, cwd=None, **variables):
    flags = [
        "--oversubscribe",
        "--bind-to",
        "none",
        "--mca",
        "btl",
        "self,vader",
        "--mca",
        "mpi_yield_when_idle",
        "1",
    ]
    flags += ["--allow-run-as-root"] * (os.geteuid() == 0)
    environment = {k: v for k, v in os.environ.items() if k != "COBAYA_NOMPI"}
    return subprocess.Popen(
        ["mpirun", *flags, "-n", str(ranks), sys.executable, *arguments],
        text=True,
        cwd=cwd,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        stdin=subprocess.DEVNULL,
        env=environment | {"OMP_NUM_THREADS": "1"} | variables,
    )


def finish(job):
    try:
        return job.communicate(timeout=240)[0]
    finally:
        job.terminate()


def mpirun(*arguments, fails=False, **options):
    job = launch(*arguments, **options)
    text = finish(job)
    assert bool(job.returncode) == fails, text
    return text


@pytest.fixture(scope="module")
def jobs(tmp_path_factory):
    """Inputs that together use every part of the engine, with their serial results."""
    template = np.random.default_rng(0).normal(size=(3, 192))
    dense = np.diag(np.repeat([0.3, 8e-6, 8e-6], 192)) + 1e-6
    cases = {
        "harmonic": {"route": "harmonic", "templates": [template], "bins": 2, "lmax": 7},
        "pixel": {"route": "pixel", "lmax": 7},
        "cross": {
            "map2": skies(toy_dl(8), 4, 1500, (500, 2.5)),
            "fwhm_arcmin2": 1500,
            "fiducial_te": False,
        },
        "refresh": {"refresh": "smooth", "iterations": 1, "smoothing_weights": [0, 0]},
        "dense": {
            "route": "harmonic",
            "noise_covariance": dense,
            "noise_units": "uK",
            "noise_uK_arcmin": None,
            "noise_pol_uK_arcmin": None,
        },
    }
    jobs = {}
    for name, changes in cases.items():
        folder = tmp_path_factory.mktemp(name)
        options = small_case(folder, "TEB", **changes)
        if name == "dense":
            np.save(folder / "n.npy", dense)
            options["noise_covariance"] = str(folder / "n.npy")
        if name == "harmonic":
            options["templates"] = [on_disk(folder, {"t": template})["t"]]
        options = on_disk(folder, options)
        if name in ("harmonic", "pixel"):
            options["map"] = [options["map"]] * 3
        jobs[write_input(folder, options)] = estimate(**options)
    return jobs


@pytest.mark.parametrize("ranks", [1, 2, 3, 4])
def test_any_number_of_ranks_gives_the_serial_result(ranks, jobs):
    code = (
        "import sys; from cobaya_eclipse.cli.main import main;"
        f"sys.exit(sum(main(['estimate', p, '--out', p + '{ranks}.npz']) for p in sys.argv[1:]))"
    )
    text = mpirun(ranks, "-c", code, *jobs)
    assert text.count(f"over {ranks} ranks") == len(jobs) * (ranks > 1)
    for path, expected in jobs.items():
        assert_same_result(dict(np.load(f"{path}{ranks}.npz")), expected, 1e-9)


@needs_shared
@pytest.mark.parametrize("case", ["teb_n8_parity_aniso", "eb_n8_cross", "eb_n16_ground_binned"])
def test_ini_on_two_ranks(case, tmp_path):
    arguments = ["ini", case.split("_")[0], f"{case}/case.ini", "--out", tmp_path]
    assert "over 2 ranks" in mpirun(2, *COMMAND, *arguments, cwd=SHARED / "reference")
    assert_matches_fortran(tmp_path, SHARED / "reference" / case / "expected")


def test_without_scalapack_one_rank_computes_or_the_job_is_refused(jobs):
    path, expected = next(iter(jobs.items()))
    arguments = [*COMMAND, "estimate", path, "--out", path + ".npz"]
    assert "one rank computes" in mpirun(2, *arguments, COBAYA_ECLIPSE_SCALAPACK="none")
    assert_same_result(dict(np.load(path + ".npz")), expected, 1e-9)
    text = mpirun(
        2, *arguments, fails=True, COBAYA_ECLIPSE_SCALAPACK="none", SLURM_MEM_PER_NODE="100"
    )
    assert text.count("install ScaLAPACK") == 1


@pytest.mark.parametrize("form", ["exact", "hybrid"])
def test_chains_share_one_product(form, tmp_path, planck):
    options = small_case(tmp_path, dl=planck(0.05, 16), cache=True) | {
        "fiducial": None,
        "iterations": 1,
        "form": form,
        "exact_lmax": 5 if form == "hybrid" else None,
    }
    blocks = {
        "params": {"r": {"prior": {"min": 0, "max": 1}, "proposal": 0.02}},
        # Cobaya can hang if one chain ends at max_samples while another checks their convergence.
        "sampler": {"mcmc": {"max_samples": 100, "seed": 1, "learn_every": 1000}},
        "output": str(tmp_path / "c"),
    }
    path = write_input(tmp_path, options, "RLikelihood", **blocks)
    text = mpirun(2, "-m", "cobaya", "run", path)
    assert text.split("Sampling")[0].count(", form: ") == text.count("over 2 ranks") == 1
    model = get_model(path)
    for rank in (1, 2):
        _, minus_log_post, r = np.loadtxt(tmp_path / f"c.{rank}.txt")[-1, :3]
        assert minus_log_post == pytest.approx(-model.logpost([r]), abs=1e-5)


@pytest.mark.parametrize("command", ["estimate", "cobaya-run"])
def test_a_file_missing_on_one_rank_stops_all(command, tmp_path):
    options = on_disk(tmp_path, small_case(tmp_path)) | {"map": "map.fits"}
    path = write_input(
        tmp_path, options, "RLikelihood", params={"r": 0}, sampler={"evaluate": None}
    )
    start = "import os; os.chdir('/' if os.environ['OMPI_COMM_WORLD_RANK'] == '1' else '.');"
    if command == "estimate":
        start += "from cobaya_eclipse.cli.main import main;"
        start += f"exit(main(['estimate', {path!r}, '--out', 'o.npz']))"
    else:
        start += f"import cobaya; cobaya.run({path!r})"
    text = mpirun(2, "-c", start, cwd=tmp_path, fails=True)
    assert "map.fits does not exist" in text
    assert not (tmp_path / "o.npz").exists()


def test_a_killed_rank_leaves_no_hang_and_no_product(tmp_path):
    path = write_input(
        tmp_path,
        small_case(tmp_path, "TEB", nside=16, lmax_signal=56, cache=str(tmp_path / "cache")),
    )
    job = launch(2, *COMMAND, "estimate", path, "--out", tmp_path / "o.npz")
    for line in job.stdout:
        if "Computing y and F" in line:
            time.sleep(0.5)
            psutil.Process(job.pid).children()[-1].kill()
            break
    finish(job)
    assert job.returncode != 0
    assert not list(tmp_path.rglob("*.npz"))


def test_ranks_share_the_solves_without_scalapack(tmp_path):
    options = small_case(
        tmp_path, "T", nside=8, lmax_signal=24, route="iterative", ell_range=[4, 16]
    )
    options = on_disk(tmp_path, options | {"noise_uK_arcmin": 5000})
    path = write_input(
        tmp_path, options, "RLikelihood", params={"r": 0.1}, sampler={"evaluate": None}
    )
    mpirun(2, *COMMAND, "estimate", path, "--out", path + ".npz", COBAYA_ECLIPSE_SCALAPACK="none")
    found, expected = np.load(path + ".npz"), estimate(**options)
    np.testing.assert_allclose(
        found["expansion_score"], expected["expansion_score"], rtol=1e-5, atol=1e-12
    )


PIPELINE = """
import sys, yaml
from cobaya import get_model
from mpi4py import MPI

info, rank = yaml.safe_load(open(sys.argv[1])), MPI.COMM_WORLD.rank
for sky in range(3)[rank::2]:
    value = get_model(info).loglike({"r": 0.01})[0]
    print(f"value {value} ", flush=True)  # in one piece, or the other rank's log can cut it
"""


def test_ranks_of_a_pipeline_build_their_own_models(tmp_path):
    params = {"r": {"prior": [0, 1]}}
    path = write_input(
        tmp_path, small_case(tmp_path, cache=True, exact_lmax=5), "RLikelihood", params=params
    )
    values = re.findall(r"value (-?\d+\.\d+)", mpirun(2, "-c", PIPELINE, path))
    expected = get_model(path).loglike({"r": 0.01})[0]
    np.testing.assert_allclose(np.array(values, float), [expected] * 3, rtol=1e-6)


def test_a_broadcast_may_pass_2_gib():
    code = (
        "import numpy as np; from cobaya_eclipse.runtime.team import world;"
        "print('bytes', world().on_root(lambda: np.zeros(2**31 + 8, np.uint8)).nbytes)"
    )
    assert mpirun(2, "-c", code).count(f"bytes {2**31 + 8}") == 2


def test_lone_tasks_and_a_missing_library_get_a_warning(tmp_path):
    path = write_input(tmp_path, small_case(tmp_path, form="gaussian"))
    code = (
        "from cobaya_eclipse.cli.main import main; from cobaya_eclipse import ClLikelihood;"
        f"import yaml; main(['estimate', {path!r}, '--out', 'o.npz']);"
        f"ClLikelihood(*yaml.safe_load(open({path!r}))['likelihood'].values())"
    )
    environment = {k: v for k, v in os.environ.items() if k != "COBAYA_NOMPI"}
    environment |= {"SLURM_STEP_NUM_TASKS": "8", "MPI4PY_LIBMPI": "absent.so"}
    done = subprocess.run(
        [sys.executable, "-c", code], env=environment, cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert (done.stdout + done.stderr).count("8 tasks were started") == 2
