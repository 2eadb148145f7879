"""An old chain: the options that say what its release chose, and what that release got wrong.

Releases up to 0.2.1 stored no likelihood with a chain. Today's code builds it again, and it is then
held against the chain's own chi2.
"""

import re
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

from ..files.notes import taking_notes
from ..forms.recipes import RRecipe, SkyRecipe, expansion_form
from ..observation.reading.headers import Headers, read_headers
from ..observation.reading.reader import read_dataset
from ..options.options import Options
from ..runtime.doubts import doubt
from ..runtime.progress import quiet_unless
from ..sky.model import SkyModel


class Fault(NamedTuple):
    """What releases up to the `last` got wrong, in a job that has all of these `marks`.

    The marks are names of options, parameters, theories or features. A job with them is `sure` to
    have met the fault, or else may have, by the contents of its files.
    """

    last: str
    marks: str
    words: str
    sure: bool = False


_FAULTS = [
    Fault("0.1.0", "RLikelihood A_lens", "A_lens scaled the tensors too", True),
    Fault("0.1.0", "cut", "the multipoles below ell_range leaked into form: exact", True),
    Fault("0.1.0", "classy", "CLASS's lensed BB was too low", True),
    Fault("0.1.0", "refresh", "refresh: r ignored fixed nuisance parameters"),
    Fault("0.1.0", "fiducial", "the multipoles above lmax were held at the fiducial"),
    Fault("0.1.0", "noise_covariance", "a NESTED noise_covariance was read as RING"),
    Fault("0.1.0", "noise_columns", "noise_columns were read by position, and not by name"),
    Fault("0.1.0", "beam", "a beam of squares was taken for B_l"),
    Fault("0.1.0", "mask", "the first column of a mask was taken, whatever its name"),
    Fault("0.2.1", "product residual", "the `residual` of a product was dropped", True),
    Fault("0.2.1", "simulations residual", "simulations were taken to hold the `residual`", True),
    Fault("0.2.1", "binned_noise", "a filter-and-bin map got the noise of a finished map", True),
    Fault("0.2.1", "partial", "an entry of `channels` lost the top level's beam or noise", True),
    Fault("0.2.1", "transfer", "a transfer function was read by position, and as power"),
    Fault("0.2.1", "transfer simulations noise_simulations", "the E turned into B was kept", True),
    Fault("0.2.1", "bandpass", "a bandpass was read as GHz and linear transmission"),
    Fault("0.2.1", "template_prior", "a template was read in the first map's units"),
    Fault("0.2.1", "bands", "the cleaning could misjudge the foregrounds' residual"),
    Fault("0.2.1", "simulations", "the score form of simulations could run away"),
    Fault("0.2.1", "cross", "the score form of cross-spectra could run away"),
    Fault("0.3.2", "pol_angle", "the score form of splits or simulations mistook a pol_angle"),
    Fault("0.3.2", "ell_range", "an ell_range that ended at lmax did not end the data"),
    Fault("0.3.2", "bandpass", "the negative values of a bandpass were clipped"),
]
# The largest orders at which `auto` took the exact form in 0.1.0: in r alone, and otherwise.
_EXACT_ORDERS = {True: 9000, False: 3500}
# Up to this Nside, a job of 0.2.1 took a dense route unless it asked for another.
_DENSE_NSIDE = 64
# Both releases were dense wherever the matrix fitted, as one of the first order does in 8 GB.
# Cleaned bands were up to the second order, and no map above that Nside was.
_DENSE_ORDER, _CLEANED_ORDER, _LARGEST_DENSE = 40_000, 12_000, 256


def _is_up_to(release: str, last: str) -> bool:
    numbers = [[int(part) for part in re.findall(r"\d+", name)] for name in (release, last)]
    return numbers[0] <= numbers[1]


def stores_likelihood(release: str) -> bool:
    return not _is_up_to(release, "0.2.1")


def _first_choices(options: Options, headers: Headers | None, only_r: bool) -> dict[str, object]:
    """Release 0.1.0 had only the forms exact, hl and gaussian, and used no data above lmax."""
    if headers is None or options.maps[1:]:
        return {"form": "hl"} if options.form == "auto" else {}
    low, high = ell_range = options.ell_range or [2, options.lmax or 2 * headers.nside]
    modes = len(options.fields) * ((high + 1) ** 2 - low**2)
    cheap = min(read_dataset(headers).pixels.size, modes) <= _EXACT_ORDERS[only_r]
    form = "hl" if options.form == "auto" and not cheap else options.form
    return {"form": form, "ell_range": ell_range}


def _second_choices(options: Options, headers: Headers) -> dict[str, object]:
    """Release 0.2.1 cleaned only by pixel, and did not widen its bins for few simulations."""
    choices: dict[str, object] = {} if headers.foregrounds is None else {"cleaning": "pixel"}
    simulated = headers.count("simulations") or headers.count("noise_simulations")
    if not simulated or options.bins or options.shrinkage:
        return choices
    if options.route != "iterative" and headers.nside <= _DENSE_NSIDE:
        return choices | {"bins": 1}
    return choices | {"shrinkage": 1e-12}  # With any at all, a route keeps its own bins.


def _was_dense(options: Options, headers: Headers) -> bool:
    """Neither release left a dense route to save time."""
    if headers.nside > _LARGEST_DENSE:
        return False
    modes = len(options.fields) * ((options.lmax_signal or 4 * headers.nside) + 1) ** 2
    order = min(read_dataset(headers).pixels.size, modes)
    return order <= (_DENSE_ORDER if headers.foregrounds is None else _CLEANED_ORDER)


def options_of(release: str, options: Options, only_r: bool) -> Options:
    """The options that make today's code choose as a release did, where its defaults were others.

    `only_r` says that the likelihood is that of r, and takes no other parameter.
    """
    if stores_likelihood(release):
        return options
    with taking_notes(), quiet_unless(False):  # The job reads them again, and says what it finds.
        headers = None if options.product else read_headers(options)
        if _is_up_to(release, "0.1.0"):
            choices = _first_choices(options, headers, only_r)
        else:
            choices = _second_choices(options, headers) if headers else {}
        if headers and options.route == "auto" and _was_dense(options, headers):
            choices["route"] = "dense"
    return replace(
        options, values={**options.values, **choices}, stated=options.stated | {*choices}
    )


def faults_of(release: str, options: Options, names: Collection[str]) -> list[Fault]:
    """Those that a chain may have met. `names` are the marks of its job, beyond its options."""
    marks = {*names, *options.changed, *(options.nuisance or {})}
    marks |= {"cut"} if (options.ell_range or [2])[0] > 2 else set()
    for entry in options.maps:
        marks |= {name for name, value in entry.values.items() if value is not None}
        marks |= {"partial"} if entry.partial and options.channels else set()
    met = (fault for fault in _FAULTS if set(fault.marks.split()) <= marks)
    return [fault for fault in met if _is_up_to(release, fault.last)]


def check_stored(release: str, recipe: SkyRecipe | RRecipe, sky: SkyModel) -> None:
    """Warn if a chain's stored likelihood may be wrong."""
    form, turned = expansion_form(recipe), "pol_angle" in sky.free or sky.fixed.get("pol_angle")
    if _is_up_to(release, "0.3.2") and form and form.expansion.far_score is not None and turned:
        doubt(
            "This chain keeps the likelihood of release %s, whose r from splits or simulations can "
            "be off by several sigma under a pol_angle. Run it anew before you publish.",
            release,
        )
