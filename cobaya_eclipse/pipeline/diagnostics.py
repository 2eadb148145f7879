"""What the log says of a fit: the best r, and warnings that the model misses the data."""

import numpy as np

from ..estimates.bandpowers import inflation_in_l, propose_bins
from ..estimates.expansion import Expansion, with_corrected_low_block
from ..estimates.misfit import CoupledPower
from ..estimates.products import Products
from ..forms.exact import Selected
from ..forms.gaussian import Gaussian
from ..forms.hybrid import Hybrid
from ..forms.posteriors import Posteriors
from ..forms.recipes import OfR
from ..forms.score import Score
from ..forms.selection import Selection
from ..refresh.follow import best_fits
from ..refresh.rules import fit_nuisance
from ..runtime.doubts import doubt
from ..runtime.progress import log
from ..sky.model import SkyModel
from .goodness import fits_by_multipole
from .job import Job
from .simulations import check_simulated_sky

# Of a file of many maps, this many are fitted for the chi2 check.
_MOST_FITTED = 25
# The inverse of F magnifies the errors of the iterative route's probes. They stay near the stated
# ones while the bands' coupling multiplies no variance by more than this.
_MOST_INFLATION_OF_PROBES = 1.6
# Beyond that, the bands are off by about so many sigma times the root of that factor.
_ERROR_OF_INFLATED = 0.25


def _change_at_best_fit(expansion: Expansion, sky: SkyModel) -> float:
    """Of chi2. Only r, tau's part and the sampled parameters vary, so that no noise is absorbed."""
    some = expansion.of_maps(np.arange(min(len(expansion.score), _MOST_FITTED)))
    score, fits = Score(some), best_fits(some, sky, ("reionisation", *sky.free))
    changes = [
        score.chi2_change(fit.point.spectrum(sky, some.lmax))[i] if fit.point else 0.0
        for i, fit in enumerate(fits)
    ]
    return float(np.median(changes))


def _check_chi2(expansion: Expansion, job: Job, scatter: float) -> None:
    """x^T C^-1 x should be close to the number of pixels, where the data put the model.

    `scatter` is that of ln chi2 among the user's simulations, whose noise need not be as stated.
    """
    dof, where = expansion.dof, ""
    ratios, margin = np.median(expansion.chi2, axis=1) / dof, max(5 * np.sqrt(2 / dof), 0.1)
    margin = max(margin, 5 * scatter)
    # A fiducial file that passes spares the call to CAMB, and simulations have judged the fiducial.
    refit = not (job.has_fiducial_file or job.plan.simulated) or np.abs(ratios - 1).max() > margin
    if refit and 1e-4 < ratios.min() <= ratios.max() < 1e4:
        change = _change_at_best_fit(expansion, job.sky) / dof
        # The score form gives that change only roughly.
        ratios, margin, where = ratios + change, margin + 0.1 * abs(change), " at the best fit"
    # A cleaning errs on the wide side, and has checked the noise by itself.
    wide = job.cleaned
    for name, ratio in zip(job.source.map_names, ratios, strict=False):
        if abs(np.log(abs(ratio)) if scatter else ratio - 1) < margin or (wide and 0.5 < ratio < 1):
            log.info("%s: chi2 / n = %.3f%s for n = %d.", name, ratio, where, dof)
            continue
        if not 1e-4 < abs(ratio) < 1e4:
            cause = "wrong units of the map or the noise (a factor 1000 gives 1e6)"
        elif ratio > 1:
            cause = "a noise level that is too low, a beam that is too wide, or foregrounds"
        else:
            cause = "a noise level that is too high, or a beam that is too narrow"
        doubt(
            "%s: chi2 / n = %.3g%s where 1 +- %.2g is expected, so the covariance does not "
            "describe this map. The likely cause is %s.",
            name,
            ratio,
            where,
            max(np.sqrt(2 / dof), scatter),
            cause,
        )


def check_fit(job: Job, products: Products, expansion: Expansion, of_r: bool, cut: bool) -> None:
    """Collective. Hold the simulations, pixels, multipoles and splits against the model.

    Parameters
    ----------
    expansion
        The one that the likelihood uses, about the products' fiducial.
    of_r
        Whether the likelihood's model is the job's own, and not a theory's.
    cut
        Whether the multipoles below `ell_range` were projected out of the products.
    """
    check_simulated_sky(job, products)
    _check_chi2(expansion, job, products.chi2_scatter)
    power, marginalised = CoupledPower.of(products, expansion), not cut
    if not cut and expansion.lmin > 2 and not expansion.tail:  # as a saved product has it
        power, marginalised = CoupledPower.of_expansion(expansion, job.plan.cross), False
    sound = fits_by_multipole(job, power, of_r, bool(products.errors), marginalised)
    # What `ell_range` cuts may well differ between splits, so then only a failed fit accuses them.
    if job.plan.cross and (job.selection.low == 2 or not sound):
        job.source.check_splits(products.fiducial)


def check_bins(job: Job, products: Products) -> None:
    """Warn of the user's bins, if they are too narrow for an F that comes from probes."""
    if job.options.bins is None or not products.errors.get("amplitude"):
        return
    factor = inflation_in_l(products, job.binning(products))
    if not _MOST_INFLATION_OF_PROBES < factor < np.inf:  # a singular F is refused elsewhere
        return
    edges = propose_bins(
        products,
        job.options.bin_weights,
        lambda *own: inflation_in_l(*own) <= _MOST_INFLATION_OF_PROBES,
    )
    doubt(
        "bins: on this mask, these are narrower than the iterative route resolves. Their coupling "
        "multiplies a variance by %.3g, so bandpowers can be off by %.1g sigma or more, and their "
        "errors are unreliable. Set %s, or measure the maps on a dense route.",
        factor,
        _ERROR_OF_INFLATED * factor**0.5,
        f"bins: {edges}" if edges else "wider ones",
    )


def report_r(
    expansion: Expansion, sky: SkyModel, selection: Selection, loglike: OfR | None = None
) -> None:
    """Log the r of greatest likelihood, and half the central 68% of its posterior.

    `loglike` is the form in use, where that is a pixel form of r alone.
    """
    nuisance: dict[str, float] = {}
    if loglike is None:
        hybrid, held, top = (
            Hybrid(with_corrected_low_block(expansion)),
            expansion.fiducial,
            expansion.lmax,
        )
        selection = selection.reaching(top)
        form = Selected(hybrid, held, selection, np.zeros(1))
        nuisance = fit_nuisance(lambda dl: -2 * float(form(dl)[0]), sky, top, sky.nearest_r(held))
        loglike = hybrid.in_r(*selection.merge_line(*sky.line(top, **nuisance), held))
    posterior = Posteriors.of(loglike, 1e-3)
    grid = np.linspace(0, posterior.quantile(0.9)[0], 1500)
    best = grid[np.argmax([loglike(r)[0] for r in grid])]
    others = "".join(f", with {name} at its best fit of {v:.4g}" for name, v in nuisance.items())
    log.info("Best fit: r-hat = %.3g, Delta r = %.3g%s.", best, posterior.width()[0], others)


def check_fiducial(form: Gaussian, products: Products, tensor: np.ndarray | None) -> None:
    """The Gaussian form has the fiducial's errors, which are wrong if the sky differs."""
    fiducial, fields = products.fiducial, products.fields
    slopes = {} if tensor is None else {"r": tensor}
    for i, field in enumerate(fields):
        slopes[f"the amplitude of {field * 2}"] = fiducial * np.diag(np.arange(len(fields)) == i)
    pulls = {}
    for name, slope in slopes.items():
        shift, error = form.amplitude(fiducial, slope)
        pulls[name] = abs(shift[0]) / error
    excess = -2 * form(fiducial)[0] / form.dof - 1
    # Low multipoles give chi2 long tails, hence the wider margin.
    pulls["the shape of the spectra"] = excess / np.sqrt(2 / form.dof) / 1.5
    worst = max(pulls, key=pulls.__getitem__)
    if pulls[worst] > 3:
        doubt(
            "The fiducial lies far from what the data prefer (%.1f sigma in %s), so the "
            "intervals of form: gaussian are wrong. Use form: auto, or set `iterations`.",
            pulls[worst],
            worst,
        )
