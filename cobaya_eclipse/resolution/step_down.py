"""The step down: from a data set to one with the same large scales, in larger pixels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..engine.indexing import Pixels
from ..errors import EclipseError
from ..files.notes import Trait, note_trait
from ..files.storage.cache import Cache
from ..observation.dataset import Dataset, distinct_pixels
from ..observation.made_skies import MadeSkies, Shelf
from ..observation.map_data import MapData
from ..observation.noise import AddedNoise, noise_of_blocks
from ..observation.red_noise import RedNoise
from ..observation.seeds import seed_from
from ..observation.skies import HELD_VALUES, KINDS, PURE, HeldSkies, Skies
from ..observation.templates import HeldTemplates
from ..observation.windows import ARCMIN, gaussian_width, pixel_window
from ..runtime.memory import memory_limit, require_memory
from ..runtime.progress import log, stage
from ..spectra import outer
from .averaging import Averaging
from .choice import Resolution


class Stepper:
    """Takes the maps and the noise of one mask to the pixels `low`."""

    def __init__(self, high: Pixels, averaging: Averaging) -> None:
        self.high, self._averaging, self.smooths = high, averaging, bool(averaging.fwhm_arcmin)
        self._groups = [slice(0, 1)] * ("T" in high.fields) + [slice(-2, None)] * (
            "E" in high.fields
        )
        self._masks, kept = [], []
        for group in self._groups:
            self._masks.append(mask := np.zeros(high.npix, bool))
            mask[high.kept[group][0]] = True
            kept += [averaging.kept(mask)] * len(high.kept[group])
        self.low = Pixels(averaging.low, high.fields, tuple(kept))
        if not min(map(len, kept)):
            raise EclipseError(
                f"No pixel of Nside {averaging.low} lies wholly inside the mask. Fill its smallest "
                "gaps, or raise lmax, which raises the working resolution."
            )

    @cached_property
    def window(self) -> np.ndarray:
        """(multipoles, fields): what the smoothing and the larger pixels do to the beam."""
        top, fields = 4 * self.low.nside, self.low.fields
        ratio = pixel_window(self.low.nside, top, fields) / pixel_window(
            self.high.nside, top, fields
        )
        return np.asarray(ratio * self._averaging.transfer(top)[:, None])

    def maps(self, maps: np.ndarray, rms: Any = None, rng: Any = None) -> np.ndarray:
        """Of (Stokes, pixels), which are used up. With `rms`, smoothed noise is whitened."""
        averaging, result = self._averaging, np.zeros((len(maps), self.low.npix))
        for group, mask in zip(self._groups, self._masks, strict=True):
            part, kept = maps[group], self.low.kept[group][0]
            part[:, ~mask] = 0
            part = averaging.smooth(part, mask)
            average = (
                averaging.polarisation if len(part) == 2 else lambda m, k: averaging.mean(m[0], k)
            )
            result[group, kept] = average(part, kept)
            if averaging.fwhm_arcmin and rms is not None:
                part = averaging.lost_noise(len(part), rng)
                white = np.atleast_2d(average(part, kept)) * averaging.parts**0.5
                own = np.broadcast_to(rms, (self.low.npix, *rms.shape[-2:]))[kept][:, group, group]
                result[group, kept] += np.einsum("pij,jp->ip", own, white)
        return result

    def noise(self, one: MapData) -> np.ndarray:
        """(new pixels, Stokes, Stokes) covariances, or one for all."""
        blocks, parts = (one.pixel_noise.blocks(self.high), self._averaging.parts)
        if blocks.ndim == 2:
            return np.asarray(blocks / parts)
        result, whole = np.zeros((self.low.npix, *blocks.shape[1:])), np.zeros(self.high.npix)
        for i, j in zip(*np.triu_indices(blocks.shape[1]), strict=True):
            if blocks[:, i, j].any():
                whole[self.high.union] = blocks[:, i, j]
                mean = self._averaging.mean(whole, self.low.union) / parts
                result[self.low.union, i, j] = result[self.low.union, j, i] = mean
        return result


def _kernels(dataset: Dataset, resolution: Resolution) -> list[float]:
    """The FWHM that smooths each map before it is averaged. Bands also go towards one beam."""
    widths = np.zeros(len(dataset.maps))
    matched = dataset.to_clean and not dataset.by_multipole
    if matched:
        beams = (one.harmonics.beam(one.harmonics.end) for one in dataset.maps)
        widths = np.array([gaussian_width(beam) for beam in beams])
    wanted = np.sqrt(resolution.fwhm_arcmin**2 + widths.max() ** 2 - widths**2)
    # A kernel under two pixels wide would ring.
    least = [2 * one.pixels.area**0.5 / ARCMIN * matched for one in dataset.maps]
    return [
        float(width) * (one.pixels.nside > resolution.nside and width >= narrowest)
        for one, width, narrowest in zip(dataset.maps, wanted, least, strict=True)
    ]


@dataclass(frozen=True, eq=False)
class _MapStep:
    """The step down of the skies of a job's map number `which`.

    `rms` is the root of the new pixels' noise, where a smoothing must be made up for.
    """

    stepper: Stepper
    which: int
    rms: np.ndarray | None
    added: AddedNoise

    def __call__(self, skies: Skies, kind: str, index: int) -> np.ndarray:
        stepper, seed = self.stepper, [self.which, KINDS.index(kind), index]
        (maps,) = skies.read(stepper.high, slice(index, index + 1))
        if self.added.seeded_by_data and stepper.smooths:
            seed = [seed_from([stepper.high.take(maps)])]
        rng = np.random.default_rng([self.added.seed, *seed, 4])
        return stepper.low.take(stepper.maps(maps, None if kind in PURE else self.rms, rng))


def _stepped_map(
    one: MapData, which: int, stepper: Stepper, low: Pixels, added: AddedNoise
) -> tuple[MapData, _MapStep]:
    """The map without its skies, and the step that they take."""
    blocks, rms = stepper.noise(one), None
    if stepper.smooths:
        values, vectors = np.linalg.eigh(blocks)
        rms = (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ vectors.swapaxes(-1, -2)
    window = stepper.window[: one.harmonics.end + 1]
    beam = one.harmonics.beam(len(window) - 1) * window
    spectrum = one.harmonics.noise_spectrum(len(window) - 1) * outer(window)
    red = None
    if one.red_noise:  # the white noise stays white, where this is smoothed as the sky is
        end = 3 * low.nside
        red = RedNoise(one.red_noise.excess[:end] * stepper.window[:end] ** 2)
    stepped = replace(
        one,
        red_noise=red,
        pixels=low,
        skies_by_kind={},
        harmonics=one.harmonics.replaced_by(beam, spectrum),
        pixel_noise=noise_of_blocks(blocks, low),
    )
    return stepped, _MapStep(stepper, which, rms, added)


def _stepped_templates(dataset: Dataset, steppers: Sequence[Stepper]) -> HeldTemplates:
    """Each new pixel of a template comes from the first map that keeps it."""

    def through(stepper: Stepper) -> HeldTemplates:
        listed = dataset.templates.on(stepper.high)
        maps = [stepper.maps(stepper.high.paint(vector, 0.0)) for vector, _ in listed]
        return HeldTemplates(maps, [width for _, width in listed])

    templates = through(steppers[0])
    if not templates.maps or dataset.to_clean:  # a cleaning keeps only what all maps keep
        return templates
    covered, *others = (one.low.paint(np.ones(one.low.size, bool), False) for one in steppers)
    for stepper, kept in zip(steppers[1:], others, strict=True):
        if (new := kept & ~covered).any():
            note_trait(Trait.TEMPLATES_BEYOND_THE_FIRST_MASK)
            for template, more in zip(templates.maps, through(stepper).maps, strict=True):
                template[new] = more[new]
            covered |= new
    return templates


def stepping_bytes(dataset: Dataset) -> float:
    """The memory that it takes to bring one sky to any lower Nside."""
    return dataset.pixels.npix * (32.0 + 16 * len(dataset.pixels.kept)) + 8.0 * HELD_VALUES


def _with_t_noise(dataset: Dataset, level: float) -> AddedNoise:
    """The noise to add, with at least this much in T, in uK arcmin."""
    added = dataset.added_noise
    if level <= added.regularising.level:
        return added
    log.info("T gets %.3g uK arcmin of seeded noise, which the solves need.", level)
    first, seed = dataset.maps[0].first_as_given(), added.seed
    if first is not None and added.seeded_by_data:
        seed += seed_from([first])
    return replace(added, regularising=replace(added.regularising, level=level), seed=seed)


def _steppers(dataset: Dataset, resolution: Resolution) -> list[Stepper]:
    """One for each map. Those with one mask and one smoothing share it."""
    made: dict[tuple[int, float], Stepper] = {}
    steppers, nside = [], resolution.nside
    for one, kernel in zip(dataset.maps, _kernels(dataset, resolution), strict=True):
        high = one.pixels
        if (id(high), kernel) not in made:
            made[id(high), kernel] = Stepper(high, Averaging(high.nside, nside, kernel))
        steppers.append(made[id(high), kernel])
    return steppers


def stepped_down(dataset: Dataset, resolution: Resolution, cache: Cache) -> Dataset:
    """Collective. The same maps, simulations and templates at the working resolution.

    Each simulation, and each of many skies, takes the step when it is first read.
    """
    team = cache.team
    with team.agreed():
        added, high, nside = (
            _with_t_noise(dataset, resolution.t_noise),
            dataset.pixels,
            resolution.nside,
        )
    if not resolution.lowers(dataset):
        log.info("Working at Nside %d, up to lmax = %d.", nside, resolution.lmax)
        return replace(dataset, added_noise=added)

    def step() -> tuple[list[tuple[MapData, _MapStep]], HeldTemplates]:
        needed = stepping_bytes(dataset)
        require_memory(needed, memory_limit(), "Stepping the maps down", "Lower their Nside first.")
        steppers = _steppers(dataset, resolution)
        lows = distinct_pixels([stepper.low for stepper in steppers])
        maps = [
            _stepped_map(one, i, steppers[i], lows[i], dataset.added_noise)
            for i, one in enumerate(dataset.maps)
        ]
        return maps, _stepped_templates(dataset, steppers)

    (steps, templates), shelf, maps = team.on_root(step), Shelf(cache), []
    with stage("Stepping down", len(steps)) as advance:
        for one, (stepped, take) in zip(dataset.maps, steps, strict=True):
            skies: dict[str, Skies] = {
                kind: MadeSkies(stepped.pixels, partial(take, own, kind), [own], shelf)
                for kind in KINDS
                if (own := one.skies(kind))
            }
            if len(data := one.skies()) == 1:  # one rank's memory is enough for it
                vector = team.on_root(partial(take, data, "map", 0))
                skies["map"] = HeldSkies(stepped.pixels.paint(vector, 0.0)[None], data.names())
            maps.append(replace(stepped, skies_by_kind=skies))
            advance(1)
    low = maps[0].pixels
    log.info(
        "Working at Nside %d, up to lmax = %d: pixels are averaged%s, and %.1f%% of the sky stays, "
        "of %.1f%%.",
        nside,
        resolution.lmax,
        f" after a smoothing of {resolution.fwhm_arcmin:.0f} arcmin" * bool(resolution.fwhm_arcmin),
        100 * len(low.kept[-1]) / low.npix,
        100 * len(high.kept[-1]) / high.npix,
    )
    return replace(dataset, maps=maps, templates=templates, added_noise=added)
