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
from ..difference import HalfDifference
from ..map_data import MapData

# Splits disagree if their difference has this many times its expected power, and so many sigma
# more. The factor leaves room for a noise level that is a fifth too low.
_TIMES, _SIGMAS = 1.5, 6.0
# Their difference is weighed up to this multipole, which holds the peak of the tensors. So many
# random vectors give its expected power to a few percent, and so many simulations its scatter.
_LMAX, _DRAWS, _SIMULATIONS = 200, 8, 20


def _check_zeros(one: MapData) -> None:
    data, pixels = one.first_as_given(), one.pixels
    if data is None or data.all() or not data.any():
        return
    maps = pixels.paint(data, np.nan)
    blank = (maps[-2:] == 0).all(axis=0) if "E" in pixels.fields else np.zeros(pixels.npix, bool)
    blank |= (maps[0] == 0) & ("T" in pixels.fields)
    measured = data[data != 0][:10_000]
    if not blank.any() or len(np.unique(measured)) < len(measured) / 2:  # whole numbers hold zeros
        return
    if one.filter:  # it can leave a pixel with nothing, as on a ring of few pixels
        made = one.filter.apply(np.random.default_rng(0).standard_normal((one.seen.size, 1)))[:, 0]
        blank &= (pixels.paint(np.abs(made), 0.0) > 1e-8 * np.abs(made).max()).any(axis=0)
    if blank.any() and not (one.pixel_noise.dense and one.unmeasured.size):
        doubt(
            "%s is exactly zero in %d of the pixels that its mask keeps (the first is RING pixel "
            "%d), as where nothing was observed. They would bias the spectra: mask them.",
            one.skies().names()[0],
            blank.sum(),
            blank.argmax(),
        )


def check_observed(maps: Sequence[MapData]) -> None:
    """Map-makers write zero where nothing was observed, and noise never does."""
    for one in maps:
        _check_zeros(one)


def check_independent(maps: Sequence[MapData]) -> None:
    """Maps that are crossed must differ by their noise."""
    firsts = [one.vectors("map", slice(1))[:, 0] for one in maps] if maps[1:] else []
    for (a, x), (b, z) in combinations(zip(maps, firsts, strict=False), 2):
        if a.seen is not b.seen:
            continue
        names = a.label("map"), b.label("map")
        expected = a.noise.diagonal() + b.noise.diagonal()
        if not expected.min() > 0:
            continue
        if np.abs(x - z).max() <= 1e-6 * np.abs(x).max() and x.any():
            raise EclipseError(
                f"{names[0]} and {names[1]} hold the same values, so their noise is not "
                f"independent and would bias the spectra. Give two halves, or remove {names[1]}."
            )
        share = float(np.mean((x - z) ** 2 / expected))
        sparse_noise = sparse.issparse(a.noise) and sparse.issparse(b.noise)
        if sparse_noise and not a.filter and share < 0.7 - 5 * np.sqrt(2 / len(x)):
            doubt(
                "%s and %s differ by only %.2f of the variance of their noise. Either it is "
                "overstated, or they share some of it, which biases their cross-spectra.",
                *names,
                share,
            )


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
        self._by_pixel = np.concatenate([one / one.mean() for one in weights])
        self._spectrum = ByMultipole(instrument.noise_spectrum, transform.ell)

    def _without_templates(self, vector: np.ndarray) -> np.ndarray:
        templates = self._instrument.templates
        return np.asarray(vector - templates @ (templates.T @ vector))

    def _to_modes(self, vector: np.ndarray) -> np.ndarray:
        return self._transform.analyse(self._transform.paint(vector))

    def _to_pixels(self, packed: np.ndarray) -> np.ndarray:
        return np.asarray(self._transform.synthesise(packed).ravel()[self._transform.place])

    def _weighted(self, vector: np.ndarray) -> np.ndarray:
        return np.asarray(
            self._by_mode * self._to_modes(self._by_pixel * self._without_templates(vector))
        )

    def __call__(self, maps: Maps, most: int) -> np.ndarray:
        return np.array([(self._weighted(one) ** 2).sum() for one in maps.read(slice(most)).T])

    def expected(self) -> tuple[float, float]:
        """Its mean and its rms for noise alone: Hutchinson estimates of tr(A) and 2 tr(A^2)."""
        rng, means, variances = np.random.default_rng(0), [], []
        for _ in range(_DRAWS):
            signs = rng.choice([-1.0, 1.0], self._by_mode.shape)
            probe = self._without_templates(self._by_pixel * self._to_pixels(self._by_mode * signs))
            image = self._instrument.noise @ probe + self._to_pixels(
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
