"""`cobaya-eclipse plan`."""

import argparse
import textwrap

from ..commands.plan import Costs, plan
from ..runtime.progress import duration
from .inputs import read_input


def _show(found: Costs, command: str, ranks: int) -> None:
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
    print(
        f"time:    {duration(found.seconds)} for {command}, on {found.cores} cores like this "
        "machine's"
    )
    if 1 < ranks < found.fewest_ranks:
        print(f"limit:   ScaLAPACK's 32-bit indices need at least {found.fewest_ranks} ranks")


def _show_steps(found: Costs) -> None:
    print("\nsteps:")
    for number, step in enumerate(found.steps, 1):
        cost = [duration(step["seconds"])] * bool(step["operations"])
        cost += [f"{step['bytes'] / 1e9:.2f} GB"] * bool(step["bytes"])
        settings = ", ".join(f"{k}: {_short(v)}" for k, v in step["settings"].items() if v)
        lines = [settings, step["reason"] and f"That is since {step['reason']}.", step["rule"]]
        print(f"{number:2d}. {step['name']}" + f" ({', '.join(cost)})" * bool(cost))
        for line in filter(None, lines):
            print(textwrap.fill(line, 96, initial_indent=" " * 4, subsequent_indent=" " * 4))


def _short(value: object) -> str:
    if isinstance(value, list) and len(value) > 4:
        return f"[{value[0]}, {value[1]}, ..., {value[-1]}]"
    return f"{value:.3g}" if isinstance(value, float) else str(value).replace("'", "")


def run(args: argparse.Namespace) -> None:
    given = read_input(args)
    found = plan(ranks=args.ranks, **given.keywords)
    _show(found, "cobaya-run" if found.maps == 1 else "estimate", args.ranks)
    if given.options.iterations:
        print(f"refresh: up to {given.options.iterations} further passes, of nearly that length")
    _show_steps(found)
    if found.estimate:
        print("\nestimate stays on a dense route.")
        _show(found.estimate, "estimate", args.ranks)
