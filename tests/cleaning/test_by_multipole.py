"""Bands that are cleaned with weights for each multipole, each at its own beam."""

import healpy as hp
import hooks
import numpy as np
import pytest
from cleaning_step import cleaned
from cobaya import LoggedError, Theory, get_model, run
from galactic_sky import KNOWN
from ground_sky import BANDS, R, band_maps, band_skies, hits, in_bands, mask, one_band
from inside import cleaned_recovery, job_of
from plain_sky import camb_cl, said
from support import pixel_rms, write_map

import cobaya_eclipse as eclipse
from cobaya_eclipse.cleaning.by_multipole.cmb_map import MultipoleCleaning
from cobaya_eclipse.cleaning.outcome import PixelCleaning

ELL = np.arange(200)


@pytest.fixture(scope="module")
def options():
    return in_bands(band_maps(16, 0, 0.01))


@pytest.fixture(scope="module")
def result(options):
    return eclipse.estimate(**options)


@pytest.fixture(scope="module")
def product(options, result, tmp_path_factory):
    """The options of a likelihood that reads that result, and so cleans nothing."""
    path = tmp_path_factory.mktemp("product") / "p.npz"
    np.savez(path, **result, format_version=2)
    return {"product": path, "ell_range": options["ell_range"]}


@pytest.fixture(scope="module")
def saved(product):
    return eclipse.RLikelihood(product)


def camb_dl(r):
    cl = camb_cl(r)
    ell = np.arange(cl.shape[1])
    return cl * ell * (ell + 1) / (2 * np.pi)


class Tabulated(Theory):
    """CAMB's spectra at any r, with no further run of CAMB."""

    params = {"r": None}  # noqa: RUF012

    def get_Cl(self, ell_factor, units):
        dl = camb_dl(self.current_state["params"]["r"])
        return dict(zip(("tt", "ee", "bb", "te"), dl, strict=True))


def test_it_finds_the_indices_and_its_result_is_whole(result):
    assert not said(result)
    assert np.abs((result["index_values"] - [1.54, 19.6, -3.0]) / result["index_errors"]).max() < 3
    assert result["index_errors"][2] < 0.2  # a third of the prior's width
    assert abs(result["spectral_chi2"][1] / result["spectral_dof"] - 1) < 0.1
    assert np.isfinite(result["foreground_maps"][..., mask(16) > 0]).all()
    fisher_errors = np.sqrt(np.linalg.inv(result["fisher"]).diagonal())
    assert (np.sqrt(result["covariance"].diagonal()) > 0.9 * fisher_errors).all()


@pytest.mark.slow
def test_a_noisy_pixel_beyond_the_mask_counts_for_no_more_than_its_noise_allows(options, result):
    """Its value is what a pixel with a millionth of the hits would have.

    It lies more than a beam from the mask, which would otherwise lose its neighbours.
    """
    outside = np.flatnonzero(np.abs(options["noise_map"] - 0.04) < 0.01)[:5]
    channels = [
        {**entry, "map": entry["map"].copy(), "noise_map": entry["noise_map"].copy()}
        for entry in options["channels"]
    ]
    for entry in channels:
        entry["map"][:, outside] *= 1e3
        entry["noise_map"][outside] *= 1e-6
    changed = eclipse.estimate(**options | {"channels": channels})
    gaps = (changed["dl"] - result["dl"]) / np.sqrt(result["covariance"].diagonal())
    assert np.abs(gaps).max() < 0.2


@pytest.mark.slow
def test_both_classes_and_a_product_agree(options, saved):
    of_r, of_cl = eclipse.RLikelihood(options), eclipse.ClLikelihood(options)
    for r in (0.01, 0.03):
        dl = camb_dl(r)
        assert of_cl.loglike({"ee": dl[1], "bb": dl[2]}) == pytest.approx(of_r.logp(r=r), abs=0.05)
        assert saved.logp(r=r) == pytest.approx(of_r.logp(r=r), abs=0.05)


@pytest.mark.slow
def test_a_chain_resumes_with_its_residual(options, tmp_path, monkeypatch):
    def on_disk(holder, label):
        arrays = {name: value for name, value in holder.items() if isinstance(value, np.ndarray)}
        return holder | {
            n: str(write_map(tmp_path / f"{n}{label}.fits", a)) for n, a in arrays.items()
        }

    block = on_disk(options, "") | {
        "channels": [on_disk(e, i) for i, e in enumerate(options["channels"])]
    }
    info = {
        "likelihood": {"cobaya_eclipse.RLikelihood": block},
        "params": {"r": {"prior": {"min": 0, "max": 0.2}, "proposal": 0.005}},
        "sampler": {"mcmc": {"max_samples": 5, "seed": 1, "measure_speeds": False}},
        "output": str(tmp_path / "chain"),
    }
    first = run(info)[1].model.logpost([0.03])
    hooks.forbid_jobs(monkeypatch)
    assert run(info, resume=True)[1].model.logpost([0.03]) == pytest.approx(first)


def test_an_impossible_fit_is_an_error(options):
    """The lowest band is in other units than it says."""
    first, *others = options["channels"]
    faint = first | {"map": 0.02 * first["map"], "noise_uK_arcmin": 0.02 * first["noise_uK_arcmin"]}
    with pytest.raises(eclipse.EclipseError, match=r"finds a .* cannot be.*units"):
        eclipse.estimate(**options | {"channels": [faint, *others]})


def test_so_it_is_for_bands_without_a_knee(options):
    channels = [{**entry, "noise_knee": None, "noise_slope": None} for entry in options["channels"]]
    channels[0] |= {"map": 0.05 * channels[0]["map"], "noise_uK_arcmin": 2.5}
    with pytest.raises(eclipse.EclipseError, match=r"finds a synchrotron beta of .* cannot be"):
        eclipse.estimate(
            **options
            | {
                "channels": channels,
                "foregrounds": {"dust": {"beta": 1.54}, "synchrotron": {"varying": False}},
            }
        )


def test_beams_as_wide_as_the_pattern_of_the_hits_draw_a_warning():
    wide = cleaned(in_bands(band_maps(16, 0, wider=4), wider=4))
    assert "hits change too much across the beams" in " ".join(wide.warnings)


def test_a_residual_of_many_sigma_draws_a_warning():
    """With four bands, no weights can cancel the dust's variation."""
    options = in_bands(band_maps(16, 0, 0.3))
    four = {
        "channels": [options["channels"][k] for k in (1, 2, 3, 4)],
        "foregrounds": {"dust": {}, "synchrotron": {"beta": -3}},
    }
    assert "rests on the model of that residual" in " ".join(cleaned(options | four).warnings)


def test_bright_sky_is_left_out_and_the_rest_has_the_residual_that_is_found():
    """The dust is thirty times as bright on one side. Its residual is measured with no noise."""
    _, y, _ = hp.pix2vec(32, np.arange(12 * 32**2))
    bright = 0.5 * 30 ** np.clip(1.5 * y, 0, 1)
    cleaning = cleaned(in_bands(band_maps(32, 0, 0.1, brightness=bright))).cleaning
    kept = np.isin(np.arange(len(y)), cleaning.pixels.kept[0])
    assert kept[(mask(32) > 0) & (y < -0.2)].mean() > 0.97
    assert kept[(mask(32) > 0) & (y > 0.6)].mean() < 0.1

    moments = band_maps(32, 0, 0.1, brightness=bright) - band_maps(32, 0, 0, brightness=bright)
    forecast = cleaning.fit.forecast
    left = cleaning.survey.maps_of(moments).filtered(forecast.weights.of_bands, forecast.kept)
    weight = hits(32) / (hits(32) + 0.5) * kept
    cl = hp.anafast([0 * y, *cleaning.pixels.paint(left, 0.0) * weight])[2] / np.mean(weight**2)
    dl = cl / forecast.weights.beam**2 * ELL[:96] * (ELL[:96] + 1) / (2 * np.pi)
    assert 0.5 < cleaning.arrays()["residual_dl"][18:65].mean() / dl[18:65].mean() < 2


def test_the_residual_can_be_sampled_and_then_integrates_to_the_same_likelihood(product, saved):
    block = {"likelihood": {"cobaya_eclipse.RLikelihood": product}}
    priors = {name: {"prior": {"min": 0, "max": 1}} for name in ("r", "r_residual")}
    model = get_model(block | {"params": priors})
    grid = np.linspace(0, 0.2, 600) ** 2
    for r in (0.005, 0.04):
        density = np.exp([model.loglike({"r": r, "r_residual": residual})[0] for residual in grid])
        assert np.log(np.trapezoid(density, grid)) == pytest.approx(saved.logp(r=r), abs=0.005)
    of_cl = {"cobaya_eclipse.ClLikelihood": product}
    on_theory = get_model({"likelihood": of_cl, "theory": {"table": Tabulated}, "params": priors})
    point = {"r": 0.02, "r_residual": 0.004}
    assert on_theory.loglike(point)[0] == pytest.approx(model.loglike(point)[0], abs=0.05)


@pytest.mark.parametrize("fixed", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_map_with_no_residual_refuses_that_parameter(fixed, options):
    chosen = options | {"foregrounds": KNOWN} if fixed else one_band(4, 0, 1)
    block = {"likelihood": {"cobaya_eclipse.RLikelihood": chosen}}
    with pytest.raises(LoggedError, match=r"r_residual is the residual of a cleaning by multipole"):
        get_model(block | {"params": {"r": 0.01, "r_residual": {"prior": {"min": 0, "max": 1}}}})


def test_a_product_that_lacks_the_residuals_sizes_is_refused(product, result, tmp_path):
    """No release wrote such a product, so it is a damaged one."""
    damaged = {key: value for key, value in result.items() if key != "residual_mimicked"}
    np.savez(tmp_path / "damaged.npz", **damaged, format_version=2)
    with pytest.raises(LoggedError, match=r"has no 'residual_mimicked'.*cobaya-eclipse estimate"):
        eclipse.RLikelihood(product | {"product": tmp_path / "damaged.npz"})


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_with_no_band_to_spare_r_is_vague_and_not_wrong(seed):
    """The prior's mean residual is then many times the noise, and the true one is none."""
    options = in_bands(band_maps(16, seed))
    few = options | {"channels": [options["channels"][k] for k in (1, 2, 4)]}
    likelihood = eclipse.RLikelihood(few)
    loglike = np.array([likelihood.logp(r=r) for r in np.linspace(0, 0.1, 101)])
    assert loglike.max() - loglike[int(1000 * R)] < 5


def test_a_band_may_have_another_beam_in_e_than_in_b():
    """Each band has lost its own share of E alone, and the cleaned sky is what it was."""
    skies, losses = (
        band_skies(16, 0),
        np.outer([0.15, 0.1, 0, 0.05, 0.12, 0.02], np.exp(-ELL[:65] / 30)),
    )
    noises, lossy = band_maps(16, 0) - skies, []
    for sky, loss in zip(skies, losses, strict=True):
        alm = hp.map2alm([0 * sky[0], *sky])
        lossy.append(sky - hp.alm2map([alm[0], hp.almxfl(alm[1], loss), 0 * alm[2]], 16)[1:])
    whole, options = in_bands(skies + noises), in_bands(lossy + noises)
    for entry, loss in zip(options["channels"], losses, strict=True):
        beam = hp.gauss_beam(np.radians(entry.pop("fwhm_arcmin") / 60), 64, pol=True)[:, 2]
        entry["beam"] = np.transpose([beam * (1 - loss), beam])
    right, found = cleaned(whole), cleaned(options)
    assert not found.warnings
    np.testing.assert_allclose(
        *(job.cleaning.arrays()["spectral_chi2"] for job in (right, found)), 0.05
    )


def without_knees(maps):
    options = in_bands(maps)
    white = [
        entry | {"noise_knee": None, "noise_slope": None, "noise_map": None}
        for entry in options["channels"]
    ]
    return options | {
        "channels": white,
        "noise_map": None,
        "noise_type": None,
        "ell_range": None,
        "bins": None,
    }


@pytest.mark.slow
def test_bands_whose_indices_prove_to_vary_on_small_scales_go_by_multipole():
    skies = band_skies(32, 0, 0.3)
    white = [pixel_rms(band[2], 32) * np.random.normal(size=skies.shape[1:]) for band in BANDS]
    options = without_knees(skies + white) | {"mask": 1.0 * (hits(32) > 0.6)}
    assert isinstance(job_of(options).cleaning, MultipoleCleaning)
    assert isinstance(job_of(options | {"cleaning": "pixel"}).cleaning, PixelCleaning)


def test_a_patch_too_small_to_go_by_multipole_is_cleaned_by_pixel():
    patch = np.zeros(12 * 64**2)
    patch[hp.query_disc(64, (0.6, 0, 0.8), 0.05)] = 1
    maps = np.array([pixel_rms(band[2], 64) for band in BANDS])[
        :, None, None
    ] * np.random.default_rng(0).normal(size=(6, 2, len(patch)))
    options = without_knees(maps) | {"mask": patch, "foregrounds": KNOWN, "ell_range": [100, 128]}
    job = job_of(options)
    assert isinstance(job.cleaning, PixelCleaning)
    assert job.plan.preparation[-1].reason == "they could not be cleaned by multipole"
    with pytest.raises(eclipse.EclipseError, match="too few to fit"):
        job_of(options | {"cleaning": "multipole"})


@pytest.mark.slow
def test_the_sampled_residual_is_that_of_the_one_block_that_has_any(options):
    priors = {name: {"prior": {"min": 0, "max": 1}} for name in ("r", "r_residual")}
    cleaned, plain = (
        {"class": "cobaya_eclipse.RLikelihood"} | given for given in (options, one_band(4, 0, 1))
    )
    model = get_model({"likelihood": {"plain": plain, "cleaned": cleaned}, "params": priors})
    first, second = (
        model.loglikes({"r": 0.02, "r_residual": residual})[0] for residual in (0.001, 0.005)
    )
    assert (first == second).tolist() == [True, False]
    with pytest.raises(LoggedError, match="reaches 2 blocks"):
        get_model({"likelihood": {"one": cleaned, "two": dict(cleaned)}, "params": priors})


def test_plan_needs_no_maps(options):
    channels = [{**entry, "map": None} for entry in options["channels"]]
    assert eclipse.plan(**options | {"channels": channels}).nside == 16


@pytest.mark.slow
@pytest.mark.parametrize(
    ("variation", "tilts", "cut"),
    [(0.015, (0.0,) * 6, False), (0.0, (0.6, 0.6, 0.0, -0.4, 0.5, 0.5), True)],
)
def test_r_is_unbiased_and_its_intervals_cover(variation, tilts, cut):
    """The first leaves a residual of half a sigma. The second has other hits in each band, and no
    values beyond the mask.
    """

    def maps(seed):
        return np.where(mask(16) + (not cut), band_maps(16, seed, variation, tilts), np.nan)

    _, ranks = cleaned_recovery(in_bands(maps(0), tilts), map(maps, range(1, 101)), 100, R)
    assert abs(np.mean(ranks) - 0.5) < 0.11  # a bias of 0.4 sigma
    assert np.mean(np.abs(ranks - 0.5) < 0.475) > 0.89


@pytest.mark.slow
def test_validate_cleans_every_sky(options):
    checked = eclipse.validate(
        skies=30,
        **options,
        foregrounds={"dust": {"varying": False}, "synchrotron": {"varying": False}},
    )
    assert abs(checked.r.posteriors.rank(R).mean() - 0.5) < 3 * (12 * 30) ** -0.5
    assert 0.7 < checked.pulls.std() < 1.3
