"""Null tests: the spectra of differences of splits and of bands, which should hold only noise."""

from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from ..cleaning.by_multipole.cmb_map import MultipoleCleaning
from ..cleaning.cleaned import Cleaning
from ..cleaning.null_maps import null_spectra
from ..engine.iterative.effort import coupling_width
from ..engine.maps import joined
from ..errors import EclipseError
from ..estimates.bandpowers import bandpowers, binning_of
from ..estimates.binning import upper_edges
from ..estimates.null_statistics import Null, judged
from ..estimates.simulated import require_enough
from ..files.storage.cache import digest
from ..observation.difference import HalfDifference
from ..observation.simulate import simulated_maps
from ..options.options import Options
from ..pipeline.features import Feature
from ..pipeline.job import Job
from ..pipeline.run import open_job
from ..pipeline.sources.vectors import Data
from ..spectra import names

# Skies of noise that give the probabilities, where the user has no simulations. With the data
# they are 2,000, so the least probability is 0.0005.
_DRAWS = 1999


def _edges(job: Job) -> list[int]:
    """The upper edges of the bins up to lmax, with those of `ell_range` among them."""
    selection = job.selection
    width = coupling_width(job.maps.whole.given[0].pixels) // 2 + 1
    bins = job.plan.bins or [
        *range(selection.low - 1 + width, selection.high - width // 2, width),
        selection.high,
    ]
    edges = {*upper_edges(bins, selection.lmax).tolist(), selection.low - 1, selection.high}
    return sorted(edges - {1})


def _of_splits(job: Job) -> list[Null]:
    """For every pair of the job's maps, by QML. Pairs that are alike share one inversion."""
    measured, selection = job.maps, job.selection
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
    found, labels, edges = {}, job.map_names, _edges(job)
    for members in groups.values():
        instrument, own = members[0][2], [maps for *_, maps in members]
        draws = 0 if simulations or job.plan.iterative else _DRAWS
        drawn = simulated_maps([instrument], 0 * fiducial, draws, 0) if draws else []
        measurement = replace(whole, given=[instrument], data=Data([joined(own + drawn)]))
        products = measurement.products(0 * fiducial)
        bands = bandpowers(products, binning_of(products, edges, "flat"), "flat")
        chosen = replace(selection, spectra=tuple(names(selection.fields))).bandpowers(
            bands.binning
        )
        if simulations:
            require_enough(
                simulations.count, np.array(edges), len(products.spectra), simulations.main
            )
        *each, rest = np.split(bands.dl[:, chosen], np.cumsum([skies.count for skies in own]))
        for (a, b, *_), dl in zip(members, each, strict=True):
            clean = (
                (dl[1:], None) if simulations else (rest, bands.covariance[np.ix_(chosen, chosen)])
            )
            ell = bands.binning.centres[chosen]
            found[a, b] = judged((labels[a], labels[b]), products.spectra, ell, dl[0], *clean)
    return [found[pair] for pair in sorted(found)]


def _of_bands(job: Job, cleaning: Cleaning, each_band: bool) -> list[Null]:
    """By pseudo-spectra, since there are many and they need no optimal weights."""
    low, high = job.selection.low, job.selection.high
    edges = [low - 1, *(edge for edge in _edges(job) if low <= edge <= high)]
    ell = np.tile((np.add(edges[:-1], edges[1:]) + 1) / 2, 3)
    return [
        judged(pair, names("EB"), ell, dl[0], dl[1:], correlated=False)
        for pair, dl in null_spectra(cleaning, edges, each_band).items()
    ]


def nulls_of(job: Job, each_band: bool = True) -> list[Null]:
    """Those of the job's splits, and then any of its bands."""
    cleaning, each_band = job.cleaning, each_band or not job.plan.cross
    by_multipole = isinstance(cleaning, MultipoleCleaning)
    found = [] if by_multipole else _of_splits(job)
    if cleaning and (each_band or by_multipole):
        found += _of_bands(job, cleaning, each_band)
    if not found:
        raise EclipseError(
            "nulls has nothing to test: there are no splits, and the cleaning needs every band. "
            "Give splits, or another band."
        )
    return found


def nulls(*, each_band: bool = False, **options: Any) -> list[Null]:
    """Test the differences of splits, as `cobaya-eclipse nulls` does.

    Parameters
    ----------
    each_band
        With bands in splits, whether to add the tests of each band and those between the bands, as
        the command does.
    **options
        The options of the likelihoods, as for `estimate`, with `map2`, splits or bands.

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
    return nulls_of(open_job(Options.of(options), Feature.NULLS), each_band)
