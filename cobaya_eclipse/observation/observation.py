"""Reads and checks everything that the options say of the sky and the instrument."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

import ducc0
import numpy as np
from scipy import linalg, sparse

from ..engine.estimator import Maps
from ..engine.indexing import Pixels
from ..engine.instrument import Instrument, Noise
from ..errors import EclipseError
from ..files.beams import read_beam, read_pixel_window
from ..files.healpix import Source, check_same_sky, describe
from ..files.maps import Sky, find_skies, read_skies, stokes_columns
from ..files.masks import read_mask
from ..files.spectrum import read_spectrum
from ..options import Options
from ..progress import log
from ..spectra import STOKES, dl_to_cl, lowest_correlation, nearest_physical
from .noise import pixel_noise, regularising_rms
from .windows import gaussian_beam, pixel_window

LARGEST_NSIDE = 256
# More pixel values than this are read from disk in batches, each time they are needed.
HELD_VALUES = 10**7


def physical(dl: np.ndarray, where: str) -> np.ndarray:
    """Refuse a spectrum that no sky has, and mend one that misses by its rounding."""
    bad = np.flatnonzero(lowest_correlation(dl) < -1e-4)
    if len(bad):
        raise EclipseError(
            f"{where} is not positive semi-definite at l = {bad[0]}: an auto-spectrum is "
            "negative, or a cross-spectrum too large. Check the values and column order."
        )
    return nearest_physical(dl)


def data_vectors(pixels: Pixels, skies: Sequence[Sky]) -> np.ndarray:
    """(pixels, skies), refusing any gap in the kept pixels."""
    data = np.empty((len(skies), pixels.size))
    for row, (sky, maps) in zip(data, read_skies(skies), strict=True):
        row[:] = pixels.take(maps)
        for column, span, kept in zip(sky.columns, pixels.spans, pixels.kept, strict=True):
            gaps = kept[np.isnan(row[span])]
            if len(gaps):
                raise EclipseError(
                    f"{sky.source} has NaN, UNSEEN or no value in {len(gaps)} kept pixels "
                    f"of column {column.name!r} (the first is RING pixel {gaps[0]}). Mask "
                    "them."
                )
    return np.ascontiguousarray(data.T)


def _orthonormal(vectors: list[np.ndarray], size: int) -> np.ndarray:
    if not vectors:
        return np.zeros((size, 0))
    matrix = np.array(vectors).T
    matrix /= np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
    rows = matrix.any(axis=1)  # so that exact zeros stay exact
    basis = linalg.orth(matrix[rows], rcond=1e-10) if rows.any() else np.zeros((0, 0))
    result = np.zeros((size, basis.shape[1]))
    result[rows] = basis
    return result


class Observation:
    """Pixels and multipoles at once, from headers and masks; the rest when asked for.

    With `planned`, the maps need not exist yet: `nside` or the mask sets the resolution.
    `lmax` is for a map that is only to be smoothed, which may then have any Nside.
    """

    def __init__(
        self,
        options: Options,
        planned: bool = False,
        nside: int | None = None,
        lmax: int | None = None,
    ) -> None:
        self.options, self.fields = options, options.fields
        self._per_map = options.per_map()
        if options.map is None and not planned:
            raise EclipseError("No map is given. Set `map` to a HEALPix FITS file.")

        def described(origin: Path | np.ndarray | None, option: str) -> Source | None:
            return None if origin is None else describe(origin, option, options.ordering)

        self._sources = [
            [
                describe(origin, one.label("map"), options.ordering)
                for origin in one.map or []
                if not planned or isinstance(origin, np.ndarray) or origin.exists()
            ]
            for one in self._per_map
        ]
        self._noise_maps = [described(o.noise_map, o.label("noise_map")) for o in self._per_map]
        self._templates = [
            describe(t, "templates", options.ordering) for t in options.templates or []
        ]
        mask, mask_pol = (described(getattr(options, n), n) for n in ("mask", "mask_pol"))
        at_nside = [s for group in self._sources for s in group]
        at_nside += [s for s in self._noise_maps if s] + self._templates
        everything = at_nside + [s for s in (mask, mask_pol) if s]
        if not everything and not nside:
            raise EclipseError("Nothing sets the resolution. Give a mask, or --nside.")
        self.nside = nside or everything[0].nside
        check_same_sky(at_nside, self.nside)
        self.frame = check_same_sky(everything)
        self.lmax = lmax or options.lmax or 2 * self.nside
        self._top = lmax or 4 * self.nside
        if lmax is None:
            self._check_sizes()

        def kept(source: Source | None, column: int | str | None) -> np.ndarray:
            if source is None:
                return np.arange(12 * self.nside**2)
            return np.flatnonzero(read_mask(source, column, self.nside, options.mask_threshold))

        shared = mask_pol is None and options.mask_pol_column is None
        t = p = np.zeros(0, int)
        if shared or "T" in self.fields:
            t = p = kept(mask, options.mask_column)
        if not shared and "E" in self.fields:
            p = kept(mask_pol or mask, options.mask_pol_column)
        masks = tuple(t if s == "T" else p for s in STOKES[self.fields])
        self.pixels = Pixels(self.nside, self.fields, masks)

    def _check_sizes(self) -> None:
        options, nside = self.options, self.nside
        if nside > LARGEST_NSIDE:
            raise EclipseError(
                f"The map has Nside {nside}, and the limit is {LARGEST_NSIDE}. Lower it with "
                "`cobaya-eclipse prepare`."
            )
        if self.lmax > 3 * nside:
            raise EclipseError(
                f"lmax is {self.lmax}, but a map of Nside {nside} carries at most "
                f"{3 * nside}. Lower lmax."
            )
        if not self.lmax <= (options.lmax_signal or self.lmax) <= 4 * nside:
            raise EclipseError(
                f"lmax_signal is {options.lmax_signal}. Choose it from lmax = {self.lmax} to "
                f"4 Nside = {4 * nside}, or leave it out."
            )

    @cached_property
    def skies(self) -> list[list[Sky]]:
        """For `map`, and for `map2` if there is one."""
        skies = [
            [
                sky
                for source in sources
                for sky in find_skies(
                    source, self.pixels.stokes, one.map_columns, one.units,
                    (one.label("map_columns"), one.label("units")),
                )
            ]
            for one, sources in zip(self._per_map, self._sources, strict=True)
        ]  # fmt: skip
        if len(skies[0]) != len(skies[-1]):
            raise EclipseError(
                f"map holds {len(skies[0])} skies and map2 {len(skies[1])}. Give equally many."
            )
        return skies

    def maps(self) -> list[Maps]:
        """The data, with the regularising noise added."""
        rms = regularising_rms(self.options, self.pixels)

        def reader(which: int, skies: list[Sky]) -> Maps:
            def read(span: slice) -> np.ndarray:
                data = data_vectors(self.pixels, skies[span])
                for column, index in enumerate(range(len(skies))[span] if rms.any() else []):
                    rng = np.random.default_rng([self.options.regularising_seed, which, index, 1])
                    data[:, column] += rms * rng.standard_normal(len(rms))
                return data

            if len(skies) * self.pixels.size <= HELD_VALUES:
                return Maps.of(read(slice(None)))
            return Maps(len(skies), read)

        return [reader(which, skies) for which, skies in enumerate(self.skies)]

    @cached_property
    def _windows(self) -> list[dict[str, np.ndarray]]:
        """For each map, what multiplies the sky, by the input that it comes from."""
        top, pixwin, shared = self._top, self.options.pixwin, {}
        if isinstance(pixwin, Path):
            shared[f"pixwin: {pixwin}"] = read_pixel_window(
                pixwin, "pixwin", self.fields, self.nside
            )
        elif pixwin:
            shared["pixwin"] = pixel_window(self.nside, top, self.fields)
        windows = []
        for one in self._per_map:
            name, width = one.label("beam"), one.label("fwhm_arcmin")
            if one.beam is None:
                if one.fwhm_arcmin is None:
                    log.warning("No beam is given, so none is removed. Set %s (0 for none).", width)
                own = {width: gaussian_beam(one.fwhm_arcmin or 0, top, self.fields)}
            elif one.fwhm_arcmin is None:
                own = {
                    f"{name}: {one.beam}": read_beam(one.beam, name, self.fields, one.beam_format)
                }
            else:
                raise EclipseError(f"{name} and {width} each give the beam. Keep one.")
            windows.append(shared | own)
            for where, window in windows[-1].items():
                if not np.isfinite(window).all() or (window[2 : self.lmax + 1] < 1e-30).any():
                    raise EclipseError(
                        f"{where} gives a beam that is NaN, zero or negative below lmax = "
                        f"{self.lmax}. Check it, or lower lmax."
                    )
        return windows

    @cached_property
    def _noise_spectra(self) -> list[dict[str, np.ndarray]]:
        spectra: list[dict[str, np.ndarray]] = []
        for one in self._per_map:
            spectra.append({})
            if one.noise_spectrum is not None:
                name, path = one.label("noise_spectrum"), one.noise_spectrum
                dl = read_spectrum(path, name, self.fields, one.noise_spectrum_format, noise=True)
                cl = dl * dl_to_cl(len(dl) - 1)[:, None, None]
                spectra[-1][f"{name}: {path}"] = physical(cl[: self._top + 1], f"{name}: {path}")
        return spectra

    @property
    def reach(self) -> dict[str, int]:
        """The last multipole of each input that is a function of l."""
        groups = self._windows + self._noise_spectra
        return {where: len(values) - 1 for group in groups for where, values in group.items()}

    @cached_property
    def map_noise(self) -> list[Noise]:
        """The pixel noise in each map as it is on disk."""
        pairs = zip(self._per_map, self._noise_maps, strict=True)
        return [pixel_noise(one, self.pixels, source) for one, source in pairs]

    @cached_property
    def _noise(self) -> list[Noise]:
        extra = sparse.diags_array(regularising_rms(self.options, self.pixels) ** 2, format="csr")
        return [noise + extra if extra.data.any() else noise for noise in self.map_noise]

    @cached_property
    def _template_basis(self) -> np.ndarray:
        pixels, vectors = self.pixels, []
        if self.options.marginalise_monopole_dipole and "T" in self.fields:
            direction = ducc0.healpix.Healpix_Base(self.nside, "RING").pix2vec(pixels.kept[0])
            for values in (np.ones(len(direction)), *direction.T):
                vectors.append(np.pad(values, (0, pixels.size - len(values))))
        for source in self._templates:
            groups = stokes_columns(source)
            if not groups or not all(set(group) & set(pixels.stokes) for group in groups):
                raise EclipseError(
                    f"{source} has no column named as {', '.join(pixels.stokes)}; it has "
                    f"{source.listing()}. Name the columns, or remove the template."
                )
            for group in groups:
                vectors.append(np.zeros(pixels.size))
                for s, kept, span in zip(pixels.stokes, pixels.kept, pixels.spans, strict=True):
                    if s in group:
                        sky = Sky(source, (group[s],), (-1 if s == "U" and source.iau else 1,))
                        vectors[-1][span] = data_vectors(Pixels(self.nside, "T", (kept,)), [sky])[
                            :, 0
                        ]
        # Templates of T alone, and of Q and U alone, stay apart so that T and P can split.
        cut = len(pixels.kept[0]) if self.fields == "TEB" else 0
        parts = [[v for v in vectors if v[:cut].any()], [v for v in vectors if v[cut:].any()]]
        if any(v[cut:].any() for v in parts[0]):
            parts = [vectors]
        basis = np.hstack([_orthonormal(part, pixels.size) for part in parts])
        if basis.shape[1] >= pixels.size:
            raise EclipseError("The mask keeps no more pixels than there are templates. Keep more.")
        return basis

    def beams_and_noise_spectra(self, lmax: int) -> list[tuple[np.ndarray, np.ndarray]]:
        """Of each map, as `Instrument` holds them."""
        for where, last in self.reach.items():
            if last < lmax:
                raise EclipseError(
                    f"{where} is too short: it ends at l = {last}, and l = {lmax} is needed. "
                    "Extend it, or lower lmax and lmax_signal."
                )
        nothing = np.zeros((lmax + 1, len(self.fields), len(self.fields)))
        return [
            (
                np.prod([window[: lmax + 1] for window in windows.values()], axis=0),
                sum((cl[: lmax + 1] for cl in spectra.values()), nothing),
            )
            for windows, spectra in zip(self._windows, self._noise_spectra, strict=True)
        ]

    def instruments(self, lmax: int) -> list[Instrument]:
        """One for each map, with a covariance that reaches `lmax`."""
        pairs = zip(self.beams_and_noise_spectra(lmax), self._noise, strict=True)
        return [
            Instrument(self.pixels, beam, noise, spectrum, self._template_basis)
            for (beam, spectrum), noise in pairs
        ]
