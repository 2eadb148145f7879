"""`cobaya-eclipse prepare`."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from .. import __version__
from ..downgrade import Downgrade
from ..engine.indexing import Modes, Pixels
from ..errors import EclipseError
from ..files.archive import FORMAT_VERSION
from ..files.atomic import check_outputs, drafts
from ..files.healpix import table_hdu, write_tables
from ..files.maps import MAPS_PER_TABLE, write_skies
from ..observation.noise import white_rms
from ..observation.observation import Observation, data_vectors
from ..observation.windows import ARCMIN, gaussian_beam
from ..progress import log
from ..resources import memory_limit, require_memory
from .inputs import Input, needs_data, read_input

# The most of a kept pixel's kernel that may fall on masked sky, zeroed or inpainted.
MOST_LEAK = {False: 0.002, True: 0.1}
# Smoothed noise has no inverse. White noise at this share of its level gives it one.
REGULARISING = 0.2
_CARRIED_OVER = (
    "fields", "fiducial", "fiducial_format", "fiducial_r", "fiducial_te", "cosmology",
    "marginalise_monopole_dipole",
)  # fmt: skip


def _check(given: Input, nside: int) -> Observation:
    needs_data(given, "prepare")
    options = given.options
    for name in ("map2", "noise_covariance", "templates"):
        if getattr(options, name) is not None:
            raise EclipseError(
                f"prepare does not take {name}. Remove it; prepare a second map or a template "
                "from an input of its own."
            )
    observation = Observation(options, lmax=4 * nside)
    if (
        nside.bit_count() != 1
        or observation.nside.bit_count() != 1
        or observation.nside < 4 * nside
    ):
        raise EclipseError(
            f"--nside is {nside}, and the map has Nside {observation.nside}. Both must be powers "
            "of 2, and --nside at most a quarter of the map's."
        )
    return observation


def _write_table(path: Path, names: list[str], values: np.ndarray, note: str) -> None:
    table = np.column_stack([np.arange(len(values)), values])
    header = f"{note}\n{' '.join(['l', *names])}"
    np.savetxt(path, table, ["%d"] + ["%.12e"] * len(names), header=header)


def run(args: argparse.Namespace) -> None:
    given, nside, folder = read_input(args), args.nside, args.out
    observation, options = _check(given, nside), given.options
    high, fields, lmax = observation.pixels, options.fields, 4 * nside
    names = ["map.fits", "mask.fits", "beam.txt", "noise_spectrum.txt", "likelihood.yaml"]
    names += ["noise_covariance.npy"] * (options.noise_map is not None)
    outputs = [folder / name for name in names]
    check_outputs(outputs, given.files)

    fwhm = args.fwhm_arcmin or 2.4 * np.sqrt(np.pi / 3) / nside / ARCMIN
    beam = gaussian_beam(fwhm, lmax, fields)
    if beam[-1].max() > 0.01:
        raise EclipseError(
            f"--fwhm-arcmin {fwhm:g} leaves power above l = {lmax}. Widen it, or leave it out."
        )
    old_beam, old_noise = observation.beams_and_noise_spectra(lmax)[0]
    old_beam[:2] = old_beam[2]  # tables need not give l < 2
    transfer = beam / np.maximum(old_beam, 1e-300)
    if transfer.max() > 1.05:
        raise EclipseError(
            f"The map's beam is wider than the new one of {fwhm:g} arcmin. Raise --fwhm-arcmin."
        )
    downgrade = Downgrade(fields, high.nside, nside, transfer)
    masks = np.isfinite(high.paint(np.zeros(high.size), np.nan))
    kept = [downgrade.leak(mask) <= MOST_LEAK[args.inpainted] for mask in masks]
    if not all(mask.any() for mask in kept):
        raise EclipseError(
            "No pixel is far enough from the mask. Fill the holes of point sources, and pass "
            "--inpainted; or raise --nside."
        )
    low = Pixels(nside, fields, tuple(np.flatnonzero(mask) for mask in kept))
    log.info(
        "The new mask keeps %.1f%% of the sky, the old one %.1f%%.",
        100 * kept[-1].mean(),
        100 * masks[-1].mean(),
    )

    noise_cl = np.einsum("lii->li", old_noise) * transfer**2
    block: dict[str, Any] = {
        "map": str(outputs[0]), "mask": str(outputs[1]), "mask_column": 1,
        "mask_pol_column": 2, "beam": str(outputs[2]), "pixwin": False,
        "noise_spectrum": str(outputs[3]),
    }  # fmt: skip
    covariance = None
    if options.noise_map is None:
        variance = white_rms(high, options.noise_uK_arcmin, options.noise_pol_uK_arcmin) ** 2
        if np.isnan(variance).any():
            raise EclipseError("No noise level is given. Set noise_uK_arcmin, or noise_map.")
        noise_cl += variance * high.area * transfer**2
    else:
        needed = (
            8.0 * low.size**2
            + 5.0 * Modes(fields, 2, lmax).size ** 2
            + 200.0 * high.npix * len(fields) ** 2
        )
        require_memory(needed, memory_limit(), "The dense noise covariance", "Lower --nside.")
        noise, blocks = (
            observation.map_noise[0].tocoo(),
            np.zeros((high.npix, len(fields), len(fields))),
        )
        variance = np.array([noise.diagonal()[span].mean() for span in high.spans])
        if args.inpainted:
            blocks[:] = np.diag(variance)
        stokes = np.repeat(np.arange(len(fields)), [len(p) for p in high.kept])
        blocks[np.concatenate(high.kept)[noise.row], stokes[noise.row], stokes[noise.col]] = (
            noise.data
        )
        covariance = downgrade.covariance(blocks, low)
        block |= {"noise_covariance": str(outputs[5]), "noise_units": "uK"}
    levels = REGULARISING * np.sqrt(variance * high.area) / ARCMIN
    block |= {
        "regularising_noise_uK_arcmin": float(levels[0]),
        "regularising_noise_pol_uK_arcmin": float(levels[-1]),
        "regularising_seed": args.seed,
    }
    record = options.record()
    block |= {name: record[name] for name in _CARRIED_OVER if record[name] is not None}

    skies = observation.skies[0]
    used = (
        Pixels(high.nside, fields, (np.arange(high.npix),) * len(fields))
        if args.inpainted
        else high
    )

    def smoothed() -> Any:
        at_once = int(np.clip(2**24 // used.size, 1, MAPS_PER_TABLE))
        for start in range(0, len(skies), at_once):
            data = data_vectors(used, skies[start : start + at_once])
            maps = (downgrade.maps(used.paint(x, 0.0)) for x in data.T)
            yield np.array([low.paint(low.take(one), np.nan) for one in maps])

    note = f"Written by cobaya-eclipse {__version__} prepare, format version {FORMAT_VERSION}"
    with drafts(*outputs) as paths:
        write_skies(paths[0], smoothed(), low.stokes, observation.frame, len(skies) > 1)
        write_tables(
            paths[1],
            [
                table_hdu(
                    {"MASK_T": 1.0 * kept[0], "MASK_P": 1.0 * kept[-1]}, None, observation.frame
                )
            ],
        )
        _write_table(paths[2], list(fields), beam, note)
        _write_table(paths[3], [f * 2 for f in fields], noise_cl, f"{note}\nC_l in uK^2")
        paths[4].write_text(f"# {note}\n" + yaml.safe_dump(block, sort_keys=False), "utf-8")
        if covariance is not None:
            np.save(paths[5], covariance)
    print(f"Wrote {folder}. Use it in a Cobaya input beside that folder as")
    print(f"  likelihood:\n    cobaya_eclipse.RLikelihood: !defaults [{folder.name}/likelihood]")
