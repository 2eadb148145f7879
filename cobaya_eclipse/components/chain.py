"""The chain that a likelihood is built for, and the file in which that chain keeps it."""

import re
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from types import FrameType
from typing import Any

import numpy as np
from cobaya.collection import SampleCollection
from cobaya.model import Model
from cobaya.output import Output

from ..compat.faults import HARMLESS, refusal
from ..compat.releases import Release
from ..errors import EclipseError
from ..files.storage.archive import Arrays
from ..files.storage.cache import Cache
from ..options.options import Options
from ..options.table import OPTIONS
from ..pipeline import stored
from ..pipeline.ready import Ready
from ..runtime.doubts import doubt
from ..runtime.progress import log
from ..runtime.team import Team

_RECORDED = {"version", "input_hash", "warnings", *OPTIONS} - {"cache"}
# How the warnings begin that no later run could draw again.
_OF_ITS_PAST = "This chain was begun with other"
# A stored likelihood that does not name its release is of this one.
_FIRST_TO_STORE = "0.3.0"
# A likelihood that is built again is held against the chain at so many of its later samples.
_COMPARED = 12
# It agrees with the chain if it moves the posterior by fewer sigma than this.
_AGREES = 0.05
# A chain's file keeps ln L to about this, so a smaller offset is its rounding.
_ROUNDING = 1e-3


def _variables_of(command: str, block: str) -> dict[str, Any]:
    """Those of Cobaya's `run` or `post`, if its own model is being built with this block.

    Cobaya hands a component no output, so that is taken from the frame that builds the model. A
    model that a program or a refresh builds for itself has no chain, and nor has a likelihood that
    another one wraps.
    """
    frame: FrameType | None = sys._getframe()
    while frame and not (
        frame.f_code.co_name == "__init__" and isinstance(frame.f_locals.get("self"), Model)
    ):
        frame = frame.f_back
    if not frame or not (caller := frame.f_back) or caller.f_code.co_name != command:
        return {}
    ours = block in frame.f_locals["self"].info()["likelihood"]
    return dict(caller.f_locals) if ours and caller.f_globals["__package__"] == "cobaya" else {}


def other_blocks_of_post(block: str) -> list[dict[str, Any]]:
    """This package's other blocks in a chain that is post-processed, which its model leaves out."""
    blocks = _variables_of("post", block).get("out_combined", {}).get("likelihood", {})
    others = (one for name, one in blocks.items() if name != block and isinstance(one, dict))
    return [one for one in others if "input_hash" in one]


def _file_name(block: str, blocks: list[str]) -> str:
    """A block's name as part of a file's. Blocks that would share one are numbered."""

    def plain(name: str) -> str:
        return re.sub(r"[^\w.-]", "_", name.removeprefix("cobaya_eclipse."))

    alike = sorted(name for name in blocks if plain(name).lower() == plain(block).lower())
    return plain(block) + f".{alike.index(block) + 1}" * (len(alike) > 1)


@dataclass(frozen=True)
class ChainFile:
    """PREFIX.BLOCK.likelihood.npz. Every method is collective.

    Attributes
    ----------
    earlier
        The block as the chain's last run recorded it, or None for a new chain.
    may_change
        Whether the user has passed --allow-changes.
    """

    output: Output
    path: Path
    earlier: dict[str, Any] | None
    may_change: bool
    options: Options
    class_name: str
    team: Team

    @classmethod
    def of(cls, block: str, options: Options, class_name: str, team: Team) -> "ChainFile | None":
        variables = _variables_of("run", block)
        output = next((one for one in variables.values() if isinstance(one, Output) and one), None)
        if output is None:
            return None

        def earlier() -> dict[str, Any] | None:
            if not output.is_resuming():
                return None
            blocks = (output.get_updated_info(use_cache=True) or {}).get("likelihood", {})
            return (
                {k: v for k, v in blocks[block].items() if k in _RECORDED}
                if block in blocks
                else None
            )

        name = _file_name(block, list(variables["updated_info"]["likelihood"]))
        path = Path(output.file_updated.removesuffix("updated.yaml") + f"{name}.likelihood.npz")
        may_change = bool(variables.get("allow_changes"))
        return cls(output, path, team.on_root(earlier), may_change, options, class_name, team)

    @cached_property
    def _arrays(self) -> Arrays | str:
        arrays = self.team.on_root(lambda: stored.read(self.path))
        return arrays if isinstance(arrays, str) else {"release": _FIRST_TO_STORE} | arrays

    @property
    def _files(self) -> list[str]:
        return [file for file in self.output.find_collections() if Path(file).stat().st_size]

    @cached_property
    def has_samples(self) -> bool:
        """Whether the chain is resumed past its start."""
        return self.earlier is not None and self.team.on_root(lambda: bool(self._files))

    def _differences(
        self, model: Model, block: str, loglike: Callable[[np.ndarray], float]
    ) -> np.ndarray:
        """ln L less that which the chain recorded, at some of its samples."""
        for file in self._files:
            collection = SampleCollection(model, self.output, load=True, file_name=file)
            if count := len(collection):
                rows = collection.data.iloc[
                    np.unique(np.linspace(count // 2, count - 1, _COMPARED, dtype=int))
                ]
                now = [loglike(point) for point in rows[model.prior.params].to_numpy(float)]
                return np.asarray(now + rows[f"chi2__{block}"].to_numpy(float) / 2)
        return np.zeros(1)

    def offset(
        self, model: Model, block: str, loglike: Callable[[np.ndarray], float], release: Release
    ) -> float:
        """By how much a likelihood that was built again lies above the chain's own.

        One that differs by more than that constant draws a warning, or is refused. A posterior that
        moves by x sigma changes ln L at its samples by x rms.
        """
        if not self.has_samples:
            return 0.0
        differences = self.team.on_root(lambda: self._differences(model, block, loglike))
        finite = np.isfinite(differences).all()
        shift = float(differences.std()) if finite else np.inf
        if shift > HARMLESS and not (self.may_change and finite):
            reason = f"the posterior of today's code differs from it by about {shift:.1g} sigma"
            raise refusal(reason, release.version)
        if shift > _AGREES:
            doubt(
                "This chain's likelihood was built again, and differs from that of its earlier "
                "samples by about %.1g sigma. Run it anew before you publish.",
                shift,
            )
        offset = float(differences.mean())
        return offset if abs(offset) > _ROUNDING else 0.0

    def version(self, stated: object) -> object:
        """The release that began the chain, or None for one that has no samples yet.

        Cobaya forgets it after --test and --allow-changes, and copies it to a chain that starts
        anew.
        """
        if self.earlier is None or not self.has_samples:
            return None
        if known := stated or self.earlier.get("version"):
            return known
        if isinstance(self._arrays, str):
            raise EclipseError(
                "This chain no longer records the release of cobaya-eclipse that began it, on "
                "which its likelihood depends. Add that to this block, as in version: 0.2.1, or "
                "start anew."
            )
        return str(self._arrays["release"])

    def changed(self, what: str) -> None:
        """Refuse to go on with another likelihood, or record it if the user allows it."""
        if not self.may_change:
            raise EclipseError(
                f"This chain was begun with other {what}, so it cannot go on. Restore them, or "
                "start anew with --force or another `output`."
            )
        doubt("This chain was begun with other %s, so its samples are of two likelihoods.", what)

    def _has_other_options(self, earlier: dict[str, Any]) -> bool:
        """Whether the last run recorded other options. With --allow-changes Cobaya does not ask."""
        now = self.options.record()
        for name in set(earlier) & set(OPTIONS):
            try:
                value = (
                    earlier[name] if earlier[name] is None else OPTIONS[name].check(earlier[name])
                )
            except (ValueError, EclipseError):  # an array, which a YAML file does not keep as one
                continue
            then = Options({name: OPTIONS[name].default if value is None else value}).record()
            if (then[name] or None) != (now[name] or None):
                return True
        return False

    def load(self, release: Release, input_hash: str) -> tuple[Ready, list[str]] | None:
        """The likelihood and the warnings of a chain that is resumed, if it has them."""
        if self.earlier is None:
            return None
        arrays = self._arrays
        if not isinstance(arrays, str) and arrays["release"] != release.version:
            arrays = "is of another chain"
        if isinstance(arrays, str):
            same = self.earlier.get("input_hash") in (None, input_hash)
            same = same and not (self.may_change and self._has_other_options(self.earlier))
            for text in self.earlier.get("warnings") or []:
                if self.has_samples and text.startswith(_OF_ITS_PAST):
                    doubt(text)
        else:
            spelt = (stored.identity(one, self.class_name) for one in self.options.spellings())
            same = str(arrays["made_from"]) in spelt
        if not same:
            self.changed("options or files")
            return None
        if isinstance(arrays, str):
            if release.stores_likelihood or arrays != "is missing":
                log.warning(
                    "The chain's stored likelihood %s %s. It is built again from the inputs.",
                    self.path,
                    arrays,
                )
            return None
        log.info("Read the chain's likelihood from %s.", self.path)
        loaded = stored.from_arrays(arrays, self.options, Cache.at(self.options.cache, self.team))
        release.check_stored(*loaded, self.options)
        return loaded

    def save(self, built: Ready, of_r: bool, warnings: list[str], release: Release) -> None:
        arrays = stored.to_arrays(built, of_r, warnings)
        made_from = stored.identity(self.options, self.class_name)
        arrays |= {"made_from": made_from, "release": release.version}
        try:
            self.team.on_root(lambda: stored.write(self.path, arrays))
        except EclipseError as error:
            log.warning("%s The chain will have to build its likelihood again to resume.", error)
