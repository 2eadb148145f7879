"""Results on disk, under the hash of everything that they depend on."""

import hashlib
import logging
import os
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from ...errors import EclipseError
from ...runtime.progress import log
from ...runtime.team import SOLO, Team
from .archive import Arrays, read_archive, write_archive
from .atomic import drafts

# Part of every key. Change it when the same inputs come to give other numbers, so that a
# corrected result never meets an old one.
REVISION = (1, "0.1.0")


def digest(*parts: Any) -> str:
    """The SHA-256 of arrays, dataclasses, containers and plain values."""
    state = hashlib.sha256()
    for part in parts:
        if sparse.issparse(part):
            part = sparse.csr_array(part)
            part = (part.data, part.indices, part.indptr)
        elif is_dataclass(part):
            part = [getattr(part, field.name) for field in fields(part)]
        elif isinstance(part, dict):
            part = sorted(part.items())
        if isinstance(part, np.ndarray):
            state.update(f"{part.dtype}{part.shape}".encode())
            state.update(np.ascontiguousarray(part).ravel().data)
        else:
            text = digest(*part) if isinstance(part, list | tuple) else ascii(part)
            state.update(f"{len(text)}:{text}".encode())
    return state.hexdigest()


@dataclass(frozen=True)
class Cache:
    """Entries appear by an atomic rename, so any number of jobs may share a folder."""

    folder: Path | None
    team: Team = SOLO

    @classmethod
    def at(cls, option: bool | Path, team: Team = SOLO) -> "Cache":
        if isinstance(option, Path):
            return cls(option, team)
        home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
        return cls(Path(home, "cobaya_eclipse") if option else None, team)

    def _entry(self, kind: str, depends_on: Callable[[], Any]) -> tuple[Path | None, str]:
        if self.folder is None:
            return None, ""
        key = digest(kind, *REVISION, depends_on())
        return self.folder / f"{kind}-{key[:32]}.npz", key

    def holds(self, kind: str, depends_on: Callable[[], Any]) -> bool:
        """Whether this rank sees such an entry, which may yet prove damaged."""
        path = self._entry(kind, depends_on)[0]
        return bool(path and os.path.exists(path))

    def fetch(
        self,
        kind: str,
        depends_on: Callable[[], Any],
        compute: Callable[[], Arrays],
        everywhere: bool = False,
        suffices: Callable[[Arrays], bool] = bool,
        quiet: bool = False,
    ) -> Arrays:
        """The stored result, or a new one: from the first rank, or from all together.

        A stored result that lacks something, as `suffices` judges, is replaced.
        """
        team, (path, key) = self.team, self._entry(kind, depends_on)
        stored = team.on_root(lambda: _load(path, key, quiet))
        if stored is not None and suffices(stored):
            return stored
        arrays = compute() if everywhere else team.on_root(compute)
        team.on_root(lambda: _store(path, key, arrays))
        return arrays


def _load(path: Path | None, key: str, quiet: bool) -> Arrays | None:
    if path is None or not os.path.exists(path):
        return None
    try:
        arrays = read_archive(path, "cache")
        whole = [key, *sorted(set(arrays) - {"contents"})]
        if np.array_equal(arrays.pop("contents", []), whole):
            log.log(logging.DEBUG if quiet else logging.INFO, "Read %s from the cache.", path)
            return arrays
    except EclipseError:
        pass
    log.warning("The cache entry %s is damaged. Rebuilding it.", path)
    return None


def _store(path: Path | None, key: str, arrays: Arrays) -> None:
    if path is None:
        return
    try:
        with drafts(path) as (draft,):
            write_archive(draft, {**arrays, "contents": [key, *sorted(arrays)]})
    except EclipseError as error:
        log.warning("cache: %s The run goes on without caching.", error)
