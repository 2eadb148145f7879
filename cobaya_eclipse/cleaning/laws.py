"""The foregrounds' frequency laws, and what is assumed of their indices."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import EclipseError
from ..files.bandpass import PLANCK_OVER_BOLTZMANN, Band

# The frequency in GHz at which each component's map is given, as a Rayleigh-Jeans temperature.
REFERENCE = {"dust": 353.0, "synchrotron": 30.0}
# Each index's usual value; its prior's width with many bands and with few; and a typical rms
# of its variation over the sky.
_INDICES = {
    "dust": {"beta": (1.54, 0.3, 0.05, 0.05), "temperature": (19.6, 4.0, 1.5, 1.5)},
    "synchrotron": {"beta": (-3.0, 0.6, 0.15, 0.1)},
}


@dataclass(frozen=True)
class Index:
    """`width` is that of the Gaussian prior of its mean, 0 if fixed. `spread` is 0 if constant."""

    component: str
    name: str
    value: float
    width: float
    spread: float

    def __str__(self) -> str:
        return f"{self.component} {self.name}"


def rayleigh_jeans(
    component: str, frequency: np.ndarray, beta: Any, temperature: Any = 19.6
) -> np.ndarray:
    """A modified black body for dust and a power law for synchrotron, 1 at the reference."""
    ratio = frequency / REFERENCE[component]
    if component == "synchrotron":
        return np.asarray(ratio**beta)
    x = PLANCK_OVER_BOLTZMANN / temperature
    return np.asarray(
        ratio ** (beta + 1) * np.expm1(x * REFERENCE[component]) / np.expm1(x * frequency)
    )


@dataclass(frozen=True)
class Model:
    components: Sequence[str]
    indices: Sequence[Index]
    bands: Sequence[Band]

    @classmethod
    def of(cls, option: Mapping[str, Mapping[str, Any]] | None, bands: Sequence[Band]) -> "Model":
        """From the option `foregrounds`. An index that is fixed is also constant, by default."""
        chosen = {name: {} for name in _INDICES} if option is None else option
        count = len({round(band.centre, 3) for band in bands})
        if count <= len(chosen):
            raise EclipseError(
                f"channels has {count} frequencies, and the CMB with {' and '.join(chosen)} needs "
                f"{len(chosen) + 1}. Add a band, or remove a component from `foregrounds`, as in "
                "foregrounds: [dust]."
            )
        few, indices = count - 1 - len(chosen) < len(chosen), []
        for component, own in chosen.items():
            known = len(own.get("beta", [])) == 1
            varying = own.get("varying", not known)
            for name, (usual, wide, narrow, spread) in _INDICES[component].items():
                default = [usual] if known and not varying else [usual, narrow if few else wide]
                value, width = (*own.get(name, default), 0.0)[:2]
                if width < 0 or (name == "temperature" and value < 3):
                    raise EclipseError(
                        f"foregrounds: {component} {name} must be a value, or [mean, width], that "
                        "can be. Correct it."
                    )
                indices.append(Index(component, name, value, width, spread * varying))
        return cls(list(chosen), indices, bands)

    @property
    def owners(self) -> list[int]:
        """For each index, the column of its component in `mixing`."""
        return [1 + self.components.index(index.component) for index in self.indices]

    def mixing(self, values: Sequence[float]) -> np.ndarray:
        """(bands, 1 + components): what each band sees, in CMB units, of the CMB and of each."""
        columns = [np.ones(len(self.bands))]
        for component in self.components:
            own = [
                v
                for v, index in zip(values, self.indices, strict=True)
                if index.component == component
            ]
            columns.append(
                np.array(
                    [b.in_cmb(rayleigh_jeans(component, b.frequency, *own)) for b in self.bands]
                )
            )
        return np.transpose(columns)

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """(bands, indices): the derivative of each index's own component."""
        steps = 1e-4 * np.eye(len(values))
        changes = (self.mixing(values + step) - self.mixing(values - step) for step in steps)
        return np.reshape(
            [change.sum(axis=1) / 2e-4 for change in changes], (-1, len(self.bands))
        ).T
