"""What was read from each input, for `cobaya-eclipse inspect`."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..cleaning.cleaned import check_cleanable
from ..files.notes import Notes, taking_notes
from ..files.storage.cache import Cache
from ..files.text import read_edges
from ..observation.depth import noise_dl
from ..observation.observation import LARGEST_DENSE, observe
from ..options.options import Options
from ..pipeline.job import lacks_maps, sky_of
from ..pipeline.resolution import set_up
from ..pipeline.setup import Setup
from ..runtime.team import SOLO
from ..sky.cosmology import CambSpectra


@dataclass(frozen=True)
class Inspection:
    """The first sky of each map. Lists have an entry for each of `names`.

    Attributes
    ----------
    maps, rms
        (Stokes, pixels) in uK, with NaN outside the mask.
    beams, noise_dl
        (multipoles, fields) from l = 0. The noise is beam-corrected D_l in uK^2.
    fiducial
        (multipoles, fields, fields) D_l in uK^2.
    """

    notes: Notes
    fields: str
    lmax: int
    names: list[str]
    maps: list[np.ndarray]
    rms: list[np.ndarray]
    beams: list[np.ndarray]
    noise_dl: list[np.ndarray]
    fiducial: np.ndarray


def inspect(options: Options) -> Inspection:
    """Read every input as a job would, and measure nothing."""
    if options.product is not None:
        raise lacks_maps("inspect")
    with taking_notes() as notes:
        templates = CambSpectra(options.cosmology, options.fields, Cache.at(options.cache))
        setup = Setup(observe(options), templates)
        if setup.observation.to_clean:
            check_cleanable(setup.observation, planned=False)
        if not setup.observation.to_clean or setup.observation.nside > LARGEST_DENSE:
            setup = set_up(options, templates, SOLO, planned=True)[0]
        if setup.cleaning:  # the bands are shown, and not cleaned
            setup = Setup(setup.cleaning.working, templates)
        observation, pixels, maps = (
            setup.observation,
            setup.observation.pixels,
            setup.observation.maps,
        )
        data = [one.vectors("map", slice(1))[:, 0] for one in maps]
        fiducial, instruments = setup.start(sky_of(options, setup.camb)), setup.instruments
        setup.note_fiducial()
        if isinstance(options.bins, Path):
            read_edges(options.bins, "bins")
    return Inspection(
        notes,
        pixels.fields,
        observation.lmax,
        [one.options.label("map") for one in maps],
        [one.seen.paint(vector, np.nan) for one, vector in zip(maps, data, strict=True)],
        [one.pixels.paint(np.sqrt(one.noise.diagonal()), np.nan) for one in instruments],
        [one.beam for one in instruments],
        [noise_dl([one], one.lmax) for one in instruments],
        fiducial,
    )
