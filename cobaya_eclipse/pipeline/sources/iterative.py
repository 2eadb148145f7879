"""The measurement of the iterative route."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial

import numpy as np

from ...engine.indexing import Modes
from ...engine.instrument import Instrument, shared
from ...engine.iterative.conjugate import ConjugateSolver
from ...engine.iterative.effort import FINE_TOLERANCE, Effort, coupling_width
from ...engine.iterative.estimator import measure_iteratively
from ...engine.iterative.operator import DENSE_LMAX, NoiseWeight, dense_modes
from ...engine.iterative.patch import PatchSolver
from ...engine.iterative.probes import Result, Task
from ...engine.maps import Maps
from ...errors import EclipseError
from ...estimates.expansion import Expansion
from ...estimates.products import Products
from ...files.storage.cache import digest
from ...observation.cut import low_patterns
from ...observation.depth import noise_dl
from ...refresh.follow import TOLERATED_FORM_ERROR, Fit
from ...runtime import threads
from ...runtime.doubts import doubt
from ...runtime.progress import followed_by, headline, log
from .dense import Measurement, Weighting
from .solves import Solves

# The low block's matrix is close only within this share of the dense block's multipoles.
_CLOSE = 0.63
# A larger error of the probes than this, in sigma, draws a warning. It widens an error bar by 0.5%.
_MOST_PROBE_ERROR = 0.1


@dataclass(frozen=True, eq=False, kw_only=True)
class IterativeMeasurement(Measurement):
    """`watched` gives the spectrum, up to a multipole, whose amplitude the probes must not move.

    `seconds` is the forecast of a true pass, and `lmax_probed` the last multipole of y and F.
    `in_pixels` says that the solver is the one for a small patch.
    """

    solves: Solves
    watched: Callable[[int], np.ndarray]
    seconds: float
    lmax_probed: int
    in_pixels: bool

    @cached_property
    def instruments(self) -> Sequence[Instrument]:
        return self.given

    @cached_property
    def _shared(self) -> dict[str, list[NoiseWeight]]:
        return {}

    def release(self) -> None:
        super().release()
        self._shared.clear()

    @property
    def cuts_several_masks(self) -> bool:
        """Whether low multipoles are cut from maps whose masks differ, each by its own patterns."""
        return self.lmin > 2 and len({id(split.pixels) for split in self.given}) > 1

    def _operators(self) -> list[NoiseWeight]:
        if not self._shared:
            team, patterns = self.machine.team, {}
            for pixels in dict.fromkeys(id(split.pixels) for split in self.given if self.lmin > 2):
                alike = [split for split in self.given if id(split.pixels) == pixels]
                patterns[pixels] = team.on_root(partial(low_patterns, alike, self.lmin))
            self._shared["all"] = shared(
                self.given, lambda split: NoiseWeight(split, patterns.get(id(split.pixels)))
            )
        return self._shared["all"]

    @property
    def low_modes(self) -> Modes | None:
        modes, dense = super().low_modes, dense_modes(self.given[0], self.lmin).lmax
        close = dense if dense == self.given[0].lmax or self.exact_lmax else int(_CLOSE * dense)
        if modes is None or self.lmin > close:
            return None
        return replace(modes, lmax=max(min(modes.lmax, self.lmax_probed, close), self.lmin))

    @property
    def resolved(self) -> int:
        first = self._operators()[0]
        return 1 if first.exact else coupling_width(first.instrument.pixels)

    def _measure(self, dl: np.ndarray, pilot: bool) -> Products:
        key = digest(dl, pilot)
        if key in self._held:
            return self._held[key]  # type: ignore[no-any-return]
        first, operators = self.given[0], self._operators()
        apart = ["patterns of each mask"] * self.cuts_several_masks + ["in pixels"] * self.in_pixels
        common = digest([split.parts for split in self.given], self.lmin, dl, *apart)
        if not pilot:
            log.info(
                "Computing y and F of %d pixel values by the iterative route.", first.pixels.size
            )
        maps = self._maps(dl)
        sets = self.data.simulations.sets.values() if self.data.simulations else ()
        simulations = [own[0].count for own in sets]
        skies = maps[0].count - sum(simulations)
        title, later = ("Pilot pass", self.seconds) if pilot else ("Solves", 0.0)
        with threads.shared_by(self.machine.neighbours), followed_by(later):
            statistics, block, errors = measure_iteratively(
                operators,
                maps,
                [skies, *simulations],
                dl,
                noise_dl(self.given, self.lmax_probed),
                self.watched(self.lmax_probed),
                partial(self.solves.run, common, self.data.key, title),
                self.low_modes,
                Effort.of(first, skies, self.in_pixels, pilot),
            )
        products = self._assembled(
            statistics, block, dl, [operator.patterns.shape[1] for operator in operators]
        )
        if not pilot:
            (doubt if errors.amplitude > _MOST_PROBE_ERROR else headline)(
                "%d solves took %.0f steps each. The probes' error is %.2g sigma in r and %.2g in "
                "a bandpower, and the solver's is under %.1g.",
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
        return self._measure(dl, pilot=False)

    def pilot(self, dl: np.ndarray) -> Expansion:
        """A rough expansion to choose a fiducial by, from a few loose solves."""
        return self._measure(dl, pilot=True).expanded()

    def worth_moving(self, fit: Fit) -> bool:
        """Each move costs all the probes again, so it takes a larger error, and a single sky."""
        return self.data.count == 1 and fit.error > 4 * TOLERATED_FORM_ERROR

    def check_exact_lmax(self, asked: int) -> None:
        if asked > DENSE_LMAX:
            raise EclipseError(
                f"exact_lmax is {asked}, and the iterative route's limit is {DENSE_LMAX}. Lower it."
            )

    def weighting(self, dl: np.ndarray, tolerance: float | None = None) -> Weighting:
        instrument, operator = self.given[0], self._operators()[0]
        solver = (PatchSolver if self.in_pixels else ConjugateSolver)(operator, dl)
        places = operator.transform.places(Modes(instrument.pixels.fields, 2, instrument.lmax))

        def weigh(maps: Maps) -> np.ndarray:
            def solve(which: int, workers: int) -> Result:
                vector = maps.read(slice(which, which + 1))[:, 0]
                solution = solver.filter(vector, tolerance or FINE_TOLERANCE, workers)
                return {"u": solution.filtered[:, places].T}

            tasks = {("sky", which): Task(1, partial(solve, which)) for which in range(maps.count)}
            with threads.shared_by(self.machine.neighbours):
                solutions = self.solves.run("", "", "Maps", tasks)
            return np.stack([solutions[name]["u"] for name in tasks], axis=-1)

        return weigh
