"""Checks of a template's own power, and of a lensing template that is given as a foreground."""

from itertools import pairwise

import numpy as np

from ..errors import EclipseError
from ..observation.dataset import Dataset
from ..observation.sphere import analysed, apodised, mode_sums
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
# A template is made of B modes if they have this many times the power of its E modes. Otherwise it
# is taken for lensing if it is correlated with the map at so many sigma, and so explains between
# these shares of the lensing.
_MOSTLY_B, _CORRELATED, _EXPLAINED = 3.0, 5.0, (0.1, 1.5)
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
    first = dataset.maps[0]
    pixels = first.pixels
    lmax = min(2 * pixels.nside, _LAST_MULTIPOLE, first.harmonics.end)
    window = np.zeros(pixels.npix)
    window[pixels.kept[-1]] = apodised(pixels)

    def alm_of(vector: np.ndarray) -> np.ndarray:
        return analysed(pixels.paint(vector, 0.0)[-2:] * window, lmax, 1)

    ell, sky = np.arange(lmax + 1), alm_of(first.skies().vectors(pixels, slice(1))[:, 0])[1]
    modes = (2 * ell + 1) * np.mean(window**2) * (ell > 1)
    beam = first.harmonics.beam(lmax)[:, -1] ** 2
    expected = modes * beam * _LENSING_CL
    low, middle, _ = np.array_split(ell, 3)
    for i, template in enumerate(dataset.templates.on(pixels), 1):
        e, b = alm_of(template.vector)
        ee, bb, cross, of_sky = (
            mode_sums(*pair) for pair in ((e, e), (b, b), (b, sky), (sky, sky))
        )
        levels = [quotient(bb[span].sum(), expected[span].sum()) for span in (low, middle)]
        if not 0 < levels[0] < _FLAT * levels[1]:
            continue
        sigmas = quotient(abs(cross.sum()), np.sqrt(quotient(bb * of_sky, modes).sum()))
        explained = quotient(cross.sum() ** 2, bb.sum() * expected.sum())
        correlated = sigmas > _CORRELATED and _EXPLAINED[0] < explained < _EXPLAINED[1]
        if bb.sum() > _MOSTLY_B * ee.sum() or correlated:
            doubt(
                "Template %d of `templates` looks like lensing B modes. Subtracted in this way, it "
                "leaves too much lensing in the model, and r comes out too low. Give it as "
                "lensing_template.",
                i,
            )
