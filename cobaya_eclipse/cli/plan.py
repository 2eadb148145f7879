"""`cobaya-eclipse plan`."""

import argparse

from threadpoolctl import threadpool_limits

from ..analysis import Analysis
from ..engine import threads
from ..engine.scalapack import fewest_ranks
from ..resources import flop_rate, memory_limit
from .inputs import needs_data, read_input


def _duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.1f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def run(args: argparse.Namespace) -> None:
    given, ranks = read_input(args), args.ranks
    needs_data(given, "plan")
    analysis = Analysis(given.options, planned=True)
    maps = max(1, len(analysis.observation.skies[0]))
    plan = analysis.plan(maps)
    with threadpool_limits(1 if ranks > 1 else None):
        seconds, cores = plan.seconds(flop_rate(), ranks), threads.count() * ranks
    each = f" on each of {ranks} ranks" if ranks > 1 else ""
    print(f"route:   {' + '.join(cost.route for cost in plan.costs)}")
    print(f"order:   {' + '.join(f'{cost.order:,}' for cost in plan.costs)}")
    print(
        f"size:    {maps} map(s), lmax {analysis.selection.lmax}, "
        f"lmax_signal {len(analysis.start) - 1}"
    )
    print(
        f"memory:  {plan.memory(ranks) / 1e9:.2f} GB{each} "
        f"(this machine allows {memory_limit() / 1e9:.1f} GB)"
    )
    print(f"time:    {_duration(seconds)} for y and F, on {cores} cores like this machine's")
    if given.options.iterations:
        print(f"refresh: up to {given.options.iterations} further passes of that length")
    needed = fewest_ranks(max(cost.order for cost in plan.costs))
    if 1 < ranks < needed:
        print(f"limit:   ScaLAPACK's 32-bit indices need at least {needed} ranks")
