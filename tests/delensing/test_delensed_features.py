"""A template together with the other features, on many skies that the package did not make."""

from dataclasses import replace
from itertools import product

import galactic_sky
import healpy as hp
import hooks
import numpy as np
import pytest
from inside import job_of
from template_sky import TemplateSky

import cobaya_eclipse as eclipse
from cobaya_eclipse.spectra import to_vector

SKY = TemplateSky(count=256, r=5e-4, seed=8)
SIMULATED = replace(SKY, count=400, seed=9)


def without_ring_means(maps):
    rings = np.unique(hp.pix2ang(SKY.nside, np.arange(maps.shape[-1]))[0], return_inverse=True)[1]
    inside = (rings == np.arange(rings.max() + 1)[:, None]) * SKY.mask
    return maps - maps @ inside.T / inside.sum(axis=1).clip(1) @ inside


def with_knee():
    excess = (6 / SKY.ell.clip(1)) ** 2 * np.radians(SKY.noise / 60) ** 2 * SKY.to_dl
    other = replace(SKY, seed=10)
    red = SKY.maps_of(np.stack([other.drawn(excess, 0), other.drawn(excess, 1)], axis=1))
    return {"map": SKY.plain["map"] + red, "noise_knee": 6, "noise_slope": -2}


def with_temperature():
    noise = SKY.noise_maps(3, 30)[:, :1]
    tt = hp.gauss_beam(np.radians(SKY.fwhm / 60), SKY.lmax) * (SKY.ell > 1)
    t = [hp.alm2map(alm, SKY.nside) for alm in SKY.scaled(SKY.drawn(1000 + 0 * tt, 7), tt)]
    maps = np.concatenate([np.array(t)[:, None] + noise, SKY.plain["map"]], axis=1)
    levels = {"noise_uK_arcmin": 30, "noise_pol_uK_arcmin": SKY.noise}
    return {"map": maps, "fields": "TEB", "fiducial_te": False, **levels}


def with_transfer():
    transfer = 1 - 0.8 * np.exp(-SKY.ell / 10)
    signal = SKY.maps_of(SKY.scaled(SKY.alm, transfer**0.5), fwhm=SKY.fwhm)
    return {"map": signal + SKY.noise_maps(), "filter": {"transfer": transfer}}


def with_simulations():
    pairs = {"templates": SIMULATED.templates(), "skies": SIMULATED.maps_of(SIMULATED.alm, 16)}
    described = {"lensing_spectra": None, "lensing_simulations": pairs}
    return described | {"simulations": SIMULATED.plain["map"]}


FEATURES = {
    "plain": dict,
    "splits": lambda: {
        "map": SKY.signal + SKY.noise_maps(1, 1.2),
        "map2": SKY.signal + SKY.noise_maps(2, 1.7),
        "noise_uK_arcmin": 1.2,
        "noise_uK_arcmin2": 1.7,
    },
    "remove_m": lambda: {"map": without_ring_means(SKY.plain["map"]), "filter": {"remove_m": 0}},
    "transfer": with_transfer,
    "knee": with_knee,
    "temperature": with_temperature,
    "ell_range": lambda: {"ell_range": [6, 16]},
    "noise_simulations": lambda: {"noise_simulations": SIMULATED.noise_maps()},
    "simulations": with_simulations,
    "iterative": lambda: {"route": "iterative"},
}


def pulls_of(options):
    """Of r and of A_lens, from the slope of ln L at the truth, with the error of r."""
    job = job_of(options)
    expansion = job.expansion(job.start)
    parts = job.sky.camb.tensor, job.sky.camb.lensing
    slopes = np.array([to_vector(dl[2 : expansion.lmax + 1], expansion.fields) for dl in parts])
    errors = np.diagonal(slopes @ expansion.fisher @ slopes.T) ** -0.5
    return job, expansion.score @ slopes.T * errors, errors


@pytest.mark.slow
@pytest.mark.parametrize(
    ("feature", "mask"),
    [*product(FEATURES, ["whole", "half"]), *product(["plain", "splits", "knee"], ["quarter"])],
)
def test_the_delensed_power_is_unbiased_and_scatters_as_stated(feature, mask):
    options = SKY.options | {"fiducial_r": SKY.r, "bins": 5, "lensing_error": 0, "cache": True}
    options |= FEATURES[feature]() | {"lensing_mask": getattr(SKY, mask, None)}
    job, pulls, _ = pulls_of(options)
    measured = job.sky.delensed.measured
    pulls = np.hstack([pulls, ((measured[::2] - 1) / measured[1::2]).T])
    assert np.abs(pulls.mean(axis=0)).max() < 0.3
    assert np.abs(pulls.std(axis=0) - 1).max() < 0.2


def test_a_downgraded_map_is_delensed_as_it_would_be_by_hand(monkeypatch):
    hooks.downgrade_to(monkeypatch, SKY.nside)
    sky, fine = replace(SKY, count=1), 2 * SKY.nside
    maps = sky.maps_of(sky.alm, fine, sky.fwhm) + replace(sky, nside=fine).noise_maps()
    own = {"mask": hp.ud_grade(sky.mask, fine), "lmax": 16, "cache": True}
    found, errors = pulls_of(sky.options | own | {"map": maps, "lensing_error": 0})[1:]
    by_hand = {"map": maps - sky.b_maps(sky.known, fine, sky.fwhm)}
    job = job_of(sky.plain | own | by_hand)
    fiducial = job.start
    fiducial[:, 1, 1] = sky.dl(0)[1] - sky.removed
    lensing = to_vector(job.sky.camb.lensing[2 : sky.lmax + 1], "EB")
    assert abs(job.expansion(fiducial).score[0] @ lensing * errors[1] - found[0, 1]) < 0.1


def test_the_sky_outside_the_templates_mask_is_used():
    sky = replace(SKY, count=1)
    options = sky.options | {"fiducial_r": sky.r, "lensing_error": 0, "cache": True}
    inside = sky.mask * (hp.ud_grade(sky.half, sky.nside) == 1)
    whole, half, cut, plain = (
        pulls_of(own)[2][1]
        for own in (
            options,
            options | {"lensing_mask": sky.half},
            options | {"mask": inside},
            sky.plain | {"fiducial_r": sky.r, "cache": True},
        )
    )
    assert whole < half < min(cut, plain)


def test_a_template_of_a_little_sky_does_no_harm():
    sky = replace(SKY, count=1, noise=0.1)
    own = {"fiducial_r": sky.r, "cache": True}
    little = sky.options | {"lensing_error": 0, "lensing_mask": sky.quarter}
    assert pulls_of(little | own)[2][0] < pulls_of(sky.plain | own)[2][0]


@pytest.mark.slow
@pytest.mark.parametrize("masked", [False, True], ids=["whole", "half"])
@pytest.mark.parametrize("cleaning", ["pixel", "multipole"])
def test_bands_are_delensed_after_their_cleaning(cleaning, masked):
    sky = TemplateSky(16, seed=11)
    bands = [(nu, depth / 4) for nu, depth in galactic_sky.FIVE]
    options = galactic_sky.observed(np.zeros((4, 49)), sky.nside, bands)
    for channel in options["channels"]:
        channel["map"] = channel["map"] + sky.maps_of(sky.alm, fwhm=options["fwhm_arcmin"])[0]
    options |= {"cleaning": cleaning, "foregrounds": galactic_sky.KNOWN, "bins": [8, 20, 32]}
    options |= {"lensing_template": sky.templates(), "lensing_spectra": sky.spectra, "cache": True}
    result = eclipse.estimate(**options, lensing_mask=sky.half if masked else None)
    assert abs(result["lensing_amplitude"] - 1) < 3 * result["lensing_amplitude_error"] < 0.3
    ee, bb = sky.dl()[:, 2:33]
    for key, removed in ("", result["lensing_removed_dl"][2:33]), ("_before", 0):
        expected = result["windows" + key] @ np.concatenate([ee, bb - removed, 0 * bb])
        errors = np.sqrt(result["covariance" + key].diagonal())
        assert np.abs((result["dl" + key] - expected) / errors).max() < 3.2
    assert result["covariance"][5, 5] < 0.7 * result["covariance_before"][5, 5]
    assert not len(result["warnings"])


@pytest.mark.slow
@pytest.mark.parametrize("masked", [False, True], ids=["whole", "half"])
def test_validate_covers(masked):
    sky = replace(SKY, count=1)
    options = sky.options | {"lensing_mask": sky.half if masked else None, "cache": True}
    found = eclipse.validate(**options, r=0.002, skies=300, bins=5)
    assert 0.91 < found.r.coverage(0.95) < 0.99
    assert np.abs(found.pulls.mean(axis=0)).max() < 0.3


@pytest.mark.slow
def test_simulate_draws_the_template_of_each_sky(tmp_path):
    options = {k: v for k, v in SKY.plain.items() if k != "map"} | {"cache": True}
    options |= {"lensing_template": tmp_path / "none.fits", "lensing_spectra": SKY.spectra}
    drawn = eclipse.simulate(**options | {"mask": None}, nside=8, skies=40, out=tmp_path / "s.fits")

    def b_modes(maps):
        return np.array([hp.map2alm([0 * q, q, u], 16)[2] for q, u in maps])

    sky, template = b_modes(drawn.maps), b_modes(drawn.lensing_templates)
    beam = hp.gauss_beam(np.radians(SKY.fwhm / 60), 16, pol=True)[:, 2]
    noise = np.radians(SKY.noise / 60) ** 2 * SKY.to_dl[:17]
    expected = SKY.spectra[:17, 1], SKY.spectra[:17, 2] * beam, SKY.dl(0)[1, :17] * beam**2 + noise
    for pair, dl in zip(((template, template), (template, sky), (sky, sky)), expected, strict=True):
        found = np.mean([hp.alm2cl(*own) for own in zip(*pair, strict=True)], 0) * SKY.to_dl[:17]
        assert abs(np.average(found[2:] / dl[2:], weights=SKY.ell[2:17]) - 1) < 0.05
    options |= {"map": tmp_path / "s.fits", "lensing_template": tmp_path / "s_lensing.fits"}
    assert abs(eclipse.estimate(**options, bins=5)["lensing_amplitude"].mean() - 1) < 0.04


def test_nulls_and_plan_take_a_template(tmp_path):
    sky = replace(SKY, count=1)
    splits = {"map2": sky.signal + sky.noise_maps(1), "cache": True}
    (null,), (plain,) = (eclipse.nulls(**own | splits) for own in (sky.options, sky.plain))
    assert null.probability == plain.probability
    planned = eclipse.plan(**sky.options | {"lensing_template": tmp_path / "later.fits"} | splits)
    assert "delens" in [step["name"] for step in planned.steps]
