"""`cobaya-eclipse estimate`."""

import argparse

from ..files.archive import write_archive
from ..files.atomic import check_outputs, drafts
from ..files.bandpower_files import write_sacc, write_text
from ..jobs.estimate import result_of
from ..runtime.progress import log
from .inputs import read_input


def run(args: argparse.Namespace) -> None:
    team, stem = args.team, args.out.name.removesuffix(".npz")
    outputs = [args.out, *(args.out.with_name(stem + end) for end in (".txt", ".sacc.fits"))]
    with team.agreed():
        given = read_input(args)
    team.on_root(lambda: check_outputs(outputs, given.files))
    result = result_of(given.job(team), given.model(team))
    if len(result["dl"]) > 1:
        outputs.pop()  # SACC holds one data vector

    def write() -> None:
        with drafts(*outputs) as paths:
            for writer, path in zip((write_archive, write_text, write_sacc), paths, strict=False):
                writer(path, result)

    team.on_root(write)
    log.info("Wrote %s.", ", ".join(map(str, outputs)))
