"""One option: its check, default and help, and the type that it has as an attribute."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Generic, Self, TypedDict, TypeVar, Unpack, cast, overload

from .checks import Check

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Values:
    """Checked values by name. A subclass lists an `Option` for each, which reads it."""

    values: Mapping[str, object]


@dataclass
class Option(Generic[T]):
    """One option of a likelihood block. Read from a `Values`, it has the type that its check gives.

    Attributes
    ----------
    group
        Set for an option that describes one map. If `map2` sets none of a group's
        options, it takes the whole group from the first map.
    with_product
        Whether it still applies when a saved product stands in for the data.
    later
        Whether it came after the first release. Cobaya would refuse to resume a chain that
        lacks it, so it is compared through `input_hash` instead.
    heads
        The title of the section that begins with this option.
    """

    check: Check[object]
    default: object
    help: str
    group: str | None = None
    with_product: bool = False
    later: bool = False
    heads: str | None = None
    name: str = ""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    @overload
    def __get__(self, holder: None, owner: type) -> Self: ...

    @overload
    def __get__(self, holder: Values, owner: type) -> T: ...

    def __get__(self, holder: Values | None, owner: type) -> Self | T:
        return self if holder is None else cast(T, holder.values[self.name])


class _Traits(TypedDict, total=False):
    group: str
    with_product: bool
    later: bool
    heads: str


def optional(check: Check[T], help: str = "", **traits: Unpack[_Traits]) -> Option[T | None]:
    """An option that is None unless the user sets it."""
    return Option(check, None, help, **traits)


def defaulted(
    check: Check[T], default: object, help: str = "", **traits: Unpack[_Traits]
) -> Option[T]:
    """An option that always has a value."""
    return Option(check, default, help, **traits)


def options_of(table: type[Values]) -> dict[str, Option[object]]:
    """The options that a class lists, in their order."""
    return {name: option for name, option in vars(table).items() if isinstance(option, Option)}
