"""r from LiteBIRD's 15 bands on the space mask. The skies are made without the package.

Each draw of noise is cleaned anew, and serves one CMB for each true r: the cleaning does not
see the CMB. The bias is the mean slope of ln L at the true r, times Delta r from its mean
curvature: that of the paper's r-hat, which may lie below 0.

low    Nside 16 with one beam. With --miscalibrated, each draw has its own errors of gain and angle
high   Nside 128, with each band's own beam and multipoles to 128
time   the cleaning against the number of bands
"""

import resource
import time
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import healpy as hp
import numpy as np
from common import TRUE_R, camb_cl, job_of, mask, parser
from galaxy import BANDS, galaxy
from recovery import HEADER, below_zero, row_of

from cobaya_eclipse.commands.validate import cleaned_alike
from cobaya_eclipse.engine.maps import Maps
from cobaya_eclipse.forms.posteriors import Posteriors
from cobaya_eclipse.pipeline.likelihood import likelihoods
from cobaya_eclipse.pipeline.sources.vectors import Data

FWHM, TRUE_RS = 528.0, (0.0, TRUE_R)


# The rms errors of each band's gain, and of its angle in degrees.
MISCALIBRATION = {"gain_error": 0.003, "angle_error": 0.1}


@lru_cache(maxsize=4)
def cmb_alm(lmax: int, r: float, seed: int) -> np.ndarray:
    np.random.seed(seed)
    return hp.synalm(camb_cl(r)[:, : lmax + 1], lmax, new=True)


def cmb(nside: int, fwhm: float, r: float, seed: int) -> np.ndarray:
    return hp.alm2map(cmb_alm(3 * nside - 1, r, seed), nside, fwhm=np.radians(fwhm / 60))[1:]


def observed(args, sky: str, seed: int, nside: int = 16, r: float = 0.0, bands=BANDS) -> dict:
    rng, channels = np.random.default_rng([seed, 1]), []
    errors = np.random.default_rng([seed, 2]).normal(size=(len(bands), 2)) * [
        *MISCALIBRATION.values()
    ]
    for (nu, depth, own), (gain, angle) in zip(bands, errors * args.miscalibrated, strict=True):
        fwhm = FWHM if nside == 16 else own
        maps = cmb(nside, fwhm, r, seed) + galaxy(args.foregrounds, sky, nu, nside, fwhm)
        seen = (1 + gain) * np.exp(2j * np.radians(angle)) * (maps[0] + 1j * maps[1])
        maps = np.array([seen.real, seen.imag])
        maps += depth / hp.nside2resol(nside, arcmin=True) * rng.normal(size=maps.shape)
        entry = {"frequency_GHz": nu, "noise_uK_arcmin": depth, "fwhm_arcmin": fwhm}
        channels.append(entry | {"map": maps})
    kept = mask(args.masks, "space", nside)
    stated = MISCALIBRATION if args.miscalibrated else {}
    return {"channels": channels, "mask": kept, "units": "uK", "pixwin": False} | stated


def one_draw(args, sky: str, seed: int) -> list[list[float]]:
    """For each true r: the slope and curvature of ln L there, the posterior, and chi2 / n."""
    job = job_of(observed(args, sky, seed) | {"cache": False, "fiducial_r": TRUE_R})
    cleaning, first = job.cleaning, job.maps.whole.data.maps[0].read(slice(1))
    changes = [cmb(16, FWHM, r, seed) - cmb(16, FWHM, 0, seed) for r in TRUE_RS]
    maps = first + np.transpose([cleaning.pixels.take(one) for one in changes])
    source, rows, step = job.source.of(Data([Maps.of(maps)])), {}, 1e-6
    for group in likelihoods(replace(job, source=source).in_form("hybrid"), job.start):
        loglike = group.of_r()
        found = Posteriors.of(loglike, TRUE_R)
        for i, which in enumerate(group.skies):
            r = TRUE_RS[which]
            a, b, c = (loglike(r + k * step)[i] for k in range(3))
            # No central interval holds r = 0. It counts if ln L there is within 1.92 of the peak.
            drop = max(loglike(other)[i] for other in np.linspace(0, 0.04, 400)) - a
            held = abs(found.rank(r)[i] - 0.5) < 0.475 if r else drop < 1.92
            shape = (2 * b - 1.5 * a - c / 2) / step, (2 * b - a - c) / step**2
            rows[which] = [*shape, found.width()[i], found.quantile(0.5)[i], held]
    return [
        [*rows[which], *cleaning.separation.chi2 / cleaning.dof] for which in range(len(TRUE_RS))
    ]


def low(args) -> None:
    print("| sky | r | bias / Delta r | Delta r | width | median | coverage | chi2 / n |")
    for sky in args.skies.split(","):
        rows = np.array([one_draw(args, sky, seed) for seed in range(args.draws)])
        for r, (slope, *rest) in zip(TRUE_RS, rows.transpose(1, 2, 0), strict=True):
            curvature, width, median, held, constant, fitted = np.mean(rest, axis=1)
            pulls = slope / curvature**0.5
            print(
                f"| {sky} | {r:g} | {pulls.mean():+.2f} +- {pulls.std() / len(slope) ** 0.5:.2f} | "
                f"{curvature**-0.5:.2e} | {width:.2e} | {median:.2e} | {held:.2f} | "
                f"{constant:.3f}, {fitted:.3f} |",
                flush=True,
            )


def high(args) -> None:
    """The skies share the pixels, the covariance and the probes of one further sky."""

    def options(seed: int) -> dict:
        return observed(args, args.skies, seed, args.nside, TRUE_R)

    job = job_of(options(args.draws) | {"lmax": 128, "fiducial_r": TRUE_R})
    skies = (np.array([one["map"] for one in options(k)["channels"]]) for k in range(args.draws))
    job = replace(job, source=cleaned_alike(job, job.cleaning, skies, args.draws))
    found = below_zero(job.in_form("hybrid"), np.linspace(-0.003, 0.012, 26))
    print(HEADER, row_of(args.skies, found, TRUE_R), sep="\n")
    print(f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")


def timing(args) -> None:
    for count in (8, 15, 30, 60):
        bands = [(nu, 12.0, 0) for nu in np.geomspace(40, 402, count)]
        options, start = observed(args, "d1s1", 0, bands=bands), time.perf_counter()
        job_of(options | {"cache": False, "lmax_signal": 32})
        gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        print(f"{count} bands: {time.perf_counter() - start:.1f} s, {gb:.2f} GB")


if __name__ == "__main__":
    known, arguments = {"low": low, "high": high, "time": timing}, parser(__doc__)
    arguments.add_argument("experiment", choices=known)
    arguments.add_argument("--foregrounds", type=Path, required=True, help="PySM 2's test maps")
    arguments.add_argument("--skies", default="d1s1", help="of constant, d1s1, d2s1 and other")
    arguments.add_argument("--draws", type=int, default=100)
    arguments.add_argument("--miscalibrated", action="store_true")
    arguments.add_argument("--nside", type=int, default=128, help="of `high`")
    found = arguments.parse_args()
    known[found.experiment](found)
