"""Which data a likelihood uses: for its log, and so that none are counted twice."""

from dataclasses import dataclass

from ...observation.checks.footprint import Footprint
from ..choice import PIXEL_FORMS
from ..job import Job
from ..steps.clean import Clean

# Masks that only touch can share a rim of their pixels. Up to this share of the smaller one, which
# makes the joint error too small by 2.5% at most, they count as disjoint.
_RIM = 0.05


def listed(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


@dataclass(frozen=True)
class Usage:
    """Some spectra from l = `low` to `high`, on a part of the sky that an old product lacks."""

    spectra: tuple[str, ...]
    low: int
    high: int
    footprint: Footprint | None

    @classmethod
    def of(cls, job: Job) -> "Usage":
        """For a job whose form is settled."""
        plan, selection = job.plan, job.selection
        if plan.form in PIXEL_FORMS:
            top = plan.measurement.lmax_probed
            if plan.from_product:
                top = job.expansion(job.start).lmax
            selection = selection.reaching(top)
        return cls(selection.spectra, selection.low, selection.high, job.footprint)

    def __str__(self) -> str:
        where = f" on {self.footprint.sky_fraction:.1%} of the sky" if self.footprint else ""
        return f"{listed(list(self.spectra))} at l = {self.low} to {self.high}{where}"

    @property
    def _measured(self) -> set[str]:
        """Its spectra, and those whose errors are correlated with theirs."""
        return {*self.spectra, *("TT", "EE") * ("TE" in self.spectra)}

    def shared_with(self, other: "Usage") -> str | None:
        """In words, the data that both use."""
        low, high = max(self.low, other.low), min(self.high, other.high)
        spectra = self._measured & other._measured
        if low > high or not spectra:
            return None
        where = "perhaps on the same sky, which an older product does not record"
        if self.footprint and other.footprint:
            polarised = {name != "TT" for name in spectra}
            share = max(
                self.footprint.shared_with(other.footprint, in_q_and_u) for in_q_and_u in polarised
            )
            if share <= _RIM:
                return None
            where = f"on masks that overlap by {share:.0%}"
        fields = listed([field for field in "TEB" if field in "".join(spectra)])
        return f"the {fields} modes at l = {low} to {high}, {where}"


def route_of(job: Job) -> str:
    """In words, how a job comes from its inputs to its likelihood."""
    plan = job.plan
    if plan.from_product:
        return f"from the product {job.options.product}, form: {plan.form}"
    steps = [f"Nside {plan.measurement.nside}"]
    steps += [f"foregrounds cleaned by {s.method}" for s in plan.steps if isinstance(s, Clean)]
    steps += ["cross-spectra"] * plan.cross
    return ", ".join([*steps, f"route: {plan.measurement.routes[0]}", f"form: {plan.form}"])
