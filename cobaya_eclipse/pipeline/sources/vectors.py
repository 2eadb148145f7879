"""The data vectors that a job measures: its maps, and the user's simulations of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...engine.instrument import Instrument
from ...engine.maps import Maps, part_of, summed
from ...files.storage.cache import digest
from ...observation.dataset import Dataset
from ...observation.red_noise_weights import TrueNoise
from ...observation.residuals import Residuals
from ...observation.simulate import simulated_maps
from ...observation.skies import HELD_VALUES, KINDS
from ...options.options import Options
from ...runtime.progress import log, stage
from ...runtime.team import Team
from ...sky.pure_spectrum import read_pure_spectrum
from ...spectra import nearest_physical

# The seed of the skies that join the user's noise simulations. It is one that no user would give to
# `simulate`.
_SEED = 1_000_003


def with_sky(
    sets: Sequence[Maps], instruments: Sequence[Instrument], dl: np.ndarray, seed: int
) -> list[Maps]:
    """Each instrument's maps, with a Gaussian sky added to every one."""
    if not dl.any():
        return list(sets)
    skies = simulated_maps(instruments, dl, sets[0].count, seed, noise=False)
    return [summed(maps, sky) for maps, sky in zip(sets, skies, strict=True)]


@dataclass(frozen=True)
class Simulations:
    """For each option of `KINDS` that is set, its maps for each instrument.

    `sky` is the D_l that the user's skies were drawn from, and `pure` that of the pure skies,
    where it is another. With `scaled`, their covariance is scaled up for a `residual`. With
    `leaks`, a filter may have turned E into B in a way that only they know.
    """

    sets: dict[str, Sequence[Maps]]
    digest: str
    sky: np.ndarray
    shrinkage: float
    pure: np.ndarray | None = None
    scaled: bool = False
    leaks: bool = False

    @property
    def of_bias(self) -> str:
        """The option that gives the bias. Noise alone does, where it is there and is all of it."""
        plain = "noise_simulations" in self.sets and "pure_b" not in self.sets and not self.leaks
        return "noise_simulations" if plain else self.main

    @property
    def main(self) -> str:
        """The option that gives the covariance."""
        return "simulations" if "simulations" in self.sets else "noise_simulations"

    @property
    def count(self) -> int:
        return self.sets[self.main][0].count

    def allows(self, dl: np.ndarray) -> bool:
        """Whether they can stand for this fiducial. Power can be added to them, but not taken."""
        if "pure_b" in self.sets:
            return bool(np.array_equal(dl, self.sky))
        excess = np.einsum("lii->li", dl - self.sky)
        return "simulations" not in self.sets or bool(
            (excess >= -0.02 * np.einsum("lii->li", self.sky)).all()
        )

    def at(
        self, dl: np.ndarray, instruments: Sequence[Instrument]
    ) -> dict[str, tuple[list[Maps], np.ndarray]]:
        """The maps to measure under a fiducial, with the spectrum that they then hold."""
        found = {}
        for kind, sets in self.sets.items():
            held = 0 * dl if kind == "noise_simulations" else self.sky
            if kind.startswith("pure") and self.pure is not None:
                held = self.pure
            added = kind == self.main and "pure_b" not in self.sets
            more = nearest_physical(dl - held) if added else 0 * dl
            found[kind] = with_sky(sets, instruments, more, _SEED), held + more
        return found

    def split(self, count: int) -> tuple["Simulations", Sequence[Maps]]:
        """Without the last few of the main set, and those."""
        main, first = self.sets[self.main], self.count - count
        rest = {**self.sets, self.main: [part_of(skies, 0, first) for skies in main]}
        return replace(self, sets=rest, digest=digest(self.digest, first)), [
            part_of(skies, first, self.count) for skies in main
        ]


@dataclass(frozen=True)
class Data:
    """A set of data vectors for each instrument. Those with no hash are not cached.

    `true_noise` corrects the bias and the covariance where the weights only approximate the noise,
    and `residuals` are those that a cleaning may have left in each sky. The hash covers both.
    """

    maps: Sequence[Maps]
    digest: str = ""
    simulations: Simulations | None = None
    true_noise: TrueNoise | None = None
    residuals: Residuals | None = None

    @property
    def count(self) -> int:
        return self.maps[0].count

    @property
    def key(self) -> str:
        simulations = self.simulations
        if not self.digest or not simulations:
            return self.digest
        stated: list[object] = [] if simulations.pure is None else [simulations.pure]
        stated += ["scaled"] * simulations.scaled + ["leaks"] * simulations.leaks
        return digest(
            self.digest, simulations.digest, simulations.sky, simulations.shrinkage, *stated
        )

    def of_skies(self, which: np.ndarray) -> "Data":
        """Some of the skies, in memory."""

        def picked(maps: Maps) -> Maps:
            return Maps.of(np.hstack([maps.read(slice(i, i + 1)) for i in which]))

        residuals = self.residuals and self.residuals.of_maps(which)
        return replace(
            self, maps=[picked(maps) for maps in self.maps], digest="", residuals=residuals
        )


def hashed(maps: Sequence[Maps], team: Team, size: int) -> str:
    """Collective. Reading every map is also what finds the bad ones. Each has `size` values."""
    mine, at_once = [], int(np.clip(HELD_VALUES // size, 1, 50))
    with stage("Reading", sum(skies.count for skies in maps) / team.size) as advance, team.agreed():
        for which, skies in enumerate(maps):
            for start in range(0, skies.count, at_once)[team.rank :: team.size]:
                batch = skies.read(slice(start, start + at_once))
                mine.append((which, start, digest(batch)))
                advance(batch.shape[1])
    return digest(sorted(part for parts in team.gather(mine) for part in parts))


def read_simulations(
    dataset: Dataset, options: Options, sky: np.ndarray, team: Team, transfer: bool
) -> Simulations | None:
    """Collective. `sky` is the spectrum that they are taken to hold.

    `transfer` says whether a transfer function describes the maps' filter.
    """
    with team.agreed():
        sets = {kind: dataset.data(kind) for kind in KINDS[1:] if dataset.count(kind)}
        keys, _ = options.filter_of(options.maps[0])
        stated = keys.get("pure_spectrum")
        pure = (
            None
            if stated is None or "pure_b" not in sets
            else read_pure_spectrum(stated, len(sky) - 1)
        )
    if not sets:
        return None
    if "simulations" in sets:
        log.info(
            "The simulations are taken to hold the fiducial's spectra. Any other sky in them "
            "biases the result."
        )
    leaks = transfer and {"simulations", "noise_simulations"} <= set(sets)
    hashes = {kind: hashed(own, team, dataset.pixels.size) for kind, own in sets.items()}
    return Simulations(
        dict(sets),
        digest(hashes),
        sky,
        options.shrinkage,
        pure,
        "pure_b" in sets and bool(options.residual),
        leaks,
    )
