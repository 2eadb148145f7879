"""The spectra from which the tests draw their skies, stored so that no test waits for CAMB.

Running this file writes them again. A slow test holds them against the installed CAMB.
"""

from functools import cache
from pathlib import Path

import camb
import numpy as np

PATH = Path(__file__).with_suffix(".npz")
TENSORS = {"r": 1, "nt": 0, "ntrun": 0, "WantTensors": True, "lmax": 1500, "mnu": 0.06}


def computed():
    """Each is (lensed scalars and tensors at r = 1, multipoles, TT EE BB TE), in uK^2."""
    rounded = camb.set_params(
        H0=67.32, ombh2=0.02238, omch2=0.1201, tau=0.0543, As=2.1e-9, ns=0.966, **TENSORS
    )
    planck = camb.set_params(
        H0=67.32117, ombh2=0.0223828, omch2=0.1201075, tau=0.05430842, As=2.100549e-9,
        ns=0.9660499, **TENSORS,
    )  # fmt: skip
    planck.Accuracy.AccurateBB = True
    planck.max_l_tensor, planck.max_eta_k_tensor = 150, 1000
    found = {
        "cl": camb.get_results(rounded).get_cmb_power_spectra(CMB_unit="muK", raw_cl=True),
        "accurate_dl": camb.get_results(planck).get_cmb_power_spectra(lmax=64, CMB_unit="muK"),
    }
    return {name: np.array([own["lensed_scalar"], own["tensor"]]) for name, own in found.items()}


@cache
def stored(name):
    with np.load(PATH) as tables:
        return tables[name]


if __name__ == "__main__":
    np.savez_compressed(PATH, **computed())
