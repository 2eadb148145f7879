"""A map held against its mask, and splits against each other."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from scipy import sparse

from ...engine.instrument import Instrument
from ...engine.maps import Maps
from ...engine.transform import ByMultipole, Transform
from ...errors import EclipseError
from ...runtime.doubts import doubt
from ...spectra import diagonal
from ..depth import white_cl
from ..difference import HalfDifference, shared_pixels
from ..map_data import MapData
from ..skies import KINDS, Skies

# Splits disagree if their difference has this many times its expected power, and so many sigma
# more. The factor leaves room for a noise level that is a fifth too low.
_TIMES, _SIGMAS = 1.5, 6.0
# They share noise if their difference has less than this of its variance, by five sigma. That
# leaves room for a noise level that is a fifth too high, as 1 / 1.2^2 = 0.69.
_LEAST_DIFFERENCE = 0.7
# Their difference is weighed up to this multipole, which holds the peak of the tensors. So many
# random vectors give its expected power to a few percent, and so many simulations its scatter.
_LMAX, _DRAWS, _SIMULATIONS = 200, 8, 20


def is_quantised(data: np.ndarray) -> bool:
    """Whether a map takes few values, as one of whole numbers does, so that zero is one of them."""
    measured = data[data != 0][:10_000]
    return len(np.unique(measured)) < len(measured) / 2


def _check_zeros(map_data: MapData, skies: Skies) -> None:
    data, pixels = skies.vectors(map_data.pixels, slice(1))[:, 0], map_data.pixels
    if data.all() or not data.any():
        return
    maps = pixels.paint(data, np.nan)
    blank = (maps[-2:] == 0).all(axis=0) if "E" in pixels.fields else np.zeros(pixels.npix, bool)
    blank |= (maps[0] == 0) & ("T" in pixels.fields)
    if not blank.any() or is_quantised(data):
        return
    if map_data.filter:  # it can leave a pixel with nothing, as on a ring of few pixels
        made = map_data.filter.apply(
            np.random.default_rng(0).standard_normal((map_data.seen.size, 1))
        )[:, 0]
        blank &= (pixels.paint(np.abs(made), 0.0) > 1e-8 * np.abs(made).max()).any(axis=0)
    if blank.any() and not (map_data.pixel_noise.dense and map_data.unmeasured.size):
        doubt(
            "%s is exactly zero in %d of the pixels that its mask keeps (the first is RING pixel "
            "%d), as where nothing was observed. They would bias the spectra: mask them.",
            skies.names()[0],
            blank.sum(),
            blank.argmax(),
        )


def check_observed(maps: Sequence[MapData]) -> None:
    """Map-makers write zero where nothing was observed, and noise never does."""
    for map_data in maps:
        for skies in filter(None, map(map_data.skies, KINDS[:3])):
            _check_zeros(map_data, skies)


def difference_shares(a: MapData, b: MapData, kind: str) -> np.ndarray:
    """The variance of a - b over that of the stated noise, for the first skies of a kind."""
    i, j = shared_pixels([a.seen, b.seen])[1]
    span = slice(1 if kind == "map" else _SIMULATIONS)
    difference = a.vectors(kind, span)[i] - b.vectors(kind, span)[j]
    return np.asarray(
        (difference**2 / (a.noise.diagonal()[i] + b.noise.diagonal()[j])[:, None]).mean(axis=0)
    )


def _check_pair_is_independent(a: MapData, b: MapData) -> None:
    size, names = shared_pixels([a.seen, b.seen])[0].size, (a.label("map"), b.label("map"))
    if not size or not (a.noise.diagonal().min() > 0 or b.noise.diagonal().min() > 0):
        return
    (share,) = difference_shares(a, b, "map")
    i, j = shared_pixels([a.pixels, b.pixels])[1]
    x, z = (
        map_data.skies().vectors(map_data.pixels, slice(1))[at, 0]
        for map_data, at in ((a, i), (b, j))
    )
    if x.any() and np.abs(x - z).max() <= 1e-6 * np.abs(x).max():
        raise EclipseError(
            f"{names[0]} and {names[1]} hold the same values, so their noise is not "
            f"independent and would bias the spectra. Give two halves, or remove {names[1]}."
        )
    simulated = next((kind for kind in KINDS[1:3] if a.skies(kind)), None)
    if simulated:
        shares = difference_shares(a, b, simulated)
        expected, scatter = shares.mean(), max(np.sqrt(2 / size), shares.std() / shares.mean())
    elif sparse.issparse(a.noise) and sparse.issparse(b.noise) and not a.filter:
        expected, scatter = 1.0, np.sqrt(2 / size)
    else:  # a filter or correlated noise leaves too few modes to judge by
        return
    if share * (1 + 5 * scatter) < _LEAST_DIFFERENCE * expected:
        doubt(
            "%s and %s differ by only %.2f of the variance of their noise. Either it is "
            "overstated, or they share some of it, which biases their cross-spectra.",
            *names,
            share / expected,
        )


def check_independent(maps: Sequence[MapData]) -> None:
    """Maps that are crossed must differ by their noise."""
    for a, b in combinations(maps, 2):
        if a.pixels.nside == b.pixels.nside:
            _check_pair_is_independent(a, b)


class _DifferencePower:
    """|P^T d|^2 of a difference d, where P favours the modes whose sky is above the noise."""

    def __init__(self, instrument: Instrument, dl: np.ndarray) -> None:
        self._instrument, lmax = instrument, min(instrument.lmax, _LMAX)
        self._transform = transform = Transform(instrument.pixels, lmax)
        noise = white_cl(instrument) + diagonal(instrument.noise_spectrum)
        signal = diagonal(dl) * instrument.response**2
        self._by_mode = np.sqrt(signal / (signal + noise) / noise)[transform.ell].T * transform.real
        weights = np.split(
            1 / instrument.noise.diagonal(), [s.stop for s in instrument.pixels.spans[:-1]]
        )
        self._by_pixel = np.concatenate([weight / weight.mean() for weight in weights])
        self._spectrum = ByMultipole(instrument.noise_spectrum, transform.ell)

    def _without_templates(self, vector: np.ndarray) -> np.ndarray:
        templates = self._instrument.templates
        return np.asarray(vector - templates @ (templates.T @ vector))

    def _to_modes(self, vector: np.ndarray) -> np.ndarray:
        return self._transform.analyse(self._transform.paint(vector))

    def _weighted(self, vector: np.ndarray) -> np.ndarray:
        return np.asarray(
            self._by_mode * self._to_modes(self._by_pixel * self._without_templates(vector))
        )

    def __call__(self, maps: Maps, most: int) -> np.ndarray:
        return np.array(
            [(self._weighted(vector) ** 2).sum() for vector in maps.read(slice(most)).T]
        )

    def expected(self) -> tuple[float, float]:
        """The power's mean and rms for noise alone: Hutchinson estimates of tr(A) and 2 tr(A^2)."""
        rng, means, variances = np.random.default_rng(0), [], []
        for _ in range(_DRAWS):
            signs = rng.choice([-1.0, 1.0], self._by_mode.shape)
            probe = self._without_templates(
                self._by_pixel * self._transform.vector(self._by_mode * signs)
            )
            image = self._instrument.noise @ probe + self._transform.vector(
                self._spectrum(self._to_modes(probe))
            )
            means.append(probe @ image)
            variances.append(2 * (self._weighted(image) ** 2).sum())
        return float(np.mean(means)), float(np.sqrt(np.mean(variances)))


def check_one_sky(
    instruments: Sequence[Instrument],
    maps: Sequence[Maps],
    simulations: Sequence[Maps] | None,
    dl: np.ndarray,
    names: Sequence[str],
) -> None:
    """Each split must differ from the first by no more than their noise, or their simulations."""
    first, known = instruments[0], {}
    for k, other in enumerate(instruments[1:], 1):
        if other.pixels.nside != first.pixels.nside:
            continue
        difference = HalfDifference(first, other, dl)
        if difference.empty or not difference.instrument.noisy:
            continue
        if id(other) not in known:
            power = _DifferencePower(difference.instrument, dl)
            known[id(other)] = power, *power.expected()
        power, mean, rms = known[id(other)]
        if simulations:
            simulated = power(difference.of(simulations[0], simulations[k]), _SIMULATIONS)
            scale = max(1, simulated.mean() / mean)
            mean, rms = scale * mean, max(scale * rms, simulated.std())
        (found,) = power(difference.of(maps[0], maps[k]), 1)
        if found > _TIMES * mean + _SIGMAS * rms:
            doubt(
                "The difference of %s and %s has %.3g times the power of their noise. Either that "
                "noise is understated, or they do not show one sky: check each one's coordinates, "
                "sign of U, units and beam, and run `cobaya-eclipse nulls`.",
                names[0],
                names[k],
                found / mean,
            )
