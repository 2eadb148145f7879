"""`cobaya-eclipse nulls`."""

import argparse

from .. import plots
from ..commands.nulls import nulls_of
from ..files.storage.atomic import check_outputs
from ..pipeline.features import Feature
from .inputs import read_input


def run(args: argparse.Namespace) -> None:
    given = read_input(args)
    check_outputs([args.out], given.files)
    found = nulls_of(given.job(Feature.NULLS))
    pairs = [" - ".join(null.names) for null in found]
    width = max(map(len, pairs))
    print(f"chi2 of {found[0].dl.shape[1]} bins a spectrum, and the probability to exceed it:")
    print(" " * width, *(f"{name:>16}" for name in found[0].chi2))
    for pair, null in zip(pairs, found, strict=True):
        print(
            f"{pair:{width}}",
            *(f"{null.chi2[n]:8.1f} {null.probability[n]:7.4f}" for n in null.chi2),
        )
    least, worst = min(
        (null.probability["all"], pair) for pair, null in zip(pairs, found, strict=True)
    )
    verdict = f"FAILS at 2%: {worst}" if least * len(found) < 0.02 else "passes at 2%"
    print(f"The least probability of {len(found)} pair(s) is {least:.2g}, which {verdict}.")
    plots.save(plots.nulls(found, given.path.name), args.out)
    print(f"\nPlot: {args.out}")
