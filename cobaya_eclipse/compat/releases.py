"""Each release as the settings of a plan, and the few steps in which it differed."""

from dataclasses import dataclass, replace

import numpy as np

from .. import __version__
from ..engine.iterative.cost import Forecast
from ..engine.iterative.effort import Effort, Scheme
from ..estimates.expansion import Expansion
from ..estimates.far_terms import with_uncoupled_far_terms
from ..files.notes import Trait
from ..forms.over_residuals import OverStrata
from ..forms.posteriors import Posteriors
from ..forms.recipes import AlongR, FromExpansion, OverResiduals, RRecipe, SkyRecipe
from ..forms.score import Score
from ..options.options import Options
from ..pipeline.choice import choose
from ..pipeline.features import Feature, in_options
from ..pipeline.fiducial import ModelFitter, refreshed
from ..pipeline.job import Job
from ..pipeline.likelihood import Likelihood
from ..pipeline.plan import CURRENT, Method
from ..pipeline.ready import Ready, ready, refreshed_likelihood, with_chosen_form
from ..runtime.doubts import doubt
from ..runtime.progress import log
from ..sky.model import SkyModel
from . import first_release
from .faults import FAULTS, HARMLESS, check_traits, refusal

# From the warnings by which release 0.3.0 knew of a large residual.
_LARGE_RESIDUAL = ("can be underestimated by half", "The indices also vary above")
# The features of a job whose bias that release took from the noise simulations alone.
_LEAKING = {Feature.TRANSFER, Feature.SIMULATIONS, Feature.NOISE_SIMULATIONS}
# The releases that stored a score form which took a turned fiducial's BB for B modes.
_AS_IF_UNTURNED = ("0.3.0", "0.3.1", "0.3.2")
# In sigma. The far terms move a sound posterior of r by less than this.
_RAN_AWAY = 1.0
# A fiducial that was moved to the best fit, and that r = 0 beats by this in chi2, was moved astray.
_LOST_FIDUCIAL = 1000.0


@dataclass(frozen=True)
class Release:
    """How a chain's likelihood is built. This class serves every release that stores it."""

    version: str = __version__
    method: Method = CURRENT
    stores_likelihood = True

    def check_job(self, job: Job) -> None:
        """Collective. Refuse what cannot be had, before the work."""
        choose(job, False)

    def check_stored(self, built: Ready, warnings: list[str], options: Options) -> None:
        """Refuse a chain's stored likelihood if it was wrong, or warn if it may have been."""
        form = built.recipe.form if isinstance(built.recipe, AlongR) else built.recipe
        form, sky = form.form if isinstance(form, OverResiduals) else form, built.scope.sky
        if self.version not in _AS_IF_UNTURNED or not isinstance(form, FromExpansion):
            return
        if form.expansion.far_score is not None and (
            "pol_angle" in sky.free or sky.fixed.get("pol_angle")
        ):
            doubt(
                "This chain keeps the likelihood of release %s, whose r from splits or simulations "
                "can be off by several sigma under a pol_angle. Run it anew before you publish.",
                self.version,
            )

    def theory_lmax(self, needed: int, lmax_signal: int) -> int:
        """How far the theory is asked, for a likelihood that cannot do with less than `needed`."""
        return lmax_signal

    def check_model(self, shares_parameters: bool, sharpened_class: bool) -> None:
        """Whether another block claims a nuisance parameter, and CLASS's settings were raised."""

    def ready(
        self, name: str, job: Job, of_r: bool, model: ModelFitter | None, r_alone: bool
    ) -> Ready:
        """Collective. `r_alone` says that no nuisance parameter is given, not even a fixed one."""
        only_r = of_r and not job.sky.free
        job = with_chosen_form(job, only_r)
        return ready(
            name, job, of_r, only_r, lambda placed: self._likelihood(placed, model, only_r)
        )

    def _likelihood(
        self, job: Job, model: ModelFitter | None, only_r: bool
    ) -> tuple[np.ndarray, Likelihood]:
        return refreshed_likelihood(job, model, only_r)


def _differ(sky: SkyModel, old: Expansion, right: Expansion, sigmas: float) -> bool:
    """Whether the score forms of two expansions give values of r that lie so many sigma apart."""
    scalar, tensor = sky.line(old.lmax)

    def posterior(expansion: Expansion) -> Posteriors:
        form = Score(expansion)
        return Posteriors.of(lambda r: -0.5 * form.deviance(scalar + r * tensor), 1e-3)

    then, now = posterior(old), posterior(right)
    return bool(abs(then.quantile(0.5) - now.quantile(0.5))[0] > sigmas * now.width()[0])


def _check_cross_spectra(recipe: SkyRecipe | RRecipe, sky: SkyModel, release: str) -> None:
    """Refuse a score form of cross-spectra that ran away, for want of far terms."""
    form = recipe.form if isinstance(recipe, AlongR) else recipe
    if not isinstance(form, FromExpansion) or "BB" not in form.selection.spectra:
        return
    old = form.expansion
    if len(old.chi2) == 1:
        return
    lost = not old.tail and Score(old).deviance(sky.at(0, old.lmax))[0] < -_LOST_FIDUCIAL
    if lost or _differ(sky, old, with_uncoupled_far_terms(old), _RAN_AWAY):
        raise refusal("its score form of the cross-spectra ran away far from the fiducial", release)


class _FirstToStore(Release):
    """Release 0.3.0, which took a residual as even over the sky, and let cross-spectra run away."""

    def check_job(self, job: Job) -> None:
        with job.team.agreed():
            check_traits(job.notes, self.version)
            if Feature.BY_MULTIPOLE in job.plan.features:
                raise refusal("its cleaning by multipole found too small a residual", self.version)
        super().check_job(job)

    def check_stored(self, built: Ready, warnings: list[str], options: Options) -> None:
        if any(words in text for text in warnings for words in _LARGE_RESIDUAL):
            raise refusal("it allowed for only a part of a large foreground residual", self.version)
        if set(in_options(options)) >= _LEAKING:
            raise refusal(FAULTS[Trait.LEAK_IN_SIMULATIONS][1], self.version)
        _check_cross_spectra(built.recipe, built.scope.sky, self.version)
        super().check_stored(built, warnings, options)
        if isinstance(built.of_r or built.of_sky, OverStrata):
            doubt(
                "This chain keeps the likelihood of release 0.3.0, whose cleaning by multipole can "
                "leave r too high by half a sigma or more. Run it anew before you publish."
            )


class _Earlier(Release):
    """Releases 0.2.0 and 0.2.1."""

    stores_likelihood = False

    def _check_traits(self, job: Job) -> None:
        with job.team.agreed():
            check_traits(job.notes, self.version)

    def check_job(self, job: Job) -> None:
        self._check_traits(job)
        super().check_job(job)

    def _likelihood(
        self, job: Job, model: ModelFitter | None, only_r: bool
    ) -> tuple[np.ndarray, Likelihood]:
        self._check_traits(job)
        dl, likelihood = super()._likelihood(job, model, only_r)
        expansion = likelihood.placement.expansion if likelihood.placement else None
        if expansion and job.plan.cross:
            _check_cross_spectra(likelihood.sky_recipe(), job.sky, self.version)
        if (
            expansion
            and job.plan.simulated
            and _differ(job.sky, expansion, job.source.expansion(expansion.fiducial), HARMLESS)
        ):
            reason = "its score form of the simulations ran away far from the fiducial"
            raise refusal(reason, self.version)
        rough = expansion and expansion.low and not expansion.low.exact
        if rough and not self.method.corrects_low_block:
            doubt(
                "This chain keeps the likelihood of release 0.2.0, whose upper limits on r can be "
                "too low by 5% or more on this route. Run it anew before you publish."
            )
        return dl, likelihood


class _First(_Earlier):
    """Release 0.1.0, which had only the forms exact, hl and gaussian."""

    def check_job(self, job: Job) -> None:
        self._check_traits(job)

    def theory_lmax(self, needed: int, lmax_signal: int) -> int:
        return needed

    def check_model(self, shares_parameters: bool, sharpened_class: bool) -> None:
        if shares_parameters:
            raise refusal("a nuisance parameter of another block moved this one too", self.version)
        if sharpened_class:
            raise refusal("CLASS's lensed BB was too low", self.version)

    def ready(
        self, name: str, job: Job, of_r: bool, model: ModelFitter | None, r_alone: bool
    ) -> Ready:
        only_r = of_r and r_alone
        job = job.in_form(first_release.form_of(job, only_r))
        first_release.check_inputs(job, of_r)
        log.info("Using form: %s (as when this chain began).", job.plan.form)
        return ready(
            name, job, of_r, only_r, lambda placed: self._likelihood(placed, model, only_r)
        )

    def _likelihood(
        self, job: Job, model: ModelFitter | None, only_r: bool
    ) -> tuple[np.ndarray, Likelihood]:
        # Its fiducial knew no nuisance parameter.
        dl = refreshed(job.with_nuisance({}), model, only_r and job.plan.form == "exact").dl
        return dl, first_release.likelihood_of(job, dl)


class _FirstForecast(Forecast):
    """That of release 0.3.1, which knew nothing of aliasing or of the share of the sky."""

    _flops_per_mode = 2200.0

    def _steps_of_aliasing(self, snr: np.ndarray) -> float:
        return 0.0

    def _probe_error(self) -> float:
        return 0.03

    def _round_variance(self, effort: Effort) -> float:
        return 0.15**2 / (effort.period * effort.m_classes)


_UP_TO_0_3 = Method(
    Scheme.EVEN, cleans_by_multipole=False, routes_by_time=False, bins_follow_simulations=False
)
_BEFORE_0_3 = replace(
    _UP_TO_0_3, seeded_by_data=False, weights_follow_binning=False, far_terms=False
)
_EARLIER = (
    _First("0.1.0", _BEFORE_0_3),
    _Earlier("0.2.0", replace(_BEFORE_0_3, probes=Scheme.PLAIN, corrects_low_block=False)),
    _Earlier("0.2.1", _BEFORE_0_3),
    _FirstToStore("0.3.0", replace(_UP_TO_0_3, uncoupled_far_terms=False)),
    Release("0.3.1", Method(Scheme.BY_SIZE, forecast=_FirstForecast, probes_all_signal=False)),
)


def release_of(version: object) -> Release:
    """For the `version` that Cobaya has recorded with a chain. A new chain has none."""
    current = Release(str(version or __version__))
    return next((one for one in _EARLIER if one.version == current.version), current)
