"""The experiment of ground.py in four splits, through `polynomial: 2`, and with striped noise.

Each stripe is an offset of a short piece of a ring, as a destriper leaves it. The options know
nothing of them, and only 200 noise simulations do. No map is made by the package.

write     the maps and the simulations, which take 7.6 GB in --folder
striped   those through cobaya-run
plain     the same sky and the same noise without the stripes, and with no simulations
skies     many skies of that experiment at Nside 32, with beams and noise scaled to it
"""

import argparse
from dataclasses import replace
from pathlib import Path

import ducc0
import healpy as hp
import numpy as np
from common import camb_cl, job_of
from ground import BANDS, NSIDE, Experiment, gaussian_galaxy, public_galaxy, through_cobaya
from recovery import HEADER, below_zero, means_of, row_of

from cobaya_eclipse.commands.validate import cleaned_alike
from cobaya_eclipse.pipeline.features import Feature

SPLITS, SIMULATIONS, ORDER = 4, 200, 2
# A stripe's length in degrees of longitude, and the stripes' power along a ring over the white
# noise's. That raises the mean noise by about a third at l = 50.
STRIPE_DEGREES, STRIPE_POWER = 20, 2.0


class Scans:
    """The experiment at `nside`. Beams widen and knees fall as the pixels grow."""

    def __init__(self, data: Path | None, nside: int = NSIDE) -> None:
        self.survey, self.nside, self.scale = Experiment(data), nside, NSIDE / nside
        self.hits, self.lmax = hp.ud_grade(self.survey.hits, nside), 3 * nside - 1
        self.kept = kept = np.flatnonzero(self.hits > 0.1)
        theta, phi = hp.pix2ang(nside, kept)
        ring, self.rings = np.unique(theta, return_inverse=True)[1], []
        for own in np.split(np.arange(len(kept)), np.flatnonzero(np.diff(ring)) + 1):
            gaps = np.diff(phi[own], prepend=phi[own[-1]] - 2 * np.pi).round(9)
            scan = (phi[own] - phi[own[gaps.argmax()]]) % (2 * np.pi)
            shapes = np.vander(scan / max(scan.max(), 1e-9), ORDER + 1)
            self.rings.append((slice(own[0], own[-1] + 1), shapes, np.linalg.pinv(shapes, 1e-10)))
        piece = (np.degrees(phi) / STRIPE_DEGREES + 0.37 * ring).astype(int)
        _, self.stripe, self.lengths = np.unique(
            1000 * ring + piece, return_inverse=True, return_counts=True
        )
        galaxy = sum(public_galaxy(data) if data else gaussian_galaxy())
        self.galaxy = [
            self.seen(np.array(hp.map2alm_spin(qu, 2, self.lmax)), which)
            for which, qu in enumerate(galaxy)
        ]

    def synthesised(self, alms: np.ndarray) -> np.ndarray:
        """Q and U at the kept pixels."""
        rings = ducc0.healpix.Healpix_Base(self.nside, "RING").sht_info()
        return ducc0.sht.synthesis(alm=alms, lmax=self.lmax, spin=2, **rings)[:, self.kept]

    def seen(self, alms: np.ndarray, which: int) -> np.ndarray:
        fwhm = np.radians(self.scale * BANDS[which][1] / 60)
        beam = hp.gauss_beam(fwhm, self.lmax, pol=True)[:, 2]
        return self.synthesised(np.array([hp.almxfl(alm, beam) for alm in alms]))

    def drawn(self, rng: np.random.Generator, cl: np.ndarray) -> np.ndarray:
        """The a_lm of E and B, from their (2, multipoles) C_l."""
        alms = rng.standard_normal((2, 2 * hp.Alm.getsize(self.lmax))).view(complex) / 2**0.5
        alms[:, : self.lmax + 1] = alms[:, : self.lmax + 1].real * 2**0.5
        return np.array([hp.almxfl(alm, own**0.5) for alm, own in zip(alms, cl, strict=True)])

    def entry(self, which: int) -> dict:
        nu, fwhm, depth, knee, slope = BANDS[which]
        level = depth * (2 * SPLITS * self.survey.depth_hits / self.hits[self.kept].mean()) ** 0.5
        noise = {"noise_uK_arcmin": float(level), "noise_knee": knee / self.scale}
        return noise | {"noise_slope": slope, "frequency_GHz": nu, "fwhm_arcmin": self.scale * fwhm}

    def noise(self, rng: np.random.Generator, which: int, striped: bool) -> np.ndarray:
        entry, ell, hits = self.entry(which), np.arange(self.lmax + 1), self.hits[self.kept]
        excess = (np.maximum(ell, 10 / self.scale) / entry["noise_knee"]) ** entry["noise_slope"]
        red = self.drawn(rng, np.tile(excess * (ell > 1) * hp.nside2pixarea(self.nside), (2, 1)))
        offsets = rng.standard_normal((2, len(self.lengths))) * (STRIPE_POWER / self.lengths) ** 0.5
        units = rng.standard_normal((2, len(hits))) + self.synthesised(red)
        level = entry["noise_uK_arcmin"] / hp.nside2resol(self.nside, arcmin=True)
        return (units + striped * offsets[:, self.stripe]) * level * np.sqrt(hits.mean() / hits)

    def maps(self, seed: int, r: float | None = None, striped: bool = True) -> np.ndarray:
        """(channels, Q and U, pixels), split by split. With no r they hold noise alone."""
        rng, bands = np.random.default_rng([seed, r is None]), range(len(BANDS))
        values = np.array([[self.noise(rng, i, striped) for i in bands] for _ in range(SPLITS)])
        if r is not None:
            cmb = self.drawn(rng, camb_cl(r)[1:3, : self.lmax + 1])
            values += [self.galaxy[i] + self.seen(cmb, i) for i in bands]
        values = values.reshape(-1, len(self.kept))
        for own, shapes, fit in self.rings:
            values[:, own] -= values[:, own] @ fit.T @ shapes.T
        maps = np.full((len(values), len(self.hits)), hp.UNSEEN, np.float32)
        maps[:, self.kept] = values
        return maps.reshape(-1, 2, len(self.hits))

    def options(self, maps: np.ndarray, simulations: list | None) -> dict:
        channels = [
            self.entry(i % len(BANDS))
            | {"map": own, "split": i // len(BANDS) + 1}
            | ({"noise_simulations": simulations[i]} if simulations else {})
            for i, own in enumerate(maps)
        ]
        return self.survey.options(channels) | {
            "mask": 1.0 * (self.hits > 0.1),
            "noise_map": self.hits,
            "filter": {"polynomial": ORDER},
            "ell_range": [round(30 / self.scale), 2 * self.nside],
        }


def write(args: argparse.Namespace) -> None:
    scans = Scans(args.data)
    args.folder.mkdir(exist_ok=True)
    for k in range(SIMULATIONS):
        for i, maps in enumerate(scans.maps(k)):
            hp.write_map(
                args.folder / f"noise_{i}_{k:03}.fits",
                maps,
                dtype=np.float32,
                column_names=list("QU"),
            )


def striped(args: argparse.Namespace) -> None:
    scans = Scans(args.data)
    patterns = [f"{args.folder}/noise_{i}_*.fits" for i in range(SPLITS * len(BANDS))]
    through_cobaya(args.folder, scans.options(scans.maps(args.seed, 0.0), patterns))


def plain(args: argparse.Namespace) -> None:
    scans = Scans(args.data)
    args.folder.mkdir(exist_ok=True)
    through_cobaya(args.folder, scans.options(scans.maps(args.seed, 0.0, False), None))


def skies(args: argparse.Namespace) -> None:
    """Each group of skies shares its own simulations, and the pixels and probes of one more sky."""
    scans, r, groups, each = Scans(args.data, 32), 0.02, [], 100
    for first in range(1000 * args.seed, 1000 * (args.seed + args.skies // each), 1000):
        simulations = np.array([scans.maps(first + k) for k in range(SIMULATIONS)]).swapaxes(0, 1)
        options = scans.options(scans.maps(first, r), list(simulations))
        job = job_of(
            options | {"fiducial_r": r, "lmax_signal": scans.lmax, "cache": False},
            Feature.LIKELIHOOD,
        )
        maps = (scans.maps(first + 1 + k, r) for k in range(each))
        source = cleaned_alike(job, job.cleaning, maps, each)
        found = below_zero(replace(job, source=source).in_form("score"), np.linspace(-0.1, 0.3, 81))
        print(*[HEADER] * (not groups), row_of(str(first), found, r), sep="\n", flush=True)
        groups.append([means_of(found) - r, found.width(), np.abs(found.rank(r) - 0.5) < 0.475])
    gaps, widths, covered = np.hstack(groups)
    print(
        f"{len(gaps)} skies: the posterior's mean is off by {gaps.mean() / widths.mean():+.2f} +- "
        f"{gaps.std() / widths.mean() / len(gaps) ** 0.5:.2f} of its width, and the 95% interval "
        f"holds r in {covered.mean():.3f} of them."
    )


if __name__ == "__main__":
    known = {one.__name__: one for one in (write, striped, plain, skies)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("experiment", choices=known)
    parser.add_argument("--data", type=Path, help="folder of the public hit map and Galaxy")
    parser.add_argument("--folder", type=Path, default=Path("whole_analysis"))
    parser.add_argument("--skies", type=int, default=300, help="in hundreds")
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    known[args.experiment](args)
