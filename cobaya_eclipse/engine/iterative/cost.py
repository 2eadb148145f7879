"""A forecast of the time and memory of the iterative route.

It serves to plan a job and to choose its route. Its constants are fitted to benchmarks/iterative.py
and benchmarks/whole_analysis.py.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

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
from .low_block import TOLERANCE as COLUMN_TOLERANCE
from .operator import DENSE_LMAX, dense_modes
from .probes import solves_per_probe
from .vecchia import TILE_PIXELS, pixel_signal_to_noise, precision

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

# The rest is for the solver in pixels, and is fitted to benchmarks/patches.py. Its first step
# leaves this error for each pixel value. Each factor of e then takes so many steps, with the
# multipoles below l = 16 cut and with them kept.
_PATCH_FIRST_ERROR, _PATCH_STEPS_PER_FOLD = 3e-3, (0.7, 1.2)
# A mode of the low block starts with the error of so many pixel values.
_COLUMN_ERROR = 200.0
# Its trial solves take so many steps in all, in the same two cases.
_TRIAL_STEPS = 15, 50
# Its control variate leaves this share of the error that the other would.
_PATCH_CONTROL = 0.15
# Its preconditioner adds 1e-8 of the signal to the noise. So where a pixel's signal has this many
# times its noise's variance, the solves take twice the steps, and past it ever more.
_MOST_PIXEL_SNR = 1e9
# A cut at l leaves about (l sqrt(f_sky) + this)^2 patterns for each field.
_PATTERNS_PAST_EDGE = 8.0
# A step takes these operations for each mode, and for each byte of the preconditioner.
_PATCH_FLOPS_PER_MODE, _FLOPS_PER_BYTE = 200.0, 5.0
# The set-up takes these for each number of W, and for each product of a template with one.
_PATCH_SET_UP, _FLOPS_PER_TEMPLATE = 14_000.0, 4.0


class SolverCost(NamedTuple):
    """One solver: its unknowns, the operations of a step and of its set-up, and their bytes."""

    order: int
    step: float
    set_up: float
    bytes: float
    set_up_bytes: float = 0.0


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


class Forecast(ABC):
    """Predicts the iterations, time and memory of a job on the iterative route.

    `instruments` are the splits that are crossed, or one map. Multipoles below `lmin` are cut.
    """

    def __init__(self, instruments: Sequence[Instrument], dl: np.ndarray, lmin: int) -> None:
        self._instruments, self._lmin, first = instruments, lmin, instruments[0]
        self._pixels = pixels = first.pixels
        self._modes = Modes(pixels.fields, 2, first.lmax).size
        self._block_order = float(dense_modes(first, lmin).size)
        self._f_sky = pixels.size / len(pixels.fields) / pixels.npix
        weight = np.array([np.mean(1 / first.noise.diagonal()[span]) for span in pixels.spans])
        self._cl = first.observed(dl)
        self._snr = diagonal(self._cl) * weight / pixels.area

    @abstractmethod
    def map_steps(self, tolerance: float) -> float:
        """The predicted iterations of one map's solve."""

    @abstractmethod
    def _probe_solve_steps(self, effort: Effort) -> float:
        """The predicted iterations of one solve of a probe."""

    @abstractmethod
    def column_steps(self) -> float:
        """The predicted iterations for one mode of the hybrid form's low block."""

    @abstractmethod
    def _solver(self, low_block: bool) -> SolverCost: ...

    def _round_variance(self, effort: Effort) -> float:
        """The square of the probes' error in sigma after one round."""
        return _ROUND_ERROR**2 / (self._f_sky * effort.period * float(np.sqrt(effort.m_classes)))

    def probe_steps(self, effort: Effort) -> float:
        """The predicted iterations of all the solves of one probe."""
        first = len(set(map(id, self._instruments))) * len(self._pixels.fields)
        solves = first + _SECOND_SOLVE * (solves_per_probe(self._instruments) - first)
        return solves * self._probe_solve_steps(effort)

    def _simulation_steps(self, effort: Effort, count: int) -> float:
        in_full, tolerance = effort.solved_in_full(count), effort.of_simulations
        early = self.map_steps(_EARLY_SLACK * tolerance)
        return in_full * self.map_steps(tolerance) + (count - in_full) * early

    def cost(self, effort: Effort, skies: int, simulations: Sequence[int], low_block: bool) -> Cost:
        """The cost of measuring y and F once, with these numbers of simulations of each kind."""
        solver, kinds = self._solver(low_block), len(set(map(id, self._instruments)))
        needed = self._round_variance(effort) / effort.target**2
        colours = effort.period * effort.m_classes * np.clip(np.ceil(needed), *effort.rounds)
        steps = skies * self.map_steps(effort.of_data)
        steps += sum(self._simulation_steps(effort, count) for count in simulations)
        steps = steps * len(self._instruments) + colours * self.probe_steps(effort)
        steps += low_block * effort.low_solves * self.column_steps()
        size = self._pixels.size
        held = solver.bytes + _HELD_PER_PIXEL * size + _HELD_PER_MODE * self._modes
        work = threads.count() * (_WORK_PER_MODE * self._modes + _WORK_PER_PIXEL * size)
        work = max(work, _SET_UP_PER_PIXEL * size, solver.set_up_bytes)
        return Cost(
            *("iterative", solver.order, float(steps * solver.step), 0.0, kinds * held, work),
            unshared_flops=kinds * solver.set_up,
        )


class HarmonicForecast(Forecast):
    """For the solver of `conjugate.py`, whose steps grow with the signal-to-noise ratio."""

    @cached_property
    def _per_fold(self) -> float:
        """The steps that lower the squared error by a factor of e."""
        pixels, lmin = self._pixels, self._lmin
        root_snr = float(np.sqrt(self._snr[DENSE_LMAX:].max(initial=0)))
        aliased = float(np.sqrt(self._snr[round(_ALIASED_FROM * pixels.nside) :].max(initial=0)))
        steps = _STEPS_PER_FOLD + _STEPS_PER_FOLD_ROOT_SNR * root_snr
        steps += _STEPS_OF_ALIASING * max(aliased - _HARMLESS_ROOT_SNR, 0)
        if lmin == 2:
            return steps
        margin = max(dense_modes(self._instruments[0], lmin).lmax - lmin, 1)
        return steps * max(1, _CUT_FACTOR + _CUT_FACTOR_SLOPE * coupling_width(pixels) / margin)

    def map_steps(self, tolerance: float) -> float:
        folds = float(np.log(_FIRST_ERROR * self._pixels.size / tolerance))
        return max(_LEAST_STEPS, _FIRST_STEPS + self._per_fold * folds)

    def _probe_solve_steps(self, effort: Effort) -> float:
        colours = effort.period * effort.m_classes
        return self.map_steps(effort.of_probes * colours / (_PROBE_ERROR / self._f_sky))

    def column_steps(self) -> float:
        return _FIRST_STEPS + 3 * self._per_fold

    def _solver(self, low_block: bool) -> SolverCost:
        order = self._block_order
        step = _pair_flops(self._instruments[0]) + _FLOPS_PER_MODE * self._modes
        step += _FLOPS_PER_ENTRY * order**2
        set_up = _SET_UP_STEPS * step + _SET_UP_CUBES * order**3
        return SolverCost(self._modes, step, set_up, _HELD_PER_ENTRY * order**2)


class PatchForecast(Forecast):
    """For the solver of `patch.py`. Its steps hardly depend on the signal-to-noise ratio."""

    @property
    def converges(self) -> bool:
        """Whether its preconditioner can tell the noise from the signal."""
        return pixel_signal_to_noise(self._instruments[0], self._cl) < _MOST_PIXEL_SNR

    def _round_variance(self, effort: Effort) -> float:
        return super()._round_variance(effort) * _PATCH_CONTROL**2

    def map_steps(self, tolerance: float) -> float:
        """With the transforms at either end of a solve, which take as long as one step."""
        folds = float(np.log(_PATCH_FIRST_ERROR * self._pixels.size / tolerance))
        per_fold = _PATCH_STEPS_PER_FOLD[self._lmin < DENSE_LMAX / 2]
        return 2 + per_fold * max(folds, 0)

    def _probe_solve_steps(self, effort: Effort) -> float:
        """The control variate takes as long as one more."""
        colours = effort.period * effort.m_classes
        return self.map_steps(effort.of_probes * colours) + effort.controlled

    def column_steps(self) -> float:
        return self.map_steps(COLUMN_TOLERANCE * self._pixels.size / _COLUMN_ERROR)

    def _solver(self, low_block: bool) -> SolverCost:
        first, size, width = self._instruments[0], self._pixels.size, len(self._pixels.fields)
        # The low multipoles make patterns over the patch and some way past its edge.
        across = min(self._f_sky**0.5 * self._lmin + _PATTERNS_PAST_EDGE, self._lmin)
        templates = first.templates.shape[1] + width * (across**2 - 4)
        entries = size * width * TILE_PIXELS
        step = _pair_flops(first) + _PATCH_FLOPS_PER_MODE * self._modes
        held = precision(first, self._cl).itemsize * (entries + 2 * size * templates)
        step += _FLOPS_PER_BYTE * held
        set_up = _PATCH_SET_UP * entries + _FLOPS_PER_TEMPLATE * templates * (
            entries + size * templates
        )
        set_up += _TRIAL_STEPS[self._lmin < DENSE_LMAX / 2] * step
        set_up += low_block * _SET_UP_CUBES * self._block_order**3
        held += 8.0 * size * templates + _HELD_PER_ENTRY * self._block_order**2
        return SolverCost(size, step, set_up, held, 24.0 * size * templates)


def forecast_of(
    instruments: Sequence[Instrument], dl: np.ndarray, lmin: int, in_pixels: bool
) -> Forecast:
    """Return the forecast for the solver that works in pixels, or for the one in harmonics."""
    return (PatchForecast if in_pixels else HarmonicForecast)(instruments, dl, lmin)
