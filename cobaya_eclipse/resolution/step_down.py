"""A map at its working resolution: the options of a smaller job with the same large scales."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..engine.indexing import Pixels
from ..errors import EclipseError
from ..files.maps import read_skies
from ..files.notes import corrected, inputs_are_read
from ..observation.data import check_no_gaps
from ..observation.noise import noise_blocks
from ..observation.observation import Observation
from ..observation.observed_map import KINDS, ObservedMap
from ..observation.seeds import seed_from
from ..observation.windows import ARCMIN, gaussian_width, pixel_window
from ..options.options import Options
from ..runtime.memory import memory_limit, require_memory
from ..runtime.progress import log, stage
from ..spectra import diagonal, outer
from .averaging import Averaging

# Where nothing asks otherwise: the last estimated multipole, and the range of working Nside.
DEFAULT_LMAX = 300
_NSIDES = (128, 256)
# Signal over noise at 3 Nside. Up to the first it aliases harmlessly; else it is smoothed to
# the second.
_HARMLESS, _SMOOTHED_TO = 0.2, 0.05
# Noise is added to T until its signal is at most this many times stronger at lmax. That
# widens its error bars by 1% there, and lets the solves converge.
_T_SIGNAL = 100.0
# Bands are cleaned on at most this many pixels, unless lmax asks for more.
MOST_CLEANED = 50_000
_ROUNDING = np.finfo(float).eps ** 2
_CARRIED = ("frequency_GHz", "bandpass", "split")


@dataclass(frozen=True)
class Resolution:
    """`t_noise` is in uK arcmin."""

    nside: int
    lmax: int
    fwhm_arcmin: float
    t_noise: float


def _depth(one: ObservedMap) -> np.ndarray:
    """(fields,) the C_l of white noise as deep as the pixel noise."""
    blocks = noise_blocks(one.options, one.pixels, one.noise_map, one.band)
    if blocks.ndim == 2:
        return np.asarray(diagonal(blocks) * one.pixels.area)
    rms = np.sqrt(diagonal(blocks[:: len(blocks) // 10**5 + 1]))
    return np.array([one.pixels.area / np.mean(1 / r[r > 0]) ** 2 for r in rms.T])


def choose_resolution(observation: Observation, cl: np.ndarray, least: int = 0) -> Resolution:
    """For a (multipoles, fields, fields) C_l of the sky. `least` is a floor for the Nside."""
    options, native = observation.options, observation.nside
    end = min(
        len(cl) - 1, *(end for one in observation.maps for end in one.harmonic.reach.values())
    )
    signals = [diagonal(cl[: end + 1]) * one.harmonic.beam(end) ** 2 for one in observation.maps]
    # With no noise, the signal is followed until it is lost in the rounding of its own peak.
    depths = [
        np.maximum(_depth(one), _ROUNDING * max(s.max() for s in signals))
        for one in observation.maps
    ]
    most = native
    if observation.to_clean:  # cleaning about doubles the variance of all the bands together
        signals, depths = [np.min(signals, axis=0)], [2 / np.sum(np.reciprocal(depths), axis=0)]
        share = observation.pixels.size / 2 / observation.pixels.npix
        most = min(native, 2 ** int(np.log2(MOST_CLEANED / 12 / share) / 2))
    ratio = np.max([signal / depth for signal, depth in zip(signals, depths, strict=True)], axis=0)
    seen = int(np.flatnonzero(ratio.max(axis=1) > _HARMLESS).max(initial=2))
    asked = options.lmax or (options.ell_range or [0])[-1]
    lmax = options.lmax or max(asked, min(DEFAULT_LMAX, max(int(0.8 * seen), 32), 2 * most, end))
    nside = min(_NSIDES[0] if seen < 3 * _NSIDES[0] else _NSIDES[1], most)
    while nside < max(least, lmax / 2, (options.lmax_signal or 0) / 4):
        nside *= 2
    nside = min(nside, native) if native.bit_count() == 1 else native
    t_noise = 0.0
    if "T" in options.fields:
        floor = min(signal[min(lmax, end), 0] for signal in signals) / _T_SIGNAL
        wanted = max(floor, max(signal[33:, 0].max(initial=0) for signal in signals) / 1e4)
        extra = max(wanted - min(depth[0] for depth in depths), 0)
        ratio[:, 0] = np.max(
            [s[:, 0] / (d[0] + extra) for s, d in zip(signals, depths, strict=True)], axis=0
        )
        t_noise = float(np.sqrt(extra) / ARCMIN)
    left, fwhm = ratio[min(3 * nside, end) :].max(), 0.0
    if nside < native and left > _HARMLESS:
        fwhm = np.sqrt(8 * np.log(2) * np.log(left / _SMOOTHED_TO)) / (3 * nside) / ARCMIN
    return Resolution(nside, lmax, float(fwhm), t_noise)


class Stepper:
    def __init__(self, high: Pixels, averaging: Averaging) -> None:
        self.high, self._averaging, self.smooths = high, averaging, bool(averaging.fwhm_arcmin)
        self._groups = [slice(0, 1)] * ("T" in high.fields) + [slice(-2, None)] * (
            "E" in high.fields
        )
        self._masks, kept = [], []
        for group in self._groups:
            self._masks.append(mask := np.zeros(high.npix, bool))
            mask[high.kept[group][0]] = True
            kept += [averaging.kept(mask)] * len(high.kept[group])
        self.low = Pixels(averaging.low, high.fields, tuple(kept))
        if not min(map(len, kept)):
            raise EclipseError(
                f"No pixel of Nside {averaging.low} lies wholly inside the mask. Fill its smallest "
                "gaps, or raise lmax, which raises the working resolution."
            )

    def maps(self, maps: np.ndarray, rms: Any = None, rng: Any = None) -> np.ndarray:
        """Of (Stokes, pixels), which are used up. With `rms`, smoothed noise is whitened."""
        averaging, result = self._averaging, np.zeros((len(maps), self.low.npix))
        for group, mask in zip(self._groups, self._masks, strict=True):
            part, kept = maps[group], self.low.kept[group][0]
            part[:, ~mask] = 0
            part = averaging.smooth(part, mask)
            average = (
                averaging.polarisation if len(part) == 2 else lambda m, k: averaging.mean(m[0], k)
            )
            result[group, kept] = average(part, kept)
            if averaging.fwhm_arcmin and rms is not None:
                part = averaging.lost_noise(len(part), rng)
                white = np.atleast_2d(average(part, kept)) * averaging.parts**0.5
                result[group, kept] += np.einsum("pij,jp->ip", rms[kept][:, group, group], white)
        return result

    def noise(self, one: ObservedMap) -> np.ndarray:
        """(new pixels, Stokes, Stokes) covariances, or one for all."""
        blocks, parts = (
            noise_blocks(one.options, self.high, one.noise_map, one.band),
            self._averaging.parts,
        )
        if blocks.ndim == 2:
            return np.asarray(blocks / parts)
        result, whole = np.zeros((self.low.npix, *blocks.shape[1:])), np.zeros(self.high.npix)
        for i, j in zip(*np.triu_indices(blocks.shape[1]), strict=True):
            if blocks[:, i, j].any():
                whole[self.high.union] = blocks[:, i, j]
                mean = self._averaging.mean(whole, self.low.union) / parts
                result[self.low.union, i, j] = result[self.low.union, j, i] = mean
        return result


def noise_options(blocks: np.ndarray, pixels: Pixels) -> dict[str, Any]:
    """The options that describe (pixels, Stokes, Stokes) covariances in uK^2, or one for all."""
    if blocks.ndim == 2:
        levels = np.sqrt(diagonal(blocks) * pixels.area) / ARCMIN
        return {"noise_uK_arcmin": float(levels[0]), "noise_pol_uK_arcmin": float(levels[-1])}
    index, whole = ["TQU".index(s) for s in pixels.stokes], np.zeros((3, 3, len(blocks)))
    whole[np.ix_(index, index)] = blocks.transpose(1, 2, 0)
    return {"noise_map": whole[np.triu_indices(3)], "noise_type": "covariance", "noise_units": "uK"}


def options_on(
    given: Options, pixels: Pixels, maps: list[dict[str, Any]], **changes: Any
) -> Options:
    """`given`, for arrays of RING maps in uK, whose beams hold the pixel window."""
    inputs_are_read()
    masks = pixels.paint(np.ones(pixels.size), 0.0)
    cleared = dict.fromkeys(["mask_column", "mask_pol_column", "ordering", "templates"])
    return given.with_maps([{"units": "uK", **one} for one in maps]).but(
        **cleared | {"mask": masks[0], "mask_pol": masks[-1], "pixwin": False} | changes
    )


def template_options(
    one: ObservedMap, change: Callable[[np.ndarray], np.ndarray]
) -> dict[str, Any]:
    """A map's templates as arrays for `options_on`, each taken through `change`."""
    listed = [
        (change(one.pixels.paint(v, 0.0)), width) for v, width in one.templates_on(one.pixels)
    ]
    templates, widths = map(list, zip(*listed, strict=True)) if listed else (None, None)
    return {"templates": templates, "template_widths": widths}


def _kernels(observation: Observation, resolution: Resolution) -> list[float]:
    """The FWHM that smooths each map before it is averaged. Bands also go towards one beam."""
    widths = np.zeros(len(observation.maps))
    if observation.to_clean:
        beams = (one.harmonic.beam(min(one.harmonic.reach.values())) for one in observation.maps)
        widths = np.array([gaussian_width(beam) for beam in beams])
    wanted = np.sqrt(resolution.fwhm_arcmin**2 + widths.max() ** 2 - widths**2)
    # A kernel under two pixels wide would ring.
    least = [2 * one.pixels.area**0.5 / ARCMIN * observation.to_clean for one in observation.maps]
    return [
        float(width) * (one.pixels.nside > resolution.nside and width >= narrowest)
        for one, width, narrowest in zip(observation.maps, wanted, least, strict=True)
    ]


def _one_map(
    one: ObservedMap, stepper: Stepper, window: np.ndarray, seed: list[int]
) -> dict[str, Any]:
    blocks, low, sets = stepper.noise(one), stepper.low, {}
    rms = None
    if stepper.smooths:
        values, vectors = np.linalg.eigh(blocks)
        rms = (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ vectors.swapaxes(-1, -2)
        rms = np.broadcast_to(rms, (low.npix, *rms.shape[-2:]))
    for number, kind in enumerate(KINDS[:3]):
        skies = np.empty((len(one.skies(kind)), len(low.kept), low.npix))
        with stage("Stepping down", len(skies)) as advance:
            for i, (sky, maps) in enumerate(read_skies(one.skies(kind))):
                check_no_gaps(sky, maps, one.pixels)
                own = [seed[0], seed_from([one.pixels.take(maps)])] if stepper.smooths else seed
                own = [*seed, number, i] if one.shared.old_chain else own
                skies[i] = stepper.maps(maps, rms, np.random.default_rng([*own, 4]))
                advance(1)
        sets[kind] = [skies] if len(skies) else None
    end = min(len(window) - 1, *one.harmonic.reach.values())
    spectrum = one.harmonic.noise_spectrum(end) * outer(window[: end + 1])
    return {
        **sets,
        **{
            name: one.options.values[name]
            for name in _CARRIED
            if one.options.values[name] is not None
        },
        "beam": one.harmonic.beam(end) * window[: end + 1],
        "noise_spectrum": spectrum if spectrum.any() else None,
        **noise_options(blocks, low),
    }


def _stepped_templates(observation: Observation, steppers: Sequence[Stepper]) -> dict[str, Any]:
    """Each new pixel of a template comes from the first map that keeps it."""
    found = template_options(observation.maps[0], steppers[0].maps)
    covered = steppers[0].low.paint(np.ones(steppers[0].low.size, bool), False)
    for one, stepper in zip(observation.maps, steppers, strict=True) if found["templates"] else ():
        new = stepper.low.paint(np.ones(stepper.low.size, bool), False) & ~covered
        if new.any() and not observation.to_clean:  # a cleaning keeps only what all maps keep
            corrected("it cut the templates to the first map's mask", "0.2.1")
            more = template_options(one, stepper.maps)["templates"]
            for template, own in zip(found["templates"], more, strict=True):
                template[new] = own[new]
            covered |= new
    return found


def stepping_bytes(observation: Observation, nside: int) -> float:
    """The memory that it takes to bring all the maps and simulations to this Nside."""
    high, stokes = observation.pixels, len(observation.pixels.kept)
    skies = sum(len(one.skies(kind)) for one in observation.maps for kind in KINDS[:3])
    return high.npix * (32.0 + 16 * stokes) + 8.0 * skies * stokes * 12 * nside**2


def stepped_down(observation: Observation, resolution: Resolution) -> Options:
    """The options of the same maps at the working resolution."""
    options, high, nside = observation.options, observation.pixels, resolution.nside
    changes: dict[str, Any] = {"lmax": resolution.lmax}
    if resolution.t_noise > options.regularising_noise_uK_arcmin:
        log.info(
            "T gets %.3g uK arcmin of seeded noise, which the solves need.", resolution.t_noise
        )
        polarised, first = (
            options.regularising_noise_pol_uK_arcmin,
            observation.maps[0].first_as_given(),
        )
        if first is not None and not options.old_chain:
            changes["regularising_seed"] = options.regularising_seed + seed_from([first])
        changes |= {
            "regularising_noise_uK_arcmin": resolution.t_noise,
            "regularising_noise_pol_uK_arcmin": options.regularising_noise_uK_arcmin
            if polarised is None
            else polarised,
        }
    nsides = {one.pixels.nside for one in observation.maps}
    if nsides == {nside} or (nside in nsides and observation.to_clean):
        log.info("Working at Nside %d, up to lmax = %d.", nside, resolution.lmax)
        return options.but(**changes)
    if options.filters_pixels:
        raise EclipseError(
            f"This filter cannot follow a map from Nside {high.nside} to {nside}. Give the maps at "
            "that Nside, or describe the filter by a transfer function."
        )
    needed = stepping_bytes(observation, nside)
    require_memory(needed, memory_limit(), "Stepping the maps down", "Lower their Nside first.")
    steppers: dict[tuple[int, float], Stepper] = {}
    maps, top, kernels = [], 4 * nside, _kernels(observation, resolution)
    for i, one in enumerate(observation.maps):
        own = one.pixels
        if own.nside.bit_count() != 1 or nside.bit_count() != 1:
            raise EclipseError(
                f"{one.options.label('map')} has Nside {own.nside}, which cannot be brought to "
                f"Nside {nside}. Give maps whose Nside is a power of 2."
            )
        averaging, key = Averaging(own.nside, nside, kernels[i]), (id(own), kernels[i])
        stepper = steppers[key] = steppers.get(key) or Stepper(own, averaging)
        window = pixel_window(nside, top, own.fields) / pixel_window(own.nside, top, own.fields)
        window *= averaging.transfer(top)[:, None]
        maps.append(_one_map(one, stepper, window, [options.regularising_seed, i]))
        if key != (id(high), kernels[0]):
            masks = stepper.low.paint(np.ones(stepper.low.size), 0.0)
            maps[-1] |= {"mask": masks[0], "mask_pol": masks[-1]}
    stepper = steppers[id(high), kernels[0]]
    log.info(
        "Working at Nside %d, up to lmax = %d: pixels are averaged%s, and %.1f%% of the sky stays, "
        "of %.1f%%.",
        nside,
        resolution.lmax,
        f" after a smoothing of {resolution.fwhm_arcmin:.0f} arcmin" * bool(resolution.fwhm_arcmin),
        100 * len(stepper.low.kept[-1]) / stepper.low.npix,
        100 * len(high.kept[-1]) / high.npix,
    )
    templates = _stepped_templates(
        observation,
        [steppers[id(one.pixels), k] for one, k in zip(observation.maps, kernels, strict=True)],
    )
    return options_on(options, stepper.low, maps, filter=None, **templates, **changes)
