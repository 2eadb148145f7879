"""The transfer function of one map among several, as its own pure skies measure it.

A smooth function of l is fitted, such that the skies' spectrum times it and the beam gives their
mean pseudo-spectrum. Every map has the same window. So if the bands' skies are the same before
their filters, the sample variance is too, and the ratios on which a cleaning rests are free of it.

That function serves the weights. A real filter depends on m too, so the skies stay with the maps
where they can, and then measure the estimator's own response.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ..engine.pseudo_spectra import PseudoSpectra, coupled
from ..errors import EclipseError
from ..files.storage.cache import digest
from ..runtime.doubts import doubt
from ..runtime.progress import log, stage
from .dataset import Dataset, equal_count
from .difference import shared_pixels
from .map_data import MapData
from .skies import KINDS, PURE
from .sphere import apodised

# The skies are analysed up to this multipole, or to 3 Nside. The fit takes the first two thirds of
# those, as far as the beam leaves this share of the power, and the function is flat from there on.
LAST_MULTIPOLE, _LEAST_BEAM = 767, 0.01
# The nodes of the spline lie this many times 1 / sqrt(f_sky) apart, or this share of their l. A
# mask couples multipoles over about 1 / sqrt(f_sky), so much closer nodes would follow the skies'
# scatter, and wider ones would miss the filter's shape.
_NODE_SPACING, _NODE_GROWTH = 5.0, 0.4
# The function is held above the first of these. More than the second is no filter's doing.
_LEAST, _MOST = 1e-3, 1.3
# Two pure skies are one, through other beams and filters, if their correlation is above this.
_LEAST_CORRELATION = 0.4
# A greater error than this in the ratio of two bands' amplitudes leaves foregrounds that matter.
_MOST_GAIN_ERROR = 0.01


class _Fit:
    """Fits transfer functions to the pure skies of maps at one Nside, on their common pixels."""

    def __init__(self, maps: Sequence[MapData], lmax: int) -> None:
        first, self._pixels = maps[0], shared_pixels([map_data.pixels for map_data in maps])[0]
        pixels = self._pixels
        if not pixels.size:
            raise EclipseError("Maps with pure skies need masks that share some pixels.")
        variance = first.pixel_noise.relative_variance()
        window = apodised(pixels) / (1 if variance is None else variance[pixels.kept[0]])
        self._spectra = PseudoSpectra(pixels, window, lmax)
        self._window_cl, self._nodes = self._spectra.window_cl, [2.0]
        spacing = _NODE_SPACING * np.sqrt(pixels.npix * (window**4).sum()) / (window**2).sum()
        while self._nodes[-1] <= lmax:
            self._nodes.append(self._nodes[-1] + max(spacing, _NODE_GROWTH * self._nodes[-1]))

    def first_sky(self, map_data: MapData) -> np.ndarray:
        """The harmonics of its first pure sky of B, with a norm of 1."""
        vector = map_data.skies("pure_b").vectors(self._pixels, slice(1))[:, 0]
        harmonics = self._spectra.harmonics(vector).ravel()
        return np.asarray(harmonics / np.linalg.norm(harmonics))

    def __call__(self, map_data: MapData, cl: np.ndarray, field: int) -> np.ndarray:
        """The (skies, multipoles) function as each of a map's pure skies of E, or of B, has it."""
        from scipy.interpolate import CubicSpline  # slow to import

        ell, label = np.arange(len(cl)), f"{map_data.label('filter')}: {PURE[field]}"
        beam = map_data.harmonics.beam(min(ell[-1], map_data.harmonics.end))[:, field]
        beam = np.pad(beam, (0, len(ell) - len(beam)))
        last = max(ell[(beam**2 >= _LEAST_BEAM) & (3 * ell <= 2 * len(ell))].max(initial=0), 3)
        nodes = [*(self._nodes[: np.searchsorted(self._nodes, last) - 1] or [2]), last]
        basis = CubicSpline(nodes, np.eye(len(nodes)), bc_type="natural")(ell.clip(2, last))
        design = coupled(basis.T * cl[:, field] * beam**2, self._window_cl, alone=True)
        spectra = np.array(
            [
                self._spectra.power(self._spectra.harmonics(self._pixels.take(sky)))[:2]
                for sky in map_data.skies(PURE[field]).read(map_data.pixels)
            ]
        )
        used, expected = slice(2, last + 1), design.sum(axis=0)
        own, other = (spectra[:, k, last // 2 : last + 1].sum() for k in (field, 1 - field))
        if not own > other:
            raise EclipseError(
                f"{label} holds no more {'EB'[field]} than {'BE'[field]} modes. Check that pure_e "
                "and pure_b are not exchanged, and their sign of U."
            )
        weights = np.sqrt(2 * ell[used] + 1) / expected[used]
        fit = np.linalg.pinv((design[:, used] * weights).T)
        values, errors = spectra[:, field, used] * weights @ fit.T, np.linalg.norm(fit, axis=1)
        mean = values.mean(axis=0)
        if (mean > _MOST + 10 * errors / np.sqrt(len(values))).any() or mean.max() < 10 * _LEAST:
            raise EclipseError(
                f"{label} has up to {mean.max():.2g} times the power that it had before the "
                "filter. Pure skies are taken to have the map's beam and units, no noise, and the "
                "fiducial's spectra. If theirs is another, state it in the filter as pure_spectrum."
            )
        return np.asarray(values @ basis.T)


def _check_ratios(maps: Sequence[MapData], each: Sequence[np.ndarray], kind: str) -> None:
    """Warn if the bands' ratios scatter from sky to sky. `each` has a value for each band's sky."""
    labels = [f"{map_data.label('filter')}: {kind}" for map_data in maps]
    if (count := equal_count(list(map(len, each)), labels)) == 1 or len(maps) == 1:
        return
    relative = np.array([values / max(values.mean(), _LEAST) for values in each])
    errors = np.diff(relative, axis=0).std(axis=1, ddof=1) / 2 / np.sqrt(count)
    if errors.max() > _MOST_GAIN_ERROR:
        doubt(
            "%s and %s give the ratio of their bands only to %.1f%%, which leaves foregrounds in "
            "the map. Give more, and the same skies in the same order for every band.",
            *labels[errors.argmax() :][:2],
            100 * errors.max(),
        )


def _are_alike(dataset: Dataset, spectra: Mapping[int, np.ndarray], fit: _Fit) -> bool:
    """Whether every map has the same pure skies, but for its own beam and filter."""
    maps = dataset.maps
    kinds = {
        (map_data.pixels.nside, *(len(map_data.skies(kind)) for kind in PURE)) for map_data in maps
    }
    if len(spectra) < len(maps) or len(kinds) > 1 or len(set(map(digest, spectra.values()))) > 1:
        return False
    return all(a @ b > _LEAST_CORRELATION for a, b in pairwise(map(fit.first_sky, maps)))


def with_measured_transfers(dataset: Dataset, spectra: Mapping[int, np.ndarray]) -> Dataset:
    """Measure each map's transfer function from its pure E and B skies, and add it to the map.

    `spectra` has, by a map's index, the (multipoles, E and B) C_l that its skies were drawn from.
    The splits of a band that is to be cleaned take the mean of theirs.
    """
    maps = [
        replace(map_data, skies_by_kind={k: map_data.skies(k) for k in KINDS[:3]})
        for map_data in dataset.maps
    ]
    if not spectra:
        return replace(dataset, maps=maps)
    lmax, given = len(next(iter(spectra.values()))) - 1, {i: dataset.maps[i] for i in spectra}
    fits = {
        nside: _Fit(
            [map_data for map_data in given.values() if map_data.pixels.nside == nside], lmax
        )
        for nside in {map_data.pixels.nside for map_data in given.values()}
    }
    if _are_alike(dataset, spectra, next(iter(fits.values()))):
        maps = list(dataset.maps)
    else:
        doubt(
            "The entries of `channels` do not all have the same pure skies, so those give only a "
            "function of l. For a filter that depends on m, the response of the lowest bins can "
            "then be off by half. Filter one set of skies for every entry, in one order."
        )
    known: dict[str, list[np.ndarray]] = {}
    bands: dict[str, dict[int, list[np.ndarray]]] = {}
    with stage("Measuring transfer functions", len(given)) as advance:
        for i, map_data in given.items():
            files = [
                [map_data.skies(k).fingerprint(n) for n in range(len(map_data.skies(k)))]
                for k in PURE
            ]
            if (key := digest(files, map_data.harmonics.windows, spectra[i])) not in known:
                known[key] = [
                    fits[map_data.pixels.nside](map_data, spectra[i], field) for field in (0, 1)
                ]
            bands.setdefault(digest(map_data.band if dataset.to_clean else i), {})[i] = known[key]
            advance(1)
    firsts = [next(iter(splits.items())) for splits in bands.values()]
    for field, kind in enumerate(PURE if dataset.to_clean else ()):
        each = [found[field][:, lmax // 6] for _, found in firsts]
        _check_ratios([given[i] for i, _ in firsts], each, kind)
    for splits in bands.values():
        means = [[skies.mean(axis=0) for skies in found] for found in splits.values()]
        transfer = np.maximum(np.mean(means, axis=0), _LEAST).T
        label = given[min(splits)].label("filter")
        shown = (value for ell in (lmax // 12, lmax // 3) for value in (transfer[ell, 1], ell))
        log.info("%s leaves %.2f of BB at l = %d, and %.2f at %d.", label, *shown)
        for i in splits:
            harmonics = maps[i].harmonics
            whole = np.pad(np.sqrt(transfer), ((0, max(harmonics.end - lmax, 0)), (0, 0)), "edge")
            maps[i] = replace(maps[i], harmonics=replace(harmonics, transfers={label: whole}))
    return replace(dataset, maps=maps)
