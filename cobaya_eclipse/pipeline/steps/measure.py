"""The step that gives y and F: its route, its multipoles and its bins."""

from dataclasses import dataclass, field, replace
from typing import Any

from ...engine.iterative.effort import Effort, coupling_width
from ...engine.iterative.operator import check_noise
from ...forms.selection import Selection
from ...observation.skies import HELD_VALUES
from ...runtime.progress import duration, log
from .. import rules
from ..bins import Bins, check_simulation_counts, default_bins
from ..features import Feature, Features, is_likelihood, measures
from ..resources.budget import Budget
from ..routing import CHEAP_ORDER, budget_of, choose_route, is_small, seconds_of
from ..setup import Setup
from .read_maps import simulation_count
from .step import Step, StepCost

# So many batches of simulations are in memory at once. It is fitted to
# benchmarks/whole_analysis.py.
_BATCHES = 3


@dataclass(frozen=True)
class Measure(Step):
    """The QML statistics of the prepared maps.

    Attributes
    ----------
    route
        "iterative", or as the option has it for the dense engine. For "auto" that engine takes the
        cheaper of its two routes, which give the same numbers.
    nside
        The working resolution.
    lmax, lmax_signal
        The last estimated multipole, and the last in the covariance. The second is 0 while it waits
        for a cleaning.
    probes_to
        Where the iterative route's data end, if that is before `lmax_signal`.
    dense_red_noise
        Whether 1/f noise is taken whole, in a dense covariance.
    budget, other_budget
        What a pass over the maps takes, and what it would on the route that was weighed against it.
    """

    name = "measure y and F"
    route: str
    nside: int | None
    lmax: int
    lmax_signal: int
    bins: Bins
    probes_to: int | None = None
    dense_red_noise: bool = False
    budget: Budget | None = field(default=None, repr=False)
    other_budget: Budget | None = field(default=None, repr=False)

    @classmethod
    def awaiting_cleaning(cls, given: Setup, nside: int, lmax: int, bins: Bins) -> "Measure":
        """The cleaned map's noise and mask depend on the data, and so does all that they set."""
        options = given.options
        rule = "The cleaned map's noise and mask set the default bins and lmax_signal."
        if options.route == "auto":
            rule += f" Its route is iterative past order {CHEAP_ORDER:,}, or where that is quicker."
        return cls(options.route, nside, lmax, options.lmax_signal or 0, bins, rule=rule)

    @classmethod
    def of(
        cls, setup: Setup, features: Features, selection: Selection, bins: Bins, reduced: bool
    ) -> "Measure":
        """Collective. For the maps that the steps before it leave, which may be `reduced` ones."""
        options, dataset = setup.options, setup.dataset
        route = choose_route(setup, features, selection, bins, reduced)
        iterative, brings = route.name == "iterative", Features()
        if iterative:
            brings[Feature.ITERATIVE] = "route: iterative"
            features = rules.admit(features, brings)
        if not bins:
            widens = is_likelihood(features) and not options.shrinkage
            bins = default_bins(setup, selection, iterative, dataset.simulation_count * widens)
            if measures(features):
                check_simulation_counts(setup, bins, selection)
        whole = dataset.has_red_noise and is_small(setup) and not (setup.cleaning or iterative)
        if whole:
            setup = setup.with_dense_red_noise
        if setup.true_noise:
            cause = "a cleaning by multipole" if setup.cleaning else "noise_knee on a large map"
            brings[Feature.APPROXIMATE_NOISE] = cause if dataset.has_red_noise else "lensing_mask"
            rules.admit(features, brings)
        if iterative:
            instruments = setup.instruments
            with setup.team.agreed():
                check_noise(instruments)
        # A job that leaves a dense route for its time keeps all the data that it had there.
        ends_early = iterative and not route.other_budget
        budget = budget_of(setup, route.name)
        simulated = sum(
            map_data.pixels.size * simulation_count(map_data) for map_data in dataset.maps
        )
        needed = budget.memory() + _BATCHES * 8.0 * min(simulated, HELD_VALUES)
        return cls(
            *(route.name, dataset.nside, setup.lmax, setup.lmax_signal, bins),
            probes_to=setup.lmax + coupling_width(dataset.pixels) if ends_early else None,
            dense_red_noise=whole,
            budget=budget,
            other_budget=route.other_budget,
            reason=route.reason,
            cost=StepCost(budget.seconds(1.0), needed),
            features=brings,
        )

    @property
    def lmax_probed(self) -> int:
        """The last multipole of the data that the iterative route uses."""
        return min(self.probes_to or self.lmax_signal, self.lmax_signal)

    @property
    def in_pixels(self) -> bool:
        """Whether the iterative route takes its solver for a small patch."""
        return bool(self.budget and self.budget.in_pixels)

    @property
    def routes(self) -> list[str]:
        """That of each matrix: T and polarisation may have one each."""
        return [cost.route for cost in self.budget.costs] if self.budget else [self.route]

    @property
    def orders(self) -> list[int]:
        return [cost.order for cost in self.budget.costs] if self.budget else []

    @property
    def settings(self) -> dict[str, Any]:
        found = super().settings | {"route": " + ".join(self.routes), "orders": self.orders}
        if self.route != "iterative":
            return found
        return found | {"probes_to": self.lmax_probed, "in_pixels": self.in_pixels}

    def seconds(self, setup: Setup) -> float:
        """The time of one pass on this machine."""
        return seconds_of(setup, self.budget) if self.budget else 0.0

    def as_taken(self, setup: Setup) -> "Measure":
        return replace(self, lmax_signal=setup.lmax_signal)

    def announce(self, setup: Setup) -> None:
        """Log the route and its reason, with the time of the other where that was weighed."""
        log.info("Taking the %s route, since %s.", " and the ".join(self.routes), self.reason)
        if Feature.APPROXIMATE_NOISE in self.features and setup.dataset.has_red_noise:
            log.info(
                "The weights take the correlated noise as even. The bias and the errors are its "
                "true ones."
            )
        if not self.other_budget:
            return
        times = duration(self.seconds(setup)), duration(seconds_of(setup, self.other_budget))
        if self.route == "iterative":
            log.info(
                "A pass takes about %s, and %s on a dense one. The price is a random error of "
                "about %.2f sigma in r and up to 0.1 sigma at the lowest multipoles, and a few "
                "percent in the error bars. For none, set route: dense.",
                *times,
                Effort.of(setup.instruments[0], 1, self.in_pixels).target,
            )
        else:
            log.info(
                "It takes about %s. With route: iterative and bins: %d or wider, it would take "
                "about %s.",
                *(times[0], coupling_width(setup.dataset.pixels), times[1]),
            )


class ReadProduct(Measure):
    """A result of `estimate` gives the y and F that its author measured."""

    name = "read the product"
