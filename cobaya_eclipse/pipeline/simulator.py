"""The simulator: from a data set to the same one with seeded skies in place of its data."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..cleaning.galaxy import galaxy_maps
from ..engine.indexing import Pixels
from ..engine.maps import Maps
from ..files.maps import MAPS_PER_TABLE
from ..files.storage.cache import digest
from ..observation.dataset import Dataset
from ..observation.map_data import MapData
from ..observation.simulate import simulated_data, simulated_maps
from ..observation.skies import Skies
from ..observation.sphere import whole_sphere


@dataclass(frozen=True, eq=False)
class _DrawnSkies(Skies):
    """They are drawn each time that they are read, on the pixels that `seen_by` sees."""

    vectors_of_sky: Maps
    seen_by: MapData
    galaxy: np.ndarray | None

    def __len__(self) -> int:
        return self.vectors_of_sky.count

    def read(self, kept: Pixels, span: slice = slice(None)) -> Iterator[np.ndarray]:
        wanted, map_data = range(len(self))[span], self.seen_by
        for start in wanted[::MAPS_PER_TABLE]:
            vectors = self.vectors_of_sky.read(
                slice(start, min(start + MAPS_PER_TABLE, wanted.stop))
            )
            if self.galaxy is not None:
                vectors = vectors + self.galaxy[:, None]
            vectors = map_data.filter.apply(vectors) if map_data.filter else vectors
            yield from (map_data.pixels.paint(vector, np.nan) for vector in vectors.T)

    def fingerprint(self, which: int) -> str:
        return digest(*self.read(self.seen_by.pixels, slice(which, which + 1)))

    def names(self) -> list[str]:
        return [f"simulated sky {i + 1} of {self.seen_by.label('map')}" for i in range(len(self))]


def _on_the_whole_sky(bands: Dataset) -> Dataset:
    """Bands with one mask and white noise go on under it, so that matching beams costs no sky."""
    nsides = {band.pixels.nside for band in bands.maps}
    masks = {id(band.pixels) for band in bands.maps}
    if len(masks) > len(nsides) or not all(band.pixel_noise.white for band in bands.maps):
        return bands
    whole = {nside: whole_sphere(nside) for nside in nsides}
    return replace(
        bands, maps=[replace(band, pixels=whole[band.pixels.nside]) for band in bands.maps]
    )


def simulated(
    dataset: Dataset,
    dl: np.ndarray,
    count: int,
    seed: int,
    region: Pixels | None = None,
    noise: bool = True,
) -> Dataset:
    """With `count` Gaussian skies of this D_l, which have each map's beam, filter and any `noise`.

    Bands get a Galaxy too, and cover any `region` beyond their mask. The regularising noise is left
    out, since it is added when maps are read.
    """
    if region:
        drawn_on = replace(dataset, maps=[map_data.widened(region) for map_data in dataset.maps])
    else:
        drawn_on = _on_the_whole_sky(dataset) if dataset.to_clean else dataset
    if noise:
        sets = simulated_data(drawn_on, dl, count, seed, regularised=False)
    else:
        sets = simulated_maps(drawn_on.instruments(len(dl) - 1), dl, count, seed, noise=False)
    galaxies = galaxy_maps(drawn_on, seed) if dataset.to_clean else None
    maps = []
    for i, (map_data, seen_by) in enumerate(zip(dataset.maps, drawn_on.maps, strict=True)):
        galaxy = seen_by.pixels.take(galaxies[i]) if galaxies else None
        skies = {**map_data.skies_by_kind, "map": _DrawnSkies(sets[i], seen_by, galaxy)}
        maps.append(replace(map_data, skies_by_kind=skies))
    return replace(dataset, maps=maps)
