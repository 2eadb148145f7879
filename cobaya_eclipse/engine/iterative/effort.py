"""How many solves a pass of the iterative route takes, and how accurate each is.

A tolerance is the squared error that may be left in a solve, in units of chi2. Its root bounds the
error of any estimate in sigma. The true error is far less, since it is shared among all the modes,
and lies mostly in E under the mask's edge.
"""

from dataclasses import dataclass, replace
from enum import IntEnum, auto

import numpy as np

from ..indexing import Pixels
from ..instrument import Instrument

FINE_TOLERANCE, COARSE_TOLERANCE = 1e-6, 3e-2
# A job whose signal ends by the first of these multipoles has quick solves, and can afford more
# accuracy. One that goes past the second must save where it can.
CHEAP_LMAX, _COSTLY_LMAX = 128, 256
# Two rounds give their own error only roughly. So up to this multipole a costly job takes four.
_FOUR_ROUNDS_LMAX = 512
# The probes' error in sigma at which no more rounds are added, and the most rounds with two classes
# of m. Added in quadrature, 0.07 sigma widens an error by 0.25%.
_CHEAP, _COSTLY = (0.03, 24), (0.07, 8)
# Up to this many maps are solved finely, since they cost little beside the probes.
_FEW_MAPS = 4
# What a whole sky's worth of modes may keep, over the root of the number of pixel values. The first
# moves r or a band by some 0.02 sigma. The second, of a rough pass, moves them by some 0.3.
_SHARE, _ROUGH_SHARE = 2e-3, 5e-2
# The traces are mended for the solves' errors, and so a round of one field may keep this many times
# as much.
_MENDED_SLACK = 4.0
# Only a loose solve is mended. A deep patch needs that even at the coarse tolerance, which would
# leave its EE off by a quarter of a sigma.
_LEAST_MENDED = 1.03 * COARSE_TOLERANCE
# That of a few maps in a costly job.
_COSTLY_TOLERANCE = 1e-4
# A mask couples multipoles over about 1 / sqrt(f_sky), and the probes resolve this many times that
# to either side. A wider reach makes F more accurate, and the number of probes grows in proportion.
# The reach, and the limits on the half width that it gives, were tuned on benchmarks/iterative.py.
_COUPLING_REACH, _HALF_WIDTH_RANGE = 3, (3, 15)
# So many modes of the hybrid's low block get a solve each.
_LOW_SOLVES = 24
# The period of the probes of a rough pass.
_ROUGH_PERIOD = 5
# So many simulations of each kind are solved in full, to show where the others may stop.
_IN_FULL = 8


def is_loose(tolerance: float) -> bool:
    """Whether it is above the coarse tolerance."""
    return tolerance > COARSE_TOLERANCE


def task_name(*parts: object, tolerance: float) -> tuple[object, ...]:
    """A solve's name in the cache. Only a loose tolerance is in it, so that older names hold."""
    return (*parts, tolerance) if is_loose(tolerance) else parts


def coupling_width(pixels: Pixels) -> int:
    """The odd number of neighbouring multipoles that holds nearly all of the mask's coupling."""
    f_sky = min(map(len, pixels.kept)) / pixels.npix
    return 2 * int(np.clip(round(_COUPLING_REACH / f_sky**0.5), *_HALF_WIDTH_RANGE)) + 1


class Scheme(IntEnum):
    """The efforts that the chains of earlier releases were begun with, and last that of today.

    BY_SIZE solves every simulation in full, and lets any costly job stop at two rounds. EVEN also
    spends on a large job what it does on a middling one, and does not smooth the effective noise.
    PLAIN also takes no control variates and no solves for the low block.
    """

    PLAIN, EVEN, BY_SIZE, EARLY_STOPS = auto(), auto(), auto(), auto()


@dataclass(frozen=True)
class Effort:
    """That of one pass.

    Attributes
    ----------
    period, m_classes
        Those of the probes' colouring. Two classes part each mode from its neighbours in m.
    rounds
        The least and the most. It takes two to measure a scatter.
    target
        The probes' error in the watched amplitude, in sigma, at which no more rounds are added.
    controlled
        Whether the traces take a control variate.
    low_solves
        The most modes of the hybrid's low block that get a solve.
    of_data, of_simulations, of_probes
        The tolerances.
    stops_early
        Whether most solves of a large set of simulations are cut short.
    """

    period: int
    m_classes: int
    rounds: tuple[int, int]
    target: float
    controlled: bool
    low_solves: int
    of_data: float
    of_simulations: float
    of_probes: float
    stops_early: bool = False

    def solved_in_full(self, simulations: int) -> int:
        """How many of a set of simulations are."""
        return _IN_FULL if self.stops_early and simulations > 2 * _IN_FULL else simulations

    @classmethod
    def of(
        cls,
        instrument: Instrument,
        skies: int,
        scheme: Scheme = Scheme.EARLY_STOPS,
        rough: bool = False,
    ) -> "Effort":
        """For so many skies of data. A `rough` pass only places the fiducial."""
        period, cheap = coupling_width(instrument.pixels), instrument.lmax <= CHEAP_LMAX
        maps = FINE_TOLERANCE if cheap or skies <= _FEW_MAPS else COARSE_TOLERANCE
        many = FINE_TOLERANCE if cheap and scheme < Scheme.BY_SIZE else COARSE_TOLERANCE
        target, most = _CHEAP if cheap else _COSTLY
        effort = cls(period, 2, (2, most), target, True, _LOW_SOLVES, maps, many, COARSE_TOLERANCE)
        if scheme is Scheme.PLAIN:
            effort = replace(effort, controlled=False, low_solves=0)
        if rough:
            effort = replace(
                effort,
                period=_ROUGH_PERIOD,
                m_classes=1,
                rounds=(1, 1),
                controlled=False,
                low_solves=0,
            )
        if cheap or scheme < Scheme.BY_SIZE:
            return effort
        whole = (_ROUGH_SHARE if rough else _SHARE) * instrument.pixels.size**0.5
        least = _LEAST_MENDED if scheme is Scheme.EARLY_STOPS else COARSE_TOLERANCE
        of_probes = max(_MENDED_SLACK * whole / effort.period, least)
        effort = replace(effort, m_classes=1, of_simulations=whole, of_probes=of_probes)
        effort = replace(effort, stops_early=scheme is Scheme.EARLY_STOPS)
        if rough:
            return replace(effort, of_data=whole)
        if instrument.lmax <= _COSTLY_LMAX:
            return replace(effort, rounds=(4, 2 * most), target=_CHEAP[0])
        fewest = 4 if scheme is Scheme.EARLY_STOPS and instrument.lmax <= _FOUR_ROUNDS_LMAX else 2
        return replace(effort, rounds=(fewest, 2 * most), of_data=max(maps, _COSTLY_TOLERANCE))
