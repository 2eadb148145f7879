"""Bands with wrong gains and polarisation angles, in both cleanings."""

import re
import tracemalloc

import healpy as hp
import numpy as np
import pytest
from cleaning_step import cleaned
from galactic_sky import observed, seds
from ground_sky import band_maps, band_skies, in_bands
from plain_sky import camb_cl, median_r

import cobaya_eclipse as eclipse
from cobaya_eclipse.cleaning.calibration import BandProducts, fit_calibration
from cobaya_eclipse.cleaning.seds import ForegroundModel
from cobaya_eclipse.files.bandpass import Band

NINE = [
    (40, 30.0), (60, 15.0), (78, 9.0), (100, 5.0), (140, 4.0), (195, 5.0), (235, 8.0), (280, 12.0),
    (402, 40.0),
]  # fmt: skip
ELL = np.arange(200)
DL = camb_cl(0.01)[:, :200] * ELL * (ELL + 1) / (2 * np.pi)
CONSTANT = {"dust": {"varying": False}, "synchrotron": {"varying": False}}


def constant_model(frequencies):
    return ForegroundModel.of(CONSTANT, [Band(np.array([nu]), np.ones(1)) for nu in frequencies])


def miscalibrated(options, gains, degrees):
    """The noise is turned and scaled too, and so its stated level is."""
    channels = []
    for entry, gain, angle in zip(options["channels"], gains, degrees, strict=True):
        seen = (
            (1 + gain) * np.exp(2j * np.radians(angle)) * (entry["map"][0] + 1j * entry["map"][1])
        )
        level = (1 + gain) * entry["noise_uK_arcmin"]
        channels.append(entry | {"map": np.array([seen.real, seen.imag]), "noise_uK_arcmin": level})
    return options | {"channels": channels}


@pytest.fixture(scope="module", params=["pixel", "multipole"])
def true(request):
    if request.param == "pixel":
        return observed(DL, 8, NINE) | {"foregrounds": CONSTANT, "fiducial_r": 0.01}
    return in_bands(band_maps(16, 0)) | {"foregrounds": CONSTANT}


def test_the_fit_errs_as_it_says():
    """Over draws of the errors and of the noise, in every direction that it leaves uncertain."""
    nu, rng, pulls = np.array([nu for nu, _ in NINE], float), np.random.default_rng(0), []
    model = ForegroundModel.of(
        CONSTANT, [Band(np.array([frequency]), np.ones(1)) for frequency in nu]
    )
    errors = np.outer([0.01, 0.5], np.ones(len(nu)))
    for _ in range(30):
        truth = [1, 2j * np.pi / 180] @ (errors * rng.normal(size=errors.shape))
        sky, noise = (rng.normal(size=(rows, 500, 2)) @ [1, 1j] for rows in (3, len(nu)))
        maps = np.exp(truth)[:, None] * (seds(nu).T * [3, 2, 20] @ sky) + noise
        data = BandProducts(
            (maps @ maps.conj().T)[None] / 1000, np.ones((1, len(nu))), np.array([1000])
        )
        found = fit_calibration(model, data, errors)
        gap, modes = found.mean - truth, found.modes / 2  # less their margin
        pulls.append(
            np.linalg.solve(np.vstack([modes.real, modes.imag]), np.r_[gap.real, gap.imag])
        )
        assert np.abs(gap).mean() < np.abs(truth).mean()
    assert 0.9 < np.std(pulls) < 1.1


@pytest.mark.slow
def test_declared_errors_leave_r_as_it_was(true):
    rng, count = np.random.default_rng(1), len(true["channels"])
    wrong = miscalibrated(true, 0.02 * rng.normal(size=count), 1.0 * rng.normal(size=count))
    stated = {"gain_error": 0.02, "angle_error": 1.0}
    (right, width), likelihood = (
        median_r(eclipse.RLikelihood(true)),
        eclipse.RLikelihood(wrong | stated),
    )
    found, wider = median_r(likelihood)
    assert abs(found - right) < 0.5 * width
    assert wider < 1.25 * width
    assert not likelihood.warnings
    assert median_r(eclipse.RLikelihood(wrong))[0] > right + 2 * width

    of_cl, dl = (
        eclipse.ClLikelihood(wrong | stated),
        camb_cl(0.03)[:, :200] * ELL * (ELL + 1) / (2 * np.pi),
    )
    change = of_cl.loglike({"ee": dl[1], "bb": dl[2]}) - of_cl.loglike({"ee": DL[1], "bb": DL[2]})
    assert change == pytest.approx(likelihood.logp(r=0.03) - likelihood.logp(r=0.01), abs=0.1)


def test_a_rejected_fit_names_the_band(true):
    at_280 = np.array([entry["frequency_GHz"] == 280 for entry in true["channels"]])
    wrong = miscalibrated(true, 0 * at_280, 3.0 * at_280)
    said = " ".join(cleaned(wrong).warnings)
    assert "Wrong gains or angles would explain it" in said
    assert "in the 280 GHz band" in said
    assert "angle error of +3 " in said or "angle error of +2.9 " in said
    said = " ".join(cleaned(wrong | {"angle_error": 0.2}).warnings)
    assert re.search(r"times their stated errors, above all [^(]* in the 280 GHz band", said)


def test_too_little_stated_noise_is_not_put_down_to_them():
    said = " ".join(
        cleaned(observed(DL, 8, NINE, excess_noise=1.2) | {"foregrounds": CONSTANT}).warnings
    )
    assert "reject the foreground model" in said
    assert "gains or angles" not in said


def test_splits_share_their_bands_errors():
    stated = {"foregrounds": CONSTANT, "fiducial_r": 0.01, "gain_error": 0.02, "angle_error": 1}
    true = observed(DL, 8, NINE, splits=2) | stated
    gains, angles = np.repeat(np.random.default_rng(2).normal(size=(2, len(NINE))), 2, axis=1)
    wrong = miscalibrated(true, 0.02 * gains, angles)
    (right, width), (found, _) = (
        median_r(eclipse.RLikelihood(options)) for options in (true, wrong)
    )
    assert abs(found - right) < 0.3 * width
    result = cleaned(wrong).cleaning.arrays()
    assert np.corrcoef(result["band_angles"], angles[::2])[0, 1] > 0.9


@pytest.mark.parametrize(
    ("cleaning", "lost", "scale"),
    [("pixel", 0.05, 8), pytest.param("multipole", 0.1, 30, marks=pytest.mark.slow)],
)
def test_a_forgotten_filter_does_not_pass_for_a_gain(cleaning, lost, scale):
    band = 4
    if cleaning == "pixel":
        true = observed(DL, 8, NINE) | {"fiducial_r": 0.01}
        sky = observed(DL, 8, NINE, excess_noise=0)["channels"][band]["map"]
    else:
        true = in_bands(band_maps(32, 0)) | {"ell_range": [10, 64]}
        sky = band_skies(32, 0)[band]
    count, stated = len(true["channels"]), {"foregrounds": CONSTANT, "gain_error": 0.05}
    sound = miscalibrated(true, 0.05 * np.random.default_rng(3).normal(size=count), [0] * count)
    assert not cleaned(sound | stated).warnings

    entry = sound["channels"][band]
    alms = hp.map2alm([0 * sky[0], *sky])
    taken = [hp.almxfl(alm, lost * np.exp(-ELL / scale)) for alm in alms]
    entry["map"] = entry["map"] - hp.alm2map(taken, hp.get_nside(sky[0]))[1:]
    said = cleaned(sound | stated).warnings
    assert f"gain of the {entry['frequency_GHz']} GHz band is lower on large scales" in said[0]


def test_the_gains_of_many_bands_need_no_matrix_for_each():
    """Those of 100 bands would take 16 MB an array."""
    nu, rng = np.geomspace(30, 400, 100), np.random.default_rng(0)
    model = ForegroundModel.of(
        CONSTANT, [Band(np.array([frequency]), np.ones(1)) for frequency in nu]
    )
    gains = 0.01 * rng.normal(size=len(nu))
    mixing = np.exp(gains)[:, None] * seds(nu).T * [3, 2, 20]
    products = mixing @ mixing.T + np.eye(len(nu))
    data = BandProducts(products[None], np.ones((1, len(nu))), np.array([10**4]))
    tracemalloc.start()
    found = fit_calibration(model, data, np.outer([0.01, 0], np.ones(len(nu))))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8e6
    assert np.corrcoef(found.mean.real, gains)[0, 1] > 0.9
