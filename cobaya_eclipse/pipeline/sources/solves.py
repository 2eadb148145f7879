"""Sharing solves among threads and ranks, and keeping each so that a killed job goes on."""

from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from typing import Any

from threadpoolctl import threadpool_limits

from ...engine.iterative.probes import Result, Task
from ...files.storage.cache import Cache, digest
from ...runtime import threads
from ...runtime.progress import log, stage
from ...runtime.team import SOLO


def _shares(tasks: Mapping[Any, Task], ranks: int) -> list[list[Any]]:
    """The names of each rank's tasks. The longest go first, each to the rank that has least."""
    shares: list[list[Any]] = [[] for _ in range(ranks)]
    loads = [(0.0, 0)] * ranks
    for name in sorted(tasks, key=lambda name: -tasks[name].work):
        rank = loads.index(min(loads))
        shares[rank].append(name)
        loads[rank] = loads[rank][0] + tasks[name].work, len(shares[rank])
    return shares


@dataclass(frozen=True)
class Solves:
    """`probes` holds those of this process, which serve other data under the same fiducial."""

    cache: Cache
    probes: dict[str, Result] = field(default_factory=dict)

    def run(
        self,
        common: str,
        data: str,
        title: str,
        tasks: Mapping[Any, Task],
        set_up: Callable[[], object] = object,
    ) -> dict[Any, Result]:
        """Collective. `common` and `data` are hashes; data that have none are not stored."""
        if not tasks:
            return {}
        team, alone = self.cache.team, replace(self.cache, team=SOLO)
        folder, shares = alone.folder and alone.folder / "solves", _shares(tasks, team.size)
        mine = shares[team.rank]

        def entry(name: Any) -> tuple[Cache, str]:
            of_sky = name[0] == "sky"
            store = replace(alone, folder=folder if data or not of_sky else None)
            return store, digest(common, name, data * of_sky)

        def is_done(name: Any) -> bool:
            store, key = entry(name)
            return key in self.probes or store.holds("solve", lambda: key)

        new = {name: tasks[name].work for name in mine if not is_done(name)}
        if reused := len(mine) - len(new):
            log.info("%s: %d of %d were done before, and are reused.", title, reused, len(mine))
        workers = min(threads.count(), max(len(new), 1))
        each = threads.count() // workers

        def do(name: Any) -> Result:
            (store, key), compute = entry(name), partial(tasks[name].run, each)
            found = self.probes.get(key) or store.fetch("solve", lambda: key, compute, quiet=True)
            if name[0] != "sky":
                self.probes[key] = found
            return found

        with team.agreed():
            if new:
                set_up()
            with stage(title, sum(new.values())) as advance, threadpool_limits(1, "blas"):
                pool, done = ThreadPoolExecutor(workers), []
                try:
                    for name, result in zip(mine, pool.map(do, mine), strict=True):
                        done.append(result)
                        advance(new.get(name, 0))
                finally:  # an error or an interrupt waits for no further solve
                    pool.shutdown(cancel_futures=True)
        return dict(zip(chain(*shares), chain(*team.gather(done)), strict=True))
