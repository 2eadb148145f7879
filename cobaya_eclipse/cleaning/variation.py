"""Indices that vary over the sky, as Gaussian fields that the CMB-free bands measure.

To first order a component with polarisation P = Q + iU adds P delta times the slope of its law
to each band, where delta is an index's departure from its mean. Structure within the beam, whose
parts differ in angle and in index, adds a term that does not lie along P.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import linalg, special

from ..runtime.threads import safe_for

# The fields' spectra are (l + 1)^-slope times the beam, with one of these slopes.
_SLOPES = (0.0, 1.5, 3.0)
_STEPS, _WALKERS, _LOG_RANGE = 100, 32, (-7.0, 1.6)
# Variation within the beam: its prior rms beside that of the resolved field; and how much larger
# it is taken to be than its part across P, which alone can be told from that field. Angles vary
# more slowly than intensities, so the part along P is about twice that, and it has heavy tails.
_WITHIN_BEAM, _MARGIN = 0.15, 2.2
# A mode is left out if both its signal-to-noise ratio and its share of the map's noise are less.
_FAINT = 1e-2
# A combination of indices with less than this share of the best one's precision is not measured.
_NULL_SHARE = 1e-10
# The least prior rms of an index within the beam, in the index's own unit. It has no effect on
# a map, whatever the map's size, and keeps every index in the fit.
_LEAST_SPREAD = 1e-9
# Terms along P and across it do not couple. Below this share of its modulus, the real part of
# their product is rounding.
_ORTHOGONAL = 1e-12


@dataclass(frozen=True)
class Moments:
    """What the CMB-free combinations of the bands say of P delta, pixel by pixel.

    Attributes
    ----------
    measured
        (pixels, indices) complex. Its mean is `precision` @ (P delta), and `precision`, which
        is (pixels, indices, indices), is also the covariance of its real and imaginary parts.
    leak
        (pixels, indices): how much of each enters the CMB map.
    amplitude
        (pixels, indices) complex: the P of each index's component.
    noise
        (pixels,): the variance of the CMB map.
    separable
        (indices,): whether the bands can tell a change of each from changes of the amplitudes
        and of the other components' indices.
    """

    measured: np.ndarray
    precision: np.ndarray
    leak: np.ndarray
    amplitude: np.ndarray
    noise: np.ndarray
    separable: np.ndarray


@dataclass(frozen=True)
class Term:
    """P delta = carrier * direction * (shapes @ a), for a with unit variance."""

    shapes: np.ndarray  # (pixels, modes)
    direction: np.ndarray  # (indices,)
    carrier: np.ndarray  # (pixels,) complex


def marginalise_other_indices(
    moments: Moments, own: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    """`measured` and `precision` of one component's indices, with the others free in every pixel.

    Both are exactly zero where the others take up all that the bands can show. The subtraction
    would then leave only its rounding.
    """
    if not moments.separable[own].any():
        return 0 * moments.measured[:, own], 0 * moments.precision[:, own][:, :, own]
    rest, g = [k for k in range(moments.leak.shape[1]) if k not in own], moments.precision
    inverse = np.linalg.pinv(g[:, rest][:, :, rest], _NULL_SHARE, hermitian=True)
    link = g[:, own][:, :, rest] @ inverse
    measured = moments.measured[:, own] - np.einsum("pij,pj->pi", link, moments.measured[:, rest])
    return measured, g[:, own][:, :, own] - link @ g[:, rest][:, :, own]


def _roots(walkers: np.ndarray, size: int) -> np.ndarray:
    """(walkers, size, size) lower triangles: an amplitude, and a second index relative to it."""
    root = np.zeros((len(walkers), size, size))
    root[:, 0, 0] = 1
    if size > 1:
        root[:, 1] = walkers[:, 1:]
    return np.asarray(walkers[:, :1, None] * root)


def _evidence(
    roots: np.ndarray, shape: np.ndarray, strength: np.ndarray, data: np.ndarray
) -> np.ndarray:
    """(walkers, slopes) ln L. `data` is (slopes, modes, size), in each slope's own modes."""
    gains, turn = np.linalg.eigh(roots.swapaxes(1, 2) @ shape @ roots)
    seen = data @ (roots @ turn)[:, None]
    growth = 1 + strength[:, :, None] * np.maximum(gains, 0)[:, None, None]
    return np.asarray(0.5 * (seen**2 / growth - np.log(growth)).sum(axis=(2, 3)))


def _sample(shape: np.ndarray, strength: np.ndarray, data: np.ndarray) -> tuple[np.ndarray, int]:
    """The posterior mean of a field's covariance, and its best slope.

    An ensemble of walkers takes stretch moves. Every parameter has a unit Gaussian prior. Where
    the data prefer no field at all, the covariance is scaled by the odds of there being one.
    """
    size, rng = len(shape), np.random.default_rng(0)

    def log_posterior(walkers: np.ndarray) -> np.ndarray:
        fits = _evidence(_roots(walkers, size), shape, strength, data).max(axis=1)
        return np.asarray(fits - 0.5 * (walkers**2).sum(axis=1))

    start = rng.normal(size=(8 * _WALKERS, 2 * size - 1))
    start[:, 0] = np.exp(rng.uniform(*_LOG_RANGE, len(start)))
    tried = log_posterior(start)
    # The prior's mean likelihood, from draws that are even in the amplitude's logarithm.
    share = start[:, 0] * np.ptp(_LOG_RANGE) * np.sqrt(2 / np.pi) / len(start)
    log_odds = special.logsumexp(tried + 0.5 * (start[:, 1:] ** 2).sum(axis=1), b=share)
    walkers = start[np.argsort(-tried)[:_WALKERS]]
    values, kept = log_posterior(walkers), []
    for step in range(2 * _STEPS):
        moving = np.arange(step % 2, _WALKERS, 2)
        others = walkers[rng.choice(moving ^ 1, len(moving))]
        stretch = (1 + rng.random(len(moving))) ** 2 / 2
        trial = others + stretch[:, None] * (walkers[moving] - others)
        found = log_posterior(trial)
        gain = found - values[moving] + (2 * size - 2) * np.log(stretch)
        taken = np.log(rng.random(len(moving))) < gain
        walkers[moving[taken]], values[moving[taken]] = trial[taken], found[taken]
        kept += [walkers.copy()] * (step >= _STEPS and step % 10 == 0)
    roots = _roots(np.concatenate(kept), size)
    best = _evidence(roots[-_WALKERS:], shape, strength, data).mean(axis=0).argmax()
    log_odds = max(log_odds, values.max() - 5)  # the draws can miss a narrow peak
    return (roots @ roots.swapaxes(1, 2)).mean(axis=0) * np.exp(min(log_odds, 0)), int(best)


@dataclass(frozen=True)
class Scales:
    """The (pixels, modes) real harmonics of the fields, their multipoles, and the beam there."""

    harmonics: np.ndarray
    ell: np.ndarray
    beam: np.ndarray

    def rms(self, slope: float) -> np.ndarray:
        """Of each mode, for a field of unit variance."""
        rms = (self.ell + 1.0) ** (-slope / 2) * self.beam
        return np.asarray(rms / np.sqrt((rms**2).sum() / (4 * np.pi)))


def _field(
    moments: Moments,
    own: Sequence[int],
    spreads: np.ndarray,
    design: np.ndarray,
    spectra: Sequence[np.ndarray],
    along: np.ndarray,
) -> tuple[list[tuple[np.ndarray, np.ndarray]], np.ndarray, int]:
    """Fit a field that adds `design` @ a to the part of P delta that lies `along` a direction.

    Returns its directions among the indices, each with the modes that matter; its covariance
    in a pixel; and which of the `spectra` of a fits best.
    """
    measured, precision = marginalise_other_indices(moments, own)
    measured = (measured * along.conj()[:, None]).real * spreads
    precision = precision * np.outer(spreads, spreads)
    depth, shape = precision[:, 0, 0], precision.mean(axis=0)
    gram = design.T @ ((depth / depth.mean())[:, None] * design if depth.any() else design)
    strengths, turns = zip(
        *(np.linalg.eigh(rms[:, None] * gram * rms) for rms in spectra), strict=True
    )
    bases = [rms[:, None] * turn for rms, turn in zip(spectra, turns, strict=True)]
    data = np.array([basis.T @ (design.T @ measured) for basis in bases])
    covariance, best = _sample(shape, np.maximum(strengths, 0), data)
    values, vectors = np.linalg.eigh(covariance)
    leak, found = moments.leak[:, own].mean(axis=0) * spreads, []
    for column in (vectors * np.sqrt(np.maximum(values, 0))).T:
        effect = max(column @ shape @ column, (leak @ column) ** 2 / moments.noise.mean())
        direction = np.zeros(moments.leak.shape[1])
        direction[list(own)] = column * spreads
        found.append((direction, bases[best][:, strengths[best] * effect > _FAINT]))
    return found, covariance * np.outer(spreads, spreads), best


def aligned_terms(
    moments: Moments, own: Sequence[int], spreads: np.ndarray, scales: Scales
) -> tuple[list[Term], np.ndarray]:
    """The fields of one component's indices, and their covariance in a pixel.

    `spreads` are the indices' typical rms, which sets the prior.
    """
    amplitude, harmonics = moments.amplitude[:, own[0]], scales.harmonics
    design, spectra = np.abs(amplitude)[:, None] * harmonics, [scales.rms(s) for s in _SLOPES]
    found, covariance, _ = _field(
        moments, own, spreads, design, spectra, np.exp(1j * np.angle(amplitude))
    )
    return [
        Term(harmonics @ modes, direction, amplitude) for direction, modes in found if modes.size
    ], covariance


def unresolved_terms(
    moments: Moments, own: Sequence[int], resolved: np.ndarray, scales: Scales, size: np.ndarray
) -> list[Term]:
    """What varies on finer scales than the fields. It shows across P as well as along it.

    `resolved` is the covariance of the aligned fields, and `size` the rms of P around each pixel.
    """
    spreads = _WITHIN_BEAM * np.sqrt(resolved.diagonal()) + _LEAST_SPREAD
    across, rms = 1j * np.exp(1j * np.angle(moments.amplitude[:, own[0]])), scales.rms(0)
    design = np.hstack(
        [(size * part)[:, None] * scales.harmonics for part in (across.real, across.imag)]
    )
    terms = []
    for direction, modes in _field(moments, own, spreads, design, [np.tile(rms, 2)], across)[0]:
        if modes.size:  # as many of the smoothest harmonics as the fit found to matter
            count = min(len(rms), int(0.8 * modes.shape[1]) + 1)
            shapes = scales.harmonics[:, :count] * rms[:count] * _MARGIN
            terms += [Term(shapes, direction, phase * size) for phase in (1, 1j)]
    return terms


@dataclass(frozen=True)
class Posterior:
    """Of the fields. It acts as U, where U U^T is the covariance of what they leave in the CMB map.

    `factor` is the Cholesky factor of the fields' inverse covariance, and `leaks` holds each
    term's complex (pixels,) share in the CMB map.
    """

    factor: np.ndarray
    terms: Sequence[Term]
    spans: Sequence[slice]
    leaks: Sequence[np.ndarray]

    @property
    def size(self) -> int:
        return len(self.factor)

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """From (modes, n) to complex (pixels, n)."""
        own = linalg.solve_triangular(self.factor, vectors, "T", lower=True, check_finite=False)
        parts = zip(self.terms, self.spans, self.leaks, strict=True)
        return np.asarray(
            sum(leak[:, None] * (term.shapes @ own[span]) for term, span, leak in parts)
        )

    def transposed(self, maps: np.ndarray) -> np.ndarray:
        parts = zip(self.terms, self.leaks, strict=True)
        own = np.vstack(
            [t.shapes.T @ (leak.conj()[:, None] * maps).real.copy() for t, leak in parts]
        )
        return np.asarray(linalg.solve_triangular(self.factor, own, lower=True, check_finite=False))

    def errors(self, count: int) -> np.ndarray:
        """Of the first few modes."""
        rows = linalg.solve_triangular(self.factor, np.eye(self.size, count), lower=True)
        return np.asarray(np.linalg.norm(rows, axis=0))

    def fields(self, measured: np.ndarray) -> tuple[np.ndarray, float]:
        """The (terms, pixels) mean of each `shapes @ a`, and the chi2 that they explain."""
        wanted = np.concatenate(
            [
                (one.carrier.conj() * (measured @ one.direction)).real @ one.shapes
                for one in self.terms
            ]
        )
        mean = linalg.cho_solve((self.factor, True), wanted, check_finite=False)
        pairs = zip(self.terms, self.spans, strict=True)
        return np.array([term.shapes @ mean[span] for term, span in pairs]), float(mean @ wanted)


def posterior(moments: Moments, terms: Sequence[Term]) -> Posterior:
    ends = np.cumsum([0, *(term.shapes.shape[1] for term in terms)])
    spans, size = [slice(a, b) for a, b in pairwise(ends)], int(ends[-1])
    effects = [np.outer(term.carrier, term.direction) for term in terms]
    matrix = np.zeros((size, size), order="F")
    for i, (term, effect, span) in enumerate(zip(terms, effects, spans, strict=True)):
        weighted = np.einsum("pij,pj->pi", moments.precision, effect.conj())
        for other, second, columns in zip(terms[: i + 1], effects, spans, strict=False):
            weight = (weighted * second).real.sum(axis=1)
            if np.abs(weight).max() > _ORTHOGONAL * np.abs(weighted * second).max():
                matrix[span, columns] = term.shapes.T @ (weight[:, None] * other.shapes)
    matrix[np.diag_indices(size)] += 1
    with safe_for(size):
        factor = linalg.cholesky(matrix, lower=True, overwrite_a=True, check_finite=False)
    return Posterior(factor, terms, spans, [(one * moments.leak).sum(axis=1) for one in effects])
