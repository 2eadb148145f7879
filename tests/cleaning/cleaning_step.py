"""A job as far as its cleaning. The route that follows can cost more than the cleaning does."""

from typing import NamedTuple

from cobaya_eclipse.cleaning.cleaned import Cleaning
from cobaya_eclipse.files.notes import taking_notes
from cobaya_eclipse.options.options import Options
from cobaya_eclipse.pipeline.planning import make_plan
from cobaya_eclipse.pipeline.reading import as_given


class Cleaned(NamedTuple):
    cleaning: Cleaning
    warnings: list[str]


def cleaned(options):
    with taking_notes() as notes:
        setup, features = as_given(Options.of(options), [])
        for step in make_plan(setup, features).preparation:
            setup = step.apply(setup)
    return Cleaned(setup.cleaning, notes.doubts)
