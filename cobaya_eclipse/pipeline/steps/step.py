"""What every step of a plan has: a name, its settings, its cost, and any rule for the data."""

from dataclasses import asdict, dataclass, field, fields, is_dataclass
from typing import Any, ClassVar, NamedTuple, Self

from ..features import Features
from ..setup import Setup


class StepCost(NamedTuple):
    """A step's work, which does not depend on the speed of the machine.

    Attributes
    ----------
    operations
        The floating-point operations of a matrix product that would take as long.
    bytes
        The memory that it needs.
    serial
        Whether one thread does it all.
    """

    operations: float = 0.0
    bytes: float = 0.0
    serial: bool = False


@dataclass(frozen=True, kw_only=True)
class Step:
    """One step. A subclass adds its settings as fields, which hold plain data.

    Attributes
    ----------
    reason
        Why the job takes it in this way, as a clause.
    rule
        What is left for the data to decide in it, and how, as a sentence.
    features
        Those that it brings to the job.
    """

    name: ClassVar[str]
    reason: str = ""
    rule: str = ""
    cost: StepCost = field(default_factory=StepCost)
    features: Features = field(default_factory=dict)

    @property
    def settings(self) -> dict[str, Any]:
        """Its own fields by name. A field that is a dataclass gives its own."""
        found: dict[str, Any] = {}
        for own in fields(self)[len(fields(Step)) :]:
            value = getattr(self, own.name)
            if own.repr:
                found |= asdict(value) if is_dataclass(value) else {own.name: value}  # type: ignore[arg-type]
        return found

    def record(self) -> dict[str, Any]:
        """The step as plain data, which JSON can hold."""
        cost = {"operations": round(self.cost.operations), "bytes": round(self.cost.bytes)}
        words = {"reason": self.reason, "rule": self.rule}
        return {"name": self.name, "settings": self.settings, **words, **cost}


class MapStep(Step):
    """A step from maps to maps. Every method is collective."""

    def apply(self, setup: Setup) -> Setup:
        """Take the step."""
        raise NotImplementedError

    def foreseen(self, setup: Setup) -> Setup:
        """The masks, beams and noise that it will leave, as far as they are known with no sky."""
        return setup

    def as_taken(self, setup: Setup) -> Self:
        """With what the data have decided, as the set-up that it has left shows that."""
        return self
