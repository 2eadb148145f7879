"""Filter-and-bin maps and their observation matrix, made by TOAST 3 without the package.

A ground telescope in the Atacama scans one patch as it rises, crosses the meridian and sets. It
has three orthogonal detector pairs, white noise and no half-wave plate. TOAST's FilterBin removes
a polynomial from each sweep and a polynomial in azimuth from each observation, and bins the rest.

Run it with an interpreter that has toast installed. It needs no network and no data files.

    python benchmarks/toast_maps.py FOLDER [--skies N]

FOLDER then holds these files. The maps are I, Q and U in kelvin at Nside 16, in NESTED order, in
equatorial coordinates and in the COSMO convention. TOAST writes all but the input skies.

    toast_obs_matrix.npz                           the observation matrix R
    toast_filtered_{hits,cov,invcov,rcond}.fits    the hits and the noise without the filter
    sky_000_input.fits, ...                        three skies, with no beam or pixel window
    sky_000_filtered_map.fits, ...                 the same skies observed without noise
    noise_000_filtered_map.fits, ...               N independent maps of noise alone

R acts on a whole-sky map flattened as I, then Q, then U. A pixel that TOAST cuts for its condition
number has empty rows in R but keeps its columns, since its sky still passes through the filter.
"""

import argparse
from datetime import UTC, datetime, timedelta
from pathlib import Path

import astropy.units as u
import healpy as hp
import numpy as np
import toast
from astropy.utils import iers
from toast import ops
from toast.instrument_sim import fake_hexagon_focalplane
from toast.ops.filterbin import combine_observation_matrix
from toast.schedule import GroundScan, GroundSchedule

NSIDE = 16
# So few samples need a far lower noise than a real detector's to reach about 20 uK arcmin.
NET = 2.0 * u.uK * u.s**0.5
# Each observation's starting hour, azimuth range, elevation and boresight angle in degrees.
SCANS = [
    (0, 70, 160, 45, 0), (4, 120, 240, 50, 20), (8, 200, 290, 45, 45),
    (0.5, 75, 165, 55, 65), (4, 115, 245, 65, 110), (7.5, 195, 285, 55, 160),
]  # fmt: skip


def observe() -> toast.Data:
    """The pointing and noise model. Slow scans and slow sampling keep the timestreams short."""
    plane = fake_hexagon_focalplane(
        n_pix=7, width=8 * u.deg, sample_rate=0.1 * u.Hz, psd_net=NET, psd_fknee=0 * u.Hz
    )
    plane = toast.Focalplane(detector_data=plane.detector_data[:6], sample_rate=plane.sample_rate)
    site = toast.GroundSite("atacama", -22.96 * u.deg, -67.79 * u.deg, 5200 * u.m)
    scans = []
    for day, (hour, *angles) in enumerate(SCANS):
        start = datetime(2020, 9, 1, tzinfo=UTC) + timedelta(days=day, hours=hour)
        left, right, elevation, turn = angles * u.deg
        stop = start + timedelta(hours=5)
        scans.append(GroundScan("patch", start, stop, turn, left, right, elevation, day))
    data = toast.Data()
    ops.SimGround(
        telescope=toast.Telescope("small", focalplane=plane, site=site),
        schedule=GroundSchedule(scans),
        scan_rate_az=0.15 * u.deg / u.s,
        scan_accel_az=0.02 * u.deg / u.s**2,
    ).apply(data)
    ops.DefaultNoiseModel().apply(data)
    return data


def toy_sky(seed: int) -> np.ndarray:
    """A NESTED sky in kelvin with D_l of 1000, 0.05, 0.01 and 2 uK^2 in TT, EE, BB and TE."""
    ell = np.arange(2, 3 * NSIDE)
    shape = np.r_[0, 0, 2e-12 * np.pi / (ell * (ell + 1))]
    np.random.seed(seed)  # synfast draws from NumPy's global generator.
    return hp.reorder(hp.synfast(np.outer([1000, 0.05, 0.01, 2], shape), NSIDE, new=True), r2n=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--skies", type=int, default=100, help="the number of noise maps")
    args = parser.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)
    iers.conf.auto_download = False

    data = observe()
    pointing = ops.PointingDetectorSimple()
    matrix = {
        "pixel_pointing": ops.PixelsHealpix(detector_pointing=pointing, nside=NSIDE),
        "stokes_weights": ops.StokesWeights(detector_pointing=pointing, mode="IQU"),
    }

    def filter_and_bin(name: str, products: bool = False) -> None:
        """Write the map, or else the products that all maps share, and empty the timestreams."""
        shared = ["obs_matrix", "hits", "cov", "invcov", "rcond"]
        ops.FilterBin(
            name=name,
            binning=ops.BinMap(full_pointing=True, **matrix),
            poly_filter_order=3,
            ground_filter_order=6,
            output_dir=str(args.folder),
            write_map=not products,
            **{f"write_{key}": products for key in shared},
        ).apply(data)
        ops.Reset(detdata=["signal"]).apply(data)

    filter_and_bin("toast", products=True)
    combine_observation_matrix(str(args.folder / "toast_obs_matrix"))
    for piece in args.folder.glob("toast_obs_matrix.*.npy"):
        piece.unlink()

    for seed in range(3):
        path = str(args.folder / f"sky_{seed:03}_input.fits")
        # TOAST scans maps in single precision, so the file holds exactly what it sees.
        header = {"nest": True, "coord": "C", "column_units": "K"}
        hp.write_map(path, toy_sky(seed), dtype=np.float32, overwrite=True, **header)
        ops.ScanHealpixMap(file=path, **matrix).apply(data)
        filter_and_bin(f"sky_{seed:03}")

    for seed in range(args.skies):
        ops.SimNoise(realization=seed).apply(data)
        filter_and_bin(f"noise_{seed:03}")


if __name__ == "__main__":
    main()
