"""Time and memory against the number of MPI ranks, and the cost model's projections."""

import json
import os
import resource
import subprocess
import sys
import time

import numpy as np
from common import drawn, experiment, job_of, parser
from threadpoolctl import threadpool_limits

from cobaya_eclipse import plan
from cobaya_eclipse.engine.dense.estimator import Engine, measure
from cobaya_eclipse.pipeline.resources.budget import flop_rate
from cobaya_eclipse.pipeline.resources.machine import Machine
from cobaya_eclipse.runtime.team import world


def worker(masks) -> None:
    team, options = world(), experiment(masks, "space", 32)
    job, machine = job_of(drawn(options, 1)), Machine(team)
    engine = Engine(job.maps.whole.given[0], 64, backend=machine.backend)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    team.gather(None)
    start = time.perf_counter()
    with machine.working():
        measure([engine], job.maps.whole.data.maps, job.start)
    seconds = time.perf_counter() - start
    peak = max(team.gather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss))
    blocks = machine.backend.matrix(engine.modes.size).blocks
    arrays = {
        id(a): a.nbytes
        for a in (b.values if b.values.base is None else b.values.base for b in blocks)
    }
    matrix = max(team.gather(sum(arrays.values())))
    if team.rank == 0:
        print(json.dumps([seconds, matrix / 1e9, peak * 1024 / 1e9, (peak - before) * 1024 / 1e9]))


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--worker", action="store_true", help="one rank of a measurement")
    args = arguments.parse_args()
    if args.worker:
        return worker(args.masks)
    options = experiment(args.masks, "space", 32)
    with threadpool_limits(1):
        single = flop_rate()
    print(f"Matrix product: {single / 1e9:.1f} GFlop/s on one core")
    print("| ranks | seconds | model | matrix GB | peak GB | of it the engine | model GB |")
    for ranks in (1, 2, 3, 4):
        launcher = [
            "mpirun",
            "--oversubscribe",
            "--bind-to",
            "none",
            "--mca",
            "btl",
            "self,vader",
            "-n",
            str(ranks),
        ]
        launcher += ["--allow-run-as-root"] * (os.geteuid() == 0)
        command = launcher * (ranks > 1) + [sys.executable, *sys.argv, "--worker"]
        environment = os.environ | ({"OMP_NUM_THREADS": "1"} if ranks > 1 else {})
        seconds, *sizes = json.loads(
            subprocess.check_output(command, env=environment).splitlines()[-1]
        )
        model = plan(**options, ranks=ranks)
        print(
            f"| {ranks} | {seconds:.1f} | {model.seconds:.1f} |",
            *(f"{gb:.3f} |" for gb in (*sizes, model.memory_gb)),
            flush=True,
        )

    wide = 1.0 * (np.abs(np.linspace(-1, 1, 12 * 64**2)) > 0.2)
    for name, options in {
        "Nside 64, lmax 191, TEB, 80% of the sky": experiment(
            None, "space", 64, "TEB", mask=wide, lmax=191, lmax_signal=191
        ),
        "Nside 128, lmax 256, EB, space": experiment(None, "space", 128),
        "Nside 128, lmax 256, TEB, space": experiment(None, "space", 128, "TEB"),
    }.items():
        found = plan(**options, ranks=144)
        print(
            f"{name}: order {found.orders[0]:,}, at least {found.fewest_ranks} ranks; on 144: "
            f"{found.seconds / 60:.0f} min, {found.seconds * 144 / 3600:.0f} core-hours, "
            f"{found.memory_gb:.1f} GB each"
        )


if __name__ == "__main__":
    main()
