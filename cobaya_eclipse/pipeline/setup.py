"""A data set at one resolution, with the fiducial to start from and the instruments that follow."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..cleaning.by_multipole.forecast import Goal
from ..cleaning.cleaned import Cleaning
from ..delensing.lensing import Lensing
from ..delensing.uncovered import with_missed_lensing
from ..delensing.weighted import Weighted
from ..engine.instrument import Instrument
from ..engine.iterative.cost import transform_rate
from ..errors import EclipseError
from ..files.notes import note
from ..files.spectrum import read_spectrum
from ..files.storage.cache import Cache
from ..forms.selection import Selection
from ..observation.dataset import Dataset
from ..observation.depth import default_lmax_signal
from ..observation.harmonics import physical, up_to
from ..observation.red_noise_weights import TrueNoise, with_red_noise
from ..options.options import Options
from ..resolution.choice import Resolution
from ..resolution.downgrade import downgraded
from ..runtime.team import Team
from ..sky.cosmology import LENSING_LMAX, CambSpectra
from ..sky.delensed import Delensed, as_bb
from ..sky.model import SkyModel
from ..spectra import angle_of, diagonal, nearest_physical, turned, without_te
from .resources.machine import Machine


def check_multipoles(nside: int, lmax: int, lmax_signal: int | None) -> None:
    """Refuse an lmax or an lmax_signal that a map of this Nside cannot carry."""
    if lmax > 3 * nside:
        raise EclipseError(
            f"lmax is {lmax}, but a map of Nside {nside} carries at most {3 * nside}. Lower lmax."
        )
    if not lmax <= (lmax_signal or lmax) <= 4 * nside:
        raise EclipseError(
            f"lmax_signal is {lmax_signal}. Choose it from lmax = {lmax} to "
            f"4 Nside = {4 * nside}, or leave it out."
        )


@dataclass(frozen=True, eq=False)
class Delensing:
    """The template that was subtracted, the power that went with it, and the maps `before`.

    `partly` says that the lensing which the template misses is taken as noise.
    """

    weighted: Weighted
    delensed: Delensed
    before: "Setup"
    partly: bool


@dataclass(frozen=True, eq=False)
class Setup:
    """Under MPI every rank must ask for the same things in the same order.

    Attributes
    ----------
    options
        They give the fiducial.
    lmax, stated_lmax_signal
        The last estimated multipole, and the last in the covariance if that is not to be chosen.
    cleaning
        That which made the data set, if it came from several bands.
    dense_red_noise
        Whether any red noise is taken whole, in a dense covariance.
    lensing, delensing
        The user's lensing template, and once it is subtracted, what that did.
    """

    options: Options
    dataset: Dataset
    lmax: int
    stated_lmax_signal: int | None
    camb: CambSpectra
    machine: Machine
    cleaning: Cleaning | None = None
    dense_red_noise: bool = False
    lensing: Lensing | None = None
    delensing: Delensing | None = None

    def __post_init__(self) -> None:
        check_multipoles(self.dataset.nside, self.lmax, self.stated_lmax_signal)
        for map_data in self.dataset.maps:
            map_data.harmonics.require_beam(self.lmax)

    @property
    def team(self) -> Team:
        return self.machine.team

    @property
    def cache(self) -> Cache:
        return Cache.at(self.options.cache, self.team)

    def _keeping(self, derived: tuple[str, ...], **changes: Any) -> "Setup":
        """A changed copy, which does not compute these properties again."""
        changed = replace(self, **changes)
        vars(changed).update({name: value for name, value in vars(self).items() if name in derived})
        return changed

    def with_skies(self, dataset: Dataset) -> "Setup":
        """For a data set that differs from its own only in the skies and their seed."""
        return self._keeping(("file", "lmax_signal", "_described"), dataset=dataset)

    def delensed_by(self, delensing: Delensing, dataset: Dataset) -> "Setup":
        """For the data set that is left when a template is subtracted."""
        return self._keeping(("file", "lmax_signal"), dataset=dataset, delensing=delensing)

    def with_delensed(self, delensed: Delensed) -> "Setup":
        """The same maps and weights, where the template has removed another power."""
        assert self.delensing
        delensing = replace(self.delensing, delensed=delensed)
        return self._keeping(("file", "lmax_signal", "_described"), delensing=delensing)

    @property
    def delensed(self) -> Delensed | None:
        return self.delensing.delensed if self.delensing else None

    @property
    def as_simulated(self) -> "Setup":
        """With the sky of the user's simulations, whose templates are as they are described."""
        return self.with_delensed(replace(self.delensed, scale=1.0)) if self.delensed else self

    @cached_property
    def with_dense_red_noise(self) -> "Setup":
        return self._keeping(("file", "lmax_signal"), dense_red_noise=True)

    @cached_property
    def _downgrades(self) -> dict[Resolution, "Setup"]:
        return {}

    def at(self, resolution: Resolution) -> "Setup":
        """The same at a working resolution. The plan and the run share it, and it reads no sky."""
        if resolution not in self._downgrades:
            low = downgraded(self.dataset, resolution, self.cache)
            self._downgrades[resolution] = self._keeping(
                ("file",), dataset=low, lmax=resolution.lmax
            )
        return self._downgrades[resolution]

    @cached_property
    def file(self) -> np.ndarray | None:
        """The spectrum of the option `fiducial`."""
        options = self.options
        if options.fiducial is None:
            return None
        return read_spectrum(options.fiducial, "fiducial", options.fields, options.fiducial_format)

    def note_fiducial(self) -> None:
        """Read the file now, so that it is among the notes, or note that there is none."""
        if self.file is None:
            note(
                "fiducial", "source", f"CAMB at r = {self.options.fiducial_r:g}", "no file is given"
            )

    def spectrum(self, sky: SkyModel, lmax: int) -> np.ndarray:
        """The (multipoles, fields, fields) D_l that the options give as the fiducial.

        It is that of these maps, and so lacks what a lensing template has removed.
        """
        name, sky = f"fiducial: {self.options.fiducial}", replace(sky, delensed=None)
        with self.team.agreed():
            given = self.file
        dl = sky.at(self.options.fiducial_r, lmax) if given is None else given
        if given is None:
            name = "CAMB's fiducial" + "".join(f", with {k} = {v:g}," for k, v in sky.fixed.items())
        dl = physical(up_to(dl, lmax, name) * (np.arange(lmax + 1) > 1)[:, None, None], name)
        if not self.delensed:
            return dl
        removed = as_bb(self.delensed.removed, lmax, dl.shape[1])
        return nearest_physical(dl - turned(removed, angle_of(dl)))

    def as_fiducial(self, dl: np.ndarray) -> np.ndarray:
        dl = nearest_physical(dl) if self.delensed else dl  # a low A_lens leaves BB negative
        return dl if self.options.fiducial_te else without_te(dl)

    def start(self, sky: SkyModel) -> np.ndarray:
        """The fiducial before any refresh, up to lmax_signal."""
        return self.as_fiducial(self.spectrum(sky, self.lmax_signal))

    def watched(self, lmax: int) -> np.ndarray:
        """The spectrum whose amplitude matters most: the tensors', or for T alone the fiducial."""
        if "B" in self.options.fields:
            return self.camb.tensor[: lmax + 1]
        return self.spectrum(SkyModel(self.camb), lmax)

    @property
    def tensor_bb(self) -> np.ndarray:
        return np.asarray(self.camb.tensor[:, -1, -1])

    def goal(self, selection: Selection) -> Goal:
        """That of a cleaning by multipole: r, or where BB is not used the amplitude of EE."""
        field, dl = (
            int("BB" in selection.spectra),
            self.spectrum(SkyModel(self.camb), selection.high),
        )
        watched = self.watched(selection.high) if field else dl
        return Goal(selection.low, selection.high, field, diagonal(dl).T, watched[:, field, field])

    def furthest(self) -> tuple[list[Instrument], np.ndarray, str | None]:
        """The instruments and the fiducial as far as all inputs go, and the one that ends first."""
        dataset, top = self.dataset, 4 * self.dataset.nside
        with self.team.agreed():
            reach = {k: v for map_data in dataset.maps for k, v in map_data.harmonics.reach.items()}
            if self.file is not None:
                reach[f"fiducial: {self.options.fiducial}"] = len(self.file) - 1
            if self.file is None and top > LENSING_LMAX:
                reach["CAMB's spectra"] = LENSING_LMAX
            end = max(self.lmax, min(top, *reach.values()))
            instruments = dataset.instruments(end)
        shortest = min(reach, key=reach.__getitem__) if end < top else None
        return instruments, self.spectrum(SkyModel(self.camb), end), shortest

    @cached_property
    def lmax_signal(self) -> int:
        if self.stated_lmax_signal:
            return self.stated_lmax_signal
        instruments, dl, shortest = self.furthest()
        # Even red noise enters as a spectrum, and so ends where the covariance does.
        models = (
            model
            for model in self.dataset.red_noise_models(instruments)
            if model and model.isotropic
        )
        noisy = min(max((model.last_multipole for model in models), default=0), len(dl) - 1)
        return default_lmax_signal(instruments, dl, max(self.lmax, noisy), shortest)

    @cached_property
    def _described(self) -> tuple[list[Instrument], TrueNoise | None]:
        end, dataset = self.lmax_signal, self.dataset
        partly = self.delensing if self.delensing and self.delensing.partly else None
        dl = self.spectrum(SkyModel(self.camb), end) if dataset.has_red_noise or partly else None
        with self.team.agreed():
            instruments = dataset.instruments(end)
            if dl is None:
                return instruments, None
            simulated = dataset.simulation_count > 0
            found = with_red_noise(dataset, instruments, dl, self.dense_red_noise, simulated)
            if not partly:
                return found
            return with_missed_lensing(partly.weighted, dataset, found, dl, self.tensor_bb)

    @cached_property
    def transform_rate(self) -> float:
        """The operations a second of one thread in this job's transforms, which are timed once."""
        return transform_rate(self.instruments[0])

    @property
    def instruments(self) -> list[Instrument]:
        """One for each map, with all its noise, or with its red noise taken as isotropic."""
        return self._described[0]

    @property
    def true_noise(self) -> TrueNoise | None:
        """What the weights' noise misses, unless the user's simulations will show it."""
        return self._described[1]
