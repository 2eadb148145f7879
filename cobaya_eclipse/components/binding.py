"""A likelihood's nuisance parameters in a Cobaya model. Each must act, or be refused."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..errors import EclipseError
from ..forms.selection import Selection
from ..options.checks import checked, number
from ..runtime.progress import log
from ..sky.parameters import PLANCK_CALIBRATION, Roles, values_of


@dataclass(frozen=True)
class Binding:
    """The roles that act. `free` are those whose parameter changes from sample to sample."""

    roles: Roles
    fixed: dict[str, float]
    free: tuple[str, ...]

    @classmethod
    def of(cls, roles: Roles, constants: Mapping[str, float]) -> "Binding":
        for name in (
            source for source in roles.values() if isinstance(source, str) and source in constants
        ):
            value = checked(name, constants[name], number(-1e6, 1e6))
            if name == roles.get("calibration") and not value:
                raise EclipseError(f"{name} is 0, which leaves no sky. The neutral value is 1.")
        fixed = values_of(roles, constants)
        return cls(roles, fixed, tuple(role for role in roles if role not in fixed))


def acting(roles: Roles, selection: Selection, residual: bool) -> Roles:
    """The roles that can change a selected spectrum."""
    polarised = set(selection.spectra) - {"TT"}
    turned = "pol_angle" in roles and polarised & {"EE", "EB"}
    acts = {"calibration": True, "pol_angle": polarised, "A_lens": "BB" in polarised or turned}
    return {role: source for role, source in roles.items() if acts.get(role, residual)}


def check_idle(idle: list[str], constants: Mapping[str, float], used_elsewhere: set[str]) -> None:
    """For parameters that reach a likelihood, and do nothing in it."""
    for name in idle:
        if name in used_elsewhere:
            log.info("%s acts on another component, and not on this likelihood.", name)
        elif name in constants:
            log.warning("%s does nothing in this likelihood.", name)
        else:
            raise EclipseError(
                f"The parameter {name} is sampled, but changes none of this likelihood's spectra. "
                "Remove it, or select spectra that it acts on, or say which of A_lens, "
                f"calibration and pol_angle it is, as in nuisance: {{calibration: {name}}}."
            )


def check_named(named: Mapping[str, Any] | None, given: list[str]) -> None:
    for role, name in (named or {}).items():
        if isinstance(name, str) and name not in given:
            raise EclipseError(
                f"nuisance names {name} as {role}, but no such parameter reaches this "
                "likelihood. Add it to `params`, and to `input_params` if you give that."
            )


def describe(binding: Binding) -> None:
    for role, source in binding.roles.items():
        if source == PLANCK_CALIBRATION and role == "calibration":
            log.info("%s divides the spectra by its square, as in Planck's likelihoods.", source)
        elif source != role:
            log.info("Nuisance parameter %s: %s.", role, source)
