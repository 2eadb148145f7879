"""Running a plan: from a job's options to its source of y and F."""

from dataclasses import replace

from ..files.notes import taking_notes
from ..observation.checks.footprint import Footprint
from ..observation.checks.simulations import check_simulations
from ..options.options import Options
from ..runtime.doubts import doubt
from ..runtime.progress import followed_by, log
from ..runtime.team import SOLO, Team
from .features import Feature
from .job import Job, sky_of
from .plan import Plan
from .planning import as_taken, make_plan
from .product import job_of_product
from .reading import as_given
from .setup import Setup
from .sources.measured import measured
from .steps.delens import with_measured_amplitude


def run(plan: Plan, setup: Setup) -> Job:
    """Collective. Take the user's maps through a plan, as far as the engine.

    y and F are not measured yet. That waits for the fiducial, which `ready` places for a
    likelihood, and `fiducial_of_bandpowers` for an estimate.
    """
    options, team = setup.options, setup.team
    with team.agreed():
        sky = sky_of(options, setup.camb, plan.selection.lmax)
    if plan.measurement.budget and not plan.iterative:
        setup.machine.require(plan.measurement.budget)

    for step in plan.preparation:
        setup = step.apply(setup)
    plan = as_taken(plan, setup)

    if plan.measurement.dense_red_noise:
        setup = setup.with_dense_red_noise
    plan.measurement.announce(setup)
    if not plan.iterative:
        setup.machine.announce()
    if plan.simulated:
        given = setup.delensing.before.dataset if setup.delensing else setup.dataset
        as_simulated = setup.cleaning.bands if setup.cleaning else given
        with followed_by(plan.measurement.seconds(setup)):
            team.on_root(lambda: check_simulations(as_simulated))
    source = measured(plan, setup, sky, setup.cache)
    if setup.delensing:
        source = with_measured_amplitude(source, sky)
        sky = replace(sky, delensed=source.setup.delensed)

    return Job(
        *(options, plan, sky, source, team),
        map_names=source.map_names,
        fiducial_r=None if options.fiducial else options.fiducial_r,
        footprint=Footprint.of(setup.dataset),
        cleaned=bool(setup.cleaning),
        cleaning=setup.cleaning,
    )


def open_job(options: Options, *commands: Feature, team: Team = SOLO) -> Job:
    """Collective. Read and check every input, make the plan and run it.

    `commands` say what the job is for, so that the rules can be held against that too.
    """
    with taking_notes() as notes:
        for text in options.map_warnings or []:
            doubt(text)
        if options.product:
            job = job_of_product(options, options.product, commands, team)
        else:
            given, features = as_given(options, commands, team)
            job = run(make_plan(given, features), given)
    for line in notes.summary():
        log.info("%s", line)
    return replace(job, notes=notes)
