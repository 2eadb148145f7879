"""Checks of a template against its description, and of one that is given as a foreground."""

import numpy as np

from ..engine.indexing import Pixels
from ..engine.pseudo_spectra import PseudoSpectra
from ..errors import EclipseError
from ..observation.dataset import Dataset
from ..observation.sphere import apodised
from ..runtime.doubts import doubt
from ..spectra import quotient
from .amplitude import Amplitudes

# An amplitude that lies this many sigma from 1 draws a warning, as one sound job in 370 does. Past
# the second it is refused, if it is also no more than half.
_DOUBTED, _REFUSED = 3.0, 4.5
# The template's power may differ by so many sigma, and by this share besides, for what the drawn
# templates do not know of its pixels.
_POWER_SIGMAS, _LEEWAY = 3.5, 0.02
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


def _check_power(found: Amplitudes, where: str) -> None:
    whole = found.spans[0, 0], found.spans[1, -1], *found.mean[2:]
    for low, high, power, error in [whole, *found.spans.T]:
        problem = (
            f"On the maps' sky, lensing_template has {power:.3g} times the power that {where} "
            f"gives it, from l = {low:.0f} to {high:.0f}"
        )
        if not 1 / _OTHER_UNITS < whole[2] < _OTHER_UNITS:
            raise EclipseError(
                f"{problem}. Check its units, which are the maps' unless its header says "
                "otherwise, its lensing_fwhm_arcmin, and that the spectra are D_l in uK^2."
            )
        # The cube root of a chi2 is nearly Gaussian, however few its modes are.
        if 3 * abs(np.cbrt(power) - 1 + error**2 / 9) > _POWER_SIGMAS * error + _LEEWAY:
            doubt(
                "%s, and r depends on that. Check its normalisation and lensing_fwhm_arcmin, that "
                "it is neither apodised nor aliased, and that it is described where the maps lie.",
                problem,
            )
            return


def check_amplitudes(found: Amplitudes, where: str) -> None:
    """Doubt or refuse a template that is not as the input `where` describes it."""
    _check_power(found, where)
    amplitude, error = found.mean[:2]
    sigmas, ratio = (amplitude - 1) / error, f"{amplitude:.3f} +- {error:.3f} times that of {where}"
    if sigmas < -_REFUSED and amplitude < -_DOUBTED * error:
        raise EclipseError(
            f"lensing_template has the wrong sign: its cross-spectrum with the maps is {ratio}. "
            "Give the lensing B modes themselves, and not their negative."
        )
    if sigmas < -_REFUSED and amplitude < min(0.5, _DOUBTED * error):
        raise EclipseError(
            f"lensing_template does not correlate with the maps: their cross-spectrum is {ratio}. "
            "Check that it is of this sky, and check its frame, its ordering and its sign of U "
            "(pol_convention)."
        )
    if abs(sigmas) > _DOUBTED:
        own_b = " So does a template that holds the maps' own B modes, which biases r low."
        doubt(
            "The cross-spectrum of lensing_template with the maps has an amplitude of %s, and r "
            "depends on it. A wrong description does this, or a wrong beam, filter or "
            "calibration.%s",
            *(ratio, own_b * bool(sigmas > 0)),
        )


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
