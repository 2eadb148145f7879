"""Sharing solves among threads and ranks, and keeping each so that a killed job goes on."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import Any

from threadpoolctl import threadpool_limits

from ...engine.iterative.probes import Result
from ...files.storage.cache import Cache, digest
from ...runtime import threads
from ...runtime.progress import log, stage
from ...runtime.team import SOLO


@dataclass(frozen=True)
class Solves:
    """`probes` holds those of this process, which serve other data under the same fiducial."""

    cache: Cache
    probes: dict[str, Result] = field(default_factory=dict)

    def run(
        self, common: str, data: str, title: str, tasks: dict[Any, Callable[[int], Result]]
    ) -> list[Result]:
        """Collective. `common` and `data` are hashes; data that have none are not stored."""
        team, alone = self.cache.team, replace(self.cache, team=SOLO)
        folder = alone.folder and alone.folder / "solves"
        mine, reused = list(tasks)[team.rank :: team.size], []
        workers = min(threads.count(), max(len(mine), 1))
        each = threads.count() // workers

        def do(name: Any) -> Result:
            of_sky = name[0] == "sky"
            key = digest(common, name, data * of_sky)
            store = replace(alone, folder=folder if data or not of_sky else None)
            reused.append(name)

            def compute() -> Result:
                reused.remove(name)
                return tasks[name](each)

            found = self.probes.get(key) or store.fetch("solve", lambda: key, compute, quiet=True)
            if not of_sky:
                self.probes[key] = found
            return found

        with stage(title, len(mine)) as advance, team.agreed(), threadpool_limits(1, "blas"):
            pool, done = ThreadPoolExecutor(workers), []
            try:
                for result in pool.map(do, mine):
                    done.append(result)
                    advance(1)
            finally:  # an error or an interrupt waits for no further solve
                pool.shutdown(cancel_futures=True)
        if reused:
            log.info(
                "%s: %d of %d were done before, and are reused.", title, len(reused), len(mine)
            )
        parts = team.gather(done)
        return [parts[i % team.size][i // team.size] for i in range(len(tasks))]
