"""A theory in which r is a fast parameter."""

import ctypes
from collections.abc import Mapping
from typing import Any

import numpy as np
from cobaya.log import LoggedError
from cobaya.theory import HelperTheory, Theory

from .. import __version__
from ..errors import EclipseError
from ..files.units import T_CMB_UK
from ..sky.cosmology import CAMB_COLUMNS, camb_settings, camb_spectra, check_parameters
from ..spectra import dl_to_cl

_UNITS = ("muK2", "FIRASmuK2", "K2", "FIRASK2", "1")


def _derived(name: str, given: Any, results: Any) -> float:
    """The results' copy of the `given` settings has lost the table of BBN abundances."""
    if name == "sigma8":
        return float(results.get_sigma8_0())
    if name in (known := results.get_derived_params()):
        return float(known[name])
    settings = results.Params
    for owner in (settings, settings.InitPower, results):
        if hasattr(owner, name):
            return float(getattr(owner, name))
    return float(getattr(given, f"get_{name}")())


class _SlowPart(HelperTheory):
    """Runs CAMB, when one of its own parameters changes."""

    def initialize(self) -> None:
        self.lmax = 0
        self.asked: set[str] = set()  # derived parameters that other components need
        self._failed = False
        self._last: tuple[Any, dict[str, Any]] | None = None

    def get_can_support_params(self) -> list[str]:
        import camb

        return sorted(set(camb.get_valid_numerical_params()) - {"r", "At"})

    def get_can_provide_params(self) -> list[str]:
        import camb

        fields = [name for name, kind, *_ in camb.CAMBparams._fields_ if kind is ctypes.c_double]
        worked_out = ["omegam", "omegab", "omegac", "omeganu", "h", "N_eff", "zrei", "Y_p", "DH"]
        return [*camb.model.derived_names, *fields, *worked_out, "omega_de", "sigma8", "As"]

    def initialize_with_params(self) -> None:
        if both := sorted(set(self.input_params) & set(self.fixed)):
            raise LoggedError(self.log, "%s is in both params and extra_args. Keep one.", both[0])

    def get_requirements(self) -> dict[str, None]:
        """Cobaya rejects a component with no parameter, so one that has none takes r."""
        return {"r": None} if isinstance(self.input_params, list) and not self.input_params else {}

    def get_can_provide(self) -> list[str]:
        return ["tensor_templates"]

    def must_provide(self, **requirements: Any) -> None:
        super().must_provide(**requirements)
        self.lmax = max(self.lmax, requirements.get("tensor_templates", {}).get("lmax", 0))
        self.asked |= {name for name, value in requirements.items() if value is None}

    def _run(self, params: Mapping[str, float]) -> dict[str, Any]:
        import camb

        wanted = {*self.output_params, *self.asked}
        settings = camb_settings({**self.fixed, **params}, self.lmax)
        settings.WantTransfer = settings.WantTransfer or "sigma8" in wanted
        results = camb.get_results(settings)
        spectra = camb_spectra(results, max(self.lmax, self.fixed.get("lmax", 0)))
        derived = {name: _derived(name, settings, results) for name in wanted}
        return {"tensor_templates": spectra | {"TCMB": settings.TCMB}, "derived": derived}

    def calculate(self, state: dict[str, Any], want_derived: bool = True, **params: float) -> bool:
        if self._last is None or self._last[0] != params:
            try:
                self._last = params, self._run(params)
            except Exception as error:  # CAMB raises many kinds
                self._judge(error, params)
                return False
        found = self._last[1]
        state["tensor_templates"], state["derived_extra"] = (
            found["tensor_templates"],
            found["derived"],
        )
        if want_derived:
            state["derived"] = {name: found["derived"][name] for name in self.output_params}
        return True

    def initialize_with_provider(self, provider: Any) -> None:
        super().initialize_with_provider(provider)
        constants = provider.model.parameterization.constant_params()
        self._constants = {name: constants[name] for name in self.input_params if name in constants}

    def _judge(self, error: Exception, params: Mapping[str, float]) -> None:
        """Stop the run, unless only the sampled values can be at fault."""
        try:
            camb_settings({**self.fixed, **self._constants})
            sound = len(self._constants) < len(params)
        except Exception:
            sound = self._last is not None
        if self.stop_at_error or not sound:
            raise LoggedError(
                self.log, "CAMB fails at %s (%s). Check extra_args and params.", params, error
            ) from None
        if not self._failed:
            self.log.warning("CAMB fails at %s (%s). Such points get ln L = -inf.", params, error)
        self._failed = True

    def get_param(self, p: str) -> float:
        return float({**self.current_state["params"], **self.current_state["derived_extra"]}[p])


class TensorTemplates(Theory):
    """`Cl` = c_S + r c_T from CAMB, which is not called when only r changes."""

    def initialize(self) -> None:
        try:
            check_parameters(self.extra_args or {}, "extra_args")
        except EclipseError as error:
            raise LoggedError(self.log, "%s", error) from None

    def get_can_support_params(self) -> list[str]:
        return ["r"]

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
        own = 1e6 * templates["TCMB"]  # the templates are in uK of their own cosmology's CMB
        scale = 1 if units == "1" else T_CMB_UK if units.startswith("FIRAS") else own
        scale *= 1e-6 if units.endswith("K2") and "mu" not in units else 1
        dl, pp = (templates[scalar] + r * templates["tensor"]) * (scale / own) ** 2, templates["pp"]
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
