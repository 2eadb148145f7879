"""From a job to its likelihood, which stays one fixed function from there on."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..estimates.bandpowers import Bandpowers, bandpowers, invert, propose_bins, well_separated
from ..estimates.expansion import with_corrected_low_block
from ..estimates.products import Products
from ..forms.exact import Selected
from ..forms.hl import HamimecheLewis
from ..forms.hybrid import Hybrid
from ..forms.selection import Selection
from ..refresh.follow import Point
from ..runtime.doubts import doubt
from ..runtime.progress import log
from .choice import PIXEL_FORMS, varied_modes
from .fiducial import Placement, place_fiducials
from .job import Job
from .sources.dense import Measurement

# To ln L of every map: from a (multipoles, fields, fields) D_l, or from r.
OfSky = Callable[[np.ndarray], np.ndarray]
OfR = Callable[[float], np.ndarray]


@dataclass(frozen=True)
class Likelihood:
    """One form, for some skies of a job. Each function is built by calling its maker.

    `lmax` is the last multipole of a sky that it reads.
    """

    lmax: int
    skies: np.ndarray
    of_sky: Callable[[], OfSky]
    of_r: Callable[[], OfR]
    placement: Placement | None = None


def usable_bands(job: Job, products: Products) -> Bandpowers:
    """Estimates in the user's bins. With none, in bins that the mask supports."""
    binning = job.binning(products)
    weights, selection = job.options.bin_weights, job.selection
    if not well_separated(products, binning):
        edges = propose_bins(products, weights)
        if job.bins is None and edges:
            ends = {selection.low - 1, selection.high} - {1}
            near = (edges[0] - 1) / 2
            edges = [e for e in edges[:-1] if all(abs(e - end) > near for end in ends)]
            edges = sorted({*edges, *ends, products.lmax})
            log.warning("This mask blurs single multipoles together: using bins: %s.", edges)
            binning = job.binning(products, edges)
        elif invert(binning.matrix.T @ products.statistics.fisher @ binning.matrix) is not None:
            doubt(
                "These bins are narrower than the mask resolves, which makes form: hl "
                "unreliable. Try bins: %s, and run `cobaya-eclipse validate`.",
                edges,
            )
    return bandpowers(products, binning, weights)


def _from_bandpowers(job: Job, form: str, dl: np.ndarray) -> Likelihood:
    products, selection = job.products(dl), job.selection
    built: OfSky
    if form == "hl":
        built = HamimecheLewis(products, usable_bands(job, products), selection)
    else:
        built = job.gaussian(products)

    def of_r() -> OfR:
        scalar, tensor = job.sky.line(selection.lmax)
        return lambda r: built(scalar + r * tensor)

    return Likelihood(selection.lmax, np.arange(len(products.statistics.y)), lambda: built, of_r)


def _line(job: Job, selection: Selection, held: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    scalar, tensor = job.sky.line(selection.lmax)
    return selection.merge(scalar, held), selection.merge(tensor, 0 * held)


def exact_likelihood(
    job: Job, measurement: Measurement, selection: Selection, held: np.ndarray
) -> Likelihood:
    """ln L is 0 at `held`, and as a function of r alone at r = 0."""
    modes = varied_modes(selection)

    def of_sky() -> OfSky:
        deviance = measurement.exact_deviance(held, modes)
        return Selected(deviance, held, selection, deviance(held))

    def of_r() -> OfR:
        return measurement.exact_in_r(*_line(job, selection, held), modes)

    return Likelihood(selection.high, np.arange(measurement.data.count), of_sky, of_r)


def _from_expansion(
    job: Job, placement: Placement, selection: Selection, held: np.ndarray
) -> Likelihood:
    hybrid = Hybrid(
        placement.expansion if job.unshrunk else with_corrected_low_block(placement.expansion)
    )
    zero = np.zeros(len(placement.skies))
    return Likelihood(
        selection.high,
        placement.skies,
        lambda: Selected(hybrid, held, selection, zero),
        lambda: hybrid.in_r(*_line(job, selection, held)),
        placement,
    )


def _by_best_fit(placement: Placement) -> Iterator[tuple[Point | None, Placement]]:
    for point in dict.fromkeys(fit.point for fit in placement.fits):
        some = np.flatnonzero([fit.point == point for fit in placement.fits])
        fits = [placement.fits[i] for i in some]
        yield point, Placement(placement.skies[some], placement.expansion.of_maps(some), fits)


def likelihoods(job: Job, form: str, dl: np.ndarray) -> Iterator[Likelihood]:
    """The likelihood of each of a job's skies, in groups that share their fiducial.

    Parameters
    ----------
    form
        As `choice.choose` gives it.
    dl
        The fiducial. The pixel forms hold the spectra that are not selected at it. They move
        it where the data lie far off, and hold multipoles above `ell_range` at the best fit.
    """
    if form not in PIXEL_FORMS:
        yield _from_bandpowers(job, form, dl)
        return
    selection = job.selection.reaching(len(dl) - 1)
    capped = selection.high < selection.lmax
    if form == "exact" and not capped and job.measured(form).selected.data.count > 1:
        yield exact_likelihood(job, job.measured(form).selected, selection, dl)
        return
    for group in place_fiducials(job, dl, exact_part=form != "score"):
        for point, placement in _by_best_fit(group) if capped else [(None, group)]:
            held, above = dl.copy(), slice(selection.high + 1, None)
            best = (
                point.spectrum(job.sky, selection.lmax) if point else placement.expansion.fiducial
            )
            held[above] = best[above]
            if form != "exact":
                yield _from_expansion(job, placement, selection, held)
                continue
            measurement = job.measured(form).selected
            if len(placement.skies) < measurement.data.count:
                measurement = measurement.of(measurement.data.of_skies(placement.skies))
            found = exact_likelihood(job, measurement, selection, held)
            yield replace(found, skies=placement.skies, placement=placement)
