"""The best fit of a private copy of a Cobaya model: for `refresh: model`, and for the commands."""

from typing import Any

import numpy as np
from cobaya.log import LoggedError
from cobaya.model import get_model
from cobaya.tools import deepcopy_where_possible
from scipy.optimize import minimize

from ..errors import EclipseError
from ..forms.gaussian import Gaussian
from ..pipeline.fiducial import ModelFitter
from ..pipeline.fit.goodness import BestFit
from ..refresh.rules import ModelFit
from ..runtime.progress import log
from ..runtime.team import Team
from .before_sampling import outcomes_and_starts
from .ranks import built_by


def _private_model(info: dict[str, Any], team: Team) -> Any:
    try:
        with built_by(team):
            return get_model(info)
    except LoggedError as error:
        raise EclipseError(str(error)) from None


def best_fit_of_input(given: dict[str, Any], name: str, team: Team) -> BestFit | None:
    """Collective. That of the input's theory to the block `name`, if it can be found."""
    try:
        model = _private_model(deepcopy_where_possible(given), team)
    except Exception as error:  # the commands also take inputs that Cobaya cannot run
        log.warning("The input's theory cannot be run (%s), so CAMB's spectra are judged.", error)
        return None
    block = {name: model.likelihood[name]}
    outcomes, _ = team.on_root(lambda: outcomes_and_starts(model, block))
    return outcomes[name].best if outcomes else None


def model_fitter(given: dict[str, Any], name: str, team: Team) -> ModelFitter:
    """Fit a copy of the model, in which likelihood `name` takes each step's form.

    Every prior and every other likelihood counts. The Gaussian form is enough here: a
    fiducial that is its own best fit maximises the exact likelihood. The fit is never
    cached, since what a model depends on cannot be known.
    """
    info = deepcopy_where_possible(given)
    for block in info["likelihood"].values():
        if isinstance(block, dict) and block.get("refresh") == "model":
            block.update(iterations=0, refresh="r", form="gaussian", exact_lmax=None)
            block.pop("input_hash", None)

    def prepare(lmax: int) -> ModelFit:
        model = _private_model(info, team)
        likelihood, prior = model.likelihood[name], model.prior
        if not prior.d():
            raise EclipseError("refresh: model needs a sampled parameter. Give one a prior.")
        rng = np.random.default_rng(0)
        low, high = prior.bounds(confidence_for_unbounded=0.9999995).T
        point = np.median(
            [prior.reference(random_state=rng, warn_if_no_ref=False) for _ in range(25)], axis=0
        )

        def fit(form: Gaussian) -> tuple[np.ndarray, float]:
            nonlocal point
            likelihood._use(form)

            def cost(unit: np.ndarray) -> float:
                return min(-model.logpost(low + np.clip(unit, 0, 1) * (high - low)), 1e30)

            found = minimize(
                cost,
                (point - low) / (high - low),
                method="COBYQA",
                bounds=[(0, 1)] * len(low),
                options={"initial_tr_radius": 0.05, "final_tr_radius": 1e-5},
            )
            point = low + np.clip(found.x, 0, 1) * (high - low)
            if not np.isfinite(model.logpost(point)):
                raise EclipseError(
                    "refresh: model found no point with a finite posterior. Check the priors "
                    "and each parameter's ref."
                )
            values = model.provider.params
            sky = likelihood._sky(lmax, likelihood._own(values))
            if len(sky) <= lmax:
                raise EclipseError(
                    f"refresh: model needs the theory's spectra up to lmax_signal = {lmax}. Raise "
                    "theory_lmax, or lower lmax_signal."
                )
            return sky, float(values.get("r", np.nan))

        return fit

    return prepare
