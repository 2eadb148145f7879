"""`cobaya-eclipse simulate`."""

import argparse
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..analysis import Analysis
from ..errors import EclipseError
from ..files.atomic import check_outputs, drafts
from ..files.maps import MAPS_PER_TABLE, write_skies
from ..observation.simulate import simulated_maps
from ..progress import log
from .inputs import needs_data, read_input, simulated_sky


def write_simulations(
    analysis: Analysis, sky: np.ndarray, paths: Sequence[Path], skies: int, seed: int
) -> None:
    """Without the regularising noise, which is added when the maps are read."""
    observation = analysis.observation
    pairs = zip(observation.instruments(len(sky) - 1), observation.map_noise, strict=True)
    sets = simulated_maps([replace(one, noise=noise) for one, noise in pairs], sky, skies, seed)
    pixels = observation.pixels
    with drafts(*paths) as targets:
        for maps, path in zip(sets, targets, strict=False):
            batches = (
                np.array(
                    [pixels.paint(x, np.nan) for x in maps.read(slice(i, i + MAPS_PER_TABLE)).T]
                )
                for i in range(0, skies, MAPS_PER_TABLE)
            )
            write_skies(
                path, batches, pixels.stokes, observation.frame, skies > 1, SIMULATE=True, SEED=seed
            )


def run(args: argparse.Namespace) -> None:
    given = read_input(args)
    needs_data(given, "simulate")
    if (args.out2 is None) != (given.options.map2 is None) or args.out2 == args.out:
        raise EclipseError("--out2 names the second file for an input with map2, and only then.")
    outputs = [path for path in (args.out, args.out2) if path]
    check_outputs(outputs, given.files)
    analysis = Analysis(given.options, planned=True, nside=args.nside)
    write_simulations(analysis, simulated_sky(analysis, args), outputs, args.skies, args.seed)
    log.info("Wrote %d simulated skies to %s.", args.skies, " and ".join(map(str, outputs)))
