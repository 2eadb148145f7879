"""Which of the two cleanings a job's bands get.

The cleaning pixel by pixel maps how the indices vary up to l = 32, and so serves the reionisation
bump best. That by multipole serves all other bands, unless they have a feature that it lacks.
"""

from dataclasses import replace

from ..cleaning.by_multipole.suitability import UnsuitedError
from ..cleaning.cleaned import Cleaning, clean
from ..cleaning.outcome import PixelCleaning
from ..cleaning.separation import FIELD_LMAX
from ..errors import EclipseError
from ..files.notes import Trait, note_trait
from ..files.storage.cache import Cache
from ..forms.selection import Selection
from ..observation.dataset import Dataset
from ..options.options import Options
from ..runtime.doubts import doubt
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
    bands = [(one.frequency_GHz, str(one.bandpass)) for one in options.maps]
    beams = [(one.fwhm_arcmin, str(one.beam)) for one in options.maps]
    one_beam_each = Feature.CROSS not in features or len(
        set(zip(bands, beams, strict=True))
    ) == len(set(bands))
    suits = "BB" in (options.spectra or ["BB"]) and not options.exact_lmax
    return suits and one_beam_each and rules.allow(combined)


def by_multipole(options: Options, nside: int, features: Features, method: Method) -> Features:
    """That feature, for bands that need it or whose multipoles go far above the index fields'."""
    if Feature.BANDS not in features:
        return {}
    if words := [features[feature] for feature in _ONLY_BY_MULTIPOLE if feature in features]:
        return {Feature.BY_MULTIPOLE: words[0]}
    highest = (options.ell_range or [options.lmax or 2 * nside])[-1]
    wanted = method.cleans_by_multipole and highest > 2 * FIELD_LMAX
    return _BY_MULTIPOLE if wanted and _could_go_by_multipole(options, features) else {}


def _if_it_serves(
    setup: Setup, selection: Selection, cache: Cache, planned: bool
) -> tuple[Dataset, Cleaning] | None:
    """The cleaning by multipole, of bands that could also be cleaned by pixel.

    If it does not suit their set-up, the log only says so. If it fails on their data, that casts
    doubt on the other cleaning too.
    """
    try:
        return clean(setup.dataset, setup.goal(selection), cache, planned)
    except UnsuitedError as error:
        log.info(
            "The bands are cleaned pixel by pixel, since by multipole they cannot be. %s", error
        )
    except EclipseError as error:
        doubt("The cleaning by multipole failed, so do not trust that by pixel. %s", error)
    return None


def cleaned(
    setup: Setup, features: Features, selection: Selection, method: Method, planned: bool
) -> tuple[Setup, Features]:
    """Collective. Bands whose indices vary on small scales are cleaned again, by multipole."""
    cache, found = Cache.at(setup.options.cache, setup.team), None
    if any(feature in features for feature in _ONLY_BY_MULTIPOLE):
        found = clean(setup.dataset, setup.goal(selection), cache, planned)
    elif setup.dataset.by_multipole:
        found = _if_it_serves(setup, selection, cache, planned)
    dataset, cleaning = found or clean(setup.dataset, None, cache, planned)
    if isinstance(cleaning, PixelCleaning):
        features = {
            key: words for key, words in features.items() if key is not Feature.BY_MULTIPOLE
        }
        untried = not setup.dataset.by_multipole and _could_go_by_multipole(setup.options, features)
        # Scatter that no variation can explain is a fault of the noise, which this cleaning warns
        # of.
        credible = not cleaning.separation.overstrained.any()
        if untried and credible and cleaning.leaves_small_scales(selection.high):
            note_trait(Trait.SMALL_SCALE_RESIDUAL)
            if method.cleans_by_multipole and (
                found := _if_it_serves(setup, selection, cache, planned)
            ):
                log.info(
                    "The indices also vary on smaller scales than a cleaning by pixel follows."
                )
                (dataset, cleaning), features = found, features | _BY_MULTIPOLE
    if not planned:
        cleaning.report(selection.high)
    return replace(setup, dataset=dataset, cleaning=cleaning), features
