"""The paper's two experiments, as the benchmarks set them up."""

import argparse
from functools import cache
from pathlib import Path

import camb
import healpy as hp
import numpy as np

import cobaya_eclipse as eclipse
from cobaya_eclipse.cli.demo import NOISE, toy_mask
from cobaya_eclipse.files.storage.cache import Cache
from cobaya_eclipse.forms.posteriors import Posteriors
from cobaya_eclipse.options.options import Options
from cobaya_eclipse.pipeline.features import Feature
from cobaya_eclipse.pipeline.job import Job
from cobaya_eclipse.pipeline.likelihood import likelihoods
from cobaya_eclipse.pipeline.run import open_job
from cobaya_eclipse.sky.cosmology import PLANCK_2018, CambSpectra
from cobaya_eclipse.sky.model import SkyModel
from cobaya_eclipse.spectra import to_vector

FIGURES = Path(__file__).parent.parent / "docs" / "figures"
TRUE_R = 0.003


def parser(description: str) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--masks", type=Path, help="folder of space_n16.fits, ...; default: toys")
    return result


@cache
def sky_model(fields: str) -> SkyModel:
    return SkyModel(CambSpectra(None, fields, Cache.at(True)))


def mask(folder: Path | None, kind: str, nside: int) -> np.ndarray:
    """Where the folder has none at this Nside, the nearest is regraded and cut at half."""
    if folder is None:
        return toy_mask(kind, nside)
    nearest = min(max(nside, 16), 64 if kind == "space" else 128)
    path = next(folder.glob(f"{kind}_n{nearest}.fits*"))
    return 1.0 * (hp.ud_grade(hp.read_map(path, dtype=float), nside) > 0.5)


def hit_map(folder: Path | None, nside: int) -> np.ndarray:
    """The Simons Observatory's, with its peak at 1. The toy is a band that tapers to its edges."""
    if folder is None:
        z = hp.pix2vec(nside, np.arange(12 * nside**2))[2]
        return np.maximum(1 - np.abs(z + 0.6) / 0.21, 0)
    hits = hp.ud_grade(hp.read_map(folder / "norm_nHits_SA_35FOV.fits", dtype=float), nside)
    return hits / hits.max()


def experiment(folder: Path | None, kind: str, nside: int, fields: str = "EB", **changes) -> dict:
    """`kind` is space, ground, or hits for the pixels with a fifth of the hit map's peak."""
    if kind == "hits":
        hits = hit_map(folder, nside)
        own = {"mask": 1.0 * (hits > 0.2), "noise_map": hits, "noise_type": "hits"}
    else:
        own = {"mask": mask(folder, kind, nside)}
    return {
        **own,
        "fields": fields,
        "lmax": 2 * nside,
        "lmax_signal": 2 * nside,
        "fwhm_arcmin": float(2.4 * hp.nside2resol(nside, arcmin=True)),
        "noise_uK_arcmin": NOISE.get(kind, 3.0),
        "fiducial_r": TRUE_R,
        "marginalise_monopole_dipole": False,
    } | changes


def drawn(options: dict, count: int, r: float = TRUE_R, seed: int = 1) -> dict:
    """The options, with the package's own simulations as their maps."""
    maps = eclipse.simulate(**options, skies=count, r=r, seed=seed).maps
    return options | {"map": maps, "units": "uK", "cache": False}


@cache
def camb_parts(tau: float = PLANCK_2018["tau"]) -> tuple[np.ndarray, np.ndarray]:
    """(TT EE BB TE, multipoles) C_l of the lensed scalars, and of the tensors at r = 1."""
    cosmology = PLANCK_2018 | {"tau": tau}
    settings = camb.set_params(**cosmology, r=1, nt=0, ntrun=0, lmax=2000, WantTensors=True)
    settings.Accuracy.AccurateBB = True
    found = camb.get_results(settings).get_cmb_power_spectra(lmax=2000, CMB_unit="muK", raw_cl=True)
    return found["lensed_scalar"].T, found["tensor"].T


def camb_cl(r: float, lensing: float = 1.0, **cosmology: float) -> np.ndarray:
    scalar, tensor = camb_parts(**cosmology)
    return scalar * [[1], [1], [lensing], [1]] + r * tensor


def pixel_rms(options: dict) -> np.ndarray:
    nside, kept = hp.npix2nside(len(options["mask"])), options["mask"] > 0
    hits = np.where(kept, options.get("noise_map", 1.0), 1)
    level = options["noise_uK_arcmin"] / hp.nside2resol(nside, arcmin=True)
    return level * np.sqrt(hits[kept].mean() / hits)


def healpy_skies(
    options: dict, cl: np.ndarray, count: int, seed: int, lmax: int | None = None, angle: float = 0
) -> np.ndarray:
    """(skies, Q and U, pixels) with no noise or pixel window, by default up to l = 4 Nside."""
    nside = hp.npix2nside(len(options["mask"]))
    lmax, fwhm = lmax or 4 * nside, np.radians(options["fwhm_arcmin"] / 60)
    np.random.seed(seed)
    maps = [hp.synfast(cl[:, : lmax + 1], nside, lmax, fwhm=fwhm, new=True) for _ in range(count)]
    turned = np.array([q + 1j * u for _, q, u in maps]) * np.exp(2j * np.radians(angle))
    return np.stack([turned.real, turned.imag], axis=1)


def with_noise(options: dict, maps: np.ndarray, seed: int) -> np.ndarray:
    return maps + pixel_rms(options) * np.random.default_rng(seed).normal(size=maps.shape)


def job_of(options: dict, *commands: Feature) -> Job:
    """Inside the package, for what its public functions do not offer: many skies' posteriors."""
    return open_job(Options.of(options), *commands)


def posteriors(options: dict, form: str) -> Posteriors:
    """Of r, for each sky, as a likelihood of that sky alone would give it."""
    job = job_of(options)
    groups = likelihoods(job.in_form(form), job.start)
    return Posteriors.joined([(one.skies, Posteriors.of(one.of_r(), 0.003)) for one in groups])


def truth(options: dict, r: float = TRUE_R) -> np.ndarray:
    return to_vector(sky_model(options["fields"]).at(r, options["lmax"])[2:], options["fields"])


def paper_bins(lmax: int) -> list[int]:
    """Of its ground case: 2 to 5, 6 to 10, then ten at a time."""
    return [5, *range(10, lmax, 10)]
