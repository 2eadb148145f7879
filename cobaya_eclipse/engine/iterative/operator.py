"""The noise weight of the harmonics, A = Y^T N^-1 Y, applied without forming the matrix.

A product with A takes one synthesis and one adjoint synthesis over the observed rings. A does not
depend on the fiducial spectrum, so one `NoiseWeight` serves every fiducial of a job.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from ...errors import EclipseError
from ..basis import Basis
from ..dense.tiles import SERIAL
from ..dense.weighting import Weighting
from ..indexing import Modes
from ..instrument import Instrument, Vectors, as_array, extended
from ..transform import Transform

# The preconditioner inverts K = I + s^T A s directly up to this multipole. A higher one saves
# iterations, but the block's memory, and its time in each iteration, grow as the fourth power.
DENSE_LMAX = 32
# A K of up to this order is inverted whole, since it is little larger than that block for T, E
# and B (order 3,255). One iteration then solves the system.
WHOLE_ORDER = 4500
# The block reaches at least this far above a cut in l, so that it holds the multipoles that the
# mask couples most strongly to those that are cut. A larger margin costs as a higher DENSE_LMAX.
_MARGIN_ABOVE_CUT = 6
# The prior precision of the patterns' amplitudes, as a share of the mean precision that the data
# give them. It is far above rounding, and yet too weak to move a result.
_PATTERN_PRIOR = 1e-9
# A template that touches less than this share of the pixels is applied as a sparse vector.
_SPARSE_SHARE = 0.05


def dense_modes(instrument: Instrument, lmin: int) -> Modes:
    """The modes of the preconditioner's dense block, when the multipoles below `lmin` are cut."""
    all_modes = Modes(instrument.pixels.fields, 2, instrument.lmax)
    block_lmax = min(max(DENSE_LMAX, lmin + _MARGIN_ABOVE_CUT), all_modes.lmax)
    return all_modes if all_modes.size <= WHOLE_ORDER else Modes(all_modes.fields, 2, block_lmax)


def check_noise(instruments: Sequence[Instrument]) -> None:
    """Refuse pixels without noise, whose weight would be infinite."""
    for instrument in instruments:
        if not instrument.noisy:
            raise EclipseError(
                "route: iterative needs noise in every pixel. Give a noise level or a noise_map, "
                "set regularising_noise_uK_arcmin, or use route: auto."
            )


class NoiseWeight:
    """A = Y^T N^-1 Y of one instrument, with its templates marginalised in N^-1.

    Parameters
    ----------
    patterns
        (modes below the cut, patterns), if `ell_range` cuts the lowest multipoles. Each column
        holds the harmonic coefficients of one map that those multipoles can make on the observed
        pixels. The solver fits free amplitudes of these patterns in place of the sky below the
        cut, which marginalises them.

    Attributes
    ----------
    lmin
        The first multipole that is not cut.
    uncut
        (multipoles, 1, 1): whether each is not.
    dense, dense_places
        The modes of the preconditioner's dense block, and their indices in a packed vector.
    weights
        (Stokes, ring pixels): the diagonal of N^-1, which is zero under the mask.
    mean_weight, peak_weight
        (fields,): the inverse noise power 1 / N_l at the mean weight of the observed pixels, and
        at the greatest. The second is doubled if the noise correlates the Stokes parameters, to
        allow for the entries of N^-1 off its diagonal.
    """

    def __init__(self, instrument: Instrument, patterns: np.ndarray | None = None) -> None:
        self.instrument = instrument
        self.patterns = np.zeros((0, 0)) if patterns is None else patterns
        pixels, n_cut = instrument.pixels, len(self.patterns)
        self.transform = transform = Transform(pixels, instrument.lmax)
        # Each field has lmin^2 - 4 modes from l = 2 to lmin - 1.
        self.lmin = round((n_cut / len(pixels.fields) + 4) ** 0.5)
        self.uncut = (np.arange(instrument.lmax + 1) >= self.lmin)[:, None, None]
        self.dense = dense_modes(instrument, self.lmin)
        self.dense_places = transform.places(self.dense)

        inverse_noise = instrument.blockwise(np.linalg.inv)
        self.weights = transform.paint(inverse_noise.diagonal())
        off_diagonal = (inverse_noise - sparse.diags_array(inverse_noise.diagonal())).tocoo()
        off_diagonal.eliminate_zeros()
        correlated = bool(off_diagonal.nnz)
        indices = transform.place[off_diagonal.row], transform.place[off_diagonal.col]
        shape = (self.weights.size,) * 2
        self._off_diagonal = (
            sparse.csr_array((off_diagonal.data, indices), shape) if correlated else None
        )
        # Marginalising the templates subtracts t t^T from N^-1 for each of these vectors t.
        free, uncertain = instrument.weighted_templates(inverse_noise)[1:]
        # Those of a filter along the rings are many, and each lies within one ring.
        short = (free != 0).sum(axis=0) < _SPARSE_SHARE * pixels.size
        long = np.vstack([as_array(free[:, ~short]).T, uncertain.T])
        parts = np.ascontiguousarray(long), sparse.csr_array(free[:, short].T)
        self._weighted_templates = [part for part in parts if part.shape[0]]
        by_field = [inverse_noise.diagonal()[span] / pixels.area for span in pixels.spans]
        self.mean_weight = np.array([np.mean(weights) for weights in by_field])
        self.peak_weight = np.array([np.max(weights) for weights in by_field]) * (1 + correlated)

    @property
    def all_dense(self) -> bool:
        """Whether the dense block holds every mode, so that the preconditioner is exact."""
        return self.dense.lmax == self.instrument.lmax

    @property
    def exact(self) -> bool:
        """Whether the dense block gives the traces and F whole, so that no probes are needed."""
        return self.all_dense and not self.patterns.size

    def weigh(self, maps: np.ndarray) -> np.ndarray:
        """Apply N^-1 to (Stokes, ring pixels) maps, with the templates marginalised."""
        weighted, place = maps * self.weights, self.transform.place
        if self._off_diagonal is not None:
            weighted += (self._off_diagonal @ maps.ravel()).reshape(maps.shape)
        for templates in self._weighted_templates:
            weighted.ravel()[place] -= (templates @ maps.ravel()[place]) @ templates
        return np.asarray(weighted)

    def without_templates(self, maps: np.ndarray) -> np.ndarray:
        """Project the templates out of the maps, in place.

        `weigh` ignores them anyway, but only to rounding, and so a huge monopole would cost
        chi2 its digits.
        """
        templates, place = self.instrument.templates, self.transform.place
        maps.ravel()[place] -= templates @ (templates.T @ maps.ravel()[place])
        return maps

    def __call__(self, packed: np.ndarray, threads: int = 1) -> np.ndarray:
        """Apply A to a packed vector."""
        return self.transform.analyse(
            self.weigh(self.transform.synthesise(packed, threads)), threads
        )

    @cached_property
    def dense_block(self) -> np.ndarray:
        """A as an explicit matrix, between the modes `dense`."""
        weighting = Weighting(self.instrument, Basis(self.instrument.pixels, self.dense), SERIAL)
        return weighting.matrix().corner(0, self.dense.size)

    @cached_property
    def marginalised(self) -> Vectors:
        """Orthonormal (pixels, vectors) that span the templates and the maps of the patterns."""
        pixels, templates = self.instrument.pixels, self.instrument.templates
        if not self.patterns.size:
            return templates
        basis = Basis(pixels, Modes(pixels.fields, 2, self.lmin - 1))
        return extended(as_array(templates), basis.synthesise(self.patterns))

    @cached_property
    def pattern_prior(self) -> float:
        """The prior precision of each pattern's amplitude.

        It should be zero, but the data give no weight to a pattern that the templates already
        span, and K would then be singular.
        """
        n_cut, n_patterns = self.patterns.shape
        precisions = self.patterns * (self.dense_block[:n_cut, :n_cut] @ self.patterns)
        return float(_PATTERN_PRIOR * precisions.sum() / max(n_patterns, 1))

    @cached_property
    def pattern_fit(self) -> np.ndarray:
        """(patterns, modes below the cut): the amplitudes that best fit the map of each mode.

        For the patterns Z this is the least-squares solution (Z^T A Z + prior)^-1 Z^T A.
        """
        n_cut, n_patterns = self.patterns.shape
        projected = self.patterns.T @ self.dense_block[:n_cut, :n_cut]
        prior = self.pattern_prior * np.eye(n_patterns)
        return np.linalg.solve(projected @ self.patterns + prior, projected)
