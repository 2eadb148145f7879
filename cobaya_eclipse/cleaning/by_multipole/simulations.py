"""The user's simulations of the bands, which go through the data's own weights."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from ...engine.maps import Maps
from ...errors import EclipseError
from ...observation.map_data import MapData
from ...spectra import outer
from .cross_spectra import BandSpectra
from .fit import SkyFit
from .survey import BandMaps, Survey

# The options that hold them. The first that is given measures the noise of the spectral fit.
SIMULATED = ("noise_simulations", "simulations")
# A simulation is refused if it has this share of the data's power in a foreground, and if that is
# this many sigma. Both are far above what chance gives, since the refusal stops the job.
_MOST_FOREGROUND, _SIGMAS = 0.3, 10.0


def simulated_kind(survey: Survey) -> str | None:
    """The first of `SIMULATED` that the bands have, if they have any."""
    return next((kind for kind in SIMULATED if survey.rows[0][0].skies(kind)), None)


def read_bands(
    survey: Survey, row: Sequence[MapData], kind: str, span: slice
) -> Iterator[BandMaps]:
    """Read some of the skies that one split's bands have under the option `kind`."""
    for sky in zip(*(band.skies(kind).read(band.pixels, span) for band in row), strict=True):
        yield survey.maps_of(np.nan_to_num(sky))


def read_sums(survey: Survey, kind: str, span: slice) -> Iterator[BandMaps]:
    """Read some of the skies under the option `kind`, with each band's splits added."""
    splits = zip(*(read_bands(survey, row, kind, span) for row in survey.rows), strict=True)
    return map(survey.added, splits)


@dataclass(frozen=True, eq=False)
class SimulationCleaning:
    """Gives the cleaned data vector of each simulation of one split.

    Attributes
    ----------
    weights, kept
        As `BandMaps.filtered` takes them.
    leftover
        Draws of what the cleaning leaves of the foregrounds, which the simulations lack. Pure skies
        get none.
    """

    survey: Survey
    row: Sequence[MapData]
    kind: str
    weights: np.ndarray
    kept: np.ndarray
    leftover: Maps | None

    def __call__(self, which: int) -> np.ndarray:
        span = slice(which, which + 1)
        (maps,) = read_bands(self.survey, self.row, self.kind, span)
        vector = maps.filtered(self.weights, self.kept)
        return vector + self.leftover.read(span)[:, 0] if self.leftover else vector


def _foreground_power(spectra: BandSpectra, mixing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each foreground's mean D_l and its error, from the products of different bands alone."""
    i, j = np.triu_indices(len(mixing), 1)
    weights = 1 / np.sqrt(outer(spectra.noise)[:, i, j] / spectra.modes[:, None] / 2)
    design = weights[..., None] * (mixing[i] * mixing[j])
    norms = np.linalg.norm(design, axis=1)
    fit = np.linalg.pinv(design / norms[:, None]) / norms[..., None]
    power = np.einsum("bkp,bp->bk", fit, weights * spectra.power.mean(axis=0)[:, i, j])[:, 1:]
    precision = 1 / (fit**2).sum(axis=2)[:, 1:]
    return np.average(power, 0, precision), precision.sum(axis=0) ** -0.5


def check_no_foregrounds(fit: SkyFit) -> None:
    """Refuse simulations with a Galaxy, whose residual would be counted twice."""
    survey, mixing = fit.estimator.survey, fit.foregrounds.mixing
    in_data = _foreground_power(fit.spectra, mixing)[0]
    for kind in SIMULATED:
        for maps in read_sums(survey, kind, slice(1)):
            power, errors = _foreground_power(fit.estimator(maps), mixing)
            held = power > np.maximum(_MOST_FOREGROUND * in_data, _SIGMAS * errors)
            for name in compress(fit.foregrounds.model.components, held):
                raise EclipseError(
                    f"The channels' {kind} hold {name}, or "
                    "something else that the bands share and that is no CMB. The cleaning allows "
                    "for its own residual, so give simulations with no foregrounds."
                )
