"""Bins of multipoles, and the paper's matrix R that fills them."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..errors import EclipseError
from ..spectra import diagonal, outer, to_vector


@dataclass(frozen=True)
class Binning:
    """D_l = R @ bandpowers. Bandpowers run spectrum by spectrum, like values."""

    low: np.ndarray  # (bins,) first multipole
    high: np.ndarray  # (bins,) last multipole
    matrix: np.ndarray  # (values, bandpowers): R
    centres: np.ndarray  # (bandpowers,): l*
    fiducial: np.ndarray  # (bandpowers,): B_b

    @property
    def single(self) -> bool:
        """Whether every multipole is a bin of its own."""
        return bool((self.low == self.high).all())


def upper_edges(bins: int | Sequence[int] | None, lmax: int, lmin: int = 2) -> np.ndarray:
    """The last multipole of each bin, from one width or from a list of edges.

    Edges past lmax are dropped, and a last bin ends at lmax.
    """
    if bins is None or isinstance(bins, int):
        bins = range(lmin - 1 + (bins or 1), lmax, bins or 1)
    if any(a >= b for a, b in pairwise([lmin - 1, *bins])):
        raise EclipseError(
            f"bins: the upper edges {list(bins)} must rise strictly, from {lmin} or above. "
            "Put them in order."
        )
    return np.array([edge for edge in bins if edge < lmax] + [lmax])


def make_binning(
    edges: np.ndarray,
    fields: str,
    fiducial: np.ndarray,
    noise_dl: np.ndarray,
    *,
    weighted: bool = True,
    shaped: bool = True,
    flat_across_zero: bool = True,
    lmin: int = 2,
) -> Binning:
    """The paper's section on the binned estimator.

    `weighted` averages with 1 / (Delta D_l)^2, and `shaped` takes f = D_l / B_b; each
    is flat otherwise. A bin with B_b = 0 has f = 1, and with `flat_across_zero` so has
    one in which the fiducial reaches zero or changes sign.
    """
    ell = np.arange(lmin, edges[-1] + 1)
    low = np.concatenate([[lmin], edges[:-1] + 1])
    member = ((ell[:, None] >= low) & (ell[:, None] <= edges)).astype(float)
    total = fiducial[ell] + noise_dl[ell, :, None] * np.eye(len(fields))
    variance = (outer(diagonal(total)) + total**2) / (2 * ell + 1)[:, None, None]
    dl, variance = (to_vector(m, fields).reshape(-1, len(ell)) for m in (fiducial[ell], variance))

    def any_in_bin(flags: np.ndarray) -> np.ndarray:
        return np.asarray(flags @ member @ member.T > 0)

    flat = any_in_bin(variance <= 0) | (not weighted)
    weight = 1 / np.where(flat, 1, variance)
    weight /= weight @ member @ member.T
    bandpower, centres = (weight * dl) @ member, (weight * ell) @ member
    spread = bandpower @ member.T
    flat = (spread == 0) | (not shaped)
    if flat_across_zero:
        flat |= any_in_bin(dl <= 0) & any_in_bin(dl >= 0)
    factor = np.where(flat, 1, dl / np.where(flat, 1, spread))
    matrix = np.kron(np.eye(len(dl)), member) * factor.reshape(-1, 1)
    return Binning(low, edges, matrix, centres.ravel(), bandpower.ravel())


def even_edges(ends: Sequence[int], width: int) -> list[int]:
    """Upper edges of bins that are at least so wide, as far as those among them, `ends`, allow."""
    edges: list[int] = []
    for start, stop in pairwise(sorted({1, *ends})):
        count = max(1, (stop - start) // width)
        edges += np.linspace(start, stop, count + 1)[1:].round().astype(int).tolist()
    return edges
