"""Which of the two cleanings a job's bands get.

The cleaning pixel by pixel maps how the indices vary up to l = 32, and so serves the reionisation
bump best. That by multipole serves all other bands, unless they have a feature that it lacks.
"""

from dataclasses import replace

from ..cleaning.cleaned import clean
from ..cleaning.outcome import PixelCleaning
from ..cleaning.separation import FIELD_LMAX
from ..files.notes import Trait, note_trait
from ..files.storage.cache import Cache
from ..forms.selection import Selection
from ..options.options import Options
from ..runtime.progress import log
from . import rules
from .features import Feature, Features
from .plan import Method
from .setup import Setup

_BY_MULTIPOLE = {Feature.BY_MULTIPOLE: "small scales"}
_ONLY_BY_MULTIPOLE = (Feature.KNEE, Feature.SIMULATIONS, Feature.RING_FILTER)


def _could_go_by_multipole(options: Options, features: Features) -> bool:
    """Whether the bands would gain by it, and could keep all their options."""
    combined = features | _BY_MULTIPOLE | {Feature.ROUGH_NOISE: "uneven noise"}
    return "BB" in (options.spectra or ["BB"]) and not options.exact_lmax and rules.allow(combined)


def by_multipole(options: Options, nside: int, features: Features, method: Method) -> Features:
    """That feature, for bands that need it or whose multipoles go far above the index fields'."""
    if Feature.BANDS not in features:
        return {}
    if words := [features[feature] for feature in _ONLY_BY_MULTIPOLE if feature in features]:
        return {Feature.BY_MULTIPOLE: words[0]}
    highest = (options.ell_range or [options.lmax or 2 * nside])[-1]
    wanted = method.cleans_by_multipole and highest > 2 * FIELD_LMAX
    return _BY_MULTIPOLE if wanted and _could_go_by_multipole(options, features) else {}


def cleaned(
    setup: Setup, features: Features, selection: Selection, method: Method, planned: bool
) -> tuple[Setup, Features]:
    """Collective. Bands whose indices vary on small scales are cleaned again, by multipole."""
    bands, cache = setup.dataset, Cache.at(setup.options.cache, setup.team)
    goal = setup.goal(selection) if bands.by_multipole else None
    dataset, cleaning = clean(bands, goal, cache, planned)
    one_nside = len({one.pixels.nside for one in bands.maps}) == 1
    if (
        isinstance(cleaning, PixelCleaning)
        and cleaning.leaves_small_scales(selection.high)
        and one_nside
        and _could_go_by_multipole(setup.options, features)
    ):
        note_trait(Trait.SMALL_SCALE_RESIDUAL)
        if method.cleans_by_multipole:
            log.info("The indices also vary on smaller scales than a cleaning by pixel follows.")
            features = features | _BY_MULTIPOLE
            dataset, cleaning = clean(
                replace(bands, by_multipole=True), setup.goal(selection), cache
            )
    if not planned:
        cleaning.report(selection.high)
    return replace(setup, dataset=dataset, cleaning=cleaning), features
