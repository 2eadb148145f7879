"""The bandpowers against the best-fitting model, and that model's r against what is credible."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..estimates.binning import upper_edges
from ..estimates.misfit import CoupledPower, Misfit
from ..refresh.follow import SkyPoint
from ..refresh.rules import BOUNDS
from ..runtime.doubts import doubt
from ..sky.model import NEUTRAL, SkyModel
from .job import Job

# About three times the 95% limit of BICEP/Keck 2018 (arXiv:2110.00483). A fiducial r raises it, as
# far as the second value.
CREDIBLE_R, _MOST_STATED_R = 0.1, 1.0
# The B modes must lie this many sigma above that.
_INCREDIBLE = 5.0
# Of a file of many maps, the median of this many is judged.
_MOST_JUDGED = 9
# Each parameter's start, least and greatest value. The low-l E power spans tau from 0.02 to 0.14.
_RANGES = {
    "r": (0.0, 0.0, np.inf),
    "reionisation": (1.0, 0.15, 7.0),
    **{name: (NEUTRAL[name], *bounds) for name, bounds in BOUNDS.items()},
}
# What a theory's A_s and tau can do to the amplitude of a map.
_AMPLITUDE = (1.0, 0.9, 1.1)


@dataclass(frozen=True)
class _Model:
    """A family of skies. `ranges` are as `Misfit.fit` takes them, and the first is that of r."""

    spectrum: Callable[[np.ndarray], np.ndarray]
    ranges: list[tuple[float, float, float]]


def _sky_model(sky: SkyModel, lmax: int, of_r: bool) -> _Model:
    ranges = {"r": _RANGES["r"]} | ({} if of_r else {"calibration": _AMPLITUDE})
    ranges |= {name: _RANGES[name] for name in ("reionisation", *sky.free)}

    def spectrum(values: np.ndarray) -> np.ndarray:
        return SkyPoint(**dict(zip(ranges, values, strict=True))).spectrum(sky, lmax)

    return _Model(spectrum, list(ranges.values()))


def _file_model(sky: SkyModel, given: np.ndarray) -> _Model:
    """The user's own spectrum, with another amplitude and other tensors."""
    tensor, least = sky.line(len(given) - 1)[1], -sky.nearest_r(given)
    return _Model(lambda v: v[1] ** 2 * (given + v[0] * tensor), [(0, least, np.inf), _AMPLITUDE])


class _Judge:
    def __init__(self, job: Job, power: CoupledPower, iterative: bool, marginalised: bool) -> None:
        selection = job.selection
        # The iterative route resolves F no more finely than its bins.
        edges = upper_edges(job.plan.bins if iterative else None, selection.high)
        spectra = [*selection.spectra, *["EB"] * ("BB" in selection.spectra)]
        self.misfit = Misfit(
            power, spectra, selection.low, edges[edges >= selection.low].tolist(), marginalised
        )
        self._maps = range(min(self.misfit.maps, _MOST_JUDGED))
        self._autos, self._cleaned = len(selection.fields), job.cleaned

    def fitted(self, model: _Model) -> tuple[np.ndarray, float]:
        """The (spectra, spans) sigmas of the data against a model's best fit, and its r."""
        fits = [self.misfit.fit(model.spectrum, np.array(model.ranges), k) for k in self._maps]
        found = np.median([self.misfit.sigmas(model.spectrum(fits[k]), k) for k in self._maps], 0)
        if self._cleaned:  # the covariance of what a cleaning leaves errs on the wide side
            found[: self._autos] = np.maximum(found[: self._autos], 0)
        return found, float(np.median(fits, 0)[0]) if model.ranges else 0.0

    def passes(self, sigmas: np.ndarray) -> bool:
        return bool(np.abs(sigmas).max() <= self.misfit.limit)


def _credible_r(job: Job) -> float:
    return float(np.clip(job.stated_r, CREDIBLE_R, _MOST_STATED_R))


def _with_credible_r(job: Job, judge: _Judge, model: _Model) -> np.ndarray:
    """The sigmas against the best fit. If its r cannot be, they are against the best that can."""
    sigmas, best = judge.fitted(model)
    credible = _credible_r(job)
    if best <= credible or "BB" not in job.selection.spectra:
        return sigmas
    bounded = judge.fitted(_Model(model.spectrum, [(credible, 0, credible), *model.ranges[1:]]))[0]
    excess = bounded[job.selection.fields.index("B")].max()
    if excess <= max(_INCREDIBLE, judge.misfit.limit):
        return sigmas
    doubt(
        "The B modes lie %.0f sigma above those of r = %.2g, and no larger r is credible. Do not "
        "trust r: look for foregrounds, leakage from T or E, or noise that is not described. For a "
        "simulated sky, set fiducial_r to its r.",
        excess,
        credible,
    )
    return bounded


def _nuisance_that_mends(job: Job, judge: _Judge, of_r: bool) -> str:
    """A sentence on the parameter that is not sampled, and with which the data would fit."""
    for name in ("pol_angle", "calibration", "A_lens"):
        if name not in job.sky.free and (name == "calibration" or "E" in job.selection.fields):
            sky = replace(job.sky, free=(*job.sky.free, name))
            sigmas, r = judge.fitted(_sky_model(sky, judge.misfit.lmax, of_r))
            if judge.passes(sigmas) and r <= _credible_r(job):
                return f"They would fit with another {name}, which `params` can sample. "
    return ""


def fits_by_multipole(
    job: Job, power: CoupledPower, of_r: bool, iterative: bool, marginalised: bool
) -> bool:
    """Warn of the multipoles at which no model fits, and of an r that cannot be.

    Parameters
    ----------
    of_r
        Whether the likelihood's model is the job's own. If not, it may also be the fiducial file.
    iterative, marginalised
        Whether the power is the iterative route's, and still holds what lies outside `ell_range`.
    """
    judge, has_file = (
        _Judge(job, power, iterative, marginalised),
        not of_r and job.has_fiducial_file,
    )
    lmax = judge.misfit.lmax
    if has_file and judge.passes(judge.fitted(_Model(lambda _: job.start, []))[0]):
        return True  # with no call to CAMB
    own = [judge.fitted(_file_model(job.sky, job.start[: lmax + 1]))] if has_file else []
    if own and judge.passes(own[0][0]) and own[0][1] < CREDIBLE_R:
        return True
    sigmas = _with_credible_r(job, judge, _sky_model(job.sky, lmax, of_r))
    sound = judge.passes(sigmas)
    if own and not sound and not judge.passes(own[0][0]):
        sigmas = min(sigmas, own[0][0], key=lambda one: np.abs(one).max())
    if not sound:
        suspects = ["foregrounds", "the noise", "the beam", "a filter", "the polarisation angle"]
        suspects += ["splits that differ"] * job.plan.cross + [
            "what was simulated"
        ] * job.plan.simulated
        doubt(
            "The best-fitting credible model misses the bandpowers: %s. Results that use these "
            "multipoles are not to be trusted. %sCheck %s, or leave them out with ell_range.",
            judge.misfit.spans.describe(sigmas, judge.misfit.limit),
            _nuisance_that_mends(job, judge, of_r),
            ", ".join(suspects),
        )
    return sound
