"""Every pair of features gives the right answer in both likelihoods, or is refused at once.

A pair that runs is checked in two steps.

1. Over many skies, r and every bandpower must be unbiased and scatter as stated. Some of the
   skies come again with a higher r, and the estimates must rise with it. Without that,
   simulations of the fiducial would hide a wrong response.
2. On the first sky, `estimate`, `RLikelihood` and `ClLikelihood` must repeat what that sky gave
   among the many. Bands are cleaned one sky at a time, so the many skies are cleaned here by least
   squares, and the package's cleaning of the first must agree.

Neither step may draw a warning. The estimate of r is the slope of ln L at the fiducial over its
mean curvature. That is quadratic in the maps, and so has no bias however few the modes are.
"""

from itertools import combinations

import hooks
import numpy as np
import pytest
from cobaya.log import LoggedError
from cobaya.model import get_model
from hooks import SlowWork
from pair_skies import (
    FEATURES,
    FILTERS,
    IN_THE_MAPS,
    NUISANCE,
    RAISED,
    RAISED_R,
    SKIES,
    Experiment,
    R,
    theory,
)

import cobaya_eclipse as eclipse

# The pairs that are refused, each with what its message must name.
REFUSED = {
    ("bands", "matrix"): "filter",
    ("bands", "pure"): "filter",
    ("bands", "prepare"): "channels",
    ("splits", "pure"): "pure_e",
    ("splits", "prepare"): "channels",
    ("simulations", "prepare"): "simulations",
    ("noise_simulations", "prepare"): "noise_simulations",
    ("matrix", "remove_m"): "filter",
    ("matrix", "polynomial"): "filter",
    ("matrix", "transfer"): "filter",
    ("matrix", "pure"): "filter",
    ("matrix", "iterative"): "route",
    ("matrix", "patch"): "route",
    ("matrix", "downgrade"): "filter",
    ("matrix", "prepare"): "filter",
    ("remove_m", "polynomial"): "filter",
    ("remove_m", "transfer"): "filter",
    ("remove_m", "pure"): "filter",
    ("remove_m", "downgrade"): "filter",
    ("remove_m", "prepare"): "filter",
    ("polynomial", "transfer"): "filter",
    ("polynomial", "pure"): "filter",
    ("polynomial", "downgrade"): "filter",
    ("polynomial", "prepare"): "filter",
    ("transfer", "pure"): "filter",
    ("transfer", "prepare"): "filter",
    ("pure", "downgrade"): "filter",
    ("pure", "prepare"): "filter",
    ("templates", "prepare"): "templates",
}
# These run with the quick tests.
QUICK = {
    ("residual", "product"),
    ("bands", "matrix"),
    ("remove_m", "transfer"),
    ("polynomial", "downgrade"),
    ("templates", "prepare"),
}

# These are cleaned by multipole, which needs more modes. See cleaning/test_whole_analysis.py.
BY_MULTIPOLE = {("bands", "simulations"), ("bands", "remove_m"), ("bands", "polynomial")}
# "patch" is the iterative route with its other solver.
PAIRS = [
    pair
    for pair in combinations(FEATURES, 2)
    if pair not in {*BY_MULTIPOLE, ("iterative", "patch")}
]
# In sigma. Chance gives a mean over the skies an error of 0.06, and the simulations add 0.04.
MOST_BIAS = 0.3
# The step in r of a numerical slope, in sigma.
STEP = 0.02
R_LIKELIHOOD = "cobaya_eclipse.RLikelihood"


def cases(pairs):
    for pair in pairs:
        marks = [] if pair in QUICK else [pytest.mark.slow]
        yield pytest.param(pair, id="+".join(pair), marks=marks)


def worst(values):
    return float(np.ravel(values)[np.abs(values).argmax()])


def sampling(names, options):
    """A Cobaya model of `RLikelihood` that samples r and these nuisance parameters."""
    params = {name: {"prior": {"min": -10, "max": 10}} for name in ("r", *names)}
    return get_model({"likelihood": {R_LIKELIHOOD: options}, "params": params})


def assert_no_warning(warnings):
    assert not sorted(set(warnings))


class Analysis:
    """The package's answers for one experiment.

    `gaps` holds each departure from the right answer, beside the largest that is allowed.
    """

    def __init__(self, experiment, folder, monkeypatch):
        self.experiment, self.folder, self.gaps, self.warnings = experiment, folder, {}, []
        self.iterative = bool(experiment.features & {"iterative", "patch"})
        if self.iterative:
            hooks.use_probes(monkeypatch, 12)
            hooks.solve_in_pixels(monkeypatch, "patch" in experiment)
        if "downgrade" in experiment:
            hooks.downgrade_to(monkeypatch, experiment.nside)

    def options(self, *args, **kwargs):
        options = self.experiment.options(*args, **kwargs)
        if "prepare" in self.experiment:
            options = eclipse.prepare(nside=self.experiment.nside, **options).options
        if self.iterative:
            options["route"] = "iterative"
        return options | {"cache": str(self.folder)}

    def estimate(self, options):
        result = eclipse.estimate(**options)
        self.warnings += result["warnings"].tolist()
        return result

    def _judge(self, name, pulls):
        """From (estimate - truth) / error for every sky."""
        self.gaps[f"bias of {name}"] = worst(pulls[:SKIES].mean(axis=0)), MOST_BIAS
        self.gaps[f"scatter of {name}"] = worst(pulls[:SKIES].std(axis=0) - 1), 0.25
        rise = pulls[SKIES:] - pulls[:RAISED]
        self.gaps[f"response of {name}"] = worst(rise.mean(axis=0)), MOST_BIAS

    def measure_many_skies(self):
        experiment, true_r = self.experiment, np.repeat([R, RAISED_R], [SKIES, RAISED])
        options = self.options(cleaned=True)
        slopes, fisher = hooks.slopes_of(options)
        top = len(fisher) // 3 + 1
        tensor = experiment.truth(1, top) - experiment.truth(0, top)
        self.r_error = (tensor @ fisher @ tensor) ** -0.5
        self.slopes = slopes @ tensor * self.r_error
        last = experiment.lmax if "ell_range" in experiment else top
        selected = np.tile(np.arange(2, top + 1) <= last, 3)
        self.first_slope = slopes[0] @ (tensor * selected) * self.r_error
        self._judge("r", self.slopes - (true_r - R) / self.r_error)

        if "ell_range" in experiment:  # It does not act on the bandpowers.
            options = self.options(cleaned=True, contaminated=False)
        result = self.estimate(options)
        self.dl, self.dl_errors = result["dl"], np.sqrt(result["covariance"].diagonal())
        truths = np.array([experiment.truth(r, experiment.lmax) for r in true_r])
        self._judge("a bandpower", (self.dl - truths @ result["windows"].T) / self.dl_errors)

    def _compare(self, name, loglike, allowed):
        low, middle, high = (loglike(R + i * STEP * self.r_error) for i in (-1, 0, 1))
        self.gaps[f"slope of {name}"] = (high - low) / (2 * STEP) - self.first_slope, allowed
        # One sky's curvature scatters about the mean, so only a gross error can show in it.
        self.gaps[f"width of {name}"] = np.log((2 * middle - low - high) / STEP**2) / -2, 0.4

    def measure_first_sky(self):
        experiment, options = self.experiment, self.options(slice(1))
        self.result = sound = self.estimate(options)
        if "ell_range" in experiment:
            sound = self.estimate(self.options(slice(1), contaminated=False))
        self.gaps["first bandpowers"] = worst((sound["dl"][0] - self.dl[0]) / self.dl_errors), 0.02

        if "product" in experiment:
            path = self.folder / "product.npz"
            np.savez(path, **self.result, format_version=2)
            options = {"product": str(path), **experiment.choices()}
        of_r, of_cl = eclipse.RLikelihood(options), eclipse.ClLikelihood(options)
        # A covariance from simulations gives ln L wider tails, which lower its slope by a tenth.
        allowed = 0.02 + 0.1 * abs(self.slopes[0]) * experiment.simulated
        self._compare("RLikelihood", lambda r: of_r.logp(r=r), allowed)
        self._compare("ClLikelihood", lambda r: of_cl.loglike(theory(r)), allowed)
        self.warnings += [*of_r.warnings, *of_cl.warnings]

    def sample_nuisance(self):
        """The parameters are sampled in place of fixed, so that the fiducial must find them."""
        values = self.experiment.nuisance
        model = sampling(values, self.options(slice(1)) | {"nuisance": None})

        def loglike(r):
            return model.loglike({"r": r, **values}, return_derived=False)

        self._compare("RLikelihood with sampled parameters", loglike, MOST_BIAS)
        self.warnings += model.likelihood[R_LIKELIHOOD].warnings


@pytest.mark.parametrize("pair", list(cases(pair for pair in PAIRS if pair not in REFUSED)))
def test_a_pair_gives_the_right_answer(pair, tmp_path, monkeypatch, caplog, record_property):
    # Each sky whose holes `prepare` fills takes a solve at four times the new Nside.
    experiment = Experiment(pair, 4 if pair == ("downgrade", "prepare") else 8)
    analysis = Analysis(experiment, tmp_path, monkeypatch)
    analysis.measure_many_skies()
    with caplog.at_level("DEBUG", "eclipse"):
        analysis.measure_first_sky()
    # Simulations and a product pin the fiducial, which must then be near the truth.
    if "nuisance" in experiment and not experiment.features & {"simulations", "product"}:
        analysis.sample_nuisance()
    for name, (gap, _) in analysis.gaps.items():
        record_property(name, round(float(gap), 3))

    result = analysis.result  # It shows that the analysis took the way that was meant.
    assert ("Working at Nside" in caplog.text) == ("downgrade" in experiment)
    assert result["chi2_dof"] < 2 * 12 * experiment.nside**2
    assert (result.get("iterative_band", 0) > 0) == analysis.iterative
    assert ('"in_pixels": true' in str(result["plan"])) == ("patch" in experiment)
    assert ("chi2_map2" in result) == ("splits" in experiment)
    assert not {name: gap for name, (gap, most) in analysis.gaps.items() if not abs(gap) < most}
    assert_no_warning(analysis.warnings)


@pytest.mark.parametrize("pair", list(cases(REFUSED)))
def test_a_pair_is_refused_by_name_before_any_slow_work(pair, tmp_path, monkeypatch):
    analysis = Analysis(Experiment(pair, 4), tmp_path, monkeypatch)
    hooks.forbid_slow_work(monkeypatch)
    named = rf"\b{REFUSED[pair]}\b"
    if "prepare" in pair:
        with pytest.raises(eclipse.EclipseError, match=named):
            analysis.options(slice(1))
        return
    options = analysis.options(slice(1))
    if (
        "matrix" in pair and analysis.iterative
    ):  # it serves a projection, which only its values can show
        options["filter"] |= {"noise": "binned"}
    with pytest.raises(eclipse.EclipseError, match=named):
        eclipse.estimate(**options)
    for likelihood in (eclipse.RLikelihood, eclipse.ClLikelihood):
        with pytest.raises(LoggedError, match=named):
            likelihood(options)


@pytest.mark.slow
@pytest.mark.parametrize("feature", IN_THE_MAPS)
def test_a_feature_that_is_dropped_fails_by_far(feature, tmp_path, monkeypatch, record_property):
    analysis = Analysis(Experiment([feature], untold=feature), tmp_path, monkeypatch)
    analysis.measure_many_skies()
    names = ["bias of r", "response of r"]
    if feature == "bands":  # The many skies come cleaned.
        analysis.measure_first_sky()
        names = ["slope of RLikelihood"]
    gap = worst([analysis.gaps[name][0] for name in names])
    record_property("gap", round(gap, 2))
    assert abs(gap) > 3 * MOST_BIAS


@pytest.mark.slow
def test_the_noise_of_a_finished_map_fails_for_scans(tmp_path, monkeypatch):
    """So the pairs with a matrix can tell R N from R N R^T."""
    experiment = Experiment(["matrix"])
    given = experiment.filter()
    monkeypatch.setattr(experiment, "filter", lambda: given | {"noise": "before"})
    analysis = Analysis(experiment, tmp_path, monkeypatch)
    analysis.measure_many_skies()
    assert analysis.gaps["bias of r"][0] > 3 * MOST_BIAS


@pytest.mark.slow
@pytest.mark.parametrize("feature", ["residual", "iterative", "bands", "matrix"])
def test_slow_work_is_noticed(feature, tmp_path, monkeypatch):
    options = Analysis(Experiment([feature], 4), tmp_path, monkeypatch).options(slice(1))
    hooks.forbid_slow_work(monkeypatch)
    with pytest.raises(SlowWork):
        eclipse.estimate(**options)


@pytest.mark.slow
def test_sampled_parameters_at_their_neutral_values_draw_no_warning(tmp_path):
    experiment = Experiment([])
    for sky in range(8):
        options = experiment.options(slice(sky, sky + 1)) | {"cache": str(tmp_path)}
        assert_no_warning(sampling(NUISANCE, options).likelihood[R_LIKELIHOOD].warnings)


@pytest.mark.slow
def test_a_prepared_map_whose_own_beam_was_wide_draws_no_warning():
    experiment = Experiment(["prepare"])
    experiment.fwhm = 800.0
    prepared = eclipse.prepare(nside=experiment.nside, **experiment.options(slice(1)))
    assert_no_warning(eclipse.estimate(**prepared.options, cache=False)["warnings"])


def test_the_tables_name_only_pairs():
    assert {*REFUSED, *QUICK} <= set(PAIRS)
    assert set(combinations(FILTERS, 2)) <= set(REFUSED)
