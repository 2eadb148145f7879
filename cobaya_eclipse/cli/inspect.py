"""`cobaya-eclipse inspect`."""

import argparse

from .. import plots
from ..commands.inspect import inspect
from ..files.storage.atomic import check_outputs
from ..options.options import Options
from .inputs import read_input


def run(args: argparse.Namespace) -> None:
    given = read_input(args)
    check_outputs([args.out], given.files)
    found = inspect(Options.of(given.keywords))
    for where, facts in found.notes.facts.items():
        print(where)
        for what, (value, why) in facts.items():
            print(f"  {what + ':':15} {value} ({why})")
    plots.save(plots.inspection(found, given.path.name), args.out)
    print(f"\nPlot: {args.out}")
