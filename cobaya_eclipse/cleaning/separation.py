"""The CMB map from several bands, with the foregrounds' amplitudes free in every pixel."""

from dataclasses import dataclass, replace

import numpy as np

from ..engine.basis import Basis
from ..engine.indexing import Modes, Pixels
from ..observation.sphere import smoothed
from ..observation.windows import gaussian_beam
from .laws import Model
from .leftover import finer_scales, summarised
from .variation import Moments, Posterior, Scales, Term, aligned_terms, posterior, unresolved_terms

# The index fields end here, or where the beam's power falls to the share beside it.
FIELD_LMAX, _BEAM_END = 32, 0.03
# In arcmin: about the beam that would end them there.
_FIELD_FWHM = 500.0
# An index's precision is a difference of squares, which rounding leaves uncertain by some 1e-16
# of their size. It counts as a measurement from this share of that size, where it has four digits.
_LEAST_PRECISION = 1e-12
# No index varies by this many times its typical rms: that is 1 in the dust's beta. Scatter that
# would take as much has another cause, such as understated noise in two nearly equal bands.
_INCREDIBLE = 20.0


@dataclass(frozen=True)
class Separation:
    """Complex maps are Q + iU at the kept pixels.

    Attributes
    ----------
    weights
        (pixels, bands): they give the CMB map, before `correction` is taken from it.
    correction
        The likeliest foreground that the weights still let through, in uK.
    uncertain, spectrum
        What is left, as (Q and U pixels, modes) of unit variance in uK, and the C_l of the rest.
    left, finer
        The C_l of both together, for E and B alike; and its part from above the fields' end.
    amplitudes
        (pixels, components), in uK_RJ at their reference frequencies.
    values, errors
        Of each index's mean.
    index_maps
        (pixels, indices).
    chi2
        Of the spectral fit: with constant indices, and with the model's fields.
    assumed
        (indices,): whether each varies by an amount that the bands cannot measure.
    overstrained
        (indices,): whether each would have to vary incredibly much to explain the bands' scatter
        above the fields' end. That scatter is then left unexplained.
    """

    weights: np.ndarray
    correction: np.ndarray
    uncertain: np.ndarray
    spectrum: np.ndarray
    left: np.ndarray
    finer: np.ndarray
    amplitudes: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    index_maps: np.ndarray
    chi2: np.ndarray
    assumed: np.ndarray
    overstrained: np.ndarray


def _gram(weight: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """(pixels, columns, columns)."""
    products = (columns[:, :, None] * columns[:, None]).reshape(len(columns), -1)
    return np.asarray((weight @ products).reshape(-1, columns.shape[1], columns.shape[1]))


def _stands_out(slope: np.ndarray, free: np.ndarray, weight: np.ndarray) -> bool:
    """Whether no sum of the (bands, n) `free` SEDs mimics this slope, under (bands,) weights.

    The misfit is taken before it is squared, so that an exact mimic leaves only 1e-32.
    """
    columns = np.sqrt(weight)[:, None] * np.column_stack([free, slope])
    columns /= np.linalg.norm(columns, axis=0)
    parts = columns * [*np.linalg.lstsq(columns[:, :-1], columns[:, -1])[0], -1]
    misfit, size = parts.sum(axis=1), np.abs(parts).sum(axis=1)
    return bool(misfit @ misfit > _LEAST_PRECISION * (size @ size))


def _fit(
    model: Model, values: np.ndarray, maps: np.ndarray, weight: np.ndarray
) -> tuple[Moments, np.ndarray, np.ndarray, float]:
    """At constant indices: moments, (pixels, 1 + components, bands) weights, amplitudes, chi2."""
    mixing, slopes = model.mixing(list(values)), model.slopes(values)
    size = mixing.shape[1]
    gram = _gram(weight, np.hstack([mixing, slopes]))
    inverse, link = np.linalg.inv(gram[:, :size, :size]), gram[:, :size, size:]
    amplitudes = np.einsum("pij,pj->pi", inverse, (weight * maps) @ mixing)
    misfit = maps - amplitudes @ mixing.T
    shifts = inverse @ link
    precision = gram[:, size:, size:] - link.swapaxes(1, 2) @ shifts
    # With no band to spare, or only a repeated one, all that is left of the slopes is rounding.
    typical, owners = weight.mean(axis=0), np.array(model.owners)
    spare = any(_stands_out(slope, mixing, typical) for slope in slopes.T)
    separable = [
        _stands_out(slope, np.hstack([mixing, slopes[:, owners != owner]]), typical)
        for slope, owner in zip(slopes.T, owners, strict=True)
    ]
    moments = Moments(
        spare * (weight * misfit) @ slopes,
        spare * precision,
        shifts[:, 0],
        amplitudes[:, model.owners],
        inverse[:, 0, 0],
        spare * np.array(separable, bool),
    )
    return (
        moments,
        weight[:, None] * (inverse @ mixing.T),
        amplitudes[:, 1:],
        float((weight * np.abs(misfit) ** 2).sum()),
    )


def _mean_indices(model: Model, maps: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The constant indices of least chi2, with their priors, by damped Gauss-Newton steps."""
    centre, width = (
        np.array([getattr(one, name) for one in model.indices]) for name in ("value", "width")
    )
    if not width.any():
        return centre
    pulls, step = np.zeros(len(centre)), np.zeros(len(centre))
    least = np.inf
    for _ in range(60):
        trial = pulls + step
        moments, _, _, chi2 = _fit(model, centre + width * trial, maps, weight)
        if not chi2 + trial @ trial < least:
            step = step / 3
        else:
            pulls, least, effect = trial, chi2 + float(trial @ trial), moments.amplitude * width
            curvature = np.einsum("pi,pij,pj->ij", effect.conj(), moments.precision, effect).real
            slope = (effect.conj() * moments.measured).real.sum(axis=0) - pulls
            step = np.linalg.solve(curvature + np.eye(len(pulls)), slope)
            step /= max(1, np.abs(step).max())
            if step @ slope < 1e-4:
                break
    return np.asarray(centre + width * pulls)


def _last(pixels: Pixels, beam: np.ndarray) -> int:
    seen = int(np.flatnonzero(beam**2 > _BEAM_END * beam[2:].max() ** 2).max())
    return max(2, min(FIELD_LMAX, 2 * pixels.nside, seen))


def _scales(pixels: Pixels, beam: np.ndarray) -> Scales:
    modes = Modes("T", 1, _last(pixels, beam))
    harmonics = Basis(Pixels(pixels.nside, "T", pixels.kept[:1]), modes).synthesise(
        np.eye(modes.size)
    )
    return Scales(harmonics, modes.ell, beam[np.maximum(modes.ell, 2)])


def _coarse(pixels: Pixels, amplitude: np.ndarray, beam: np.ndarray) -> np.ndarray:
    """Q + iU with no finer scales than the fields have."""
    lmax = min(2 * FIELD_LMAX, 3 * pixels.nside, len(beam)) - 1
    kernel = np.minimum(gaussian_beam(_FIELD_FWHM, lmax, "EB")[:, 1] / beam[: lmax + 1], 1)
    if kernel[2:].min() > 0.5:
        return amplitude
    maps = pixels.paint(np.concatenate([amplitude.real, amplitude.imag]), 0.0)
    share = smoothed(pixels.paint(np.ones(pixels.size), 0.0)[:1], kernel)
    return np.asarray(
        [1, 1j] @ (smoothed(maps, kernel) / np.maximum(share, 0.2))[:, pixels.kept[0]]
    )


def _local_rms(pixels: Pixels, amplitude: np.ndarray) -> np.ndarray:
    """Over some twenty degrees, and nowhere below the median."""
    kernel, maps = (
        gaussian_beam(1200, min(24, 3 * pixels.nside - 1), "T")[:, 0],
        np.zeros((2, 1, pixels.npix)),
    )
    maps[0, 0, pixels.kept[0]], maps[1, 0, pixels.kept[0]] = np.abs(amplitude), 1
    total, weight = (smoothed(one, kernel)[0, pixels.kept[0]] for one in maps)
    return np.asarray(np.hypot(total / np.maximum(weight, 0.05), np.median(np.abs(amplitude))))


def _varying(model: Model) -> dict[str, list[int]]:
    """For each component whose indices vary, their places."""
    found: dict[str, list[int]] = {}
    for k, index in enumerate(model.indices):
        if index.spread:
            found.setdefault(index.component, []).append(k)
    return found


def _field_terms(
    model: Model, moments: Moments, pixels: Pixels, beam: np.ndarray
) -> tuple[list[Term], list[Term], list[np.ndarray]]:
    """Those along P, those within the beam, and each varying component's covariance in a pixel."""
    aligned, unresolved, spreads = [], [], []
    if varying := _varying(model):
        scales = _scales(pixels, beam)
    for own in varying.values():
        typical = np.array([model.indices[k].spread for k in own])
        terms, spread = aligned_terms(moments, own, typical, scales)
        aligned += terms
        spreads.append(spread)
        if terms:
            size = _local_rms(pixels, moments.amplitude[:, own[0]])
            unresolved += unresolved_terms(moments, own, spread, scales, size)
    return aligned, unresolved, spreads


def _less(moments: Moments, shift: np.ndarray) -> np.ndarray:
    """`measured`, with a (pixels, indices) P delta taken out of the maps."""
    return np.asarray(moments.measured - np.einsum("pij,pj->pi", moments.precision, shift))


def _likeliest(
    found: Posterior, indexed: int, moments: Moments, smooth: Moments
) -> tuple[np.ndarray, np.ndarray, float]:
    """The (pixels, indices) delta of the first terms, P delta of the others, and their chi2.

    The fields are fitted to `smooth`, whose P has no finer scales than they have. They would
    otherwise claim the finer variations too. A second pass knows what they do to the rest of P.
    """
    directions, delta = np.array([term.direction for term in found.terms]), 0 * moments.leak
    for _ in range(2):
        fine = (moments.amplitude - smooth.amplitude) * delta
        measured = _less(moments, fine)
        fields, explained = found.fields(measured)
        delta = fields[:indexed].T @ directions[:indexed]
    carried = fields * [term.carrier for term in found.terms]
    explained += float((fine.conj() * (moments.measured + measured)).real.sum())
    return delta, carried[indexed:].T @ directions[indexed:], explained


def separate(
    model: Model,
    pixels: Pixels,
    maps: np.ndarray,
    variance: np.ndarray,
    beam: np.ndarray,
    most: int,
) -> Separation:
    """Fit the indices, weight the bands, and work out what is left of the foregrounds.

    Parameters
    ----------
    maps, variance
        (pixels, bands): Q + iU in uK_CMB at one beam, and the noise variance of each of Q and U.
    beam
        (multipoles,): that beam.
    most
        The most modes of what is left to keep one by one.
    """
    weight, count, lmax = 1 / variance, len(model.indices), min(len(beam), 3 * pixels.nside) - 1
    values = _mean_indices(model, maps, weight)
    moments, weights, amplitudes, chi2 = _fit(model, values, maps, weight)
    by_owner = {k: _coarse(pixels, amplitudes[:, k - 1], beam) for k in set(model.owners)}
    coarse = [by_owner[k] for k in model.owners]
    smooth = replace(moments, amplitude=np.reshape(coarse, (count, len(maps))).T)
    widths = np.array([index.width for index in model.indices])
    fitted, ones = np.flatnonzero(widths), np.ones((len(maps), 1))
    terms = [Term(ones, np.diag(widths)[k], smooth.amplitude[:, k]) for k in fitted]
    aligned, unresolved, spreads = _field_terms(model, smooth, pixels, beam)
    delta, within, errors = np.zeros((len(maps), count)), 0 * moments.amplitude, 0.0 * widths
    uncertain, spectrum, left = np.zeros((pixels.size, 0)), np.zeros(lmax + 1), np.zeros(lmax + 1)
    explained, finer = 0.0, np.zeros(lmax + 1)
    if terms or aligned:
        found = posterior(moments, terms + aligned + unresolved)
        uncertain, spectrum, left = summarised(found, moments.noise, pixels, lmax, most)
        errors[fitted] = found.errors(len(fitted)) * widths[fitted]
        delta, within, explained = _likeliest(found, len(terms + aligned), moments, smooth)
    rest = replace(moments, measured=_less(moments, moments.amplitude * delta + within))
    assumed, overstrained = np.zeros((2, count), bool)
    for own, spread in zip(_varying(model).values(), spreads, strict=True):
        more = finer_scales(rest, own, spread, pixels, _last(pixels, beam) + 1, beam[: lmax + 1])
        assumed[own] = not moments.separable[own].any()
        overstrained[own] = more.index_rms / [model.indices[k].spread for k in own] > _INCREDIBLE
        if not overstrained[own].any():
            finer, explained = finer + more.cl, explained + more.chi2
    # P delta is linear in the maps, so its removal is a change of their weights, and of the noise.
    change = np.einsum("pi,pib->pb", moments.leak * delta, weights[:, model.owners])
    return Separation(
        weights[:, 0] - change,
        (within * moments.leak).sum(axis=1),
        uncertain,
        spectrum + finer,
        left + finer,
        finer,
        amplitudes,
        values + delta.mean(axis=0),
        errors,
        values + delta,
        np.array([chi2, chi2 - explained]),
        assumed,
        overstrained,
    )
