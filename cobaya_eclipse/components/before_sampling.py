"""What is done once all of a model's blocks are built: they are fitted, judged and started."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from ..pipeline.fit.accuracy import BEYOND, Transect
from ..pipeline.fit.goodness import BestFit
from ..runtime.doubts import doubt
from ..runtime.progress import headline, log
from ..spectra import diagonal
from .model_fit import Fitted, ModelFit
from .running import current_sampler
from .shortening import Shortening, can_shorten, posterior_draws
from .start import Start, set_starts, starts_of
from .summary import chi2_line, result_of
from .tabulation import advise_on_camb

if TYPE_CHECKING:
    from .base import QMLLikelihood

Named = Mapping[str, "QMLLikelihood"]


# Where a form is tried, in Gaussian sigma: along the posterior of r, and of each other parameter.
# They span the quantiles that users quote.
_ALONG_R, _ALONG_OTHERS = np.array([-2, -1, 0, 1, 1.7, 2.5]), np.array([-1.5, 0, 1.5])


def _sky_at(block: "QMLLikelihood", fitted: Fitted, point: np.ndarray) -> np.ndarray:
    """The model's D_l. The fiducial fills what a theory does not give."""
    params, scope, check = block._own(fitted.inputs(point)), block._scope, block._ready().check
    sky = block._sky(scope.lmax_signal, params, fitted.spectra(point).get(block))
    if check is None:
        return sky
    lacking = np.diag(~diagonal(sky).any(axis=0)) & ~scope.selection.mask.any(axis=0)
    whole = check.products.fiducial.copy()
    whole[: len(sky)] = np.where(lacking, whole[: len(sky)], sky)
    return whole


def _transect(block: "QMLLikelihood", fitted: Fitted, i: int) -> Transect:
    peak, name, at = fitted.peak, fitted.names[i], partial(_sky_at, block, fitted)
    if i != fitted.index_of_r:
        steps = np.outer(_ALONG_OTHERS, np.diag(peak.widths)[i])
        points = np.clip(peak.point + steps, *fitted.bounds.T)
        return Transect(name, _ALONG_OTHERS, np.array([at(point) for point in points]))
    posterior, point_at = fitted.marginal_of_r
    skies = [at(point_at(posterior.quantile(share)[0])) for share in special.ndtr(_ALONG_R)]
    beyond = point_at(posterior.quantile(1e-3)[0] - BEYOND * posterior.width()[0])
    return Transect(name, _ALONG_R, np.array(skies), at(beyond))


@dataclass(frozen=True)
class Outcome:
    """A block's own best fit, that in words, and the skies at which to try an approximate form.

    `shortening` is set if its chain can do with a shorter exact part.
    """

    best: BestFit
    words: str
    transects: list[Transect]
    shortening: Shortening | None = None

    @classmethod
    def of(cls, block: "QMLLikelihood", fitted: Fitted) -> "Outcome":
        sky, result = _sky_at(block, fitted, fitted.peak.point), result_of(fitted)
        tried = range(len(fitted.names) if block._ready().form_check else 0)
        transects = [_transect(block, fitted, i) for i in tried]
        return cls(BestFit(sky, result.r, len(fitted.names)), result.words, transects)


def _hand_out_provider(model: Any, blocks: Named) -> None:
    """Cobaya would do this next, but the theory is needed now. Its own call is then skipped."""

    def skip_once(component: Any, provider: Any) -> None:
        del component.initialize_with_provider

    if not all(block._of_r for block in blocks.values()):
        last = max(map(model.components.index, blocks.values()))
        for component in model.components[last + 1 :]:
            component.initialize_with_provider(model.provider)
            component.initialize_with_provider = partial(skip_once, component)


def _check_overlaps(blocks: Named) -> None:
    for (first, earlier), (second, other) in combinations(blocks.items(), 2):
        ours, theirs = earlier._ready().usage, other._ready().usage
        if not (ours and theirs and (shared := ours.shared_with(theirs))):
            continue
        for block in (earlier, other):
            with block._stopping(block._team):
                doubt(
                    "The blocks %s and %s overlap: both use %s. That sky counts twice, so the "
                    "errors are too small. Part them with ell_range or their masks, or give the "
                    "maps to one block as `channels`.",
                    first,
                    second,
                    shared,
                )


def _advise(model: Any, blocks: Named, fitter: ModelFit, joint: Fitted) -> None:
    """Time the likelihoods on the slow theory's line, for the advice on that theory."""
    started = time.perf_counter()
    joint.logp(joint.peak.point)
    seconds, takers = time.perf_counter() - started, [b for b in blocks.values() if not b._of_r]
    advise_on_camb(model, takers, fitter.theory_seconds or 0.0, seconds)


def _shortenings(model: Any, blocks: Named, joint: Fitted) -> dict[str, Shortening | None]:
    """Only an mcmc chain is known to stay near the fit, and only with no other likelihood."""
    long = {name: block for name, block in blocks.items() if can_shorten(block)}
    if not long or len(blocks) < len(model.likelihood) or current_sampler() != "mcmc":
        return {}
    draws = posterior_draws(joint)
    return {name: Shortening.of(block, joint, draws, len(long)) for name, block in long.items()}


def outcomes_and_starts(model: Any, blocks: Named) -> tuple[dict[str, Outcome], dict[str, Start]]:
    """Each block's own best fit, and the start that their joint fit gives."""
    every = list(blocks.values())
    fitter = ModelFit(model, every)
    try:
        joint = fitter.fit(every)
        for block in every:  # the fit has left the theory at its peak
            block._check_spectra()
        starts, outcomes = starts_of(model, joint), {}
        for name, block in blocks.items():
            outcomes[name] = Outcome.of(block, fitter.fit([block]) if every[1:] else joint)
        if fitter.is_slow:
            _advise(model, blocks, fitter, joint)
        else:
            for name, shortening in _shortenings(model, blocks, joint).items():
                outcomes[name] = replace(outcomes[name], shortening=shortening)
    except Exception as error:  # a user's theory can raise anything, and will again when sampled
        log.debug("The fit failed.", exc_info=True)
        log.warning(
            "The model was not fitted before sampling (%s). So it needs its own `ref`, and the "
            "error of an approximate form is not measured.",
            error,
        )
        return {}, {}
    return outcomes, starts


def _match_chain(model: Any, name: str, block: "QMLLikelihood") -> None:
    """A chain that is resumed on a likelihood that was built again keeps its zero of ln L."""
    if block._chain and block._job:
        built, loglike = block._ready(), partial(ModelFit(model, [block]).loglike, [block])
        with block._stopping(block._team):
            offset = block._chain.offset(model, name, block._job, loglike)
        block._use_zero(built.zero + offset)


def conclude(block: "QMLLikelihood", outcome: Outcome | None) -> None:
    """Collective. Judge a block's fit, log its result, and store it with its chain.

    A block that was read from its chain only repeats its log.
    """
    built = block._ready()
    with block._stopping(block._team):
        lines = built.summary
        if built.check:
            block.warnings[:] = [text for text in block.warnings if text not in block._verdict]
            earlier, block._unchecked = len(block.warnings), outcome is None
            found = (
                built.check.near(outcome.best).judge(outcome.best)
                if outcome
                else built.check.judge()
            )
            if outcome and built.form_check:
                built.form_check.judge(outcome.best.dl, outcome.transects, found.sound)
            block._verdict = tuple(block.warnings[earlier:])
            chi2 = chi2_line(found.misfit.chi2(found.best.dl, found.best.fitted), bool(outcome))
            lines = (outcome.words, chi2) if outcome and outcome.words else (chi2,)
            if outcome and outcome.shortening:
                built = outcome.shortening.applied_to(built)
                lines = (*lines, outcome.shortening.words)
            block._built = built = replace(built, summary=(built.summary[0], *lines))
            if block._chain:
                block._chain.save(built, block._of_r, block.warnings)
        for line in lines:
            headline("%s: %s", block._title, line)


def before_sampling(model: Any, blocks: Named) -> None:
    """Collective. A chain that has samples and its stored likelihood needs none of this."""
    built = {name: block for name, block in blocks.items() if block._job}
    begun = any(block._chain and block._chain.has_samples for block in blocks.values())
    team = min((block._team for block in blocks.values()), key=lambda team: team.size)
    outcomes: dict[str, Outcome] = {}
    if built or not begun:
        _hand_out_provider(model, blocks)
        _check_overlaps(blocks)
        for name, block in built.items():
            _match_chain(model, name, block)
        outcomes, starts = team.on_root(lambda: outcomes_and_starts(model, blocks))
        set_starts(model, starts)
        for advice in (start.advice for start in starts.values() if not begun and team.rank == 0):
            if advice:
                log.warning("%s", advice)
    for name, block in blocks.items():
        conclude(block, outcomes.get(name))
