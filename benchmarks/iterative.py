"""The iterative route on maps at their own resolution. Skies are from CAMB and healpy alone.

space, hits, planck   one map through cobaya-run: r, time by stage, and memory
bias-space, bias-hits many skies at Nside 128 and 70 arcmin
namaster              the skies of bias-space through NaMaster (the extra `benchmarks`)
dense                 against the dense routes, at Nside 16 and 32
default               the same at Nside 64
simulations           the time of each further one, from 20 to --skies in all
prepare               a mask with holes, taken to Nside 32
steps                 a solve against Nside, and against the bare transforms
ranks                 two MPI ranks against one
"""

import logging
import os
import resource
import shutil
import sys
import tempfile
import time
from pathlib import Path

import healpy as hp
import numpy as np
import yaml
from common import (
    TRUE_R,
    camb_cl,
    experiment,
    healpy_skies,
    hit_map,
    job_of,
    mask,
    parser,
    with_noise,
)
from speed import measured, planned_and_run
from threadpoolctl import threadpool_limits

import cobaya_eclipse as eclipse
from cobaya_eclipse.engine.iterative.conjugate import ConjugateSolver
from cobaya_eclipse.engine.iterative.effort import COARSE_TOLERANCE
from cobaya_eclipse.engine.iterative.operator import NoiseWeight
from cobaya_eclipse.engine.transform import Transform
from cobaya_eclipse.estimates.bandpowers import bandpowers
from cobaya_eclipse.estimates.expansion import with_corrected_low_block
from cobaya_eclipse.forms.hybrid import Hybrid
from cobaya_eclipse.forms.posteriors import Posteriors
from cobaya_eclipse.pipeline.likelihood import likelihoods

KNEE, SLOPE = 50, -2.5  # of the 1/f noise
# What the machine gives to work that needs no sharing at all.
BARE = """
import ducc0, numpy as np
rings = ducc0.healpix.Healpix_Base(256, "RING").sht_info()
for _ in range(%d):
    ducc0.sht.synthesis(alm=np.ones((2, 821 * 411), complex), lmax=820, spin=2, **rings)
"""


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def with_holes(kept: np.ndarray, degrees: float = 0.6) -> np.ndarray:
    nside, kept = hp.npix2nside(len(kept)), kept.copy()
    for centre in np.random.default_rng(0).choice(np.flatnonzero(kept), 300, replace=False):
        kept[hp.query_disc(nside, hp.pix2vec(nside, centre), np.radians(degrees))] = 0
    return kept


def instrument(masks, kind: str, nside: int, fwhm: float) -> dict:
    common = {"fwhm_arcmin": fwhm, "noise_uK_arcmin": 2.5, "pixwin": False, "units": "uK"}
    if kind != "hits":
        return common | {"mask": with_holes(mask(masks, "space", nside))}
    hits = np.maximum(hp.ud_grade(hp.smoothing(hit_map(masks, 64), 0.02), nside), 0)
    ell = np.arange(4 * nside + 1)
    red = np.radians(2.5 / 60) ** 2 * (np.maximum(ell, 10) / KNEE) ** SLOPE
    own = {"noise_map": hits, "noise_type": "hits", "noise_spectrum": red}
    return common | own | {"mask": 1.0 * (hits > 0.1), "ell_range": [30, round(300 * 30 / fwhm)]}


def observed(options: dict, seed: int, r: float = TRUE_R) -> np.ndarray:
    """One (Q and U, pixels) map, with power to where the beam ends it."""
    nside = hp.npix2nside(len(options["mask"]))
    lmax = min(2000, 3 * nside - 1, round(36_000 / options["fwhm_arcmin"]))
    maps = healpy_skies(options, camb_cl(r), 1, seed, lmax)
    if "noise_spectrum" in options:
        red = np.outer([0, 1, 1, 0], options["noise_spectrum"])
        maps += healpy_skies(options | {"fwhm_arcmin": 0}, red, 1, seed + 10**6, lmax)
    return with_noise(options, maps, seed)[0]


def write_input(folder: Path, options: dict, **blocks) -> Path:
    block = dict(options, cache=str(folder / "cache"))
    for name, values in options.items():
        if name == "noise_spectrum":
            block[name] = str(folder / "red.txt")
            np.savetxt(
                block[name],
                np.c_[np.arange(len(values)), values, values],
                header="C_l uK^2\nl EE BB",
            )
        elif isinstance(values, np.ndarray):
            block[name] = str(folder / f"{name}.fits")
            hp.write_map(block[name], values, dtype=np.float32)
    path = folder / "case.yaml"
    path.write_text(yaml.safe_dump({"likelihood": {"cobaya_eclipse.RLikelihood": block}, **blocks}))
    return path


def write_chain_input(folder: Path, options: dict) -> Path:
    blocks = {"params": {"r": {"prior": {"min": 0, "max": 2}}}, "sampler": {"mcmc": {"seed": 1}}}
    return write_input(folder, options, **blocks, output=str(folder / "r"))


def one_map(masks, kind: str, keep: Path | None, seed: int) -> None:
    """The map is made by a child, whose memory would otherwise count as cobaya-run's."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = keep or Path(scratch)
        folder.mkdir(exist_ok=True)
        if not os.fork():
            options = instrument(masks, kind, *((2048, 5.0) if kind == "planck" else (512, 30.0)))
            options["noise_uK_arcmin"] = 60.0 if kind == "planck" else 2.5
            write_chain_input(folder, options | {"map": observed(options, seed + 1)})
            os._exit(0)
        os.wait()
        planned_and_run(folder / "case.yaml")


def simulations(masks, count: int) -> None:
    """What each further noise simulation adds to the job `space`, on one thread.

    It is the slope of the time, from 20 of them to `count`. Each job has a cache of its own, with
    the probes of a job that had none.
    """
    options = instrument(masks, "space", 512, 30.0) | {"fiducial_r": TRUE_R, "shrinkage": 0.5}
    options |= {"map": observed(options, 1)}
    noise = [
        with_noise(options, 0 * options["map"], 2 + k).astype(np.float32) for k in range(count)
    ]
    seconds, pairs = [], []
    with tempfile.TemporaryDirectory() as scratch:
        job = job_of(options | {"shrinkage": 0, "cache": Path(scratch, "0")})
        job.products(job.start)
        first = job.maps.whole.given[0]
        transform = Transform(first.pixels, first.lmax)
        for number in (20, count):
            folder = shutil.copytree(Path(scratch, "0"), Path(scratch, str(number)))
            own = options | {"noise_simulations": np.array(noise[:number]), "cache": folder}
            with threadpool_limits(1):
                start = time.perf_counter()
                job = job_of(own)
                job.products(job.start)
                seconds.append(time.perf_counter() - start)
            for _ in range(10):
                start = time.perf_counter()
                transform.analyse(transform.synthesise(np.ones((2, len(transform.ell)))))
                pairs.append(time.perf_counter() - start)
    each = (seconds[1] - seconds[0]) / (count - 20)
    print(f"{each:.2f} s each, which is {each / np.median(pairs):.0f} pairs of transforms")


def default(masks, count: int) -> None:
    """The README's input at Nside 64 by both routes. The signal ends at l = 130, to fit in 6 GB.

    Both keep their fiducial, since each move of it would take the dense route ten minutes.
    """
    options = experiment(masks, "space", 64, lmax_signal=130, fiducial_r=TRUE_R)
    maps = with_noise(options, healpy_skies(options, camb_cl(TRUE_R), count, 1, 130), 1)
    options |= {"map": maps, "units": "uK", "pixwin": False, "cache": False}

    def posterior(route: str) -> Posteriors:
        job = job_of(options | {"route": route})
        form = Hybrid(with_corrected_low_block(job.expansion(job.start)))
        return Posteriors.of(form.in_r(*job.sky.line(130)), TRUE_R)

    found, dense = posterior("iterative"), posterior("harmonic")
    for name, share in (("median", 0.5), ("95% limit", 0.95)):
        gaps = (found.quantile(share) - dense.quantile(share)) / dense.width()
        print(
            f"{name}: {gaps.mean():+.3f} sigma, {rms(gaps):.3f} rms, {np.abs(gaps).max():.3f} at "
            "most"
        )


def purified_r(maps, window: np.ndarray, fwhm: float, lmax: int, edges, first: int = 0):
    """Each sky's r from NaMaster's purified BB, up to a constant, and the seconds for one map.

    The bins from the `first` on are weighted by the inverse of their variance over the skies.
    """
    import pymaster as nmt

    start = time.perf_counter()
    beam = hp.gauss_beam(np.radians(fwhm / 60), lmax, pol=True)[:, 1]
    bins = nmt.NmtBin.from_edges(np.r_[2, edges + 1], np.r_[edges + 1, lmax + 1], is_Dell=True)

    def field(sky):
        return nmt.NmtField(
            window, sky, purify_b=True, beam=beam, lmax=lmax, lmax_mask=lmax, n_iter=0
        )

    workspace = nmt.NmtWorkspace.from_fields(*[field(maps[0])] * 2, bins)
    seconds = time.perf_counter() - start
    spectra = [workspace.decouple_cell(nmt.compute_coupled_cell(f, f)) for f in map(field, maps)]
    bb = np.array(spectra)[:, 3, first:-1]
    tensor = np.outer([0, 0, 0, 1], (camb_cl(1) - camb_cl(0))[2, : lmax + 1])
    slope = workspace.decouple_cell(workspace.couple_cell(tensor))[3, first:-1]
    weight = slope / bb.var(axis=0)
    return bb @ weight / (slope @ weight), seconds


def namaster(masks, count: int) -> None:
    import pymaster as nmt

    nside, edges = 128, np.array([4, 7, *range(10, 151, 10)])
    options = instrument(masks, "space", nside, 70.0)
    maps = [observed(options, seed) for seed in range(count)]
    galaxy = hp.smoothing(options["mask"], np.radians(3)) > 0.5
    holes = np.where(galaxy, options["mask"], 1.0)
    for wide, narrow in ((10, 1.0), (10, 3.0)):
        start = time.perf_counter()
        window = options["mask"] * nmt.mask_apodization(1.0 * galaxy, wide, "C2")
        window *= nmt.mask_apodization(holes, narrow, "C2")
        apodising = time.perf_counter() - start
        r, seconds = purified_r(maps, window, options["fwhm_arcmin"], 2 * nside - 1, edges)
        gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        print(
            f"  NaMaster, C2 of {wide} and {narrow} degrees: r scatters by {r.std():.2e}; "
            f"{apodising + seconds:.0f} s for one map, under {gb:.1f} GB"
        )


def bias(masks, count: int, kind: str, first: int) -> None:
    options = instrument(masks, kind, 128, 70.0) | {"fiducial_r": TRUE_R, "route": "iterative"}
    options |= {"lmax": options.get("ell_range", [150])[-1]}
    maps = np.array([observed(options, seed) for seed in range(first, first + count)], np.float32)
    with tempfile.TemporaryDirectory() as folder:
        options, small = options | {"map": maps, "cache": folder}, np.arange(301)
        job = job_of(options | {"lmax_signal": None})
        (one,) = likelihoods(job.in_form("hybrid"), job.start)
        found = Posteriors.of(one.of_r(), TRUE_R)
        measurement = job.source.selected
        products = measurement.products(job.start)
    expansion = one.placement.expansion
    top, binning = expansion.lmax, job.binning(products)
    tensor = np.concatenate([*(camb_cl(1) - camb_cl(0))[1:3, 2 : top + 1], np.zeros(top - 1)])
    tensor *= np.tile((small * (small + 1) / (2 * np.pi))[2 : top + 1], 3)
    error = (tensor @ expansion.fisher @ tensor) ** -0.5
    pulls = expansion.score @ tensor * error
    print(
        f"{kind}: Delta r {error:.2e}, bias {pulls.mean():+.2f} +- {count**-0.5:.2f} sigma, "
        f"scatter {pulls.std():.2f}"
    )
    print(f"  coverage of the 95% interval {found.coverage(TRUE_R, 0.95):.3f}")
    matrix = binning.matrix[:, job.selection.bandpowers(binning)]
    statistics = products.statistics
    inverse = np.linalg.inv(matrix.T @ statistics.fisher @ matrix)
    score = statistics.y - statistics.fisher @ products.vector(products.fiducial)
    pulls = score @ matrix @ inverse / np.sqrt(inverse.diagonal())
    means = pulls.mean(axis=0)
    print(
        f"  bands: bias rms {rms(means):.2f}, worst {np.abs(means).max():.2f}; "
        f"scatter {pulls.std(0).mean():.3f}"
    )
    print("  EE, BB and EB, band by band:", means.reshape(3, -1).round(2), sep="\n")


def dense(masks, count: int) -> None:
    """Skies with r = 0. Both routes take the hybrid, about one fiducial."""
    print("| mask, Nside, beam | y | bands (stated) | errors | r | upper limit | EE at low l |")
    cases = ("space", 16, 528.0), ("space", 32, 264.0), ("space", 32, 60.0), ("ground", 32, 60.0)
    for kind, nside, fwhm in cases:
        options = experiment(masks, kind, nside, fwhm_arcmin=fwhm, fiducial_r=0, lmax_signal=64)
        maps = with_noise(options, healpy_skies(options, camb_cl(0), count, 1, 64), 1)
        options |= {"map": maps, "units": "uK", "pixwin": False, "cache": False}
        jobs = [job_of(options | {"route": route}) for route in ("iterative", "auto")]
        a, b = (job.maps.whole.products(job.start, expanded=True) for job in jobs)
        power = a.statistics.coupled_power - b.statistics.coupled_power
        power /= b.statistics.fisher.diagonal() ** 0.5
        found, exact = (bandpowers(one, jobs[0].binning(b)) for one in (a, b))
        cells = [
            f"{np.abs(power).max():.0e}",
            f"{rms((found.dl - exact.dl) / exact.errors):.3f} ({a.errors['band']:.3f})",
            f"{np.abs(found.errors / exact.errors - 1).max():.1%}",
        ]
        bump = jobs[0].start * np.diag([1, 0]) / (1 + (np.arange(65) / 12) ** 6)[:, None, None]
        for line, guess in ((jobs[0].sky.line(64), TRUE_R), ((jobs[0].start - bump, bump), 1.0)):
            found, exact = (
                Posteriors.of(Hybrid(with_corrected_low_block(one.expanded())).in_r(*line), guess)
                for one in (a, b)
            )
            cells.append(f"{rms((found.quantile(0.5) - exact.quantile(0.5)) / exact.width()):.3f}")
            cells.append(f"{np.median(found.quantile(0.95) / exact.quantile(0.95)):.3f}")
        print(f"| {kind}, {nside}, {fwhm:g} |", " | ".join(cells[:-1]), "|", flush=True)


def prepare(masks, count: int) -> None:
    options = instrument(masks, "space", 128, 70.0) | {"fiducial_r": TRUE_R}
    maps = np.array([observed(options, seed) for seed in range(count)])
    low = eclipse.prepare(nside=32, map=maps, **options)
    result = eclipse.estimate(**low.options, bins=7, lmax=50, lmax_signal=96, cache=False)
    ell = np.arange(2, 51)
    truth = np.r_[(camb_cl(TRUE_R)[1:3, ell] * ell * (ell + 1) / (2 * np.pi)).ravel(), 0 * ell]
    pulls = (result["dl"] - result["windows"] @ truth) / result["covariance"].diagonal() ** 0.5
    means = pulls.mean(axis=0)
    print(f"kept {low.masks[1].mean():.3f} of the sky, of {options['mask'].mean():.3f}")
    print(f"bias rms {rms(means):.2f} (chance {count**-0.5:.2f}), worst {np.abs(means).max():.2f}")
    print(
        f"scatter over error {pulls.std(0).mean():.3f}, chi2 / n "
        f"{result['chi2'].mean() / result['chi2_dof']:.3f}"
    )


def steps(masks, count: int) -> None:
    """On one thread. The beam is 2.2 pixels."""
    print("| Nside | lmax_signal | set-up | steps | a solve | a step over two bare transforms |")
    for nside in (64, 128, 256, 512):
        options = instrument(masks, "space", nside, 30.0 * 256 / nside) | {"route": "iterative"}
        options |= {"map": observed(options, 1), "fiducial_r": TRUE_R, "lmax": nside + 1}
        job = job_of(options)
        whole, marks = job.maps.whole, [time.perf_counter()]
        solver = ConjugateSolver(NoiseWeight(whole.given[0]), job.start)
        data, transform = whole.data.maps[0].read(slice(1))[:, 0], solver.operator.transform
        marks.append(time.perf_counter())
        found = solver.filter(data, COARSE_TOLERANCE)
        marks.append(time.perf_counter())
        for _ in range(4):
            transform.analyse(transform.synthesise(found.filtered))
        set_up, solve, bare = np.diff([*marks, time.perf_counter()])
        assert whole.given[0].pixels.nside == nside
        print(
            f"| {nside} | {transform.lmax} | {set_up:.1f} s | {found.steps} | "
            f"{solve:.2f} s | {solve / (found.steps + 1) / (bare / 4):.2f} |",
            flush=True,
        )


def ranks(masks, count: int) -> None:
    """The job `space` through cobaya-run, with one thread for each rank."""
    launcher = ["mpirun", "--bind-to", "none", *["--allow-run-as-root"] * (os.geteuid() == 0), "-n"]
    os.environ["OMP_NUM_THREADS"] = "1"
    one, two = (measured(*launcher, n, sys.executable, "-c", BARE % (160 // n))[1] for n in (1, 2))
    print(f"bare transforms: {one:.0f} s and {two:.0f} s, a ratio of {two / one:.2f}", flush=True)
    options, seconds = instrument(masks, "space", 512, 30.0), []
    for number in (1, 2):
        with tempfile.TemporaryDirectory() as folder:
            path = write_chain_input(Path(folder), options | {"map": observed(options, 1)})
            command = [sys.executable, "-m", "cobaya", "run", path]
            seconds.append(measured(*launcher, number, *command)[1])
    one, two = seconds
    print(f"{one:.0f} s and {two:.0f} s, a ratio of {two / one:.2f}", flush=True)


if __name__ == "__main__":
    known = {f.__name__: f for f in (default, dense, namaster, prepare, simulations, steps, ranks)}
    known |= {
        kind: lambda masks, _, k=kind: one_map(masks, k, args.keep, args.seed)
        for kind in ("space", "hits", "planck")
    }
    known |= {
        f"bias-{k}": lambda masks, count, k=k: bias(masks, count, k, args.seed)
        for k in ("space", "hits")
    }
    arguments = parser(__doc__)
    arguments.add_argument("experiment", choices=known)
    arguments.add_argument("--skies", type=int, default=300)
    arguments.add_argument("--seed", type=int, default=0, help="of the first sky")
    arguments.add_argument("--keep", type=Path, help="a new folder for one map's files and chain")
    args = arguments.parse_args()
    logging.basicConfig(format="%(relativeCreated)8d %(message)s")
    logging.getLogger("eclipse").setLevel(logging.INFO)
    known[args.experiment](args.masks, args.skies)
