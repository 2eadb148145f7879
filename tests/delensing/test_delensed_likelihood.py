"""The likelihood of a delensed map, against the dense likelihood of the map given its template."""

import healpy as hp
import numpy as np
import pytest
from cobaya.model import get_model
from cobaya.run import run
from dense import Dense
from hooks import forbid_jobs
from scipy import linalg, special
from support import on_disk, pixel_rms
from template_sky import TemplateSky

import cobaya_eclipse as eclipse
from cobaya_eclipse.files.storage.archive import write_archive

SKY = TemplateSky(r=0.001, seed=3, amplitude=0.9)
R = np.linspace(0, 0.06, 41) ** 2


def dense_loglike(amplitudes, lensing=1.0):
    """(amplitudes, R): ln p(map | template) if X / T and T are these pairs times the stated."""
    kept = np.flatnonzero(SKY.mask)
    beam = hp.gauss_beam(np.radians(SKY.fwhm / 60), SKY.lmax, pol=True)[:, 1:3]
    noise = pixel_rms(SKY.noise, SKY.nside) ** 2 * np.eye(2 * len(kept))
    dense = Dense(SKY.nside, "EB", [kept, kept], beam, noise)
    e, b = (np.hstack([dense.y[ell, field] for ell in SKY.ell[2:]]) for field in "EB")

    def covariance(ee, bb):
        ee, bb = (np.repeat(dl[2:], 2 * SKY.ell[2:] + 1) for dl in (ee, bb))
        return e * ee @ e.T + b * bb @ b.T

    data = SKY.plain["map"][0][:, kept].ravel()
    known = SKY.b_maps(SKY.known, fwhm=SKY.fwhm)[0][:, kept].ravel()
    (ee, bb), tensor, found = SKY.dl(0), covariance(*(SKY.dl(1) - SKY.dl(0))), []
    for a, t in amplitudes:
        base = noise + covariance(ee, lensing * bb - a**2 * t * SKY.removed)
        values, vectors = linalg.eigh(tensor, base)
        squares, growth = ((data - a * known) @ vectors) ** 2, 1 + np.outer(R, values)
        found.append((squares / growth + np.log(growth)).sum(1) + np.linalg.slogdet(base)[1])
    return -np.array(found) / 2


def shift(loglike, reference):
    """The largest shift of the posterior's quantiles, in its sigma."""

    def quantiles(values):
        density = np.exp(values - values.max())
        mass = np.cumsum((density[1:] + density[:-1]) * np.diff(R))
        return np.interp([0.16, 0.5, 0.84, 0.95], mass / mass[-1], R[1:])

    found, expected = quantiles(loglike), quantiles(reference)
    return np.abs(found - expected).max() / ((expected[2] - expected[0]) / 2)


def loglike_of(kind, options):
    if kind == "RLikelihood":
        return eclipse.RLikelihood(options).logp(r=R)
    likelihood = eclipse.ClLikelihood(options)
    return np.array(
        [likelihood.loglike(dict(zip(("ee", "bb"), SKY.dl(r), strict=True))) for r in R]
    )


@pytest.fixture(scope="module")
def options():
    return SKY.options | {"cache": True}


@pytest.fixture(scope="module")
def averaged():
    """Over X and T, given the template's power on the maps' sky."""
    found = eclipse.estimate(**SKY.options | {"cache": True})
    power, error = found["lensing_power"], found["lensing_power_error"]
    a, t = (
        grid.ravel() for grid in np.meshgrid(np.arange(0.7, 1.15, 0.06), np.arange(0.8, 1.25, 0.09))
    )
    a, t = (values[a**2 * t < 1.24] for values in (a, t))  # which leaves some lensing
    prior = -(((a * t - 1) / 0.1) ** 2 + ((t - 1) / 0.1) ** 2 + ((t - power) / error) ** 2) / 2
    return special.logsumexp(dense_loglike(zip(a, t, strict=True)) + prior[:, None], axis=0)


@pytest.mark.parametrize("kind", ["RLikelihood", "ClLikelihood"])
def test_a_fixed_amplitude_gives_the_dense_likelihood(options, kind):
    found = loglike_of(kind, options | {"lensing_error": 0, "form": "exact"})
    assert shift(found, dense_loglike([(1, 1)])[0]) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["RLikelihood", "ClLikelihood"])
@pytest.mark.parametrize("form", ["exact", "hybrid"])
def test_an_uncertain_amplitude_gives_the_average_of_the_dense_one(options, averaged, kind, form):
    assert shift(dense_loglike([(1, 1)])[0], averaged) > 0.2
    # Under another fiducial, a is measured with other weights, and so has another random error.
    assert shift(loglike_of(kind, options | {"form": form, "fiducial_r": SKY.r}), averaged) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("form", ["score", "hl", "gaussian"])
def test_the_other_forms_agree_in_both_classes_and_find_r_more_clearly(options, form):
    own = {"form": form, "bins": 4, "lmax": 21, "fiducial_r": SKY.r, "cache": True}
    of_r, of_cl = (loglike_of(kind, options | own) for kind in ("RLikelihood", "ClLikelihood"))
    assert shift(of_r, of_cl) < 0.02
    plain = loglike_of("RLikelihood", SKY.plain | own)
    assert of_r.max() - of_r[0] > 2 * (plain.max() - plain[0])


@pytest.mark.slow
@pytest.mark.parametrize(("form", "seed"), [("auto", 1), ("score", 0), ("score", 2), ("hl", 0)])
def test_the_average_makes_no_false_peak_where_little_lensing_is_left(form, seed):
    """No average passes its largest term, and ln L is 0 at the best fit of a wider model."""
    sky = TemplateSky(noise=0.1, r=0.003, share=0.98, seed=seed)
    likelihood = eclipse.RLikelihood(sky.options | {"form": form, "bins": 5, "cache": True})
    assert likelihood.logp(r=np.linspace(0, 0.1, 200) ** 2).max() < 2
    assert likelihood.logp(r=0.002, A_lens=np.linspace(0.5, 1.2, 100)).max() < 2


@pytest.mark.slow
def test_a_wrong_normalisation_is_measured_and_does_not_move_r(options):
    found, right = (
        loglike_of("RLikelihood", options | {"lensing_template": gain * SKY.templates()})
        for gain in (1.05, 1)
    )
    assert shift(found, right) < 0.15


@pytest.mark.slow
def test_a_lens_is_the_lensing_before_delensing(options):
    found = eclipse.RLikelihood(options | {"lensing_error": 0}).logp(r=R, A_lens=1.3)
    assert shift(found, dense_loglike([(1, 1)], lensing=1.3)[0]) < 0.03


@pytest.mark.slow
def test_a_product_keeps_its_delensing(options, tmp_path):
    write_archive(tmp_path / "product.npz", eclipse.estimate(**options))
    found = loglike_of("RLikelihood", {"product": tmp_path / "product.npz"})
    assert shift(found, loglike_of("RLikelihood", options)) < 0.03
    with pytest.raises(Exception, match="lensing_error cannot change a saved product"):
        eclipse.RLikelihood({"product": tmp_path / "product.npz", "lensing_error": 0})


def test_a_fiducial_file_is_the_sky_before_delensing(options, tmp_path):
    ee, bb = SKY.dl(0)
    np.savetxt(tmp_path / "dl.txt", np.column_stack([SKY.ell, ee, bb]))
    given = {"fiducial": tmp_path / "dl.txt", "fiducial_format": "l EE BB Dl uK"}
    result = eclipse.estimate(**options, **given, lensing_error=0)
    np.testing.assert_allclose(result["fiducial"][:, 1, 1], bb - SKY.removed, rtol=1e-6)


def test_estimate_gives_the_spectra_before_and_after(options):
    own = {"fiducial_r": SKY.r, "bins": 5}
    result, plain = eclipse.estimate(**options, **own), eclipse.estimate(**SKY.plain, **own)
    errors = np.sqrt(plain["covariance"].diagonal())
    assert np.abs((result["dl_before"] - plain["dl"]) / errors).max() < 0.01
    assert np.split(result["dl"][0], 3)[1].sum() < 0.7 * np.split(plain["dl"][0], 3)[1].sum()


@pytest.mark.slow
def test_a_chain_resumes_on_its_delensed_likelihood(tmp_path, monkeypatch):
    np.savetxt(tmp_path / "spectra.txt", SKY.spectra)
    block = on_disk(tmp_path, SKY.options | {"lensing_spectra": str(tmp_path / "spectra.txt")})
    info = {
        "likelihood": {"cobaya_eclipse.RLikelihood": block},
        "params": {"r": {"prior": {"min": 0, "max": 1}}},
        "sampler": {"mcmc": {"max_samples": 20, "seed": 1}},
        "output": str(tmp_path / "chain"),
    }
    run(info)
    forbid_jobs(monkeypatch)
    samples = run(info | {"sampler": {"mcmc": {"max_samples": 40, "seed": 1}}}, resume=True)[1]
    monkeypatch.undo()
    samples = samples.products()["sample"]
    model = get_model({key: info[key] for key in ("likelihood", "params")})
    expected = [-2 * model.loglike({"r": r})[0] for r in samples["r"]]
    assert len(expected) > 30
    np.testing.assert_allclose(samples["chi2"], expected, atol=1e-4)
