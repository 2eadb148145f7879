"""What one pass over the maps leaves: all that bandpowers and likelihoods need."""

from dataclasses import dataclass, field
from dataclasses import fields as dataclass_fields

import numpy as np

from ..engine.statistics import Statistics
from ..files.storage.archive import Arrays
from ..observation.residuals import Residuals
from ..spectra import angle_of, names, to_vector, turned
from .expansion import Expansion, expand

_PREFIX, _ERRORS, _SIMULATED = "unbinned_", "iterative_", "simulated_"
_BY_KIND = ("counts", "means", "covariances", "unfiltered")


@dataclass(frozen=True)
class SimulatedMoments:
    """The coupled power of each kind of simulation, for the checks of what they hold.

    Attributes
    ----------
    means, covariances
        Of one simulation. The mean is less that of the sky that it is taken to hold, except for
        pure skies, for which `unfiltered` has that.
    stated_noise, stated_variance
        The noise bias and the covariance of y that the options' noise would give.
    """

    counts: dict[str, int]
    means: dict[str, np.ndarray]
    covariances: dict[str, np.ndarray]
    unfiltered: dict[str, np.ndarray]
    stated_noise: np.ndarray
    stated_variance: np.ndarray

    def to_arrays(self) -> Arrays:
        arrays = {"noise": self.stated_noise, "variance": self.stated_variance}
        for part in _BY_KIND:
            arrays |= {f"{part}.{kind}": value for kind, value in getattr(self, part).items()}
        return {_SIMULATED + name: value for name, value in arrays.items()}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "SimulatedMoments | None":
        if _SIMULATED + "noise" not in arrays:
            return None
        counts, means, covariances, unfiltered = (
            {k.split(".")[1]: v for k, v in arrays.items() if k.startswith(f"{_SIMULATED}{part}.")}
            for part in _BY_KIND
        )
        stated = (arrays[_SIMULATED + name] for name in ("noise", "variance"))
        return cls(counts, means, covariances, unfiltered, *stated)


@dataclass(frozen=True)
class Products:
    """Unbinned statistics, with the fiducial that they were computed under.

    Attributes
    ----------
    fiducial
        (multipoles, fields, fields) D_l from l = 0 to lmax_signal.
    noise_dl
        (multipoles, fields): the noise as beam-corrected D_l, for the bins' weights.
    history
        A row for each refresh step: its change in sigma, and r (NaN if it has none).
    expansion
        What the hybrid and score forms need, where it was kept.
    simulations, shrinkage
        How many gave the bias and the variance, or 0 where those are analytic; and the share of
        the analytic correlations in that variance.
    simulated
        Kept in the cache, and not in a result.
    chi2_scatter
        The rms of ln chi2 among the simulations.
    approximate_weights
        Whether the weights only approximate the noise, so that the variance of y is not F.
    residuals
        Those of a cleaning. Their mean is already out of y.
    errors
        Of the iterative route, under the names of `engine.iterative.traces.Errors`.
    """

    fields: str
    lmax: int
    statistics: Statistics
    fiducial: np.ndarray
    noise_dl: np.ndarray
    chi2_dof: int
    history: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)))
    converged: bool = True
    expansion: Expansion | None = None
    simulations: int = 0
    errors: dict[str, float] = field(default_factory=dict)
    shrinkage: float = 0.0
    simulated: SimulatedMoments | None = None
    chi2_scatter: float = 0.0
    approximate_weights: bool = False
    residuals: Residuals | None = None

    @property
    def effective_simulations(self) -> int:
        """Shrinking the errors of a sample covariance is like having more simulations."""
        return round(self.simulations / max(1 - self.shrinkage, 0.01) ** 2)

    @property
    def spectra(self) -> list[str]:
        return names(self.fields)

    @property
    def cross(self) -> bool:
        return len(self.statistics.chi2) > 1

    def vector(self, dl: np.ndarray) -> np.ndarray:
        """The estimated values of a matrix spectrum."""
        return to_vector(dl[2 : self.lmax + 1], self.fields)

    def residual_covariance(self, windows: np.ndarray) -> np.ndarray | float:
        """What the uncertain residual of a cleaning adds to the covariance of some bandpowers."""
        if not self.residuals:
            return 0.0
        shifts = np.array([windows @ self.vector(dl) for dl in self.residuals.scatter[0]])
        return np.asarray(shifts.T * self.residuals.weights @ shifts)

    def expanded(self) -> Expansion:
        """The expansion, or where none was kept its score part up to lmax."""
        if self.expansion:
            return self.expansion
        angle = angle_of(self.fiducial)
        unturned = self.statistics.turned(self.fields, -angle), turned(self.fiducial, -angle)
        found = expand(
            unturned[0],
            self.fields,
            unturned[1],
            self.chi2_dof,
            approximate_weights=self.approximate_weights,
        )
        return found.turned_to(angle)

    def to_arrays(self) -> Arrays:
        return {
            **{_PREFIX + name: value for name, value in vars(self.statistics).items()},
            "fields": self.fields,
            "lmax": self.lmax,
            "fiducial": self.fiducial,
            "noise_dl": self.noise_dl,
            "chi2_dof": self.chi2_dof,
            "refresh_history": self.history,
            "refresh_converged": self.converged,
            **(self.expansion.to_arrays() if self.expansion else {}),
            "simulations": self.simulations,
            "shrinkage": self.shrinkage,
            "chi2_scatter": self.chi2_scatter,
            **({"rough_weights": True} if self.approximate_weights else {}),
            **(self.residuals.to_arrays() if self.residuals else {}),
            **(self.simulated.to_arrays() if self.simulated else {}),
            **{_ERRORS + name: value for name, value in self.errors.items()},
        }

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "Products":
        statistics = Statistics(*(arrays[_PREFIX + f.name] for f in dataclass_fields(Statistics)))
        return cls(
            str(arrays["fields"]),
            int(arrays["lmax"]),
            statistics,
            arrays["fiducial"],
            arrays["noise_dl"],
            int(arrays["chi2_dof"]),
            arrays["refresh_history"],
            bool(arrays["refresh_converged"]),
            Expansion.from_arrays(arrays),
            int(arrays.get("simulations", 0)),
            {k.removeprefix(_ERRORS): float(v) for k, v in arrays.items() if k.startswith(_ERRORS)},
            # A file with no `shrinkage` holds the effective number as `simulations`.
            float(arrays.get("shrinkage", 0)),
            SimulatedMoments.from_arrays(arrays),
            float(arrays.get("chi2_scatter", 0)),
            "rough_weights" in arrays,
            Residuals.from_arrays(arrays),
        )
