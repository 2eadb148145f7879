"""The spectrum that the pure skies of a filter were drawn from, where it is not the fiducial's."""

from pathlib import Path

import numpy as np

from ..errors import EclipseError
from ..files.spectrum import read_spectrum
from ..options.nested import PowerLaw
from ..spectra import diagonal, dl_to_cl

_OPTION = "filter: pure_spectrum"


def read_pure_spectrum(given: Path | np.ndarray | PowerLaw, lmax: int) -> np.ndarray:
    """(multipoles, 2, 2) D_l in uK^2, whose EE is that of pure_e and whose BB is that of pure_b.

    A mapping is the power law C_l = amp / (l + delta_ell)^power_law_index, and an array is C_l.
    """
    ell = np.arange(2, lmax + 1)
    if isinstance(given, Path):
        dl = diagonal(read_spectrum(given, _OPTION, "EB", noise=True))[2 : lmax + 1]
    else:
        if isinstance(given, dict):
            cl = given["amp"] / (ell + given.get("delta_ell", 0.0)) ** given["power_law_index"]
        else:
            cl = np.atleast_1d(given)[2 : lmax + 1]
        dl = np.atleast_2d(cl.T).T / dl_to_cl(lmax)[2 : len(cl) + 2, None]
    if dl.shape not in ((len(ell), 1), (len(ell), 2)) or not (np.isfinite(dl) & (dl > 0)).all():
        raise EclipseError(
            f"{_OPTION} must have power in EE and in BB at every l from 2 to {lmax}. "
            "Extend it; an array is C_l from l = 0, in one column or in one for E and one for B."
        )
    return np.pad(dl, ((2, 0), (0, 0)))[:, :, None] * np.eye(2)
