"""Small patches: their time and memory beside `plan`'s, and their r over many skies.

NAME ...    the jobs of JOBS, each a process of its own with an empty cache
skies       r on the deep patch, and with --namaster that of purified pseudo-spectra
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import healpy as hp
import numpy as np
from common import TRUE_R, hit_map, job_of, mask, parser
from iterative import observed, purified_r, write_chain_input
from speed import floor_seconds, measured

from cobaya_eclipse.forms.posteriors import Posteriors
from cobaya_eclipse.pipeline.features import Feature
from cobaya_eclipse.pipeline.likelihood import likelihoods
from cobaya_eclipse.spectra import to_vector

# The deep patch is a disc with 1.5% of the sky, at a declination of -55 degrees.
CENTRE, RADIUS = hp.ang2vec(np.radians(145), 0), np.arccos(1 - 2 * 0.015)
# Each has its mask, Nside, beam in arcmin, noise in uK arcmin, and any other options.
JOBS = {
    "deep": ("disc", 512, 30.0, 1.5, {"ell_range": [30, 300]}),
    "ground-64": ("ground", 64, 132.0, 1.0, {"ell_range": [30, 128]}),
    "ground-128": ("ground", 128, 66.0, 1.0, {}),
    "estimate": ("ground", 128, 66.0, 1.0, {}),
    "ground-32": ("ground", 32, 264.0, 1.0, {}),
    "ground-all": ("ground", 64, 132.0, 1.0, {}),
    "ground-pixel": ("ground", 64, 200.0, 1.0, {"route": "pixel"}),
    "deep-128": ("disc", 128, 60.0, 1.5, {"ell_range": [30, 256]}),
    "hits-64": ("hits", 64, 132.0, 3.0, {"ell_range": [30, 128]}),
    "space-64": ("space", 64, 132.0, 2.5, {}),
    "space-harmonic": ("space", 32, 264.0, 2.5, {"route": "harmonic", "lmax_signal": 80}),
}


def options_of(masks: Path | None, name: str) -> dict:
    kind, nside, fwhm, noise, more = JOBS[name]
    if kind == "disc":
        kept = np.zeros(12 * nside**2)
        kept[hp.query_disc(nside, CENTRE, RADIUS)] = 1
        own = {"mask": kept}
    elif kind == "hits":
        hits = hit_map(masks, nside)
        own = {"mask": 1.0 * (hits > 0.2), "noise_map": hits, "noise_type": "hits"}
    else:
        own = {"mask": mask(masks, kind, nside)}
    common = {"fwhm_arcmin": fwhm, "noise_uK_arcmin": noise, "pixwin": False, "units": "uK"}
    return common | own | more


def one_job(masks: Path | None, name: str, floor: float) -> None:
    """The map is made by a child, whose memory would otherwise count as the job's."""
    with tempfile.TemporaryDirectory() as folder:
        if not os.fork():
            options = options_of(masks, name)
            write_chain_input(Path(folder), options | {"map": observed(options, 1)})
            os._exit(0)
        os.wait()
        path, python = Path(folder, "case.yaml"), [sys.executable, "-u", "-m"]
        planned = measured(*python, "cobaya_eclipse", "plan", path, "--quiet")[0]
        shutil.rmtree(Path(folder, "cache"))
        command = ["cobaya", "run", path]
        if name == "estimate":
            command = ["cobaya_eclipse", "estimate", path, "--out", Path(folder, "result.npz")]
        start, ready = time.perf_counter(), None
        with subprocess.Popen([*python, *command], stdout=subprocess.PIPE, text=True) as job:
            for line in job.stdout:
                if "[mcmc]" in line and not ready:
                    ready = time.perf_counter() - start
                if "[eclipse]" in line and "left" not in line:
                    print(f"  {time.perf_counter() - start:4.0f} s", line.strip())
            _, status, usage = os.wait4(job.pid, 0)
        seconds = time.perf_counter() - start
    if status:
        sys.exit(f"{name} failed")
    ready, forecast = ready or seconds, re.findall(r"^(?:route|memory|time): +(.*)", planned, re.M)
    print(
        f"{name}: ready in {ready:.0f} s = {ready / floor:.2f} floors, done in {seconds:.0f} s and "
        f"{usage.ru_maxrss * 1024 / 1e9:.2f} GB\n  plan: {'; '.join(forecast)}",
        flush=True,
    )


def skies(masks: Path | None, count: int, with_namaster: bool) -> None:
    """The fiducial is the default, r = 0, and the skies have r = 0.003."""
    options = options_of(masks, "deep")
    maps = np.array([observed(options, seed).astype(np.float32) for seed in range(count)])
    job = job_of(options | {"map": maps, "cache": False}, Feature.MANY_SKIES)
    groups = likelihoods(job.in_form("score"), job.start)
    posterior = Posteriors.joined(
        [(own.skies, Posteriors.of(own.of_r(), TRUE_R)) for own in groups]
    )
    expansion = job.expansion(job.start)
    tensor = to_vector(job.sky.line(expansion.lmax)[1][2:], "EB")
    r = expansion.score @ tensor / (tensor @ expansion.fisher @ tensor)
    print(
        f"r scatters by {r.std():.2e}, with a bias of {(r.mean() - TRUE_R) / r.std():+.2f} +- "
        f"{count**-0.5:.2f} sigma. The 95% interval covers {posterior.coverage(TRUE_R, 0.95):.2f}."
    )
    if not with_namaster:
        return
    directions = np.transpose(hp.pix2vec(512, np.arange(len(options["mask"]))))
    inside = np.degrees(RADIUS - np.arccos(directions @ CENTRE))
    for degrees in (3, 6):
        window = np.sin(np.pi / 2 * np.clip(inside / degrees, 0, 1)) ** 2
        r = purified_r(maps, window, options["fwhm_arcmin"], 599, np.arange(29, 300, 30), 1)[0]
        print(f"NaMaster, with an edge of {degrees} degrees: r scatters by {r.std():.2e}.")


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("names", nargs="*", default=list(JOBS))
    arguments.add_argument("--skies", type=int, default=100)
    arguments.add_argument("--namaster", action="store_true")
    arguments.add_argument("--floor", type=float, help="in seconds, if it is known")
    args = arguments.parse_args()
    if args.names == ["skies"]:
        skies(args.masks, args.skies, args.namaster)
    else:
        floor = args.floor or floor_seconds(33_274)
        print(f"The floor of order 33,274 is {floor:.0f} s.", flush=True)
        for name in args.names:
            one_job(args.masks, name, floor)
