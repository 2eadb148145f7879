"""The likelihoods of C_l and of r."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from .. import diagnostics
from ..cosmology import LENSING_LMAX
from ..errors import EclipseError
from ..forms import nuisance
from ..forms.exact import ExactInR
from ..forms.gaussian import Gaussian
from ..spectra import from_columns, names, restrict
from .base import QMLLikelihood
from .theory_checks import check_camb


class ClLikelihood(QMLLikelihood):
    """QML likelihood of the CMB spectra from any theory that provides `Cl`."""

    def _theory_lmax(self) -> int:
        selection, options = self._analysis.selection, self._analysis.options
        refreshes = options.refresh == "model" and options.iterations
        needed = len(self._analysis.start) - 1 if refreshes else selection.lmax
        if self.theory_lmax is None:
            return needed if selection.fields == "T" else max(needed, LENSING_LMAX)
        if not isinstance(self.theory_lmax, int) or self.theory_lmax < needed:
            raise EclipseError(f"theory_lmax must be a whole number of at least {needed}.")
        return self.theory_lmax

    def get_requirements(self) -> dict[str, Any]:
        with self._stopping():
            lmax = self._theory_lmax()
        spectra = [
            n.lower() for n in names(self._analysis.selection.fields) if n not in ("TB", "EB")
        ]
        requirements = {"Cl": dict.fromkeys(spectra, lmax)}
        if "A_lens" in self._nuisance:
            requirements["unlensed_Cl"] = {"bb": lmax}
        return requirements

    def _check_theory(self, provider: Any) -> None:
        check_camb(provider, "BB" in self._analysis.selection.spectra, self.mpi_warning)

    def _matrix(self, dl: Mapping[str, Any], lmax: int) -> np.ndarray:
        selection = self._analysis.selection
        columns = {}
        for name in names(selection.fields):
            values = dl.get(name.lower())
            if values is None and (name in ("TB", "EB") or name not in selection.spectra):
                continue
            if values is None or len(values) <= lmax:
                raise EclipseError(
                    f"The theory gives no {name.lower()} spectrum up to l = {lmax}. Give D_l "
                    "from l = 0 under that key, or lower lmax."
                )
            columns[name] = np.asarray(values, float)
        matrix = restrict(from_columns(columns, lmax + 1), selection.fields)
        matrix[:2] = 0
        return matrix

    def _sky(self, lmax: int, **params: float) -> np.ndarray:
        spectra = self.provider.get_Cl(ell_factor=True, units="muK2")
        with self._stopping():
            dl = self._matrix(spectra, lmax)
        params = {name: params[name] for name in self._nuisance}
        if not params:
            return dl
        unlensed = None
        if "A_lens" in params:
            unlensed = self.provider.get_unlensed_Cl(ell_factor=True, units="muK2")["bb"][
                : lmax + 1
            ]
        return nuisance.apply(dl, unlensed, **params)

    def loglike(self, dl: Mapping[str, Any]) -> float:
        """ln L of D_l arrays in uK^2 from l = 0: tt, ee, bb, te, and optionally tb, eb."""
        with self._stopping():
            return self._evaluate(self._matrix(dl, self._analysis.selection.lmax))

    def logp(self, _derived: Any = None, **params: float) -> float:
        return self._evaluate(self._sky(self._analysis.selection.lmax, **params))


class RLikelihood(QMLLikelihood):
    """QML likelihood of the tensor-to-scalar ratio r, at a fixed cosmology."""

    _only_r = True

    def _check_theory(self, provider: Any) -> None:
        if provider.model.theory:
            self.mpi_warning(
                "RLikelihood takes its spectra from the option `cosmology`, and ignores the "
                "theory block. To vary the cosmology, use ClLikelihood with TensorTemplates."
            )

    def _sky(self, lmax: int, **params: float) -> np.ndarray:
        templates = self._analysis.templates
        dl = templates.at(params["r"], lmax)
        params = {name: params[name] for name in self._nuisance}
        unlensed = templates.unlensed[: lmax + 1, -1, -1] if "A_lens" in params else None
        return nuisance.apply(dl, unlensed, **params)

    def _build(self, name: str) -> Any:
        if name == "exact" and not self._nuisance:
            return self._analysis.exact_in_r(self._analysis.fiducial)
        return super()._build(name)

    def _report(self, gaussian: partial[Gaussian], name: str) -> None:
        form, templates = gaussian(), self._analysis.templates
        best, error = form.amplitude(templates.scalar, templates.tensor)
        self.mpi_info("Closed form at this fiducial: r-hat = %.4g, Delta r = %.4g.", best[0], error)
        if name == "gaussian":
            diagnostics.check_fiducial(form, self._analysis.products, templates.tensor)

    def logp(self, _derived: Any = None, **params: float) -> float:
        form: object = self._ready()
        if isinstance(form, ExactInR):
            return float(form(params["r"])[0])
        return self._evaluate(self._sky(self._analysis.selection.lmax, **params))
