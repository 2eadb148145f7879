"""The foregrounds' SEDs, the priors of their spectral indices, and the mixing matrix."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..errors import EclipseError
from ..files.bandpass import PLANCK_OVER_BOLTZMANN, Band


class _Prior(NamedTuple):
    """What is assumed of a spectral index, unless the option `foregrounds` says otherwise.

    Attributes
    ----------
    mean
        The usual value of the index.
    wide, narrow
        The width of the Gaussian prior of its mean over the sky: with enough bands to fit it, and
        with too few, where the prior has to do the work.
    rms
        By how much it typically varies over the sky. The data rescale this where they can.
    """

    mean: float
    wide: float
    narrow: float
    rms: float


# The frequency in GHz at which each foreground's map is given, as a Rayleigh-Jeans temperature.
REFERENCE_GHZ = {"dust": 353.0, "synchrotron": 30.0}
# In K. It and the mean indices below are close to what Planck finds away from the Galactic plane.
_DUST_TEMPERATURE = 19.6
_PRIORS = {
    "dust": {
        "beta": _Prior(1.54, wide=0.3, narrow=0.05, rms=0.05),
        "temperature": _Prior(_DUST_TEMPERATURE, wide=4.0, narrow=1.5, rms=1.5),
    },
    "synchrotron": {"beta": _Prior(-3.0, wide=0.6, narrow=0.15, rms=0.1)},
}
# In K. Dust cannot be colder than the CMB, so a temperature below this is a mistake.
_LEAST_TEMPERATURE = 3
# Bands whose centres agree to this many decimals in GHz count as one frequency, since 1 MHz
# gives no lever on an SED.
_FREQUENCY_DECIMALS = 3
# The step in an index for the central difference of an SED. The errors of truncation, of order
# step^2, and of rounding, of order 1e-16 / step, are both negligible there.
_DERIVATIVE_STEP = 1e-4


@dataclass(frozen=True)
class Index:
    """One spectral index of one foreground. The cache's keys depend on the order of the fields.

    Attributes
    ----------
    component, name
        The foreground, and "beta" or "temperature".
    value, width
        The centre and width of the Gaussian prior of its mean over the sky. A width of 0 fixes it.
    spread
        The prior rms of its variation over the sky, which is 0 if it is constant.
    """

    component: str
    name: str
    value: float
    width: float
    spread: float

    def __str__(self) -> str:
        return f"{self.component} {self.name}"


def rayleigh_jeans_sed(
    component: str, frequency: np.ndarray, beta: Any, temperature: Any = _DUST_TEMPERATURE
) -> np.ndarray:
    """A foreground's SED in Rayleigh-Jeans temperature, at frequencies nu in GHz.

    It is 1 at the reference frequency nu_0. Synchrotron is the power law (nu / nu_0)^beta, and dust
    is the modified black body

        (nu / nu_0)^(beta + 1) (exp(h nu_0 / k T) - 1) / (exp(h nu / k T) - 1).
    """
    ratio = frequency / REFERENCE_GHZ[component]
    if component == "synchrotron":
        return np.asarray(ratio**beta)
    h_over_kt = PLANCK_OVER_BOLTZMANN / temperature
    at_reference = np.expm1(h_over_kt * REFERENCE_GHZ[component])
    return np.asarray(ratio ** (beta + 1) * at_reference / np.expm1(h_over_kt * frequency))


def _indices_of(component: str, settings: Mapping[str, Any], few_bands: bool) -> list[Index]:
    """One foreground's indices, from its entry in the option `foregrounds`.

    A beta that is given with no width is fixed. By default the foreground's indices are then
    constant over the sky, and the dust's temperature is fixed too.
    """
    beta_is_fixed = len(settings.get("beta", [])) == 1
    varying, indices = settings.get("varying", not beta_is_fixed), []
    for name, prior in _PRIORS[component].items():
        default = [prior.mean]
        if varying or not beta_is_fixed:
            default.append(prior.narrow if few_bands else prior.wide)
        value, width = (*settings.get(name, default), 0.0)[:2]
        if width < 0 or (name == "temperature" and value < _LEAST_TEMPERATURE):
            raise EclipseError(
                f"foregrounds: {component} {name} is {value:g} +- {width:g}. Give a width of at "
                f"least 0, and a temperature of at least {_LEAST_TEMPERATURE:g} K."
            )
        indices.append(Index(component, name, value, width, prior.rms * varying))
    return indices


@dataclass(frozen=True)
class ForegroundModel:
    """The parametric sky model: the foregrounds, their spectral indices, and the frequency bands.

    The cache's keys depend on the order of the fields.
    """

    components: Sequence[str]
    indices: Sequence[Index]
    bands: Sequence[Band]

    @classmethod
    def of(
        cls, option: Mapping[str, Mapping[str, Any]] | None, bands: Sequence[Band]
    ) -> "ForegroundModel":
        """The model that the option `foregrounds` describes. None means dust and synchrotron."""
        chosen = {name: {} for name in _PRIORS} if option is None else option
        frequencies = len({round(band.centre, _FREQUENCY_DECIMALS) for band in bands})
        if frequencies <= len(chosen):
            raise EclipseError(
                f"channels has {frequencies} frequencies, and the CMB with {' and '.join(chosen)} "
                f"needs {len(chosen) + 1}. Add a band, or remove a component from `foregrounds`, "
                "as in foregrounds: [dust]."
            )
        # Each amplitude takes one frequency. Fitting the indices needs one more per foreground.
        few_bands = frequencies - 1 - len(chosen) < len(chosen)
        indices = [
            index
            for component, settings in chosen.items()
            for index in _indices_of(component, settings, few_bands)
        ]
        return cls(list(chosen), indices, bands)

    @property
    def mixing_columns(self) -> list[int]:
        """For each index, the column of its foreground in the mixing matrix."""
        return [1 + self.components.index(index.component) for index in self.indices]

    @property
    def foreground_of_index(self) -> np.ndarray:
        """For each index, the position of its foreground in `components`."""
        return np.array(self.mixing_columns, int) - 1

    @property
    def centres(self) -> np.ndarray:
        """The centres of the indices' priors."""
        return np.array([index.value for index in self.indices])

    def mixing(self, values: Sequence[float]) -> np.ndarray:
        """The (bands, 1 + foregrounds) mixing matrix A at these values of the indices.

        Each column is an SED, integrated over the bandpasses and in CMB units. So the first, which
        is the CMB's, is all ones.
        """
        columns = [np.ones(len(self.bands))]
        for component in self.components:
            parameters = [
                value
                for value, index in zip(values, self.indices, strict=True)
                if index.component == component
            ]
            sed = [
                band.in_cmb(rayleigh_jeans_sed(component, band.frequency, *parameters))
                for band in self.bands
            ]
            columns.append(np.array(sed))
        return np.transpose(columns)

    def sed_derivatives(self, values: np.ndarray) -> np.ndarray:
        """The (bands, indices) derivatives B of the SEDs, each with respect to one index."""
        steps = _DERIVATIVE_STEP * np.eye(len(values))
        changes = (self.mixing(values + step) - self.mixing(values - step) for step in steps)
        # Only one column changes with each index, so the sum over the columns picks it out.
        derivatives = [change.sum(axis=1) / (2 * _DERIVATIVE_STEP) for change in changes]
        return np.reshape(derivatives, (-1, len(self.bands))).T

    def of_samples(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`mixing` and `sed_derivatives` for each row of (samples, indices) values."""

        def mixing(at: np.ndarray) -> np.ndarray:
            matrices = np.ones((len(at), len(self.bands), 1 + len(self.components)))
            for column, component in enumerate(self.components, 1):
                own = at.T[[index.component == component for index in self.indices]][..., None]
                for i, band in enumerate(self.bands):
                    matrices[:, i, column] = band.in_cmb(
                        rayleigh_jeans_sed(component, band.frequency, *own)
                    )
            return matrices

        derivatives = np.zeros((len(values), len(self.bands), len(self.indices)))
        for k, step in enumerate(_DERIVATIVE_STEP * np.eye(len(self.indices))):
            change = mixing(values + step) - mixing(values - step)
            derivatives[..., k] = change.sum(axis=-1) / (2 * _DERIVATIVE_STEP)
        return mixing(values), derivatives
