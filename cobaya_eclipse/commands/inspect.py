"""What was read from each input, for `cobaya-eclipse inspect`."""

from dataclasses import dataclass

import numpy as np

from ..files.notes import Notes, taking_notes
from ..observation.depth import noise_dl
from ..options.options import Options
from ..pipeline.features import Feature
from ..pipeline.job import sky_of
from ..pipeline.planning import make_plan
from ..pipeline.reading import as_given
from ..pipeline.steps.clean import Clean
from ..pipeline.steps.delens import Delens
from ..pipeline.steps.read_maps import ReadMaps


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
    with taking_notes() as notes:
        setup, features = as_given(options, [Feature.INSPECT])
        plan = make_plan(setup, features)
        for step in plan.preparation:
            # The maps are shown as they are, sound or not.
            if not isinstance(step, ReadMaps | Clean | Delens):
                setup = step.apply(setup)
        if plan.measurement.dense_red_noise:
            setup = setup.with_dense_red_noise
        pixels, maps = setup.dataset.pixels, setup.dataset.maps
        data = [map_data.vectors("map", slice(1))[:, 0] for map_data in maps]
        fiducial, instruments = setup.start(sky_of(options, setup.camb)), setup.instruments
        setup.note_fiducial()
    return Inspection(
        notes,
        pixels.fields,
        setup.lmax,
        [map_data.label("map") for map_data in maps],
        [map_data.seen.paint(vector, np.nan) for map_data, vector in zip(maps, data, strict=True)],
        [
            instrument.pixels.paint(np.sqrt(instrument.noise.diagonal()), np.nan)
            for instrument in instruments
        ],
        [instrument.beam for instrument in instruments],
        [noise_dl([instrument], instrument.lmax) for instrument in instruments],
        fiducial,
    )
