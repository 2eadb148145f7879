"""The paper's two experiments, as the benchmarks set them up."""

import argparse
from functools import cache
from pathlib import Path

import healpy as hp
import numpy as np

from cobaya_eclipse.analysis import Analysis
from cobaya_eclipse.cli.demo import NOISE, toy_mask
from cobaya_eclipse.cosmology import Templates
from cobaya_eclipse.engine.estimator import Maps
from cobaya_eclipse.files.cache import Cache
from cobaya_eclipse.observation.simulate import simulated_maps
from cobaya_eclipse.options import Options
from cobaya_eclipse.spectra import to_vector

FIGURES = Path(__file__).parent.parent / "docs" / "figures"
TRUE_R = 0.003


def parser(description: str) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--masks", type=Path, help="folder of space_n16.fits, ...; default: toys")
    return result


@cache
def templates(fields: str) -> Templates:
    return Templates(None, fields, Cache.at(True))


def mask(folder: Path | None, kind: str, nside: int) -> np.ndarray:
    """Where the folder has none this coarse, its Nside 16 mask is averaged and cut at half."""
    if folder is None:
        return toy_mask(kind, nside)
    path = next(folder.glob(f"{kind}_n{max(nside, 16)}.fits*"))
    return 1.0 * (hp.ud_grade(hp.read_map(path, dtype=float), nside) > 0.5)


def experiment(folder: Path | None, kind: str, nside: int, fields: str = "EB", **changes) -> dict:
    return {
        "mask": mask(folder, kind, nside),
        "fields": fields,
        "lmax": 2 * nside,
        "lmax_signal": 2 * nside,
        "fwhm_arcmin": float(2.4 * hp.nside2resol(nside, arcmin=True)),
        "noise_uK_arcmin": NOISE[kind],
        "fiducial_r": TRUE_R,
        "cache": False,
        "marginalise_monopole_dipole": False,
    } | changes


def analysis_of(
    options: dict, maps: list[Maps] | None = None, start=None, refresher=None
) -> Analysis:
    """An analysis of maps held in memory, optionally from a given fiducial."""
    analysis = Analysis(Options(options), refresher=refresher, planned=True)
    analysis.templates = templates(options["fields"])
    if maps is not None:
        analysis.maps = maps
    if start is not None:
        analysis.start = start
    return analysis


def draw(options: dict, count: int, r: float = TRUE_R, seed: int = 1) -> list[Maps]:
    sky = templates(options["fields"]).at(r, options["lmax_signal"])
    (maps,) = simulated_maps(analysis_of(options).instruments, sky, count, seed)
    return [Maps.of(np.hstack(list(maps.batches())))]


def truth(options: dict, r: float = TRUE_R) -> np.ndarray:
    return to_vector(templates(options["fields"]).at(r, options["lmax"])[2:], options["fields"])


def paper_bins(lmax: int) -> list[int]:
    """Of its ground case: 2 to 5, 6 to 10, then ten at a time."""
    return [5, *range(10, lmax, 10)]
