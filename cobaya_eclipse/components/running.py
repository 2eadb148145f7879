"""The chain that Cobaya is writing in this process, as its files show it.

Cobaya hands a likelihood no `output`. But while it runs, it holds the file PREFIX.input.yaml.locked
open, and it keeps its record of the input in PREFIX.updated.yaml. That record is rewritten after
Cobaya has asked each class for its defaults, and before it builds the model. So `current_run` is
first called with the defaults, when the record is still that of the last run.
"""

import os
import re
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

import psutil
from cobaya.output import OutputReadOnly
from cobaya.sampler import get_sampler_name_and_class
from cobaya.tools import find_with_regexp
from cobaya.yaml import InputSyntaxError, yaml_load_file

_LOCK = re.compile(r"(.*[./\\])input\.yaml\.locked")
_POST = re.compile(r"(.*)\.post\.[^/\\]*\.")


def _record(root: str) -> dict[str, Any]:
    try:
        return dict(yaml_load_file(root + "updated.yaml") or {})
    except (OSError, InputSyntaxError):
        return {}


@dataclass(frozen=True)
class Run:
    """One `cobaya-run` that has an `output`.

    Attributes
    ----------
    root
        How the names of its files begin: with the prefix and a dot, or with a folder alone.
    earlier
        The input as the last run recorded it. It is empty for a new prefix, and with --force.
    claimed
        The names of the blocks that its own model has built. A model that some component builds
        later for itself has no chain.
    """

    root: str
    earlier: dict[str, Any]
    claimed: set[str] = field(default_factory=set)

    @property
    def output(self) -> OutputReadOnly:
        return OutputReadOnly(self.root.removesuffix("."))

    def record(self) -> dict[str, Any]:
        """The input of this run. Post-processing records none before it has built its model."""
        found = _record(self.root)
        return {} if found.get("post") else found

    def resumed_files(self, record: dict[str, Any]) -> list[Path]:
        """Those from which the sampler goes on. Cobaya has deleted them, unless it resumes."""
        name, sampler = get_sampler_name_and_class(record["sampler"])
        output = self.output
        patterns = sampler.output_files_regexps(output, record["sampler"][name], minimal=True)
        return [
            Path(file)
            for pattern, folder in patterns
            for file in find_with_regexp(pattern, folder or output.folder)
        ]

    def post_processed(self) -> dict[str, Any]:
        """The recorded input of the chain that this run post-processes, if it does so beside it."""
        if not (found := _POST.fullmatch(self.root)) or self.record():
            return {}
        return _record(found[1] + "." * (not found[1].endswith(os.sep)))


@lru_cache(maxsize=1)
def _run_of(root: str, changed_at: int, inode: int) -> Run:
    """The other two values tell each run's lock from that of the run before."""
    return Run(root, _record(root))


def current_run() -> Run | None:
    """None if there is no `output`, and on every MPI rank but the first."""
    try:
        paths = (opened.path for opened in psutil.Process().open_files())
        locks = [(os.stat(path), found[1]) for path in paths if (found := _LOCK.fullmatch(path))]
    except (psutil.Error, OSError):
        return None
    if not locks:
        return None
    changed_at, inode, root = max((lock.st_mtime_ns, lock.st_ino, root) for lock, root in locks)
    return _run_of(root, changed_at, inode)


def current_sampler() -> str | None:
    """The name of the sampler of `current_run`, if there is such a run and it has one."""
    run = current_run()
    return next(iter(run.record().get("sampler") or []), None) if run else None
