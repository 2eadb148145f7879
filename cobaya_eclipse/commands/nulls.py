"""Null tests: the spectra of the differences of splits, which should hold only noise."""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
from scipy import stats

from ..engine.iterative.probes import coupling_width
from ..engine.maps import joined
from ..errors import EclipseError
from ..estimates.bandpowers import bandpowers, binning_of, whitener
from ..estimates.binning import upper_edges
from ..estimates.simulated import require_enough
from ..files.storage.cache import digest
from ..observation.difference import HalfDifference
from ..observation.simulate import simulated_maps
from ..options.options import Options
from ..pipeline.features import Feature
from ..pipeline.job import Job, open_job
from ..pipeline.sources.vectors import Data
from ..spectra import names

# Skies of noise that give the probabilities, where the user has no simulations.
_DRAWS = 1999


@dataclass(frozen=True)
class Null:
    """Half the difference of two maps.

    Attributes
    ----------
    ell, dl, errors
        (spectra, bins), in D_l and uK^2, less the expected noise.
    chi2, probability
        For each spectrum and for "all": of the bands against zero, and the share of clean
        differences that exceed it.
    """

    names: tuple[str, str]
    spectra: list[str]
    ell: np.ndarray
    dl: np.ndarray
    errors: np.ndarray
    chi2: dict[str, float]
    probability: dict[str, float]


def _judged(
    job: Job,
    pair: tuple[str, str],
    ell: np.ndarray,
    dl: np.ndarray,
    clean: np.ndarray,
    covariance: np.ndarray,
) -> Null:
    """`clean` are the (skies, bands) estimates of differences with no fault, if there are any."""
    spectra, count = names(job.selection.fields), len(dl) // len(names(job.selection.fields))
    parts = {name: slice(k * count, (k + 1) * count) for k, name in enumerate(spectra)} | {
        "all": slice(None)
    }
    chi2, probability = {}, {}
    if job.plan.simulated:  # with the data among them, the ranks are even however few they are
        every = np.vstack([dl, clean])
        dl, clean, covariance = dl - every.mean(axis=0), clean - every.mean(axis=0), np.cov(every.T)
        errors = clean.std(axis=0)
    else:
        errors = np.sqrt(covariance.diagonal())
    for name, part in parts.items():
        rows = whitener(covariance[part, part])
        chi2[name], others = (
            float(((rows @ dl[part]) ** 2).sum()),
            ((clean[:, part] @ rows.T) ** 2).sum(axis=1),
        )
        share = (1 + (others >= chi2[name]).sum()) / (1 + len(others))
        probability[name] = float(share if len(others) else stats.chi2.sf(chi2[name], len(rows)))
    shaped = (values.reshape(len(spectra), -1) for values in (ell, dl, errors))
    return Null(pair, spectra, next(shaped), next(shaped), next(shaped), chi2, probability)


def nulls_of(job: Job) -> list[Null]:
    """For every pair of the job's maps. Pairs that are alike share one inversion."""
    measured, selection = job.source.measured(), job.selection
    whole, fiducial = measured.whole, job.start
    simulations, groups = whole.data.simulations, dict[str, list[Any]]()
    for a, b in combinations(range(len(whole.given)), 2):
        difference = HalfDifference(whole.given[a], whole.given[b], fiducial)
        if difference.empty:
            raise EclipseError("nulls needs splits that share some pixels. Check their masks.")
        instrument = difference.instrument
        sets = [
            whole.data.maps,
            *([simulations.at(fiducial, whole.given)[simulations.main][0]] if simulations else []),
        ]
        maps = joined([difference.of(own[a], own[b]) for own in sets])
        groups.setdefault(digest(instrument.parts), []).append((a, b, instrument, maps))
    width = coupling_width(whole.given[0].pixels) // 2 + 1
    found, labels = {}, job.source.map_names
    for members in groups.values():
        instrument, own = members[0][2], [maps for *_, maps in members]
        draws = 0 if simulations or job.plan.iterative else _DRAWS
        drawn = simulated_maps([instrument], 0 * fiducial, draws, 0) if draws else []
        measurement = replace(whole, given=[instrument], data=Data([joined(own + drawn)]))
        products = measurement.products(0 * fiducial)
        bins = job.plan.bins or [
            *range(selection.low - 1 + width, selection.high - width // 2, width),
            selection.high,
        ]
        edges = sorted(
            {*upper_edges(bins, selection.lmax).tolist(), selection.low - 1, selection.high} - {1}
        )
        bands = bandpowers(products, binning_of(products, edges, "flat"), "flat")
        chosen = replace(selection, spectra=tuple(names(selection.fields))).bands(bands.binning)
        if simulations:
            require_enough(
                simulations.count, np.array(edges), len(products.spectra), simulations.main
            )
        *each, rest = np.split(bands.dl[:, chosen], np.cumsum([one.count for one in own]))
        for (a, b, *_), dl in zip(members, each, strict=True):
            covariance, clean = (
                bands.covariance[np.ix_(chosen, chosen)],
                dl[1:] if simulations else rest,
            )
            found[a, b] = _judged(
                job, (labels[a], labels[b]), bands.binning.centres[chosen], dl[0], clean, covariance
            )
    return [found[pair] for pair in sorted(found)]


def nulls(**options: Any) -> list[Null]:
    """Test the differences of splits, as `cobaya-eclipse nulls` does.

    Parameters
    ----------
    **options
        The options of the likelihoods, as for `estimate`, with `map2` or with splits.

    Returns
    -------
    A `Null` for each pair, with its (spectra, bins) `dl` in uK^2 and its `probability`.

    Examples
    --------
    >>> import cobaya_eclipse as eclipse
    >>> instrument = dict(fwhm_arcmin=2000, noise_uK_arcmin=2.5)
    >>> skies = eclipse.simulate(nside=4, channels=[{"split": 1}, {"split": 2}], **instrument)
    >>> (null,) = eclipse.nulls(map=skies.maps, map2=skies.maps2, units="uK", **instrument)
    >>> null.probability["all"] > 0.001
    True
    """
    return nulls_of(open_job(Options.of(options), Feature.NULLS))
