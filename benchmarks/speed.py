"""Time and memory of this package beside the bare LAPACK floor and QUBE.

Every measurement is a process of its own, and they run one after another. Results
are added to WORK/speed.json, and the plot is drawn from all that it holds.
"""

import json
import logging
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
import yaml

# name: (experiment, Nside, fields, maps)
CASES = {
    "n16": ("space", 16, "EB", 1),
    "n32": ("space", 32, "EB", 1),
    "n64": ("space", 64, "EB", 5000),
    "n64-teb": ("space", 64, "TEB", 5000),
    "ground": ("ground", 128, "EB", 1000),
    "n64-r": ("space", 64, "EB", 1),  # only the likelihood is timed
}
LARGEST_FLOOR = 12_000  # the bare call crashes not far above
REPEATS = 3  # the best counts, for every floor and for both codes in the small cases


def measured(*command: object) -> tuple[str, float, float]:
    """The output, seconds and peak GB of a process."""
    start = time.perf_counter()
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE, text=True) as job:
        text = job.stdout.read()
        _, status, usage = os.wait4(job.pid, 0)
    if status:
        sys.exit(f"{command} failed")
    return text, time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9


def planned_and_run(path: Path) -> float:
    """Print the log of cobaya-run, and its time and memory beside `plan`'s. Return the time."""
    planned = measured(sys.executable, "-m", "cobaya_eclipse", "plan", path, "--quiet")[0]
    (block,) = yaml.safe_load(path.read_text())["likelihood"].values()
    shutil.rmtree(block["cache"], ignore_errors=True)
    text, seconds, gb = measured(sys.executable, "-m", "cobaya", "run", path)
    lines = [line for line in text.splitlines() if "[eclipse]" in line and "left" not in line]
    print(*lines, planned + f"cobaya-run: {seconds:.0f} s, {gb:.2f} GB", sep="\n", flush=True)
    return seconds


def floor(order: str) -> None:
    from scipy.linalg import lapack

    size, best = min(int(order), LARGEST_FLOOR), np.inf
    for _ in range(5 if size < 4000 else 1):
        matrix = np.random.default_rng(0).random((size, size)).T
        matrix[np.diag_indices(size)] += size
        start = time.perf_counter()
        lapack.dpotrf(matrix, lower=1, clean=0, overwrite_a=1)
        lapack.dpotri(matrix, lower=1, overwrite_c=1)
        best = min(best, time.perf_counter() - start)
    print(best * (int(order) / size) ** 3)


def floor_seconds(order: int) -> float:
    """The best of a few processes."""
    runs = (measured(sys.executable, __file__, "--step", "floor", order) for _ in range(REPEATS))
    return min(float(text) for text, _, _ in runs)


def _block(folder: str) -> dict:
    (block,) = yaml.safe_load(Path(folder, "case.yaml").read_text())["likelihood"].values()
    return block


def likelihood(folder: str) -> None:
    """From reading one map to a default RLikelihood. Imports and CAMB are not counted."""
    import astropy.io.fits  # noqa: F401
    import scipy.interpolate  # noqa: F401

    from cobaya_eclipse import RLikelihood

    block = _block(folder) | {"map_columns": [1, 2], "cache": str(Path(folder, "cache"))}
    block["route"] = "harmonic"
    for entry in Path(block["cache"]).glob("products*"):
        entry.unlink()
    start = time.perf_counter()
    RLikelihood(block)
    print(time.perf_counter() - start)


def ours(folder: str) -> None:
    """From reading the maps to the estimates, with no cache. Imports are not counted."""
    import astropy.io.fits  # noqa: F401

    from cobaya_eclipse import estimate, plan
    from cobaya_eclipse.files.storage.archive import write_archive
    from cobaya_eclipse.runtime.progress import log

    stages = Counter()

    def record(entry: logging.LogRecord) -> bool:
        stages.update(dict([entry.stage]) if hasattr(entry, "stage") else {})
        return entry.levelno > logging.DEBUG

    logging.basicConfig(level=logging.WARNING)
    log.setLevel(logging.DEBUG)
    log.addFilter(record)
    start = time.perf_counter()
    result = estimate(**_block(folder))
    seconds = time.perf_counter() - start
    write_archive(Path(folder, "result.npz"), result)
    planned = plan(**_block(folder))
    stages["Other"] = seconds - stages.total()
    print(
        json.dumps(
            {
                "seconds": seconds,
                "stages": stages,
                "route": planned.routes[0],
                "order": planned.orders[0],
                "planned_gb": planned.memory_gb,
            }
        )
    )


def write_case(folder: str, name: str, masks: str) -> None:
    import healpy as hp
    from common import TRUE_R, experiment, paper_bins, sky_model

    from cobaya_eclipse import simulate
    from cobaya_eclipse.files.storage.cache import Cache
    from cobaya_eclipse.observation.reading.headers import read_headers
    from cobaya_eclipse.observation.reading.reader import read_dataset
    from cobaya_eclipse.options.options import Options
    from cobaya_eclipse.sky.cosmology import CambSpectra
    from cobaya_eclipse.spectra import to_vector

    kind, nside, fields, count = CASES[name]
    options, here = experiment(Path(masks) if masks else None, kind, nside, fields), Path(folder)
    simulate(**options, skies=count, seed=1, out=here / "maps.fits")
    assert CambSpectra(None, fields, Cache.at(here / "cache")).arrays
    options["cache"] = False
    hp.write_map(here / "mask.fits", options["mask"], dtype=np.uint8, overwrite=True)
    table = to_vector(sky_model("TEB").at(TRUE_R, 2 * nside), "TEB").reshape(6, -1).T
    np.savetxt(here / "fiducial.dat", np.c_[np.arange(len(table)), table])
    options |= {
        key: str(here / file)
        for key, file in (("map", "maps.fits"), ("mask", "mask.fits"), ("fiducial", "fiducial.dat"))
    }
    options |= {"fiducial_r": 0, "bins": paper_bins(2 * nside) if kind == "ground" else None}
    (here / "case.yaml").write_text(
        yaml.safe_dump({"likelihood": {"cobaya_eclipse.RLikelihood": options}})
    )
    if count == 1:
        one = read_dataset(read_headers(Options.of(options))).instruments(2 * nside)[0]
        np.savez(
            here / "qube_input.npz",
            mask=hp.read_map(here / "mask.fits"),
            dl=table,
            beam=one.beam[:, 0],
            variance=one.noise.diagonal(),
        )


def science(folder: str) -> None:
    from common import sky_model

    from cobaya_eclipse.estimates.products import Products
    from cobaya_eclipse.files.storage.archive import read_archive

    result = read_archive(Path(folder, "result.npz"), "result")
    products = Products.from_arrays(result)
    expected = result["windows"] @ products.vector(products.fiducial)
    pulls = (result["dl"] - expected) / np.sqrt(result["covariance"].diagonal())
    scalar, tensor = map(products.vector, sky_model(products.fields).line(products.lmax))
    weights = products.statistics.fisher @ tensor
    r = (products.statistics.y @ tensor - weights @ scalar) / (weights @ tensor)
    print(
        json.dumps(
            {
                "bias_rms_in_standard_errors": np.sqrt(len(pulls) * np.mean(pulls.mean(0) ** 2)),
                "scatter_over_error": [f(pulls.std(0)) for f in (np.min, np.mean, np.max)],
                "r_mean": r.mean(),
                "r_scatter": r.std(),
                "delta_r": (weights @ tensor) ** -0.5,
            }
        )
    )


def run_case(name: str, folder: Path, masks: Path | None, qube: str | None) -> dict:
    def step(*arguments: object) -> tuple[str, float, float]:
        return measured(sys.executable, __file__, "--step", *arguments)

    folder.mkdir(parents=True, exist_ok=True)
    step("write_case", folder, name, masks or "")
    small, ready = CASES[name][3] == 1, {}
    if small:
        runs = [step("likelihood", folder) for _ in range(1 if name == "n64-r" else REPEATS)]
        seconds, gb = min((float(text.split()[-1]), gb) for text, _, gb in runs)
        floors = seconds / floor_seconds(2 * ((2 * CASES[name][1] + 1) ** 2 - 4))
        ready = {"likelihood_seconds": seconds, "likelihood_floors": floors, "likelihood_gb": gb}
    if name == "n64-r":
        return ready
    runs = [step("ours", folder) for _ in range(REPEATS if small else 1)]
    row = min((json.loads(text) | {"gb": gb} for text, _, gb in runs), key=lambda r: r["seconds"])
    row["floor"] = floor_seconds(row["order"])
    row |= ready | {"floors": row["seconds"] / row["floor"]}
    if not small:
        (folder / "maps.fits").unlink()
        return row | json.loads(step("science", folder)[0])
    command = ["-m", "cobaya_eclipse", "estimate", folder / "case.yaml", "--quiet", "--out"]
    whole, gb = min(measured(sys.executable, *command, folder / "whole.npz")[1:] for _ in runs)
    row |= {"whole_process": whole, "whole_floors": whole / row["floor"], "whole_gb": gb}
    if qube:
        peer = [measured(qube, Path(__file__).with_name("qube_fisher.py"), folder) for _ in runs]
        row["qube"], row["qube_gb"] = min((float(text.split()[-1]), gb) for text, _, gb in peer)
        row["faster_than_qube"] = row["qube"] / row["seconds"]
        fisher = np.load(folder / "result.npz")["fisher"]
        scale = np.sqrt(np.outer(fisher.diagonal(), fisher.diagonal()))
        row["fisher_gap"] = np.abs((np.load(folder / "qube_fisher.npy") - fisher) / scale).max()
        if not row["fisher_gap"] < 1e-7:
            sys.exit(f"The two Fisher matrices differ by {row['fisher_gap']:.1e}")
    return row


def plot(rows: dict) -> None:
    from common import FIGURES

    from cobaya_eclipse import plots

    figure, (times, memory) = plots.panels(
        2, "Space mask, EB, lmax = 2 Nside (5,000 maps at Nside 64)"
    )
    for ax, key, label, style in (
        (times, "seconds", "cobaya-eclipse", "C0o-"),
        (times, "floor", "bare inversion", "k:"),
        (times, "qube", "QUBE", "C1s-"),
        (memory, "gb", "cobaya-eclipse", "C0o-"),
        (memory, "qube_gb", "QUBE", "C1s-"),
    ):
        names = [name for name in ("n16", "n32", "n64") if key in rows.get(name, {})]
        ax.loglog(
            [CASES[name][1] for name in names],
            [rows[name][key] for name in names],
            style,
            label=label,
        )
    for ax, label in ((times, "time [s]"), (memory, "peak memory [GB]")):
        ax.set(xlabel="Nside", ylabel=label)
        ax.set_xticks([], minor=True)
        ax.set_xticks([16, 32, 64], ["16", "32", "64"])
        ax.legend()
    plots.save(figure, FIGURES / "speed.png")


def main() -> None:
    # A child's peak memory starts from its parent's, so this process imports little.
    from argparse import ArgumentParser

    parser = ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["n16", "n32"], help=", ".join(CASES))
    parser.add_argument("--masks", type=Path, help="as for the other benchmarks")
    parser.add_argument("--qube", metavar="PYTHON", help="of an environment that has qube-qml")
    parser.add_argument("--work", type=Path, default=Path(tempfile.gettempdir(), "eclipse_speed"))
    args = parser.parse_args()
    record = args.work / "speed.json"
    rows = json.loads(record.read_text()) if record.exists() else {}
    for name in args.cases:
        rows[name] = run_case(name, args.work / name, args.masks, args.qube)
        print(
            yaml.safe_dump({name: json.loads(json.dumps(rows[name]))}, sort_keys=False), flush=True
        )
        record.write_text(json.dumps(rows))
    if "n64" in rows:
        plot(rows)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--step"]:
        {f.__name__: f for f in (floor, ours, likelihood, write_case, science)}[sys.argv[2]](
            *sys.argv[3:]
        )
    else:
        main()
