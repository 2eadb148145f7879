"""A theory in which r is a fast parameter, and tau, A_s, n_s and n_t come from a table."""

import ctypes
import time
from collections.abc import Mapping
from typing import Any

import numpy as np
from cobaya.log import LoggedError
from cobaya.theory import HelperTheory, Theory

from .. import __version__
from ..errors import EclipseError
from ..files.storage.archive import Arrays
from ..files.storage.cache import Cache, digest
from ..files.units import T_CMB_UK
from ..runtime.progress import details_at_debug, duration
from ..runtime.team import SOLO, Team
from ..sky.camb_runs import CambRuns
from ..sky.cosmology import CAMB_COLUMNS, camb_settings, check_parameters
from ..sky.table import Piece, build_table, described
from ..spectra import dl_to_cl
from . import tabulation
from .likelihoods import ClLikelihood

_UNITS = ("muK2", "FIRASmuK2", "K2", "FIRASK2", "1")
# Calls per second, for a sampler that does not measure them.
_CAMB_SPEED, _TABLE_SPEED = 0.2, 2000
# A table in tau and A_s takes about this many calls of CAMB (benchmarks/tau.py). So a program that
# gets one only after as many pays at most twice what it had to.
_CALLS_BEFORE_TABLE = 30
# A table's nodes in the primordial parameters follow those in tau by a few rounds, for which the
# transfer functions stay in memory.
_KEPT_TRANSFERS = 6


class _SlowPart(HelperTheory):
    """Gives CAMB's spectra when one of its own parameters changes: from a table, or from CAMB.

    The table is built at the start of a run that is known to take many samples. Otherwise it waits
    until a sampler times the model, or until CAMB has been called as often as a table would need.
    """

    # With `timing`, Cobaya calls `set_timing_on` before `initialize`.
    _table_is_due, _team = False, SOLO

    def initialize(self) -> None:
        self.lmax = 0
        self.asked: set[str] = set()  # derived parameters that other components need
        self._failed = self._has_left_table = False
        self._last: tuple[Any, Arrays] | None = None
        self._table: list[Piece] = []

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

    def initialize_with_provider(self, provider: Any) -> None:
        super().initialize_with_provider(provider)
        model = provider.model
        self._blocks = [
            block for block in model.likelihood.values() if isinstance(block, ClLikelihood)
        ]
        self._camb = CambRuns(self.fixed, self.lmax, {*self.output_params, *self.asked})
        ranges = tabulation.input_ranges(model, self.input_params)
        self._varied = {name: ends for name, ends in ranges.items() if ends[0] != ends[1]}
        self._constants = {name: ends[0] for name, ends in ranges.items() if ends[0] == ends[1]}
        self._r_range = tabulation.input_ranges(model, ["r"])["r"]
        self._last, self._table, self._table_is_due = None, [], bool(self._varied)
        # Ranks whose inputs differ must not share one table.
        teams = (block._team for block in self._blocks)
        team = min(teams, key=lambda team: team.size, default=SOLO)
        same = len(set(team.gather(digest(self.fixed, ranges, self._r_range, self.lmax)))) == 1
        self._team = team if same else SOLO
        if self._team.on_root(tabulation.will_sample):
            self._tabulate(self._team)

    def set_timing_on(self, on: bool) -> None:
        """A sampler times the model on all ranks, and divides its steps by the speeds found."""
        if on:
            self._tabulate(self._team)
        super().set_timing_on(on)

    def _tabulate(self, team: Team) -> None:
        """Collective. The first rank builds the table, if one is due."""
        if not self._table_is_due:
            return
        self._table_is_due = False
        self._table = team.on_root(self._built_table)
        if self._table:
            self._last, self.speed = None, _TABLE_SPEED

    def _built_table(self) -> list[Piece]:
        model, blocks = self.provider.model, self._blocks
        if reason := tabulation.obstacle(model, self.owner, blocks, self._varied):
            self.log.info("CAMB is called at each sample, and no table is used: %s.", reason)
            return []
        derived = set(self._camb.derived) - {"zrei"}
        camb = CambRuns({**self.fixed, **self._constants}, self.lmax, derived, _KEPT_TRANSFERS)
        ranges, started = tabulation.within_limits(self._varied), time.perf_counter()
        distance = tabulation.distance_for(blocks, self._r_range)
        with details_at_debug():
            table = build_table(camb, ranges, distance, Cache.at(blocks[0]._options.cache))
        if table:
            self.log.info(
                "A table serves %s, within %.1g sigma of CAMB where it was checked. It has %d "
                "nodes, and took %s, with %d new transfer functions and %d new spectra.",
                described(ranges),
                max(piece.error for piece in table),
                sum(len(piece.polynomial.terms) for piece in table),
                *(duration(time.perf_counter() - started), camb.transfer_count, camb.spectra_count),
            )
        return table

    def _run(self, params: Mapping[str, float]) -> Arrays:
        """The spectra, and the derived parameters by name."""
        names = self._camb.derived
        piece = next((piece for piece in self._table if piece.holds(params)), None)
        if not (piece and self._constants.items() <= params.items()):
            if self._table and not self._has_left_table:
                point = ", ".join(f"{name} = {params[name]:.4g}" for name in self._varied)
                self.log.info("CAMB is called at %s, and wherever else the table ends.", point)
                self._has_left_table = True
            found = self._camb(params)
            return found | {"derived": dict(zip(names, found["derived"], strict=True))}
        found = piece(params)
        derived = dict(
            zip((name for name in names if name != "zrei"), found["derived"], strict=True)
        )
        if "zrei" in names:  # helium gives it a kink, and it needs only the background
            derived["zrei"] = camb_settings({**self.fixed, **params}).get_zrei()
        return found | {"derived": derived}

    def calculate(self, state: dict[str, Any], want_derived: bool = True, **params: float) -> bool:
        if self._camb.spectra_count >= _CALLS_BEFORE_TABLE:
            self._tabulate(SOLO)
        if self._last is None or self._last[0] != params:
            try:
                self._last = params, self._run(params)
            except Exception as error:  # CAMB raises many kinds
                self._judge(error, params)
                return False
        found = self._last[1]
        state["tensor_templates"], state["derived_extra"] = found, found["derived"]
        if want_derived:
            state["derived"] = {name: found["derived"][name] for name in self.output_params}
        return True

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
    """`Cl` = c_S + r c_T from CAMB, or from a table of its spectra that is checked against it."""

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
            "speed": _CAMB_SPEED,
            "owner": self,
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
