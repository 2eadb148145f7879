"""The likelihood block of a Cobaya input, without building a Cobaya model."""

import argparse
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..analysis import Analysis
from ..errors import EclipseError
from ..files.cobaya_input import read_cobaya_input
from ..options import NOT_DATA, Options
from ..rules import refreshed
from ..team import SOLO, Team

_CLASSES = ("ClLikelihood", "RLikelihood")


@dataclass(frozen=True)
class Input:
    path: Path
    info: dict[str, Any]
    name: str
    of_r: bool
    options: Options

    @property
    def files(self) -> list[Path]:
        return [self.path, *self.options.files]

    def analysis(self, team: Team = SOLO) -> Analysis:
        """The checked analysis of the block's maps."""
        if self.options.refresh != "model" or not self.options.iterations:
            analysis = Analysis(self.options, team, refreshed)
            analysis.check()
            return analysis
        from cobaya.log import LoggedError
        from cobaya.model import get_model

        self.info["likelihood"][self.name]["form"] = "gaussian"  # the cheapest; unused here
        try:
            model = get_model(self.info)
        except LoggedError as error:
            raise EclipseError(str(error)) from None
        found: Analysis = model.likelihood[self.name]._analysis
        found.options = self.options
        return found


def read_input(args: argparse.Namespace) -> Input:
    path = args.input
    info = read_cobaya_input(path)
    blocks = info.get("likelihood") if isinstance(info, dict) else None
    kinds = {
        name: str((block or {}).get("class") or name).rpartition(".")[2]
        for name, block in (blocks.items() if isinstance(blocks, dict) else [])
        if isinstance(block or {}, dict)
    }
    ours = [name for name, kind in kinds.items() if kind in _CLASSES]
    chosen = [name for name in ours if args.likelihood in (None, name)]
    if not ours:
        raise EclipseError(
            f"{path} has no block cobaya_eclipse.RLikelihood or cobaya_eclipse.ClLikelihood "
            "under `likelihood`. Add one."
        )
    if len(chosen) != 1:
        raise EclipseError(f"{path} has the blocks {', '.join(ours)}. Pick one with --likelihood.")
    block = info["likelihood"][chosen[0]] or {}
    options = Options({key: value for key, value in block.items() if key not in NOT_DATA})
    return Input(path, info, chosen[0], kinds[chosen[0]] == "RLikelihood", options)


def needs_data(given: Input, command: str) -> None:
    if given.options.product is not None:
        raise EclipseError(f"{command} needs the instrument, which a product lacks. Give `map`.")


def simulated_sky(analysis: Analysis, args: argparse.Namespace) -> np.ndarray:
    """The spectrum that --r and --lmax-sky ask for."""
    lmax, top = args.lmax_sky or len(analysis.start) - 1, 4 * analysis.observation.nside
    if not analysis.selection.lmax <= lmax <= top:
        raise EclipseError(f"--lmax-sky must be from lmax = {analysis.selection.lmax} to {top}.")
    return analysis.sky(lmax) if args.r is None else analysis.templates.at(args.r, lmax)
