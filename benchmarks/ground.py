"""r from the six bands of a ground experiment like the Simons Observatory, at Nside 128.

The set-up is that of section 6 of the CCAT-prime science paper (arXiv:2107.10364): each band at its
own beam, white and 1/f noise that follow the hits, and l from 30 to 256. With `--data`, the hit map
and the Galaxy (PySM's d1 s1) are that paper's public files. Without it, the patch is a cap and the
Galaxy is Gaussian. The skies come from CAMB and healpy alone.

bands     rows of skies in six bands, each given as R:VARIATION
single    the 93 GHz band alone, with no Galaxy
run       one sky through cobaya-run
"""

import argparse
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import healpy as hp
import matplotlib.pyplot as plt
import numpy as np
import yaml
from common import FIGURES, camb_cl, job_of
from recovery import HEADER, below_zero, means_of, row_of
from scipy import constants
from speed import planned_and_run

from cobaya_eclipse.commands.validate import cleaned_alike
from cobaya_eclipse.spectra import from_columns, restrict

NSIDE, LMAX = 128, 383
# GHz; the beam in arcmin; the depth of T in uK arcmin; and the knee and the slope of the 1/f noise.
BANDS = (
    (27, 91, 35.0, 30, -2.4),
    (39, 63, 21.0, 30, -2.4),
    (93, 30, 2.6, 50, -2.5),
    (145, 17, 3.3, 50, -3.0),
    (225, 11, 6.3, 70, -3.0),
    (280, 9, 16.0, 100, -3.0),
)
GHZ, ELL = np.array([band[0] for band in BANDS], float), np.arange(LMAX + 1)
# A prior that reaches below zero, so that no mean is pushed up.
R_NODES = np.linspace(-0.016, 0.04, 29)


def seds(beta_dust, beta_synchrotron) -> tuple[np.ndarray, np.ndarray]:
    """(bands, ...) in uK_CMB, for 1 uK_RJ of dust at 353 GHz and of synchrotron at 23."""
    nu = GHZ.reshape(-1, *[1] * np.ndim(beta_dust))
    kelvin = 1e9 * constants.h / constants.k
    x = kelvin * nu / 2.7255
    to_cmb = np.expm1(x) ** 2 / (x**2 * np.exp(x))
    planck = np.expm1(kelvin * 353 / 19.6) / np.expm1(kelvin * nu / 19.6)
    return to_cmb * (nu / 353) ** (beta_dust + 1) * planck, to_cmb * (nu / 23) ** beta_synchrotron


def to_maps(alms, fwhm_arcmin: float = 0.0) -> np.ndarray:
    beam = hp.gauss_beam(np.radians(fwhm_arcmin / 60), LMAX, pol=True)[:, 2]
    return np.array(hp.alm2map_spin([hp.almxfl(alm, beam) for alm in alms], NSIDE, 2, LMAX))


def gaussian_galaxy() -> tuple[np.ndarray, np.ndarray]:
    """The (bands, Q and U, pixels) with constant indices, and what their variation adds."""
    np.random.seed(10**6)
    to_cl = 2 * np.pi * (ELL > 1) / np.maximum(ELL * (ELL + 1), 1)
    laws = ((0.35, 0.18, -0.4), (4.0, 1.0, -0.8))  # EE and BB at l = 80 in uK_RJ^2, and the slope
    dust, synchrotron = (
        to_maps([hp.synalm(dl * to_cl * (ELL.clip(1) / 80) ** slope) for dl in (ee, bb)])
        for ee, bb, slope in laws
    )
    fields = [hp.synfast((ELL + 1.0) ** -2.5 * (ELL > 1), NSIDE) for _ in range(2)]
    betas = 1.54 + 0.04 * fields[0] / fields[0].std(), -3 + 0.06 * fields[1] / fields[1].std()
    constant, varying = (
        of_dust[:, None] * dust + of_synchrotron[:, None] * synchrotron
        for of_dust, of_synchrotron in (seds(np.array([1.54]), np.array([-3.0])), seds(*betas))
    )
    return constant, varying - constant


def public_galaxy(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """The same for d1 s1, whose constant part is its least-squares fit at its mean indices."""
    names = (f"map_d1s1_equ_{nu:03.0f}ghz_r7_uKcmb_qu.fits" for nu in GHZ)
    maps = np.array([hp.read_map(folder / name, None, float) for name in names])
    depths, mixing = np.array([band[2] for band in BANDS]), np.transpose(seds(1.565, -3.02))
    amplitudes = np.linalg.lstsq(mixing / depths[:, None], maps.reshape(6, -1) / depths[:, None])[0]
    constant = (mixing @ amplitudes).reshape(maps.shape)
    return constant, maps - constant


class Experiment:
    """`flat_below` is the l under which the 1/f noise stops rising, unknown to the analysis.

    `turn` moves the patch over the Galaxy, by so many degrees of right ascension.
    """

    def __init__(self, folder: Path | None, flat_below: int = 10, turn: float = 0.0) -> None:
        if folder:
            hits = hp.read_map(folder / "nhits_SAT_r7.FITS", dtype=float)
        else:
            cosine = np.array([0.5, 0.5, -(0.5**0.5)]) @ hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))
            hits = np.maximum(cosine - 0.62, 0) ** 1.5
        if turn:
            hits = hp.Rotator(rot=(turn, 0, 0)).rotate_map_pixel(hits)
        self.hits, self.flat_below = hits / hits.max(), flat_below
        self.keep = self.hits > 0.1
        # The depths hold at the hit-weighted mean of the hits.
        self.depth_hits = np.average(self.hits, weights=self.hits)
        self.galaxy = [
            np.array(
                [
                    to_maps(hp.map2alm_spin(qu, 2, LMAX), band[1])
                    for qu, band in zip(part, BANDS, strict=True)
                ]
            )
            for part in (public_galaxy(folder) if folder else gaussian_galaxy())
        ]

    def band(self, which: int, cmb) -> np.ndarray:
        _, fwhm, depth, knee, slope = BANDS[which]
        white_cl = 2 * np.radians(depth / 60) ** 2
        red_cl = white_cl * (np.maximum(ELL, self.flat_below) / knee) ** slope * (ELL > 1)
        noise = np.random.normal(
            0, (white_cl / hp.nside2pixarea(NSIDE)) ** 0.5, (2, len(self.hits))
        )
        noise += to_maps([hp.synalm(red_cl) for _ in "EB"])
        seen = np.where(self.hits > 0, self.hits, np.nan)
        return to_maps(cmb, fwhm) + noise * np.sqrt(self.depth_hits / seen)

    def sky(self, seed: int, r: float, variation: float | None, bands=range(6)) -> np.ndarray:
        """(bands, Q and U, pixels). With no `variation` there is no Galaxy."""
        np.random.seed(seed)
        cmb = [hp.synalm(cl[: LMAX + 1]) for cl in camb_cl(r)[1:3]]
        maps = np.array([self.band(which, cmb) for which in bands])
        return maps if variation is None else maps + self.galaxy[0] + variation * self.galaxy[1]

    def entry(self, which: int) -> dict:
        nu, fwhm, depth, knee, slope = BANDS[which]
        level = depth * (2 * self.depth_hits / self.hits[self.keep].mean()) ** 0.5
        noise = {"noise_uK_arcmin": float(level), "noise_knee": knee, "noise_slope": slope}
        return {"frequency_GHz": nu, "fwhm_arcmin": fwhm, **noise}

    def options(self, channels: list[dict]) -> dict:
        sky = {"units": "uK", "mask": 1.0 * self.keep, "pixwin": False, "ell_range": [30, 256]}
        return sky | {"channels": channels, "noise_map": self.hits, "noise_type": "hits"}


def in_bands(experiment: Experiment, first: np.ndarray) -> dict:
    return experiment.options([experiment.entry(i) | {"map": maps} for i, maps in enumerate(first)])


def bands(experiment: Experiment, args: argparse.Namespace) -> None:
    """Rows of one Galaxy share the pixels, the covariance and the probes of one further sky."""
    print(HEADER)
    for variation in dict.fromkeys(row.split(":")[1] for row in args.rows):
        rs = [float(row.split(":")[0]) for row in args.rows if row.endswith(f":{variation}")]
        scale, start = None if variation == "none" else float(variation), time.perf_counter()
        job = job_of(in_bands(experiment, experiment.sky(args.seed - 1, 0, scale)))
        truths = np.repeat(rs, args.skies)
        skies = (experiment.sky(args.seed + k, r, scale) for k, r in enumerate(truths))
        source = cleaned_alike(job, job.cleaning, skies, len(truths))
        found = below_zero(replace(job, source=source).in_form("score"), R_NODES)
        for r in rs:
            print(row_of(f"{r:g}:{variation}", found, r, truths == r), flush=True)
            if args.plot and (r, scale) == (0, 1):
                plot(means_of(found)[truths == r], args.data)
        print(
            f"{job.cleaning.pixels.size / 2 / experiment.keep.sum():.0%} of the mask is kept. "
            f"{(time.perf_counter() - start) / len(truths):.1f} s a sky, with the probes."
        )


def plot(means: np.ndarray, folder: Path) -> None:
    """Beside the authors' own results for their skies."""
    ilc, parametric = (
        np.loadtxt(folder / f"{name}_results.csv", delimiter=",", skiprows=1)
        for name in ("ilc", "milca")
    )
    results = {
        "ILC": ilc[:, 1],
        "ILC, with the true residual's shape": ilc[:, 2],
        "Parametric": parametric[:, 1],
        "cobaya-eclipse": means,
    }
    figure, axes = plt.subplots(figsize=(6.4, 2.8), layout="constrained")
    rng = np.random.default_rng(0)
    for height, found in enumerate(results.values()):
        colour = "C0" if found is means else "0.4"
        axes.plot(
            1e3 * found,
            height + rng.uniform(-0.25, 0.25, len(found)),
            ".",
            color=colour,
            ms=2.5,
            alpha=min(1, 15 / len(found) ** 0.6),
        )
        axes.errorbar(
            1e3 * found.mean(), height, xerr=1e3 * found.std(), fmt="o", color="k", capsize=4
        )
    axes.axvline(0, color="k", lw=0.6)
    axes.set_yticks(range(len(results)), list(results))
    axes.set_xlabel("1000 r of each sky, with their mean and scatter")
    figure.savefig(FIGURES / "simons_r.png", dpi=110)


def single(experiment: Experiment, args: argparse.Namespace) -> None:
    maps = np.array([experiment.sky(args.seed + k, 0, None, [2])[0] for k in range(args.skies)])
    job = job_of(experiment.options([experiment.entry(2) | {"map": maps}]))
    print(HEADER, row_of("93 GHz", below_zero(job.in_form("score"), R_NODES), 0.0), sep="\n")
    products = job.source.selected_products(job.start)
    binning, statistics = job.binning(products), products.statistics
    bands = binning.matrix[:, job.selection.bandpowers(binning)]
    dl = camb_cl(0)[:, : LMAX + 1] * ELL * (ELL + 1) / (2 * np.pi)
    truth = restrict(from_columns({"EE": dl[1], "BB": dl[2]}, LMAX + 1), "EB")
    # The bands below ell_range are projected out, and so only the others are solved for.
    rows = np.linalg.solve(bands.T @ statistics.fisher @ bands, bands.T)
    errors = np.sqrt((rows @ statistics.variance @ rows.T).diagonal())
    pulls = (statistics.y - statistics.fisher @ products.vector(truth)) @ rows.T / errors
    bias = pulls.mean(axis=0)
    print("Bias of EE, BB and EB, in sigma:", *bias.reshape(3, -1).round(2), sep="\n")
    print(
        f"{len(bias)} bands: bias {bias.std():.2f} rms and {np.abs(bias).max():.2f} at worst, "
        f"scatter {pulls.std():.2f}"
    )


def written(folder: Path, options: dict) -> dict:
    """The options, with each array replaced by a file."""
    for i, holder in enumerate([options, *options["channels"]]):
        for name in [name for name, value in holder.items() if isinstance(value, np.ndarray)]:
            path, values = f"{folder}/{name}{i}.fits", np.nan_to_num(holder[name], nan=hp.UNSEEN)
            names = list("QU") if name == "map" else None
            hp.write_map(path, values, dtype=float, column_names=names, overwrite=True)
            holder[name] = path
    return options


def through_cobaya(folder: Path, options: dict) -> None:
    """Print the log, the time and the memory of cobaya-run, with a new cache."""
    with tempfile.TemporaryDirectory() as scratch:
        r = {"prior": {"min": -0.02, "max": 0.1}}
        block = {
            "cobaya_eclipse.RLikelihood": written(folder, options) | {"cache": f"{scratch}/cache"}
        }
        info = {"likelihood": block, "params": {"r": r}, "sampler": {"mcmc": {"seed": 1}}}
        (folder / "case.yaml").write_text(yaml.safe_dump(info | {"output": f"{scratch}/r"}))
        planned_and_run(folder / "case.yaml")
        weights, r = np.loadtxt(f"{scratch}/r.1.txt")[100:, [0, 2]].T
    mean, width = np.average(r, weights=weights), np.cov(r, aweights=weights) ** 0.5
    print(f"The chain has 1000 r = {1e3 * mean:.2f} +- {1e3 * width:.2f}.")


def run(experiment: Experiment, args: argparse.Namespace) -> None:
    with tempfile.TemporaryDirectory() as folder:
        through_cobaya(Path(folder), in_bands(experiment, experiment.sky(args.seed, 0, 1)))


if __name__ == "__main__":
    known = {"bands": bands, "single": single, "run": run}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("experiment", choices=known)
    parser.add_argument("--data", type=Path, help="folder of the public hit map and Galaxy")
    parser.add_argument("--rows", nargs="+", default=["0:1"], help="VARIATION may be `none`")
    parser.add_argument("--skies", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--flat-below", type=int, default=10)
    parser.add_argument("--turn", type=float, default=0.0, help="degrees to move the patch by")
    parser.add_argument("--plot", action="store_true", help="the row 0:1 beside the published")
    args = parser.parse_args()
    known[args.experiment](Experiment(args.data, args.flat_below, args.turn), args)
