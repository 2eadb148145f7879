"""An option acts beside every other feature, and separate jobs share no seeded noise."""

import healpy as hp
import hooks
import numpy as np
import pytest
from cobaya import get_model
from cobaya.log import LoggedError
from plain_sky import at_multipoles, camb_cl, instrument, median_r, noise, sky, splits
from support import assert_same_result, band_mask, on_disk

import cobaya_eclipse as eclipse
from cobaya_eclipse.engine.iterative import operator

RESIDUAL, DUSTY = {"BB": 5e-4, "slope": 0}, camb_cl() + at_multipoles("BB", 2, 99, 5e-4)
DUST = {"dust": {"beta": 1.54, "temperature": 19.6}}


def saved(folder, options, *without):
    result = {k: v for k, v in eclipse.estimate(**options).items() if k not in without}
    np.savez(folder / "p.npz", **result, format_version=2)
    return {"product": folder / "p.npz"}


@pytest.fixture
def downgrading(monkeypatch):
    """Maps of Nside 16 go to Nside 4."""
    hooks.downgrade_to(monkeypatch, 4, above=8)


# The keys that a product of that release lacks.
RELEASE_0_2_1 = ("model_residual", "model_nuisance", "warnings", "plan")


@pytest.mark.parametrize("without", [(), RELEASE_0_2_1], ids=["new", "release 0.2.1"])
def test_a_product_keeps_its_residual(without, tmp_path):
    options = instrument(map=sky(0, cl=DUSTY) + noise(1), residual=RESIDUAL)
    product = saved(tmp_path, options, *without)
    right, width = median_r(eclipse.RLikelihood(options))
    assert median_r(eclipse.RLikelihood(product))[0] == pytest.approx(right, abs=0.02 * width)
    assert median_r(eclipse.RLikelihood(product | {"residual": {"BB": 0}}))[0] > right + 2 * width


@pytest.mark.parametrize("held", [False, True])
def test_residual_acts_beside_simulations_that_hold_it_or_not(held):
    options = instrument(map=sky(0, cl=DUSTY) + noise(1), residual=RESIDUAL, bins=2)
    right, width = median_r(eclipse.RLikelihood(options))
    skies = sky(5, 300, DUSTY if held else camb_cl()) + noise(2, 300)
    options |= {"simulations": skies}
    found, unstated, wrong = (
        eclipse.RLikelihood(options | {"residual": RESIDUAL | {"in_simulations": stated}})
        for stated in (held, None, not held)
    )
    assert median_r(found) == pytest.approx((right, width), abs=0.4 * width)
    assert not found.warnings
    assert median_r(unstated) == pytest.approx(median_r(found))
    assert "in_simulations" in unstated.warnings[0]
    assert wrong.warnings


def test_a_product_counts_its_simulations(tmp_path):
    options = instrument(map=sky(0) + noise(1), noise_simulations=noise(2, 15))
    narrow = {"form": "hl", "bins": 1}
    with pytest.raises(LoggedError, match=r"product.* 15 skies, too few"):
        eclipse.RLikelihood(saved(tmp_path, options) | narrow)
    options["shrinkage"] = 0.5
    assert eclipse.estimate(**options)["simulations"] == 15
    found, right = (
        eclipse.RLikelihood(one | narrow) for one in (saved(tmp_path, options), options)
    )
    assert found.logp(r=0.03) == pytest.approx(right.logp(r=0.03))


@pytest.mark.slow
def test_the_iterative_route_cuts_each_split_with_its_own_mask(monkeypatch):
    monkeypatch.setattr(operator, "WHOLE_ORDER", 0)
    z, bright = hp.pix2vec(8, np.arange(768))[2], sky(3, cl=at_multipoles("BB", 2, 4, 3), nside=8)
    options = splits({"mask": 1.0 * (z > 0.2)}, {}, nside=8, ell_range=[5, 16], lmax_signal=22)
    for one in options["channels"]:
        one["map"] += bright
    right, width = median_r(eclipse.RLikelihood(options))
    found = median_r(eclipse.RLikelihood(options | {"route": "iterative"}))[0]
    assert found == pytest.approx(right, abs=0.2 * width)


def test_a_downgraded_template_covers_every_splits_mask(downgrading):
    template = sky(3, cl=at_multipoles("BB", 2, 6, 1), nside=16, fwhm=2400)

    def result(amplitude):
        maps = sky(0, nside=16, fwhm=2400) + amplitude * template + noise(1, 2, nside=16)
        channels = [{"map": maps[0], "mask": band_mask(16, 0.5)}, {"map": maps[1]}]
        options = instrument(16, fwhm_arcmin=2400, lmax=8, channels=channels, templates=[template])
        return eclipse.estimate(**options)

    assert_same_result(result(10), result(0), 1e-6)


def test_a_templates_prior_is_in_the_top_levels_units():
    template = {"templates": [sky(3)], "template_widths": [0.1], "foregrounds": DUST}
    bands = [{"map": sky(0) + noise(nu), "frequency_GHz": nu} for nu in (100, 353)]
    right = eclipse.estimate(**instrument(channels=bands, **template))
    bands[0] |= {"map": bands[0]["map"] / 1e3, "units": "mK"}
    assert_same_result(eclipse.estimate(**instrument(channels=bands, **template)), right)
    bands[1]["units"] = "uK"
    with pytest.raises(eclipse.EclipseError, match="set `units` at the top level"):
        eclipse.estimate(**instrument(channels=bands, **template, units=None))


def test_prepare_passes_the_analysis_on(caplog):
    options = instrument(16, map=sky(0, nside=16), residual=RESIDUAL, ell_range=[3, 30], lmax=30)
    block = eclipse.prepare(nside=4, **options | {"mask": None}).options
    assert (block["residual"], block["ell_range"], block["bins"]) == (RESIDUAL, [3, 8], 4)
    assert "does not pass on lmax" in caplog.text


@pytest.mark.parametrize("stated", [None, 0])
def test_prepare_states_a_fiducial_only_if_its_input_does(stated):
    options = instrument(16, map=sky(0, nside=16), mask=None, fiducial_r=stated)
    assert eclipse.prepare(nside=4, **options).options.get("fiducial_r") == stated


def test_nulls_refuses_splits_at_two_nsides():
    options = splits({}, {"map": sky(0, nside=8)}, lmax=8)
    with pytest.raises(eclipse.EclipseError, match="Nside 4 and 8"):
        eclipse.nulls(**options)


def test_a_subclass_may_name_its_own_files(tmp_path):
    options = on_disk(tmp_path, instrument(map=sky(0, stokes=slice(3))))
    published = type("Published", (eclipse.RLikelihood,), options)
    info = {"likelihood": {"ours": {"external": published}}, "params": {"r": {"prior": [0, 1]}}}
    found = get_model(info).loglike({"r": 0.03}, return_derived=False)
    assert found == pytest.approx(eclipse.RLikelihood(options).logp(r=0.03))


def cleaned_noise(seed, scale=1.0, **changes):
    """The second band has the wider beam, so the first is smoothed."""
    bands = [
        {"map": scale * noise([seed, nu], nside=8), "frequency_GHz": nu, "fwhm_arcmin": fwhm}
        for nu, fwhm in ((100, 1200), (353, 2400))
    ]
    bands[0]["map"] *= changes.pop("rms", 1)
    result = eclipse.estimate(**instrument(8, channels=bands, foregrounds=DUST, lmax=8, **changes))
    return (result["cleaned_map"] / result["cleaned_rms"])[:, band_mask(8, 0.2) > 0].ravel()


def test_halves_that_are_cleaned_apart_share_no_noise():
    first, second = cleaned_noise(1), cleaned_noise(2)
    assert abs(np.nanmean(first * second)) < 0.1
    np.testing.assert_allclose(cleaned_noise(1, 1e-3, units="mK"), first, atol=1e-5)


def test_noisy_pixels_under_the_mask_stay_out_of_a_smoothed_band():
    rms = 1 + 29 * (band_mask(8, 0.2) == 0)
    found = cleaned_noise(1, rms=rms, noise_map=1 / rms**2, noise_type="hits")
    assert np.nanstd(found) == pytest.approx(1, abs=0.15)


def test_maps_that_are_downgraded_apart_share_no_noise(downgrading):
    """Their seeded noise is most of what the working maps hold, and would make their chi2 alike."""
    options = instrument(16, fwhm_arcmin=300, noise_uK_arcmin=1, lmax=8, mask=None, fiducial_r=0)
    scores = [
        eclipse.estimate(**options, map=1e-3 * noise(seed, nside=16))["chi2"][0]
        for seed in range(4)
    ]
    assert np.std(scores) > 0.01 * np.mean(scores)
