"""The bands' spectra with a noise bias that is measured, since the stated noise may be off.

The fit takes a residual of under 1% of the noise from the combinations of bands that hold no sky.
So it must know their noise better than that: from the splits themselves, or else from simulations.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from ...spectra import diagonal, outer
from .cross_spectra import BandSpectra, SpectrumEstimator
from .survey import BandMaps

# The measured noise over the stated one is smoothed by a polynomial of this degree in ln l, which
# can follow a wrong level, slope and knee. It is taken as no less than this, to have a logarithm.
_DEGREE, _LEAST_RATIO = 2, 1e-3


def _with_noise(spectra: BandSpectra, noise: np.ndarray, share: float) -> BandSpectra:
    """Replace the measured (EE BB and EB, bins, bands, bands) noise by a smooth and diagonal one.

    Noise that the bands share goes too. The measurement has its own scatter, which leaves the
    information of this `share` of the modes.
    """
    ratio = np.log(np.maximum(diagonal(noise[:2]).mean(axis=0) / spectra.noise, _LEAST_RATIO))
    powers = np.vander(np.log(spectra.centres), min(_DEGREE, len(ratio) // 2) + 1)
    smooth = spectra.noise * np.exp(powers @ np.linalg.lstsq(powers, ratio)[0])
    power = spectra.power - noise[:2] + smooth[..., None] * np.eye(smooth.shape[1])
    return replace(
        spectra, power=power, eb=spectra.eb - noise[2], noise=smooth, modes=share * spectra.modes
    )


def _all_three(spectra: BandSpectra) -> np.ndarray:
    return np.concatenate([spectra.power, spectra.eb[None]])


def by_splits(
    spectra: BandSpectra, estimator: SpectrumEstimator, splits: Sequence[BandMaps]
) -> BandSpectra:
    """Correct the `spectra` of the splits' sum, so that only products of two splits are left."""
    pairs, total = outer(estimator.survey.shares), _all_three(spectra)
    own = sum(
        share * _all_three(estimator(split)) for share, split in zip(pairs, splits, strict=True)
    )
    crossed = 1 - pairs.sum(axis=0)
    return _with_noise(spectra, total - (total - own) / crossed, float(crossed.mean()))


def by_simulations(
    spectra: BandSpectra, estimator: SpectrumEstimator, simulations: Iterable[BandMaps]
) -> BandSpectra:
    """Correct the `spectra` by the mean noise of some simulations.

    Any CMB in those is found from the products of different bands, and taken out.
    """
    total, count = 0 * _all_three(spectra), 0
    for maps in simulations:
        total, count = total + _all_three(estimator(maps)), count + 1
    mean, weights = total / count, outer(1 / spectra.noise) * (1 - np.eye(spectra.noise.shape[1]))
    cmb = (weights * mean).sum(axis=(2, 3)) / weights.sum(axis=(1, 2))
    return _with_noise(spectra, mean - cmb[..., None, None], count / (count + 1))
