"""The measurement of the iterative route."""

import logging
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..engine.conjugate import DENSE_LMAX, Operator
from ..engine.indexing import Modes
from ..engine.probing import measure_iteratively, resolved_width
from ..estimates.expansion import Expansion
from ..estimates.products import Products
from ..files.cache import digest
from ..observation.cut import low_patterns
from ..observation.depth import noise_dl
from ..runtime import threads
from ..runtime.progress import log
from .measurement import Measurement
from .solves import Solves

# The low block's matrix is close only this far below the end of the dense block.
_MARGIN = 12
# A larger error of the probes than this, in sigma, draws a warning.
MOST_ERROR = 0.1


@dataclass(frozen=True, eq=False, kw_only=True)
class IterativeMeasurement(Measurement):
    """`watched` gives the spectrum, up to a multipole, whose amplitude the probes must not move."""

    solves: Solves
    watched: Callable[[int], np.ndarray]

    @cached_property
    def _shared(self) -> dict[str, list[Operator]]:
        return {}

    def release(self) -> None:
        super().release()
        self._shared.clear()

    def _operators(self) -> list[Operator]:
        if not self._shared:
            team = self.machine.team
            patterns = (
                team.on_root(lambda: low_patterns(self.given, self.lmin)) if self.lmin > 2 else None
            )
            self._shared["all"] = [Operator(one, patterns) for one in self.given]
        return self._shared["all"]

    @property
    def low_modes(self) -> Modes | None:
        modes = super().low_modes
        if modes is None or self.lmin > DENSE_LMAX - _MARGIN:
            return None
        last = modes.lmax if self.exact_lmax else min(modes.lmax, DENSE_LMAX - _MARGIN)
        return replace(modes, lmax=min(last, self._top, DENSE_LMAX))

    @property
    def _top(self) -> int:
        """The last multipole that the mask couples to the estimated ones."""
        first = self.given[0]
        return min(first.lmax, self.lmax + resolved_width(first.pixels))

    def _measure(self, dl: np.ndarray, rough: bool) -> Products:
        key = digest(dl, rough)
        if key in self._held:
            return self._held[key]  # type: ignore[no-any-return]
        first, operators = self.given[0], self._operators()
        common = digest(list(self.given), self.lmin, dl)
        if not rough:
            log.info(
                "Computing y and F of %d pixel values by the iterative route.", first.pixels.size
            )
        with threads.shared_by(self.machine.neighbours):
            statistics, block, errors = measure_iteratively(
                operators,
                self.data.maps,
                dl,
                noise_dl(self.given, self._top),
                self.watched(self._top),
                partial(self.solves.run, common, self.data.digest),
                self.low_modes,
                rough,
            )
        patterns = operators[0].patterns
        lost = first.templates.shape[1] + (0 if patterns is None else patterns.shape[1])
        products = self._assembled(statistics, block, dl, first.pixels.size - lost)
        if not rough:
            log.log(
                logging.WARNING if errors.amplitude > MOST_ERROR else logging.INFO,
                "%d solves took %.0f steps each. The probes' error is %.2g sigma in r and %.2g in "
                "a band, and the solver's is under %.1g.",
                errors.solves,
                errors.steps,
                errors.amplitude,
                errors.band,
                errors.solver,
            )
        self._held.clear()
        self._held[key] = found = replace(products, errors=asdict(errors))
        return found

    def products(self, dl: np.ndarray, expanded: bool = False) -> Products:
        return self._measure(dl, rough=False)

    def pilot(self, dl: np.ndarray) -> Expansion | None:
        return self._measure(dl, rough=True).expanded()
