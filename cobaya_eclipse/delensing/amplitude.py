"""How a template compares with its description, as the data measure it on the maps' own sky.

Let m be the weighted template, d the delensed map and C its covariance. If the true X / T is a
times the stated one, d holds (a - 1) m besides what the template does not know. So

    a = 1 + m^T C^-1 d / m^T C^-1 m.

Its error is taken over all templates, for the map as it is. So it needs no model of the map's own
power, and r does not enter it. The true T is t times the stated one, where t is m^T C^-1 m over its
mean for templates that are drawn as described.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..engine.indexing import Modes
from ..engine.maps import Maps
from ..errors import EclipseError
from ..observation.dataset import Dataset
from ..spectra import dl_to_cl, quotient
from .subtraction import Observer
from .weighted import Weighted

# So many skies are weighted at a time, which bounds the memory of their coefficients.
_AT_ONCE = 10
# The map's power is averaged over this rms in ln l. Tensors change little across it.
_SMOOTHING = 0.2
# The fewest and the most templates that are drawn. Eight widen the error of t by 6%. Many skies
# take one each, since they would share that error.
_DRAWS = 8, 50
# The template's power is also compared in so many spans of l, which hold equal information.
_SPANS = 3


@dataclass(frozen=True)
class Amplitudes:
    """`measured` is (4, skies): a, its error, t and its error.

    `spans` is (4, spans), for the first sky: their first and last multipoles, t and its error.
    """

    measured: np.ndarray
    spans: np.ndarray

    @property
    def mean(self) -> tuple[float, float, float, float]:
        """The rows of `measured` for the mean of the skies."""
        count = self.measured.shape[1]
        a, t = self.measured[::2].mean(axis=1)
        a_error, t_error = np.sqrt(np.mean(self.measured[1::2] ** 2, axis=1))
        draws = np.clip(count, *_DRAWS)
        return (
            a,
            a_error / count**0.5,
            t,
            t_error * ((1 / count + 1 / draws) / (1 + 1 / draws)) ** 0.5,
        )


def _trust(weighted: Weighted, of_map: np.ndarray, information: np.ndarray) -> np.ndarray:
    """(multipoles,) weights that mend those of C, where the map has more power than the fiducial.

    With the right C, each multipole adds as much to the variance of m^T C^-1 d as to m^T C^-1 m.
    Tensors that the fiducial lacks add more.
    """
    ell, log = weighted.sphere.ell, np.log(np.arange(weighted.lmax + 1).clip(1))
    variance = np.bincount(ell, of_map**2) * weighted.description.removed
    sums = np.array([information, variance])
    expected, found = sums @ np.exp(-0.5 * (np.subtract.outer(log, log) / _SMOOTHING) ** 2)
    return np.asarray(quotient(expected, found).clip(0, 1))


def measure(
    weighted: Weighted,
    dataset: Dataset,
    data: Sequence[Maps],
    weigh: Callable[[Maps], np.ndarray],
    used: slice,
) -> Amplitudes:
    """Collective. From the `used` multipoles.

    `weigh` gives the (modes, fields, maps) Y^T C^-1 x of the first map. Splits on the same pixels
    are averaged.
    """
    alike = [k for k, own in enumerate(dataset.maps) if own.seen is dataset.maps[0].seen]
    observers = [Observer(dataset.maps[k], weighted.lmax) for k in alike]
    sphere, modes, ell = weighted.sphere, Modes("B", 2, weighted.lmax), np.arange(weighted.lmax + 1)
    scale = np.zeros(len(ell))
    scale[used] = quotient(1, np.sqrt(dl_to_cl(weighted.lmax)))[used]

    def seen(b: np.ndarray) -> np.ndarray:
        return np.asarray(np.mean([observer.vector(b) for observer in observers], axis=0))

    def filtered(vectors: Sequence[np.ndarray]) -> np.ndarray:
        """For each vector x, the packed weights whose product with some B modes m is m^T C^-1 x."""
        u, packed = weigh(Maps.of(np.transpose(vectors))), np.zeros((len(vectors), len(sphere.ell)))
        packed[:, sphere.places(modes)] = u[: modes.count, -1].T * scale[modes.ell]
        return packed

    # Drawn templates give the mean of m^T C^-1 m at each l. The part that a mask makes them miss is
    # not quite independent of the rest, and they also show what that adds to a.
    draws, sums = int(np.clip(data[0].count, *_DRAWS)), np.zeros((2, len(ell)))
    for start in range(0, draws, _AT_ONCE):
        units = [weighted.unit_draw(1, i) for i in range(start, min(start + _AT_ONCE, draws))]
        missed = np.array([weighted.missed(unit) for unit in units])
        taken = [weighted.whole(unit) for unit in units] - missed
        of_taken = filtered([seen(b) for b in taken])
        sums += [np.bincount(sphere.ell, (of_taken * part).sum(axis=0)) for part in (taken, missed)]
    expected, excess = sums / draws
    if not expected.sum() > 0:
        raise EclipseError(
            "lensing_template has no B modes at the multipoles and on the sky that are used. Check "
            "ell_range, lensing_mask and the template's spectra."
        )
    pixels = dataset.pixels
    counts = (2 * ell + 1) * weighted.coverage(pixels) * len(pixels.kept[-1]) / pixels.npix

    def power(information: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
        """t and its error, from each multipole's part of m^T C^-1 m."""
        mean = weights @ expected
        variance = 2 * (1 + 1 / draws) * ((weights * expected) ** 2 / counts).sum()
        return float(quotient(weights @ information, mean)), float(quotient(variance**0.5, mean))

    found, spans = [], list[tuple[float, ...]]()
    for start in range(0, data[0].count, _AT_ONCE):
        span = slice(start, min(start + _AT_ONCE, data[0].count))
        templates = [weighted.of_data(which) for which in range(span.start, span.stop)]
        maps = np.mean([data[k].read(span) for k in alike], axis=0).T
        of_maps, of_templates = np.split(filtered([*maps, *map(seen, templates)]), 2)
        for m, of_map, of_template in zip(templates, of_maps, of_templates, strict=True):
            information = np.bincount(sphere.ell, m * of_template)
            trust = _trust(weighted, of_map, expected)
            norm = trust @ information * (1 + quotient(trust @ excess, trust @ expected))
            cross = trust @ (np.bincount(sphere.ell, m * of_map) + information)
            error = weighted.variance(trust[sphere.ell] * of_map) ** 0.5
            t, t_error = power(information, trust)
            # The variance is that of templates as they are described, and this one has t times it.
            found.append((*quotient(np.array([cross, error * max(t, 0) ** 0.5]), norm), t, t_error))
            spans = spans or [
                (low, high - 1, *power(information, 1.0 * (low <= ell) * (ell < high)))
                for low, high in pairwise(_edges(expected))
            ]
    return Amplitudes(np.transpose(found), np.transpose(spans))


def _edges(information: np.ndarray) -> list[int]:
    """The first multipole of each span, and one past the last."""
    inside, sums = np.flatnonzero(information), information.clip(0).cumsum()
    inner = np.searchsorted(sums, sums[-1] * np.arange(1, _SPANS) / _SPANS)
    return sorted({inside[0], *inner, inside[-1] + 1})
