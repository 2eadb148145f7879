"""The best fit of a Cobaya model to this package's likelihoods, before its chain begins.

It counts the priors, and no other package's likelihood. A quick theory is simply called. A slow one
is made linear in its parameters, which takes a call for each, until that agrees with it at the best
fit. That is the method of Levenberg and Marquardt.
"""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import EclipseError
from ..forms.peak import LogDensity, Peak, find_peak, ridge, scan
from ..forms.posteriors import Posteriors
from ..sky.model import NEUTRAL

if TYPE_CHECKING:
    from .base import QMLLikelihood

Blocks = Sequence["QMLLikelihood"]
Inputs = Mapping[str, float]
# What the theory gives each block that has one.
Spectra = dict["QMLLikelihood", np.ndarray]

# A fit takes some hundred values of ln L, so a theory that needs more seconds than this for each is
# made linear.
SLOW_THEORY_SECONDS = 0.1
# Its slopes are taken over this share of each prior's range. A first step of the fit is held to
# about the second share, so that a parameter which the data hardly see stays where the line holds.
_SLOPE_STEP, _FIRST_REACH = 0.01, 0.15
# The fit has converged once that restraint costs less than this in ln L, which is 1 sigma, and the
# line errs by less than the second value. Each round allows that much more, for the theory's noise.
_MOST_RESTRAINT, _TOLERANCE, _MOST_ROUNDS = 0.5, 0.05, 8
# A prior with no end is searched over this share of its mass, which is 5 sigma of a Gaussian.
_SEARCHED_MASS = 1 - 1e-6
# So many points are drawn, if the first has no finite posterior. Each can cost a call to CAMB.
_MOST_DRAWS = 10
# The posterior of r is scanned until no step holds more than this share of it. Its limits are then
# good to 1%.
_SHARE = 0.08
# With no model, r has a flat prior up to here, which is far above any credible value.
_LARGEST_R = 10.0


@dataclass(frozen=True)
class Fitted:
    """The peak of a posterior, in the sampled parameters that have these `names`.

    Attributes
    ----------
    inputs
        Gives the parameters that the likelihoods and theories take at a point.
    spectra
        Gives those of the theory at a point, or of its line if it is slow.
    rough
        A quicker function that is like `logp`, where that is slow.
    """

    names: list[str]
    bounds: np.ndarray
    logp: LogDensity
    peak: Peak
    inputs: Callable[[np.ndarray], Inputs]
    spectra: Callable[[np.ndarray], Spectra]
    rough: LogDensity | None = None

    @classmethod
    def in_r(cls, loglike: Callable[[Inputs], float]) -> "Fitted | None":
        """For a likelihood that is in no model. None if it is nowhere finite."""
        bounds = np.array([[0, _LARGEST_R]])

        def inputs(point: np.ndarray) -> Inputs:
            return {"r": point[0]}

        def logp(point: np.ndarray) -> float:
            return loglike(inputs(point))

        start = next((r for r in bounds.T if np.isfinite(logp(r))), None)
        if start is None:
            return None
        return cls(["r"], bounds, logp, find_peak(logp, start, bounds), inputs, lambda point: {})

    @cached_property
    def index_of_r(self) -> int | None:
        """The position of r, or of the one parameter of which r is a function."""
        r, steps = self.inputs(self.peak.point).get("r"), np.eye(len(self.names), dtype=bool)
        ends = (np.where(step, end, self.peak.point) for step in steps for end in self.bounds.T)
        moving = {i // 2 for i, point in enumerate(ends) if self.inputs(point).get("r") != r}
        return moving.pop() if len(moving) == 1 else None

    @cached_property
    def marginal_of_r(self) -> tuple[Posteriors, Callable[[float], np.ndarray]]:
        """The posterior of the parameter `index_of_r`, and the point at each of its values."""
        i = self.index_of_r
        assert i is not None
        point_at = ridge(self.rough or self.logp, self.peak, i, self.bounds)
        nodes = self.peak.nodes(i, self.bounds)
        return scan(lambda value: self.logp(point_at(value)), nodes, _SHARE)[2], point_at


def searched_bounds(prior: Any) -> np.ndarray:
    """The (parameters, 2) ends of the priors, which are finite even where a prior has none."""
    ends = prior.bounds().reshape(-1, 2)
    searched = prior.bounds(confidence=_SEARCHED_MASS).reshape(ends.shape)
    return np.where(np.isfinite(ends), ends, searched)


def _first_value(reference: Any, prior: Any, usual: float) -> float:
    """The middle of a parameter's `ref`; or else its `usual` value; or the middle of its prior."""
    if hasattr(reference, "median"):
        return float(reference.median())
    if not np.isnan(reference):
        return float(reference)
    return usual if prior.pdf(usual) > 0 else float(prior.median())


class ModelFit:
    """Fits a model to some of its `blocks`. Every component must have its provider."""

    def __init__(self, model: Any, blocks: Blocks) -> None:
        self._model, prior = model, model.prior
        self._with_theory = [block for block in blocks if not block._of_r]
        self._blocks, self._bounds = blocks, searched_bounds(prior)
        self._reached = [set(model.sampled_dependence[name]) for name in prior.params]
        # Which parameters reach a block through a theory.
        elsewhere = np.array(
            [not reached or bool(reached - set(blocks)) for reached in self._reached], bool
        )
        self._of_theory = self._varied(self._with_theory) & elsewhere
        roles = (pair for block in blocks for pair in block._binding.roles.items())
        usual = {"r": 0.0} | {name: NEUTRAL[role] for role, name in roles}
        each = zip(prior.params, prior.ref_pdf, prior.pdf, strict=True)
        middle = [_first_value(ref, pdf, usual.get(name, np.nan)) for name, ref, pdf in each]
        self._point = np.clip(middle, *self._bounds.T)
        self._last: tuple[bytes, Spectra | None] = b"?", None
        self._line: Callable[[Inputs], Spectra] | None = None
        # What a call of the theory takes, once that is known.
        self.theory_seconds: float | None = None

    @property
    def is_slow(self) -> bool:
        return (self.theory_seconds or 0.0) > SLOW_THEORY_SECONDS

    def _inputs(self, point: np.ndarray) -> Inputs:
        return dict(self._model.parameterization.to_input(point))

    def _varied(self, blocks: Blocks) -> np.ndarray:
        """Which of the sampled parameters reach any of these blocks.

        Cobaya lists no component for one that a theory asks for only in `must_provide`.
        """
        with_theory = bool(set(blocks) & set(self._with_theory))
        found = [
            bool(reached & set(blocks)) if reached else with_theory for reached in self._reached
        ]
        return np.array(found, bool)

    def spectra(self, point: np.ndarray) -> Spectra | None:
        """Those of the theory itself, or None where it fails."""
        if not self._with_theory:
            return {}
        key = point[self._of_theory].tobytes()
        if key != self._last[0]:
            with ExitStack() as idling:
                for block in self._blocks:
                    idling.enter_context(block._idle())
                works = np.isfinite(self._model.loglikes(point, return_derived=False)).any()
            self._last = (
                key,
                {block: block._theory() for block in self._with_theory} if works else None,
            )
        return self._last[1]

    def loglike(
        self, blocks: Blocks, point: np.ndarray, linear: bool = False, rough: bool = False
    ) -> float:
        """The sum of some blocks' ln L, through the theory or through its line."""
        inputs = self._inputs(point)
        spectra = self._line(inputs) if linear and self._line else self.spectra(point)
        if spectra is None:
            return -np.inf
        return sum(block._logp(block._own(inputs), spectra.get(block), rough) for block in blocks)

    def _logpost(
        self, blocks: Blocks, point: np.ndarray, linear: bool = False, rough: bool = False
    ) -> float:
        logprior = float(self._model.prior.logp(point))
        total = (
            logprior + self.loglike(blocks, point, linear, rough) if logprior > -np.inf else -np.inf
        )
        return total if np.isfinite(total) else -np.inf

    def _linearise(self) -> None:
        """About the present point, in the theory's own parameters. Also finds if it is slow."""
        point, (low, high) = self._point, self._bounds.T
        inputs, base = self._inputs(point), self.spectra(point)
        steps = np.diag(_SLOPE_STEP * (high - low) * np.where(point < (low + high) / 2, 1, -1))
        started = time.perf_counter()
        moved = [(point + step, self.spectra(point + step)) for step in steps[self._of_theory]]
        if self.theory_seconds is None:
            self.theory_seconds = (time.perf_counter() - started) / max(len(moved), 1)
        good = [(self._inputs(other), found) for other, found in moved if found]
        if not self.is_slow or base is None:
            return
        names = [p for p in inputs if any(abs(other[p] - inputs[p]) > 0 for other, _ in good)]
        names = [name for name in names if name in self._model.input_params]
        changes = np.array([[other[p] - inputs[p] for p in names] for other, _ in good])
        scale = np.abs(changes).max(axis=0, initial=0)
        to_steps = np.linalg.pinv(changes.reshape(len(good), len(names)) / scale)
        slopes = {
            block: np.array([found[block] - base[block] for _, found in good]) for block in base
        }

        def line(given: Inputs) -> Spectra:
            shares = np.array([given[p] - inputs[p] for p in names]) / scale @ to_steps
            return {block: base[block] + np.tensordot(shares, slopes[block], 1) for block in base}

        self._line = line

    def _find_start(self) -> None:
        prior, random = self._model.prior, np.random.default_rng(0)
        for _ in range(_MOST_DRAWS):
            if self._logpost(self._blocks, self._point) > -np.inf:
                return self._linearise()
            self._point = prior.reference(_MOST_DRAWS**3, warn_if_no_ref=False, random_state=random)
        raise EclipseError("no point with a finite posterior was found")

    def _fitted(self, blocks: Blocks, reach: float) -> tuple[Fitted, float]:
        """One fit from the present point, and what the restraint of a line costs there."""
        varied, origin = self._varied(blocks), self._point
        bounds, start = self._bounds[varied], origin[varied]

        def whole(values: np.ndarray) -> np.ndarray:
            point = origin.copy()
            point[varied] = values
            return point

        def logp(values: np.ndarray, rough: bool = False) -> float:
            return self._logpost(blocks, whole(values), True, rough)

        names = [
            name
            for name, is_varied in zip(self._model.prior.params, varied, strict=True)
            if is_varied
        ]
        line = self._line

        def inputs(values: np.ndarray) -> Inputs:
            return self._inputs(whole(values))

        def spectra(values: np.ndarray) -> Spectra:
            return line(inputs(values)) if line else self.spectra(whole(values)) or {}

        found = Fitted(names, bounds, logp, Peak(start, 0 * start), inputs, spectra)
        restrained = self._of_theory[varied] & bool(self._line)
        if (i := found.index_of_r) is not None:
            restrained[i] = False  # the spectra are all but linear in r

        def restraint(values: np.ndarray) -> float:
            steps = (values - start) / (reach * np.ptp(bounds, axis=1))
            return 0.5 * float((steps[restrained] ** 2).sum())

        def held(values: np.ndarray, rough: bool = False) -> float:
            return logp(values, rough) - restraint(values)

        has_rough = any(block._ready().rough for block in blocks)
        peak = find_peak(held, start, bounds, partial(held, rough=True) if has_rough else None)
        rough = partial(logp, rough=True) if has_rough else None
        return replace(found, peak=peak, rough=rough), restraint(peak.point)

    def fit(self, blocks: Blocks) -> Fitted:
        """Raises EclipseError if it finds no peak, and whatever the model's components raise."""
        if self.theory_seconds is None:
            self._find_start()
        reach = _FIRST_REACH
        for count in range(1, _MOST_ROUNDS + 1):
            found, restraint = self._fitted(blocks, reach)
            point = self._point.copy()
            point[self._varied(blocks)] = found.peak.point
            true = self._logpost(blocks, point)
            error = abs(true - found.logp(found.peak.point))
            if error < count * _TOLERANCE and restraint < _MOST_RESTRAINT:
                return found
            if true > self._logpost(blocks, self._point, linear=True):
                self._point = point
                self._linearise()
            else:
                reach /= 4
        raise EclipseError("the fit through its slow theory did not converge")
