"""Where a chain starts, and the size of its first steps.

The posterior of r is often a hundred times narrower than its prior. A chain that starts from the
prior learns its steps on the way down, and then sticks. So each parameter with no `ref` starts near
the best fit. With no `proposal`, Cobaya takes its first steps from the variance of that reference.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..forms.peak import profiled
from .model_fit import Fitted

# The reference is this many times as wide as the posterior. Cobaya's first steps are half as wide
# as the reference, and R - 1 wants its chains to start apart.
_SPREAD = 2.0
# Steps of more than so many widths are rejected so often that a chain may stick before it has
# learnt better ones.
_WIDEST_PROPOSAL = 4.0
# So may a chain that starts where ln p is this far below its peak, which is 5 sigma of a Gaussian.
_DEEPEST_START = 12.5


class _PointReference(float):
    """A `ref` that is one number, with a variance from which Cobaya can take its first steps."""

    variance = 0.0

    def var(self) -> float:
        return self.variance


@dataclass(frozen=True)
class Start:
    """One parameter's best fit and width, and any advice on what the user wrote for it."""

    best: float
    width: float
    advice: str | None


def _is_far(fitted: Fitted, i: int, value: float) -> bool:
    """Whether the posterior is negligible at this value of a parameter, whatever the others are."""
    logp = fitted.rough or fitted.logp
    point = profiled(logp, fitted.peak, i, value, fitted.bounds)
    return logp(point) < logp(fitted.peak.point) - _DEEPEST_START


def _advice(fitted: Fitted, i: int, reference: Any, proposal: float | None) -> str | None:
    name, best, width = fitted.names[i], fitted.peak.point[i], fitted.peak.widths[i]
    faults, is_pdf = {}, hasattr(reference, "ppf")
    starts = reference.ppf([0.1, 0.9]) if is_pdf else [] if np.isnan(reference) else [reference]
    if any(_is_far(fitted, i, value) for value in starts):
        faults["ref"] = "starts it far from there"
    if proposal and proposal > _WIDEST_PROPOSAL * width:
        faults["proposal"] = f"is {proposal / width:.0f} times that width"
    elif not proposal and is_pdf and reference.std() / _SPREAD > _WIDEST_PROPOSAL * width:
        faults.setdefault("ref", "gives it steps that are far too wide")
    if not faults:
        return None
    digits = max(int(np.log10(max(abs(best), width) / width)), 0) + 2
    better = {"ref": f"{best:.{digits}g}", "proposal": f"{width:.2g}"}
    return (
        f"An mcmc chain may get stuck: {name} peaks at {better['ref']} with a width of "
        + f"{width:.2g}, and "
        + " and ".join(f"its `{key}` {fault}" for key, fault in faults.items())
        + f". Remove {' and '.join(f'`{key}`' for key in faults)}, or write "
        + ", ".join(f"{key}: {better[key]}" for key in faults)
        + "."
    )


def starts_of(model: Any, fitted: Fitted) -> dict[str, Start]:
    """For each parameter of a fit."""
    references = dict(zip(model.prior.params, model.prior.ref_pdf, strict=True))
    proposals, peak = model.parameterization.get_sampled_params_proposals(), fitted.peak
    return {
        name: Start(
            float(peak.point[i]),
            float(peak.widths[i]),
            _advice(fitted, i, references[name], proposals.get(name)),
        )
        for i, name in enumerate(fitted.names)
    }


def set_starts(model: Any, starts: dict[str, Start]) -> None:
    """A reference that the user gave is kept."""
    prior, proposals = model.prior, model.parameterization.get_sampled_params_proposals()
    for name, start in starts.items():
        i, spread = prior.params.index(name), _SPREAD * start.width
        if hasattr(given := prior.ref_pdf[i], "rvs"):
            continue
        if np.isnan(given):
            a, b = (prior.bounds()[i] - start.best) / spread
            normal = {"dist": "truncnorm", "a": a, "b": b, "loc": start.best, "scale": spread}
            prior.set_reference({name: normal})
        elif not proposals.get(name):
            prior.ref_pdf[i] = point = _PointReference(given)
            point.variance = spread**2
