"""The noise of the iterative route, as an operator on harmonic vectors. No fiducial enters it."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from ...errors import EclipseError
from ..basis import Basis
from ..dense.tiles import SERIAL
from ..dense.weighting import Weighting
from ..indexing import Modes
from ..instrument import Instrument
from ..transform import Transform

# K is inverted up to this multipole, to precondition the solves; or whole, up to this order.
DENSE_LMAX = 32
WHOLE_ORDER = 4500
# The patterns' prior has this share of their mean weight: far above rounding, and yet too weak to
# move a result.
_SLACK = 1e-9


def dense_modes(instrument: Instrument, lmin: int) -> Modes:
    """Those of the preconditioner's block, where the multipoles below `lmin` are cut."""
    whole = Modes(instrument.pixels.fields, 2, instrument.lmax)
    last = min(max(DENSE_LMAX, lmin + 6), whole.lmax)
    return whole if whole.size <= WHOLE_ORDER else Modes(whole.fields, 2, last)


def check_noise(instruments: Sequence[Instrument]) -> None:
    for instrument in instruments:
        if instrument.dense or not instrument.noisy:
            raise EclipseError(
                "route: iterative needs noise in every pixel, and takes no noise_covariance. Give "
                "a noise level or a noise_map, set regularising_noise_uK_arcmin, or use route: "
                "auto."
            )


class Operator:
    """A = Y^T N^-1 Y of one instrument, with its templates marginalised.

    `patterns` are (modes below a cut, patterns) harmonic amplitudes. They take the place of
    the sky at those modes, with infinite variance.
    """

    def __init__(self, instrument: Instrument, patterns: np.ndarray | None = None) -> None:
        self.instrument = instrument
        self.patterns = np.zeros((0, 0)) if patterns is None else patterns
        pixels, size = instrument.pixels, len(self.patterns)
        self.transform = transform = Transform(pixels, instrument.lmax)
        self.lmin = round((size / len(pixels.fields) + 4) ** 0.5)
        self.dense = dense_modes(instrument, self.lmin)
        self.dense_places = transform.places(self.dense)

        inverse = instrument.blockwise(np.linalg.inv)
        self.weights = transform.paint(inverse.diagonal())
        rest = (inverse - sparse.diags_array(inverse.diagonal())).tocoo()
        rest.eliminate_zeros()
        rows, cols, shape = (
            transform.place[rest.row],
            transform.place[rest.col],
            (self.weights.size,) * 2,
        )
        self._mixing = sparse.csr_array((rest.data, (rows, cols)), shape) if rest.nnz else None
        weighted = instrument.weighted_templates(inverse)[1]
        self._removed = np.array([transform.paint(vector).ravel() for vector in weighted.T])
        # The weight of one mode of each field: where it is typical, and where it is greatest.
        weights = [inverse.diagonal()[span] / pixels.area for span in pixels.spans]
        self.typical = np.array([np.mean(one) for one in weights])
        self.greatest = np.array([np.max(one) for one in weights]) * (1 + bool(rest.nnz))

    @property
    def whole(self) -> bool:
        """Whether the dense block is all of K."""
        return self.dense.lmax == self.instrument.lmax

    def weigh(self, maps: np.ndarray) -> np.ndarray:
        """N^-1 x."""
        result = maps * self.weights
        if self._mixing is not None:
            result += (self._mixing @ maps.ravel()).reshape(maps.shape)
        if self._removed.size:
            result -= ((self._removed @ maps.ravel()) @ self._removed).reshape(maps.shape)
        return np.asarray(result)

    def without_templates(self, maps: np.ndarray) -> np.ndarray:
        """So that a huge monopole does not cost chi2 its digits."""
        templates, place = self.instrument.templates, self.transform.place
        maps.ravel()[place] -= templates @ (templates.T @ maps.ravel()[place])
        return maps

    def __call__(self, packed: np.ndarray, threads: int = 1) -> np.ndarray:
        return self.transform.analyse(
            self.weigh(self.transform.synthesise(packed, threads)), threads
        )

    @cached_property
    def dense_block(self) -> np.ndarray:
        """A at the modes `dense`."""
        weighting = Weighting(self.instrument, Basis(self.instrument.pixels, self.dense), SERIAL)
        return weighting.matrix().corner(0, self.dense.size)

    @cached_property
    def slack(self) -> float:
        """A prior for the patterns, since one that the templates already hold has no weight."""
        below, count = self.patterns.shape
        seen = self.patterns * (self.dense_block[:below, :below] @ self.patterns)
        return float(_SLACK * seen.sum() / max(count, 1))

    @cached_property
    def mimic(self) -> np.ndarray:
        """(patterns, modes below the cut): the amplitudes that make the same map as a mode."""
        below, count = self.patterns.shape
        link = self.patterns.T @ self.dense_block[:below, :below]
        return np.linalg.solve(link @ self.patterns + self.slack * np.eye(count), link)
