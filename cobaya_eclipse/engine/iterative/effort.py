"""How many solves a pass of the iterative route takes, and how accurate each is.

Two errors enter an estimate, and both are counted in units of its statistical error, sigma.

* The traces come from random probes. After R rounds of probes their error falls as 1 / sqrt(R), and
  rounds are added until it is below a target t. That widens an error bar by sqrt(1 + t^2), which is
  0.05% for t = 0.03 and 0.25% for t = 0.07.
* A solve of C z = x stops at a tolerance, the squared error e^T C^-1 e that it may leave in x. No
  estimate can then move by more than sqrt(tolerance). The true shift is far less: the error is
  shared among the n pixel values and adds at random, so the shift goes as tolerance / sqrt(n).

So a job with quick solves takes tight tolerances, and one with slow solves takes

    tolerance = share * sqrt(n).

benchmarks/iterative.py measures the shifts that the values below leave, against the dense routes.
"""

from dataclasses import dataclass

import numpy as np

from ..indexing import Pixels
from ..instrument import Instrument

# These bound the shift of any estimate by 0.001 and by 0.17 sigma.
FINE_TOLERANCE, COARSE_TOLERANCE = 1e-6, 3e-2
# A solve's time grows as lmax^3. Up to this multipole it is a small share of a job's start-up.
CHEAP_LMAX = 128
# For a signal that ends by each multipole: the fewest and the most rounds of probes, their target
# t, and the tolerance of a few maps. Two rounds give their own error only roughly. So only the
# slowest jobs may stop there, and the quickest, whose rounds hold twice as many probes.
_BY_LMAX = {
    CHEAP_LMAX: ((2, 24), 0.03, FINE_TOLERANCE),
    256: ((4, 16), 0.03, FINE_TOLERANCE),
    512: ((4, 16), 0.07, 1e-4),
    np.inf: ((2, 16), 0.07, 1e-4),
}
# Up to this many maps are solved to that tolerance, since they cost little beside the probes.
_FEW_MAPS = 4
# The share moves r or a bandpower by some 0.02 sigma, and in a pilot pass by some 0.3 sigma.
_SHARE, _PILOT_SHARE = 2e-3, 5e-2
# The traces are corrected to first order for the errors of loose solves. So the probes of one round
# may keep this many times the tolerance of a whole sky.
_CORRECTED_SLACK = 4.0
# A deep patch needs that correction even at the coarse tolerance, which would leave its EE off by a
# quarter of a sigma. So the probes of a slow job are always just loose enough to get it.
_LEAST_CORRECTED = 1.03 * COARSE_TOLERANCE
# Solves in pixels have no such correction. What they leave lies in the large-scale B modes, and a
# round's trace may lack this much chi2. The 100 or more modes that measure r scatter by 14 or more.
_MISSING_CHI2 = 0.3
# Their control variate leaves so small an error that these fewest rounds are nearly always enough.
_PATCH_ROUNDS = 2, 16
# A mask couples multipoles over about 1 / sqrt(f_sky), and the probes resolve this many times that
# to either side, within these limits. A wider reach makes F more accurate, and the number of probes
# grows in proportion.
_COUPLING_REACH, _HALF_WIDTH_RANGE = 3, (3, 15)
# So many modes of the hybrid's low block get a solve each: those that carry the most of r. More
# would make the block more nearly exact, at one solve each.
_LOW_SOLVES = 24
# The period of the probes of a pilot pass, which is below any that resolves the coupling.
_PILOT_PERIOD = 5
# So many simulations of each kind are solved in full, to show where the others may stop. More would
# judge the stop better, and save less time.
_IN_FULL = 8


def is_loose(tolerance: float) -> bool:
    """Whether it is above the coarse tolerance."""
    return tolerance > COARSE_TOLERANCE


def task_name(*parts: object, tolerance: float) -> tuple[object, ...]:
    """A solve's name in the cache. All tight solves serve alike, and so share one name."""
    return (*parts, tolerance) if is_loose(tolerance) else parts


def coupling_width(pixels: Pixels) -> int:
    """The odd number of neighbouring multipoles that holds nearly all of the mask's coupling."""
    f_sky = min(map(len, pixels.kept)) / pixels.npix
    return 2 * int(np.clip(round(_COUPLING_REACH / f_sky**0.5), *_HALF_WIDTH_RANGE)) + 1


@dataclass(frozen=True)
class Effort:
    """The number of probes and the tolerances of one pass.

    Attributes
    ----------
    period, m_classes
        A probe holds every `period`-th multipole, and every m or every other one. Two classes part
        each mode from its neighbours in m.
    rounds
        The fewest and the most rounds of probes.
    target
        The probes' error in the watched amplitude, in sigma, at which no more rounds are added.
    controlled
        Whether the traces take a control variate.
    low_solves
        The most modes of the hybrid's low block that get a solve.
    of_data, of_simulations, of_probes
        The tolerances of the three kinds of solve.
    stops_early
        Whether most solves of a large set of simulations are cut short.
    in_pixels
        Whether the solves are those of `patch.py`.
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
    stops_early: bool
    in_pixels: bool

    def solved_in_full(self, simulations: int) -> int:
        """How many of a set of simulations are."""
        return _IN_FULL if self.stops_early and simulations > 2 * _IN_FULL else simulations

    @classmethod
    def of(
        cls, instrument: Instrument, skies: int, in_pixels: bool, pilot: bool = False
    ) -> "Effort":
        """Choose the probes and tolerances for a job with this many skies of data.

        A `pilot` pass only places the fiducial, and so takes fewer probes and looser solves.
        """
        rounds, target, of_data = next(
            row for lmax, row in _BY_LMAX.items() if instrument.lmax <= lmax
        )
        period = _PILOT_PERIOD if pilot else coupling_width(instrument.pixels)
        slow, of_simulations, of_probes = instrument.lmax > CHEAP_LMAX, *[COARSE_TOLERANCE] * 2
        if slow:
            of_simulations = (_PILOT_SHARE if pilot else _SHARE) * instrument.pixels.size**0.5
            of_probes = max(_CORRECTED_SLACK * of_simulations / period, _LEAST_CORRECTED)
            of_data = of_data if skies <= _FEW_MAPS else COARSE_TOLERANCE
        if in_pixels:
            rounds = _PATCH_ROUNDS
            of_probes = COARSE_TOLERANCE if pilot else min(_MISSING_CHI2 / period, COARSE_TOLERANCE)
        return cls(
            period,
            m_classes=1 if slow or pilot else 2,
            rounds=(1, 1) if pilot else rounds,
            target=target,
            controlled=not pilot,
            low_solves=0 if pilot else _LOW_SOLVES,
            of_data=of_simulations if slow and pilot else of_data,
            of_simulations=of_simulations,
            of_probes=of_probes,
            stops_early=slow,
            in_pixels=in_pixels,
        )
