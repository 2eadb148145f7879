"""What simulations and splits cost, on the space mask at Nside 32, EB; and what filters leave.

cost     each job is a process of its own
filter   skies with no tensors through a ring filter, on the ground mask at Nside 32
toast    the noise maps that toast_maps.py left in the folder --maps, through TOAST's own matrix
"""

import sys
import tempfile
import time
from pathlib import Path

import healpy as hp
import numpy as np
import yaml
from common import camb_cl, experiment, healpy_skies, job_of, parser, posteriors, with_noise
from speed import floor_seconds, measured

import cobaya_eclipse as eclipse

ORDER = 8442


def timed(path: str) -> None:
    """From reading the maps to the estimates."""
    import astropy.io.fits  # noqa: F401

    options = yaml.safe_load(Path(path).read_text())
    eclipse.plan(**options)  # CAMB is not counted
    start = time.perf_counter()
    eclipse.estimate(**options)
    print(time.perf_counter() - start)


def write_cases(folder: str, masks: str) -> None:
    here, options = (
        Path(folder),
        experiment(Path(masks) if masks else None, "space", 32, cache=False),
    )
    hp.write_map(here / "mask.fits", options["mask"], dtype=np.uint8)
    options |= {"mask": str(here / "mask.fits"), "bins": 3}
    one, splits = {"map": str(here / "map.fits")}, [{"split": i} for i in range(1, 9)]
    eclipse.simulate(**options, out=one["map"])
    eclipse.simulate(**options, channels=splits, out=here / "split.fits")
    splits = [entry | {"map": str(here / f"split_{entry['split']}.fits")} for entry in splits]
    cases = {"one map": one, "eight splits": {"channels": splits}}
    for count in (1000, 10_000):
        eclipse.simulate(**options, skies=count, seed=1, out=here / f"{count}.fits")
        cases[f"{count} simulations"] = one | {"simulations": str(here / f"{count}.fits")}
    for name, case in cases.items():
        (here / f"{name}.yaml").write_text(yaml.safe_dump(options | case))


def cost(masks, _) -> None:
    with tempfile.TemporaryDirectory() as folder:
        measured(sys.executable, __file__, "--step", "write_cases", folder, masks or "")
        floor = floor_seconds(ORDER)
        for path in sorted(Path(folder).glob("*.yaml"), reverse=True):
            runs = [
                measured(sys.executable, __file__, "--step", "timed", path)
                for _ in range(1 if "10000" in path.name else 2)
            ]
            seconds, gb = min((float(text.split()[-1]), gb) for text, _, gb in runs)
            print(
                f"{path.stem}: {seconds:.1f} s, {seconds / floor:.2f} floors, {gb:.2f} GB",
                flush=True,
            )


def filtered(masks, count: int) -> None:
    options = experiment(
        masks, "ground", 32, pixwin=False, units="uK", lmax_signal=None, fiducial_r=0
    )
    maps = with_noise(options, healpy_skies(options, camb_cl(0), count, 1), 1)
    theta, phi = hp.pix2ang(32, np.arange(len(options["mask"])))
    for ring in np.unique(theta[options["mask"] > 0]):
        here = (theta == ring) & (options["mask"] > 0)
        shapes = np.c_[phi[here] ** 0, np.cos(phi[here]), np.sin(phi[here])]
        maps[..., here] -= maps[..., here] @ shapes @ np.linalg.pinv(shapes, 1e-9)
    for given in ({"remove_m": 1}, None):
        case = options | {"map": maps, "filter": given}
        job = job_of(case)
        estimates, error = job.gaussian(job.products(job.start)).amplitude(*job.sky.line(64))
        limit = np.median(posteriors(case, "exact").quantile(0.95))
        print(
            f"filter: {given}: r-hat = {estimates.mean():.2e} +- {estimates.std() / count**0.5:.1e}"
            f", Delta r {error:.2e}, median upper limit {limit:.2e}"
        )


def toast(folder: Path) -> None:
    """The maps hold noise alone, so every estimate should be zero."""
    covariance = folder / "toast_filtered_cov.fits"
    with tempfile.TemporaryDirectory() as scratch:
        nothing = np.outer(np.arange(65) > 1, [1, 1e-9, 1e-9, 0])
        header = "l TT EE BB TE Dl uK^2"
        np.savetxt(fiducial := f"{scratch}/dl.txt", np.c_[np.arange(65), nothing], header=header)
        options = {
            "map": str(folder / "noise_*"), "mask": 1.0 * (hp.read_map(covariance) > 0),
            "noise_map": covariance, "noise_type": "covariance", "fwhm_arcmin": 0, "pixwin": False,
            "lmax_signal": 32, "bins": 10, "fiducial": fiducial, "cache": False,
        }  # fmt: skip
        result = eclipse.estimate(**options, filter=folder / "toast_obs_matrix.npz")
    pulls = result["dl"] / np.sqrt(result["covariance"].diagonal())
    print(
        f"{len(pulls)} maps: worst bias {np.abs(pulls.mean(axis=0)).max():.2f} sigma, scatter "
        f"{pulls.std():.2f} of the errors, chi2 / n "
        f"{result['chi2'].mean() / result['chi2_dof']:.3f}, {len(result['warnings'])} warnings"
    )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--step"]:
        {"timed": timed, "write_cases": write_cases}[sys.argv[2]](*sys.argv[3:])
    else:
        known, arguments = {"cost": cost, "filter": filtered}, parser(__doc__)
        arguments.add_argument("experiment", choices=[*known, "toast"])
        arguments.add_argument("--maps", type=Path)
        arguments.add_argument("--skies", type=int, default=500)
        args = arguments.parse_args()
        if args.experiment == "toast":
            toast(args.maps)
        else:
            known[args.experiment](args.masks, args.skies)
