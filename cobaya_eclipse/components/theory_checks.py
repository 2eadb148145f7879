"""Settings of Cobaya's camb theory that would make a likelihood silently wrong."""

from collections.abc import Callable
from typing import Any

from ..cosmology import LENSING_LMAX
from ..errors import EclipseError


def check_camb(provider: Any, uses_bb: bool, warn: Callable[[str], None]) -> None:
    theory = provider.requirement_providers.get("Cl")
    if not hasattr(theory, "camb"):
        return
    settings = {**theory.extra_attrs, **theory.extra_args}
    fixed = theory.initial_power_args
    tensors_off = not settings.get("WantTensors") or theory.extra_args.get("WantTensors") is False
    varies = "r" in provider.model.parameterization.sampled_params()
    if tensors_off and (fixed.get("r") or "r" in theory.input_params):
        raise EclipseError(
            "CAMB is given r, but its tensors are off. Put r in the params block and not in "
            "extra_args, and do not set WantTensors: false."
        )
    if tensors_off and varies:
        warn("r is sampled, but CAMB computes no tensors: r does not reach this likelihood.")
    if not uses_bb:
        return
    causes = {
        "lens_potential_accuracy: 0": settings.get("lens_potential_accuracy") == 0,
        f"an lmax below {LENSING_LMAX}": settings["lmax"] < LENSING_LMAX,
        "lensing turned off": settings.get("DoLensing") is False,
        "an AccuracyBoost below 1": settings.get("AccuracyBoost", 1) < 1,
        "linear lensing": theory.extra_args.get("NonLinear")
        in (0, "NonLinear_none", "NonLinear_pk"),
    }
    if found := [cause for cause, present in causes.items() if present]:
        warn(
            f"With {' and '.join(found)}, CAMB's lensed BB is too low (by 7% to 17% in common "
            "cases), which fakes an r of up to 0.005. Remove that setting."
        )
