"""The observation that a Fortran ECLIPSE configuration describes."""

from functools import partial

import numpy as np
from scipy import sparse

from ...engine.indexing import Pixels
from ...engine.instrument import Instrument
from ...engine.maps import Maps
from ...errors import EclipseError
from ...files.beams import read_pixel_window
from ...files.healpix import Source, check_same_sky, describe
from ...files.ini import Configuration
from ...files.maps import Sky
from ...files.spectrum import read_spectrum
from ...spectra import STOKES
from ..harmonics import physical, up_to
from ..skies import FileSkies
from ..windows import gaussian_beam

# That code has only dense matrices, which no machine holds for a finer map.
_LARGEST_NSIDE = 256


class FortranCase:
    """The inputs of a Fortran ECLIPSE run, read as that code reads them.

    Columns go by position, values are not converted, and there are no templates.
    """

    def __init__(self, config: Configuration, fields: str) -> None:
        self._config, self.fields = config, fields
        self.nside = config.whole("NSide", 1, _LARGEST_NSIDE)
        self.lmin = 1 if fields == "T" else 2
        end = config.whole("Lmax_Covariance_Matrix", 2, 8 * self.nside)
        self.lmax = config.whole("Lmax_Power_Spectrum", 2, end)
        kinds = ["Intensity" if s == "T" else "Polarization" for s in STOKES[fields]]
        masks = {kind: self._mask(kind) for kind in set(kinds)}
        self.pixels = pixels = Pixels(self.nside, fields, tuple(masks[kind] for kind in kinds))

        path = config.file("Fiducial_FileName")
        fiducial = up_to(
            read_spectrum(path, "Fiducial_FileName", fields, cmb=False),
            end,
            str(path),
            "Lmax_Covariance_Matrix",
        )
        fiducial[: self.lmin] = 0
        self.fiducial = physical(fiducial, f"Fiducial_FileName: {path}")
        beam = gaussian_beam(config.real("Beam_FWHM"), end, fields)
        if config.on("Pixel_Window"):
            key = "Healpix_Data_Folfer"
            path = config.folder(key) / f"pixel_window_n{self.nside:04d}.fits"
            beam *= up_to(
                read_pixel_window(path, key, fields, self.nside),
                end,
                str(path),
                "Lmax_Covariance_Matrix",
            )
        variance = np.concatenate([self._rms(kind, masks[kind]) for kind in kinds]) ** 2
        self.instrument = Instrument(
            pixels,
            beam,
            sparse.diags_array(variance, format="csr"),
            0 * self.fiducial,
            np.zeros((pixels.size, 0)),
        )
        keys = ["Maps_FileName"] + ["Maps2Cross_FileName"] * config.on("Type_of_Analysis")
        self.maps = [self._maps(key) for key in keys]

    def _source(self, key: str) -> Source:
        source = describe(self._config.file(key), key, "RING")
        check_same_sky([source], self.nside)
        return source

    def _mask(self, kind: str) -> np.ndarray:
        source, key = self._source(f"{kind}_Mask_FileName"), f"{kind}_Mask_NumMap"
        (values,) = source.read([source.find(self._config.whole(key), key)])
        if not (values == 1).any():
            raise EclipseError(f"{source} is empty: no pixel equals 1. Check {key}.")
        return np.flatnonzero(values == 1)

    def _rms(self, kind: str, kept: np.ndarray) -> np.ndarray:
        config, key = self._config, "Type_of_Noise_Data"
        if not config.on("Type_of_Noise"):
            return np.full(len(kept), config.real(f"{kind}_Noise"))
        source = self._source("Noise_Map_FileName")
        alone = self.fields != "TEB" and config.on(key)
        (values,) = source.read([source.find(1 if alone or kind == "Intensity" else 2, key)])
        if not (values[kept] >= 0).all():
            raise EclipseError(f"{source} is negative or missing in kept pixels. Mask them.")
        return values[kept]

    def _maps(self, key: str) -> Maps:
        source, count = self._source(key), self._config.whole("Number_of_Maps")
        stokes = self.pixels.stokes
        layout = stokes if self.fields != "TEB" and self._config.on("Type_of_Data") else "TQU"
        if len(source.columns) < count * len(layout):
            raise EclipseError(
                f"{source} has {len(source.columns)} columns, too few for {count} maps of "
                f"{', '.join(layout)}. Check Number_of_Maps and Type_of_Data."
            )
        signs = tuple(map(source.sign, stokes))
        skies = [
            Sky(
                source,
                tuple(source.columns[i * len(layout) + layout.index(s)] for s in stokes),
                signs,
            )
            for i in range(count)
        ]
        return Maps(count, partial(FileSkies(skies.copy).vectors, self.pixels))
