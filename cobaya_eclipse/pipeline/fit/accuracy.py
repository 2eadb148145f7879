"""The error of an approximate form, measured on the job at hand, where its posterior lies.

The form is held against a better one at a few skies along each sampled parameter. For a small job
that is the pixel likelihood itself, and for splits that of their mean. Otherwise it is the hybrid;
and the hybrid is held against itself with a shorter exact part, which shows its convergence.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from ...errors import EclipseError
from ...estimates.expansion import Expansion, with_corrected_low_block
from ...estimates.far_terms import with_uncoupled_far_terms
from ...forms.recipes import FromExpansion, OfSky, OverResiduals, SkyRecipe, expansion_form
from ...refresh.follow import estimated_form_error
from ...runtime.doubts import doubt
from ...runtime.progress import log, quiet_unless
from ...spectra import angle_of, lowest_correlation, turned
from ..choice import obstacle
from ..fiducial import as_used
from ..job import Job
from .one_map import as_one_map, is_small

# In sigma: a form that errs by more than the first draws a warning. Past the second it is refused,
# if the cause is a fiducial that has not reached the data.
MOST_ERROR, _GROSS_ERROR = 0.1, 1.0
# `estimated_form_error` is rough. So where nothing can be measured, it must pass this to count.
_MOST_ESTIMATED = 0.2
# The error of the mean of some splits is only a guide to that of their cross-spectra, which differ
# from it by more than this through their noise. So this much of it is let pass.
_LEEWAY_OF_SPLITS = 0.15
# The shorter exact part has this share of the multipoles. The hybrid's error falls about as the
# square of their number, so the two then differ by about the error of the longer.
_SHORTER = 2 / 3
# If that takes away fewer multipoles than this, the two can agree by chance.
_LEAST_SHORTENING = 4
# E that an angle turns into B counts once it is so many times B's signal plus noise at some l. The
# scatter of a fitted angle seldom gives as much.
_MOST_LEAK = 1.0
# An error is the largest shift of these quantiles, in sigma of a Gaussian: 16, 50, 84 and 95%.
_QUANTILES = np.array([-1, 0, 1, 1.645])
# A form may end its posterior at a false wall, so it is also tried this many widths past its end.
BEYOND = 0.25
# A sky that only one of the two forms allows counts as so much less likely in the other, in ln L.
# That leaves it no weight, and keeps the interpolation finite.
_IMPOSSIBLE = 30.0


class Transect(NamedTuple):
    """The model's D_l at quantiles of one parameter's posterior, given as Gaussian `sigmas`.

    `beyond` is the sky at `BEYOND` widths below the posterior's lower end, or at the prior's.
    """

    name: str
    sigmas: np.ndarray
    skies: np.ndarray
    beyond: np.ndarray | None = None


def shift_along(transect: Transect, form: OfSky, better: OfSky) -> float:
    """By how many sigma the posterior under `form` lies off that under a better one.

    In its own quantiles the first is a unit Gaussian, which the ratio of the two reweights.
    """
    from scipy.interpolate import make_interp_spline  # slow to import

    ours, theirs = (
        np.array([loglike(dl)[0] for dl in transect.skies]) for loglike in (form, better)
    )
    ours, theirs = (np.maximum(values, values.max() - _IMPOSSIBLE) for values in (ours, theirs))
    if not np.isfinite(ours + theirs).all():
        return np.inf
    grid = np.linspace(-6, 6, 601)
    log = make_interp_spline(transect.sigmas, theirs - ours, k=1)(grid) - grid**2 / 2
    density = np.exp(log - log.max())
    below = (np.cumsum(density) - density / 2) / density.sum()
    below = below.clip(1e-9, 1 - 1e-9)  # rounding can pass 1
    shift = np.abs(special.ndtri(np.interp(_QUANTILES, grid, below)) - _QUANTILES).max()
    if transect.beyond is not None and form(transect.beyond)[0] == -np.inf:
        shift += BEYOND * np.exp(min(better(transect.beyond)[0] - theirs.max(), 2))
    return float(shift)


def _check_angle(job: Job, expansion: Expansion, sky: np.ndarray) -> None:
    """The score form about a fiducial with another angle takes the E that is turned for tensors."""
    gap, ell = angle_of(sky) - expansion.angle, slice(expansion.lmin - 2, job.selection.lmax - 1)
    if "B" not in expansion.fields or "BB" not in job.selection.spectra:
        return
    signal = turned(expansion.fiducial[2:], -expansion.angle)[ell, -2, -2]
    total = turned(expansion.total, -expansion.angle)[ell, -1, -1]
    if (np.sin(np.radians(2 * gap)) ** 2 * signal / total).max() > _MOST_LEAK:
        doubt(
            "The best fit is turned by %.2g degrees from the fiducial, which cannot follow it. So "
            "r is too high, and the true angle larger. Fix pol_angle near its value and give any "
            "`simulations` that angle too, or give noise_simulations alone.",
            gap,
        )


class _Error(NamedTuple):
    sigmas: float
    parameter: str
    reference: str


@dataclass(frozen=True)
class FormCheck:
    """All that it takes to measure a form's error, once its posterior is known.

    Attributes
    ----------
    recipe
        The form, as a function of the sky.
    best
        The best form that the same pass over the maps gives, if they allow a pixel form.
    has_exact
        Whether the job has a pixel likelihood that is small enough to try.
    """

    job: Job
    recipe: SkyRecipe
    best: FromExpansion | None
    has_exact: bool

    @classmethod
    def of(cls, job: Job, recipe: SkyRecipe, measured: Expansion | None) -> "FormCheck":
        """Collective. `measured` is the expansion that came with the form's y and F, if one did."""
        possible, best, better = not obstacle(job, "score"), expansion_form(recipe), None
        if (
            possible
            and job.plan.form != "hybrid"
            and measured
            and measured.lmin == job.selection.low
        ):
            better = as_used(job.in_form("hybrid" if measured.low else "score"), measured)
            better = with_corrected_low_block(better)
        if better and not best:
            selection = job.selection.reaching(len(better.fiducial) - 1)
            best = FromExpansion(selection, better.fiducial, better)
        elif better and best and better.low:
            best = replace(best, expansion=better)
        return cls(job, recipe, best, possible and is_small(job))

    def _with(self, expansion: Expansion) -> OfSky:
        assert self.best
        form = replace(self.best, expansion=expansion)
        if isinstance(self.recipe, OverResiduals):
            return replace(self.recipe, form=form).build()
        return form.build()

    def _against_exact(self, sky: np.ndarray) -> tuple[OfSky, OfSky] | None:
        """The form and the pixel likelihood, on this rank alone. Splits give both of their mean."""
        job, recipe, measurement = self.job, self.recipe, as_one_map(self.job)
        held = self.best.held if self.best and job.plan.form in ("hybrid", "score") else sky
        try:
            with quiet_unless(False):
                if job.plan.cross and self.best:
                    expansion = measurement.expansion(self.best.expansion.fiducial)
                    recipe = replace(self.best, expansion=with_uncoupled_far_terms(expansion))
                exact = measurement.exact_recipe(held, job.selection.reaching(job.plan.lmax_signal))
                return recipe.build(), exact.build()
        except (EclipseError, np.linalg.LinAlgError):  # as for a map with no noise
            return None

    def _error(self, sky: np.ndarray, transects: Sequence[Transect]) -> _Error | None:
        """None where there is no better form."""
        form, plan, found = self.recipe.build(), self.job.plan, None

        def against(better: OfSky, name: str, less: float = 0.0) -> _Error:
            shift, parameter = max(
                (shift_along(transect, form, better), transect.name) for transect in transects
            )
            return _Error(shift - less, parameter, name)

        expansion = self.best and self.best.expansion
        if expansion and plan.form == "hybrid" and (low := expansion.low):
            if low.exact and low.modes.lmax >= min(expansion.lmax, self.recipe.selection.high):
                return _Error(0.0, "", "")
            end = low.modes.lmin - 1 + round(_SHORTER * (low.modes.lmax + 1 - low.modes.lmin))
            found = against(self._with(expansion.with_low_block_to(end)), "a shorter exact part")
            estimated = max(found.sigmas, estimated_form_error(expansion, sky))
            is_guide = not plan.iterative and low.modes.lmax - end >= _LEAST_SHORTENING
            if estimated < MOST_ERROR / 2 and is_guide:
                return found
        if self.has_exact and (pair := self._against_exact(sky)):
            form, exact = pair
            name = "the exact pixel likelihood" + ", as tried on the splits' mean" * plan.cross
            return against(exact, name)
        if expansion and not found and (expansion.low or plan.form in ("hl", "gaussian")):
            name = "form: hybrid" if expansion.low else "form: score"
            return against(self._with(expansion), name, estimated_form_error(expansion, sky))
        if expansion and not found and expansion.far_score is None:
            return against(self._with(with_uncoupled_far_terms(expansion)), "form: score")
        return found

    def _mend(self, transects: Sequence[Transect]) -> str:
        plan = self.job.plan
        if any(lowest_correlation(transect.skies[:, 2:]).min() < -1e-4 for transect in transects):
            return "The prior reaches negative spectra, so start it at 0, or use form: exact."
        if plan.form in ("hl", "gaussian") or (self.job.options.form == "score" and not plan.cross):
            return "Use form: auto."
        if plan.cross:
            return "There are few modes. If the noise is well known, give that mean as one map."
        if self.best and not self.best.expansion.low and plan.form == "hybrid":
            return "It has no exact part here, so use form: score, or a dense route."
        if plan.from_product:
            return "Run `cobaya-eclipse estimate` again with a higher exact_lmax."
        if plan.iterative:
            return "The iterative route does not suit this job: set route: pixel."
        return "Raise exact_lmax, or use form: exact."

    def _reference_is_far(self, sky: np.ndarray) -> bool:
        """Whether the only better form is a score form about a fiducial that is far from a sky."""
        if self.has_exact or not self.best or self.best.expansion.low:
            return False
        return estimated_form_error(self.best.expansion, sky) > _MOST_ESTIMATED

    def judge(self, sky: np.ndarray, transects: Sequence[Transect], sound: bool) -> None:
        """Collective. `sky` is the model's best fit, and `sound` says that it fits the data."""
        job, form = self.job, self.job.plan.form
        if not transects:
            return
        error = job.team.on_root(lambda: self._error(sky, transects))
        if self.best and form == "score" and (not error or job.plan.cross):
            _check_angle(job, self.best.expansion, sky)
        # A product and the user's simulations cannot follow the data, and have said so.
        moves = self.best and form in ("hybrid", "score") and not job.plan.simulated
        estimated = estimated_form_error(self.best.expansion, sky) if self.best and moves else 0.0
        far = sound and estimated > _MOST_ESTIMATED and not job.plan.from_product
        if far and lowest_correlation(sky[2:]).min() > -1e-4:
            problem = (
                f"The fiducial cannot reach the best fit of this model, so form: {form} is wrong "
                "there. Give a `fiducial` file near that fit, or set refresh: model with "
                "iterations: 3, or take a more exact form."
            )
            if not error or job.plan.cross:
                doubt(problem)
            elif error.sigmas > _GROSS_ERROR and not job.plan.iterative:
                raise EclipseError(problem)
        if error and error.sigmas > MOST_ERROR + _LEEWAY_OF_SPLITS * (
            job.plan.cross and self.has_exact
        ):
            size = f"{error.sigmas:.2g} sigma" if error.sigmas < 1 else "over 1 sigma"
            doubt(
                "form: %s is inaccurate on these data: its posterior of %s lies %s from that of "
                "%s. %s",
                *(form, error.parameter, size, error.reference, self._mend(transects)),
            )
        elif form in ("hl", "gaussian") and self._reference_is_far(sky):
            doubt(
                "The fiducial lies so far from the best fit that form: %s cannot be checked, and "
                "may be off by several sigma. Use form: auto, or a fiducial near that fit.",
                form,
            )
        elif error and error.reference:
            log.info(
                "form: %s is within %.1g sigma of %s.", form, max(error.sigmas, 0), error.reference
            )
