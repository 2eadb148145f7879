"""The chain that a likelihood is built for, and the file in which that chain keeps it."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from cobaya.collection import SampleCollection
from cobaya.model import Model

from .. import __version__
from ..compat import chains as old_chains
from ..errors import EclipseError
from ..files.storage.archive import Arrays
from ..files.storage.cache import Cache
from ..options.options import Options
from ..options.table import OPTIONS
from ..pipeline import stored
from ..pipeline.job import Job
from ..pipeline.ready import Ready
from ..runtime.doubts import doubt
from ..runtime.progress import log
from ..runtime.team import Team
from .running import current_run

_RECORDED = {"version", "input_hash", "input_params", "warnings", *OPTIONS} - {"cache"}
# How the warnings begin that no later run could draw again.
_OF_ITS_PAST = "This chain was begun with other"
# A likelihood that is built again is held against the chain at so many of its later samples. They
# give the shift of its posterior to a fifth.
_COMPARED = 12
# It agrees with the chain if it moves the posterior by fewer sigma than the first of these, which
# is about a chain's own error. Past the second, the samples of the two cannot be mixed.
_AGREES, _TOO_FAR = 0.05, 0.3
# A chain's file keeps ln L to about this, so a smaller offset is its rounding.
_ROUNDING = 1e-3


def other_blocks_of_post(block: str) -> list[dict[str, Any]]:
    """This package's other blocks in a chain that is post-processed, which its model leaves out."""
    run = current_run()
    blocks = run.post_processed().get("likelihood", {}) if run else {}
    others = (own for name, own in blocks.items() if name != block and isinstance(own, dict))
    return [own for own in others if "input_hash" in own]


def _file_name(block: str, blocks: list[str]) -> str:
    """A block's name as part of a file's. Blocks that would share one are numbered."""

    def plain(name: str) -> str:
        return re.sub(r"[^\w.-]", "_", name.removeprefix("cobaya_eclipse."))

    alike = sorted(name for name in blocks if plain(name).lower() == plain(block).lower())
    return plain(block) + f".{alike.index(block) + 1}" * (len(alike) > 1)


class _History(NamedTuple):
    """What a chain's files say of one block.

    Attributes
    ----------
    path
        That of its stored likelihood.
    earlier
        The block as the chain's last run recorded it, or None for a new chain.
    has_samples
        Whether the chain is resumed past its start.
    after_test
        Whether that last run was one with --test.
    """

    path: Path
    earlier: dict[str, Any] | None
    has_samples: bool
    after_test: bool

    @classmethod
    def of(cls, block: str) -> "_History | None":
        """None unless the block is of the model that Cobaya's run samples."""
        run = current_run()
        if not run or block in run.claimed:
            return None
        record = run.record()
        if block not in (blocks := list(record.get("likelihood") or {})):
            return None
        run.claimed.add(block)
        files, earlier = run.resumed_files(record), run.earlier.get("likelihood", {}).get(block)
        return cls(
            Path(f"{run.root}{_file_name(block, blocks)}.likelihood.npz"),
            {k: v for k, v in earlier.items() if k in _RECORDED} if files and earlier else None,
            bool(earlier) and any(file.stat().st_size for file in files),
            bool(run.earlier.get("test")),
        )


def _differences(model: Model, block: str, loglike: Callable[[np.ndarray], float]) -> np.ndarray:
    """ln L less that which the chain recorded, at some of its samples."""
    run = current_run()
    for file in run.output.find_collections() if run else []:
        if run and Path(file).stat().st_size:
            collection = SampleCollection(model, run.output, load=True, file_name=file)
            if count := len(collection):
                places = np.unique(np.linspace(count // 2, count - 1, _COMPARED, dtype=int))
                rows = collection.data.iloc[places]
                now = [loglike(point) for point in rows[model.prior.params].to_numpy(float)]
                return np.asarray(now + rows[f"chi2__{block}"].to_numpy(float) / 2)
    return np.zeros(1)


@dataclass
class ChainFile:
    """PREFIX.BLOCK.likelihood.npz. Every method is collective.

    Attributes
    ----------
    stated_version
        The block's `version`, which Cobaya copies from the last run's record when it compares the
        two inputs.
    may_change
        Whether the user has passed --allow-changes.
    has_changed
        Whether this run's input is known to differ from that which began the chain.
    """

    history: _History
    stated_version: object
    may_change: bool
    options: Options
    class_name: str
    team: Team
    has_changed: bool = False

    @classmethod
    def of(
        cls, block: str, info: dict[str, Any], options: Options, class_name: str, team: Team
    ) -> "ChainFile | None":
        """`info` is the block as Cobaya gives it. It has no `version` if nothing was compared."""
        history = team.on_root(lambda: _History.of(block))
        if history is None:
            return None
        # Cobaya compares nothing under --allow-changes, and nor does it after a run with --test.
        may_change = "version" not in info and not history.after_test
        return cls(history, info.get("version"), may_change, options, class_name, team)

    @property
    def has_samples(self) -> bool:
        return self.history.has_samples

    @cached_property
    def _arrays(self) -> Arrays | str:
        return self.team.on_root(lambda: stored.read(self.history.path))

    @cached_property
    def release(self) -> str:
        """The release that began the chain.

        Cobaya forgets it after --test and --allow-changes, and copies it to a chain that starts
        anew.
        """
        if not (self.has_samples and self.history.earlier):
            return __version__
        if known := self.stated_version or self.history.earlier.get("version"):
            return str(known)
        if isinstance(self._arrays, str) or "release" not in self._arrays:
            raise EclipseError(
                "This chain no longer records the release of cobaya-eclipse that began it, on "
                "which its likelihood depends. Add that to this block, as in version: 0.2.1, or "
                "start anew."
            )
        return str(self._arrays["release"])

    def options_of_job(self) -> Options:
        """Those from which its likelihood is built, with what its release chose by itself."""
        parameters = (self.history.earlier or {}).get("input_params") or ["r"]
        only_r = self.class_name == "RLikelihood" and parameters == ["r"]
        release = self.release
        with self.team.agreed():
            return old_chains.options_of(release, self.options, only_r)

    def offset(
        self, model: Model, block: str, job: Job, loglike: Callable[[np.ndarray], float]
    ) -> float:
        """By how much a likelihood that was built again lies above the chain's own.

        One that differs by more than that constant draws a warning. It is refused if it differs by
        much, or if the chain's release is known to have been wrong. A posterior that moves by
        x sigma changes ln L at its samples by x rms.
        """
        if not self.has_samples:
            return 0.0
        differences = self.team.on_root(lambda: _differences(model, block, loglike))
        shift = float(differences.std()) if np.isfinite(differences).all() else np.inf
        if shift > _AGREES:
            marks = [self.class_name, *model.likelihood[block].input_params, *model.theory]
            marks += [feature.name.lower() for feature in job.plan.features]
            self._judge(shift, marks + ["residual"] * bool(job.sky.residual))
        offset = float(differences.mean())
        return offset if abs(offset) > _ROUNDING else 0.0

    def _judge(self, shift: float, marks: list[str]) -> None:
        """Refuse or warn, for a posterior that has moved by so many sigma."""
        faults = [] if self.has_changed else old_chains.faults_of(self.release, self.options, marks)
        sure = [fault for fault in faults if fault.sure]
        reasons = "; and ".join(fault.words for fault in sure or faults)
        reasons = reasons and f" In that release, {reasons}."
        if not sure and (shift < _TOO_FAR or (self.may_change and np.isfinite(shift))):
            doubt(
                "This chain's likelihood was built again, and differs from that of its earlier "
                "samples by about %.1g sigma. They are of release %s.%s Run it anew before you "
                "publish.",
                *(shift, self.release, reasons),
            )
            return
        raise EclipseError(
            f"This chain was begun by cobaya-eclipse {self.release}, and the posterior of today's "
            f"code differs from it by about {shift:.1g} sigma, so it cannot be resumed.{reasons} "
            "Start it anew, with --force or another `output`."
            + " To go on with a warning, give its input file with --allow-changes."
            * (not sure)
        )

    def changed(self, what: str) -> None:
        """Refuse to go on with another likelihood, or record it if the user allows it."""
        if not self.may_change:
            raise EclipseError(
                f"{_OF_ITS_PAST} {what}, so it cannot go on. Restore them, or start anew with "
                "--force or another `output`."
                + " The run after one with --test does not see --allow-changes, so give it again."
                * self.history.after_test
            )
        self.has_changed = True
        doubt("%s %s, so its samples are of two likelihoods.", _OF_ITS_PAST, what)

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

    def load(self, input_hash: str) -> tuple[Ready, list[str]] | None:
        """The likelihood and the warnings of a chain that is resumed, if it has them."""
        path, earlier = self.history.path, self.history.earlier
        if earlier is None:
            return None
        arrays = self._arrays
        if not isinstance(arrays, str) and arrays.get("release", self.release) != self.release:
            arrays = "is of another chain"
        if isinstance(arrays, str):
            same = earlier.get("input_hash") in (None, input_hash)
            same = same and not (self.may_change and self._has_other_options(earlier))
            for text in earlier.get("warnings") or []:
                if self.has_samples and text.startswith(_OF_ITS_PAST):
                    doubt(text)
        else:
            spelt = (stored.identity(own, self.class_name) for own in self.options.spellings())
            same = str(arrays["made_from"]) in spelt
        if not same:
            self.changed("options or files")
            return None
        if isinstance(arrays, str):
            if old_chains.stores_likelihood(self.release) or arrays != "is missing":
                log.warning(
                    "The chain's stored likelihood %s %s. It is built again from the inputs.",
                    *(path, arrays),
                )
            return None
        log.info("Read the chain's likelihood from %s.", path)
        built, warnings = stored.from_arrays(
            arrays, self.options, Cache.at(self.options.cache, self.team)
        )
        old_chains.check_stored(
            str(arrays.get("built_by", self.release)), built.recipe, built.scope.sky
        )
        return built, warnings

    def save(self, built: Ready, of_r: bool, warnings: list[str]) -> None:
        arrays = stored.to_arrays(built, of_r, warnings)
        made_from = stored.identity(self.options, self.class_name)
        arrays |= {"made_from": made_from, "release": self.release, "built_by": __version__}
        try:
            self.team.on_root(lambda: stored.write(self.history.path, arrays))
        except EclipseError as error:
            log.warning("%s The chain will have to build its likelihood again to resume.", error)
