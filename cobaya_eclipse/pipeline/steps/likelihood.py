"""The two steps from y and F to a result: the fiducial is placed, and a form is taken.

Both need the user's model, so they run once its nuisance parameters are known.
"""

from dataclasses import dataclass, field, replace

from ...options.options import Options
from ..features import Features, is_likelihood
from ..resources.budget import Budget
from ..routing import pilot_of
from ..setup import Setup
from .measure import Measure
from .step import Step, StepCost

# Placing the fiducial of a likelihood adds this share of a pass on a dense route, if it need not
# move. It is fitted to benchmarks/ladder.py.
_DENSE_SHARE = 0.1
# These forms are expansions about the fiducial, which must therefore lie near the data.
_EXPANDED_FORMS = ("auto", "hybrid", "score")


@dataclass(frozen=True)
class PlaceFiducial(Step):
    """The fiducial that weights the maps.

    Attributes
    ----------
    refresh, iterations, tolerance
        As the options have them.
    follows_data
        Whether the bandpowers take their error bars at the best fit. They do not if the user has
        stated a fiducial, a refresh, or a form that keeps its fiducial.
    pilot
        What the pilot pass takes, if one places the fiducial before the maps are measured in full.
    """

    name = "place the fiducial"
    refresh: str | None
    iterations: int
    tolerance: float | None
    follows_data: bool
    pilot: Budget | None = field(default=None, repr=False)

    @classmethod
    def of(cls, options: Options, features: Features) -> "PlaceFiducial":
        stated = options.stated & {"fiducial", "fiducial_r", "product"} or options.iterations
        kept = options.form in ("hl", "gaussian") or bool(options.product)
        follows, sentences = not stated and not kept, []
        if options.iterations:
            sentences.append("It is refreshed until a step is under the tolerance, in sigma.")
        if is_likelihood(features) and not kept:
            sentences.append("It moves to the best fit if the form would err there.")
        elif follows:
            sentences.append("It moves to the best fit if the error bars differ there.")
        refresh, tolerance = (
            (options.refresh, options.refresh_tolerance) if options.iterations else (None, None)
        )
        return cls(refresh, options.iterations, tolerance, follows, rule=" ".join(sentences))

    def after(self, measure: Measure, setup: Setup, features: Features) -> "PlaceFiducial":
        """Collective. With its pilot pass, if the fiducial can move, and with its cost."""
        likelihood, dense = is_likelihood(features), measure.route != "iterative"
        moves = self.follows_data or (likelihood and setup.options.form in _EXPANDED_FORMS)
        cost, pilot = StepCost(_DENSE_SHARE * measure.cost.operations * likelihood * dense), None
        # A refresh has paid for its dense passes, and ends near the data.
        if moves and measure.budget and not (dense and self.iterations):
            pilot = pilot_of(setup, features, measure.budget)
        if pilot:
            cost = StepCost(cost.operations + pilot.seconds(1.0), pilot.costs[0].held * dense)
        return replace(self, pilot=pilot, cost=cost)


@dataclass(frozen=True)
class TakeForm(Step):
    """`form` is as the option has it, until it is known which parameters vary.

    `obstacle` says why a product allows none of the forms exact, hybrid and score.
    """

    name = "build the likelihood"
    form: str
    obstacle: str | None = field(default=None, repr=False)

    @classmethod
    def of(cls, options: Options, obstacle: str | None = None) -> "TakeForm":
        rule = "It takes the most exact form that is cheap for the sampled parameters."
        return cls(options.form, obstacle, rule=rule * (options.form == "auto"))
