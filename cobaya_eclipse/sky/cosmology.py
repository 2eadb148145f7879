"""Scalar, lensing and tensor spectra from CAMB."""

import hashlib
import os
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import EclipseError
from ..files.storage.archive import Arrays
from ..files.storage.cache import Cache, digest
from ..files.units import T_CMB_UK
from ..runtime.progress import log
from ..spectra import from_columns, nearest_physical, restrict

# The best fit to TT, TE, EE + lowE + lensing (Planck 2018 results VI).
PLANCK_2018 = {
    "H0": 67.32117, "ombh2": 0.0223828, "omch2": 0.1201075, "tau": 0.05430842,
    "As": 2.100549e-9, "ns": 0.9660499, "mnu": 0.06,
}  # fmt: skip
# Lensing moves E modes at l ~ 1000 into B modes at low l. A request that stops
# short of this loses up to 17% of them.
LENSING_LMAX = 1500
CAMB_COLUMNS = ("TT", "EE", "BB", "TE")
# A default gives way to a parameter that fixes the same thing.
_SET_BY = {"H0": {"cosmomc_theta", "thetastar"}, "tau": {"zrei"}}
# CAMB's results in this process, so that `cache: false` does not repeat them.
_COMPUTED: dict[str, Arrays] = {}


def with_defaults(parameters: Mapping[str, Any] | None) -> dict[str, Any]:
    """The arguments of camb.set_params, with the reference cosmology's where none is given."""
    given, fixed = dict(parameters or {}), dict(PLANCK_2018, nt=0, ntrun=0)
    return {k: v for k, v in fixed.items() if not _SET_BY.get(k, set()) & set(given)} | given


def camb_settings(parameters: Mapping[str, Any], lmax: int = 0) -> Any:
    """CAMBparams with tensors at r = 1, accurate enough for lensing B modes."""
    import camb

    lmax = max(lmax, LENSING_LMAX, parameters.get("lmax", 0))
    settings = camb.set_params(**with_defaults(parameters) | {"lmax": lmax}, r=1, WantTensors=True)
    settings.Accuracy.AccurateBB = True
    return settings


def camb_spectra(results: Any, lmax: int = 0) -> Arrays:
    """(multipoles, CAMB_COLUMNS) D_l in uK^2, with the tensors at r = 1, and `pp`."""
    wanted = ("lensed_scalar", "unlensed_scalar", "tensor", "lens_potential")
    spectra = results.get_cmb_power_spectra(
        lmax=max(lmax, LENSING_LMAX), spectra=wanted, CMB_unit="muK"
    )
    return {**{name: spectra[name] for name in wanted[:3]}, "pp": spectra[wanted[3]][:, 0]}


def check_parameters(parameters: Mapping[str, Any], option: str) -> None:
    if idle := sorted({"r", "At", "WantTensors"} & set(parameters)):
        raise EclipseError(f"{option} cannot set {idle[0]}: the templates scale with r. Remove it.")
    if parameters.get("nt", 0) is None:
        raise EclipseError(f"{option}: nt must be a number, or the spectra are not linear in r.")
    for name, value in parameters.items():
        listed = np.ravel(value) if isinstance(value, np.ndarray) else [value]
        if any(
            isinstance(number, float | np.floating) and not np.isfinite(number) for number in listed
        ):
            raise EclipseError(f"{option}: {name} is {value}. Give a finite number.")


@lru_cache(maxsize=256)
def _file_hash(path: Path, changed: int, size: int) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _contents(path: Path) -> str:
    status = path.stat()
    return _file_hash(path, status.st_mtime_ns, status.st_size)


def _camb_in_use() -> list[str]:
    """The hashes of the CAMB that `import camb` gives. A modified copy keeps its version."""
    module = sys.modules.get("camb")
    origin = module.__file__ if module else getattr(find_spec("camb"), "origin", None)
    files = sorted(Path(origin).parent.iterdir()) if origin else []
    return [_contents(path) for path in files if path.is_file()]


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return value is None or isinstance(value, str | int | float | np.ndarray)


def camb_key(parameters: Mapping[str, Any], kind: str) -> str | None:
    """The hash of all that CAMB's result depends on. None for a function or object among them."""
    if not all(map(_is_plain, parameters.values())):
        return None
    tables = [v for v in parameters.values() if isinstance(v, str) and os.path.isfile(v)]
    return digest(kind, dict(parameters), _camb_in_use(), [_contents(Path(t)) for t in tables])


def _stored(parameters: Mapping[str, Any], cache: Cache, kind: str, work: Any) -> Arrays:
    """What `work` makes of the camb module, from the cache where the inputs can be hashed."""

    def compute() -> Arrays:
        import camb

        log.info("Computing the scalar and tensor templates with CAMB.")
        try:
            found = dict(work(camb))
            if not all(np.isfinite(table).all() for table in found.values()):
                raise ValueError("its spectra are not finite")
            return found
        except Exception as error:  # CAMB raises many kinds for bad arguments
            raise EclipseError(
                f"cosmology: CAMB refuses {dict(parameters)} ({error}). Give arguments of "
                "camb.set_params."
            ) from None

    if not (key := camb_key(parameters, kind)):
        return cache.team.on_root(compute)
    arrays = cache.fetch("camb", lambda: key, lambda: _COMPUTED.get(key) or compute())
    if len(_COMPUTED) < 64:
        _COMPUTED[key] = arrays
    return arrays


@dataclass(frozen=True, eq=False)
class CambSpectra:
    """The parts of D_l at one cosmology, each (multipoles, fields, fields) in uK^2.

    CAMB runs when the first is asked for, which under MPI every rank must do together. It does
    not run if its results are `known`, as they are to a stored likelihood.
    """

    cosmology: Mapping[str, Any] | None
    fields: str
    cache: Cache
    known: Arrays | None = None

    def __post_init__(self) -> None:
        check_parameters(self.cosmology or {}, "cosmology")

    @cached_property
    def arrays(self) -> Arrays:
        """As `camb_spectra` gives them."""
        given = self.cosmology or {}

        def work(camb: Any) -> Arrays:
            return camb_spectra(camb.get_results(camb_settings(given)), given.get("lmax", 0))

        if self.known:
            return self.known
        found = _stored(given, self.cache, "templates", work)
        return {name: dl if name == "pp" else self._to_firas * dl for name, dl in found.items()}

    @property
    def _to_firas(self) -> float:
        """CAMB's uK are those of its own TCMB, and a map's those of the measured one."""
        return float((T_CMB_UK / 1e6 / (self.cosmology or {}).get("TCMB", T_CMB_UK / 1e6)) ** 2)

    @property
    def in_cache(self) -> bool:
        """Whether a new process would find the results, and so not run CAMB."""
        key = camb_key(self.cosmology or {}, "templates")
        return bool(key) and self.cache.holds("camb", lambda: key)

    def _matrix(self, table: np.ndarray) -> np.ndarray:
        columns = dict(zip(CAMB_COLUMNS, table.T, strict=True))
        return restrict(from_columns(columns, len(table)), self.fields)

    @cached_property
    def scalar(self) -> np.ndarray:
        """Lensed."""
        return self._matrix(self.arrays["lensed_scalar"])

    @cached_property
    def lensing(self) -> np.ndarray:
        """The B modes that lensing adds."""
        added = self.arrays["lensed_scalar"] - self.arrays["unlensed_scalar"]
        return self._matrix(added * [name == "BB" for name in CAMB_COLUMNS])

    @cached_property
    def tensor(self) -> np.ndarray:
        """At r = 1. Interpolation in l lets CAMB's TE pass its bound by a hair."""
        return nearest_physical(self._matrix(self.arrays["tensor"]))

    def without_lensing(self, taus: np.ndarray, lmax: int) -> np.ndarray:
        """(taus, 2, multipoles, fields, fields): unlensed scalars and tensors, from quick runs."""
        given = {k: v for k, v in (self.cosmology or {}).items() if k not in ("zrei", "lmax")}

        def work(camb: Any) -> Arrays:
            rows = []
            for tau in taus:
                arguments = with_defaults(given | {"tau": float(tau), "lens_potential_accuracy": 0})
                settings = camb.set_params(
                    **arguments, lmax=max(lmax, 200) + 100, r=1, WantTensors=True, DoLensing=False
                )
                spectra = camb.get_results(settings).get_cmb_power_spectra(
                    lmax=lmax, spectra=("unlensed_scalar", "tensor"), CMB_unit="muK"
                )
                rows.append([spectra["unlensed_scalar"], spectra["tensor"]])
            return {"tables": np.array(rows)}

        tables = _stored(given, self.cache, digest(taus, lmax), work)["tables"] * self._to_firas
        return np.array([[self._matrix(table) for table in pair] for pair in tables])
