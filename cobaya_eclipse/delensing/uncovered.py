"""The lensing that a template misses, as noise of the maps.

The sky model has the BB that is left inside the template's mask. Outside it the maps hold more,
which is nearly white. So the weights take it as white noise in those pixels. Where those are most
of the maps, they take it as isotropic instead, which keeps its beam. The estimator then gets its
true bias from pairs of draws, as it does for 1/f noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import sparse

from ..engine.instrument import Instrument, shared
from ..engine.maps import Maps, summed
from ..engine.transform import Transform
from ..observation.dataset import Dataset
from ..observation.map_data import MapData
from ..observation.red_noise_weights import TrueNoise, pair_count
from ..runtime import threads
from ..sky.delensed import as_bb
from ..spectra import diagonal, quotient
from .subtraction import Observer
from .weighted import Weighted

# The missed part is ignored if it would raise the measured BB by less than this many sigma.
_NEGLIGIBLE = 0.2
# White noise outside the mask would also spoil the separation of E and B there. That costs more
# than the better weights gain, if the template covers less than this share of the maps.
_WHITE_FROM = 0.4
# Averages over the pixels take about this many of them.
_SAMPLED_PIXELS = 2000


@dataclass(frozen=True, eq=False)
class _Powers:
    """One map's C_l as it is observed, from l = 0 to the template's end.

    Attributes
    ----------
    sky, noise
        (multipoles, fields): the delensed sky, and any noise beyond that of the pixels.
    missed
        (multipoles,): the BB that is left besides, where there is no template.
    white, outside
        (pixels,): the C_l of the white noise at some pixels, and their 1 - M.
    """

    sky: np.ndarray
    noise: np.ndarray
    missed: np.ndarray
    white: np.ndarray
    outside: np.ndarray

    @classmethod
    def of(cls, weighted: Weighted, instrument: Instrument, dl: np.ndarray) -> "_Powers":
        assert weighted.outside is not None
        pixels, end = instrument.pixels, weighted.lmax + 1
        some = slice(None, None, len(pixels.kept[-1]) // _SAMPLED_PIXELS + 1)
        noise = diagonal(instrument.noise_spectrum)[:end]
        return cls(
            diagonal(instrument.observed(dl))[:end] - noise,
            noise,
            weighted.description.removed * instrument.beam[:end, -1] ** 2,
            pixels.area * instrument.noise.diagonal()[pixels.spans[-1]][some],
            weighted.outside[pixels.kept[-1]][some],
        )

    @property
    def total(self) -> np.ndarray:
        """The (multipoles,) BB of signal and noise, where the template holds."""
        return np.asarray(self.sky[:, -1] + self.noise[:, -1] + np.median(self.white))

    def approximation(self, watched: np.ndarray) -> tuple[float, float]:
        """The white C_l outside the mask, and the share of the missed one that is isotropic.

        One is zero. The white one is most like the missed one where a BB of this shape is measured.
        """
        if self.outside.mean() > 1 - _WHITE_FROM:
            return 0.0, float(self.outside.mean())
        ell = np.arange(len(self.missed))
        weights = (2 * ell + 1) * quotient(watched, self.total + self.missed) ** 2
        return float(quotient(weights @ self.missed, weights.sum())), 0.0

    def _local(self, level: float, isotropic: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(pixels, multipoles, fields): the noise, the missed part, and its approximation."""
        outside, from_last = self.outside[:, None, None], np.arange(self.sky.shape[1])[::-1]
        missed = np.outer(self.missed, from_last == 0)
        approximate = outside * level * (from_last < 2) + isotropic * missed
        return self.noise + self.white[:, None, None], outside * missed, approximate

    def share_inside(self, level: float, isotropic: float) -> np.ndarray:
        """(multipoles,): that of the estimator's weight on BB which lies within the mask."""
        noise, _, approximate = self._local(level, isotropic)
        weights = quotient(1, self.sky + noise + approximate)[..., -1] ** 2
        return quotient((1 - self.outside) @ weights, weights.sum(axis=0))

    def scatter(self, level: float, isotropic: float, splits: int) -> np.ndarray:
        """(multipoles, fields): the estimator's true variance over that under the approximation."""
        noise, missed, approximate = self._local(level, isotropic)

        def variance(signal: np.ndarray, own: np.ndarray) -> np.ndarray:
            local = signal**2 + 2 * signal * own / splits + own**2 / max(splits * (splits - 1), 1)
            return np.asarray(quotient(local, (self.sky + noise + approximate) ** 4).sum(axis=0))

        ratio = quotient(
            variance(self.sky + missed, noise), variance(self.sky, noise + approximate)
        )
        return np.where(ratio > 0, ratio, 1)


def _seen(instrument: Instrument, dl: np.ndarray, lmax: int) -> np.ndarray:
    """The C_l in a map of a BB of this D_l."""
    return np.asarray(dl[: lmax + 1] * instrument.response[: lmax + 1, -1] ** 2)


def share_inside(
    weighted: Weighted, instrument: Instrument, dl: np.ndarray, watched: np.ndarray
) -> np.ndarray:
    """(multipoles,): the share of the measured BB that comes from within the template's mask."""
    powers = _Powers.of(weighted, instrument, dl)
    return powers.share_inside(*powers.approximation(_seen(instrument, watched, weighted.lmax)))


def matters(weighted: Weighted, instrument: Instrument, dl: np.ndarray, used: slice) -> bool:
    """Whether the missed part can be seen in the `used` multipoles of a map with this fiducial."""
    if weighted.outside is None:
        return False
    powers, pixels = _Powers.of(weighted, instrument, dl), instrument.pixels
    transform, unit = Transform(pixels, weighted.lmax), weighted.unit_draw(0)

    def power(packed: np.ndarray) -> float:
        every = np.zeros((len(pixels.fields), len(transform.ell)))
        every[-len(packed) :] = packed * instrument.beam[transform.ell, -1]
        return float((transform.vector(every, threads.count()) ** 2).sum())

    share = quotient(power(weighted.truly_missed(unit)), power(weighted.whole(unit)[None]))
    modes = (2 * np.arange(weighted.lmax + 1) + 1) * len(pixels.kept[-1]) / pixels.npix
    squared_sigmas = (modes / 2 * quotient(powers.missed, powers.total) ** 2)[used].sum()
    return bool(share * np.sqrt(squared_sigmas) > _NEGLIGIBLE)


def missed_maps(weighted: Weighted, map_data: MapData, count: int, seed: int) -> Maps:
    """The missed parts of drawn templates, as one map sees them."""
    observer = Observer(map_data, weighted.lmax)
    missed = (weighted.missed(weighted.unit_draw(4, seed, i)) for i in range(count))
    return Maps.of(np.transpose([observer.vector(b) for b in missed]))


def _pairs(
    weighted: Weighted,
    dataset: Dataset,
    approximations: Sequence[tuple[np.ndarray, float]],
    count: int,
) -> list[tuple[Maps, Maps]]:
    """For each map, draws of the missed part and of its approximation, from the same numbers.

    An approximation has the variances of its white part, and the share of its isotropic one. Splits
    share the missed part. Each draw gives the approximation to one, since it has no cross-spectrum.
    """
    sphere, splits = weighted.sphere, len(dataset.maps)
    observers = [Observer(map_data, weighted.lmax) for map_data in dataset.maps]

    @cache
    def drawn(which: int) -> list[tuple[np.ndarray, np.ndarray]]:
        white = np.random.default_rng([which, 10]).standard_normal((3, sphere.length))
        unit = sphere.analyse(white[1:], threads.count()) * dataset.pixels.area**0.5
        missed, found = weighted.missed(unit), []
        for k, (observer, (variance, share)) in enumerate(
            zip(observers, approximations, strict=True)
        ):
            seen = observer.map_data.seen
            approximate = np.sqrt(variance) * seen.take(white[-len(seen.kept) :])
            approximate += share**0.5 * observer.vector(weighted.whole(unit)) if share else 0
            found.append(
                (observer.vector(missed), approximate * splits**0.5 * (which % splits == k))
            )
        return found

    def maps(k: int, part: int) -> Maps:
        return Maps(
            count, lambda span: np.transpose([drawn(i)[k][part] for i in range(count)[span]])
        )

    return [(maps(k, 0), maps(k, 1)) for k in range(splits)]


def with_missed_lensing(
    weighted: Weighted,
    dataset: Dataset,
    described: tuple[Sequence[Instrument], TrueNoise | None],
    dl: np.ndarray,
    watched: np.ndarray,
) -> tuple[list[Instrument], TrueNoise | None]:
    """Add it to the maps' instruments, and to what is known of their true noise.

    `dl` is the fiducial, and `watched` the D_l of the BB whose amplitude matters most. If the maps
    are simulated, those hold the missed part, and nothing need be corrected.
    """
    (instruments, red), outside, end = described, weighted.outside, weighted.lmax + 1
    assert outside is not None

    def approximated(
        instrument: Instrument,
    ) -> tuple[Instrument, tuple[np.ndarray, float], np.ndarray]:
        powers, pixels = _Powers.of(weighted, instrument, dl), instrument.pixels
        level, share = powers.approximation(_seen(instrument, watched, weighted.lmax))
        shares = [0 * outside, outside, outside][-len(pixels.kept) :]
        variance = level / pixels.area * pixels.take(np.array(shares))
        spectrum = as_bb(share * powers.missed, instrument.lmax, len(pixels.fields))
        changed = replace(
            instrument,
            noise=instrument.noise + sparse.diags_array(variance, format="csr"),
            noise_spectrum=instrument.noise_spectrum + spectrum,
        )
        return changed, (variance, share), powers.scatter(level, share, len(instruments))

    changed, approximations, scatters = zip(*shared(instruments, approximated), strict=True)
    if dataset.simulation_count:
        return list(changed), None
    scatter = np.ones((len(dl), dl.shape[1])) if red is None else red.scatter.copy()
    scatter[:end] += np.mean(scatters, axis=0) - 1
    splits = len(instruments)
    # Nothing cancels in a cross-spectrum, so splits take twice as many, and each equally many.
    count = pair_count(dataset) if splits == 1 else splits * -(-2 * pair_count(dataset) // splits)
    pairs = _pairs(weighted, dataset, approximations, count)
    if red and red.pairs:
        pairs = [(summed(pairs[0][0], red.pairs[0][0]), summed(pairs[0][1], red.pairs[0][1]))]
    return list(changed), TrueNoise(scatter, pairs)
