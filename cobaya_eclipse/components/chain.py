"""The file in which a chain keeps its likelihood."""

import re
import sys
from dataclasses import dataclass
from pathlib import Path
from types import FrameType

from cobaya.model import Model
from cobaya.output import Output

from ..errors import EclipseError
from ..files.storage.cache import Cache
from ..options.options import Options
from ..pipeline import stored
from ..pipeline.ready import Ready
from ..runtime.progress import log
from ..runtime.team import Team


def _running_output() -> Output | None:
    """The output of the `cobaya.run` whose own model is being built, if it writes files.

    Cobaya hands a component no output, so it is taken from the frame that builds the model. A model
    that a program or a refresh builds for itself has none.
    """
    frame: FrameType | None = sys._getframe()
    while frame and not (
        frame.f_code.co_name == "__init__" and isinstance(frame.f_locals.get("self"), Model)
    ):
        frame = frame.f_back
    caller = frame.f_back if frame else None
    if not caller or caller.f_globals.get("__name__") != "cobaya.run":
        return None
    return next((one for one in caller.f_locals.values() if isinstance(one, Output) and one), None)


@dataclass(frozen=True)
class ChainFile:
    """PREFIX.BLOCK.likelihood.npz. Every method is collective."""

    path: Path
    resuming: bool
    options: Options
    class_name: str
    team: Team

    @classmethod
    def of(cls, block: str, options: Options, class_name: str, team: Team) -> "ChainFile | None":
        output = _running_output()
        if output is None:
            return None
        name = re.sub(r"[^\w.-]", "_", block.removeprefix("cobaya_eclipse."))
        path = Path(output.file_updated.removesuffix("updated.yaml") + f"{name}.likelihood.npz")
        return cls(path, team.gather(bool(output.is_resuming()))[0], options, class_name, team)

    def warn_of_rebuilding(self, problem: str) -> None:
        log.warning(
            "The chain's stored likelihood %s %s. It is built again from the inputs.",
            self.path,
            problem,
        )

    def load(self, expected: bool) -> tuple[Ready, list[str]] | None:
        """The likelihood and the warnings of a chain that is resumed, if it has them."""
        if not self.resuming:
            return None
        made_from = stored.identity(self.options, self.class_name)
        arrays = self.team.on_root(lambda: stored.read(self.path, made_from))
        if isinstance(arrays, str):
            if expected or arrays != "is missing":
                self.warn_of_rebuilding(arrays)
            return None
        log.info("The chain goes on with its likelihood in %s.", self.path)
        return stored.from_arrays(arrays, self.options, Cache.at(self.options.cache, self.team))

    def save(self, built: Ready, of_r: bool, warnings: list[str]) -> None:
        made_from = stored.identity(self.options, self.class_name)
        arrays = stored.to_arrays(built, of_r, warnings, made_from)
        try:
            self.team.on_root(lambda: stored.write(self.path, arrays))
        except EclipseError as error:
            log.warning("%s The chain will have to build its likelihood again to resume.", error)
