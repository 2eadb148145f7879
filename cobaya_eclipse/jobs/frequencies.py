"""The spectra of every pair of bands, for fits that model the foregrounds in C_l.

All bands are weighted as the cleaned map's noise and the fiducial would weight them, so all pairs
share one set of windows.
"""

from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np

from ..cleaning.outcome import Cleaning
from ..engine.estimator import Maps
from ..errors import EclipseError
from ..estimates.bandpowers import bandpowers, binning_of
from ..estimates.binning import upper_edges
from ..files.bandpower_files import FrequencySpectra
from ..observation.simulate import simulated_maps
from ..spectra import outer
from .data import Data, joined
from .job import Job

# Skies of each band's noise that give its bias, on the dense routes and on the iterative one.
_DRAWS = (400, 20)
_DEFAULT_WIDTH = 10


def cleaning_of(job: Job) -> Cleaning:
    if job.cleaning is None:
        raise EclipseError(
            "--frequency-spectra needs `channels` at several frequencies. Give those, or leave it "
            "out."
        )
    return job.cleaning


def _noise(cleaning: Cleaning, which: int, count: int) -> Maps:
    own = [row[which] for row in cleaning.channels]
    if given := own[0].data.shape[1] - 1:
        return Maps(
            given, lambda span: cleaning.band(which, [one.data[:, 1:][:, span] for one in own])
        )
    instruments = [one.instrument for one in own]
    sets = simulated_maps(instruments, 0 * instruments[0].noise_spectrum, count, which)
    return Maps(count, lambda span: cleaning.band(which, [one.read(span) for one in sets]))


def _roots(cleaning: Cleaning, signal: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Of the total power, from (..., bands, bands) estimates and their (..., bands) noise.

    The signal is the model's part of the estimates, with nothing negative in it.
    """
    scale = outer(np.sqrt(noise))
    mixing = cleaning.model.mixing(list(cleaning.found.values)) / np.sqrt(noise)[..., None]
    basis = np.linalg.qr(mixing)[0]
    values, vectors = np.linalg.eigh(basis.swapaxes(-1, -2) @ (signal / scale) @ basis)
    part = basis @ vectors * np.sqrt(np.maximum(values, 0))[..., None, :]
    values, vectors = np.linalg.eigh(part @ part.swapaxes(-1, -2) + np.eye(noise.shape[-1]))
    whitened = (vectors * np.sqrt(values)[..., None, :]) @ vectors.swapaxes(-1, -2)
    return np.asarray(np.sqrt(noise)[..., None] * whitened)


def _covariance(
    roots: np.ndarray, relative: np.ndarray, a: np.ndarray, b: np.ndarray
) -> np.ndarray:
    """(pairs, bins, pairs, bins) of one spectrum, as for Gaussian skies.

    `roots` are those of its two fields, and `relative` the (bins, bins) covariance that it would
    have for one map of unit power in both.
    """
    x, y = np.einsum("fiak,fjbk->faibj", roots, roots)

    def product(p: np.ndarray, q: np.ndarray, r: np.ndarray, s: np.ndarray) -> np.ndarray:
        return np.asarray(x[p][:, :, q] * y[r][:, :, s])

    total = product(a, a, b, b) + product(a, b, b, a) + product(b, a, a, b) + product(b, b, a, a)
    return np.asarray(total * relative[:, None, :] / 4)


def frequency_spectra(job: Job, fiducial: np.ndarray) -> FrequencySpectra:
    """EE, BB and the mean of EB and BE, in the job's bins or in bins of ten."""
    cleaning, measured = cleaning_of(job), job.measured("")
    count, whole, selection = len(cleaning.model.bands), measured.whole, job.selection
    maps = np.hstack(
        [cleaning.band(k, [row[k].data[:, :1] for row in cleaning.channels]) for k in range(count)]
    )
    a, b = np.transpose(list(combinations_with_replacement(range(count), 2)))
    # Scaled alike, so that the sum of a bright and a faint band keeps the digits of both.
    size = maps.std(axis=0) / maps.std(axis=0).min()
    sums = (maps / size)[:, a] + (maps / size)[:, b] * (a != b)
    noises = [_noise(cleaning, k, _DRAWS[measured.iterative]) for k in range(count)]
    first = replace(measured.setup.observation, leftover=None).instruments(len(fiducial) - 1)[0]
    data = Data([joined([Maps.of(sums), *noises])])
    products = replace(whole, given=[first], data=data, lmax=first.lmax).products(fiducial)
    # One more bin takes the power above lmax, which is no longer the fiducial's.
    edges = upper_edges(job.bins or _DEFAULT_WIDTH, selection.lmax).tolist()
    edges = sorted({*edges, selection.low - 1, selection.high} - {1})
    bands = bandpowers(products, binning_of(products, edges, "flat"), "flat")
    estimator = np.linalg.solve(bands.fisher, bands.binning.matrix.T)
    inside = np.flatnonzero(
        (bands.binning.low >= selection.low) & (bands.binning.high <= selection.high)
    )
    rows = inside + len(bands.binning.low) * np.arange(3)[:, None]
    power = (products.statistics.coupled_power @ estimator.T)[:, rows]
    noise = power[len(a) :].reshape(count, -1, *rows.shape).mean(axis=1)
    autos, square = power[: len(a)][a == b], np.zeros((count, count, *rows.shape))
    crossed = np.where(
        (a == b)[:, None, None], autos[a], (power[: len(a)] - autos[a] - autos[b]) / 2
    )
    square[a, b] = square[b, a] = crossed * (size[a] * size[b])[:, None, None]
    square[np.diag_indices(count)] -= noise

    roots = _roots(cleaning, square.transpose(2, 3, 0, 1)[:2], np.abs(noise).transpose(1, 2, 0)[:2])
    expected = (
        bands.windows @ products.vector(fiducial) + estimator @ products.statistics.noise_bias
    )[rows]
    blocks = []
    for own, fields in zip(rows, ([0, 0], [1, 1], [0, 1]), strict=True):
        relative = bands.covariance[np.ix_(own, own)] / outer(
            np.sqrt(expected[fields].prod(axis=0))
        )
        blocks.append(_covariance(roots[fields], relative, a, b))
    windows = bands.windows[rows].reshape(*rows.shape, 3, -1)[np.arange(3), :, np.arange(3)]
    centres = (bands.binning.low + bands.binning.high)[inside] / 2
    return FrequencySpectra(
        cleaning.model.bands, first.beam[:, 1], centres, square[a, b], blocks, windows
    )
