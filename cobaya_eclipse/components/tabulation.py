"""Whether a table of spectra can serve a Cobaya model, over which ranges, and in whose sigma."""

from collections.abc import Collection
from itertools import product
from typing import Any

import numpy as np
from cobaya import mpi
from cobaya.model import as_requirement_list

from ..files.storage.archive import Arrays
from ..forms.distance import SkyDistance
from ..pipeline.fit.usage import listed
from ..runtime.progress import duration, log
from ..sky.cosmology import CAMB_COLUMNS
from ..sky.table import LIMITS, Distance, Ranges
from ..spectra import from_columns
from .model_fit import searched_bounds
from .running import current_sampler

_SPECTRA = ("Cl", "unlensed_Cl")
# The range of a function of the sampled parameters is that of its values at so many points inside
# the prior, and at the corners of as many parameters as have no more corners than that.
_DRAWS = 256
# A prior with no end is covered this many times as far as a fit searches it, which is 15 sigma of
# a Gaussian. Cobaya's proposals have exponential tails: in yaml_examples/tau_as.yaml so many pass
# 5 sigma that CAMB would take most of the time.
_REACH = 3
# A range is widened by this share, so that rounding does not put its ends outside.
_MARGIN = 1e-9
# The advice on plain CAMB quotes the time of so many steps. It is of the order of what
# benchmarks/tau.py takes to converge.
_USUAL_STEPS = 5000


def input_ranges(model: Any, names: Collection[str]) -> dict[str, tuple[float, float]]:
    """The least and greatest value that the prior gives each of these inputs, or NaN.

    It changes the model's current parameters, so it is not to be called within a sample.
    """
    parameterization, bounds = model.parameterization, searched_bounds(model.prior)
    is_open = np.isinf(model.prior.bounds()).reshape(bounds.shape)
    bounds = bounds + is_open * (_REACH - 1) * (bounds - bounds.mean(axis=1, keepdims=True))
    shares = np.random.default_rng(0).random((_DRAWS, len(bounds)))
    corners = shares.round()
    if 2 ** len(bounds) <= _DRAWS:
        corners = np.array([*product([0.0, 1.0], repeat=len(bounds))])
    values = []
    for share in (*corners, *shares):
        point = (1 - share) * bounds[:, 0] + share * bounds[:, 1]
        try:
            with np.errstate(all="ignore"):
                inputs = parameterization.to_input(point)
            values.append([float(inputs[name]) for name in names])
        except Exception:  # a user's function may fail where another prior keeps the chain away
            values.append([np.nan] * len(names))
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    return dict(zip(names, zip(low.tolist(), high.tolist(), strict=True), strict=True))


def within_limits(ranges: Ranges) -> Ranges:
    """The part of some ranges that a table may cover."""
    covered = {}
    for name in (name for name in LIMITS if name in ranges):
        low, high = np.clip(ranges[name], *LIMITS[name]).tolist()
        covered[name] = low - _MARGIN * (high - low), high + _MARGIN * (high - low)
    return covered


def obstacle(model: Any, theory: Any, blocks: Collection[Any], varied: Ranges) -> str | None:
    """Why no table can stand in for a theory's spectra, which these ClLikelihood `blocks` take."""
    if others := sorted(set(varied) - set(LIMITS)):
        return f"it serves {', '.join(LIMITS)} and r, and {others[0]} varies too"
    for name, (low, high) in within_limits(varied).items():
        if not low < high:
            return f"it serves {name} only from {LIMITS[name][0]:g} to {LIMITS[name][1]:g}"
    for component in model.components:
        needs = as_requirement_list(component.get_requirements() or [])
        if component not in blocks and any(need.name in _SPECTRA for need in needs):
            return f"{component.get_name()} takes the spectra too, and its accuracy is not known"
    ours = [need for block in blocks for need in as_requirement_list(block.get_requirements())]
    asked = model.requested().get(repr(theory), [])
    if not blocks or any(need.name in _SPECTRA and need not in ours for need in asked):
        return "the spectra are not for ClLikelihood alone, and no other accuracy is known"
    return None


def distance_for(blocks: Collection[Any], r_range: tuple[float, float]) -> Distance:
    """In the joint sigma of some ClLikelihood blocks, at the worse end of a range of r."""
    distances = [SkyDistance(block._ready().recipe) for block in blocks]

    # A negative r can cancel the noise, where sigma vanishes, and so does the posterior. An r that
    # another theory works out has no known range.
    low, high = r_range if np.isfinite(r_range).all() else (0.0, 1.0)
    ends = {max(low, 0.0), max(-low, high)}

    def sky(spectra: Arrays, r: float) -> np.ndarray:
        dl = spectra["lensed_scalar"] + r * spectra["tensor"]
        return from_columns(dict(zip(CAMB_COLUMNS, dl.T, strict=True)), len(dl))

    def distance(found: Arrays, true: Arrays) -> float:
        skies = ((sky(found, r), sky(true, r)) for r in ends)
        return float(
            np.max([np.linalg.norm([of_block(*pair) for of_block in distances]) for pair in skies])
        )

    return distance


def will_sample() -> bool:
    """Whether this process is known to be in a run of many samples. The first rank is to ask."""
    if sampler := current_sampler():
        return sampler != "evaluate"
    return mpi.process_state is not None  # Cobaya sets it for a run on several ranks


def advise_on_camb(
    model: Any, blocks: Collection[Any], theory_seconds: float, own_seconds: float
) -> None:
    """Say what TensorTemplates would save, where it could stand in for Cobaya's `camb`."""
    theory = model.provider.requirement_providers.get("Cl")
    if not hasattr(theory, "camb"):
        return
    names = [name for part in model.theory.values() for name in part.input_params]
    varied = {name: ends for name, ends in input_ranges(model, names).items() if ends[0] != ends[1]}
    slow = {name: ends for name, ends in varied.items() if name != "r"}
    if varied and not obstacle(model, theory, blocks, slow):
        log.info(
            "CAMB takes %s for each step in %s. The theory cobaya_eclipse.TensorTemplates "
            "interpolates it, with nt not tied to r, and would cut %d steps from %s to about %s.",
            *(duration(theory_seconds), listed([*varied]), _USUAL_STEPS),
            duration(_USUAL_STEPS * (theory_seconds + own_seconds)),
            duration(_USUAL_STEPS * own_seconds),
        )
