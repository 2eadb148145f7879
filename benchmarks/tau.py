"""A chain in tau, A_s and r from priors alone: space mask, Nside 32, TEB, 400', 2.5 uK arcmin.

The sky comes from CAMB and healpy alone. `cobaya-run` is timed from an empty cache and from a full
one, and its posterior is then held against that of plain `camb` with the whole exact part.
"""

import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

import healpy as hp
import numpy as np
import yaml
from cobaya import get_model, load_samples
from common import TRUE_R, camb_cl, mask, parser
from speed import floor_seconds

from cobaya_eclipse.sky.cosmology import PLANCK_2018

FWHM, NOISE, TRUE_TAU = 400.0, 2.5, 0.06
PARAMS = {
    "tau": {"prior": {"min": 0.01, "max": 0.15}},
    "As": {"prior": {"dist": "norm", "loc": 2.1e-9, "scale": 0.1e-9}},
    "r": {"prior": {"min": 0, "max": 0.1}},
}
FLOOR_ORDER = 33_274  # that of the other jobs on the speed page
LIKELIHOOD = "cobaya_eclipse.ClLikelihood"


def write_input(work: Path, masks: Path | None, nside: int) -> dict:
    np.random.seed(1)
    cl = camb_cl(TRUE_R, tau=TRUE_TAU)[:, : 4 * nside + 1]
    maps = hp.synfast(cl, nside, 4 * nside, fwhm=np.radians(FWHM * 32 / nside / 60), new=True)
    rms = NOISE / hp.nside2resol(nside, arcmin=True)
    maps += rms * np.random.default_rng(1).normal(size=maps.shape)
    hp.write_map(work / "sky.fits", maps, dtype=float, column_units="uK", overwrite=True)
    hp.write_map(work / "mask.fits", mask(masks, "space", nside), dtype=float, overwrite=True)
    block = {"map": str(work / "sky.fits"), "mask": str(work / "mask.fits"), "fields": "TEB"}
    block |= {"fwhm_arcmin": FWHM * 32 / nside, "noise_uK_arcmin": NOISE, "pixwin": False}
    info = {
        "theory": {"cobaya_eclipse.TensorTemplates": None},
        "likelihood": {LIKELIHOOD: block | {"cache": str(work / "cache")}},
        "params": PARAMS,
        "sampler": {"mcmc": {"Rminus1_stop": 0.01}},
        "output": str(work / "chain"),
    }
    (work / "tau.yaml").write_text(yaml.safe_dump(info, sort_keys=False))
    return info


def timed_run(work: Path, name: str, floor: float) -> None:
    """The parts of a run, by when their lines reach the log."""
    command = [sys.executable, "-u", "-m", "cobaya", "run", "--force", str(work / "tau.yaml")]
    start, sampling, table, calls = time.perf_counter(), 0.0, 0.0, "none"
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as job:
        for line in job.stdout:
            if found := re.search(r"A table serves.* took (\S+) (s|min), with (.*)\.", line):
                table, calls = float(found[1]) * (60 if found[2] == "min" else 1), found[3]
            if "Sampling!" in line:
                sampling = time.perf_counter() - start
            if re.search("WARNING|A table|ClLikelihood:|Sampling complete", line):
                print(f"  {time.perf_counter() - start:4.0f} s  {line}", end="", flush=True)
    if job.returncode:
        sys.exit("cobaya-run failed")
    seconds = time.perf_counter() - start
    steps = np.loadtxt(work / "chain.1.txt", usecols=0).sum()
    print(
        f"{name}: {seconds:.0f} s, or {seconds / floor:.2f} floors. Set-up {sampling - table:.0f} "
        f"s; table {table:.0f} s ({calls}); chain {seconds - sampling:.0f} s for {steps:.0f} steps",
        flush=True,
    )


def compare(work: Path, info: dict, count: int) -> None:
    """Reweight the chain by a quadratic fit to the change in ln L at some of its samples."""
    samples = load_samples(str(work / "chain"), skip=0.2, combined=True).data
    points, weights = samples[list(PARAMS)].to_numpy(), samples["weight"].to_numpy(float)
    chosen = np.searchsorted(weights.cumsum(), np.linspace(0, weights.sum(), count))
    exact = {"camb": {"extra_args": {"nt": 0, "ntrun": 0}}}
    model = get_model(
        {"theory": exact, "likelihood": info["likelihood"], "params": PLANCK_2018 | PARAMS}
    )
    true = [model.loglike(dict(zip(PARAMS, points[i], strict=True)))[0] for i in chosen]
    change = true + samples["chi2"].to_numpy()[chosen] / 2

    def moments(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = np.average(points, axis=0, weights=weights)
        return mean, np.average((points - mean) ** 2, axis=0, weights=weights) ** 0.5

    mean, width = moments(weights)
    x = np.column_stack([np.ones(len(points)), (points - mean) / width])
    terms = np.column_stack([x[:, i] * x[:, j] for i in range(4) for j in range(i + 1)])
    fit = terms @ np.linalg.lstsq(terms[chosen], change, rcond=None)[0]
    print(
        f"ln L under camb less the chain's, at {count} samples: {change.mean():.3f} +- "
        f"{change.std():.3f}, of which the fit leaves {(change - fit[chosen]).std():.3f}"
    )
    true_mean, true_width = moments(weights * np.exp(fit))
    for i, name in enumerate(PARAMS):
        print(
            f"{name} = {mean[i]:.4g} +- {width[i]:.2g}: the mean is off by "
            f"{(mean[i] - true_mean[i]) / width[i]:+.3f} sigma, and the width by "
            f"{width[i] / true_width[i] - 1:+.1%}"
        )


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("work", type=Path, help="a folder for the sky, the cache and the chain")
    arguments.add_argument("--nside", type=int, default=32, help="the beam scales with the pixel")
    arguments.add_argument("--floor", type=float, help="in seconds; default: measured")
    arguments.add_argument("--compared", type=int, default=30, help="samples held against camb")
    steps = ["empty", "full", "compare"]
    arguments.add_argument("--steps", nargs="+", choices=steps, default=steps)
    args = arguments.parse_args()
    work = args.work.absolute()
    work.mkdir(parents=True, exist_ok=True)
    info, floor = write_input(work, args.masks, args.nside), args.floor
    floor = floor or floor_seconds(FLOOR_ORDER)
    print(f"The floor is {floor:.0f} s.", flush=True)
    if "empty" in args.steps:
        shutil.rmtree(work / "cache", ignore_errors=True)
        timed_run(work, "From an empty cache", floor)
    if "full" in args.steps:
        timed_run(work, "From a full cache", floor)
    if "compare" in args.steps:
        compare(work, info, args.compared)


if __name__ == "__main__":
    main()
