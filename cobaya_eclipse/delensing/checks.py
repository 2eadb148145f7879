"""Checks of a template's own power, and of a lensing template that is given as a foreground."""

from itertools import pairwise

import numpy as np

from ..engine.indexing import Pixels
from ..engine.pseudo_spectra import PseudoSpectra
from ..errors import EclipseError
from ..observation.dataset import Dataset
from ..observation.sphere import apodised
from ..runtime.doubts import doubt
from ..spectra import quotient
from .weighted import Weighted

# The template's power is held against that of so many draws, in so many spans of l. It may differ
# by so many sigma, and by this share besides, for what the draws do not know of its pixels.
_DRAWS, _SPANS, _SIGMAS, _LEEWAY = 4, 3, 4.0, 0.03
# A factor of this much in power is no error of a description: it is one of units.
_OTHER_UNITS = 30.0
# From the lowest third of a map's multipoles to the middle one, a foreground's C_l falls by 10 and
# more. That of lensing, with the beam divided out, falls by less than this.
_FLAT = 3.0
# Such a flat template is taken for lensing if its B modes have this many times the power of its E
# modes, or if in uK, mK or K they have between these multiples of the power of lensing.
_MOSTLY_B, _LIKE_LENSING = 3.0, (0.1, 3.0)
# Up to this multipole, the lensing B modes are white noise of this C_l in uK^2.
_LAST_MULTIPOLE, _LENSING_CL = 300, 2e-6


def check_power(weighted: Weighted, used: slice) -> None:
    """Hold the first template's B modes against the spectrum that describes them."""
    ell, description = weighted.sphere.ell, weighted.description
    inside = np.flatnonzero(description.removed[used]) + used.start
    if not len(inside):
        return
    draws = [weighted.unit_draw(2, i) for i in range(_DRAWS)]
    found = np.bincount(ell, weighted.of_data(0) ** 2)
    expected = np.bincount(
        ell, np.mean([(weighted.whole(unit) - weighted.missed(unit)) ** 2 for unit in draws], 0)
    )
    share = 1 - (0.0 if weighted.outside is None else weighted.outside.mean())
    edges = np.unique(np.linspace(inside[0], inside[-1] + 1, _SPANS + 1).round().astype(int))
    for low, high in [(edges[0], edges[-1]), *pairwise(edges)]:
        ratio = float(quotient(found[low:high].sum(), expected[low:high].sum()))
        modes = share * quotient(
            expected[low:high].sum() ** 2,
            (expected[low:high] ** 2 / (2 * np.arange(low, high) + 1)).sum(),
        )
        margin = _SIGMAS * np.sqrt(2 * (1 + 1 / _DRAWS) / max(modes, 1)) + _LEEWAY
        if not modes or np.exp(-margin) < ratio < 1 + margin:
            continue
        problem = (
            f"lensing_template has {ratio:.3g} times the power that {description.where} gives it, "
            f"from l = {low} to {high - 1}"
        )
        if not 1 / _OTHER_UNITS < ratio < _OTHER_UNITS:
            raise EclipseError(
                f"{problem}. Check its units, which are the maps' unless its header says "
                "otherwise, its lensing_fwhm_arcmin, and that the spectra are D_l in uK^2."
            )
        doubt(
            "%s, and r depends on that. Check its normalisation and lensing_fwhm_arcmin, and that "
            "it is neither apodised nor aliased.",
            problem,
        )
        return


def check_not_lensing(dataset: Dataset) -> None:
    """Warn of an entry of `templates` that looks like the lensing B modes."""
    pixels, harmonics = dataset.pixels, dataset.maps[0].harmonics
    lmax = min(2 * pixels.nside, _LAST_MULTIPOLE, harmonics.end)
    polarised = Pixels(pixels.nside, "EB", pixels.kept[-2:])
    pseudo = PseudoSpectra(polarised, apodised(polarised), lmax)
    lensing = _LENSING_CL * harmonics.beam(lmax)[:, -1] ** 2
    spans = np.array_split(np.arange(2, lmax + 1), 3)[:2]
    for i, template in enumerate(dataset.templates.on(pixels), 1):
        ee, bb, _ = pseudo.power(pseudo.harmonics(template.vector[-polarised.size :]))
        low, middle = (quotient(bb[span].sum(), lensing[span].sum()) for span in spans)
        as_strong = any(_LIKE_LENSING[0] < low * unit < _LIKE_LENSING[1] for unit in (1, 1e6, 1e12))
        if 0 < low < _FLAT * middle and (as_strong or bb.sum() > _MOSTLY_B * ee.sum()):
            doubt(
                "Template %d of `templates` looks like lensing B modes. Subtracted in this way, it "
                "leaves too much lensing in the model, and r comes out too low. Give it as "
                "lensing_template.",
                i,
            )
