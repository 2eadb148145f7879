"""`simulate`: seeded skies, as an instrument would see them."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..cleaning.cleaned import check_cleanable
from ..cleaning.galaxy import galaxy_maps
from ..engine.maps import Maps
from ..errors import EclipseError
from ..files.maps import MAPS_PER_TABLE, write_skies
from ..files.storage.atomic import check_outputs, drafts
from ..observation.observation import Observation, observe
from ..observation.observed_map import ObservedMap
from ..observation.simulate import simulated_maps
from ..options import checks
from ..options.options import Options
from ..pipeline.job import planned_setup, sky_of
from ..pipeline.setup import Setup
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
    _observed: Sequence[ObservedMap]
    _frame: str | None
    _sets: Sequence[Maps]
    _inputs: Sequence[Path]

    def _batches(self, which: int) -> Iterator[np.ndarray]:
        one, maps = self._observed[which], self._sets[which]
        for start in range(0, maps.count, MAPS_PER_TABLE):
            vectors = maps.read(slice(start, start + MAPS_PER_TABLE))
            vectors = one.filter.apply(vectors) if one.filter else vectors
            yield np.array([one.pixels.paint(vector, np.nan) for vector in vectors.T])

    @cached_property
    def channels(self) -> list[np.ndarray]:
        """`maps` as each of the job's maps sees them."""
        return [np.concatenate(list(self._batches(which))) for which in range(len(self._sets))]

    @property
    def maps(self) -> np.ndarray:
        """(skies, Stokes, pixels), with NaN outside the mask."""
        return self.channels[0]

    @property
    def maps2(self) -> np.ndarray | None:
        """The same skies as `map2` sees them, if there is one."""
        return self.channels[1] if self._sets[1:] else None

    def write(self, *paths: str | os.PathLike) -> None:
        """Write a HEALPix FITS file for each map, holding few skies in memory at a time.

        For `channels`, one path SKY.fits stands for SKY_1.fits, SKY_2.fits and so on.
        """
        outputs = [checks.checked("out", path, checks.path) for path in paths]
        if len(outputs) == 1 < len(self._sets) and self._observed[0].shared.channels:
            outputs = [
                outputs[0].with_stem(f"{outputs[0].stem}_{i + 1}") for i in range(len(self._sets))
            ]
        if not len(set(outputs)) == len(outputs) == len(self._sets):
            raise EclipseError(
                "--out2 names the second file for an input with map2, and only then."
            )
        check_outputs(outputs, self._inputs)
        stokes, cards = self._observed[0].pixels.stokes, {"SIMULATE": True, "SEED": self.seed}
        with drafts(*outputs) as targets:
            for i, (maps, path) in enumerate(zip(self._sets, targets, strict=True)):
                write_skies(path, self._batches(i), stokes, self._frame, maps.count > 1, **cards)


def true_sky(setup: Setup, sky: SkyModel, r: float | None, lmax_sky: int | None) -> np.ndarray:
    """The spectrum to draw from: the sky model at `r`, or with none the fiducial."""
    least, top = setup.observation.lmax, 4 * setup.observation.nside
    lmax = lmax_sky or setup.lmax_signal
    if not least <= lmax <= top:
        raise EclipseError(f"--lmax-sky must be from lmax = {least} to {top}.")
    return setup.spectrum(sky, lmax) if r is None else sky.at(r, lmax)


def drawn(
    observation: Observation,
    dl: np.ndarray,
    skies: int,
    seed: int,
    given: Observation | None = None,
) -> tuple[Observation, list[Maps]]:
    """Skies for each map, and the observation whose pixels they have.

    Bands get foregrounds, as `given` names them. Where their noise is known everywhere they
    cover the whole sky, so that bringing them to one beam costs none of it.
    """
    options, per_pixel = observation.options, ("noise_map", "noise_covariance", "mask", "mask_pol")
    if observation.to_clean:
        check_cleanable(observation, planned=True)
        if all(one.values[name] is None for one in options.maps for name in per_pixel):
            whole = options.but(
                mask=np.ones(observation.pixels.npix),
                mask_pol=None,
                mask_column=None,
                mask_pol_column=None,
            )
            observation = replace(observe(whole, planned=True), frame=observation.frame)
    pairs = zip(observation.instruments(len(dl) - 1), observation.maps, strict=True)
    sets = simulated_maps([replace(one, noise=own.noise) for one, own in pairs], dl, skies, seed)
    if not observation.to_clean:
        return observation, sets

    def added(maps: Maps, galaxy: np.ndarray) -> Maps:
        return Maps(maps.count, lambda span: maps.read(span) + galaxy[:, None])

    parts = zip(
        sets, observation.maps, galaxy_maps(given or observation, observation, seed), strict=True
    )
    return observation, [added(maps, one.pixels.take(galaxy)) for maps, one, galaxy in parts]


def check_draw(skies: int, seed: int, r: float | None, lmax_sky: int | None, fewest: int) -> None:
    checks.checked("skies", skies, checks.number(fewest, whole=True))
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
        `foreground_map`, or with none a Gaussian Galaxy.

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
    checks.checked("nside", 1 if nside is None else nside, checks.number(1, whole=True))
    setup = planned_setup(Options.of(options), "simulate", nside)
    if "pure_b" in (setup.options.filter or {}):
        raise EclipseError(
            "simulate cannot apply a filter that only pure_e and pure_b describe. Remove it, or "
            "give its matrix or its transfer function."
        )
    dl = true_sky(setup, sky_of(setup.options, setup.camb), r, lmax_sky)
    observation, sets = drawn(setup.observation, dl, skies, seed)
    found = Simulation(dl, seed, observation.maps, observation.frame, sets, setup.options.files)
    if out is not None or out2 is not None:
        found.write(*(path for path in (out, out2) if path is not None))
    return found
