"""`simulate`: seeded skies, as an instrument would see them."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..delensing.drawn import DrawnTemplates
from ..errors import EclipseError
from ..files.maps import MAPS_PER_TABLE, write_skies
from ..files.storage.atomic import check_outputs, drafts
from ..observation.dataset import Dataset
from ..observation.map_data import MapData
from ..options import checks
from ..options.options import Options
from ..pipeline.features import Feature
from ..pipeline.job import sky_of
from ..pipeline.reading import as_given
from ..pipeline.setup import Setup
from ..pipeline.simulator import simulated
from ..pipeline.steps.delens import weighted_for
from ..sky.model import SkyModel


@dataclass(frozen=True, eq=False)
class Simulation:
    """Skies in uK, RING order and the COSMO convention. They are drawn when asked for.

    Attributes
    ----------
    dl
        (multipoles, fields, fields): the D_l in uK^2 that they are drawn from, from l = 0.
    seed
        Sky i depends on this and on i alone.
    """

    dl: np.ndarray
    seed: int
    _dataset: Dataset
    _options: Options
    _templates: DrawnTemplates | None = None

    def _batches(self, map_data: MapData) -> Iterator[np.ndarray]:
        skies = map_data.skies()
        for start in range(0, len(skies), MAPS_PER_TABLE):
            yield np.array(list(skies.read(map_data.pixels, slice(start, start + MAPS_PER_TABLE))))

    @cached_property
    def channels(self) -> list[np.ndarray]:
        """`maps` as each of the job's maps sees them."""
        return [np.concatenate(list(self._batches(map_data))) for map_data in self._dataset.maps]

    @property
    def maps(self) -> np.ndarray:
        """(skies, Stokes, pixels), with NaN outside the mask."""
        return self.channels[0]

    @property
    def maps2(self) -> np.ndarray | None:
        """The same skies as `map2` sees them, if there is one."""
        return self.channels[1] if self._dataset.maps[1:] else None

    @cached_property
    def lensing_templates(self) -> np.ndarray | None:
        """The (skies, Q and U, pixels) templates that go with them, if the options describe one."""
        templates, count = self._templates, self._dataset.count()
        return np.array([templates.maps(i) for i in range(count)]) if templates else None

    def write(self, *paths: str | os.PathLike) -> None:
        """Write a HEALPix FITS file for each map, holding few skies in memory at a time.

        For `channels`, one path SKY.fits stands for SKY_1.fits, SKY_2.fits and so on. Any lensing
        templates go to SKY_lensing.fits.
        """
        outputs = [checks.checked("out", path, checks.path) for path in paths]
        maps, frame, templates = self._dataset.maps, self._dataset.frame, self._templates
        beside = [path.with_stem(f"{path.stem}_lensing") for path in outputs[:1] if templates]
        if len(outputs) == 1 < len(maps) and self._options.channels:
            outputs = [outputs[0].with_stem(f"{outputs[0].stem}_{i + 1}") for i in range(len(maps))]
        if not len(set(outputs)) == len(outputs) == len(maps):
            raise EclipseError(
                "--out2 names the second file for an input with map2, and only then."
            )
        check_outputs(outputs + beside, self._options.files)
        stokes, cards = self._dataset.pixels.stokes, {"SIMULATE": True, "SEED": self.seed}
        count = self._dataset.count()
        with drafts(*outputs, *beside) as targets:
            for map_data, path in zip(maps, targets, strict=False):
                write_skies(path, self._batches(map_data), stokes, frame, count > 1, **cards)
            if templates:
                batches = (templates.maps(i)[None] for i in range(count))
                write_skies(targets[-1], batches, "QU", frame, count > 1, **cards)


def true_sky(setup: Setup, sky: SkyModel, r: float | None, lmax_sky: int | None) -> np.ndarray:
    """The spectrum to draw from: the sky model at `r`, or with none the fiducial."""
    least, top = setup.lmax, 4 * setup.dataset.nside
    lmax = lmax_sky or setup.lmax_signal
    if not least <= lmax <= top:
        raise EclipseError(f"--lmax-sky must be from lmax = {least} to {top}.")
    return setup.spectrum(sky, lmax) if r is None else sky.at(r, lmax)


def check_draw(skies: int, seed: int, r: float | None, lmax_sky: int | None, fewest: int) -> None:
    checks.checked("skies", skies, checks.whole_number(fewest))
    checks.checked("seed", seed, checks.COUNT)
    checks.checked("r", r or 0, checks.LEVEL)
    checks.checked("lmax_sky", 2 if lmax_sky is None else lmax_sky, checks.MULTIPOLE)


def simulate(
    *,
    skies: int = 1,
    seed: int = 0,
    r: float | None = None,
    lmax_sky: int | None = None,
    nside: int | None = None,
    out: str | os.PathLike | None = None,
    out2: str | os.PathLike | None = None,
    **options: Any,
) -> Simulation:
    """Draw Gaussian skies and their noise, as `cobaya-eclipse simulate` does.

    Parameters
    ----------
    skies, seed
        How many, and their seed.
    r
        Draw from CAMB at this r, with the fixed `nuisance` parameters. Default: the fiducial.
    lmax_sky
        The skies' last multipole. Default: `lmax_signal`.
    nside
        Default: that of `map`, which need not exist, or of `mask`.
    out, out2
        FITS files to write, for `map` and `map2`.
    **options
        The options of the likelihoods, as for `estimate`. Regularising noise is left out,
        since it is added when maps are read. Channels at several frequencies get each entry's
        `foreground_map`, or with none a Gaussian Galaxy. With `lensing_template`, which need not
        exist, each sky gets a template as it is described.

    Returns
    -------
    A `Simulation`, whose `maps` are (skies, Stokes, pixels) in uK.

    Examples
    --------
    >>> import cobaya_eclipse as eclipse
    >>> eclipse.simulate(nside=4, skies=3, r=0.01, fwhm_arcmin=2000, noise_uK_arcmin=2).maps.shape
    (3, 2, 192)
    """
    check_draw(skies, seed, r, lmax_sky, 1)
    checks.checked("nside", 1 if nside is None else nside, checks.whole_number(1))
    setup = as_given(Options.of(options), [Feature.SIMULATE], nside=nside)[0]
    dl = true_sky(setup, sky_of(setup.options, setup.camb), r, lmax_sky)
    templates = DrawnTemplates.of(weighted_for(setup, len(dl) - 1), seed) if setup.lensing else None
    drawn = simulated(setup.dataset, templates.rest(dl) if templates else dl, skies, seed)
    drawn = templates.added_to(drawn) if templates else drawn
    found = Simulation(dl, seed, drawn, setup.options, templates)
    if out is not None or out2 is not None:
        found.write(*(path for path in (out, out2) if path is not None))
    return found
