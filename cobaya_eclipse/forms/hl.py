"""The form of Hamimeche and Lewis (arXiv:0801.0554) on QML estimates.

The noise offset is the QML noise spectrum F^-1 b. Negative estimates go through the
signed transform of Mangilli, Plaszczynski and Tristram (arXiv:1503.01347).
"""

import numpy as np

from ..errors import EclipseError
from ..estimates.bandpowers import Bandpowers, whitener
from ..estimates.effective_noise import cross_spectrum_noise
from ..estimates.products import Products
from ..estimates.simulated import tail_of, widened
from ..spectra import diagonal, names, nearest_physical, restrict, to_matrix, to_vector
from .selection import Selection


def signed_transform(x: np.ndarray) -> np.ndarray:
    """sign(x) g(|x|), with g(x) = sign(x - 1) sqrt(2 (x - ln x - 1))."""
    size = np.maximum(np.abs(x), np.finfo(float).tiny)  # x is a ratio, and g(0) is infinite
    g = np.sign(size - 1) * np.sqrt(2 * np.maximum(size - 1 - np.log(size), 0))
    return np.where(x < 0, -g, g)


def _compose(values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.asarray((vectors * values[..., None, :]) @ vectors.swapaxes(-1, -2))


def _offset(products: Products, measured: Bandpowers, fiducial: np.ndarray) -> np.ndarray:
    """(bins, fields, fields) power that adds to the variance but not to the signal."""
    statistics, matrix, noise = products.statistics, measured.binning.matrix, []
    for fisher, bias in zip(statistics.auto_fisher, statistics.auto_bias, strict=True):
        rows = whitener(matrix.T @ fisher @ matrix)
        noise.append(nearest_physical(to_matrix(rows.T @ rows @ matrix.T @ bias, products.fields)))
    if not products.cross:
        return noise[0]
    # A cross-spectrum has no bias. This offset gives it its variance.
    signal, *noises = (np.maximum(diagonal(m), 0) for m in (fiducial, *noise))
    offset = cross_spectrum_noise(signal, noises)
    return np.asarray(offset[:, :, None] * np.eye(len(products.fields)))


class HamimecheLewis:
    """Fields that a selected cross-spectrum links are transformed as one matrix.

    Only the selected bandpowers' part of the covariance is used, which marginalises the rest.
    """

    def __init__(self, products: Products, measured: Bandpowers, selection: Selection) -> None:
        self._products, self._selection, self._windows = products, selection, measured.windows
        fields, self._bins = products.fields, selection.bins(measured.binning)
        used = "".join(selection.spectra)
        self._fields = "".join(f for f in fields if f in used)
        crosses = [name for name in selection.spectra if name[0] != name[1]]
        linked = "".join(crosses)  # among three fields, any two links share one
        self._keep = np.array(
            [[f == g or (f in linked and g in linked) for g in self._fields] for f in self._fields]
        )
        fiducial = to_matrix(measured.windows @ products.vector(products.fiducial), fields)
        self._offset = _offset(products, measured, fiducial)
        self._estimate = self._total(measured.dl)
        values, vectors = np.linalg.eigh(self._total(to_vector(fiducial, fields)))
        if values.min() <= 0:
            raise EclipseError(
                "form: hl needs fiducial plus noise to be positive in every bin, and here "
                "it is not. Use wider bins, a fiducial with power in every field, or "
                "another form."
            )
        self._root = _compose(np.sqrt(values), vectors)
        chosen = selection.bandpowers(measured.binning)
        rows = whitener(measured.covariance[np.ix_(chosen, chosen)])
        self._tail = tail_of(products.effective_simulations, len(rows))
        inside = np.repeat([n in selection.spectra for n in names(self._fields)], self._bins.sum())
        self._rows = np.zeros((len(rows), len(inside)))
        self._rows[:, inside] = rows

    def _total(self, bandpowers: np.ndarray) -> np.ndarray:
        fields = self._products.fields
        total = (to_matrix(bandpowers, fields) + self._offset)[..., self._bins, :, :]
        return np.asarray(restrict(total, self._fields, fields) * self._keep)

    def __call__(self, dl: np.ndarray) -> np.ndarray:
        model = self._selection.merge(dl, self._products.fiducial)
        values, vectors = np.linalg.eigh(self._total(self._windows @ self._products.vector(model)))
        if values.min() <= 0:
            return np.full(len(self._estimate), -np.inf)
        inverse_root = _compose(values**-0.5, vectors)
        values, vectors = np.linalg.eigh(inverse_root @ self._estimate @ inverse_root)
        transformed = _compose(signed_transform(values), self._root @ vectors)
        residual = to_vector(transformed, self._fields) @ self._rows.T
        return -0.5 * widened((residual**2).sum(axis=1), self._tail)
