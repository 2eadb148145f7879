"""`estimate`: power spectra, as arrays under the names that users' scripts rely on."""

import json
import os
from dataclasses import replace
from typing import Any

import numpy as np

from .. import __version__
from ..estimates.bandpowers import bandpowers
from ..estimates.products import Products
from ..files.notes import taking_notes
from ..files.storage.archive import Arrays
from ..files.storage.atomic import check_outputs, drafts
from ..files.storage.bandpower_files import write_frequency_sacc
from ..options import checks
from ..options.options import Options
from ..pipeline.features import Feature
from ..pipeline.fiducial import ModelFitter, Refreshed, fiducial_of_bandpowers
from ..pipeline.fit import diagnostics
from ..pipeline.fit.goodness import TheoryFit
from ..pipeline.job import Job
from ..pipeline.run import open_job
from ..pipeline.setup import Delensing
from ..pipeline.simulations import with_residual_placed
from ..pipeline.sources.measured import measured
from ..runtime.progress import log
from ..sky.delensed import as_bb
from ..spectra import angle_of, turned
from . import frequencies


def _judged_products(job: Job, fiducial: Refreshed, theory: TheoryFit | None) -> Products:
    """Those of one map carry the expansion of the selected multipoles."""
    source, single = job.source, job.source.count == 1
    judged = source.selected_products(fiducial.dl) if single else fiducial.products(job)
    cut = single and not job.plan.from_product
    goodness = diagnostics.FitCheck(job, judged, judged.expanded(), False, cut).judge(theory)
    diagnostics.check_error_bars(job, goodness)
    return replace(fiducial.products(job), expansion=judged.expansion, simulated=None)


def _before_delensing(job: Job, delensing: Delensing, dl: np.ndarray) -> Arrays:
    """The bandpowers that the maps give with no template, in the same bins."""
    before, removed = delensing.before, delensing.delensed.removed
    if job.plan.measurement.dense_red_noise:
        before = before.with_dense_red_noise
    job.source.release()
    log.info("Measuring the maps as they were before delensing.")
    sky = job.sky if job.residual_is_simulated else replace(job.sky, residual=None)
    source = measured(job.plan, before, job.sky, before.cache).with_simulated_sky(sky)
    fiducial = dl + turned(as_bb(removed, len(dl) - 1, dl.shape[1]), angle_of(dl))
    products = source.products(fiducial)
    bands = bandpowers(products, job.binning(products), job.options.bin_weights)
    covariance = bands.covariance + products.residual_covariance(bands.windows)
    return {"dl_before": bands.dl, "covariance_before": covariance, "windows_before": bands.windows}


def result_of(
    job: Job, model: ModelFitter | None = None, theory: TheoryFit | None = None
) -> Arrays:
    """Settle the fiducial, measure the maps and bin the result."""
    with taking_notes(job.notes):
        placed, options = with_residual_placed(job), job.options
        fiducial = fiducial_of_bandpowers(placed, model)
        products = _judged_products(placed, fiducial, theory)
        diagnostics.check_bins(job, products)
    binning = job.binning(products)
    statistics, matrix = products.statistics, binning.matrix
    bands = bandpowers(products, binning, options.bin_weights)
    provenance = {"version": __version__, "sha256": options.hashes, "options": options.record()}
    if fiducial.point:
        provenance["fiducial_moved_to"] = fiducial.point._asdict()
    arrays = {
        **products.to_arrays(),
        "spectra": products.spectra,
        "ell": binning.low if binning.single else (binning.low + binning.high) / 2,
        "ell_low": binning.low,
        "ell_high": binning.high,
        "ell_centre": binning.centres,
        "dl": bands.dl,
        "y": statistics.y @ matrix,
        "fisher": bands.fisher,
        "noise_bias": statistics.noise_bias @ matrix,
        "covariance": bands.covariance + products.residual_covariance(bands.windows),
        "windows": bands.windows,
        "chi2": statistics.chi2[0],
        "provenance": json.dumps(provenance, sort_keys=True),
        "plan": job.plan.to_json(),
        "model_nuisance": json.dumps([dict(job.sky.fixed), job.sky.free]),
        **(job.footprint.to_arrays() if job.footprint else {}),
    }
    arrays |= {f"chi2_map{i}": chi2 for i, chi2 in enumerate(statistics.chi2[1:], 2)}
    arrays["warnings"] = np.array(job.notes.doubts, str)
    if residual := job.sky.residual:
        arrays["model_residual"] = residual.dl[: len(products.fiducial)]
    if job.sky.delensed:
        arrays |= job.sky.delensed.to_arrays()
    if not job.plan.from_product and (delensing := job.maps.setup.delensing):
        arrays |= _before_delensing(placed, delensing, products.fiducial)
    if cleaning := job.cleaning:
        arrays |= cleaning.arrays()
        arrays["tensor_dl"] = job.sky.camb.tensor[: len(arrays["residual_dl"]), 1, 1]
    return {name: np.asarray(value) for name, value in arrays.items()}


def estimate(
    *, frequency_spectra: str | os.PathLike | None = None, **options: Any
) -> dict[str, np.ndarray]:
    """Estimate power spectra, as `cobaya-eclipse estimate` does.

    Parameters
    ----------
    frequency_spectra
        A SACC file to write, with the C_l of every pair of the `channels`' bands.
    **options
        The options of the likelihoods. An array may stand in for any HEALPix file: `map` is
        (Stokes, pixels), or (skies, Stokes, pixels), in `units`, and `mask` is (pixels,).

    Returns
    -------
    The arrays of the command's .npz file, in D_l and uK^2 with the beam removed. `dl` is
    (skies, bands) and `covariance` (bands, bands), where bands run through `ell` for each of
    `spectra`. `warnings` has the text of every warning that casts doubt on them.
    The errors are those of `fiducial`, which follows the data unless the options state one.
    docs/results.md lists the rest.

    Raises
    ------
    EclipseError
        On bad input.

    Examples
    --------
    >>> import numpy as np, cobaya_eclipse as eclipse
    >>> instrument = dict(fwhm_arcmin=2000, noise_uK_arcmin=2.5, mask=np.ones(192))
    >>> sky = eclipse.simulate(**instrument).maps[0]
    >>> result = eclipse.estimate(map=sky, units="uK", **instrument)
    >>> result["spectra"].tolist(), result["dl"].shape
    (['EE', 'BB', 'EB'], (1, 21))
    """
    if frequency_spectra is None:
        return result_of(open_job(Options.of(options), Feature.ESTIMATE))
    path = checks.checked("frequency_spectra", frequency_spectra, checks.path)
    job = open_job(Options.of(options), Feature.ESTIMATE, Feature.FREQUENCY_SPECTRA)
    check_outputs([path], job.options.files)
    result = result_of(job)
    with drafts(path) as (draft,):
        write_frequency_sacc(draft, frequencies.frequency_spectra(job, result["fiducial"]), result)
    return result
