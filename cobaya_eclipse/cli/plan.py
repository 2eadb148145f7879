"""`cobaya-eclipse plan`."""

import argparse

from ..commands.plan import plan
from ..runtime.progress import duration
from .inputs import read_input


def run(args: argparse.Namespace) -> None:
    given, ranks = read_input(args), args.ranks
    found = plan(ranks=ranks, **given.keywords)
    each = f" on each of {ranks} ranks" if ranks > 1 else ""
    print(f"route:   {' + '.join(found.routes)}")
    print(f"order:   {' + '.join(f'{order:,}' for order in found.orders)}")
    print(
        f"size:    {found.maps} map(s), Nside {found.nside}, lmax {found.lmax}, lmax_signal "
        f"{found.lmax_signal}"
    )
    print(
        f"memory:  {found.memory_gb:.2f} GB{each} (this machine allows {found.available_gb:.1f} GB)"
    )
    command = "cobaya-run" if found.maps == 1 else "estimate"
    print(
        f"time:    {duration(found.seconds)} for {command}, on {found.cores} cores like this "
        "machine's"
    )
    if dense := found.estimate:
        print(
            f"estimate: with these bins, {duration(dense.seconds)} and {dense.memory_gb:.2f} "
            f"GB{each}, by the {' + '.join(dense.routes)} route"
        )
    if given.options.iterations:
        print(
            f"refresh: up to {given.options.iterations} further passes, each of nearly that length"
        )
    if 1 < ranks < (fewest := (found.estimate or found).fewest_ranks):
        print(f"limit:   ScaLAPACK's 32-bit indices need at least {fewest} ranks")
