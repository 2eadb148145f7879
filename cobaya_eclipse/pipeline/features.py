"""The features that a job can have, and which of them its options and headers show."""

from enum import Enum
from itertools import product

import numpy as np

from ..observation.reading.headers import Headers
from ..options.options import Options


class Feature(Enum):
    """Each value is the feature's name in the manual."""

    BANDS = "Bands to clean"
    CROSS = "Splits, or `map2`"
    LISTED_MAPS = "`channels` or `map2`"
    MANY_SKIES = "Many skies in `map`"
    TEMPERATURE = "`fields: T` or `TEB`"
    SIMULATIONS = "`simulations`"
    NOISE_SIMULATIONS = "`noise_simulations`"
    MATRIX = "An observation matrix"
    RING_FILTER = "`remove_m` or `polynomial`"
    TRANSFER = "A transfer function"
    PURE_SKIES = "`pure_e` and `pure_b`"
    OWN_PURE_SKIES = "Pure skies in an entry of `channels`"
    NOISE_AFTER_MATRIX = "A matrix with `noise: after`"
    BINNED_NOISE = "A matrix with `noise: binned`"
    NOISE_COVARIANCE = "`noise_covariance`"
    NOISE_SPECTRUM = "`noise_spectrum`"
    KNEE = "`noise_knee`"
    NAMED_CLEANING = "`cleaning: pixel` or `multipole`"
    BY_PIXEL = "`cleaning: pixel`"
    BY_MULTIPOLE = "A cleaning by multipole"
    CALIBRATION_ERRORS = "`gain_error` or `angle_error`"
    APPROXIMATE_NOISE = (
        "Uneven noise with `noise_knee` on a large map, or cleaned by multipole, or lensing that a "
        "template's mask misses"
    )
    SMOOTHED_COVARIANCE = "`noise_covariance` on a band with a narrower beam than another"
    TEMPLATES = "`templates`"
    TEMPLATE_PRIOR = "A finite `template_widths`"
    LENSING = "`lensing_template`"
    LENSING_SIMULATIONS = "`lensing_simulations`"
    MIXED_NSIDE = "Maps at several Nside"
    CAR = "A map in CAR"
    DOWNGRADE = "A downgrade"
    ITERATIVE = "The iterative route"
    PRODUCT = "`product`"
    REFRESH = "`iterations`"
    EXACT = "`form: exact`"
    HYBRID = "`form: hybrid`"
    LIKELIHOOD = "A likelihood"
    ESTIMATE = "`estimate`"
    FREQUENCY_SPECTRA = "`--frequency-spectra`"
    SIMULATE = "`simulate`"
    VALIDATE = "`validate`"
    NULLS = "`nulls`"
    PREPARE = "`prepare`"
    PLAN = "`plan`"
    INSPECT = "`inspect`"


# Those of one job, each with the words by which a message names it.
Features = dict[Feature, str]
FORMS = {"exact": Feature.EXACT, "hybrid": Feature.HYBRID}
_FILTERS = {
    "matrix": Feature.MATRIX,
    "remove_m": Feature.RING_FILTER,
    "polynomial": Feature.RING_FILTER,
    "transfer": Feature.TRANSFER,
    "pure_b": Feature.PURE_SKIES,
}
_OF_ANY_MAP = {
    "simulations": Feature.SIMULATIONS,
    "noise_simulations": Feature.NOISE_SIMULATIONS,
    "noise_covariance": Feature.NOISE_COVARIANCE,
    "noise_spectrum": Feature.NOISE_SPECTRUM,
}
# These commands never compute y and F, so the route and the refresh do not concern them.
_MEASURE_NOTHING = {Feature.SIMULATE, Feature.PREPARE, Feature.INSPECT, Feature.PLAN}


def measures(features: Features) -> bool:
    """Whether the job goes as far as y and F."""
    return not _MEASURE_NOTHING & set(features)


def is_likelihood(features: Features) -> bool:
    """Whether the job is that of a likelihood, or tries or plans one."""
    for_one = {Feature.LIKELIHOOD, Feature.VALIDATE, Feature.PLAN} & set(features)
    return bool(for_one) and not {Feature.ESTIMATE, Feature.MANY_SKIES} & set(features)


def in_options(options: Options, *commands: Feature) -> Features:
    """What a job is known to be before any file is opened."""
    found = {command: command.name.lower() for command in commands}
    found |= {feature: "filter" for key, feature in _FILTERS.items() if key in options.filtering}
    for own in (own for own in reversed(options.maps) if own.harmonic_filter):
        found[Feature.TRANSFER] = own.label("filter")
        if "pure_b" in own.harmonic_filter:
            found[Feature.OWN_PURE_SKIES] = own.label("filter")
    for name, feature in _OF_ANY_MAP.items():
        for own in reversed(options.maps):
            if own.values[name] is not None:
                found[feature] = own.label(name)
    for own in (own for own in reversed(options.maps) if any(own.noise_knee or [])):
        found[Feature.KNEE] = own.label("noise_knee")
    for own, name in product(reversed(options.maps), ("angle_error", "gain_error")):
        if own.values[name]:
            found[Feature.CALIBRATION_ERRORS] = own.label(name)
    noise = options.filtering.get("noise") if Feature.MATRIX in found else None
    listed = "channels" if options.channels else "map2" * (len(options.maps) > 1)
    measured = measures(found)
    stated = {
        Feature.LISTED_MAPS: listed,
        Feature.TEMPERATURE: f"fields: {options.fields}" * (options.fields != "EB"),
        Feature.NOISE_AFTER_MATRIX: "noise: after" * (noise == "after"),
        Feature.BINNED_NOISE: "noise: binned" * (noise == "binned"),
        Feature.NAMED_CLEANING: f"cleaning: {options.cleaning}" * (options.cleaning != "auto"),
        Feature.BY_PIXEL: "cleaning: pixel" * (options.cleaning == "pixel"),
        Feature.TEMPLATES: "templates" * bool(options.templates),
        Feature.TEMPLATE_PRIOR: "template_widths" * any(np.isfinite(options.template_widths or [])),
        Feature.LENSING: "lensing_template" * bool(options.lensing_template),
        Feature.LENSING_SIMULATIONS: "lensing_simulations" * bool(options.lensing_simulations),
        Feature.PRODUCT: "product" * bool(options.product),
        Feature.ITERATIVE: "route: iterative" * (measured and options.route == "iterative"),
        Feature.REFRESH: "iterations" * (measured and options.iterations > 0),
    }
    if options.form in FORMS and {Feature.LIKELIHOOD, Feature.VALIDATE} & set(commands):
        stated[FORMS[options.form]] = f"form: {options.form}"
    return found | {feature: words for feature, words in stated.items() if words}


def in_headers(headers: Headers) -> Features:
    """What the maps' bands, splits and pixels add."""
    found, options = {}, headers.options
    bands = headers.foregrounds is not None
    if bands:
        found[Feature.BANDS] = "several frequencies"
    if len({entry.split for entry in options.maps} if bands else options.maps) > 1:
        found[Feature.CROSS] = "cross-spectra"
    if len(nsides := sorted({files.nside for files in headers.maps})) > 1:
        found[Feature.MIXED_NSIDE] = f"Nside {nsides[0]} and {nsides[-1]}"
    for files in (files for files in reversed(headers.maps) if files.car):
        found[Feature.CAR] = str(files.car)
    return found


def of_sky_count(headers: Headers) -> Features:
    """Counting the skies settles each file's columns and units, which can fail by itself."""
    holder, count = (
        "The channels hold" if headers.options.channels else "map holds",
        headers.count(),
    )
    return {Feature.MANY_SKIES: f"{holder} {count} skies"} if count > 1 else {}
