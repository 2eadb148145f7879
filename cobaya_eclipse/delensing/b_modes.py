"""The E and B coefficients of the user's maps and alm files, each at its own resolution."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..engine.transform import multipoles
from ..errors import EclipseError
from ..files import units
from ..files.alm import AlmSource, describe_alm
from ..files.car.source import CarSource, describe
from ..files.healpix import Source
from ..files.maps import Sky, find_skies, read_skies
from ..files.masks import regrade
from ..observation.reading.car import regridding_window
from ..observation.reading.headers import Headers
from ..observation.sphere import analysed, synthesised, whole_sphere
from ..options.checks import Given

# Up to this many times Nside, HEALPix's quadrature is good to 1e-3 after so many iterations.
_WELL_SAMPLED, _FEW_ITERATIONS = 1.5, 2


def _unit_of_maps(headers: Headers) -> str:
    """The unit that serves where a header has none. It is empty if the maps differ in theirs."""
    stated = {header.options.units or header.skies["map"].unit or "uK" for header in headers.maps}
    if headers.options.units or len({units.parse(unit) for unit in stated}) == 1:
        return headers.options.units or stated.pop()
    return ""


def _unit(header: str, of_maps: str, source: Source) -> str | None:
    """What `units` would have to say of this file, or None if its header says it."""
    if not units.is_unsaid(header):
        return None
    if units.parse(of_maps) is None:
        raise EclipseError(
            f"{source} states no units, and the maps' own differ or depend on their band. Write "
            "uK_CMB or K_CMB in its header."
        )
    return of_maps


@dataclass(frozen=True, eq=False)
class BModes:
    """One sky of Q and U, or one table of B coefficients with its factor to uK.

    `mask` keeps some RING pixels of any Nside. A map is zero outside it, and where it has no value.
    """

    sky: Sky | tuple[AlmSource, float]
    mask: np.ndarray | None = None

    @property
    def source(self) -> Source:
        return self.sky.source if isinstance(self.sky, Sky) else self.sky[0]

    @cached_property
    def lmax(self) -> int:
        """The last multipole that it can hold."""
        if isinstance(self.sky, Sky):
            return 3 * self.sky.source.nside - 1
        return int(self.sky[0].coefficients()[0].max())

    def _maps(self) -> tuple[np.ndarray, np.ndarray]:
        """Its Q and U, and where they are valid. Makers fill the rest with NaN or with zeros."""
        assert isinstance(self.sky, Sky)
        maps = next(read_skies([self.sky]))[1]
        maps[:, ~maps.any(axis=0)] = np.nan
        maps = self.sky.source.on_healpix(maps)
        valid = np.isfinite(maps).all(axis=0)
        if self.mask is not None:
            valid &= regrade(1.0 * self.mask, self.sky.source.nside) >= 0.5
        if not valid.any():
            raise EclipseError(
                f"{self.source} is zero or has no value in every pixel that lensing_mask keeps. "
                "Check the file and the mask."
            )
        return np.where(valid, maps, 0), valid

    def valid(self) -> np.ndarray | None:
        """The RING pixels where it has values, or None if those are all."""
        valid = self._maps()[1] if isinstance(self.sky, Sky) else self.mask
        return None if valid is None or valid.all() else valid

    @property
    def factors(self) -> tuple[float, ...]:
        """What takes its values to uK, and U to the COSMO convention."""
        return self.sky.factors if isinstance(self.sky, Sky) else self.sky[1:]

    def within(self, mask: np.ndarray | None) -> "BModes":
        return replace(self, mask=mask)

    def _of_table(self, source: AlmSource, factor: float, lmax: int) -> np.ndarray:
        ell, m, values = source.coefficients()
        alm, kept = np.zeros((2, len(multipoles(lmax))), complex), ell <= lmax
        alm[1, (m * (2 * lmax + 1 - m) // 2 + ell)[kept]] = factor * values[kept]
        if self.mask is None:
            return alm
        nside = 2 ** int(np.ceil(np.log2(lmax / _WELL_SAMPLED)))
        maps = synthesised(alm, nside, lmax) * (regrade(1.0 * self.mask, nside) >= 0.5)
        return analysed(maps, lmax, _FEW_ITERATIONS)

    def alm(self, lmax: int) -> np.ndarray:
        """The (E and B, a_lm) in uK. Any window of a CAR map's regridding is divided out."""
        if not isinstance(self.sky, Sky):
            return self._of_table(*self.sky, lmax)
        source, maps = self.sky.source, self._maps()[0]
        if lmax <= _WELL_SAMPLED * source.nside:
            alm = analysed(maps, lmax, _FEW_ITERATIONS)
        else:
            alm = analysed(maps, lmax)
        if isinstance(source, CarSource):
            window = regridding_window(source.grid, whole_sphere(source.nside), lmax, False)
            alm /= np.where(window > 0, window, np.inf)[multipoles(lmax)].T
        return alm


def check_frame(source: Source, headers: Headers) -> None:
    if source.frame and headers.frame not in (None, source.frame):
        raise EclipseError(
            f"{source} is in {source.frame} coordinates, but the maps are in {headers.frame} "
            "coordinates. Rotate one of them."
        )


def b_modes_of(origins: Sequence[Given], option: str, headers: Headers) -> list[BModes]:
    """Every sky in some files, from their headers alone."""
    options, of_maps, found = headers.options, _unit_of_maps(headers), []
    for origin in origins:
        source = describe_alm(origin, option) or describe(
            origin, option, options.ordering, options.pol_convention
        )
        check_frame(source, headers)
        if isinstance(source, AlmSource):
            given = _unit(source.unit, of_maps, source)
            found.append(BModes((source, units.resolve(source.unit, given, "units", str(source)))))
        else:
            given = _unit(source.columns[-1].unit, of_maps, source)
            skies = find_skies(source, "QU", None, given, ("its column names", "units"))
            found += [BModes(sky) for sky in skies]
    return found
