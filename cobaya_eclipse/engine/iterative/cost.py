"""A forecast of the time and memory of the iterative route.

It serves to plan a job and to choose its route. Its constants are fitted to benchmarks/iterative.py
and benchmarks/whole_analysis.py.
"""

from collections.abc import Sequence

import numpy as np

from ...runtime import threads
from ...runtime.timing import least_seconds
from ...spectra import diagonal
from ..basis import ring_starts
from ..dense.cost import Cost
from ..indexing import Modes
from ..instrument import Instrument
from ..transform import Transform
from .effort import Effort, coupling_width
from .operator import DENSE_LMAX, dense_modes
from .probes import solves_per_probe

# A map's solve first takes a few steps, which leave this error for each pixel value. It then takes
# a + b sqrt(signal-to-noise ratio) for each factor of e.
_FIRST_STEPS, _FIRST_ERROR, _LEAST_STEPS = 5, 0.015, 8
_STEPS_PER_FOLD, _STEPS_PER_FOLD_ROOT_SNR = 0.8, 0.08
# A signal that is still strong at this many times Nside aliases. Each unit by which the root of its
# signal-to-noise ratio there exceeds the second number adds the third to those steps.
_ALIASED_FROM, _HARMLESS_ROOT_SNR, _STEPS_OF_ALIASING = 2.5, 2.0, 0.3
# A cut in l multiplies those by a + b x, if that is over 1. Here x is the mask's coupling width,
# over the number of multipoles that the dense block has above the cut.
_CUT_FACTOR, _CUT_FACTOR_SLOPE = 0.75, 0.7
# A probe starts with this share of the error that its modes would have in a map of the whole sky.
_PROBE_ERROR = 0.025
# A simulation that stops early keeps this many times the error of one that does not.
_EARLY_SLACK = 100.0
# The second solve of a crossed probe takes this share of the steps of the first.
_SECOND_SOLVE = 0.55
# The probes' error in sigma after one round with one class of m, times sqrt(f_sky period).
_ROUND_ERROR = 0.135
# The operations of a pair of transforms, for each mode on each pair of rings and for each pixel.
_FLOPS_PER_MODE_RING, _FLOPS_PER_PIXEL = 6.0, 1200.0
# The rest of a step: for each mode, and for each entry of the dense block.
_FLOPS_PER_MODE, _FLOPS_PER_ENTRY = 1500.0, 15.0
# Setting up a solver takes as long as so many steps, and this times the cube of the block's order.
_SET_UP_STEPS, _SET_UP_CUBES = 15, 5.0
# The bytes that a rank holds for each entry of the dense block, each pixel value and each mode.
_HELD_PER_ENTRY, _HELD_PER_PIXEL, _HELD_PER_MODE = 48.0, 120.0, 100.0
# The bytes that each thread needs for its solve, and before that, those of the set-up.
_WORK_PER_MODE, _WORK_PER_PIXEL, _SET_UP_PER_PIXEL = 150.0, 40.0, 16.0 * (DENSE_LMAX + 1)


def _pair_flops(instrument: Instrument) -> float:
    """A ring and its mirror image in the equator share their Legendre functions."""
    pixels, starts = instrument.pixels, ring_starts(instrument.pixels.nside)
    rings = np.unique(np.searchsorted(starts, pixels.union, "right") - 1)
    pairs = len(np.unique(np.minimum(rings, 4 * pixels.nside - 2 - rings)))
    on_rings = np.diff(starts, append=pixels.npix)[rings].sum()
    each = (instrument.lmax + 1) ** 2 * pairs * _FLOPS_PER_MODE_RING + on_rings * _FLOPS_PER_PIXEL
    return float(len(pixels.fields) * each)


def transform_rate(instrument: Instrument, patient: bool = False) -> float:
    """The operations a second, as `_pair_flops` counts them, of one thread of this machine."""
    transform = Transform(instrument.pixels, instrument.lmax)
    packed = np.zeros((len(transform.fields), len(transform.ell)))
    seconds = least_seconds(lambda: transform.analyse(transform.synthesise(packed)), patient)
    return _pair_flops(instrument) / seconds


class Forecast:
    """Predicts the iterations, time and memory of a job on the iterative route.

    `instruments` are the splits that are crossed, or one map. Multipoles below `lmin` are cut.
    """

    def __init__(self, instruments: Sequence[Instrument], dl: np.ndarray, lmin: int) -> None:
        self._instruments, self._lmin, first = instruments, lmin, instruments[0]
        self._pixels = pixels = first.pixels
        weight = np.array([np.mean(1 / first.noise.diagonal()[span]) for span in pixels.spans])
        snr = diagonal(first.observed(dl)) * weight / pixels.area
        root_snr = float(np.sqrt(snr[DENSE_LMAX:].max(initial=0)))
        self._per_fold = _STEPS_PER_FOLD + _STEPS_PER_FOLD_ROOT_SNR * root_snr
        aliased = float(np.sqrt(snr[round(_ALIASED_FROM * pixels.nside) :].max(initial=0)))
        self._per_fold += _STEPS_OF_ALIASING * max(aliased - _HARMLESS_ROOT_SNR, 0)
        self._f_sky = pixels.size / len(pixels.fields) / pixels.npix
        if lmin > 2:
            margin = max(dense_modes(first, lmin).lmax - lmin, 1)
            self._per_fold *= max(
                1, _CUT_FACTOR + _CUT_FACTOR_SLOPE * coupling_width(pixels) / margin
            )

    def _round_variance(self, effort: Effort) -> float:
        """The square of the probes' error in sigma after one round."""
        return _ROUND_ERROR**2 / (self._f_sky * effort.period * float(np.sqrt(effort.m_classes)))

    def map_steps(self, tolerance: float) -> float:
        folds = float(np.log(_FIRST_ERROR * self._pixels.size / tolerance))
        return max(_LEAST_STEPS, _FIRST_STEPS + self._per_fold * folds)

    def probe_steps(self, effort: Effort) -> float:
        """The predicted iterations of all the solves of one probe."""
        colours = effort.period * effort.m_classes
        first = len(set(map(id, self._instruments))) * len(self._pixels.fields)
        solves = first + _SECOND_SOLVE * (solves_per_probe(self._instruments) - first)
        return solves * self.map_steps(effort.of_probes * colours / (_PROBE_ERROR / self._f_sky))

    def _simulation_steps(self, effort: Effort, count: int) -> float:
        in_full, tolerance = effort.solved_in_full(count), effort.of_simulations
        early = self.map_steps(_EARLY_SLACK * tolerance)
        return in_full * self.map_steps(tolerance) + (count - in_full) * early

    def column_steps(self) -> float:
        """The predicted iterations for one mode of the hybrid form's low block."""
        return _FIRST_STEPS + 3 * self._per_fold

    def cost(self, effort: Effort, skies: int, simulations: Sequence[int], low_block: bool) -> Cost:
        """The cost of measuring y and F once, with these numbers of simulations of each kind."""
        first, kinds = self._instruments[0], len(set(map(id, self._instruments)))
        modes, order = (
            Modes(self._pixels.fields, 2, first.lmax),
            dense_modes(first, self._lmin).size,
        )
        needed = self._round_variance(effort) / effort.target**2
        colours = effort.period * effort.m_classes * np.clip(np.ceil(needed), *effort.rounds)
        steps = skies * self.map_steps(effort.of_data)
        steps += sum(self._simulation_steps(effort, count) for count in simulations)
        steps = steps * len(self._instruments) + colours * self.probe_steps(effort)
        steps += low_block * effort.low_solves * self.column_steps()
        step = _pair_flops(first) + _FLOPS_PER_MODE * modes.size + _FLOPS_PER_ENTRY * order**2
        set_up = kinds * (_SET_UP_STEPS * step + _SET_UP_CUBES * float(order) ** 3)
        size = self._pixels.size
        held = kinds * (
            _HELD_PER_ENTRY * order**2 + _HELD_PER_PIXEL * size + _HELD_PER_MODE * modes.size
        )
        work = threads.count() * (_WORK_PER_MODE * modes.size + _WORK_PER_PIXEL * size)
        work = max(work, _SET_UP_PER_PIXEL * size)
        return Cost(
            "iterative", modes.size, float(steps * step), 0.0, held, work, unshared_flops=set_up
        )
