"""A theory in which r is a fast parameter."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from cobaya.log import LoggedError
from cobaya.theory import HelperTheory, Theory

from .. import __version__
from ..cosmology import CAMB_COLUMNS, check_parameters, run_camb
from ..errors import EclipseError
from ..files.units import T_CMB_UK
from ..spectra import dl_to_cl

_UNITS = {"muK2": 1.0, "FIRASmuK2": 1.0, "K2": 1e-12, "FIRASK2": 1e-12, "1": T_CMB_UK**-2}


class _SlowPart(HelperTheory):
    """Runs CAMB. Cobaya calls it only when one of its own parameters changes."""

    def initialize(self) -> None:
        self.lmax = 0

    def get_can_support_params(self) -> list[str]:
        import camb

        return sorted(set(camb.get_valid_numerical_params()) - {"r", "At"})

    def initialize_with_params(self) -> None:
        if both := sorted(set(self.input_params) & set(self.fixed)):
            raise LoggedError(self.log, "%s is in both params and extra_args. Keep one.", both[0])

    def get_can_provide(self) -> list[str]:
        return ["tensor_templates"]

    def must_provide(self, **requirements: Any) -> None:
        super().must_provide(**requirements)
        self.lmax = max(self.lmax, requirements["tensor_templates"]["lmax"])

    def calculate(self, state: dict[str, Any], want_derived: bool = True, **params: float) -> bool:
        import camb

        try:
            state["tensor_templates"] = run_camb({**self.fixed, **params}, self.lmax)
        except camb.baseconfig.CAMBUnknownArgumentError as error:
            raise LoggedError(self.log, "extra_args: %s. Correct the name.", error) from None
        return True


class TensorTemplates(Theory):
    """`Cl` = c_S + r c_T from CAMB, which is not called when only r changes."""

    def initialize(self) -> None:
        try:
            check_parameters(self.extra_args or {}, "extra_args")
        except EclipseError as error:
            raise LoggedError(self.log, "%s", error) from None

    def get_version(self) -> str:
        return __version__

    def get_helper_theories(self) -> dict[str, Theory]:
        info = {
            "fixed": dict(self.extra_args or {}),
            "speed": 0.2,
            "stop_at_error": self.stop_at_error,
        }
        name = f"{self.get_name()}.camb"
        return {name: _SlowPart(info, name, timing=self.timer)}

    def must_provide(self, **requirements: Mapping[str, int]) -> dict[str, Any]:
        super().must_provide(**requirements)
        wanted = {
            name.lower(): lmax for group in requirements.values() for name, lmax in group.items()
        }
        if extra := sorted(set(wanted) - {"tt", "ee", "bb", "te", "et", "pp"}):
            raise LoggedError(self.log, "There is no %s spectrum here. Use camb.", extra[0])
        return {"tensor_templates": {"lmax": int(max(wanted.values(), default=0))}}

    def calculate(self, state: dict[str, Any], want_derived: bool = True, **params: float) -> bool:
        state["templates"] = self.provider.get_result("tensor_templates")
        return True

    def _spectra(self, scalar: str, ell_factor: bool, units: str) -> dict[str, np.ndarray]:
        if units not in _UNITS:
            raise LoggedError(self.log, "Unknown units %r. Use one of %s.", units, list(_UNITS))
        templates, r = self.current_state["templates"], self.current_state["params"]["r"]
        dl, pp = ((templates[scalar] + r * templates["tensor"]) * _UNITS[units], templates["pp"])
        if not ell_factor:
            factor = dl_to_cl(len(dl) - 1)
            dl, pp = dl * factor[:, None], pp * factor**2 / (2 * np.pi)
        spectra = {name.lower(): dl[:, i] for i, name in enumerate(CAMB_COLUMNS)}
        return {"ell": np.arange(len(dl)), **spectra, "et": spectra["te"], "pp": pp.copy()}

    def get_Cl(self, ell_factor: bool = False, units: str = "FIRASmuK2") -> dict[str, np.ndarray]:
        return self._spectra("lensed_scalar", ell_factor, units)

    def get_unlensed_Cl(
        self, ell_factor: bool = False, units: str = "FIRASmuK2"
    ) -> dict[str, np.ndarray]:
        return self._spectra("unlensed_scalar", ell_factor, units)
