"""CAR maps in the Simons Observatory's band of 4320 x 1080 pixels. It needs pixell.

read   the time and memory to read T, Q and U with a mask and an inverse variance, and step them
down noise  the noise at the working resolution, beside the noise that the likelihood assumes there
same   r from the same skies in CAR and in HEALPix at Nside 512, with no noise drawn
"""

import argparse
import sys
import tempfile
from pathlib import Path

import healpy as hp
import numpy as np
from common import camb_cl, job_of
from pixell import curvedsky, enmap
from speed import measured

from cobaya_eclipse.forms.posteriors import Posteriors
from cobaya_eclipse.options.options import Options
from cobaya_eclipse.pipeline.likelihood import likelihoods
from cobaya_eclipse.pipeline.planning import make_plan
from cobaya_eclipse.pipeline.reading import as_given

FWHM, LEVEL, LMAX, TRUE_R = 30.0, 2.5, 1300, 0.01
ARCMIN = np.radians(1 / 60)
SHAPE, WCS = enmap.band_geometry(np.radians([-70, 20]), res=5 * ARCMIN, variant="fejer1")
INSTRUMENT = {"units": "uK", "pol_convention": "COSMO", "fwhm_arcmin": FWHM, "pixwin": False}


def harmonics(seed: int) -> np.ndarray:
    np.random.seed(seed)
    alm = hp.synalm(camb_cl(TRUE_R)[:, : LMAX + 1], new=True)
    return np.array(hp.smoothalm(alm, FWHM * ARCMIN))


def in_car(alm: np.ndarray) -> np.ndarray:
    return curvedsky.alm2map(alm, enmap.zeros((3, *SHAPE), WCS))


def inverse_variance() -> np.ndarray:
    """Of Q and U. The depth varies smoothly, and by a fifth from one pixel to the next."""
    dec, ra = enmap.posmap(SHAPE, WCS)
    rough = np.random.default_rng(0).uniform(0.65, 1.35, SHAPE)
    depth = (LEVEL * ARCMIN) ** 2 * rough / (1 + 0.5 * np.cos(dec) * np.cos(ra))
    return enmap.pixsizemap(SHAPE, WCS) / depth


def patch() -> np.ndarray:
    """At Nside 512: an eighth of the sky across RA = 0, down to dec -68, with 100 holes."""
    ra, dec = hp.pix2ang(512, np.arange(12 * 512**2), lonlat=True)
    kept = 1.0 * ((np.abs((ra + 180) % 360 - 180) < 60) & (dec > -68) & (dec < -10))
    for centre in np.random.default_rng(0).choice(np.flatnonzero(kept), 100):
        kept[hp.query_disc(512, hp.pix2vec(512, centre), np.radians(0.5))] = 0
    return kept


def at_working_nside(options: dict):
    setup, features = as_given(Options.of(INSTRUMENT | options), [])
    for step in make_plan(setup, features).preparation:
        setup = step.apply(setup)
    return setup.dataset


def write(folder: Path) -> None:
    weights = inverse_variance() * np.array([0.5, 1, 1])[:, None, None]
    sky = in_car(harmonics(0)) + np.random.default_rng(1).normal(size=weights.shape) / weights**0.5
    for name, values in {"map": sky, "noise_map": weights, "mask": weights[0] > 0}.items():
        enmap.write_map(str(folder / f"{name}.fits"), values.astype(np.float32))


def step(folder: Path, fields: str) -> None:
    files = {path.stem: path for path in folder.glob("*.fits")}
    weights = {"noise_type": "inverse_variance", "noise_units": "uK"}
    print(at_working_nside(files | weights | {"fields": fields}).nside)


def read() -> None:
    """The files are made by a child, whose memory would otherwise count as the reader's."""
    with tempfile.TemporaryDirectory() as folder:
        measured(sys.executable, __file__, "write", "--folder", folder)
        for fields in ("EB", "TEB"):
            command = sys.executable, __file__, "step", "--folder", folder, "--fields", fields
            text, seconds, memory = measured(*command)
            print(f"{fields} to Nside {text.split()[-1]}: {seconds:.0f} s, {memory:.2f} GB")


def noise() -> None:
    weights = inverse_variance()
    for name, rms in {
        "even": LEVEL * ARCMIN / enmap.pixsizemap(SHAPE, WCS) ** 0.5,
        "uneven": weights**-0.5,
    }.items():
        draws = rms * np.random.default_rng(2).normal(size=(4, 2, *SHAPE))
        stated = {"noise_map": weights, "noise_type": "inverse_variance", "noise_units": "uK"}
        stated = {"noise_uK_arcmin": LEVEL} if name == "even" else stated
        one = at_working_nside(stated | {"map": draws}).maps[0]
        white = one.vectors("map", slice(None)) / np.sqrt(one.noise.diagonal())[:, None]
        pixels = one.pixels
        maps = np.concatenate([pixels.paint(vector, 0.0) for vector in white.T])
        cl = np.mean([hp.anafast(values, iter=0) for values in maps], axis=0)
        cl *= pixels.npix / len(pixels.kept[0]) / pixels.area
        parts = [
            f"{np.average(cl[a:b], weights=np.arange(a, b)):.4f} at l = {a} to {b}"
            for a, b in ((2, 100), (100, 300), (300, 600))
        ]
        print(f"{name}, Nside {pixels.nside}: variance {white.var():.4f}, power {', '.join(parts)}")


def same(skies: int) -> None:
    """The last two maps hold the first sky's E alone, and nothing."""
    alms = [harmonics(seed) for seed in range(skies)]
    alms += [alms[0] * [[0], [1], [0]], 0 * alms[0]]
    options = INSTRUMENT | {"mask": patch(), "noise_uK_arcmin": LEVEL, "fiducial_r": TRUE_R}
    found = []
    for name, draw in (("CAR", in_car), ("HEALPix", lambda alm: hp.alm2map(alm, 512))):
        job = job_of(options | {"map": [draw(alm)[1:] for alm in alms], "ell_range": [30, 300]})
        products = job.products(job.start)
        r, error = job.gaussian(products).amplitude(*job.sky.line(len(job.start) - 1))
        groups = likelihoods(job.in_form("score"), job.start)
        posteriors = Posteriors.joined(
            [(one.skies, Posteriors.of(one.of_r(), TRUE_R)) for one in groups]
        )
        found.append(r)
        print(
            f"{name}, Nside {job.plan.measurement.nside}: r = {r[:skies].round(5)} +- {error:.5f}"
        )
        print(f"  The median of r from E alone is {posteriors.quantile(0.5)[-2]:.1e}", flush=True)
    gaps = found[0] - found[1]
    print(
        f"CAR less HEALPix: {(gaps[:skies] / error).round(3)} sigma; E alone, "
        f"{gaps[-2] - gaps[-1]:.1e} in r"
    )


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("name", choices=["read", "noise", "same", "write", "step"])
    arguments.add_argument("--skies", type=int, default=4)
    arguments.add_argument("--folder", type=Path)
    arguments.add_argument("--fields", default="EB")
    args = arguments.parse_args()
    {
        "read": read,
        "noise": noise,
        "same": lambda: same(args.skies),
        "write": lambda: write(args.folder),
        "step": lambda: step(args.folder, args.fields),
    }[args.name]()
