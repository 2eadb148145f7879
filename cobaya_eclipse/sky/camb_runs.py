"""Repeated runs of CAMB, which share their transfer functions where they can."""

from collections.abc import Collection, Mapping
from typing import Any

from ..files.storage.archive import Arrays
from .cosmology import camb_settings, camb_spectra

# The parameters of the primordial spectra, on which the transfer functions do not depend.
_PRIMORDIAL = {"As", "ns", "nrun", "nrunrun", "nt", "ntrun"}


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


class CambRuns:
    """CAMB as a function of the parameters that vary.

    Parameters
    ----------
    fixed
        The other arguments of camb.set_params.
    derived
        The names of the derived parameters to give.
    kept
        How many sets of transfer functions stay in memory.
    """

    def __init__(
        self, fixed: Mapping[str, Any], lmax: int, derived: Collection[str], kept: int = 1
    ) -> None:
        self.fixed, self.derived = fixed, sorted(derived)
        self.lmax = max(lmax, fixed.get("lmax", 0))
        self._kept = kept
        self._transfers: dict[frozenset[tuple[str, float]], Any] = {}
        self.transfer_count = self.spectra_count = 0

    def __call__(self, params: Mapping[str, float]) -> Arrays:
        """The spectra of `camb_spectra`, with TCMB and the values of the derived parameters."""
        import camb

        settings = camb_settings({**self.fixed, **params}, self.lmax)
        settings.WantTransfer = settings.WantTransfer or "sigma8" in self.derived
        key = frozenset(item for item in params.items() if item[0] not in _PRIMORDIAL)
        if key not in self._transfers:
            if len(self._transfers) == self._kept:
                del self._transfers[next(iter(self._transfers))]
            # Non-linear lensing depends on the primordial spectrum. CAMB works it out anew for
            # each only if it has stopped at the sources.
            non_linear = settings.NonLinear in ("NonLinear_lens", "NonLinear_both")
            self._transfers[key] = camb.get_transfer_functions(settings, non_linear)
            self.transfer_count += 1
        results = self._transfers.pop(key)  # so that results with an error are not used again
        results.power_spectra_from_transfer(settings.InitPower)
        self._transfers[key] = results
        self.spectra_count += 1
        derived = [_derived(name, settings, results) for name in self.derived]
        return camb_spectra(results, self.lmax) | {"TCMB": settings.TCMB, "derived": derived}
