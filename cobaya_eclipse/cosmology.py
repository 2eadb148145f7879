"""Scalar and tensor spectra from CAMB, for D_l = c_S + r c_T."""

from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import numpy as np

from .errors import EclipseError
from .files.archive import Arrays
from .files.cache import Cache
from .progress import log
from .spectra import from_columns, nearest_physical, restrict

# The best fit to TT, TE, EE + lowE + lensing (Planck 2018 results VI).
PLANCK_2018 = {
    "H0": 67.32117, "ombh2": 0.0223828, "omch2": 0.1201075, "tau": 0.05430842,
    "As": 2.100549e-9, "ns": 0.9660499, "mnu": 0.06,
}  # fmt: skip
# Lensing moves E modes at l ~ 1000 into B modes at low l. A request that stops
# short of this loses up to 17% of them.
LENSING_LMAX = 1500
CAMB_COLUMNS = ("TT", "EE", "BB", "TE")


def run_camb(parameters: Mapping[str, Any], lmax: int = 0) -> Arrays:
    """(multipoles, CAMB_COLUMNS) D_l in uK^2, with the tensors at r = 1, and `pp`."""
    import camb

    lmax = max(lmax, LENSING_LMAX, parameters.get("lmax", 0))
    fixed = dict(PLANCK_2018, nt=0, ntrun=0)
    if {"cosmomc_theta", "thetastar"} & set(parameters):
        del fixed["H0"]
    settings = camb.set_params(**{**fixed, **parameters, "lmax": lmax}, r=1, WantTensors=True)
    settings.Accuracy.AccurateBB = True
    wanted = ("lensed_scalar", "unlensed_scalar", "tensor", "lens_potential")
    spectra = camb.get_results(settings).get_cmb_power_spectra(
        lmax=lmax, spectra=wanted, CMB_unit="muK"
    )
    return {**{name: spectra[name] for name in wanted[:3]}, "pp": spectra[wanted[3]][:, 0]}


def check_parameters(parameters: Mapping[str, Any], option: str) -> None:
    if idle := sorted({"r", "At", "WantTensors"} & set(parameters)):
        raise EclipseError(f"{option} cannot set {idle[0]}: the templates scale with r. Remove it.")
    if parameters.get("nt", 0) is None:
        raise EclipseError(f"{option}: nt must be a number, or the spectra are not linear in r.")


class Templates:
    """c_S, c_T and the unlensed c_S as (multipoles, fields, fields), at one cosmology."""

    def __init__(self, cosmology: Mapping[str, Any] | None, fields: str, cache: Cache) -> None:
        parameters = dict(cosmology or {})
        check_parameters(parameters, "cosmology")

        def compute() -> Arrays:
            log.info("Computing the scalar and tensor templates with CAMB.")
            try:
                return run_camb(parameters)
            except Exception as error:  # CAMB raises many kinds for bad arguments
                raise EclipseError(
                    f"cosmology: CAMB refuses {parameters} ({error}). Give arguments of "
                    "camb.set_params."
                ) from None

        arrays = cache.fetch("camb", lambda: (parameters, version("camb")), compute)

        def matrix(name: str) -> np.ndarray:
            columns = dict(zip(CAMB_COLUMNS, arrays[name].T, strict=True))
            return restrict(from_columns(columns, len(arrays[name])), fields)

        self.scalar, self.unlensed = matrix("lensed_scalar"), matrix("unlensed_scalar")
        # Interpolation in l lets CAMB's tensor TE pass its bound by a hair.
        self.tensor = nearest_physical(matrix("tensor"))

    def nearest_r(self, dl: np.ndarray) -> float:
        """The r, not below 0, whose last auto-spectrum (BB, or TT alone) fits `dl` best."""
        scalar, tensor = (m[: len(dl), -1, -1] for m in (self.scalar, self.tensor))
        return max(0.0, round(float((dl[:, -1, -1] - scalar) @ tensor / (tensor @ tensor)), 15))

    def at(self, r: float, lmax: int) -> np.ndarray:
        return self.scalar[: lmax + 1] + r * self.tensor[: lmax + 1]
