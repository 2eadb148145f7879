"""The user's simulations of a job: what they are taken to hold, and whether they do."""

from dataclasses import replace

from ..estimates.binning import upper_edges
from ..estimates.products import Products
from ..estimates.simulated_sky import SimulatedSky
from ..observation.skies import KINDS
from ..runtime.doubts import doubt
from ..sky.model import observed
from .bins import Bins, at_least_resolved
from .features import Feature
from .job import Job


def _sky_in(job: Job, products: Products, bins: Bins) -> SimulatedSky:
    selection, first = job.selection, job.maps.setup.dataset.maps[0]
    edges = upper_edges(bins, selection.high)
    labels = {
        kind: f"The channels' {kind}" if job.options.channels else first.label(kind)
        for kind in KINDS[1:3]
    }
    return SimulatedSky(products, selection.low, edges[edges >= selection.low].tolist(), labels)


def with_residual_placed(job: Job) -> Job:
    """Collective. Simulations get the spectrum of `residual` added, unless they hold it already.

    With a fiducial file they are taken to hold that file's sky, and nothing is added.
    """
    features, sky, top = job.plan.features, job.sky, job.plan.lmax_signal
    if Feature.SIMULATIONS not in features or job.plan.from_product or not job.options.residual:
        return job
    residual = observed(0 * job.start, residual=sky.foreground(top), **sky.fixed)
    if not residual.any():
        return job
    stated, simulated = job.options.residual.get("in_simulations"), job.source.selected_products
    held = (
        stated
        or job.team.gather(_sky_in(job, simulated(job.start), job.plan.bins).hold(residual))[0]
    )
    if held and (stated is False or job.has_fiducial_file):
        doubt(
            "The simulations seem to hold the spectrum of `residual`, so it counts twice and r is "
            "too low. %s.",
            "Add it to the `fiducial` file" if job.has_fiducial_file else "Check in_simulations",
        )
        held = False
    elif stated is None and not job.has_fiducial_file:
        doubt(
            "`residual` does not say whether the simulations hold it, and a wrong guess would bias "
            "r. They seem %s. Add in_simulations: true or false to it.",
            "to, so it is not added to them" if held else "not to, so it is added to them",
        )
    if held:
        return replace(job, residual_is_simulated=True).with_nuisance(sky.fixed, sky.free)
    return job


def check_simulated_sky(job: Job, products: Products) -> None:
    """Collective. Hold the simulations' mean spectra against those that they are taken to have."""
    if not products.simulated:
        return
    selection = job.selection
    tensor = job.sky.line(selection.lmax)[1] if "BB" in selection.spectra else None
    leaks = Feature.TRANSFER in job.plan.features or Feature.PURE_SKIES in job.plan.features
    bins = job.plan.bins
    if products.errors.get("amplitude"):  # the probes' F times a sky holds only in wide sums
        bins = at_least_resolved(bins, job.maps.setup, selection)
    with job.team.agreed():
        sky = _sky_in(job, products, bins)
        if "pure_b" in products.simulated.means and Feature.OWN_PURE_SKIES not in job.plan.features:
            sky.check_pure_skies()
        sky.check(tensor, leaks)
