"""The downgrade: from a data set to one with the same large scales, in larger pixels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..engine.indexing import Pixels
from ..errors import EclipseError
from ..files.storage.cache import Cache
from ..observation.dataset import Dataset, distinct_pixels
from ..observation.made_skies import MadeSkies, Shelf
from ..observation.map_data import MapData
from ..observation.noise import AddedNoise, noise_of_blocks, seed_from
from ..observation.red_noise import RedNoise
from ..observation.skies import HELD_VALUES, KINDS, PURE, HeldSkies, Skies
from ..observation.templates import HeldTemplates
from ..observation.windows import ARCMIN, gaussian_width, pixel_window
from ..runtime.memory import memory_limit, require_memory
from ..runtime.progress import log, stage
from ..runtime.team import Team
from ..spectra import outer
from .averaging import Averaging
from .choice import Resolution


class Downgrader:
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
        """Downgrade (Stokes, pixels) maps, which are overwritten. With `rms`, whiten the noise."""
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

    def noise(self, map_data: MapData) -> np.ndarray:
        """(new pixels, Stokes, Stokes) covariances, or one for all."""
        blocks, parts = (map_data.pixel_noise.blocks(self.high), self._averaging.parts)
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
    if matched := resolution.matches_beams:
        beams = (map_data.harmonics.beam(map_data.harmonics.end) for map_data in dataset.maps)
        widths = np.array([gaussian_width(beam) for beam in beams])
    wanted = np.sqrt(resolution.fwhm_arcmin**2 + widths.max() ** 2 - widths**2)
    # A kernel under two pixels wide would ring.
    least = [2 * map_data.pixels.area**0.5 / ARCMIN * matched for map_data in dataset.maps]
    return [
        float(width) * (map_data.pixels.nside > resolution.nside and width >= narrowest)
        for map_data, width, narrowest in zip(dataset.maps, wanted, least, strict=True)
    ]


@dataclass(frozen=True, eq=False)
class _SkyDowngrade:
    """The downgrade of the skies of a job's map number `which`.

    `rms` is the root of the new pixels' noise, where a smoothing must be made up for.
    """

    downgrader: Downgrader
    which: int
    rms: np.ndarray | None
    added: AddedNoise

    def __call__(self, skies: Skies, kind: str, index: int) -> np.ndarray:
        downgrader, seed = self.downgrader, [self.which, KINDS.index(kind), index]
        (maps,) = skies.read(downgrader.high, slice(index, index + 1))
        if downgrader.smooths:
            seed = [seed_from([downgrader.high.take(maps)])]
        rng = np.random.default_rng([self.added.seed, *seed, 4])
        return downgrader.low.take(downgrader.maps(maps, None if kind in PURE else self.rms, rng))


def _downgraded_map(
    map_data: MapData, which: int, downgrader: Downgrader, low: Pixels, added: AddedNoise
) -> tuple[MapData, _SkyDowngrade]:
    """The map without its skies, and the step that they take."""
    blocks, rms = downgrader.noise(map_data), None
    if downgrader.smooths:
        values, vectors = np.linalg.eigh(blocks)
        rms = (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ vectors.swapaxes(-1, -2)
    window = downgrader.window[: map_data.harmonics.end + 1]
    beam = map_data.harmonics.beam(len(window) - 1) * window
    spectrum = map_data.harmonics.noise_spectrum(len(window) - 1) * outer(window)
    red = None
    if map_data.red_noise:  # the white noise stays white, where this is smoothed as the sky is
        end = 3 * low.nside
        red = RedNoise(map_data.red_noise.excess[:end] * downgrader.window[:end] ** 2)
    low_map = replace(
        map_data,
        red_noise=red,
        pixels=low,
        skies_by_kind={},
        harmonics=map_data.harmonics.replaced_by(beam, spectrum),
        pixel_noise=noise_of_blocks(blocks, low),
    )
    return low_map, _SkyDowngrade(downgrader, which, rms, added)


def _downgraded_templates(dataset: Dataset, downgraders: Sequence[Downgrader]) -> HeldTemplates:
    """Each new pixel of a template comes from the first map that keeps it."""

    def through(downgrader: Downgrader) -> HeldTemplates:
        listed = dataset.templates.on(downgrader.high)
        maps = [downgrader.maps(downgrader.high.paint(vector, 0.0)) for vector, _ in listed]
        return HeldTemplates(maps, [width for _, width in listed])

    templates = through(downgraders[0])
    if not templates.maps or dataset.to_clean:  # a cleaning keeps only what all maps keep
        return templates
    covered, *others = (
        each_downgrader.low.paint(np.ones(each_downgrader.low.size, bool), False)
        for each_downgrader in downgraders
    )
    for downgrader, kept in zip(downgraders[1:], others, strict=True):
        if (new := kept & ~covered).any():
            for template, more in zip(templates.maps, through(downgrader).maps, strict=True):
                template[new] = more[new]
            covered |= new
    return templates


def downgrade_bytes(dataset: Dataset) -> float:
    """The memory that it takes to bring one sky to any lower Nside."""
    return dataset.pixels.npix * (32.0 + 16 * len(dataset.pixels.kept)) + 8.0 * HELD_VALUES


def _downgraders(dataset: Dataset, resolution: Resolution) -> list[Downgrader]:
    """Each map's downgrader. Maps with one mask and one smoothing share one."""
    made: dict[tuple[int, float], Downgrader] = {}
    downgraders, nside = [], resolution.nside
    for map_data, kernel in zip(dataset.maps, _kernels(dataset, resolution), strict=True):
        high = map_data.pixels
        if (id(high), kernel) not in made:
            made[id(high), kernel] = Downgrader(high, Averaging(high.nside, nside, kernel))
        downgraders.append(made[id(high), kernel])
    return downgraders


def downgraded(dataset: Dataset, resolution: Resolution, cache: Cache) -> Dataset:
    """Collective. The same masks, beams, noise and templates at the working resolution.

    No sky is read. Each is downgraded when it is first needed.
    """
    added, shelf = dataset.added_noise, Shelf(cache)
    level = max(added.regularising.level, resolution.t_noise)
    added = replace(added, regularising=replace(added.regularising, level=level))
    if not resolution.lowers(dataset):
        return replace(dataset, added_noise=added)

    def describe() -> tuple[list[tuple[MapData, _SkyDowngrade]], HeldTemplates]:
        needed = downgrade_bytes(dataset)
        require_memory(needed, memory_limit(), "Downgrading the maps", "Lower their Nside first.")
        downgraders = _downgraders(dataset, resolution)
        lows = distinct_pixels([downgrader.low for downgrader in downgraders])
        maps = [
            _downgraded_map(high, i, downgraders[i], lows[i], dataset.added_noise)
            for i, high in enumerate(dataset.maps)
        ]
        return maps, _downgraded_templates(dataset, downgraders)

    (described, templates), maps = cache.team.on_root(describe), []
    for high, (low, downgrade) in zip(dataset.maps, described, strict=True):
        skies = {
            kind: MadeSkies(low.pixels, partial(downgrade, own, kind), [own], shelf)
            for kind in KINDS
            if (own := high.skies(kind))
        }
        maps.append(replace(low, skies_by_kind=skies))
    return replace(dataset, maps=maps, templates=templates, added_noise=added)


def with_downgraded_data(low: Dataset, high: Dataset, team: Team) -> Dataset:
    """Collective. Read the data of `high` into `low`, which `downgraded` has made of it.

    A single sky is downgraded at once and on the first rank, whose memory is enough for it. Any
    noise that T has gained gets a seed from that sky.
    """
    added, maps = low.added_noise, list(low.maps)
    if added != high.added_noise:
        log.info(
            "T gets %.3g uK arcmin of seeded noise, which the solves need.",
            added.regularising.level,
        )
        with team.agreed():
            if (first := high.maps[0].first_as_given()) is not None:
                added = replace(added, seed=added.seed + seed_from([first]))
    with stage("Downgrading", len(maps)) as advance:
        for i, map_data in enumerate(low.maps):
            data = map_data.skies()
            if map_data is not high.maps[i] and isinstance(data, MadeSkies) and len(data) == 1:
                sky = map_data.pixels.paint(team.on_root(partial(data.make, 0)), 0.0)
                held = HeldSkies(sky[None], data.names())
                maps[i] = replace(map_data, skies_by_kind={**map_data.skies_by_kind, "map": held})
            advance(1)
    return replace(low, maps=maps, added_noise=added)
