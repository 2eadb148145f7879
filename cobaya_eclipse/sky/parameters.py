"""Which of a run's parameters are one block's nuisance parameters."""

from collections.abc import Collection, Mapping
from typing import Any

from .model import NEUTRAL

# Planck's likelihoods divide the theory by the square of this parameter.
PLANCK_CALIBRATION = "A_planck"

# From A_lens, calibration and pol_angle to a parameter's name or a fixed value.
Roles = dict[str, str | float]


def declared_in(block: Mapping[str, Any]) -> list[str]:
    """The nuisance parameters that a likelihood block lists as its own."""
    if block.get("own_params") is not None:
        return list(block["own_params"])
    listed: set[str] = set()
    for key in ("params", "input_params"):
        names = block.get(key)
        listed |= set(names) if isinstance(names, Mapping | list | tuple) else set()
    return sorted(listed & {*NEUTRAL, PLANCK_CALIBRATION})


def claimed_by(block: Mapping[str, Any]) -> set[str]:
    """The parameters that another block takes only if it names them too."""
    named = block.get("nuisance")
    values = named.values() if isinstance(named, Mapping) else []
    return {*declared_in(block), *(value for value in values if isinstance(value, str))}


def roles_of(
    named: Mapping[str, Any] | None, own: Collection[str], claimed: Collection[str] = ()
) -> Roles:
    """`named` is the option `nuisance`. The rest go by their own names, unless `claimed`."""
    used = set((named or {}).values())
    roles: dict[str, Any] = {
        role: role for role in NEUTRAL if role not in used and (role in own or role not in claimed)
    }
    if PLANCK_CALIBRATION in own and not {"calibration"} & set(own):
        roles["calibration"] = PLANCK_CALIBRATION
    return {
        role: source for role, source in (roles | dict(named or {})).items() if source is not None
    }


def values_of(roles: Roles, parameters: Mapping[str, float]) -> dict[str, float]:
    """The value of each role that is a number, or whose parameter is given."""
    values = {}
    for role, source in roles.items():
        if not isinstance(source, str):
            values[role] = source
        elif source in parameters:
            inverse = role == "calibration" and source == PLANCK_CALIBRATION
            values[role] = 1 / parameters[source] if inverse else parameters[source]
    return values
