"""`cobaya-eclipse prepare`."""

import argparse

from ..commands.prepare import prepare
from ..files.storage.atomic import check_outputs
from .inputs import read_input


def run(args: argparse.Namespace) -> None:
    given, folder = read_input(args), args.out
    check_outputs([folder / "likelihood.yaml"], [given.path])
    flags = {"new_fwhm_arcmin": args.fwhm_arcmin, "inpainted": args.inpainted, "seed": args.seed}
    prepare(nside=args.nside, out=folder, **flags, **given.block)
    print(f"Wrote {folder}. Use it in a Cobaya input beside that folder as")
    print(f"  likelihood:\n    cobaya_eclipse.RLikelihood: !defaults [{folder.name}/likelihood]")
