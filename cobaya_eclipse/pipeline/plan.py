"""The plan of a job: its steps in their order, each with its settings and its cost."""

import json
from dataclasses import dataclass, replace
from functools import cached_property

from ..forms.selection import Selection
from .bins import Bins
from .features import Feature, Features, is_likelihood
from .steps.likelihood import PlaceFiducial, TakeForm
from .steps.measure import Measure
from .steps.step import MapStep, Step


@dataclass(frozen=True)
class Plan:
    """All that is decided of a job. `plan` prints it, the run follows it, and a product stores it.

    Attributes
    ----------
    asked
        The features that the options and the headers have.
    selection
        The spectra and multipoles that are used, with the last estimated multipole.
    preparation
        The steps from the user's maps to those that are measured.
    """

    asked: Features
    selection: Selection
    preparation: tuple[MapStep, ...]
    measurement: Measure
    fiducial: PlaceFiducial
    likelihood: TakeForm

    @property
    def steps(self) -> list[Step]:
        last = [self.likelihood] if is_likelihood(self.asked) else []
        return [*self.preparation, self.measurement, self.fiducial, *last]

    @cached_property
    def features(self) -> Features:
        """Those of the input and of all the steps. They have passed the rules."""
        return {
            feature: words
            for some in (self.asked, *(step.features for step in self.steps))
            for feature, words in some.items()
        }

    def to_json(self) -> str:
        return json.dumps([step.record() for step in self.steps])

    def in_form(self, form: str, reason: str = "") -> "Plan":
        return replace(self, likelihood=replace(self.likelihood, form=form, reason=reason))

    @property
    def form(self) -> str:
        return self.likelihood.form

    @property
    def lmax_signal(self) -> int:
        return self.measurement.lmax_signal

    @property
    def bins(self) -> Bins:
        return self.measurement.bins

    @property
    def iterative(self) -> bool:
        return self.measurement.route == "iterative"

    @property
    def from_product(self) -> bool:
        return Feature.PRODUCT in self.asked

    @property
    def cross(self) -> bool:
        return Feature.CROSS in self.asked

    @property
    def simulated(self) -> bool:
        """Whether the user's simulations give the bias and the covariance."""
        return Feature.SIMULATIONS in self.asked or Feature.NOISE_SIMULATIONS in self.asked
