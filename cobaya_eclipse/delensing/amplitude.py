"""The amplitude of the template's cross-spectrum, as the data measure it.

Let m be the weighted template, d the delensed map and C its covariance. If the true cross-spectrum
is a times the stated one, d holds (a - 1) m besides what the template does not know. So

    a = 1 + m^T C^-1 d / m^T C^-1 m.

Its error is taken over all templates, for the map as it is. So it needs no model of the map's own
power, and r does not enter it.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ..engine.indexing import Modes
from ..engine.maps import Maps
from ..errors import EclipseError
from ..observation.dataset import Dataset
from ..runtime.doubts import doubt
from ..spectra import dl_to_cl, quotient
from .subtraction import Observer
from .weighted import Weighted

# So many skies are weighted at a time, which bounds the memory of their coefficients.
_AT_ONCE = 10
# The map's power is averaged over this rms in ln l. Tensors change little across it.
_SMOOTHING = 0.2
# So many drawn templates correct the amplitude for a mask, to about a tenth of its error.
_DRAWS = 6
# An amplitude that lies this many sigma from 1 draws a warning, as one sound job in 370 does. Past
# the second it is refused, if it is also no more than half.
_DOUBTED, _REFUSED = 3.0, 4.5


def _trust(weighted: Weighted, of_map: np.ndarray, information: np.ndarray) -> np.ndarray:
    """Packed weights that mend those of C, where the map has more power than the fiducial.

    With the right C, each multipole adds as much to the variance of m^T C^-1 d as to m^T C^-1 m.
    Tensors that the fiducial lacks add more.
    """
    ell, log = weighted.sphere.ell, np.log(np.arange(weighted.lmax + 1).clip(1))
    variance = np.bincount(ell, of_map**2) * weighted.description.removed
    sums = np.array([np.bincount(ell, information), variance])
    expected, found = sums @ np.exp(-0.5 * (np.subtract.outer(log, log) / _SMOOTHING) ** 2)
    return np.asarray(quotient(expected, found).clip(0, 1)[ell])


def measure(
    weighted: Weighted,
    dataset: Dataset,
    data: Sequence[Maps],
    weigh: Callable[[Maps], np.ndarray],
    used: slice,
) -> np.ndarray:
    """Collective. The (2, skies) amplitudes and their errors, from the `used` multipoles.

    `weigh` gives the (modes, fields, maps) Y^T C^-1 x of the first map. Splits on the same pixels
    are averaged.
    """
    alike = [k for k, own in enumerate(dataset.maps) if own.seen is dataset.maps[0].seen]
    observers = [Observer(dataset.maps[k], weighted.lmax) for k in alike]
    modes, ell = Modes("B", 2, weighted.lmax), np.arange(weighted.lmax + 1)
    scale = np.zeros(len(ell))
    scale[used] = quotient(1, np.sqrt(dl_to_cl(weighted.lmax)))[used]

    def seen(b: np.ndarray) -> np.ndarray:
        return np.asarray(np.mean([observer.vector(b) for observer in observers], axis=0))

    def filtered(vectors: Sequence[np.ndarray]) -> np.ndarray:
        """For each vector x, the packed weights whose product with some B modes m is m^T C^-1 x."""
        u, packed = (
            weigh(Maps.of(np.transpose(vectors))),
            np.zeros((len(vectors), len(weighted.sphere.ell))),
        )
        packed[:, weighted.sphere.places(modes)] = u[: modes.count, -1].T * scale[modes.ell]
        return packed

    # The part that a mask makes the template miss is not quite independent of the rest. Drawn
    # templates show what that adds to the amplitude.
    excess = 0.0
    if weighted.outside is not None:
        units = [weighted.unit_draw(1, i) for i in range(_DRAWS)]
        missed = np.array([weighted.missed(unit) for unit in units])
        taken = [weighted.whole(unit) for unit in units] - missed
        of_taken = filtered([seen(b) for b in taken])
        excess = float(quotient((of_taken * missed).sum(), (of_taken * taken).sum()))
    found = []
    for start in range(0, data[0].count, _AT_ONCE):
        span = slice(start, min(start + _AT_ONCE, data[0].count))
        templates = [weighted.of_data(which) for which in range(span.start, span.stop)]
        maps = np.mean([data[k].read(span) for k in alike], axis=0).T
        of_maps, of_templates = np.split(filtered([*maps, *map(seen, templates)]), 2)
        for m, of_map, of_template in zip(templates, of_maps, of_templates, strict=True):
            trust = _trust(weighted, of_map, m * of_template)
            of_map, of_template = trust * of_map, trust * of_template
            norm = m @ of_template * (1 + excess)
            if not norm > 0:
                raise EclipseError(
                    "lensing_template has no B modes at the multipoles and on the sky that are "
                    "used. Check ell_range, lensing_mask and the template's spectra."
                )
            found.append(
                (m @ (of_map + of_template) / norm, weighted.variance(of_map) ** 0.5 / norm)
            )
    return np.transpose(found)


def judge(measured: np.ndarray, where: str) -> tuple[float, float]:
    """The mean amplitude of the skies and its error. One that is not 1 is doubted or refused."""
    amplitude, error = measured[0].mean(), np.sqrt((measured[1] ** 2).sum()) / measured.shape[1]
    sigmas, found = (amplitude - 1) / error, f"{amplitude:.3f} +- {error:.3f} times"
    if sigmas < -_REFUSED and amplitude < -_DOUBTED * error:
        raise EclipseError(
            f"lensing_template has the wrong sign: its cross-spectrum with the maps is {found} "
            f"that of {where}. Give the lensing B modes themselves, and not their negative."
        )
    if sigmas < -_REFUSED and amplitude < min(0.5, _DOUBTED * error):
        raise EclipseError(
            f"lensing_template does not correlate with the maps: their cross-spectrum is {found} "
            f"that of {where}. Check that it is of this sky, and check its frame, its ordering and "
            "its sign of U (pol_convention)."
        )
    if abs(sigmas) > _DOUBTED:
        own_b = " So does a template that holds the maps' own B modes, which biases r low."
        doubt(
            "The cross-spectrum of lensing_template with the maps has an amplitude of %s that of "
            "%s, and r depends on it. A wrong description does this, or a wrong beam, filter or "
            "calibration.%s",
            *(found, where, own_b * bool(sigmas > 0)),
        )
    return float(amplitude), float(error)
