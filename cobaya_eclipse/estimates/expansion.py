"""The pixel likelihood near one fiducial: all that the score and hybrid forms need."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from ..engine.indexing import Modes
from ..engine.reduction import coupled_power, half_traces
from ..engine.statistics import LowBlock, Statistics
from ..files.storage.archive import Arrays
from ..spectra import diagonal, names, outer, quotient, root, to_matrix, to_vector

_PREFIX = "expansion_"
_PLAIN = ("fiducial", "score", "fisher", "noise", "chi2")
# The least share of its trace that a multipole of a low block keeps.
_LEAST_KEPT = 0.05
# What must stay positive is held above this share of its largest value. That is far below anything
# that a beam leaves measurable, and yet its fourth power does not underflow.
_LEAST_SHARE = 1e-70
# Crossed maps with no noise get this share of the signal, so that their sum has an inverse even
# where the fields are fully correlated.
_LEAST_OFFSET = 1e-12


@dataclass(frozen=True)
class Expansion:
    """Vectors run over every spectrum from l = 2 to `lmax`, in D_l and uK^2.

    Attributes
    ----------
    lmin
        The modes below it were projected out of the data.
    fiducial
        (multipoles, fields, fields) from l = 0, at least as far as `lmax`.
    score, fisher
        The (maps, values) slope of ln L at the fiducial, and its mean curvature.
    noise
        (multipoles, fields) from l = 2: the power that adds to the variance alone.
    chi2, dof
        (instruments, maps) x^T C^-1 x, and its expectation.
    low
        The exact part. Cross-spectra have none.
    misfit, tail
        With a covariance from simulations: each map's chi2 of its bands at the fiducial, and
        the a and b of -2 ln L = a ln(1 + chi2 / b).
    far_score, far_fisher
        With simulations too: a slope and a curvature of single multipoles, which take over from
        those of the bands far from the fiducial.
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

    @property
    def lmax(self) -> int:
        return len(self.noise) + 1

    @property
    def total(self) -> np.ndarray:
        """(multipoles, fields, fields) from l = 2: the fiducial with its noise."""
        noise = self.noise[:, :, None] * np.eye(len(self.fields))
        return np.asarray(self.fiducial[2 : self.lmax + 1] + noise)

    def of_maps(self, which: np.ndarray) -> "Expansion":
        low = self.low and replace(self.low, filtered=self.low.filtered[:, which])
        misfit, far = (None if one is None else one[which] for one in (self.misfit, self.far_score))
        return replace(
            self,
            low=low,
            misfit=misfit,
            far_score=far,
            score=self.score[which],
            chi2=self.chi2[:, which],
        )

    def exact_to(self, lmax: int) -> "Expansion":
        """With an exact part that ends no later than `lmax`."""
        low = self.low
        if low is None or lmax >= low.modes.lmax:
            return self
        modes = replace(low.modes, lmax=max(lmax, low.modes.lmin))
        part = slice(modes.size)
        excess = None if low.excess is None else low.excess[part]
        low = LowBlock(modes, low.matrix[part, part], low.filtered[part], low.exact, excess)
        return replace(self, low=low)

    def to_arrays(self) -> Arrays:
        arrays = {name: getattr(self, name) for name in (*_PLAIN, "lmin", "dof")}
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
        """None for arrays of format version 1, and for those of many maps."""
        own = {k.removeprefix(_PREFIX): v for k, v in arrays.items() if k.startswith(_PREFIX)}
        if not own:
            return None
        fields, lmin, low = str(arrays["fields"]), int(own["lmin"]), None
        if "matrix" in own:
            modes = Modes(fields, lmin, int(own["exact_lmax"]))
            matrix, lower = np.empty((modes.size, modes.size)), np.tri(modes.size, dtype=bool)
            matrix[lower] = matrix.T[lower] = own["matrix"]
            exact = bool(own.get("exact", True))
            low = LowBlock(modes, matrix, own["filtered"], exact, own.get("excess"))
        return cls(
            fields,
            lmin,
            **{n: own[n] for n in _PLAIN},
            dof=int(own["dof"]),
            low=low,
            misfit=own.get("misfit"),
            tail=tuple(own["tail"]) if "tail" in own else None,
            far_score=own.get("far_score"),
            far_fisher=own.get("far_fisher"),
        )


def _diagonal_blocks(low: LowBlock) -> np.ndarray:
    """(modes, fields, fields)."""
    modes, every = low.modes, np.arange(low.modes.count)
    return low.matrix.reshape(modes.count, modes.width, modes.count, modes.width)[every, :, every]


def with_corrected_low_block(whole: Expansion) -> Expansion:
    """With a low block that is only close rid of its known excess, and scaled to the true traces.

    Each multipole is scaled where the fiducial is the identity, which keeps it the M of some noise.
    """
    low = whole.low
    if low is None or low.exact:
        return whole
    if low.excess is not None:
        low = replace(low, matrix=low.matrix - low.excess @ low.excess.T, excess=None)
    modes, inside = low.modes, slice(low.modes.lmin, low.modes.lmax + 1)
    own = np.add.reduceat(_diagonal_blocks(low), np.flatnonzero(modes.m == -modes.ell))
    halves = to_matrix(unclaimed_score(whole, low)[0], whole.fields)[
        modes.lmin - 2 : modes.lmax - 1
    ]
    # The unit of a field with no power cancels below, so 1 serves for it.
    s = root(whole.fiducial[inside], diagonal(whole.fiducial[inside]) == 0)
    excess, claimed = (
        diagonal(s.swapaxes(1, 2) @ one @ s) for one in (halves * (1 + np.eye(modes.width)), own)
    )
    share = np.where(claimed > 0, quotient(excess, claimed), excess > 0)
    scale = np.sqrt(np.clip(1 - share, _LEAST_KEPT, 1))
    change = ((s * scale[:, None]) @ np.linalg.inv(s)).swapaxes(1, 2)
    change = np.pad(change, ((modes.lmin, 0), (0, 0), (0, 0)))
    matrix = modes.times(change, modes.times(change, low.matrix).T)
    return replace(whole, low=replace(low, matrix=matrix))


def unclaimed_score(whole: Expansion, low: LowBlock) -> np.ndarray:
    """The (maps, values) slope of ln L, less the slope that the low block has by itself."""
    modes = low.modes
    own = coupled_power(modes, modes.lmax, low.filtered, low.filtered)
    own -= half_traces(modes, modes.lmax, _diagonal_blocks(low))
    ell, score = np.arange(2, whole.lmax + 1), whole.score.copy()
    score[:, np.tile((ell >= modes.lmin) & (ell <= modes.lmax), len(names(whole.fields)))] -= own
    return score


def _noise_power(
    fisher: np.ndarray, bias: np.ndarray, fiducial: np.ndarray, fields: str
) -> np.ndarray:
    """(multipoles, fields) n > 0 with F n close to b, which needs no inverse of F."""
    count = len(fields) * len(fiducial)
    signal, autos = diagonal(fiducial).T.ravel(), fisher[:count, :count]
    known = fisher[:count] @ to_vector(fiducial, fields)
    own = np.kron(np.eye(len(fields)), np.ones((len(fiducial),) * 2))
    response, expected = (autos * own).sum(axis=1), known + bias[:count]
    no_response, no_power = (_LEAST_SHARE * np.abs(one).max() for one in (response, expected))
    # Each multipole's share of the bias, were the noise flat across its neighbours.
    noise = np.maximum(bias[:count], no_power) / np.maximum(response, no_response)
    least, wanted = 0.1 * noise, np.maximum(expected, no_power)
    for _ in range(200):
        ratio = wanted / np.maximum(known + autos @ noise, no_power)
        noise = np.maximum((signal + noise) * np.sqrt(ratio) - signal, least)
    return np.asarray(noise.reshape(len(fields), -1).T)


def cross_offset(signal: np.ndarray, noises: Sequence[np.ndarray]) -> np.ndarray:
    """The N that gives an auto-spectrum, of variance 2 (S + N)^2, that of these maps crossed."""
    count = len(noises)
    pairs = np.mean([a * b for a, b in combinations(noises, 2)], axis=0)
    variance = (
        signal**2 + 2 * signal * np.mean(noises, axis=0) / count + pairs / (count * (count - 1))
    )
    return np.asarray(np.sqrt(variance) - signal)


def expand(
    statistics: Statistics,
    fields: str,
    fiducial: np.ndarray,
    dof: int,
    lmin: int = 2,
    low: LowBlock | None = None,
) -> Expansion:
    """The expansion, as far in l as the statistics go."""
    count = len(statistics.fisher) * 2 // (len(fields) * (len(fields) + 1))
    inside, fisher = fiducial[2 : count + 2], statistics.fisher
    score = statistics.y - fisher @ to_vector(inside, fields)
    pairs = zip(statistics.auto_fisher, statistics.auto_bias, strict=True)
    noise, *others = (_noise_power(one, bias, inside, fields) for one, bias in pairs)
    if others:  # a cross-spectrum's variance is less than its response W
        signal = diagonal(inside)
        noise = np.maximum(cross_offset(signal, [noise, *others]), _LEAST_OFFSET * signal)
        variance = statistics.variance.diagonal()
        gain = np.where(variance > 0, quotient(fisher.diagonal(), variance), 1)
        score, fisher = score * gain, fisher * outer(np.sqrt(np.abs(gain)))
    return Expansion(fields, lmin, fiducial, score, fisher, noise, statistics.chi2, dof, low)
