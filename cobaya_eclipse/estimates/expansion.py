"""The pixel likelihood expanded about one fiducial: all that the score and hybrid forms need.

For a map x whose covariance is C at the fiducial, and with C_i = dC / dD_i for each value D_i of
the spectra, the score and the Fisher matrix are

    g_i = d ln L / dD_i = (x^T C^-1 C_i C^-1 x - tr(C^-1 C_i)) / 2,
    F_ij = tr(C^-1 C_i C^-1 C_j) / 2.

In QML's terms g = y - F D_fiducial, so the QML estimate is D_fiducial + F^-1 g.

At low multipoles the likelihood is too far from Gaussian for these to describe it. There the
expansion also holds the low block, M = Y^T C^-1 Y and u = Y^T C^-1 x, where Y takes the harmonic
coefficients of those multipoles to the map. They give the likelihood of those multipoles exactly.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..engine.indexing import Modes
from ..engine.reduction import coupled_power, half_traces
from ..engine.statistics import LowBlock, Statistics
from ..files.storage.archive import Arrays
from ..spectra import (
    diagonal,
    names,
    outer,
    quotient,
    root,
    to_matrix,
    to_vector,
    turned,
    turned_slopes,
)
from .effective_noise import cross_spectrum_noise, effective_noise, smooth_effective_noise

# The stored keys are this prefix and a name. They are a released format, and must not change.
_PREFIX = "expansion_"
_REQUIRED_ARRAYS = ("fiducial", "score", "fisher", "noise", "chi2")
# When an approximate low block is rescaled, each multipole keeps at least this share of its trace.
# The target is a noisy estimate, which could otherwise take a weak multipole to zero or below.
_LEAST_KEPT = 0.05
# Cross-spectra of maps with no noise get this share of the signal as their noise, so that signal
# plus noise has an inverse even where the fields are fully correlated.
_LEAST_OFFSET = 1e-12


@dataclass(frozen=True)
class Expansion:
    """The score and Fisher matrix of some maps at one fiducial, with their low block if any.

    An axis of "values" runs over every spectrum from l = 2 to `lmax`, in D_l and uK^2.

    Attributes
    ----------
    lmin
        The modes below this multipole were projected out of the data.
    fiducial
        (multipoles, fields, fields): its D_l from l = 0, at least as far as `lmax`.
    score, fisher
        The (maps, values) score g, and the (values, values) Fisher matrix F.
    noise
        (multipoles, fields) from l = 2: the effective noise D_l. It is the power that adds to the
        variance of the spectra, but not to their mean.
    chi2, dof
        The (instruments, maps) x^T C^-1 x, and its expectation.
    low
        M and u at the low multipoles. Cross-spectra have none.
    misfit, tail
        Set if the covariance comes from simulations. They are the chi2 of each map's bandpowers at
        the fiducial, and the a and b of -2 ln L = a ln(1 + chi2 / b), which allows for the finite
        number of simulations (Sellentin and Heavens 2016, arXiv:1511.05969).
    far_score, far_fisher
        A score and a Fisher matrix of single multipoles, which take over far from the fiducial in
        the score form.
    angle
        In degrees, by which the fiducial is turned. Its BB is then mostly E, and says little of how
        well B is measured. So `noise` is that of the sky's own E and B, before the turn.
    """

    fields: str
    lmin: int
    fiducial: np.ndarray
    score: np.ndarray
    fisher: np.ndarray
    noise: np.ndarray
    chi2: np.ndarray
    dof: int
    low: LowBlock | None = None
    misfit: np.ndarray | None = None
    tail: tuple[float, float] | None = None
    far_score: np.ndarray | None = None
    far_fisher: np.ndarray | None = None
    angle: float = 0.0

    @property
    def lmax(self) -> int:
        return len(self.noise) + 1

    @property
    def total(self) -> np.ndarray:
        """The fiducial plus the effective noise, as (multipoles, fields, fields) from l = 2."""
        noise = self.noise[:, :, None] * np.eye(len(self.fields))
        return np.asarray(self.fiducial[2 : self.lmax + 1] + turned(noise, self.angle))

    def turned_to(self, angle: float) -> "Expansion":
        """The expansion for maps that are turned by this total angle. It has no low block."""
        step, moved = angle - self.angle, {}
        for name, axes in {"score": 1, "fisher": 2, "far_score": 1, "far_fisher": 2}.items():
            if (slopes := getattr(self, name)) is not None:
                moved[name] = turned_slopes(slopes, self.fields, step, axes)
        fiducial = turned(self.fiducial, step)
        return replace(self, fiducial=fiducial, angle=angle, low=None, **moved)  # type: ignore[arg-type]

    def of_maps(self, which: np.ndarray) -> "Expansion":
        """The expansion of only the maps at these positions."""
        low = self.low and replace(self.low, filtered=self.low.filtered[:, which])
        return replace(
            self,
            low=low,
            misfit=None if self.misfit is None else self.misfit[which],
            far_score=None if self.far_score is None else self.far_score[which],
            score=self.score[which],
            chi2=self.chi2[:, which],
        )

    def with_low_block_to(self, lmax: int) -> "Expansion":
        """The same expansion, with a low block that ends no later than `lmax`."""
        low = self.low
        if low is None or lmax >= low.modes.lmax:
            return self
        modes = replace(low.modes, lmax=max(lmax, low.modes.lmin))
        kept = slice(modes.size)
        excess = None if low.excess is None else low.excess[kept]
        low = LowBlock(modes, low.matrix[kept, kept], low.filtered[kept], low.exact, excess)
        return replace(self, low=low)

    def to_arrays(self) -> Arrays:
        """The arrays that a product stores. M is symmetric, so only its lower triangle is kept."""
        arrays = {name: getattr(self, name) for name in (*_REQUIRED_ARRAYS, "lmin", "dof", "angle")}
        if self.tail:
            arrays |= {"misfit": self.misfit, "tail": self.tail}
        if self.far_score is not None:
            arrays |= {"far_score": self.far_score, "far_fisher": self.far_fisher}
        if low := self.low:
            arrays |= {
                "exact_lmax": low.modes.lmax,
                "matrix": low.matrix[np.tri(low.modes.size, dtype=bool)],
                "filtered": low.filtered,
                "exact": low.exact,
            }
            arrays |= {} if low.excess is None else {"excess": low.excess}
        return {_PREFIX + name: value for name, value in arrays.items()}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "Expansion | None":
        """The expansion that a product stores, or None if it has none.

        Products of format version 1 have none, and neither do those of many maps.
        """
        stored = {
            key.removeprefix(_PREFIX): value
            for key, value in arrays.items()
            if key.startswith(_PREFIX)
        }
        if not stored:
            return None
        fields, lmin, low = str(arrays["fields"]), int(stored["lmin"]), None
        if "matrix" in stored:
            modes = Modes(fields, lmin, int(stored["exact_lmax"]))
            matrix, lower = np.empty((modes.size, modes.size)), np.tri(modes.size, dtype=bool)
            matrix[lower] = matrix.T[lower] = stored["matrix"]
            exact = bool(stored.get("exact", True))
            low = LowBlock(modes, matrix, stored["filtered"], exact, stored.get("excess"))
        return cls(
            fields,
            lmin,
            **{name: stored[name] for name in _REQUIRED_ARRAYS},
            dof=int(stored["dof"]),
            low=low,
            misfit=stored.get("misfit"),
            tail=tuple(stored["tail"]) if "tail" in stored else None,
            far_score=stored.get("far_score"),
            far_fisher=stored.get("far_fisher"),
            angle=float(stored.get("angle", 0)),
        )


def _diagonal_blocks(low: LowBlock) -> np.ndarray:
    """The (modes, fields, fields) blocks of M that couple each (l, m) with itself."""
    modes, every = low.modes, np.arange(low.modes.count)
    return low.matrix.reshape(modes.count, modes.width, modes.count, modes.width)[every, :, every]


def with_corrected_low_block(expansion: Expansion) -> Expansion:
    """Correct the approximate low-l block of Y^T C^-1 Y, and rescale it to the Hutchinson traces.

    The iterative route's M is only approximate. First its known excess W W^T is subtracted. Then
    each multipole is rescaled so that its trace agrees with the one in the score, which comes from
    the Hutchinson estimator and is unbiased. M is only ever scaled down, and that is done in the
    basis where the fiducial is the identity, so that it remains the M of some noise covariance.

    An exact low block is returned as it is.
    """
    low = expansion.low
    if low is None or low.exact:
        return expansion
    if low.excess is not None:
        low = replace(low, matrix=low.matrix - low.excess @ low.excess.T, excess=None)
    modes = low.modes
    block_traces = np.add.reduceat(_diagonal_blocks(low), np.flatnonzero(modes.m == -modes.ell))

    # The data's part cancels between the two scores, which leaves the block's trace less the true
    # one. An auto-spectrum's score holds half of that, and a cross-spectrum's all of it.
    difference = to_matrix(score_beyond_low_block(expansion, low)[0], expansion.fields)
    trace_excess = difference[modes.lmin - 2 : modes.lmax - 1] * (1 + np.eye(modes.width))

    # The unit of a field with no power cancels below, so 1 serves for it.
    fiducial = expansion.fiducial[modes.lmin : modes.lmax + 1]
    fiducial_root = root(fiducial, diagonal(fiducial) == 0)
    excess, total = (
        diagonal(fiducial_root.swapaxes(1, 2) @ traces @ fiducial_root)
        for traces in (trace_excess, block_traces)
    )
    excess_share = np.where(total > 0, quotient(excess, total), excess > 0)
    scale = np.sqrt(np.clip(1 - excess_share, _LEAST_KEPT, 1))
    rescaling = ((fiducial_root * scale[:, None]) @ np.linalg.inv(fiducial_root)).swapaxes(1, 2)
    rescaling = np.pad(rescaling, ((modes.lmin, 0), (0, 0), (0, 0)))
    matrix = modes.times(rescaling, modes.times(rescaling, low.matrix).T)
    return replace(expansion, low=replace(low, matrix=matrix))


def score_beyond_low_block(expansion: Expansion, low: LowBlock) -> np.ndarray:
    """The (maps, values) score, less the score that the low block gives at its own multipoles.

    The block's score is (u^T E_i u - tr(M E_i)) / 2, where E_i picks the modes of the value i. So
    the difference vanishes at those multipoles if M is exact.
    """
    modes = low.modes
    block_score = coupled_power(modes, modes.lmax, low.filtered, low.filtered)
    block_score -= half_traces(modes, modes.lmax, _diagonal_blocks(low))
    ell, score = np.arange(2, expansion.lmax + 1), expansion.score.copy()
    in_block = (ell >= modes.lmin) & (ell <= modes.lmax)
    score[:, np.tile(in_block, len(names(expansion.fields)))] -= block_score
    return score


def expand(
    statistics: Statistics,
    fields: str,
    fiducial: np.ndarray,
    dof: int,
    lmin: int = 2,
    approximate_weights: bool = False,
    resolved: int = 1,
) -> Expansion:
    """The expansion that QML's y, F and b give at their fiducial, as far in l as they go.

    `approximate_weights` says that the weights were not those of the true noise. F and b hold in
    sums over `resolved` multipoles.
    """
    multipoles = len(statistics.fisher) * 2 // (len(fields) * (len(fields) + 1))
    estimated, fisher = fiducial[2 : multipoles + 2], statistics.fisher
    score = statistics.y - fisher @ to_vector(estimated, fields)
    noise_of = effective_noise if resolved == 1 else partial(smooth_effective_noise, width=resolved)
    noises = [
        noise_of(auto_fisher, auto_bias, estimated, fields)
        for auto_fisher, auto_bias in zip(statistics.auto_fisher, statistics.auto_bias, strict=True)
    ]
    noise = noises[0]
    if len(noises) > 1:
        signal = diagonal(estimated)
        noise = np.maximum(cross_spectrum_noise(signal, noises), _LEAST_OFFSET * signal)
    if len(noises) > 1 or approximate_weights:
        # The variance V of y is then not its response W. A true score has its
        # variance equal to its response, and scaling each value by W / V restores that.
        variance = statistics.variance.diagonal()
        gain = np.where(variance > 0, quotient(fisher.diagonal(), variance), 1)
        score, fisher = score * gain, fisher * outer(np.sqrt(np.abs(gain)))
    return Expansion(fields, lmin, fiducial, score, fisher, noise, statistics.chi2, dof)
