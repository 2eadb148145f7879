"""What one pass over the maps leaves: all that bandpowers and likelihoods need."""

from dataclasses import dataclass, field
from dataclasses import fields as dataclass_fields

import numpy as np

from ..engine.estimator import Statistics
from ..files.archive import Arrays
from ..spectra import names, to_vector
from .expansion import Expansion, expand

_PREFIX, _ERRORS = "unbinned_", "iterative_"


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
    simulations
        How many gave the bias and the variance; 0 where they are analytic.
    errors
        Of the iterative route, under the names of `engine.rounds.Errors`.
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

    @property
    def spectra(self) -> list[str]:
        return names(self.fields)

    @property
    def cross(self) -> bool:
        return len(self.statistics.chi2) > 1

    def vector(self, dl: np.ndarray) -> np.ndarray:
        """The estimated values of a matrix spectrum."""
        return to_vector(dl[2 : self.lmax + 1], self.fields)

    def expanded(self) -> Expansion:
        """The expansion, or where none was kept its score part up to lmax."""
        return self.expansion or expand(self.statistics, self.fields, self.fiducial, self.chi2_dof)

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
        )
