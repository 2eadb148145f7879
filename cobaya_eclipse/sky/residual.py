"""The spectrum of the foregrounds that are left in a map cleaned elsewhere."""

from dataclasses import dataclass

import numpy as np

from ..errors import EclipseError
from ..files.spectrum import read_spectrum
from ..options.nested import ResidualOptions
from ..spectra import from_columns, nearest_physical, restrict

PIVOT, DEFAULT_SLOPE = 80, -0.5
_LONGEST = 4096


@dataclass(frozen=True, eq=False)
class Residual:
    """(multipoles, fields, fields) D_l in uK^2, before the beam."""

    dl: np.ndarray
    where: str

    @classmethod
    def of(cls, given: ResidualOptions | None, fields: str) -> "Residual | None":
        """From the option `residual`."""
        if given is None:
            return None
        if "file" in given:
            path, stated = given["file"], given.get("format")
            dl = read_spectrum(path, "residual", fields, stated, noise=True, partial=True)
            return cls(nearest_physical(dl), f"residual: {path}")
        if "E" not in fields:
            raise EclipseError("residual: a power law is of EE and BB. For fields: T, give a file.")
        ell = np.arange(_LONGEST + 1)
        shape = (np.maximum(ell, 1) / PIVOT) ** given.get("slope", DEFAULT_SLOPE) * (ell > 1)
        columns = {"EE": given.get("EE", 0.0) * shape, "BB": given.get("BB", 0.0) * shape}
        return cls(restrict(from_columns(columns, len(ell)), fields), "residual")

    def up_to(self, lmax: int) -> np.ndarray:
        """It is zero past its end."""
        return np.pad(self.dl[: lmax + 1], ((0, max(lmax + 1 - len(self.dl), 0)), (0, 0), (0, 0)))

    def require(self, lmax: int) -> None:
        if len(self.dl) <= lmax:
            raise EclipseError(
                f"{self.where} is too short: it ends at l = {len(self.dl) - 1}, and lmax is "
                f"{lmax}. Extend it, or lower lmax."
            )
