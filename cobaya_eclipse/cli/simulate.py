"""`cobaya-eclipse simulate`."""

import argparse

from ..commands.simulate import simulate
from ..files.storage.atomic import check_outputs
from ..runtime.progress import log
from .inputs import read_input


def run(args: argparse.Namespace) -> None:
    given = read_input(args)
    outputs = [path for path in (args.out, args.out2) if path]
    check_outputs(outputs, given.files)
    flags = {name: getattr(args, name) for name in ("skies", "seed", "r", "lmax_sky", "nside")}
    simulate(**flags, **given.keywords).write(*outputs)
    log.info(
        "Wrote %d simulated skies to %s.",
        args.skies,
        " and ".join(map(str, outputs)) + ", numbered by channel" * bool(given.options.channels),
    )
