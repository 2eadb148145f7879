"""All that a plan is made from: the features of a job, and its masks, beams and noise."""

from collections.abc import Sequence
from dataclasses import replace

from ..cleaning.cleaned import check_bands
from ..delensing.lensing import Lensing
from ..errors import EclipseError
from ..files.storage.cache import Cache
from ..observation.pure_transfer import LAST_MULTIPOLE, with_measured_transfers
from ..observation.reading.headers import Headers, read_headers
from ..observation.reading.reader import read_dataset
from ..options.options import Options
from ..runtime.team import SOLO, Team
from ..sky.cosmology import CambSpectra
from ..sky.model import SkyModel
from ..sky.pure_spectrum import read_pure_spectrum
from ..spectra import diagonal, dl_to_cl
from . import rules
from .features import Feature, Features, in_headers, in_options, measures, of_sky_count
from .resources.machine import Machine
from .routing import LARGEST_DENSE
from .setup import Setup, check_multipoles

# The largest Nside of a map. Downgrading one of Q and U takes 13 GB, and the next four times that.
LARGEST_NSIDE = 4096
# For these commands the maps need not exist.
_NEED_NO_MAPS = {Feature.PLAN, Feature.SIMULATE}


def checked_headers(
    options: Options, commands: Sequence[Feature], nside: int | None = None
) -> tuple[Headers, Features]:
    """Refuse what the options and the headers of the maps rule out. No file is read whole."""
    features, planned = in_options(options, *commands), bool(_NEED_NO_MAPS & set(commands))
    if options.product:  # The rules refuse every command that comes here with one.
        rules.check(features)
    headers = read_headers(options, planned, nside)
    features |= in_headers(headers)
    if Feature.SIMULATE in commands:  # It draws each map alone, and crosses none.
        features.pop(Feature.CROSS, None)
    if headers.nside > LARGEST_DENSE:  # They come to one Nside.
        features.pop(Feature.MIXED_NSIDE, None)
    rules.check(features)
    if Feature.SIMULATE not in commands:
        many = of_sky_count(headers)
        features = features | many if planned else rules.admit(features, many)
    if (highest := max(map_data.nside for map_data in headers.maps)) > LARGEST_NSIDE:
        raise EclipseError(
            f"The map has Nside {highest}, and the limit is {LARGEST_NSIDE}. Lower it with "
            "healpy.ud_grade."
        )
    return headers, features


def _with_own_transfers(given: Setup, measured: bool) -> Setup:
    """Collective. The pure skies of an entry show its transfer function, which joins its beam.

    That is slow, so it is left out unless the maps are to be `measured`.
    """
    lmax, spectra = min(3 * given.dataset.nside - 1, LAST_MULTIPOLE), {}
    for i, own in enumerate(given.options.maps):
        if "pure_b" in own.harmonic_filter and measured:
            stated = own.harmonic_filter.get("pure_spectrum")
            if stated is None:
                dl = given.spectrum(SkyModel(given.camb), lmax)
            else:
                with given.team.agreed():
                    dl = read_pure_spectrum(stated, lmax)
            spectra[i] = diagonal(dl) * dl_to_cl(lmax)[:, None]
    with given.team.agreed():
        return replace(given, dataset=with_measured_transfers(given.dataset, spectra))


def as_given(
    options: Options, commands: Sequence[Feature], team: Team = SOLO, nside: int | None = None
) -> tuple[Setup, Features]:
    """Collective. The data set at its own resolution, and its features. Its skies are not read.

    Where the maps need not exist, `nside` or the mask sets the resolution.
    """
    machine = Machine(team, dense=options.route != "iterative")
    with team.agreed():
        camb = CambSpectra(options.cosmology, options.fields, Cache.at(options.cache, team))
        headers, features = checked_headers(options, commands, nside)
        # A larger map is always downgraded, which chooses its lmax.
        lmax = options.lmax or (2 * headers.nside if headers.nside <= LARGEST_DENSE else 2)
        check_multipoles(headers.nside, lmax, options.lmax_signal)
        dataset = read_dataset(headers)
        if dataset.to_clean:
            check_bands(dataset)
        lensing = Lensing.of(headers, planned=bool(_NEED_NO_MAPS & set(commands)))
        given = Setup(options, dataset, lmax, options.lmax_signal, camb, machine, lensing=lensing)
    if Feature.OWN_PURE_SKIES in features:
        given = _with_own_transfers(given, measures(features))
    return given, features
