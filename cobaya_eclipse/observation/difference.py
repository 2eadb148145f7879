"""Half the difference of two maps, which holds their noise and no sky."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy import linalg

from ..engine.indexing import Pixels
from ..engine.instrument import Instrument, as_array
from ..engine.maps import Maps
from ..spectra import outer


def shared_pixels(sets: Sequence[Pixels]) -> tuple[Pixels, list[np.ndarray]]:
    """The pixels that all of some sets at one Nside keep, and their places in each data vector."""
    kept = tuple(
        reduce(np.intersect1d, own) for own in zip(*(pixels.kept for pixels in sets), strict=True)
    )

    def places(pixels: Pixels) -> np.ndarray:
        parts = zip(pixels.spans, pixels.kept, kept, strict=True)
        return np.concatenate(
            [span.start + np.searchsorted(own, both) for span, own, both in parts]
        )

    return Pixels(sets[0].nside, sets[0].fields, kept), [places(pixels) for pixels in sets]


class HalfDifference:
    """The null map (a - b) / 2 of two maps at one Nside, on the pixels that both keep.

    `dl` is the sky, some of which is left where their beams differ.
    """

    def __init__(self, a: Instrument, b: Instrument, dl: np.ndarray) -> None:
        pixels, (i, j) = shared_pixels([a.pixels, b.pixels])
        templates, self._places = a.templates, (i, j)
        if a.templates is not b.templates:
            both = np.hstack([as_array(a.templates[i]), as_array(b.templates[j])])
            templates = linalg.orth(both, rcond=1e-8) if both.size else both
        spectrum = (a.noise_spectrum + b.noise_spectrum + dl * outer(a.response - b.response)) / 4
        spectrum = spectrum if a.common is None else spectrum - a.common / 2
        noise = (a.noise[i][:, i] + b.noise[j][:, j]) / 4
        self.instrument = Instrument(pixels, (a.beam + b.beam) / 2, noise, spectrum, templates)

    @property
    def empty(self) -> bool:
        return not min(map(len, self.instrument.pixels.kept))

    def of(self, a: Maps, b: Maps) -> Maps:
        i, j = self._places
        return Maps(a.count, lambda span: (a.read(span)[i] - b.read(span)[j]) / 2)
