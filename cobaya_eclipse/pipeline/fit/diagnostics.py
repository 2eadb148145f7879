"""The checks of a fit, which warn where the model or the fiducial misses the data."""

from dataclasses import dataclass, replace

import numpy as np

from ...estimates.bandpowers import inflation_in_l, propose_bins
from ...estimates.expansion import Expansion
from ...estimates.misfit import CoupledPower
from ...estimates.products import Products
from ...files.notes import taking_notes
from ...forms.gaussian import Gaussian
from ...forms.score import Score
from ...refresh.follow import best_fits, log_distance
from ...runtime.doubts import doubt
from ...runtime.progress import log, quiet_unless
from ...sky.model import SkyModel
from ...spectra import to_vector
from ..fiducial import fiducial_for
from ..job import Job
from ..simulations import check_simulated_sky
from .goodness import BestFit, Goodness, Judge, TheoryFit, goodness_of_fit

# Of a file of many maps, this many are fitted for the chi2 check. Their median is good to a
# quarter of the scatter of one.
_MOST_FITTED = 25
# The inverse of F magnifies the errors of the iterative route's probes. They stay near the stated
# ones while the bins' coupling multiplies no variance by more than this.
_MOST_INFLATION_OF_PROBES = 1.6
# Beyond that, the bandpowers are off by about so many sigma times the root of that factor.
_ERROR_OF_INFLATED = 0.25
# The data reject a fiducial that a fit beats by this in -2 ln L, which is 4 sigma. That matters if
# some error bar is then off by this |ln| of their ratio, or by half.
_REJECTING_GAIN, _WRONG_ERROR_BARS = 16.0, 0.4
# A fit with a lower probability than this is looked at more closely, which costs one sound job in
# twenty another inversion.
_POOR_FIT = 0.05
# A fiducial's BB counts as lensing plus tensors if those match it to this share. Its lensing then
# counts as another than the model's if that differs by more than this share, which lensing codes
# and the cosmologies that Planck allows do not, and if that would move r by this many sigma.
_SAME_SHAPE, _SAME_LENSING, _HARMLESS_SHIFT = 0.05, 0.1, 0.1


def _change_at_best_fit(expansion: Expansion, sky: SkyModel) -> float:
    """Of chi2. Only r, tau's part and the sampled parameters vary, so that no noise is absorbed."""
    some = expansion.of_maps(np.arange(min(len(expansion.score), _MOST_FITTED)))
    score, fits = Score(some), best_fits(some, sky, ("reionisation", *sky.free))
    changes = [
        score.chi2_change(fit.point.spectrum(sky, some.lmax))[i] if fit.point else 0.0
        for i, fit in enumerate(fits)
    ]
    return float(np.median(changes))


def _check_chi2(expansion: Expansion, job: Job, scatter: float, best: BestFit | None) -> None:
    """x^T C^-1 x should be close to the number of pixels, where the data put the model.

    `scatter` is that of ln chi2 among the user's simulations, whose noise need not be as stated.
    `best` is that of the user's model, if that fits the bandpowers.
    """
    dof, where = expansion.dof, ""
    ratios, margin = np.median(expansion.chi2, axis=1) / dof, max(5 * np.sqrt(2 / dof), 0.1)
    margin = max(margin, 5 * scatter)
    # A fiducial file that passes spares the call to CAMB, and simulations have judged the fiducial.
    refit = not (job.has_fiducial_file or job.plan.simulated) or np.abs(ratios - 1).max() > margin
    if refit and 1e-4 < ratios.min() <= ratios.max() < 1e4:
        changes = [_change_at_best_fit(expansion, job.sky) / dof]
        if best:
            changes.append(np.median(Score(expansion).chi2_change(best.dl)) / dof)
        possible = [step for step in changes if (ratios + step > 0).all()] or [0.0]
        change = min(possible, key=lambda step: np.abs(ratios + step - 1).max())
        # The score form gives that change only roughly.
        ratios, margin, where = ratios + change, margin + 0.1 * abs(change), " at the best fit"
    # A cleaning errs on the wide side, and has checked the noise by itself.
    wide = job.cleaned
    for name, ratio in zip(job.map_names, ratios, strict=False):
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


def _rejects_fiducial(expansion: Expansion, best: np.ndarray) -> bool:
    """Whether the data clearly prefer a sky whose error bars are not the fiducial's."""
    gain = -np.median(Score(expansion).deviance(best))
    return bool(gain > _REJECTING_GAIN and log_distance(expansion, best) > _WRONG_ERROR_BARS)


@dataclass(frozen=True)
class FitCheck:
    """All that it takes to judge the fit, once the best fit is known.

    Attributes
    ----------
    expansion
        The one that the likelihood uses, about the products' fiducial.
    of_r
        Whether the likelihood's model is the job's own, and not a theory's.
    cut
        Whether the multipoles below `ell_range` were projected out of the products.
    """

    job: Job
    products: Products
    expansion: Expansion
    of_r: bool
    cut: bool

    def _fit(self, best: BestFit | TheoryFit | None) -> Goodness:
        job, products, expansion = self.job, self.products, self.expansion
        power, marginalised = CoupledPower.of(products, expansion), not self.cut
        if not self.cut and expansion.lmin > 2 and not expansion.tail:  # as a saved product has it
            power, marginalised = CoupledPower.of_expansion(expansion, job.plan.cross), False
        judge = Judge(job, power, expansion, bool(products.errors), marginalised)
        found = goodness_of_fit(job, judge, products.fiducial, self.of_r, best)
        _check_chi2(expansion, job, products.chi2_scatter, found.best if found.sound else None)
        rejected = _rejects_fiducial(expansion, found.best.dl)
        return found._replace(fiducial_fits=found.fiducial_fits and not rejected)

    def near(self, best: BestFit) -> "FitCheck":
        """Collective. The same, but measured again at a best fit that looks poor from afar.

        Far from the fiducial the covariance of a sky is known only roughly. A product cannot be
        measured again, and the iterative route has placed its fiducial already.
        """
        job = self.job
        if job.plan.from_product or job.plan.iterative:
            return self
        dl = fiducial_for(job, self.products, best.dl)
        if dl is self.products.fiducial:
            return self
        if not self._is_poor(best, _POOR_FIT):
            return self
        products = (job.source.selected_products if self.cut else job.source.products)(dl)
        job.source.release()
        near = replace(self, products=products, expansion=products.expanded())
        # A fit that fails there too has been led astray, and the first fiducial shows better where.
        return self if near._is_poor(best, 0) else near

    def _is_poor(self, best: BestFit, probability: float) -> bool:
        """Collective. Whether a fit would draw a warning, or has less than this probability."""
        with taking_notes() as notes, quiet_unless(False):
            chi2 = self._fit(best).misfit.chi2(best.dl, best.fitted)
        return self.job.team.gather(bool(notes.doubts) or chi2.probability < probability)[0]

    def judge(self, best: BestFit | TheoryFit | None = None) -> Goodness:
        """Collective. Hold the simulations, multipoles, pixels and splits against the model.

        `best` is as `goodness_of_fit` takes it.
        """
        job = self.job
        check_simulated_sky(job, self.products)
        found = self._fit(best)
        # What `ell_range` cuts may well differ between splits, so then only a failed fit accuses
        # them. A product repeats the warnings that its splits drew.
        suspect = job.selection.low == 2 or not found.sound
        if job.plan.cross and suspect and not job.plan.from_product:
            job.maps.check_splits(self.products.fiducial)
        return found


def check_error_bars(job: Job, goodness: Goodness) -> None:
    """Warn of a fiducial that the data contradict, since the bandpowers' errors are its own."""
    if goodness.fiducial_fits or not goodness.sound:
        return
    r = job.sky.nearest_r(goodness.best.dl) if "BB" in job.selection.spectra else None
    doubt(
        "The data contradict the fiducial%s, so the error bars, which are the fiducial's, are "
        "wrong. Leave out `fiducial` and `fiducial_r` to let it follow the data, or set "
        "`iterations`.",
        "" if r is None else f" (their B modes are like r = {r:.2g})",
    )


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


def check_lensing_of_fiducial(job: Job, expansion: Expansion) -> None:
    """A fiducial file only weights the data, so its own lensing does not enter the model of r."""
    sky, top = job.sky, expansion.lmax
    if not job.has_fiducial_file or "BB" not in job.selection.spectra or "A_lens" in sky.free:
        return
    scalar, tensor = sky.line(top)
    lensing = sky.line(top, A_lens=1)[0] - sky.line(top, A_lens=0)[0]
    given, assumed = job.start[2 : top + 1, -1, -1], scalar[2:, -1, -1]
    shapes = np.column_stack([lensing[2:, -1, -1], tensor[2:, -1, -1]])
    scale = np.maximum(given, shapes[:, 0])
    change = np.linalg.lstsq(shapes / scale[:, None], (given - assumed) / scale, rcond=None)[0]
    alike = (np.abs(given - assumed - shapes @ change) < _SAME_SHAPE * scale).all()
    selected = job.selection.reaching(top).mask
    of_lensing, of_r = (to_vector((d * selected)[2:], expansion.fields) for d in (lensing, tensor))
    response = expansion.fisher @ of_r
    shift = abs(change[0] * of_lensing @ response) / np.sqrt(abs(of_r @ response))
    if alike and abs(change[0]) > _SAME_LENSING and shift > _HARMLESS_SHIFT:
        used = sky.fixed.get("A_lens", 1.0)
        doubt(
            "The fiducial has %.2f of CAMB's lensing B modes, and the model of r has %.2f. A "
            "fiducial only weights the data, so if it describes them, r is off by %.2g sigma. Then "
            "set nuisance: {A_lens: %.2f}, or sample A_lens.",
            *(used + change[0], used, shift, used + change[0]),
        )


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
