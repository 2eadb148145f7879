"""An old chain: the options that say what its release chose, and what that release got wrong.

Releases up to 0.2.1 stored no likelihood with a chain. Today's code builds it again, and it is then
held against the chain's own chi2.
"""

import re
from collections.abc import Collection
from dataclasses import replace

from ..errors import EclipseError
from ..files.notes import taking_notes
from ..forms.recipes import RRecipe, SkyRecipe, expansion_form
from ..observation.reading.headers import Headers, read_headers
from ..observation.reading.reader import read_dataset
from ..options.options import Options
from ..options.table import NUISANCE
from ..runtime.doubts import doubt
from ..runtime.progress import quiet_unless
from ..sky.model import SkyModel

# For each option or parameter: the last release that could get it wrong, and how.
_FAULTS = [
    ("A_lens", "0.1.0", "A_lens scaled the tensors too"),
    ("iterations", "0.1.0", "refresh: r ignored fixed nuisance parameters"),
    ("ell_range", "0.1.0", "the multipoles below ell_range leaked into form: exact"),
    ("fiducial", "0.1.0", "the multipoles above lmax were held at a fiducial that may not fit"),
    ("noise_covariance", "0.1.0", "a NESTED noise_covariance was read as RING"),
    ("noise_columns", "0.1.0", "noise_columns were read by position, and not by name"),
    ("beam", "0.1.0", "a beam of squares was taken for B_l"),
    ("mask_pol", "0.1.0", "the first column of a mask was taken, whatever its name"),
    ("classy", "0.1.0", "CLASS's lensed BB was too low"),
    ("product", "0.2.1", "the `residual` of a product was dropped"),
    ("residual", "0.2.1", "simulations were taken to hold the spectrum of `residual`"),
    ("matrix", "0.2.1", "a filter-and-bin map was given the noise of a filtered finished map"),
    ("transfer", "0.2.1", "a transfer function was read by position, and its leakage was kept"),
    ("bandpass", "0.2.1", "a bandpass was read as GHz and linear transmission, whatever it held"),
    ("template_widths", "0.2.1", "a template was read in the first map's units"),
    ("channels", "0.2.1", "an entry of `channels` could lose the top level's beam or noise"),
    ("frequency_GHz", "0.2.1", "the cleaning could misjudge the foregrounds' residual"),
    ("simulations", "0.2.1", "the score form of simulations could run away from the fiducial"),
    ("map2", "0.2.1", "the likelihood of cross-spectra could be wrong far from the fiducial"),
    ("pol_angle", "0.3.2", "the score form of splits or simulations was wrong under a pol_angle"),
    ("ell_range", "0.3.2", "an ell_range that ended at lmax did not end the data"),
    ("bandpass", "0.3.2", "the negative values of a bandpass were clipped"),
]
# The largest orders at which `auto` took the exact form in 0.1.0: in r alone, and otherwise.
_EXACT_ORDERS = {True: 9000, False: 3500}
# Up to this Nside, a job of 0.2.1 took a dense route unless it asked for another.
_DENSE_NSIDE = 64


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
    return replace(
        options, values={**options.values, **choices}, stated=options.stated | {*choices}
    )


def faults_of(release: str, options: Options, names: Collection[str]) -> list[str]:
    """What a release could get wrong in a block with these parameters and theories, by `names`."""
    used = {*names, *options.changed, *(set(options.nuisance or {}) & set(NUISANCE))}
    for own in options.maps:
        used |= {name for name, value in own.values.items() if value is not None}
        used |= set(options.filter_of(own)[0])
    return [fault for name, last, fault in _FAULTS if name in used and _is_up_to(release, last)]


def refusal(release: str, sigmas: float, faults: list[str]) -> EclipseError:
    """For a chain whose posterior lies so far from that of today's code."""
    mend = "Start it anew, with --force or another `output`."
    if faults:
        mend = f"In that release, {'; and '.join(faults)}. {mend}"
    else:
        mend += " To go on with today's likelihood and a warning, give its input --allow-changes."
    return EclipseError(
        f"This chain was begun by cobaya-eclipse {release}, and the posterior of today's code "
        f"differs from it by about {sigmas:.1g} sigma, so it cannot be resumed. {mend}"
    )


def check_stored(release: str, recipe: SkyRecipe | RRecipe, sky: SkyModel) -> None:
    """Warn if a chain's stored likelihood may be wrong."""
    form, turned = expansion_form(recipe), "pol_angle" in sky.free or sky.fixed.get("pol_angle")
    if _is_up_to(release, "0.3.2") and form and form.expansion.far_score is not None and turned:
        doubt(
            "This chain keeps the likelihood of release %s, whose r from splits or simulations can "
            "be off by several sigma under a pol_angle. Run it anew before you publish.",
            release,
        )
