"""`cobaya-eclipse estimate`."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

from ..commands.estimate import result_of
from ..commands.frequencies import frequency_spectra
from ..files.storage.archive import Arrays, write_archive
from ..files.storage.atomic import check_outputs, drafts
from ..files.storage.bandpower_files import write_frequency_sacc, write_sacc, write_text
from ..files.storage.foreground_files import write_cleaned, write_component
from ..pipeline.features import Feature
from ..runtime.progress import log
from .inputs import read_input


def _draw_foregrounds(path: Path, result: Arrays) -> None:
    from .. import plots

    plots.save(plots.foregrounds(result, "Cleaning"), path)


def run(args: argparse.Namespace) -> None:
    team, stem = args.team, args.out.name.removesuffix(".npz")

    def beside(end: str) -> Path:
        return Path(args.out.with_name(stem + end))

    writers: dict[Path, Callable[[Path, Arrays], None]]
    writers = {
        args.out: write_archive,
        beside(".txt"): write_text,
        beside(".sacc.fits"): write_sacc,
    }
    with team.agreed():
        given = read_input(args)
    asked = [args.frequency_spectra] if args.frequency_spectra else []
    team.on_root(lambda: check_outputs([*writers, *asked], given.files))
    job = given.job(Feature.ESTIMATE, *[Feature.FREQUENCY_SPECTRA] * len(asked), team=team)
    if cleaning := job.cleaning:
        writers |= {
            beside(".cleaned.fits"): write_cleaned,
            beside(".foregrounds.png"): _draw_foregrounds,
        }
        writers |= {
            beside(f".{n}.fits"): partial(write_component, n) for n in cleaning.model.components
        }
    team.on_root(lambda: check_outputs([*writers, *asked], given.files))
    result = result_of(job, given.model(team), given.theory(team))
    if len(result["dl"]) > 1:
        del writers[beside(".sacc.fits")]  # SACC holds one data vector
    if args.frequency_spectra:
        found = frequency_spectra(job, result["fiducial"])
        writers[args.frequency_spectra] = lambda path, _: write_frequency_sacc(path, found, result)

    def write() -> None:
        with drafts(*writers) as paths:
            for writer, path in zip(writers.values(), paths, strict=True):
                writer(path, result)

    team.on_root(write)
    log.info("Wrote %s.", ", ".join(map(str, writers)))
    if count := len(result["warnings"]):
        log.warning("%d warning(s) above cast doubt on this result, and are stored with it.", count)
