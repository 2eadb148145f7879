"""Simulations held against each other and against the data, in one pass over their pixels."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ...errors import EclipseError
from ...files.storage.cache import digest
from ...runtime.doubts import doubt
from ...runtime.progress import Advance, log, stage
from ..dataset import Dataset
from ..difference import shared_pixels
from ..map_data import MapData
from ..skies import HELD_VALUES, KINDS, PURE
from .maps import difference_shares

# The correlation of two maps' noise simulations draws a warning from the first value, and is
# refused from the second. Bands of one split see one atmosphere, and are refused only from the
# third. These are judgements, held by the faulty splits of tests/observation/test_cross_checks.py.
_WARNED, _REFUSED, _ONE_DRAW = 0.03, 0.3, 0.9
# With fewer simulations than this, their scatter says too little to judge one of them by.
_FEWEST = 8


@dataclass(frozen=True)
class _Survey:
    """What one pass over a kind of simulation finds, for the checks of this module.

    Attributes
    ----------
    sizes, digests
        (maps, skies): each one's rms, and the hash of its values in single precision.
    paired, shifted
        (skies, maps, maps): the products of each sky's maps with each other, and with those of the
        sky before, which starts at the second. Values are in units of their noise.
    """

    sizes: np.ndarray
    digests: np.ndarray
    paired: np.ndarray
    shifted: np.ndarray


def _surveyed(dataset: Dataset, kind: str, count: int, advance: Advance) -> _Survey:
    maps = dataset.maps
    places = [np.zeros(0, int)] * len(maps)
    if maps[1:] and len({map_data.pixels.nside for map_data in maps}) == 1:
        places = shared_pixels([map_data.seen for map_data in maps])[1]
    variances = [map_data.noise.diagonal()[at] for map_data, at in zip(maps, places, strict=True)]
    rms = np.sqrt(
        np.mean(
            [own / np.median(own) if own.size and own.all() else own**0 for own in variances], 0
        )
    )
    at_once = int(np.clip(HELD_VALUES // sum(map_data.seen.size for map_data in maps), 1, 50))
    sizes, digests, paired, last = [], [], [], None
    shifted: list[np.ndarray] = []
    for start in range(0, count, at_once):
        batch = [
            map_data.vectors(kind, slice(start, min(start + at_once, count))).T for map_data in maps
        ]
        for sky in zip(*batch, strict=True):
            sizes.append([vector.std() for vector in sky])
            digests.append([digest(vector.astype(np.float32)) for vector in sky])
            values = np.array([vector[at] for vector, at in zip(sky, places, strict=True)]) / rms
            paired.append(values @ values.T)
            shifted += [] if last is None else [values @ last.T]
            last = values
            advance(1)
    return _Survey(np.transpose(sizes), np.transpose(digests), np.array(paired), np.array(shifted))


def _name(map_data: MapData, kind: str, which: int) -> str:
    return map_data.skies(kind).names()[which]


def _robust_rms(values: np.ndarray) -> float:
    """From the median absolute deviation, which a few outliers do not move."""
    return float(1.48 * np.median(np.abs(values - np.median(values))))


def _check_sizes(map_data: MapData, kind: str, sizes: np.ndarray) -> None:
    """A sky far stronger or weaker than the others or the data is in other units, or damaged."""
    typical, reference = float(np.median(sizes)), 0.0
    if kind == "noise_simulations":
        reference = np.sqrt(map_data.noise.diagonal().mean())
    elif kind == "simulations":
        reference = map_data.vectors("map", slice(1)).std()
    factor = 30.0
    if len(sizes) >= _FEWEST and sizes.all():  # eight sigma, but no less than a factor of two
        factor = float(np.clip(np.exp(8 * _robust_rms(np.log(sizes))), 2, factor))
    odd = np.flatnonzero((sizes > factor * typical) | (sizes <= typical / max(factor, 5)))
    if len(odd):
        raise EclipseError(
            f"{_name(map_data, kind, odd[0])} has an rms of {sizes[odd[0]]:.3g} uK, where the "
            f"others' is {typical:.3g}. Check that it is one of them, and its units."
        )
    if reference and not 1 / 100 < typical / reference < 100:
        raise EclipseError(
            f"{map_data.skies(kind).names()[0]} has an rms of {typical:.3g} uK, where "
            f"{reference:.3g} is expected. Check what it holds, and its units."
        )


def _check_distinct(dataset: Dataset, surveys: dict[str, _Survey]) -> None:
    first: dict[object, tuple[MapData, str, int]] = {}
    for kind, survey in surveys.items():
        for (which, sky), key in np.ndenumerate(survey.digests):
            here = dataset.maps[which], kind, sky
            key = (key, which) if kind in PURE else key  # splits may share their pure skies
            if first.setdefault(key, here) is not here:
                raise EclipseError(
                    f"{_name(*first[key])} and {_name(*here)} hold the same values. Simulations "
                    "must be independent, and each map needs its own. Give each once: a pattern "
                    "may also match a gzipped copy."
                )


def _data_share_noise(a: MapData, b: MapData, correlation: float) -> bool:
    """Whether the maps' difference is that of their correlated simulations, and not any larger."""
    (data,), simulated = (difference_shares(a, b, kind) for kind in ("map", "noise_simulations"))
    mean, rms = simulated.mean(), simulated.std()
    return bool(abs(data - mean) < 4 * rms < abs(data - mean / (1 - correlation)))


def _check_noise_is_independent(dataset: Dataset, survey: _Survey, a: int, b: int) -> None:
    """What is the same in every simulation, such as a known systematic, does not count."""
    maps = dataset.maps[a], dataset.maps[b]
    scale = np.sqrt(survey.paired[:, a, a].mean() * survey.paired[:, b, b].mean())
    each = (survey.paired[1:, a, b] - survey.shifted[:, a, b]) / scale
    correlation, error = abs(each.mean()), each.std() / np.sqrt(len(each))
    crossed = not dataset.to_clean or maps[0].split != maps[1].split
    if correlation < (_WARNED if crossed else _ONE_DRAW) or correlation < 7 * error:
        return
    if crossed and correlation < _ONE_DRAW and _data_share_noise(*maps, each.mean()):
        log.info("The noise simulations are correlated by %.2f, as the maps are.", each.mean())
        return
    message = (
        f"{' and '.join(map_data.label('noise_simulations') for map_data in maps)} are correlated, "
        f"by {each.mean():.2f}, but the maps' noise is taken to be independent. Check that they "
        "hold no sky, and that each has its own random seeds."
    )
    if correlation > _REFUSED:
        raise EclipseError(message)
    if len(each) >= _FEWEST:
        doubt(message)


def _check_skies_are_paired(dataset: Dataset, survey: _Survey, a: int, b: int) -> None:
    """Two splits of one simulation differ less than those of two. Logarithms are compared."""
    autos = survey.paired[:, a, a], survey.paired[:, b, b]
    paired = autos[0] + autos[1] - 2 * survey.paired[:, a, b]
    unpaired = autos[0][1:] + autos[1][:-1] - 2 * survey.shifted[:, a, b]
    if len(unpaired) < _FEWEST or min(paired.min(), unpaired.min()) <= 0:
        return
    own, usual, scatter = np.log(paired), np.median(np.log(unpaired)), _robust_rms(np.log(unpaired))
    best = np.quantile(own, 0.1)
    odd = np.flatnonzero(own > max(usual - 4 * scatter, (usual + best) / 2))
    if usual - best > 10 * scatter and len(odd):
        names = (_name(dataset.maps[k], "simulations", odd[0]) for k in (a, b))
        raise EclipseError(
            f"{' and '.join(names)} are paired by their place in the lists, but show different "
            f"skies, as {len(odd)} of {len(own)} pairs do. Give every split the same simulations "
            "in the same order: a file may be missing."
        )


def check_simulations(dataset: Dataset, most: int | None = None) -> None:
    """Refuse simulations that cannot be what their option says, or only the first of each kind."""
    counts = {kind: len(range(dataset.count(kind))[:most]) for kind in KINDS[1:]}
    with stage("Checking the simulations", sum(counts.values())) as advance:
        surveys = {kind: _surveyed(dataset, kind, n, advance) for kind, n in counts.items() if n}
    for kind, survey in surveys.items():
        for map_data, sizes in zip(dataset.maps, survey.sizes, strict=True):
            _check_sizes(map_data, kind, sizes)
    _check_distinct(dataset, surveys)
    pair_checks = {
        "noise_simulations": _check_noise_is_independent,
        "simulations": _check_skies_are_paired,
    }
    for kind, check in pair_checks.items():
        if kind in surveys and len(surveys[kind].shifted) > 1 and surveys[kind].paired.any():
            for a, b in combinations(range(len(dataset.maps)), 2):
                check(dataset, surveys[kind], a, b)
