"""The likelihood block of a Cobaya input, without building a Cobaya model."""

import argparse
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import Any

from ..errors import EclipseError
from ..files.cobaya_input import read_cobaya_input
from ..options.options import Options
from ..options.table import NOT_DATA
from ..pipeline.features import Feature
from ..pipeline.fiducial import ModelFitter
from ..pipeline.fit.goodness import BestFit, TheoryFit
from ..pipeline.job import Job
from ..pipeline.run import open_job
from ..runtime.progress import log
from ..runtime.team import SOLO, Team
from ..sky.parameters import claimed_by, declared_in, roles_of, values_of

_CLASSES = ("ClLikelihood", "RLikelihood")


def _fixed_value(entry: Any) -> float | None:
    value = entry.get("value") if isinstance(entry, Mapping) else entry
    return float(value) if isinstance(value, Real) else None


@dataclass(frozen=True)
class Input:
    """`blocks` are this package's likelihoods in the input, and `name` the chosen one."""

    path: Path
    info: dict[str, Any]
    blocks: dict[str, dict[str, Any]]
    name: str
    of_r: bool

    @property
    def block(self) -> dict[str, Any]:
        """The data options, as they are written."""
        return {key: value for key, value in self.blocks[self.name].items() if key not in NOT_DATA}

    @cached_property
    def options(self) -> Options:
        return Options.of(self.block)

    @property
    def files(self) -> list[Path]:
        return [self.path, *self.options.files]

    @cached_property
    def _parameters(self) -> dict[str, Any]:
        listed = (part.get("params") for part in (*self.blocks.values(), self.info))
        groups = [group for group in listed if isinstance(group, Mapping)]
        return {
            name: entry for group in groups for name, entry in group.items() if entry is not None
        }

    def samples(self, name: str) -> bool:
        return name in self._parameters and _fixed_value(self._parameters[name]) is None

    @cached_property
    def _nuisance(self) -> tuple[dict[str, float], list[str]]:
        """The fixed nuisance parameters, and the sampled ones."""
        others = [claimed_by(block) for name, block in self.blocks.items() if name != self.name]
        own = declared_in(self.blocks[self.name])
        roles = roles_of(self.options.nuisance, own, set().union(*others))
        known = {name: _fixed_value(entry) for name, entry in self._parameters.items()}
        fixed = values_of(roles, {name: v for name, v in known.items() if v is not None})
        free = [
            role
            for role, source in roles.items()
            if isinstance(source, str) and self.samples(source)
        ]
        for role in set(self.options.nuisance or {}) & set(roles) - {*fixed, *free}:
            raise EclipseError(f"nuisance names {roles[role]}, which `params` lacks. Add it there.")
        if free:
            log.info(
                "%s is not fixed, so the fiducial and any simulated sky take it as neutral.",
                ", ".join(free),
            )
        return fixed, free

    @property
    def keywords(self) -> dict[str, Any]:
        """For the Python functions: the block, with the values of its fixed parameters."""
        return self.block | {"nuisance": self._nuisance[0]}

    def job(self, *commands: Feature, team: Team = SOLO) -> Job:
        job, (fixed, free) = open_job(self.options, *commands, team=team), self._nuisance
        kept = {role: value for role, value in job.scope.kept.items() if role not in free}
        return job.with_nuisance(kept | fixed, free)

    def model(self, team: Team = SOLO) -> ModelFitter | None:
        """For `refresh: model`, which alone needs Cobaya."""
        if self.options.refresh != "model" or not self.options.iterations:
            return None
        from ..components.best_fit import model_fitter

        return model_fitter(self.info, self.name, team)

    def theory(self, team: Team = SOLO) -> TheoryFit | None:
        """Fits the input's own theory, for data that CAMB's spectra do not describe."""
        if self.of_r or not self.info.get("theory"):
            return None

        def fit() -> BestFit | None:
            from ..components.best_fit import best_fit_of_input

            return best_fit_of_input(self.info, self.name, team)

        return fit


def read_input(args: argparse.Namespace) -> Input:
    path = args.input
    info = read_cobaya_input(path)
    blocks = info.get("likelihood") if isinstance(info, dict) else None
    kinds = {
        name: str((block or {}).get("class") or name).rpartition(".")[2]
        for name, block in (blocks.items() if isinstance(blocks, dict) else [])
        if isinstance(block or {}, dict)
    }
    ours = {name: info["likelihood"][name] or {} for name in kinds if kinds[name] in _CLASSES}
    chosen = [name for name in ours if args.likelihood in (None, name)]
    if not ours:
        raise EclipseError(
            f"{path} has no block cobaya_eclipse.RLikelihood or cobaya_eclipse.ClLikelihood "
            "under `likelihood`. Add one."
        )
    if len(chosen) != 1:
        raise EclipseError(f"{path} has the blocks {', '.join(ours)}. Pick one with --likelihood.")
    return Input(path, info, ours, chosen[0], kinds[chosen[0]] == "RLikelihood")
