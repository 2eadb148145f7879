"""Which spectra and multipoles enter a likelihood."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..engine.indexing import Modes
from ..errors import EclipseError
from ..estimates.binning import Binning
from ..spectra import names, to_matrix, value_index


@dataclass(frozen=True)
class Selection:
    """The multipoles run from `low` to `high`. `bounded` says that the user chose that end."""

    fields: str
    lmax: int
    spectra: tuple[str, ...]
    low: int
    high: int
    bounded: bool = field(default=False, compare=False)

    @classmethod
    def of(
        cls,
        fields: str,
        lmax: int,
        spectra: Sequence[str] | None = None,
        ell_range: Sequence[int] | None = None,
    ) -> "Selection":
        available = names(fields)
        if extra := [name for name in spectra or [] if name not in available]:
            raise EclipseError(
                f"spectra lists {extra[0]}, but fields: {fields} gives {', '.join(available)}. "
                "Change one of the two."
            )
        low, high = ell_range or (2, lmax)
        if not low <= high <= lmax:
            raise EclipseError(
                f"ell_range is [{low}, {high}]. Give [lowest, highest] within 2 to lmax = {lmax}."
            )
        chosen = tuple(name for name in available if not spectra or name in spectra)
        return cls(fields, lmax, chosen, low, high, bool(ell_range))

    def to_json(self) -> str:
        return json.dumps([self.fields, self.lmax, self.spectra, self.low, self.high])

    @classmethod
    def from_json(cls, text: str) -> "Selection":
        fields, lmax, spectra, low, high = json.loads(text)
        return cls(fields, lmax, tuple(spectra), low, high)

    @property
    def whole(self) -> bool:
        return self == Selection.of(self.fields, self.lmax)

    @property
    def modes(self) -> Modes:
        """The harmonics of the selected multipoles."""
        return Modes(self.fields, self.low, self.high)

    def reaching(self, top: int) -> "Selection":
        """Extend the selection for a form that models the sky up to the multipole `top`.

        With no `ell_range`, the multipoles that are used then reach that far too.
        """
        return replace(self, lmax=top, high=self.high if self.bounded else top)

    @cached_property
    def mask(self) -> np.ndarray:
        """(multipoles, fields, fields) from l = 0 to lmax: true where selected."""
        ell = np.arange(self.lmax + 1)
        chosen = np.zeros(len(names(self.fields)) * len(ell))
        chosen[value_index(self.fields, self.spectra, (ell >= self.low) & (ell <= self.high))] = 1
        return to_matrix(chosen, self.fields) > 0

    def held_cross_spectrum(self, fiducial: np.ndarray) -> str | None:
        """A spectrum of this fiducial that is not selected, though one of its fields is."""
        own, varied = fiducial[self.low : self.high + 1], set("".join(self.spectra))
        for name in names(self.fields):
            present = own[:, self.fields.index(name[0]), self.fields.index(name[1])].any()
            if name not in self.spectra and present and set(name) & varied:
                return name
        return None

    def merge(self, dl: np.ndarray, fiducial: np.ndarray) -> np.ndarray:
        """`dl` where it is given and selected, and the fiducial elsewhere, to its end."""
        merged, given = fiducial.copy(), slice(min(len(dl), self.lmax + 1))
        np.copyto(merged[given], dl[given], where=self.mask[given])
        return merged

    def merge_line(
        self, scalar: np.ndarray, tensor: np.ndarray, held: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The two parts of scalar + r tensor, where what is not selected stays at `held`."""
        return self.merge(scalar, held), self.merge(tensor, 0 * held)

    def bins(self, binning: Binning) -> np.ndarray:
        """Which bins are selected."""
        if self.low not in binning.low or self.high not in binning.high:
            raise EclipseError(
                f"ell_range [{self.low}, {self.high}] cuts through a bin: the upper edges are "
                f"{binning.high.tolist()}. Make the range end where bins do."
            )
        return np.asarray((binning.low >= self.low) & (binning.high <= self.high))

    def bandpowers(self, binning: Binning) -> np.ndarray:
        """The positions of the selected bandpowers."""
        return value_index(self.fields, self.spectra, self.bins(binning))
