"""Simulations of a user's own set-up: bias, scatter, coverage and goodness of fit."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.integrate import cumulative_trapezoid

from .analysis import Analysis
from .bandpowers import Bandpowers, bandpowers, whitener
from .forms import choice
from .forms.gaussian import Gaussian
from .observation.simulate import simulated_maps
from .progress import stage


@dataclass(frozen=True)
class Posteriors:
    """Of r on a grid from 0, under a flat prior: a cumulative curve for each sky."""

    grid: np.ndarray
    cumulative: np.ndarray

    @classmethod
    def of(cls, loglike: Callable[[float], np.ndarray], guess: float) -> "Posteriors":
        """`guess` is any scale of r; the grid grows until it holds every posterior."""
        top, coarse = guess, [loglike(0.0), loglike(guess)]
        while (coarse[-1] > np.max(coarse, axis=0) - 12).any() and top < 1e6 * guess:
            top *= 2
            coarse.append(loglike(top))
        grid = top * np.linspace(0, 1, 400) ** 3
        values = []
        with stage("Posteriors", len(grid)) as advance:
            for r in grid:
                values.append(loglike(r))
                advance(1)
        density = np.exp(values - np.max(values, axis=0)).T
        cumulative = cumulative_trapezoid(density, grid, initial=0)
        return cls(grid, cumulative / cumulative[:, -1:])

    def quantile(self, share: float) -> np.ndarray:
        return np.array([np.interp(share, curve, self.grid) for curve in self.cumulative])

    def rank(self, r: float) -> np.ndarray:
        """The posterior mass below r: uniform over skies, if the posteriors are honest."""
        return np.array([np.interp(r, self.grid, curve) for curve in self.cumulative])

    def coverage(self, r: float, level: float) -> float:
        """The share of central intervals that hold r."""
        return float(np.mean(np.abs(self.rank(r) - 0.5) <= level / 2))


@dataclass(frozen=True)
class RCheck:
    form: str
    truth: float
    estimates: np.ndarray
    error: float
    posteriors: Posteriors


@dataclass(frozen=True)
class Validation:
    spectra: list[str]
    bands: Bandpowers  # of the simulations
    pulls: np.ndarray  # (skies, bands): (estimate - expectation) / error
    chi2: dict[str, tuple[float, np.ndarray]]  # the data's, and the simulations'
    r: RCheck | None


def validate(
    analysis: Analysis, sky: np.ndarray, r: float | None, form: str, skies: int, seed: int
) -> Validation:
    """Analyse skies drawn from `sky` as the data are, at the data's final fiducial."""
    instruments = analysis.observation.instruments(len(sky) - 1)
    simulated = analysis.on_simulations(simulated_maps(instruments, sky, skies, seed))
    products, data = simulated.products, analysis.products
    observed = choice.usable_bands(analysis)
    bands = bandpowers(products, observed.binning)
    expected = bands.windows @ products.vector(sky)
    rows = whitener(bands.covariance)

    def misfit(dl: np.ndarray) -> np.ndarray:
        return np.asarray((((dl - expected) @ rows.T) ** 2).sum(axis=-1))

    chi2 = {
        "pixels": (float(data.statistics.chi2[0, 0]), products.statistics.chi2[0]),
        "bandpowers": (float(misfit(observed.dl[0])), misfit(bands.dl)),
    }
    check = None
    if r is not None:
        templates = analysis.templates
        gaussian = Gaussian(products, simulated.binning, simulated.selection)
        estimates, error = gaussian.amplitude(templates.scalar, templates.tensor)
        posteriors = Posteriors.of(choice.build_for_r(simulated, form), r + error)
        check = RCheck(form, r, estimates, error, posteriors)
    return Validation(products.spectra, bands, (bands.dl - expected) / bands.errors, chi2, check)
