"""CAMB's spectra as a polynomial in tau, ln A_s, n_s and n_t, to an accuracy that is checked.

What is known in closed form is divided out first: the amplitude, the damping by exp(-2 tau), and
roughly the tilts. The polynomial for the rest gains terms for as long as they matter. It is then
held against CAMB at points that are not its nodes, and grows further if it fails there.

The reionisation bump grows as tau^2, so an error that is slight at a high tau would swamp it at a
low one. A wide range of tau is therefore cut into pieces, each with a polynomial of its own.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ..errors import EclipseError
from ..files.storage.archive import Arrays
from ..files.storage.cache import Cache
from ..runtime.progress import Advance, log, stage
from .camb_runs import CambRuns
from .cosmology import camb_key
from .sparse_grid import Degrees, Polynomial, following, node_of

Ranges = Mapping[str, tuple[float, float]]
# In the data's sigma, how far the first of two sets of CAMB's spectra lies from the second.
Distance = Callable[[Arrays, Arrays], float]

# The parameters that a table serves, and how far at most. The first three hold the priors of
# Cobaya's Planck preset. Outside them CAMB soon fails, or its spectra are no longer smooth.
LIMITS = {"tau": (0.01, 0.8), "As": (4e-10, 6e-9), "ns": (0.8, 1.2), "nt": (-3.0, 6.0)}
# In sigma. It is about the error of a chain's own means at Cobaya's default R - 1.
TOLERANCE = 0.05
# What no likelihood reads is still given out. So these relative errors count as much as TOLERANCE:
# of any scalar auto-spectrum at any l, and of a derived parameter. The second is TOLERANCE for a
# parameter that is measured to 0.4%.
_SPECTRUM_TOLERANCE, _DERIVED_TOLERANCE = 0.01, 2e-4
# A term's effect is tried at so many points, which costs no call of CAMB. The last check takes
# the one at which the latest terms count most, and as many others as there are parameters beyond
# the first, or one.
_PROBES = 24
# The ends of a piece in tau have at most this ratio, so the bump's height spans a factor of 20.
_WIDEST_PIECE = 4.5
# A piece is left to CAMB if it would take more calls than the first of these, or a higher degree
# than the second. They only bound the time lost.
_MOST_CALLS, _HIGHEST_DEGREE = 250, 30
# Nor are terms followed that are this many times smaller than TOLERANCE.
_FINEST = 64
# For the progress bar: roughly how many calls each parameter adds to a piece.
_USUAL_CALLS = {"tau": 12, "As": 5, "ns": 12, "nt": 12}
# The multipole at which CAMB's pivot of 0.05 / Mpc appears.
_PIVOT_ELL = 700.0
_PARTS = ("unlensed_scalar", "lensing", "tensor")


def _scales(params: Mapping[str, float], multipoles: int) -> np.ndarray:
    """The factors in closed form, as (multipoles, columns): four for each of _PARTS, and pp's."""
    amplitude, k = params.get("As", 1.0), np.maximum(np.arange(multipoles), 1) / _PIVOT_ELL
    damped = amplitude * np.exp(-2 * params.get("tau", 0.0))
    scales = np.empty((multipoles, 4))
    scales[:, 0] = damped * k ** (params.get("ns", 1.0) - 1)
    scales[:, 1] = damped * amplitude
    scales[:, 2] = damped * k ** params.get("nt", 0.0)
    scales[:, 3] = amplitude
    return scales.repeat([4, 4, 4, 1], axis=1)


def _packed(found: Arrays, params: Mapping[str, float]) -> np.ndarray:
    """The values that are interpolated."""
    found = found | {"lensing": found["lensed_scalar"] - found["unlensed_scalar"]}
    columns = np.column_stack([found[name] for name in (*_PARTS, "pp")])
    scaled = columns / _scales(params, len(columns))
    return np.concatenate([scaled.ravel(), [found["TCMB"]], found["derived"]])


def _unpacked(values: np.ndarray, params: Mapping[str, float], multipoles: int) -> Arrays:
    scales = _scales(params, multipoles)
    columns = values[: scales.size].reshape(scales.shape) * scales
    unlensed, lensing, tensor, pp = np.split(columns, [4, 8, 12], axis=1)
    spectra = {"unlensed_scalar": unlensed, "lensed_scalar": unlensed + lensing, "tensor": tensor}
    rest = values[scales.size :]
    return spectra | {"pp": pp[:, 0], "TCMB": rest[0], "derived": rest[1:]}


def _along_axis(name: str, value: float) -> float:
    return float(np.log(value)) if name == "As" else value


def _params_at(ranges: Ranges, point: np.ndarray) -> dict[str, float]:
    """From a point of the cube [-1, 1]^d."""
    shares = dict(zip(ranges, ((point + 1) / 2).tolist(), strict=True))
    return {
        name: low * (high / low) ** shares[name]
        if name == "As"
        else low * (1 - shares[name]) + high * shares[name]
        for name, (low, high) in ranges.items()
    }


@dataclass(frozen=True)
class Piece:
    """Gives what `CambRuns` does, within some `ranges`.

    `error` is the largest that its check found, in sigma.
    """

    ranges: Ranges
    multipoles: int
    polynomial: Polynomial
    error: float = np.inf

    def holds(self, params: Mapping[str, float]) -> bool:
        return all(low <= params[name] <= high for name, (low, high) in self.ranges.items())

    def __call__(self, params: Mapping[str, float]) -> Arrays:
        own = {name: params[name] for name in self.ranges}
        values, low, high = np.array(
            [[_along_axis(name, x) for x in (own[name], *self.ranges[name])] for name in own]
        ).T
        point = 2 * (values - low) / (high - low) - 1
        return _unpacked(self.polynomial(point), own, self.multipoles)


def _relative(found: np.ndarray, true: np.ndarray) -> float:
    gaps = np.abs(np.subtract(found, true))
    return float(np.divide(gaps, np.abs(true), out=0 * gaps, where=true != 0).max(initial=0))


def _error(found: Arrays, true: Arrays, distance: Distance) -> float:
    """In sigma, or in what counts as that for the values that the data do not see."""
    autos = [(found[name][2:, :3], true[name][2:, :3]) for name in ("lensed_scalar", _PARTS[0])]
    spectra = max(_relative(*pair) for pair in (*autos, (found["pp"][2:], true["pp"][2:])))
    derived = _relative(found["derived"], np.asarray(true["derived"]))
    unseen = TOLERANCE * max(spectra / _SPECTRUM_TOLERANCE, derived / _DERIVED_TOLERANCE)
    return float(np.nan_to_num(np.maximum(distance(found, true), unseen), nan=np.inf))


class _Builder:
    """A piece as it grows. Each run of CAMB is cached by itself, so a finer table reuses it."""

    def __init__(
        self, camb: CambRuns, ranges: Ranges, distance: Distance, cache: Cache, advance: Advance
    ) -> None:
        from scipy.stats import qmc  # slow to import

        self._camb, self._ranges, self._distance = camb, ranges, distance
        self._cache, self._advance = cache, advance
        # They crowd towards the faces of the cube, where a polynomial errs most. No coordinate of
        # theirs is a node's.
        points = np.cos(np.pi * qmc.Halton(len(ranges), seed=0).random(_PROBES))
        self._probes = [_params_at(ranges, point) for point in points]
        first = (0,) * len(ranges)
        found = self._exact(params := _params_at(ranges, node_of(first)))
        polynomial = Polynomial(np.array([first]), _packed(found, params)[None])
        self._piece = Piece(ranges, len(found["pp"]), polynomial)
        self._probed = [self._piece(probe) for probe in self._probes]
        self._checked: dict[int, Arrays] = {}
        # By how many sigma each term has changed the piece at each probe.
        self._effects: dict[Degrees, np.ndarray] = {first: np.full(_PROBES, np.inf)}

    def _exact(self, params: Mapping[str, float]) -> Arrays:
        camb = self._camb

        def compute() -> Arrays:
            try:
                found = camb(params)
                if not all(np.isfinite(values).all() for values in found.values()):
                    raise ValueError("its spectra are not finite")
            except Exception as error:  # CAMB raises many kinds
                raise EclipseError(f"CAMB fails at {params} ({error})") from None
            return found

        key = camb_key({**camb.fixed, **params}, f"node to l = {camb.lmax} with {camb.derived}")
        self._advance(1)
        return self._cache.fetch("camb", lambda: key, compute, quiet=True) if key else compute()

    def _add(self, term: Degrees) -> None:
        if len(self._effects) >= _MOST_CALLS or max(term) > _HIGHEST_DEGREE:
            raise EclipseError(f"{len(self._effects)} nodes do not reach {TOLERANCE} sigma")
        params = _params_at(self._ranges, node_of(term))
        polynomial = self._piece.polynomial.with_node(term, _packed(self._exact(params), params))
        self._piece = replace(self._piece, polynomial=polynomial)
        before, self._probed = self._probed, [self._piece(probe) for probe in self._probes]
        pairs = zip(before, self._probed, strict=True)
        self._effects[term] = np.array([_error(*pair, self._distance) for pair in pairs])

    def _grow(self, least: float) -> None:
        """Add the terms that follow those which changed the piece by more than so many sigma."""
        while True:
            large = {term for term, effects in self._effects.items() if effects.max() > least}
            if not (terms := following(large) - set(self._effects)):
                return
            for term in sorted(terms):
                self._add(term)

    def _check(self, least: float) -> float:
        """The largest error against CAMB, after `_grow` with this value."""
        latest = np.sum(
            [effect for effect in self._effects.values() if effect.max() <= least], axis=0
        )
        others = max(len(self._ranges) - 1, 1)
        errors = []
        for i in (*range(others), others + int(latest[others:].argmax())):
            if i not in self._checked:
                self._checked[i] = self._exact(self._probes[i])
            errors.append(_error(self._probed[i], self._checked[i], self._distance))
        return max(errors)

    def finished(self) -> Piece:
        """Raises EclipseError, with the reason, if it cannot be brought within TOLERANCE."""
        least = TOLERANCE
        while True:
            self._grow(least)
            # The check samples the error, so it leaves a factor 2 for the points between.
            if (error := self._check(least)) < TOLERANCE / 2:
                return replace(self._piece, error=error)
            if least < TOLERANCE / _FINEST:
                raise EclipseError(f"it errs by {error:.1g} sigma between its nodes")
            least /= 2


def _cut(ranges: Ranges) -> list[Ranges]:
    if "tau" not in ranges:
        return [ranges]
    low, high = ranges["tau"]
    edges = np.geomspace(low, high, 1 + int(np.ceil(np.log(high / low) / np.log(_WIDEST_PIECE))))
    return [{**ranges, "tau": ends} for ends in pairwise(edges.tolist())]


def build_table(camb: CambRuns, ranges: Ranges, distance: Distance, cache: Cache) -> list[Piece]:
    """The pieces that are within TOLERANCE of CAMB. Any other draws a warning, and is left out."""
    parts, pieces = _cut(ranges), []
    calls = len(parts) * sum(_USUAL_CALLS[name] for name in ranges)
    with stage("The table of spectra", calls) as advance:
        for part in parts:
            try:
                pieces.append(_Builder(camb, part, distance, cache, advance).finished())
            except EclipseError as error:
                log.warning(
                    "No table serves %s, since %s. CAMB is called there, which is slow. Narrower "
                    "priors may mend that.",
                    *(described(part), error),
                )
    return pieces


def described(ranges: Ranges) -> str:
    return ", ".join(f"{name} from {low:.3g} to {high:.3g}" for name, (low, high) in ranges.items())
