"""Power spectrum estimates: (R^T F R)^-1 R^T y, with R = I when there are no bins."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import EclipseError
from ..spectra import outer, quotient
from .binning import Binning, make_binning, upper_edges
from .products import Products

# Eigenvalues of a correlation matrix below this are rounding. The margin over double precision's
# 1e-16 leaves an inverse some six digits.
SINGULAR = 1e-10
# Bins work well once no bandpower's variance grows by more than this through its neighbours. It is
# a judgement: a higher limit allows narrower bins, which are more anticorrelated.
MOST_INFLATION = 20.0


class SingularFisher(EclipseError):
    """The mask cannot tell these multipoles or bins apart."""


def whitener(matrix: np.ndarray) -> np.ndarray:
    """W with W^T W the (pseudo-)inverse: one row for each direction that is not null."""
    scale = np.sqrt(np.maximum(matrix.diagonal(), 0))
    values, vectors = np.linalg.eigh(quotient(matrix, outer(scale)))
    kept = values > SINGULAR
    return quotient((vectors[:, kept] / np.sqrt(values[kept])).T, scale)


def invert(matrix: np.ndarray) -> np.ndarray | None:
    """The inverse of a Fisher matrix, or None where it is singular."""
    rows = whitener(matrix)
    return rows.T @ rows if len(rows) == len(matrix) else None


def binning_of(
    products: Products, bins: int | Sequence[int] | None, weights: str = "fiducial"
) -> Binning:
    paper = weights == "fiducial"
    return make_binning(
        upper_edges(bins, products.lmax),
        products.fields,
        products.fiducial,
        products.noise_dl,
        weighted=paper,
        shaped=paper,
    )


def _inflation(fisher: np.ndarray) -> float:
    """The largest factor by which the coupling between bins multiplies a bandpower's variance."""
    inverse = invert(fisher)
    return np.inf if inverse is None else float((inverse.diagonal() * fisher.diagonal()).max())


def inflation_in_l(products: Products, binning: Binning) -> float:
    """The largest growth of a bandpower's variance through other bins of its own spectrum.

    That leaves out what the sky itself correlates between spectra, as TE does.
    """
    blocks = np.split(binning.matrix, len(products.spectra), axis=1)
    return max(_inflation(block.T @ products.statistics.fisher @ block) for block in blocks)


def well_separated(products: Products, binning: Binning) -> bool:
    """Whether the bandpowers can be estimated without large errors from their coupling."""
    fisher = binning.matrix.T @ products.statistics.fisher @ binning.matrix
    return _inflation(fisher) < MOST_INFLATION


def propose_bins(
    products: Products,
    weights: str = "fiducial",
    suit: Callable[[Products, Binning], bool] = well_separated,
) -> list[int] | None:
    """Upper edges of the narrowest even bins that suit the mask."""
    lmax, width = products.lmax, 2
    while width < 2 * lmax:
        edges = [*range(1 + width, lmax - width // 2, width), lmax]
        if suit(products, binning_of(products, edges, weights)):
            return edges
        width += max(1, width // 4)
    return None


@dataclass(frozen=True)
class Bandpowers:
    """Estimates in D_l, whose mean is windows @ (the sky's D_l)."""

    binning: Binning
    dl: np.ndarray  # (maps, bandpowers)
    fisher: np.ndarray
    covariance: np.ndarray
    windows: np.ndarray  # (bandpowers, values)

    @property
    def errors(self) -> np.ndarray:
        return np.sqrt(self.covariance.diagonal())


def bandpowers(products: Products, binning: Binning, weights: str = "fiducial") -> Bandpowers:
    statistics, matrix = products.statistics, binning.matrix
    fisher = matrix.T @ statistics.fisher @ matrix
    inverse = invert(fisher)
    if inverse is None:
        edges = propose_bins(products, weights)
        what = "single multipoles" if binning.single else "these bins"
        mend = f"Set bins: {edges}, which works." if edges else "Keep more sky, or lower lmax."
        raise SingularFisher(
            f"The Fisher matrix is singular: this mask and beam cannot tell {what} apart, so "
            f"they have no estimates. {mend}"
        )
    estimator = inverse @ matrix.T
    own = products.cross or products.simulations or products.approximate_weights
    covariance = estimator @ statistics.variance @ estimator.T if own else inverse
    return Bandpowers(
        binning, statistics.y @ estimator.T, fisher, covariance, estimator @ statistics.fisher
    )
