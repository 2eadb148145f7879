"""The three rules by which the data propose a new fiducial."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .analysis import Analysis
from .bandpowers import bandpowers, binning_of, propose_bins, well_separated
from .errors import EclipseError
from .files.archive import Arrays
from .forms.gaussian import Gaussian
from .refresh import Step, refresh
from .spectra import nearest_physical

Rule = Callable[[np.ndarray], Step]

# Error bars follow the fiducial, and the smoothed curve follows them. For a few skies in a
# thousand that loop never settles, so after this many steps the error bars are kept.
STEPS_WITH_NEW_ERRORS = 10


def r_rule(analysis: Analysis, diagonalised: bool) -> Rule:
    """The paper's r-hat. `diagonalised`: the exact form in r will be built anyway."""
    templates, selection, options = analysis.templates, analysis.selection, analysis.options
    end = len(analysis.start) - 1
    scalar, tensor = templates.scalar[: end + 1], templates.tensor[: end + 1]
    # The exact form's eigenvectors then diagonalise every step too.
    shortcut = (
        diagonalised
        and end == selection.lmax
        and selection.whole
        and options.bins is None
        and (options.fiducial_te or selection.fields != "TEB")
    )

    def rule(dl: np.ndarray) -> Step:
        now = templates.nearest_r(dl)
        if shortcut and np.allclose(dl, templates.at(now, end), rtol=1e-9, atol=0):
            best, error = analysis.exact_in_r(dl).amplitude(now)
            r = max(float(best[0]), 0.0)
            return Step(templates.at(r, end), abs(r - now) / error, r)
        products = analysis.products_at(dl)
        form = Gaussian(products, analysis.binning_for(products), selection)
        r = max(float(form.amplitude(scalar, tensor)[0][0]), 0.0)
        return Step.to(analysis.as_fiducial(templates.at(r, end)), products, r)

    return rule


def smooth_rule(analysis: Analysis) -> Rule:
    from .smoothing import smooth_fiducial  # scipy.optimize is slow to import

    options, bins = analysis.options, analysis.bins
    first = analysis.products_at(analysis.start)
    if bins is None and not well_separated(first, analysis.binning_for(first)):
        bins = propose_bins(first, "flat")
    covariances: list[np.ndarray] = []

    def rule(dl: np.ndarray) -> Step:
        products = analysis.products_at(dl)
        # Flat weights: the paper's jump whenever a cross-spectrum comes to change sign.
        bands = bandpowers(products, binning_of(products, bins, "flat"), "flat")
        covariances.append(bands.covariance)
        bands = replace(bands, covariance=covariances[:STEPS_WITH_NEW_ERRORS][-1])
        smoothed = smooth_fiducial(products, bands, options.smoothing_weights)
        return Step.to(analysis.as_fiducial(smoothed), products)

    return rule


@dataclass(frozen=True)
class ModelFit:
    """A sampled model. `prepare` returns a function from a form to the best sky and r."""

    description: Any  # for the cache; None where the model cannot be described
    prepare: Callable[[int], Callable[[Gaussian], tuple[np.ndarray, float]]]


def model_rule(analysis: Analysis, model: ModelFit) -> Rule:
    fit = model.prepare(len(analysis.start) - 1)

    def rule(dl: np.ndarray) -> Step:
        products = analysis.products_at(dl)
        best, r = fit(Gaussian(products, analysis.binning_for(products), analysis.selection))
        return Step.to(analysis.as_fiducial(nearest_physical(best)), products, r)

    return rule


def refreshed(
    analysis: Analysis, model: ModelFit | None = None, diagonalised: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The fiducial after the refresh that the options ask for, and its history."""
    options, team = analysis.options, analysis.team
    if options.refresh == "model" and model is None:
        raise EclipseError(
            "refresh: model needs a Cobaya model. Run it from a Cobaya input, or choose "
            "refresh: r or smooth."
        )

    def compute() -> Arrays:
        if model is not None and options.refresh == "model":
            rule = model_rule(analysis, model)
        else:
            rule = (
                r_rule(analysis, diagonalised) if options.refresh == "r" else smooth_rule(analysis)
            )
        # Every rank follows the first, so that rounding cannot set them apart.
        fiducial, history = refresh(
            analysis.start,
            lambda dl: team.gather(rule(dl))[0],
            options.iterations,
            options.refresh_tolerance,
        )
        return {"fiducial": fiducial, "history": history}

    def depends_on() -> Any:
        return options.record(), options.hashes, analysis.start, model and model.description

    if model is not None and options.refresh == "model" and model.description is None:
        arrays = compute()
    else:
        arrays = analysis.cache.fetch("refresh", depends_on, compute, everywhere=True)
    return arrays["fiducial"], arrays["history"]
