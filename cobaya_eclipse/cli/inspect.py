"""`cobaya-eclipse inspect`."""

import argparse
from itertools import groupby
from typing import Any

from .. import plots
from ..commands.inspect import inspect
from ..files.storage.atomic import check_outputs
from ..options.options import Options
from .inputs import read_input


def _option_and_facts(item: tuple[str, object]) -> tuple[str, Any]:
    return item[0].rpartition(": ")[0] or item[0], item[1]


def run(args: argparse.Namespace) -> None:
    given = read_input(args)
    check_outputs([args.out], given.files)
    found = inspect(Options.of(given.keywords))
    for (_, facts), group in groupby(found.notes.facts.items(), _option_and_facts):
        where, *alike = (name for name, _ in group)
        print(where + f", and {len(alike)} more that are read alike" * bool(alike))
        for what, (value, why) in facts.items():
            print(f"  {what + ':':15} {value} ({why})")
    plots.save(plots.inspection(found, given.path.name), args.out)
    print(f"\nPlot: {args.out}")
