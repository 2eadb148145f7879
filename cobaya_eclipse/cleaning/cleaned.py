"""From the observation of several bands to that of one CMB map, or of one for each split."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from ..engine.indexing import Pixels
from ..errors import EclipseError
from ..files.archive import Arrays
from ..files.cache import Cache, digest
from ..observation.observation import Leftover, Observation, observe
from ..observation.simulate import simulated_maps
from ..observation.step_down import noise_options, options_on, template_options
from ..runtime.memory import memory_limit, require_memory
from ..runtime.progress import log, stage
from ..spectra import diagonal, dl_to_cl
from .laws import REFERENCE, Model
from .matching import Channel, at_one_beam, bands_of
from .separation import FIELD_LMAX, Separation, separate

# Of what is left, at most this many modes, and this many values in all, are kept one by one.
_MOST_MODES, _MOST_VALUES = 600, 10**7
# The spectral fit fails if chi2 / n passes 1 by both this many sigma and this share.
_SIGMAS, _SHARE = 5.0, 0.02
# A residual from above the fields' end matters from this share of the noise.
_FINER = 0.3


@dataclass(frozen=True, eq=False)
class Cleaning:
    """What went into a cleaned map, and what came out besides.

    Attributes
    ----------
    given, working
        The channels as the options name them, and at the working resolution.
    channels
        By split and by band, at one beam.
    shares
        (splits, pixels, bands): each split's weight in its band's map.
    """

    given: Observation
    working: Observation
    channels: Sequence[Sequence[Channel]]
    shares: np.ndarray
    model: Model
    found: Separation

    @property
    def pixels(self) -> Pixels:
        return self.channels[0][0].instrument.pixels

    @property
    def dof(self) -> int:
        return self.pixels.size * (len(self.model.bands) - 1 - len(self.model.components))

    def band(self, which: int, splits: Sequence[np.ndarray]) -> np.ndarray:
        """One band's map, from the (Q and U pixels, n) of each of its splits."""
        shares = np.tile(self.shares[:, :, which], 2)[:, :, None]
        return np.asarray((shares * splits).sum(axis=0))

    def arrays(self) -> Arrays:
        """The keys that a result of `estimate` gains. Maps hold NaN outside the mask."""
        found, model, pixels = self.found, self.model, self.pixels

        def painted(values: np.ndarray) -> np.ndarray:
            maps = np.full((*values.shape[:-1], pixels.npix), np.nan, np.float32)
            maps[..., pixels.kept[0]] = values
            return maps

        def stokes(values: np.ndarray) -> np.ndarray:
            return painted(np.stack([values.real, values.imag], axis=-2))

        maps, variance = _by_band(self.channels)[:2]
        beam, ell = self.channels[0][0].instrument.beam, np.arange(2, len(found.left))
        to_dl = 1 / np.maximum(beam[ell, 1] ** 2 * dl_to_cl(ell[-1])[ell], 1e-100)
        noise = (found.weights**2 * variance).sum(axis=1)
        return {
            "cleaned_map": stokes((found.weights * maps).sum(axis=1) - found.correction),
            "cleaned_rms": painted(np.sqrt(noise)),
            "cleaned_beam": beam,
            "cleaned_frame": self.given.frame or "",
            "cleaned_noise_dl": np.pad(pixels.area / np.mean(1 / noise) * to_dl, (2, 0)),
            "residual_dl": np.pad(found.left[ell] * to_dl, (2, 0)),
            "foreground_names": np.array(model.components, str),
            "foreground_GHz": np.array([REFERENCE[name] for name in model.components]),
            "foreground_maps": stokes(found.amplitudes.T),
            "index_names": np.array([str(index) for index in model.indices], str),
            "index_values": found.values,
            "index_errors": found.errors,
            "index_maps": painted(found.index_maps.T),
            "spectral_chi2": found.chi2,
            "spectral_dof": self.dof,
        }


def check_cleanable(observation: Observation, planned: bool) -> None:
    """Refuse what cleaning does not support, before anything slow."""
    options = observation.options
    if options.fields != "EB":
        raise EclipseError(
            f"Cleaning knows only polarised foregrounds, so fields: {options.fields} is not "
            "supported with several frequencies. Use fields: EB."
        )
    if set(options.filter or ["transfer"]) - {"transfer", "noise"}:
        raise EclipseError(
            "This filter is not supported with cleaning. Describe it by a transfer function, or "
            "clean the maps elsewhere."
        )
    if not planned and observation.count() > 1:
        raise EclipseError(
            f"The channels hold {observation.count()} skies, and each would need its own cleaning "
            "and covariance. Give one, or use `cobaya-eclipse validate`."
        )
    observation.count("noise_simulations")
    Model.of(options.foregrounds, bands_of(observation))


def _by_split(channels: Sequence[Channel]) -> list[list[Channel]]:
    """A row for each split, all with their bands in one order."""
    labels = list(dict.fromkeys(one.split for one in channels))
    rows = [[one for one in channels if one.split == label] for label in labels]
    rows = [sorted(row, key=lambda one: one.band.centre) for row in rows]
    for label, row in zip(labels[1:], rows[1:], strict=True):
        if None in labels or digest([one.band for one in row]) != digest(
            [one.band for one in rows[0]]
        ):
            raise EclipseError(
                f"channels: split {label} and split {labels[0]} differ in their bands. Label every "
                "entry, and give every split every band."
            )
    return rows


def _by_band(channels: Sequence[Sequence[Channel]]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The (pixels, bands) Q + iU and variance with the splits added, and `Cleaning.shares`."""
    weights = np.array([[1 / one.variance for one in row] for row in channels]).swapaxes(1, 2)
    data = np.array([[[1, 1j] @ one.data[:, 0].reshape(2, -1) for one in row] for row in channels])
    shares = weights / weights.sum(axis=0)
    return (shares * data.swapaxes(1, 2)).sum(axis=0), 1 / weights.sum(axis=0), shares


def _report(cleaning: Cleaning) -> None:
    found, model, dof = cleaning.found, cleaning.model, cleaning.dof
    for k, index in enumerate(model.indices):
        error = f" +- {found.errors[k]:.2g}" if index.width else " (fixed)"
        rms = f", varying by {found.index_maps[:, k].std():.2g}" * bool(index.spread)
        log.info("Cleaning: %s = %.4g%s%s.", index, found.values[k], error, rms)
    if any(
        one.instrument.dense or one.instrument.noise_spectrum.any() for one in cleaning.channels[0]
    ):
        log.info("The indices are fitted as if the noise were white. The covariance has it whole.")
    options, variance = cleaning.working.options, _by_band(cleaning.channels)[1]
    noise = (found.weights**2 * variance).sum(axis=1).mean() * cleaning.pixels.area
    if found.finer[: (options.ell_range or [cleaning.working.lmax])[-1] + 1].max() > _FINER * noise:
        log.warning(
            "The indices also vary above l = %d. What that leaves is only estimated, and can bias r "
            "by some sigma. Compare with ell_range: [2, %d].",
            *[np.flatnonzero(found.finer)[0] - 1] * 2,
        )
    if not dof:
        log.warning(
            "With %d bands nothing is left to test the foreground model, so r rests on the indices "
            "that are assumed.",
            len(model.bands),
        )
        return
    constant, fitted = found.chi2 / dof
    margin = max(_SIGMAS * np.sqrt(2 / dof), _SHARE)
    log.info(
        "Spectral fit: chi2 / n = %.3f for n = %d (%.3f with constant indices).",
        fitted,
        dof,
        constant,
    )
    if fitted > 1 + margin:
        rigid = any(not (index.spread and index.width) for index in model.indices)
        mend = "let the indices vary (remove their settings from `foregrounds`), " * rigid
        log.warning(
            "The data reject the foreground model: chi2 / n = %.3g where 1 +- %.1g is expected. Do "
            "not trust r. Check each band's units, noise, beam and bandpass; then %smask more of "
            "the Galaxy, or drop the outermost bands.",
            fitted,
            np.sqrt(2 / dof),
            mend,
        )
    elif fitted < 1 - max(margin, 0.1):
        log.warning("The bands scatter less than their noise: chi2 / n = %.3g. Check it.", fitted)


def _noise(row: Sequence[Channel], weights: np.ndarray) -> dict[str, Any]:
    """The options for the noise of the weighted sum of some bands."""
    pixels, scales = (
        row[0].instrument.pixels,
        [sparse.diags_array(np.tile(w, 2)) for w in weights.T],
    )
    pairs = list(zip(scales, (one.instrument for one in row), strict=True))
    noise: Any = sum(scale @ one.noise @ scale for scale, one in pairs)
    spectrum = np.sum(
        [np.mean(scale.diagonal() ** 2) * one.noise_spectrum for scale, one in pairs], 0
    )
    result = {"noise_spectrum": spectrum if diagonal(spectrum).any() else None}
    if not sparse.issparse(noise):
        return result | {"noise_covariance": noise, "noise_units": "uK", "noise_ordering": "RING"}
    blocks, kept = np.zeros((pixels.npix, 2, 2)), pixels.kept[0]
    blocks[kept, 0, 0], blocks[kept, 1, 1] = noise.diagonal().reshape(2, -1)
    blocks[kept, 0, 1] = blocks[kept, 1, 0] = noise.diagonal(len(kept))
    return result | noise_options(blocks, pixels)


def _observation(cleaning: Cleaning) -> Observation:
    found, pixels, working = cleaning.found, cleaning.pixels, cleaning.working
    first = cleaning.channels[0][0]
    beam, maps = first.instrument.beam, []
    spectrum = np.pad(found.spectrum, (0, len(beam) - len(found.spectrum)))[:, None, None] * np.eye(
        2
    )
    leftover = Leftover(found.uncertain if found.uncertain.size else None, spectrum)
    common = np.zeros_like(first.data)
    common[:, 0] = -np.concatenate([found.correction.real, found.correction.imag])
    if count := common.shape[1] - 1:  # noise simulations lack what the cleaning leaves
        alone = replace(
            first.instrument,
            noise=0 * sparse.eye_array(pixels.size, format="csr"),
            noise_spectrum=spectrum,
            uncertain=leftover.modes,
        )
        common[:, 1:] = simulated_maps([alone], 0 * spectrum, count, 0)[0].read(slice(None))
    for row in cleaning.channels:
        parts = zip(np.tile(found.weights.T, 2), row, strict=True)
        vectors = common + sum(weight[:, None] * one.data for weight, one in parts)
        skies = np.array([pixels.paint(vector, 0.0) for vector in vectors.T])
        maps.append({"map": [skies[:1]], "beam": beam, **_noise(row, found.weights)})
        maps[-1] |= {"noise_simulations": [skies[1:]]} if count else {}
        maps[-1] |= {"split": row[0].split} if cleaning.channels[1:] else {}
    templates = template_options(working.maps[0], lambda one: one)
    options = options_on(working.options, pixels, maps, foregrounds=None, filter=None, **templates)
    return replace(observe(options), frame=working.frame, leftover=leftover)


def clean(
    given: Observation, working: Observation, cache: Cache, planned: bool = False
) -> tuple[Observation, Cleaning]:
    """Collective. The cleaned maps, with all that is known of their noise and their residual.

    Parameters
    ----------
    given, working
        The channels as they came, and at one Nside.
    planned
        Read no map and fit nothing: only the result's size and depth are wanted.
    """
    with cache.team.agreed():
        channels = _by_split(at_one_beam(working, planned))
        model = Model.of(working.options.foregrounds, [one.band for one in channels[0]])
        first = channels[0][0].instrument
        if planned:
            model = replace(model, indices=[replace(k, width=0, spread=0) for k in model.indices])
        if any(index.spread for index in model.indices):
            needed = 40.0 * first.pixels.size * min(FIELD_LMAX, 2 * working.nside) ** 2
            require_memory(
                needed, memory_limit(), "Cleaning", "Lower lmax, which lowers the Nside."
            )
    maps, variance, shares = _by_band(channels)
    # What splits share must be known by its spectrum.
    most = 0 if channels[1:] else min(_MOST_MODES, _MOST_VALUES // first.pixels.size)
    inputs = model, first.pixels, maps, variance, first.beam[:, 1], most

    def compute() -> Arrays:
        with stage("Cleaning"):
            return asdict(separate(*inputs))

    found = Separation(
        **(compute() if planned else cache.fetch("cleaning", lambda: inputs, compute))
    )
    cleaning = Cleaning(given, working, channels, shares, model, found)
    if not planned:
        _report(cleaning)
    with cache.team.agreed():
        return _observation(cleaning), cleaning
