"""`cobaya-eclipse prepare`."""

import argparse
from collections.abc import Iterator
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
from ..observation.data import data_vectors
from ..observation.noise import noise_blocks
from ..observation.observation import Observation
from ..observation.windows import ARCMIN, gaussian_beam
from ..progress import log
from ..resources import memory_limit, require_memory
from ..spectra import diagonal
from .inputs import Input, needs_data, read_input

# The most of a kept pixel's kernel that may fall on masked sky, zeroed or inpainted.
MOST_LEAK = {False: 0.002, True: 0.1}
# Smoothed noise has no inverse. White noise at this share of its level gives it one.
REGULARISING = 0.2
_CARRIED_OVER = (
    "fields", "fiducial", "fiducial_format", "fiducial_r", "fiducial_te", "cosmology",
    "marginalise_monopole_dipole",
)  # fmt: skip
_NOTE = f"Written by cobaya-eclipse {__version__} prepare, format version {FORMAT_VERSION}"


def _observation(given: Input, nside: int) -> Observation:
    needs_data(given, "prepare")
    options = given.options
    for name in ("map2", "noise_covariance", "templates"):
        if getattr(options, name) is not None:
            raise EclipseError(
                f"prepare does not take {name}. Remove it; prepare a second map or a template "
                "from an input of its own."
            )
    observation = Observation(options, lmax=4 * nside)
    high, width = observation.nside, len(options.fields)
    if nside.bit_count() != 1 or high.bit_count() != 1 or high < 4 * nside:
        raise EclipseError(
            f"--nside is {nside}, and the map has Nside {high}. Both must be powers of 2, and "
            "--nside at most a quarter of the map's."
        )
    needed = 12 * high**2 * 48.0 * width
    if options.noise_map is not None:
        needed += 12 * high**2 * 32.0 * width**2 + 8.0 * (12 * nside**2 * width) ** 2
        needed += 5.0 * Modes(options.fields, 2, 4 * nside).size ** 2
    require_memory(needed, memory_limit(), "prepare", "Lower --nside, or the map's Nside.")
    return observation


def _beams(
    observation: Observation, nside: int, fwhm: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """The new beam, and its ratio to the old one."""
    fwhm, lmax = fwhm or 2.4 * np.sqrt(np.pi / 3) / nside / ARCMIN, 4 * nside
    new, old = gaussian_beam(fwhm, lmax, observation.fields), observation.harmonic[0].beam(lmax)
    if new[-1].max() > 0.01:
        raise EclipseError(f"--fwhm-arcmin {fwhm:g} leaves power above l = {lmax}. Widen it.")
    transfer = new / np.where(old > 0, old, 1)  # a table need not give l < 2
    if transfer[2:].max() > 1.05:
        raise EclipseError(
            f"The map's beam is wider than the new one of {fwhm:g} arcmin. Raise --fwhm-arcmin."
        )
    return new, transfer


def _new_masks(high: Pixels, downgrade: Downgrade, inpainted: bool) -> list[np.ndarray]:
    masks = high.paint(np.ones(high.size), 0.0) > 0
    kept = [downgrade.leak(mask) <= MOST_LEAK[inpainted] for mask in masks]
    if not all(mask.any() for mask in kept):
        raise EclipseError(
            "No pixel is far enough from the mask. Fill the holes of point sources, and pass "
            "--inpainted; or raise --nside."
        )
    shares = 100 * kept[-1].mean(), 100 * masks[-1].mean()
    log.info("The new mask keeps %.1f%% of the sky, the old one %.1f%%.", *shares)
    return kept


def _smoothed(
    observation: Observation, downgrade: Downgrade, low: Pixels, inpainted: bool
) -> Iterator[np.ndarray]:
    used, skies = observation.pixels, observation.skies[0]
    if inpainted:
        used = Pixels(used.nside, used.fields, (np.arange(used.npix),) * len(used.kept))
    at_once = int(np.clip(2**24 // used.size, 1, MAPS_PER_TABLE))
    for start in range(0, len(skies), at_once):
        data = data_vectors(used, skies[start : start + at_once])
        maps = (downgrade.maps(used.paint(x, 0.0)) for x in data.T)
        yield np.array([low.paint(low.take(one), np.nan) for one in maps])


def _noise(
    observation: Observation, downgrade: Downgrade, low: Pixels, inpainted: bool
) -> tuple[np.ndarray, np.ndarray | None]:
    """The mean C_l of each field's pixel noise, and its new covariance if it is uneven."""
    high = observation.pixels
    blocks = noise_blocks(observation.options, high, observation.noise_maps[0])
    if blocks.ndim == 2:
        return diagonal(blocks) * high.area, None
    variance = diagonal(blocks).mean(axis=0, where=high.sites >= 0)
    whole = np.zeros((high.npix, *blocks.shape[1:]))
    whole[high.union] = blocks
    if inpainted:
        np.copyto(diagonal(whole), variance, where=diagonal(whole) == 0)
    return variance * high.area, downgrade.covariance(whole, low)


def _write_table(path: Path, names: list[str], values: np.ndarray, note: str) -> None:
    table = np.column_stack([np.arange(len(values)), values])
    header = f"{note}\n{' '.join(['l', *names])}"
    np.savetxt(path, table, ["%d"] + ["%.12e"] * len(names), header=header)


def run(args: argparse.Namespace) -> None:
    given, nside, folder = read_input(args), args.nside, args.out
    observation, options = _observation(given, nside), given.options
    fields, frame = options.fields, observation.frame
    names = {
        "map": "map.fits",
        "mask": "mask.fits",
        "beam": "beam.txt",
        "noise_spectrum": "noise_spectrum.txt",
    }
    if options.noise_map is not None:
        names["noise_covariance"] = "noise_covariance.npy"
    outputs = [folder / name for name in ("likelihood.yaml", *names.values())]
    check_outputs(outputs, given.files)

    beam, transfer = _beams(observation, nside, args.fwhm_arcmin)
    downgrade = Downgrade(fields, observation.nside, nside, transfer)
    kept = _new_masks(observation.pixels, downgrade, args.inpainted)
    low = Pixels(nside, fields, tuple(np.flatnonzero(mask) for mask in kept))
    white, covariance = _noise(observation, downgrade, low, args.inpainted)
    noise_cl = diagonal(observation.harmonic[0].noise_spectrum(4 * nside))
    noise_cl = (noise_cl + white * (covariance is None)) * transfer**2

    levels, record = REGULARISING * np.sqrt(white) / ARCMIN, options.record()
    block: dict[str, Any] = {
        **{option: str(folder / name) for option, name in names.items()},
        **({} if covariance is None else {"noise_units": "uK"}),
        "mask_column": 1,
        "mask_pol_column": 2,
        "pixwin": False,
        "regularising_noise_uK_arcmin": float(levels[0]),
        "regularising_noise_pol_uK_arcmin": float(levels[-1]),
        "regularising_seed": args.seed,
        **{name: record[name] for name in _CARRIED_OVER if record[name] is not None},
    }
    masks = {"MASK_T": 1.0 * kept[0], "MASK_P": 1.0 * kept[-1]}
    with drafts(*outputs) as paths:
        paths[0].write_text(f"# {_NOTE}\n" + yaml.safe_dump(block, sort_keys=False), "utf-8")
        maps = _smoothed(observation, downgrade, low, args.inpainted)
        write_skies(paths[1], maps, low.stokes, frame, len(observation.skies[0]) > 1)
        write_tables(paths[2], [table_hdu(masks, None, frame)])
        _write_table(paths[3], list(fields), beam, _NOTE)
        _write_table(paths[4], [f * 2 for f in fields], noise_cl, f"{_NOTE}\nC_l in uK^2")
        if covariance is not None:
            np.save(paths[5], covariance)
    print(f"Wrote {folder}. Use it in a Cobaya input beside that folder as")
    print(f"  likelihood:\n    cobaya_eclipse.RLikelihood: !defaults [{folder.name}/likelihood]")
