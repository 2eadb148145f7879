"""The likelihoods of C_l and of r."""

from collections.abc import Mapping
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import EclipseError
from ..runtime.doubts import doubt
from ..sky.cosmology import LENSING_LMAX
from ..spectra import from_columns, names, restrict
from . import calls, theory_checks
from .base import RESIDUAL_PARAMETER, QMLLikelihood
from .before_sampling import Outcome
from .binding import Binding
from .model_fit import Fitted, Inputs


class ClLikelihood(QMLLikelihood):
    """QML likelihood of the CMB spectra from any theory that provides `Cl`."""

    _uses_lensing = False
    _short_theory_seen = False

    def _theory_lmax(self) -> int:
        selection, top = self._scope.selection, self._scope.lmax_signal
        needed = top if self._needs_model() else selection.lmax
        if self.theory_lmax is None:
            return top if selection.fields == "T" else max(top, LENSING_LMAX)
        if not isinstance(self.theory_lmax, int) or self.theory_lmax < needed:
            raise EclipseError(f"theory_lmax must be a whole number of at least {needed}.")
        return self.theory_lmax

    def get_requirements(self) -> dict[str, Any]:
        with self._stopping():
            lmax = self._theory_lmax()
        spectra = [n.lower() for n in names(self._scope.selection.fields) if n not in ("TB", "EB")]
        requirements = {"Cl": dict.fromkeys(spectra, lmax)}
        if "A_lens" in self._binding.roles:
            requirements["unlensed_Cl"] = {"bb": lmax}
        return requirements

    def _check_theory(self, provider: Any) -> None:
        theory, uses_bb = (
            provider.requirement_providers.get("Cl"),
            "BB" in self._scope.selection.spectra,
        )
        theory_checks.check_camb(theory, provider.model, uses_bb)
        if uses_bb:
            theory_checks.sharpen_class(theory)
        # Every rank asks for the templates now, since samples are drawn by each alone.
        self._uses_lensing = uses_bb and bool(self._scope.sky.camb.arrays)

    def _matrix(self, dl: Mapping[str, Any], wanted: int) -> np.ndarray:
        """The spectra up to `wanted`, or to where they end if that is past lmax."""
        selection = self._scope.selection
        columns = {}
        for name in names(selection.fields):
            values = dl.get(name.lower())
            if values is None and (name in ("TB", "EB") or name not in selection.spectra):
                continue
            if values is None or len(values) <= selection.lmax:
                raise EclipseError(
                    f"The theory gives no {name.lower()} spectrum up to l = {selection.lmax}. "
                    "Give D_l from l = 0 under that key, or lower lmax."
                )
            columns[name] = np.asarray(values, float)
        end = min(max(wanted, selection.lmax) + 1, *map(len, columns.values()), 10**9)
        if end <= wanted and not self._short_theory_seen:
            self._short_theory_seen = True
            doubt(
                "The spectra end at l = %d, so from there to lmax_signal = %d they are held at "
                "the fiducial. Give them that far.",
                end - 1,
                wanted,
            )
        matrix = restrict(from_columns(columns, end), selection.fields)
        matrix[:2] = 0
        return matrix

    @cached_property
    def _units(self) -> str:
        """A map is calibrated for the temperature that FIRAS measured, whatever the model has.

        A user's own theory may know only muK2, which are then those.
        """
        own = self.provider.get_Cl(ell_factor=True, units="muK2")
        try:
            firas = self.provider.get_Cl(ell_factor=True, units="FIRASmuK2")
            sums = [
                sum(np.abs(spectra[k][2:]).sum() for k in {"tt", "ee", "bb"} & set(own))
                for spectra in (own, firas)
            ]
        except Exception:
            return "muK2"
        return "FIRASmuK2" if sums[0] / 10 <= sums[1] <= 10 * sums[0] else "muK2"

    def _theory(self, lmax: int = 0) -> np.ndarray:
        """The theory's D_l and its lensing part, stacked. By default, as far as the form reads."""
        spectra = self.provider.get_Cl(ell_factor=True, units=self._units)
        with self._stopping():
            dl = self._matrix(spectra, lmax or self._ready().lmax)
        lensing = np.zeros_like(dl)
        if "A_lens" in self._binding.roles:
            unlensed = self.provider.get_unlensed_Cl(ell_factor=True, units=self._units)["bb"]
            lensing[2:, -1, -1] = dl[2:, -1, -1] - unlensed[2 : len(dl)]
        return np.array([dl, lensing])

    def _sky(self, lmax: int, params: Inputs, theory: np.ndarray | None = None) -> np.ndarray:
        dl, lensing = self._theory(lmax) if theory is None else theory
        return self._scope.sky.seen(dl, lensing, **self._nuisance_at(params))

    def _check_spectra(self) -> None:
        self._unchecked = False
        if self._uses_lensing:
            spectra = self.provider.get_Cl(ell_factor=True, units=self._units)
            sky, tau = self._scope.sky, theory_checks.tau_of(self.provider)
            more_tau = 0.0 if tau is None or sky.tau is None else tau - sky.tau
            with self._stopping():
                theory_checks.check_lensing(spectra, sky.camb.arrays, more_tau)

    def loglike(self, dl: Mapping[str, Any]) -> float:
        """ln L of some spectra, with no sampler or theory.

        Parameters
        ----------
        dl
            D_l arrays in uK^2 from l = 0, under the keys tt, ee, bb, te, and optionally tb, eb, in
            either case. They must reach `lmax`, and are used as far as `lmax_signal`. Of the
            nuisance parameters, only the values that the option `nuisance` or a product fixes are
            applied.
        """
        named = (self._options.nuisance or {}).items()
        fixed = {**self._scope.kept, **{k: value for k, value in named if isinstance(value, float)}}
        lmax = self._ready().lmax
        with self._stopping():
            sky = self._matrix(calls.spectra_in(dl), lmax)
            lensing = self._scope.sky.camb.lensing[: len(sky)] if "A_lens" in fixed else 0.0
            return self._evaluate(self._scope.sky.seen(sky, lensing, **fixed), {})

    def logp(self, _derived: Any = None, **params: Any) -> Any:
        """ln L of the theory's current spectra, as Cobaya calls it. See also `loglike`."""
        if not self._in_model:
            with self._stopping():
                raise EclipseError("logp needs a Cobaya model. Give spectra to `loglike` instead.")
        if self._unchecked:
            self._check_spectra()
        return self._checked_logp(params)


class RLikelihood(QMLLikelihood):
    """QML likelihood of the tensor-to-scalar ratio r, at a fixed cosmology."""

    _of_r = True

    def initialize(self) -> None:
        super().initialize()
        self._variants: dict[frozenset[str], RLikelihood] = {}

    def _check_theory(self, provider: Any) -> None:
        if provider.model.theory:
            doubt(
                "RLikelihood takes its spectra from the option `cosmology`, and ignores the "
                "theory block. To vary the cosmology, use ClLikelihood with TensorTemplates."
            )

    def _sky(self, lmax: int, params: Inputs, theory: np.ndarray | None = None) -> np.ndarray:
        return self._scope.sky.at(params["r"], lmax, **self._nuisance_at(params))

    def _outcome_alone(self) -> Outcome | None:
        fitted = Fitted.in_r(self._logp)
        return Outcome.of(self, fitted) if fitted else None

    def _taking(self, names: frozenset[str]) -> "RLikelihood":
        """A copy in which the parameters with these names vary, so that no call changes another."""
        if names not in self._variants:
            roles = self._roles(sorted(names))
            with self._stopping():
                every = self._roles(self.get_can_support_params()).values()
                known = [
                    "r",
                    RESIDUAL_PARAMETER,
                    *(source for source in every if isinstance(source, str)),
                ]
                calls.check_names(names, known, ["r"])
            variant = copy(self)
            variant.input_params = sorted(names)
            variant._bind(Binding.of(roles, {}))
            self._variants[names] = variant
        return self._variants[names]

    def logp(self, _derived: Any = None, **params: Any) -> Any:
        """ln L at a value of r.

        Parameters
        ----------
        **params
            `r`, and any of the nuisance parameters. In a Cobaya model, they are those that the
            model gives this block. Arrays are broadcast together, and give an array.
        """
        own = self if self._in_model else self._taking(frozenset(params))
        return own._checked_logp(params)
