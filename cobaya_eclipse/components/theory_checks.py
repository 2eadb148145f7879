"""Settings of a theory that would make a likelihood silently wrong."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import EclipseError
from ..files.storage.archive import Arrays
from ..runtime.doubts import doubt
from ..runtime.progress import log
from ..sky.cosmology import LENSING_LMAX

# With less, CLASS's lensed BB is up to 17% low at the largest scales.
CLASS_LMAX = 3500


def check_camb(theory: Any, model: Any, uses_bb: bool) -> None:
    if not hasattr(theory, "camb"):
        return
    settings = {**theory.extra_attrs, **theory.extra_args}
    fixed = theory.initial_power_args
    tensors_off = not settings.get("WantTensors") or theory.extra_args.get("WantTensors") is False
    varies = "r" in model.parameterization.sampled_params()
    if tensors_off and (fixed.get("r") or "r" in theory.input_params):
        raise EclipseError(
            "CAMB is given r, but its tensors are off. Put r in the params block and not in "
            "extra_args, and do not set WantTensors: false."
        )
    if tensors_off and varies:
        doubt("r is sampled, but CAMB computes no tensors: r does not reach this likelihood.")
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
        doubt(
            "With %s, CAMB's lensed BB is too low (by 7%% to 17%% in common cases), which fakes "
            "an r of up to 0.005. Remove that setting.",
            " and ".join(found),
        )


def sharpen_class(theory: Any) -> None:
    """Give Cobaya's classy the settings that lensed BB needs."""
    if not hasattr(theory, "classy"):
        return
    settings = theory.extra_args
    before = dict(settings)
    settings.setdefault("accurate_lensing", 1)
    settings["l_max_scalars"] = max(settings.get("l_max_scalars", 0), CLASS_LMAX)
    if settings != before:
        log.info(
            "classy now runs with accurate_lensing: %s and l_max_scalars: %d, which lensed BB "
            "needs at low l.",
            settings["accurate_lensing"],
            settings["l_max_scalars"],
        )
    if str(settings["accurate_lensing"]).lower() in ("0", "no", "false"):
        doubt("With accurate_lensing off, CLASS's lensed BB is too low. Set it to 1.")


def tau_of(provider: Any) -> float | None:
    """The optical depth of the current sample, if the model has it under CAMB's or CLASS's name."""
    fixed = getattr(provider.requirement_providers.get("Cl"), "extra_args", None) or {}
    given = {**fixed, **provider.params}
    return next((float(given[name]) for name in ("tau", "tau_reio") if name in given), None)


def check_lensing(spectra: Mapping[str, Any], own: Arrays, more_tau: float) -> None:
    """Compare a theory's lensed BB with ours, allowing for its tensors and its cosmology.

    Its optical depth exceeds ours by `more_tau`.
    """
    bb, ee = (np.asarray(spectra.get(name, []), float) for name in ("bb", "ee"))
    lensed, tensor = own["lensed_scalar"], own["tensor"][:, 2]
    end = min(len(bb), 300)
    ell = np.arange(max(end // 3, 2), end)  # a model may have B modes of its own on larger scales
    if len(ell) < 8 or not np.isfinite(bb[ell]).all():
        return
    # Lensed BB goes as the small-scale EE times the lensing potential. Both follow A_s, but only EE
    # is damped by exp(-2 tau). So EE and tau show how far the sample's cosmology is from ours.
    high = np.arange(300, min(len(ee), 1400))
    ratio = ee[high] / lensed[high, 1] if len(high) > 100 else np.ones(1)
    expected = lensed[ell, 2] * ratio.mean() ** 2 * np.exp(2 * more_tau * (len(ratio) > 1))
    margin = 0.04 + 0.7 * abs(ratio.mean() - 1) + 2 * ratio.std() + 0.1 * (len(ratio) == 1)
    shapes = np.column_stack([expected, tensor[ell]])
    weight = 1 / np.sqrt(ell) / np.maximum(np.abs(bb[ell]), expected)
    share, r = np.linalg.lstsq(shapes * weight[:, None], bb[ell] * weight, rcond=None)[0]
    if abs(share - 1) > margin + 0.3 * abs(r):
        doubt(
            "The theory's lensed BB is %.2f times what its E modes lead us to expect. A tenth "
            "too little fakes an r of 0.003. Unless your model intends this, raise the theory's "
            "lensing accuracy and its highest multipole, and turn non-linear lensing on.",
            share,
        )
