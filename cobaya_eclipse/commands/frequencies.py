"""The spectra of every pair of bands, for fits that model the foregrounds in C_l.

All bands are weighted as the cleaned map's noise and the fiducial would weight them, so all pairs
share one set of windows. The covariance is that of a smooth model of the sky: the fiducial CMB,
foregrounds that are power laws in l, and the noise.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..cleaning.outcome import PixelCleaning
from ..cleaning.power_laws import PowerLaws, fit_to_coupled_power
from ..engine.indexing import Modes
from ..engine.instrument import Instrument
from ..engine.maps import Maps
from ..engine.reduction import coupled_power
from ..estimates.band_pairs import Source, crossed_power, pair_covariance
from ..estimates.bandpowers import Bandpowers, bandpowers, binning_of
from ..estimates.binning import upper_edges
from ..estimates.products import Products
from ..files.storage.bandpower_files import FrequencySpectra
from ..observation.simulate import simulated_maps
from ..pipeline.job import Job
from ..pipeline.sources.dense import Weighting
from ..pipeline.sources.vectors import Data
from ..runtime.memory import memory_limit, require_memory
from ..runtime.progress import log
from ..spectra import diagonal

# Skies of each band's noise that give its bias, and skies of each source that give the covariance:
# on the dense routes, and on the iterative one, where each costs a solve.
_BIAS_DRAWS, _COVARIANCE_DRAWS = (400, 30), (100, 30)
# The covariance needs this many pairs of draws for each bin, which keeps its inverse within 4%.
_PAIRS_PER_BIN = 25
# The width in l of a bin where the input gives none, as is usual in fits of B-mode spectra.
_DEFAULT_WIDTH = 10


def _drawn_noise(cleaning: PixelCleaning, which: int, count: int) -> Maps:
    instruments = [row[which].instrument for row in cleaning.channels]
    splits = simulated_maps(instruments, 0 * instruments[0].noise_spectrum, count, which)
    return Maps(count, lambda span: cleaning.band(which, [split.read(span) for split in splits]))


def _noise_sources(
    cleaning: PixelCleaning,
    weigh: Weighting,
    modes: Modes,
    bias_draws: int,
    draws: int,
    fewest: int,
) -> Iterator[tuple[Source, np.ndarray]]:
    """Each band's noise with its mean coupled power, from the user's simulations if it has any."""
    count, given = len(cleaning.model.bands), cleaning.simulated_noise(0).count
    if 0 < given < fewest:
        log.info(
            "The covariance of the frequency spectra needs %d noise simulations, so it takes the "
            "noise that the options describe.",
            fewest,
        )
    for which, mixing in enumerate(np.eye(count)[..., None]):
        if given:
            u = weigh(cleaning.simulated_noise(which))
        else:
            u = weigh(_drawn_noise(cleaning, which, bias_draws))
        bias = coupled_power(modes, modes.lmax, *[u.reshape(modes.size, -1)] * 2)
        if len(bias) < fewest:
            u = weigh(_drawn_noise(cleaning, which, draws))
        yield Source(mixing, u[:, :, None, :draws].copy(), len(bias)), bias.mean(axis=0)


def _sky_sources(
    instrument: Instrument,
    weigh: Weighting,
    mixing: np.ndarray,
    fiducial: np.ndarray,
    foreground_dl: np.ndarray,
    correlation: np.ndarray,
    draws: int,
) -> list[Source]:
    """Draw the CMB, and the foregrounds as one source, since they correlate.

    `foreground_dl` is (E and B, multipoles from l = 2, foregrounds).
    """

    def skies(dl: np.ndarray, seed: int) -> np.ndarray:
        return simulated_maps([instrument], dl, draws, seed, noise=False)[0].read(slice(None))

    sources = [Source(mixing[:, :1], weigh(Maps.of(skies(fiducial, 0)))[:, :, None])]
    foregrounds = []
    for dl, shares in zip(foreground_dl.T, np.linalg.cholesky(correlation), strict=True):
        matrix = np.pad(dl, ((2, 0), (0, 0)))[..., None] * np.eye(2)
        maps = sum(share * skies(matrix, seed) for seed, share in enumerate(shares, 1) if share)
        foregrounds.append(weigh(Maps.of(np.asarray(maps))))
    if foregrounds:
        sources.append(Source(mixing[:, 1:], np.stack(foregrounds, axis=2)))
    return sources


def _smooth_foregrounds(
    products: Products,
    binned: Bandpowers,
    rows: np.ndarray,
    mixing: np.ndarray,
    power: np.ndarray,
    noise: np.ndarray,
) -> tuple[PowerLaws, np.ndarray]:
    """Fit power laws and a correlation to the (E and B, bins) `rows` of the coupled power."""
    statistics, matrix = products.statistics, binned.binning.matrix
    coupling = matrix.T @ statistics.fisher
    expected = coupling @ products.vector(products.fiducial) + statistics.noise_bias @ matrix
    modes = 2 * expected[rows] ** 2 / binned.fisher.diagonal()[rows]
    # These are sums of squares, which only the iterative route's probes can make negative.
    response = np.maximum(coupling[rows].reshape(*rows.shape, 3, -1)[:, :, :2], 0)
    return fit_to_coupled_power(mixing, power[rows], noise[rows], response, modes)


def frequency_spectra(job: Job, fiducial: np.ndarray) -> FrequencySpectra:
    """Measure EE, BB and the mean of EB and BE, in the job's bins or in bins of ten.

    All ranks must call this together.
    """
    cleaning, measured, selection = job.cleaning, job.maps, job.selection
    assert isinstance(cleaning, PixelCleaning), "The rules let no other job ask for these spectra."
    count = len(cleaning.model.bands)
    mixing = cleaning.model.mixing(list(cleaning.separation.values))
    maps = np.hstack(
        [cleaning.band(i, [row[i].data for row in cleaning.channels]) for i in range(count)]
    )
    first = replace(measured.setup.dataset, leftover=None).instruments(len(fiducial) - 1)[0]
    modes = Modes("EB", 2, first.lmax)
    # One more bin takes the power above lmax, which is no longer the fiducial's.
    edges = upper_edges(job.plan.bins or _DEFAULT_WIDTH, selection.lmax).tolist()
    edges = sorted({*edges, selection.low - 1, selection.high} - {1})
    fewest = int(np.sqrt(2 * _PAIRS_PER_BIN * len(edges))) + 1
    bias_draws, draws = (
        max(n[job.plan.iterative], fewest) for n in (_BIAS_DRAWS, _COVARIANCE_DRAWS)
    )
    needed = 8.0 * modes.size * (draws * (count + mixing.shape[1]) + 4 * bias_draws)
    require_memory(needed, memory_limit(), "--frequency-spectra", "Lower lmax_signal.")

    # Only F is wanted here. Two maps spare the expansion that a single one would be given.
    data = Data([Maps.of(maps[:, [0, -1]])])
    measurement = replace(measured.whole, given=[first], data=data, lmax=first.lmax)
    products = measurement.products(fiducial)
    measurement.release()
    binned = bandpowers(products, binning_of(products, edges, "flat"), "flat")
    binning, weigh = binned.binning, measurement.weighting(fiducial)
    inside = np.flatnonzero((binning.low >= selection.low) & (binning.high <= selection.high))
    rows = inside + len(binning.low) * np.arange(3)[:, None]
    decoupling = np.linalg.inv(binned.fisher)[rows]

    u = weigh(Maps.of(maps))
    power = crossed_power(binning, u, u).reshape(-1, count, count)
    noises, biases = zip(
        *_noise_sources(cleaning, weigh, modes, bias_draws, draws, fewest), strict=True
    )
    noise = binning.matrix.T @ np.transpose(biases)
    laws, correlation = _smooth_foregrounds(products, binned, rows[:2], mixing, power, noise)
    ell = np.arange(2, len(fiducial))
    dl = np.tensordot(decoupling, power - noise[..., None] * np.eye(count), 1)

    # A SACC window is a spectrum's response to itself. What the model leaks into the others goes.
    windows = binned.windows[rows].reshape(*rows.shape, 3, -1)
    leaks = (windows * (1 - np.eye(3))[:, None, :, None])[:, :, :2]
    model = mixing[:, 1:] @ laws.crossed(ell, correlation) @ mixing[:, 1:].T
    model += diagonal(fiducial[2:]).T[..., None, None]
    dl -= np.tensordot(leaks, model, 2)

    sources = [
        *_sky_sources(first, weigh, mixing, fiducial, laws.at(ell), correlation, draws),
        *noises,
    ]
    return FrequencySpectra(
        cleaning.model.bands,
        first.beam[:, 1],
        (binning.low + binning.high)[inside] / 2,
        dl.transpose(2, 3, 0, 1)[np.triu_indices(count)],
        pair_covariance(binning, decoupling.reshape(*rows.shape, 3, -1), sources),
        windows[np.arange(3), :, np.arange(3)],
    )
