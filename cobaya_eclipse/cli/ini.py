"""`cobaya-eclipse ini`."""

import argparse

from ..commands.ini import run_configuration


def run(args: argparse.Namespace) -> None:
    run_configuration(args.case, args.program.upper(), args.out, args.team)
