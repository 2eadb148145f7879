"""The bandpowers against the best-fitting model, and that model's r against what is credible."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...estimates.binning import upper_edges
from ...estimates.expansion import Expansion
from ...estimates.misfit import CoupledPower, Misfit
from ...forms.score import Score
from ...refresh.follow import SkyPoint
from ...refresh.rules import BOUNDS
from ...runtime.doubts import doubt
from ...sky.delensed import as_bb
from ...sky.model import NEUTRAL, SkyModel
from ..job import Job

# About three times the 95% limit of BICEP/Keck 2018 (arXiv:2110.00483). A fiducial r raises it, as
# far as the second value.
CREDIBLE_R, _MOST_STATED_R = 0.1, 1.0
# The B modes must lie this many sigma above that, as for any detection.
_INCREDIBLE = 5.0
# A fiducial file whose power is nowhere off by so many sigma is not fitted at all.
_PLAINLY_FITS = 2.8
# The bandpowers understate that where the fiducial has followed them. So the likelihood is asked
# too, if r is this many times too high, which no error of a calibration or of CAMB explains.
_PLAINLY_ABOVE = 1.5
# Of a file of many maps, the median of this many is judged, which four odd ones cannot move far.
_MOST_JUDGED = 9
# Each parameter's start, least and greatest value. The low-l E power spans tau from 0.02 to 0.14.
_RANGES = {
    "r": (0.0, 0.0, np.inf),
    "reionisation": (1.0, 0.15, 7.0),
    **{name: (NEUTRAL[name], *bounds) for name, bounds in BOUNDS.items()},
}
# A lensing template's amplitude is fitted within so many sigma of its posterior's mean.
_MOST_AMPLITUDE_SIGMAS = 3.0
# What a theory's A_s and tau can do to the amplitude of a map.
_AMPLITUDE = (1.0, 0.9, 1.1)


class BestFit(NamedTuple):
    """A model's D_l at its best fit, its r or NaN, and how many of its parameters were fitted."""

    dl: np.ndarray
    r: float
    fitted: int


# Fits the theory of the user's input, which is slow. It gives None if that cannot be done.
TheoryFit = Callable[[], BestFit | None]


class Goodness(NamedTuple):
    """Whether the data are `sound` at the `best` fit, and whether the fiducial has their power."""

    best: BestFit
    sound: bool
    fiducial_fits: bool
    misfit: Misfit


@dataclass(frozen=True)
class _Model:
    """A family of skies. `ranges` are as `Misfit.fit` takes them, and the first is that of r."""

    spectrum: Callable[[np.ndarray], np.ndarray]
    ranges: list[tuple[float, float, float]]


def _sky_model(job: Job, of_r: bool, *freed: str) -> _Model:
    """CAMB's spectra with r and the sampled parameters. A theory can also change tau and A_s."""
    ranges = {"r": _RANGES["r"]} | ({} if of_r else {"calibration": _AMPLITUDE})
    tau = ["reionisation"] * (not of_r and "E" in job.selection.fields)
    ranges |= {name: _RANGES[name] for name in (*tau, *job.sky.free, *freed)}

    def spectrum(values: np.ndarray) -> np.ndarray:
        point = SkyPoint(**dict(zip(ranges, values, strict=True)))
        return point.spectrum(job.sky, job.plan.lmax_signal)

    return _Model(spectrum, list(ranges.values()))


def _file_model(sky: SkyModel, given: np.ndarray) -> _Model:
    """The user's own spectrum, with another amplitude and other tensors."""
    tensor, least = sky.line(len(given) - 1)[1], -sky.nearest_r(given)
    return _Model(lambda v: v[1] ** 2 * (given + v[0] * tensor), [(0, least, np.inf), _AMPLITUDE])


class Judge:
    """Holds a job's coupled power against skies.

    `iterative` and `marginalised` say whether that power is the iterative route's, and whether it
    still holds what lies outside `ell_range`.
    """

    def __init__(
        self,
        job: Job,
        power: CoupledPower,
        expansion: Expansion,
        iterative: bool,
        marginalised: bool,
    ) -> None:
        selection = job.selection
        # The iterative route resolves F no more finely than its bins.
        edges = upper_edges(job.plan.bins if iterative else None, selection.high)
        spectra = [*selection.spectra, *["EB"] * ("BB" in selection.spectra)]
        self.misfit = Misfit(
            power, spectra, selection.low, edges[edges >= selection.low].tolist(), marginalised
        )
        self._score = Score(expansion)
        self._maps = range(min(self.misfit.maps, _MOST_JUDGED))
        self.autos, self._cleaned = len(selection.fields), job.cleaned

    def _median(self, skies: list[np.ndarray]) -> np.ndarray:
        found = np.median([self.misfit.sigmas(dl, k) for k, dl in enumerate(skies)], 0)
        if self._cleaned:  # the covariance of what a cleaning leaves errs on the wide side
            found[: self.autos] = np.maximum(found[: self.autos], 0)
        return np.asarray(found)

    def against(self, dl: np.ndarray) -> np.ndarray:
        """The (spectra, spans) sigmas of the data against one sky."""
        return self._median([dl] * len(self._maps))

    def fitted(self, model: _Model) -> tuple[np.ndarray, BestFit]:
        """Those against a model's best fit, and that fit."""
        fits = [self.misfit.fit(model.spectrum, np.array(model.ranges), k) for k in self._maps]
        middle = np.median(fits, 0)
        best = BestFit(model.spectrum(middle), float(middle[0]), len(middle))
        return self._median([model.spectrum(values) for values in fits]), best

    def preference(self, better: np.ndarray, worse: np.ndarray) -> float:
        """By how many sigma the likelihood prefers one sky to another."""
        gain = np.median(self._score.deviance(worse) - self._score.deviance(better))
        return float(np.sqrt(gain)) if 0 < gain < np.inf else 0.0

    def passes(self, sigmas: np.ndarray) -> bool:
        return bool(np.abs(sigmas).max() <= self.misfit.limit)


def _credible_r(job: Job) -> float:
    return float(np.clip(job.stated_r, CREDIBLE_R, _MOST_STATED_R))


def _with_credible_r(job: Job, judge: Judge, of_r: bool) -> np.ndarray | None:
    """If the data need an r that cannot be, warn, and give the sigmas against the best that can."""
    if "BB" not in job.selection.spectra:
        return None
    credible, model = _credible_r(job), _sky_model(job, of_r)
    best = judge.fitted(model)[1]
    if best.r <= credible:
        return None
    bounded, limit = judge.fitted(
        _Model(model.spectrum, [(credible, 0, credible), *model.ranges[1:]])
    )
    excess = bounded[job.selection.fields.index("B")].max()
    if best.r > _PLAINLY_ABOVE * credible:
        excess = max(excess, judge.preference(best.dl, limit.dl))
    if excess <= max(_INCREDIBLE, judge.misfit.limit):
        return None
    doubt(
        "The B modes lie %.0f sigma above those of r = %.2g, and no larger r is credible. Do not "
        "trust r: look for foregrounds, leakage from T or E, or noise that is not described. For a "
        "simulated sky, set fiducial_r to its r.",
        excess,
        credible,
    )
    return bounded


def _change_that_mends(job: Job, judge: Judge, of_r: bool) -> str:
    """A sentence on the change to the model with which the data would fit."""
    mends: dict[tuple[str, ...], str] = {
        (): "CAMB's spectra at r = {:.2g}, which the model or its priors exclude"
    }
    for name in ("pol_angle", "reionisation", "calibration", "A_lens"):
        if name not in job.sky.free and (name == "calibration" or "E" in job.selection.fields):
            tau = "another tau, which `cosmology` can set, or ClLikelihood sample"
            sampled = f"another {name}, which `params` can sample"
            mends[name,] = tau if name == "reionisation" else sampled
    for freed, words in mends.items():
        sigmas, best = judge.fitted(_sky_model(job, of_r, *freed))
        if judge.passes(sigmas) and best.r <= _credible_r(job):
            return f"They would fit with {words.format(best.r)}. "
    return ""


def _best_of_defaults(
    job: Job, judge: Judge, of_r: bool, theory: TheoryFit | None
) -> tuple[np.ndarray, BestFit]:
    """The first model that fits, from the cheapest on. If none does, the nearest to the data."""
    tried = []
    if not of_r and job.has_fiducial_file:
        given = job.start
        sigmas = judge.against(given)
        if judge.passes(sigmas) and np.abs(sigmas[: judge.autos]).max() < _PLAINLY_FITS:
            return sigmas, BestFit(given, np.nan, 0)  # with no call to CAMB
        tried.append(judge.fitted(_file_model(job.sky, given)))
        if judge.passes(tried[0][0]) and tried[0][1].r < CREDIBLE_R:
            return tried[0]
        tried.append((sigmas, BestFit(given, np.nan, 0)))
    tried.append(judge.fitted(_sky_model(job, of_r)))
    if judge.passes(tried[-1][0]) and tried[-1][1].r <= _credible_r(job):
        return tried[-1]
    if theory and (best := theory()):
        return judge.against(best.dl), best
    return min(tried, key=lambda attempt: np.abs(attempt[0]).max())


def _at_best_delensing(judge: Judge, best: BestFit, step: np.ndarray) -> tuple[np.ndarray, BestFit]:
    """With a lensing template's amplitude fitted too, of which one sigma removes `step`."""
    change = as_bb(step, len(best.dl) - 1, best.dl.shape[1])
    bounds = (0.0, -_MOST_AMPLITUDE_SIGMAS, _MOST_AMPLITUDE_SIGMAS)
    sigmas, fitted = judge.fitted(_Model(lambda x: best.dl - x[0] * change, [bounds]))
    return sigmas, BestFit(fitted.dl, best.r, best.fitted + 1)


def goodness_of_fit(
    job: Job, judge: Judge, fiducial: np.ndarray, of_r: bool, best: BestFit | TheoryFit | None
) -> Goodness:
    """Warn of the multipoles at which the model misses the data, and of an r that cannot be.

    Parameters
    ----------
    of_r
        Whether the likelihood's model is the job's own.
    best
        The best fit of the model that the user runs. Where that is not known, the fiducial file and
        CAMB's spectra are fitted, and only if those fail the user's theory.
    """
    if isinstance(best, BestFit):
        sigmas = judge.against(best.dl)
    else:
        sigmas, best = _best_of_defaults(job, judge, of_r, best)
    if (delensed := job.sky.delensed) and delensed.error:
        sigmas, best = _at_best_delensing(judge, best, delensed.step)
    if not judge.passes(sigmas) or best.r > CREDIBLE_R:
        bounded = _with_credible_r(job, judge, of_r)
        sigmas = sigmas if bounded is None else bounded
    sound = judge.passes(sigmas)
    if not sound:
        suspects = ["foregrounds", "the noise", "the beam", "a filter", "the polarisation angle"]
        suspects += ["splits that differ"] * job.plan.cross
        suspects += ["what was simulated"] * job.plan.simulated
        doubt(
            "The best-fitting credible model misses the bandpowers: %s. Results that use these "
            "multipoles are not to be trusted. %sCheck %s, or leave them out with ell_range.",
            judge.misfit.spans.describe(sigmas, judge.misfit.limit),
            _change_that_mends(job, judge, of_r),
            ", ".join(suspects),
        )
    fiducial_fits = judge.passes(judge.against(fiducial)[: judge.autos])
    return Goodness(best, sound, fiducial_fits, judge.misfit)
