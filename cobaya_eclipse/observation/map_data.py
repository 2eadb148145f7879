"""One map with its beam, its noise, its filter and its simulations."""

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..engine.indexing import Pixels
from ..engine.instrument import Noise
from ..errors import EclipseError
from ..files.bandpass import Band
from ..spectra import outer, quotient
from .difference import shared_pixels
from .filtered_noise import FilteredNoise
from .filtering import Filter
from .harmonics import Harmonics
from .noise import PixelNoise, noise_of_blocks
from .red_noise import RedNoise
from .skies import NO_SKIES, Skies


@dataclass(frozen=True, eq=False)
class MapData:
    """What is known of one map. Whatever is slow to read or compute is left until it is needed.

    Attributes
    ----------
    pixels
        Those that its mask keeps. Maps with one mask share the object.
    skies_by_kind
        Its data and its simulations, under the names of `skies.KINDS`.
    pixel_noise
        As it is stated: before any filter, unless `noise_case` is "after".
    labels
        The names under which the user gave its options, where those are not the top level's.
    make_filter
        Gives the filter on the pixels that it went through. Maps with one mask get the same.
    noise_case
        What an observation matrix did to the noise, as `filtered_noise` describes it. None leaves
        that to the matrix's symmetry.
    read_foreground
        Gives the (Q and U, pixels) of its Galaxy at any Nside, for simulated skies.
    red_noise
        What it has beyond the pixel noise that follows the hits too.
    calibration_errors
        Those of a band's gain, as a fraction, and of its polarisation angle, in degrees.
    """

    pixels: Pixels
    skies_by_kind: Mapping[str, Skies]
    harmonics: Harmonics
    pixel_noise: PixelNoise
    band: Band | None = None
    split: str | None = None
    labels: Mapping[str, str] = field(default_factory=dict)
    make_filter: Callable[[], Filter] | None = None
    noise_case: str | None = None
    read_foreground: Callable[[], np.ndarray] | None = None
    red_noise: RedNoise | None = None
    calibration_errors: tuple[float, float] = (0.0, 0.0)

    def label(self, option: str) -> str:
        """The name under which the user gave an option, or would."""
        return self.labels.get(option, option)

    def skies(self, kind: str = "map") -> Skies:
        return self.skies_by_kind.get(kind, NO_SKIES)

    def with_skies(self, by_kind: Mapping[str, Skies]) -> "MapData":
        """The same with other skies of some kinds. It does not compute its noise again."""
        changed = copy(self)
        vars(changed)["skies_by_kind"] = {**self.skies_by_kind, **by_kind}
        return changed

    @property
    def filter(self) -> Filter | None:
        return self.make_filter() if self.make_filter else None

    def widened(self, pixels: Pixels) -> "MapData":
        """The same map of Q and U on more pixels than its mask keeps, with their noise."""
        kept, blocks = self.pixel_noise.blocks(self.pixels), self.pixel_noise.blocks(pixels)
        if blocks.ndim == 2:
            return replace(self, pixels=pixels)
        whole = np.zeros((pixels.npix, 2, 2))
        whole[pixels.union] = blocks
        # A level that is given with hits holds at the mean of the kept pixels alone.
        scale = np.sqrt(quotient(kept[0].diagonal(), whole[self.pixels.union[0]].diagonal()))
        return replace(
            self, pixels=pixels, pixel_noise=noise_of_blocks(whole * outer(scale), pixels)
        )

    def first_as_given(self) -> np.ndarray | None:
        """The kept values of its first sky, with no filter undone. None if it is only planned."""
        return self.skies().vectors(self.pixels, slice(1))[:, 0] if self.skies() else None

    @property
    def seen(self) -> Pixels:
        """The pixels of its data vectors: those that the filter lets into the kept ones."""
        return self.filter.seen if self.filter else self.pixels

    def vectors(self, kind: str, span: slice) -> np.ndarray:
        """The (seen pixels, skies) data vectors, with the filter undone."""
        data = self.skies(kind).vectors(self.pixels, span)
        return self.filter.undo(data) if self.filter else data

    @cached_property
    def _stated_noise(self) -> tuple[Noise, np.ndarray]:
        """The noise at the seen pixels, or if it came after the filter at the kept ones."""
        stated = self.pixel_noise
        if self.seen is self.pixels or self.noise_case == "after":
            return stated.on(self.pixels)
        if stated.white or stated.dense:
            return stated.on(self.seen)
        kept = stated.on(self.pixels)[0]
        _, (here, there) = shared_pixels([self.pixels, self.seen])
        try:
            noise, unmeasured = stated.on(self.seen)
        except EclipseError:  # a map-maker gives no noise where it cut pixels, and R N needs none
            spread = sparse.csr_array((here**0, (there, here)), (self.seen.size, self.pixels.size))
            return spread @ kept @ spread.T, np.zeros((self.seen.size, 0))
        # With hits, the level holds at the mean of the kept pixels, and not of the seen ones.
        ratios = kept.diagonal()[here] / noise.diagonal()[there]
        if np.allclose(ratios, 1):
            return noise, unmeasured
        firsts = np.searchsorted(there, [span.start for span in self.seen.spans])
        scale = np.repeat(np.sqrt(ratios[firsts]), [len(own) for own in self.seen.kept])
        return sparse.csr_array(noise * scale[:, None] * scale), unmeasured

    @cached_property
    def filtered_noise(self) -> FilteredNoise | None:
        """None unless there is noise that an observation matrix acts on."""
        if not self.filter or not self.filter.parts or self.noise_case == "after":
            return None
        found = FilteredNoise(self.filter, self.pixels, self._stated_noise[0])
        return found if found.in_every_kept_pixel else None

    @cached_property
    def _noise(self) -> tuple[Noise, np.ndarray]:
        noise, unmeasured = self._stated_noise
        if not self.filter or not self.filter.parts:  # a projection's lost modes hold the rest
            return noise, unmeasured
        case = self.noise_case
        if case != "after":
            found = self.filtered_noise
            binned = found and found.cases_differ and (case or found.likeliest_case) == "binned"
            return found.binned() if found and binned else noise, unmeasured
        dense = noise.toarray() if sparse.issparse(noise) else noise
        undone = self.filter.undo_noise(dense, np.median(dense.diagonal()))
        return undone, self.filter.undo(unmeasured)

    @property
    def noise(self) -> Noise:
        """The pixel noise of its data vectors, before any regularising noise."""
        return self._noise[0]

    @property
    def unmeasured(self) -> np.ndarray:
        """(seen pixels, modes) that a singular inverse covariance gives no weight."""
        return self._noise[1]
