"""`validate`: bias, scatter, coverage and goodness of fit, on skies like the user's own."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np

from ..cleaning.by_multipole.cmb_map import MultipoleCleaning
from ..cleaning.cleaned import Cleaning, clean
from ..delensing.uncovered import missed_maps
from ..engine.maps import Maps, summed
from ..errors import EclipseError
from ..estimates.bandpowers import Bandpowers, bandpowers, whitener
from ..estimates.binning import Binning
from ..estimates.products import Products
from ..files.storage.cache import Cache
from ..forms.posteriors import Posteriors
from ..forms.score import Score
from ..observation.dataset import Dataset
from ..observation.residuals import Residuals
from ..observation.simulate import simulated_data
from ..observation.skies import HELD_VALUES
from ..options import checks
from ..options.options import Options
from ..pipeline.bins import require_enough_simulations
from ..pipeline.choice import PIXEL_FORMS, choose
from ..pipeline.features import Feature
from ..pipeline.fiducial import ModelFitter, fiducial_for, refreshed
from ..pipeline.fit import diagnostics
from ..pipeline.fit.goodness import BestFit, TheoryFit
from ..pipeline.job import Job
from ..pipeline.likelihood import likelihoods, usable_binning
from ..pipeline.run import open_job
from ..pipeline.simulations import with_residual_placed
from ..pipeline.simulator import simulated
from ..pipeline.sources.measured import Measured
from ..pipeline.sources.measured import measured as measured_by
from ..pipeline.sources.vectors import Data, Simulations, with_sky
from ..runtime.progress import log, quiet_unless, stage
from ..sky.model import NEUTRAL, TAU_RANGE, SkyModel
from ..spectra import nearest_physical
from .simulate import check_draw, true_sky

# The nodes of ln L in tau, evenly in its logarithm. Each costs a value of the form for every sky.
_TAU_NODES = 25
# The default number of skies, which gives a coverage of 95% to 1%, and that where each must be
# cleaned, which gives a bias to 0.2 sigma.
_SKIES, _CLEANED_SKIES = 500, 30
# Skies that are measured one by one take seeds this far apart, which no user's seeds are.
_SEEDS_APART = 2**64


@dataclass(frozen=True)
class Recovery:
    """How one parameter comes out, under a flat prior and with all else known.

    Attributes
    ----------
    estimates, error
        For r, the paper's (skies,) r-hat and Delta r at the fiducial. For tau, the posteriors'
        medians and their median width.
    posteriors
        Gives each sky's `quantile(share)`, and `coverage(truth, level)` over all of them.
    """

    form: str
    truth: float
    estimates: np.ndarray
    error: float
    posteriors: Posteriors

    def coverage(self, level: float = 0.95) -> float:
        """The share of central intervals that hold the truth."""
        return self.posteriors.coverage(self.truth, level)


@dataclass(frozen=True)
class Validation:
    """What `validate` found.

    Attributes
    ----------
    title
        Says what the skies were drawn from.
    bands
        The simulations' bandpowers: `bands.dl` is (skies, bands) in uK^2, for `spectra`.
    pulls
        (skies, bands): (estimate - expectation) / error.
    chi2
        For "pixels" and for "bandpowers": the data's at their best fit, and the (skies,)
        simulations' at theirs.
    r, tau
        None where the parameter was not checked.
    """

    title: str
    spectra: list[str]
    bands: Bandpowers
    pulls: np.ndarray
    chi2: dict[str, tuple[float, np.ndarray]]
    r: Recovery | None
    tau: Recovery | None


@dataclass(frozen=True)
class Trial:
    """The skies to draw, and the likelihood to try: of the sky model's r, or of a theory's."""

    skies: int | None = None
    seed: int = 0
    r: float | None = None
    tau: float | None = None
    lmax_sky: int | None = None
    of_r: bool = True


def _at_tau(job: Job, tau: float) -> Job:
    """With the sky model at another tau."""
    checks.checked("tau", tau, checks.number(TAU_RANGE[0] + 0.01, TAU_RANGE[1] - 0.02))
    if "EE" not in job.selection.spectra:
        raise EclipseError("validate finds tau from EE. Add it to `fields` and `spectra`.")
    camb = job.sky.camb
    cosmology = {k: v for k, v in (camb.cosmology or {}).items() if k != "zrei"}
    if tau != job.sky.tau:
        camb = replace(camb, cosmology=cosmology | {"tau": tau})
    return replace(job, sky=replace(job.sky, camb=camb))


def _true_r(job: Job, fiducial: np.ndarray, trial: Trial) -> float | None:
    """The fiducial's own r, unless the trial gives one or the skies are not CAMB's."""
    if trial.r is not None or ("BB" not in job.selection.spectra and trial.tau is None):
        return trial.r
    r, setup = job.sky.nearest_r(fiducial), job.maps.setup
    on_line = np.allclose(fiducial, setup.as_fiducial(job.sky.at(r, len(fiducial) - 1)), 1e-6, 0)
    return r if on_line or trial.of_r or trial.tau is not None else None


def _recoveries(
    job: Job, fiducial: np.ndarray, r: float, tau: float | None
) -> tuple[Recovery, Recovery | None]:
    products, top, form = job.products(fiducial), len(fiducial) - 1, job.plan.form
    estimates, error = job.gaussian(products).amplitude(*job.sky.line(top))
    spectrum = None if tau is None else job.sky.in_tau(r, top)
    of_r, of_tau = [], []
    for likelihood in likelihoods(job, fiducial):
        of_r.append((likelihood.skies, Posteriors.of(likelihood.of_r(), r + min(error, 1.0))))
        if spectrum:
            loglike, nodes = likelihood.of_sky(), np.geomspace(*TAU_RANGE, _TAU_NODES)
            found = Posteriors.between(lambda t, f=loglike: f(spectrum(t)), nodes)  # type: ignore[misc]
            of_tau.append((likelihood.skies, found))
    check = Recovery(form, r, estimates, error, Posteriors.joined(of_r))
    if tau is None:
        return check, None
    taus = Posteriors.joined(of_tau)
    return check, Recovery(form, tau, taus.quantile(0.5), float(np.median(taus.width())), taus)


def _held_out(
    job: Job, simulations: Simulations, sky: np.ndarray, wanted: int
) -> tuple[Simulations, Sequence[Maps], np.ndarray]:
    """The user's simulations without the last few, those few, and the D_l that they lack."""
    count = min(wanted, simulations.count // 2)
    rest, held_out = simulations.split(count)
    log.info(
        "%d of the %s are held out, and the other %d give the covariance.",
        count,
        rest.main,
        rest.count,
    )
    if not rest.shrinkage:
        option = f"Without those, {rest.main}"
        require_enough_simulations(rest.count, job.plan.bins, job.selection, option)
    if rest.main != "simulations":
        return rest, held_out, sky
    if len(sky) != len(rest.sky) or not rest.allows(sky):
        raise EclipseError(
            "validate cannot take power out of `simulations`, nor change their multipoles. "
            "Leave out --r, --tau and --lmax-sky, or give noise_simulations alone."
        )
    return rest, held_out, nearest_physical(sky - rest.sky)


def _trial_data(job: Job, sky: np.ndarray, trial: Trial) -> Data:
    """New skies; or where the user has simulations, the last of those, which are held out."""
    measured, count = job.maps, trial.skies or _SKIES
    instruments = measured.setup.dataset.instruments(len(sky) - 1)
    if simulations := measured.whole.data.simulations:
        rest, held_out, lacking = _held_out(job, simulations, sky, count)
        return Data(with_sky(held_out, instruments, lacking, trial.seed), simulations=rest)
    sets = simulated_data(measured.setup.dataset, sky, count, trial.seed, True)
    few = count * sum(instrument.pixels.size for instrument in instruments) <= HELD_VALUES
    # Each move of the fiducial reads them again.
    held = [Maps.of(skies.read(slice(None))) if few else skies for skies in sets]
    return Data(held, true_noise=measured.whole.data.true_noise)


def _measured(job: Job, dataset: Dataset, cleaning: Cleaning) -> Measured:
    """Another sky's cleaned map, by the job's own plan."""
    data, top = job.maps, job.plan.lmax_signal
    setup = replace(data.setup, dataset=dataset, cleaning=cleaning, stated_lmax_signal=top)
    return measured_by(job.plan, setup, job.sky, Cache(None))


def _cleaned_skies(
    job: Job, cleaning: Cleaning, sky: np.ndarray, trial: Trial
) -> Iterator[Measured]:
    """One after another, each with its own cleaning and so its own covariance."""
    count = trial.skies or _CLEANED_SKIES
    drawn = simulated(cleaning.bands, sky, count, trial.seed)
    with stage("Cleaning skies", count) as advance:
        for i in range(count):
            with quiet_unless(False):
                yield _measured(job, *clean(drawn.of_sky(i), None, Cache(None)))
            advance(1)


def cleaned_alike(
    job: Job, cleaning: MultipoleCleaning, skies: Iterable[np.ndarray], count: int
) -> Measured:
    """Some (channels, Q and U, pixels) skies, each with its own indices, weights and residual.

    Their noise differs little from that of the data's cleaned map. So they take its covariance for
    their weights, and share its probes, with that difference subtracted.
    """
    measured, vectors, samples = job.maps, [], []
    with stage("Cleaning skies", count) as advance:
        for sky in skies:
            with quiet_unless(False):
                vector, residual = cleaning.of_sky(sky, alike=True).relative_to(cleaning)
            vectors.append(vector)
            samples.append(residual.up_to(job.plan.lmax_signal))
            advance(1)
    maps = [Maps.of(split) for split in np.transpose(vectors, (1, 2, 0))]
    data = replace(measured.whole.data, maps=maps, digest="", residuals=Residuals.joined(samples))
    return measured.of(data)


def _band_skies(bands: Dataset, kind: str = "map", first: int = 0) -> Iterator[np.ndarray]:
    """Each is (channels, Q and U, pixels)."""
    each = (band.skies(kind).read(band.pixels, slice(first, None)) for band in bands.maps)
    return map(np.array, zip(*each, strict=True))


def _cleaned_by_multipole(
    job: Job, cleaning: MultipoleCleaning, sky: np.ndarray, trial: Trial
) -> Measured:
    """The skies share the data's covariance where it serves them, and else that of their first.

    Where the user has simulations, the last of those are held out, and give the skies their noise.
    """
    count, given = trial.skies or _CLEANED_SKIES, job.maps.whole.data.simulations
    if given and given.main == "simulations" and job.sky.delensed:
        raise EclipseError(
            "validate does not support lensing_template with the `simulations` of bands. Give "
            "noise_simulations in their place."
        )
    if given:
        rest, _, sky = _held_out(job, given, sky, count)
        count = given.count - rest.count
    skies = _band_skies(
        simulated(cleaning.bands, sky, count, trial.seed, cleaning.region, not given)
    )
    if given:
        skies = map(np.add, skies, _band_skies(cleaning.bands, rest.main, rest.count))
    first = next(skies)
    with quiet_unless(False):
        if not cleaning.can_stand_for(cleaning.of_sky(first, alike=True)):
            cleaning = cleaning.of_sky(first, alike=False)
            job = replace(job, source=_measured(job, cleaning.dataset(Cache(None)), cleaning))
            job = job.with_nuisance(job.sky.fixed, job.sky.free)
    source = cleaned_alike(job, cleaning, chain([first], skies), count)
    data = source.whole.data
    return source.of(
        replace(data, simulations=data.simulations and data.simulations.split(count)[0])
    )


def _sources(job: Job, sky: np.ndarray, trial: Trial) -> Iterator[Measured]:
    if isinstance(job.cleaning, MultipoleCleaning):
        return iter([_cleaned_by_multipole(job, job.cleaning, sky, trial)])
    if job.cleaning:
        return _cleaned_skies(job, job.cleaning, sky, trial)
    return iter([job.maps.of(_trial_data(job, sky, trial))])


def _with_templates(job: Job, source: Measured, seed: int) -> tuple[Measured, SkyModel]:
    """Give each trial sky what its own lensing template would leave and measure.

    The skies have the delensed spectrum already, which is that of all that no template knows.
    They gain the part that its mask misses, and an amplitude with the error of the data's.
    """
    delensing, data = job.maps.setup.delensing, source.whole.data
    if not delensing:
        return source, job.sky
    weighted, delensed, maps = delensing.weighted, delensing.delensed, source.setup.dataset.maps
    if delensing.partly and (job.cleaning or not data.simulations):
        missed = [missed_maps(weighted, own, data.count, seed) for own in maps]
        source = source.of(replace(data, maps=list(map(summed, data.maps, missed)), digest=""))
    # At the true a and t, the sky model has the power that is in fact removed.
    errors, truths = delensed.measured[1::2], np.array([[(1 + delensed.scale) / 2], [1.0]])
    found = np.repeat(delensed.measured, data.count, axis=1)
    found[::2] = np.random.default_rng([seed, 11]).normal(truths, errors, (2, data.count))
    drawn = replace(delensed.given(found, job.options.lensing_error), scale=delensed.scale)
    return source, replace(job.sky, delensed=drawn)


def _joined(parts: Sequence[Recovery | None]) -> Recovery | None:
    found = [part for part in parts if part]
    if not found[1:]:
        return parts[0]
    posteriors = Posteriors.joined(
        [(np.array([i]), part.posteriors) for i, part in enumerate(found)]
    )
    estimates, error = (
        np.concatenate([part.estimates for part in found]),
        np.median([part.error for part in found]),
    )
    return replace(found[0], estimates=estimates, error=float(error), posteriors=posteriors)


def _chi2(
    job: Job, products: Products, binning: Binning, sky: np.ndarray, dof: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each map's chi2 in pixels, scaled to `dof`, and in bandpowers, at its best fit near a sky.

    The products' fiducial must be near that sky. r and the sampled parameters are fitted.
    """
    bands, top = bandpowers(products, binning), products.lmax
    sky = np.concatenate([sky, products.fiducial[len(sky) :]])
    in_pixels = products.statistics.chi2[0] + Score(products.expanded()).chi2_change(sky)
    white = whitener(bands.covariance)
    gaps = (bands.dl - bands.windows @ products.vector(sky)) @ white.T
    slopes = [job.sky.line(top)[1]] if "B" in products.fields else []
    for name in job.sky.free:
        slopes.append(job.sky.at(0, top, **{name: NEUTRAL[name] + 0.01}) - job.sky.at(0, top))
    if slopes:
        design = white @ bands.windows @ np.transpose([products.vector(slope) for slope in slopes])
        fitted = np.linalg.qr(design)[0]
        gaps -= gaps @ fitted @ fitted.T
    return in_pixels * dof / products.chi2_dof, (gaps**2).sum(axis=1)


def _data_at_best_fit(
    job: Job, fiducial: np.ndarray, trial: Trial, theory: TheoryFit | None
) -> tuple[Products, BestFit, bool]:
    """The data's products under a fiducial near their best fit, and that fit.

    The last value says whether that fit is sound, and the first `fiducial` is not.
    """
    cut, measured = job.plan.form in PIXEL_FORMS, job.maps
    judged = (measured.selected if cut else measured.whole).products(fiducial)
    found = diagnostics.FitCheck(job, judged, judged.expanded(), trial.of_r, cut).judge(theory)
    near = fiducial_for(job, job.products(fiducial), found.best.dl)
    return job.products(near), found.best, found.sound and not found.fiducial_fits


def validation_of(
    job: Job, trial: Trial, model: ModelFitter | None = None, theory: TheoryFit | None = None
) -> Validation:
    """Analyse simulated skies as the data are, starting from the data's final fiducial."""
    form = choose(job, trial.of_r and not job.sky.free and trial.tau is None)[0]
    job = with_residual_placed(job.in_form(form))
    measured, fiducial = job.maps, refreshed(job, model).dl
    data, best, elsewhere = _data_at_best_fit(job, fiducial, trial, theory)
    r = _true_r(job, fiducial, trial)
    if job.plan.fiducial.follows_data and elsewhere:
        fiducial = data.fiducial
        if trial.r is None and r is not None and np.isfinite(best.r):
            r = float(f"{best.r:.2g}")
    binning = usable_binning(job, data)
    bandpowers(data, binning, job.options.bin_weights)  # which refuses bins that are singular
    if r is not None:
        job.selection.bandpowers(job.binning(data))  # bins that r-hat cannot use are refused now
    observed = _chi2(job, data, binning, best.dl, data.chi2_dof)

    true = job if trial.tau is None else _at_tau(job, trial.tau)
    sky = true_sky(measured.setup, true.sky, r, trial.lmax_sky)
    near = fiducial_for(job, job.products(fiducial), sky)
    sources, groups, recoveries = _sources(job, sky, trial), [], []
    measured.release()
    for i, drawn in enumerate(sources):
        source, own_sky = _with_templates(true, drawn, trial.seed + i * _SEEDS_APART)
        products = source.whole.products(near, expanded=r is not None)
        misfits = _chi2(job, products, binning, sky, data.chi2_dof)
        if not job.plan.fiducial.follows_data:
            products = source.whole.products(fiducial, expanded=r is not None)
        bands = bandpowers(products, binning)
        gaps = bands.dl - bands.windows @ products.vector(sky)
        groups.append((bands.dl, gaps / bands.errors, *misfits))
        if r is not None:
            recoveries.append(
                _recoveries(replace(true, source=source, sky=own_sky), fiducial, r, trial.tau)
            )
    dl, pulls, in_pixels, in_bandpowers = map(np.concatenate, zip(*groups, strict=True))
    chi2 = {
        "pixels": (float(observed[0][0]), in_pixels),
        "bandpowers": (float(observed[1][0]), in_bandpowers),
    }
    origin, of_r, of_tau = "the input's fiducial", None, None
    if r is not None:
        fixed = {"r": r, "tau": trial.tau, **job.sky.fixed}
        origin = "CAMB at " + ", ".join(f"{k} = {v:g}" for k, v in fixed.items() if v is not None)
        of_r, of_tau = map(_joined, zip(*recoveries, strict=True))
    title = f"{len(dl)} skies from {origin}, with power up to l = {len(sky) - 1}"
    return Validation(title, data.spectra, replace(bands, dl=dl), pulls, chi2, of_r, of_tau)


def validate(
    *,
    skies: int | None = None,
    seed: int = 0,
    r: float | None = None,
    tau: float | None = None,
    lmax_sky: int | None = None,
    **options: Any,
) -> Validation:
    """Check a set-up on simulated skies, as `cobaya-eclipse validate` does for `RLikelihood`.

    Parameters
    ----------
    skies, seed, r, lmax_sky
        As for `simulate`. The default r is the fiducial's, which follows the data unless the
        options state one. There are 500 skies by default, or 30 where each must be cleaned.
    tau
        Draw the skies at this optical depth, and check its posterior too.
    **options
        The options of the likelihoods, as for `estimate`, with one sky as `map`.

    Returns
    -------
    A `Validation`: the bandpowers' (skies, bands) `pulls`, the data's `chi2` among the
    simulations', and the recovery of `r` and of `tau`.

    Examples
    --------
    >>> import numpy as np, cobaya_eclipse as eclipse
    >>> instrument = dict(fwhm_arcmin=2000, noise_uK_arcmin=2.5, mask=np.ones(192))
    >>> sky = eclipse.simulate(r=0.05, **instrument).maps[0]
    >>> found = eclipse.validate(map=sky, units="uK", r=0.05, skies=200, **instrument)
    >>> found.r.form, found.r.coverage(0.95) > 0.9
    ('exact', True)
    """
    check_draw(10 if skies is None else skies, seed, r, lmax_sky, 10)
    return validation_of(
        open_job(Options.of(options), Feature.VALIDATE), Trial(skies, seed, r, tau, lmax_sky)
    )
