"""The one table of which features combine.

A job's options and headers are held against it once, by `check`. A step that brings a feature of
its own meets only the rules which name that feature, by `admit`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from ..errors import EclipseError
from .features import FORMS, Features
from .features import Feature as F


@dataclass(frozen=True)
class Rule:
    """`feature` does not go with any of `others`; or with `needs`, does not go without them.

    In `problem`, {0} and {1} stand for the user's words for the feature and for the other. A job
    that has the feature `unless` is exempt.
    """

    feature: F
    others: Sequence[F]
    problem: str
    mend: str
    needs: bool = False
    unless: F | None = None

    def problem_of(self, features: Features) -> str | None:
        present = [features[other] for other in self.others if other in features]
        if self.feature not in features or self.unless in features or bool(present) == self.needs:
            return None
        return self.problem.format(features[self.feature], *present)


_PIXEL_FILTERS = (F.MATRIX, F.RING_FILTER, F.PURE_SKIES)
ONLY_BY_MULTIPOLE = (F.KNEE, F.SIMULATIONS, F.RING_FILTER)
_SIMULATED = (F.SIMULATIONS, F.NOISE_SIMULATIONS)
_PURE_SKIES = (
    "filter: pure_e and pure_b need `simulations`, fields: EB and one map",
    "Use them with Q and U and their simulations. With several maps, put them in each entry.",
)
_OWN_PURE_SKIES = (
    "{0} has pure skies, which need `simulations` and fields: EB",
    "Give those, which show how much E the filter turns into B, or give a transfer function.",
)
RULES = (
    Rule(
        F.PRODUCT,
        (F.SIMULATE, F.VALIDATE, F.NULLS, F.PREPARE, F.PLAN, F.INSPECT),
        "{1} needs the instrument, which a product lacks",
        "Give `map`.",
    ),
    Rule(
        F.PREPARE,
        (F.LISTED_MAPS, F.NOISE_COVARIANCE, F.TEMPLATES, *_PIXEL_FILTERS, F.TRANSFER, *_SIMULATED),
        "prepare does not take {1}",
        "Remove it; prepare a second map or a template from an input of its own.",
    ),
    Rule(
        F.BANDS,
        (F.TEMPERATURE,),
        "Cleaning knows only polarised foregrounds, so {1} is not supported with {0}",
        "Use fields: EB.",
    ),
    Rule(
        F.BANDS,
        (F.MATRIX, F.PURE_SKIES),
        "This filter is not supported with cleaning: a matrix, or one set of pure skies for all",
        "Give each entry of `channels` a `filter` of its own, with its transfer function or its "
        "pure skies, and its `simulations`. Or clean the maps elsewhere.",
    ),
    Rule(
        F.BANDS,
        (F.MANY_SKIES,),
        "{1}, and each would need its own cleaning and covariance",
        "Give one, or use `cobaya-eclipse validate`.",
    ),
    Rule(
        F.BANDS,
        (F.SMOOTHED_COVARIANCE,),
        "{1} is not supported on a band that must be smoothed",
        "Give all channels one beam, or describe this noise by noise_map.",
    ),
    Rule(
        F.BY_MULTIPOLE,
        (F.NOISE_COVARIANCE, F.NOISE_SPECTRUM, F.TEMPLATES, F.MIXED_NSIDE, F.FREQUENCY_SPECTRA),
        "For {0}, the bands are cleaned by multipole, which does not support {1}",
        "Leave one out. Any noise can be given by noise_simulations.",
    ),
    Rule(
        F.BY_PIXEL,
        ONLY_BY_MULTIPOLE,
        "{0} does not support {1}",
        "Use cleaning: multipole. For a cleaning by pixel, give the noise as noise_spectrum or "
        "noise_simulations, and a filter as its transfer function.",
    ),
    Rule(
        F.NAMED_CLEANING,
        (F.BANDS,),
        "{0} needs `channels` at several frequencies, with foregrounds to remove",
        "Give those, or remove `cleaning`.",
        needs=True,
    ),
    Rule(
        F.CALIBRATION_ERRORS,
        (F.BANDS,),
        "{0} serves the cleaning of `channels` at several frequencies",
        "For one band, sample the parameters calibration and pol_angle.",
        needs=True,
    ),
    Rule(
        F.CALIBRATION_ERRORS,
        (F.FREQUENCY_SPECTRA,),
        "{0} is not supported with --frequency-spectra, which are those of the bands as they are",
        "Leave one out, and give the errors to the program that fits those spectra.",
    ),
    Rule(
        F.KNEE,
        (F.NOISE_COVARIANCE, F.MATRIX, F.PREPARE),
        "{0} is not supported with {1}",
        "Give the 1/f noise as noise_spectrum, or within noise_covariance.",
    ),
    Rule(
        F.NULLS,
        (F.APPROXIMATE_NOISE,),
        "nulls needs the exact noise, and with {1} these maps have only an approximation",
        "Give noise_simulations.",
        unless=F.BANDS,
    ),
    Rule(
        F.MANY_SKIES,
        (F.LIKELIHOOD, F.REFRESH, F.VALIDATE, F.NULLS),
        "{0}, but a likelihood, a refresh or a test takes one",
        "Give one, or pick its columns with map_columns.",
    ),
    Rule(
        F.SIMULATE,
        (F.PURE_SKIES, F.OWN_PURE_SKIES),
        "simulate cannot apply a filter that only pure_e and pure_b describe",
        "Remove it, or give its matrix or its transfer function.",
    ),
    Rule(F.PURE_SKIES, (F.TEMPERATURE, F.CROSS), *_PURE_SKIES),
    Rule(F.PURE_SKIES, (F.SIMULATIONS,), *_PURE_SKIES, needs=True),
    Rule(F.OWN_PURE_SKIES, (F.TEMPERATURE,), *_OWN_PURE_SKIES),
    Rule(F.OWN_PURE_SKIES, (F.SIMULATIONS,), *_OWN_PURE_SKIES, needs=True),
    Rule(
        F.TEMPLATE_PRIOR,
        (F.CROSS,),
        "A finite value in template_widths is not supported with cross-spectra",
        "Set the width to .inf, or give the template's spectrum as `residual`.",
    ),
    Rule(
        F.LENSING,
        (F.PREPARE, F.FREQUENCY_SPECTRA),
        "{1} gives the maps as they are, and takes no {0}",
        "Remove it here. The likelihood takes the template at its own resolution.",
    ),
    Rule(
        F.LENSING,
        (F.PURE_SKIES,),
        "{0} must go through the map's filter, which pure skies at the top level do not give",
        "Give the filter's matrix or its transfer function.",
    ),
    Rule(
        F.LENSING,
        (F.SIMULATIONS,),
        "{1} must be delensed as the maps are, and lensing_spectra gives them no templates",
        "Give theirs as lensing_simulations, or give noise_simulations in their place.",
        unless=F.LENSING_SIMULATIONS,
    ),
    Rule(
        F.NOISE_AFTER_MATRIX,
        (F.NOISE_SPECTRUM,),
        "{1} cannot come after a filter's matrix",
        "Put the spectrum in noise_covariance, or give the noise before the filter.",
    ),
    Rule(
        F.CAR,
        (F.NOISE_COVARIANCE, F.MATRIX, F.RING_FILTER),
        "{0} is in CAR, and this {1} acts on HEALPix pixels",
        "Describe the noise by noise_map, and a filter by a transfer function.",
    ),
    Rule(
        F.CAR,
        (F.SIMULATE,),
        "{0} is in CAR, and simulate draws only HEALPix maps",
        "Use `validate`, or give a mask and a noise level alone.",
    ),
    Rule(
        F.DOWNGRADE,
        (F.NOISE_COVARIANCE,),
        "{1} needs a dense route, and this job is too large for one",
        "Lower its Nside, or describe the noise by noise_map.",
    ),
    Rule(
        F.DOWNGRADE,
        _PIXEL_FILTERS,
        "This filter cannot follow a map {0}",
        "Give the maps at the lower Nside, or describe the filter by a transfer function.",
    ),
    Rule(
        F.ITERATIVE,
        (F.NOISE_COVARIANCE,),
        "route: iterative takes no {1}",
        "Give a noise level or a noise_map, or use route: auto.",
    ),
    Rule(
        F.ITERATIVE,
        (F.NOISE_AFTER_MATRIX, F.BINNED_NOISE),
        "This filter's matrix makes the noise dense ({1}), which route: iterative cannot take",
        "Use a dense route.",
    ),
    Rule(
        F.NULLS,
        (F.CROSS, F.BANDS),
        "nulls needs two maps or more",
        "Give map2, or `channels` with splits.",
        needs=True,
    ),
    Rule(
        F.NULLS,
        (F.MIXED_NSIDE,),
        "nulls takes differences pixel by pixel, and the splits have {1}",
        "Give them at one Nside.",
        unless=F.BANDS,
    ),
    Rule(
        F.FREQUENCY_SPECTRA,
        (F.BANDS,),
        "--frequency-spectra needs `channels` at several frequencies",
        "Give several bands, or leave it out.",
        needs=True,
    ),
)
# The features that rule out some forms of the likelihood, each with those forms and the reason.
NO_PIXEL_LIKELIHOOD = {
    F.PRODUCT: (("exact",), "a saved product holds no maps"),
    F.ITERATIVE: (("exact",), "the iterative route forms no matrix"),
    **dict.fromkeys(_SIMULATED, (("exact", "hybrid"), "simulations give no pixel covariance")),
    F.APPROXIMATE_NOISE: (
        ("exact", "hybrid"),
        "the weights only approximate its noise, or the lensing that its template misses",
    ),
    F.BY_MULTIPOLE: (("exact",), "a cleaning by multipole leaves a residual of uncertain power"),
    F.CROSS: (("exact", "hybrid"), "a cross-spectrum has no pixel likelihood"),
}


def objections(form: str, features: Features) -> Iterator[str]:
    """Each reason for which a job with these features cannot take a form."""
    for feature, (forms, reason) in NO_PIXEL_LIKELIHOOD.items():
        if feature in features and form in forms:
            yield reason


def impossible_form(form: str, reason: str, other: str) -> EclipseError:
    return EclipseError(f"form: {form} is not possible, since {reason}. Use form: {other}.")


def _refusals(features: Features, rules: Sequence[Rule]) -> Iterator[EclipseError]:
    for rule in rules:
        if problem := rule.problem_of(features):
            yield EclipseError(f"{problem}. {rule.mend}")
    for form in (form for form, feature in FORMS.items() if feature in features):
        for reason in objections(form, features):
            other = "score" if any(objections("hybrid", features)) else "hybrid"
            yield impossible_form(form, reason, other)


def _refusals_of_more(features: Features, more: Features) -> Iterator[EclipseError]:
    new = set(more) - set(features)
    return _refusals(
        features | more, [rule for rule in RULES if new & {rule.feature, *rule.others}]
    )


def check(features: Features) -> Features:
    """Refuse features that do not combine, and return those that do."""
    for refusal in _refusals(features, RULES):
        raise refusal
    return features


def admit(features: Features, more: Features) -> Features:
    """Add to features that have passed `check`, or refuse what does not go with them."""
    for refusal in _refusals_of_more(features, more):
        raise refusal
    return features | more


def would_admit(features: Features, more: Features) -> bool:
    return next(_refusals_of_more(features, more), None) is None
