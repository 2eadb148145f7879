"""The options `lensing_...`: the templates, their mask and beam, and their description."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from ..engine.indexing import Pixels
from ..errors import EclipseError
from ..files.car.source import describe
from ..files.masks import mask_columns, read_mask
from ..files.storage.cache import Cache, digest
from ..observation.reading.headers import Headers
from ..observation.windows import gaussian_beam
from ..options.checks import split_extension
from ..runtime.doubts import doubt
from .b_modes import BModes, b_modes_of, check_frame
from .description import LEAST_BEAM, Description, from_simulations, from_table

# With n whole skies, the error of the removed power is about 1.5 / sqrt(n) of the error with which
# the maps measure BB. Cut skies give twice that. Fewer pairs than this draw a warning.
_FEWEST_SIMULATIONS = 20
# A template that ends before so many multipoles, counted from 0, is a mistake.
_FEWEST_MULTIPOLES = 5


@dataclass(frozen=True, eq=False)
class Lensing:
    """Whatever is slow to read is left until it is needed.

    Attributes
    ----------
    templates
        One for each sky of the maps. A job that is only planned or simulated may have none.
    simulated, lensed
        The simulated templates, and the skies that they came from.
    mask
        The RING pixels that `lensing_mask` keeps, at its own Nside.
    """

    headers: Headers
    templates: Sequence[BModes]
    simulated: Sequence[BModes]
    lensed: Sequence[BModes]
    mask: np.ndarray | None
    _descriptions: dict[str, Description] = field(default_factory=dict)

    @classmethod
    def of(cls, headers: Headers, planned: bool) -> "Lensing | None":
        """None for a job without them. With `planned`, the template need not exist yet."""
        options, mask = headers.options, None
        if options.lensing_spectra is None and options.lensing_simulations is None:
            return None
        if options.lensing_mask is not None:
            source = describe(options.lensing_mask, "lensing_mask", options.ordering, None)
            check_frame(source, headers)
            mask = read_mask(source, mask_columns(source, None, "QU"), source.nside)
        present = [
            origin
            for origin in options.lensing_template or []
            if not planned or not isinstance(origin, Path) or split_extension(origin)[0].exists()
        ]
        pairs = options.lensing_simulations or {"templates": [], "skies": []}
        templates, simulated, lensed = (
            b_modes_of(origins, option, headers)
            for option, origins in (
                ("lensing_template", present),
                ("lensing_simulations: templates", pairs["templates"]),
                ("lensing_simulations: skies", pairs["skies"]),
            )
        )
        masked = ([own.within(mask) for own in some] for some in (templates, simulated))
        found = cls(headers, next(masked), next(masked), lensed, mask)
        found._check_counts(planned)
        return found

    def _check_counts(self, planned: bool) -> None:
        count, simulations = self.headers.count(), self.headers.count("simulations")
        if len(self.templates) != count and not planned:
            raise EclipseError(
                f"lensing_template holds {len(self.templates)} template(s) for {count} sky(s). "
                "Give one for each."
            )
        if len(self.simulated) != len(self.lensed):
            raise EclipseError(
                f"lensing_simulations has {len(self.simulated)} templates and {len(self.lensed)} "
                "skies. Give them in pairs."
            )
        if self.simulated and simulations > len(self.simulated):
            raise EclipseError(
                f"There are {simulations} `simulations` and {len(self.simulated)} templates in "
                "lensing_simulations. Give the template of each, in the same order."
            )
        if 0 < len(self.simulated) < _FEWEST_SIMULATIONS:
            doubt(
                "lensing_simulations has %d pairs, so their scatter can move r by %.1g sigma. "
                "Give %d or more.",
                *(len(self.simulated), 1.5 / len(self.simulated) ** 0.5, _FEWEST_SIMULATIONS),
            )

    @cached_property
    def valid(self) -> np.ndarray | None:
        """The RING pixels where the template holds, or None if those are all."""
        return self.templates[0].valid() if self.templates else self.mask

    def beam(self, lmax: int) -> np.ndarray:
        return gaussian_beam(self.headers.options.lensing_fwhm_arcmin or 0, lmax, "EB")[:, 1]

    def description(self, lmax: int, footprint: Pixels, cache: Cache) -> Description:
        """Collective. It ends at `lmax`, or before that with the template or its beam."""
        if (key := digest(lmax, footprint)) not in self._descriptions:
            self._descriptions[key] = self._described(lmax, footprint, cache)
        return self._descriptions[key]

    def _described(self, lmax: int, footprint: Pixels, cache: Cache) -> Description:
        options = self.headers.options
        with cache.team.agreed():
            firsts = [some[0] for some in (self.templates, self.simulated, self.lensed) if some]
            lmax = min([lmax, *(first.lmax for first in firsts)])
            beam = self.beam(lmax)
            beam = beam[beam > LEAST_BEAM]
            if len(beam) < _FEWEST_MULTIPOLES:
                raise EclipseError(
                    f"lensing_template holds nothing above l = {len(beam) - 1}. Check it, and that "
                    "lensing_fwhm_arcmin is in arcmin."
                )
            if options.lensing_spectra is not None:
                return from_table(options.lensing_spectra).up_to(len(beam) - 1)

        def inputs() -> object:
            reading = options.ordering, options.pol_convention, footprint
            factors = [own.factors for own in (*self.simulated, *self.lensed)]
            return options.hashes["lensing_simulations"], reading, factors, beam, self.mask

        def compute() -> dict[str, np.ndarray]:
            found = from_simulations(self.simulated, self.lensed, beam, footprint)
            return {"auto": found.auto, "cross": found.cross}

        return Description(**cache.fetch("lensing", inputs, compute), where="lensing_simulations")
