"""`cobaya-eclipse demo`: simulated data, and a chain for r from them."""

import argparse
import subprocess
import sys
from pathlib import Path
from typing import Any

import ducc0
import numpy as np
import yaml

from ..commands.simulate import simulate
from ..errors import EclipseError
from ..files.healpix import table_hdu, write_tables
from ..files.storage.atomic import drafts

# A map of this Nside takes seconds, and both experiments detect this r or come close.
NSIDE, TRUE_R = 16, 0.01
# The paper's two experiments. The skies end at lmax, as the paper's do.
COMMON = {"fwhm_arcmin": 527.7, "lmax": 32, "lmax_signal": 32}
# Their white noise, in uK arcmin.
NOISE = {"space": 2.5, "ground": 1.0}


def toy_mask(kind: str, nside: int) -> np.ndarray:
    """A Galactic cut that keeps 59% of the sky, or three discs that keep 8.4%."""
    x, y, z = ducc0.healpix.Healpix_Base(nside, "RING").pix2vec(np.arange(12 * nside**2)).T
    if kind == "space":
        score, share = np.abs(z) / (1 + 0.35 * x + 0.1 * y), 0.59
    else:
        centres = np.array([[0.3, 0.4, 0.866], [-0.6, 0.1, 0.794], [0.2, 0.7, -0.686]])
        score, share = (centres @ [x, y, z]).max(axis=0), 0.084
    return 1.0 * (score > np.quantile(score, 1 - share))


def _write_data(folder: Path) -> dict[str, Any]:
    """Writes every file, and returns the likelihood block of the space case."""
    block: dict[str, Any] = {}
    for kind in ("ground", "space"):
        mask = folder / f"{kind}_mask.fits"
        with drafts(mask) as (draft,):
            write_tables(draft, [table_hdu({"MASK": toy_mask(kind, NSIDE)}, None, "Galactic")])
        maps = [
            folder / f"{kind}_simulated{end}.fits" for end in ("", "2")[: 1 + (kind == "space")]
        ]
        block = {"mask": str(mask), "noise_uK_arcmin": NOISE[kind], **COMMON}
        second: dict[str, Any] = {"map2": np.zeros((3, 12 * NSIDE**2))} if len(maps) > 1 else {}
        simulate(**block, **second, fields="TEB", fiducial_r=TRUE_R, seed=1).write(*maps)
        block = {"map": str(maps[0]), **block}
    return block


def run(args: argparse.Namespace) -> None:
    folder = args.out
    marker, chain = folder / "demo.yaml", folder / "chains" / "r"
    if folder.is_dir() and any(folder.iterdir()) and not marker.exists():
        raise EclipseError(f"{folder} holds other files. Give --out a new or empty folder.")
    note = f"# A SIMULATED sky with r = {TRUE_R}, written by `cobaya-eclipse demo`.\n"
    with drafts(marker) as (draft,):
        draft.write_text(note, "utf-8")
    info = {
        "likelihood": {"cobaya_eclipse.RLikelihood": _write_data(folder)},
        "params": {"r": {"prior": {"min": 0, "max": 0.1}, "latex": "r"}},
        "sampler": {"mcmc": {"Rminus1_stop": 0.001}},
        "output": str(chain),
    }
    with drafts(marker) as (draft,):
        draft.write_text(note + yaml.safe_dump(info, sort_keys=False), "utf-8")
    if args.data_only:
        print(f"Wrote simulated maps and their masks to {folder}.")
        return
    print(f"cobaya-run --force {marker}", flush=True)
    command = [sys.executable, "-m", "cobaya", "run", "--force", "--no-mpi", str(marker)]
    if subprocess.run(command, check=False).returncode:
        raise EclipseError(f"cobaya-run failed on {marker}; its message is above.")

    from .. import plots
    from .plot import load_chain

    samples, path = load_chain(chain, 0.3), folder / "r_posterior.png"
    plots.save(plots.posterior(samples, "A simulated sky", TRUE_R), path)
    low, high = samples.twoTailLimits("r", 0.95)
    print(f"\nSimulated sky with r = {TRUE_R}:")
    print(
        f"  r = {samples.mean('r'):.4f} +- {samples.std('r'):.4f}, "
        f"95% interval {low:.4f} to {high:.4f}"
    )
    print(f"  plot: {path.absolute()}")
