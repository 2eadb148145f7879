"""Spectra as a text table and as SACC."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from pathlib import Path

import numpy as np
from scipy.linalg import block_diag

from ..bandpass import Band
from .archive import FORMAT_VERSION, Arrays

_SACC_TYPES = {
    "TT": "cl_00",
    "EE": "cl_ee",
    "BB": "cl_bb",
    "TE": "cl_0e",
    "TB": "cl_0b",
    "EB": "cl_eb",
}
_DELENSED = "The maps are delensed: BB lacks the lensing_removed_dl of the .npz file."


def write_text(path: Path, result: Arrays) -> None:
    """A row for each bandpower. The record is JSON on one line, so no name can break out of it."""
    bins, maps = len(result["ell"]), len(result["dl"])
    values = "D_l" if maps == 1 else " ".join(f"D_l_{i + 1}" for i in range(maps))
    lines = [
        f"# cobaya-eclipse bandpowers, format version {FORMAT_VERSION}",
        f"# {result['provenance']}",
        *(f"# WARNING: {json.dumps(str(text))}" for text in result["warnings"]),
        "# D_l = l(l+1) C_l / 2pi in uK^2, with the beam removed",
        *[f"# {_DELENSED}"] * ("lensing_removed_dl" in result),
        f"# spectrum ell_low ell_high ell_centre error {values}",
    ]
    for row, error in enumerate(np.sqrt(result["covariance"].diagonal())):
        spectrum, i = divmod(row, bins)
        numbers = " ".join(f"{value: .10e}" for value in (error, *result["dl"][:, row]))
        edges = f"{result['ell_low'][i]:4d} {result['ell_high'][i]:4d}"
        lines.append(
            f"{result['spectra'][spectrum]} {edges} {result['ell_centre'][row]:8.3f} {numbers}"
        )
    path.write_text("\n".join(lines) + "\n", "ascii")


def _metadata(result: Arrays, quantity: str) -> dict[str, object]:
    return {
        "format_version": FORMAT_VERSION,
        "quantity": quantity,
        "units": "uK^2",
        "provenance": str(result["provenance"]),
        "warnings": json.dumps(result["warnings"].tolist()),
    }


def write_sacc(path: Path, result: Arrays) -> None:
    """The first map's D_l. Each window is a spectrum's response to itself."""
    import sacc

    data = sacc.Sacc()
    data.metadata.update(_metadata(result, "D_l"))
    if "lensing_removed_dl" in result:
        data.metadata["delensed"] = _DELENSED
    for name, quantity in (("T", "cmb_temperature"), ("P", "cmb_polarization")):
        if (name == "T" and "TT" in result["spectra"]) or (
            name == "P" and "EE" in result["spectra"]
        ):
            data.add_tracer("Misc", f"cmb_{name}", quantity=quantity)
    ell, bins = np.arange(2, int(result["lmax"]) + 1), len(result["ell"])
    for i, name in enumerate(result["spectra"]):
        rows = slice(i * bins, (i + 1) * bins)
        weights = result["windows"][rows, i * len(ell) : (i + 1) * len(ell)]
        tracers = ["cmb_T" if field == "T" else "cmb_P" for field in name]
        data.add_ell_cl(
            _SACC_TYPES[name],
            *tracers,
            result["ell_centre"][rows],
            result["dl"][0, rows],
            window=sacc.BandpowerWindow(ell, weights.T),
        )
    data.add_covariance(result["covariance"])
    data.save_fits(str(path), overwrite=True)


@dataclass(frozen=True)
class FrequencySpectra:
    """D_l in uK_CMB^2 with the beam removed, for EE, BB and EB.

    Attributes
    ----------
    dl
        (pairs, spectra, bins). Pairs run (1, 1), (1, 2), ... (2, 2), ... through `bands`.
    covariance
        (spectra, pairs, bins, pairs, bins).
    windows
        (spectra, bins, multipoles from l = 2).
    """

    bands: Sequence[Band]
    beam: np.ndarray
    ell: np.ndarray
    dl: np.ndarray
    covariance: np.ndarray
    windows: np.ndarray


def write_frequency_sacc(path: Path, found: FrequencySpectra, result: Arrays) -> None:
    """As BBPower reads it: C_l, and a tracer band1, band2, ... with its bandpass.

    BBPower sorts the names, so from ten bands on they are band01, band02, ... The file gets the
    record and the warnings of the `result` of the same job.
    """
    import sacc

    data, ell = sacc.Sacc(), np.arange(2, found.windows.shape[-1] + 2)
    data.metadata.update(_metadata(result, "C_l"))
    digits = len(str(len(found.bands)))
    for i, band in enumerate(found.bands, 1):
        nu, response = band.frequency, band.transmission
        if len(nu) == 1:  # readers take the steps between frequencies
            nu, response = nu + np.array([-0.5, 0, 0.5]), np.array([0.0, 1.0, 0.0])
        data.add_tracer(
            "NuMap", f"band{i:0{digits}}", quantity="cmb_polarization", spin=2, nu=nu,
            bandpass=response, ell=np.arange(len(found.beam)), beam=found.beam, nu_unit="GHz",
            map_unit="uK_CMB",
        )  # fmt: skip
    pairs = list(combinations_with_replacement(data.tracers, 2))
    to_cl = 2 * np.pi / (found.ell * (found.ell + 1))
    for k, name in enumerate(("EE", "BB", "EB")):
        weights = to_cl[:, None] * found.windows[k] * ell * (ell + 1) / (2 * np.pi)
        window = sacc.BandpowerWindow(ell, weights.T)
        for pair, dl in zip(pairs, found.dl[:, k], strict=True):
            data.add_ell_cl(_SACC_TYPES[name], *pair, found.ell, to_cl * dl, window=window)
    size = len(pairs) * len(to_cl)
    scale = to_cl[:, None, None] * to_cl
    data.add_covariance(
        block_diag(*((block * scale).reshape(size, size) for block in found.covariance))
    )
    data.save_fits(str(path), overwrite=True)
