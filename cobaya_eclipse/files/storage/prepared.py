"""What `prepare` gives: arrays, and the folder that holds them as files."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from ... import __version__
from ...spectra import STOKES
from ..healpix import table_hdu, write_tables
from ..maps import MAPS_PER_TABLE, write_skies
from .archive import FORMAT_VERSION
from .atomic import drafts

_NOTE = f"Written by cobaya-eclipse {__version__} prepare, format version {FORMAT_VERSION}"
_FILES = {
    "map": "map.fits",
    "mask": "mask.fits",
    "beam": "beam.txt",
    "noise_spectrum": "noise_spectrum.txt",
    "noise_covariance": "noise_covariance.npy",
}


def outputs_in(folder: Path, dense: bool) -> list[Path]:
    """The likelihood block, and then the files that it names."""
    return [folder / name for name in ("likelihood.yaml", *_FILES.values())][: 5 + dense]


def _write_table(path: Path, names: list[str], values: np.ndarray, note: str) -> None:
    table = np.column_stack([np.arange(len(values)), values])
    header = f"{note}\n{' '.join(['l', *names])}"
    np.savetxt(path, table, ["%d"] + ["%.12e"] * len(names), header=header)


@dataclass(frozen=True)
class Prepared:
    """A smoothed map with all that describes it, in RING order and the COSMO convention.

    Attributes
    ----------
    maps
        (skies, Stokes, pixels) in uK, with NaN outside the masks.
    masks
        (2, pixels): that of T, and that of Q and U.
    beam, noise_cl
        (multipoles, fields) from l = 0: B_l, and the C_l of even noise in uK^2.
    noise_covariance
        Of uneven noise over the kept pixels, in uK^2, or None.
    settings
        The options that name no file.
    """

    maps: np.ndarray
    masks: np.ndarray
    beam: np.ndarray
    noise_cl: np.ndarray
    noise_covariance: np.ndarray | None
    settings: Mapping[str, Any]
    frame: str | None

    def _block(self, sources: Mapping[str, Any]) -> dict[str, Any]:
        units = {} if self.noise_covariance is None else {"noise_units": "uK"}
        return {**sources, **units, "mask_column": 1, "mask_pol_column": 2, **self.settings}

    @property
    def options(self) -> dict[str, Any]:
        """For `estimate` or a likelihood, with arrays in place of files."""
        arrays = self.maps, self.masks, self.beam, self.noise_cl, self.noise_covariance
        return self._block({**dict(zip(_FILES, arrays, strict=True)), "units": "uK"})

    def write(self, folder: str | os.PathLike) -> None:
        """Write the files, and a block `likelihood.yaml` that names them."""
        fields, dense = self.settings["fields"], self.noise_covariance
        outputs = outputs_in(Path(folder).expanduser(), dense is not None)
        block = self._block(dict(zip(_FILES, map(str, outputs[1:]), strict=False)))
        batches = np.split(self.maps, range(MAPS_PER_TABLE, len(self.maps), MAPS_PER_TABLE))
        masks = dict(zip(("MASK_T", "MASK_P"), self.masks, strict=True))
        with drafts(*outputs) as paths:
            paths[0].write_text(f"# {_NOTE}\n" + yaml.safe_dump(block, sort_keys=False), "utf-8")
            write_skies(paths[1], batches, STOKES[fields], self.frame, len(self.maps) > 1)
            write_tables(paths[2], [table_hdu(masks, None, self.frame)])
            _write_table(paths[3], list(fields), self.beam, _NOTE)
            _write_table(paths[4], [f * 2 for f in fields], self.noise_cl, f"{_NOTE}\nC_l in uK^2")
            if dense is not None:
                np.save(paths[5], dense)
