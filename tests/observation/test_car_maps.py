"""A CAR map has the noise and the beam that its likelihood assumes, beside every other feature."""

import healpy as hp
import hooks
import numpy as np
import pytest
from car_sky import ARCMIN, averaged, blank, harmonics, noise, pixel_rms, sampled, written
from cobaya import get_model
from inside import dataset_of, job_of
from pixell import enmap
from plain_sky import at_multipoles, camb_cl, median_r, said
from support import assert_unbiased, band_mask, pulls

import cobaya_eclipse as eclipse

BASE = {"units": "uK", "pol_convention": "COSMO", "fwhm_arcmin": 1200, "fiducial_r": 0.02}
WHITE = {"noise_uK_arcmin": 4}
# It is read at Nside 8, and reaches the south pole.
BAND = blank(5)[:, :26]


def rough_rms(like):
    """The depth varies by a factor of two over the sky, and as much from pixel to pixel."""
    dec, ra = like.posmap()
    rough = np.random.default_rng(0).uniform(0.7, 1.4, like.shape[-2:])
    return pixel_rms(4, like) * rough * (1 + 0.3 * np.cos(dec) * np.sin(ra))


def by_inverse_variance(rms):
    return {"noise_map": rms**-2, "noise_type": "inverse_variance", "noise_units": "uK"}


def assert_noise_is_as_assumed(dataset, count):
    """Whitened, it has unit variance in Q and U, and no correlation there or between neighbours."""
    one = dataset.maps[0]
    draws, kept = one.vectors("noise_simulations", slice(None)), one.pixels.kept[0]
    blocks = np.broadcast_to(one.pixel_noise.blocks(one.pixels), (len(kept), 2, 2))
    white = np.linalg.solve(np.linalg.cholesky(blocks), draws.reshape(2, -1, count).swapaxes(0, 1))
    error = 1 / np.sqrt(white.size / 2)
    assert white.var(axis=(0, 2)) == pytest.approx([1, 1], abs=4 * np.sqrt(2) * error)
    assert np.std(white.var(axis=2)) < 1.15 * np.sqrt(2 / count)
    assert abs(np.mean(white[:, 0] * white[:, 1])) < 4 * error
    for beside in hp.get_all_neighbours(one.pixels.nside, kept)[:4]:
        pairs = np.isin(beside, kept)
        assert abs(np.mean(white[pairs] * white[np.searchsorted(kept, beside[pairs])])) < 4 * error


@pytest.mark.parametrize("kind", ["white", "inverse_variance", "hits", "covariance"])
def test_the_noise_is_the_one_that_is_assumed(kind):
    """Averaging alone leaves 0.6 of that variance, and a correlation of 0.15 between neighbours."""
    rms, count = pixel_rms(4, BAND) if kind == "white" else rough_rms(BAND), 300
    draws, stated = noise(1, rms, count, 2), WHITE if kind == "white" else by_inverse_variance(rms)
    if kind == "hits":
        stated |= {"noise_map": 4 * rms**-2, "noise_type": kind, "noise_sigma0": 2}
    if kind == "covariance":
        mixing = np.array([[1, 0], [0.3, 1.1]])
        draws = enmap.enmap(np.einsum("ij,sj...->si...", mixing, draws), BAND.wcs)
        stated |= {"noise_map": rms**2 * (mixing @ mixing.T)[..., None, None], "noise_type": kind}
    options = BASE | stated | {"map": draws[0], "noise_simulations": draws}
    assert_noise_is_as_assumed(dataset_of(options), count)


@pytest.mark.parametrize("uneven", [False, True])
def test_so_it_is_after_the_downgrade(uneven, monkeypatch):
    hooks.downgrade_to(monkeypatch, 4)
    rms, count = rough_rms(BAND) if uneven else pixel_rms(4, BAND), 400
    draws = noise(2, rms, count, 2)
    options = BASE | (by_inverse_variance(rms) if uneven else WHITE) | {"fwhm_arcmin": 3000}
    job = job_of(options | {"map": draws[0], "noise_simulations": draws, "lmax": 8})
    assert job.plan.measurement.nside == 4
    assert_noise_is_as_assumed(job.maps.setup.dataset, count)


def test_a_map_gets_no_more_noise_than_it_has():
    """Its result is then that of the same HEALPix map, whose noise is overstated too."""
    draws = noise(3, pixel_rms(1, BAND), 20, 2)
    one = dataset_of(BASE | WHITE | {"map": draws}).maps[0]
    share = one.vectors("map", slice(None)).var() / one.noise.diagonal().mean()
    assert share == pytest.approx(1 / 16, rel=0.12)


@pytest.mark.parametrize("pixwin", [False, True])
def test_the_beam_has_the_window_of_the_pixels(pixwin):
    """At these multipoles a CAR pixel takes about 9% of the power, each time that it comes in."""
    alm, like = harmonics(0, 0, 48, at_multipoles("EE", 40, 48, 1.0)), blank(1.36363636363636)
    sky = (averaged if pixwin else sampled)(alm, like)
    options = BASE | {"map": sky, "fwhm_arcmin": 0, "noise_uK_arcmin": 0, "pixwin": pixwin}
    one = dataset_of(options).maps[0]
    (maps,) = one.skies().read(one.pixels)
    found = hp.anafast([0 * maps[0], *maps], lmax=48)[1]
    expected = hp.alm2cl(alm[1]) * one.harmonics.beam(48)[:, 0] ** 2
    assert found[40:].sum() == pytest.approx(expected[40:].sum(), rel=0.01)


def test_correlated_noise_is_smoothed_as_the_sky_is():
    stated = {"noise_knee": 10, "noise_slope": -2, "noise_spectrum": np.ones(33), "pixwin": False}
    one = dataset_of(BASE | WHITE | stated | {"map": BAND, "fwhm_arcmin": 0}).maps[0]
    power = one.harmonics.beam(23)[2:, 1] ** 2
    assert power[-1] < 0.5
    np.testing.assert_allclose(one.red_noise.excess[2:, 1], power * (np.arange(2, 24) / 10) ** -2)
    np.testing.assert_allclose(one.harmonics.noise_spectrum(23)[2:, 1, 1], power)


def one_sky():
    return sampled(harmonics(0, 1200, 32), BAND)[1:]


def test_both_likelihoods_take_files_and_arrays_through_cobaya(tmp_path):
    rms = rough_rms(BAND)
    arrays = by_inverse_variance(rms) | {"map": one_sky() + noise(1, rms, 2), "mask": rms > 0}
    files = {
        name: written(tmp_path / f"{name}.fits", 1.0 * arrays[name])
        for name in ("map", "mask", "noise_map")
    }
    options, ell = BASE | arrays | {"pixwin": False}, np.arange(33)
    direct = eclipse.RLikelihood(options)
    middle, width = median_r(direct)
    assert abs(middle - 0.02) < 3 * width and not direct.warnings
    for given in (options, options | files):
        info = {
            "likelihood": {"cobaya_eclipse.RLikelihood": given},
            "params": {"r": {"prior": [0, 1]}},
        }
        found = get_model(info).loglike({"r": 0.03}, return_derived=False)
        assert found == pytest.approx(direct.logp(r=0.03))
    of_cl = eclipse.ClLikelihood(options | files)
    dl = [camb_cl(r)[:, :33] * ell * (ell + 1) / (2 * np.pi) for r in (middle, middle + 2 * width)]
    best, higher = (of_cl.loglike({"ee": one[1], "bb": one[2]}) for one in dl)
    expected = direct.logp(r=middle) - direct.logp(r=middle + 2 * width)
    assert best - higher == pytest.approx(expected, abs=0.3)


def test_splits_share_none_of_the_noise_that_they_are_given():
    halves = noise(4, pixel_rms(4, BAND), 2, 20, 2)
    dataset = dataset_of(BASE | WHITE | {"channels": [{"map": half} for half in halves]})
    first, second = (one.vectors("map", slice(None)).ravel() for one in dataset.maps)
    assert abs(np.corrcoef(first, second)[0, 1]) < 4 / np.sqrt(len(first))


def red_noise(seed, rms, knee, slope):
    """It follows the depth, as `noise_knee` describes."""
    ell = np.arange(camb_cl().shape[1])
    excess = (np.maximum(ell, 1) / knee) ** slope * (ell > 1)
    unit = sampled(harmonics(seed, 0, 23, np.outer([0, 1, 1, 0], excess)), rms)[1:]
    return unit * rms * np.sqrt(rms.pixsizemap())


@pytest.mark.slow
@pytest.mark.parametrize("case", ["TEB", "noise_knee", "noise_spectrum", "splits", "downgrade"])
def test_spectra_are_unbiased_and_scatter_as_stated(case, monkeypatch):
    like = blank(2.5, "cc")[:, :52] if case == "downgrade" else BAND
    count, rms = 300, pixel_rms(4, like) if case == "noise_spectrum" else rough_rms(like)
    skies = enmap.enmap([averaged(harmonics(i, 1200, 32), like, 3) for i in range(count)])
    maps, holes = skies[:, 1:] + noise(1, rms, count, 2), np.random.default_rng(1).random(rms.shape)
    options = BASE | by_inverse_variance(rms) | {"mask": enmap.enmap(holes > 0.004, like.wcs)}
    if case == "TEB":
        rms = rms * np.array([100, 1, 1])[:, None, None]
        maps, options = skies + noise(1, rms, count, 3), options | by_inverse_variance(rms)
        options["fields"] = case
    if case.startswith("noise"):
        maps += [red_noise(count + i, rms, 15, -1.5) for i in range(count)]
        red = (4 * ARCMIN) ** 2 * (np.maximum(np.arange(33), 1) / 15) ** -1.5 * (np.arange(33) < 24)
        options |= {case: 15, "noise_slope": -1.5} if case == "noise_knee" else {case: red}
    if case == "splits":
        options["map2"] = skies[:, 1:] + noise(2, rms, count, 2)
    if case == "downgrade":
        hooks.downgrade_to(monkeypatch, 8)
    result, ell = eclipse.estimate(**options, map=maps, lmax=16, bins=5), np.arange(33)
    found = pulls(result, camb_cl()[:, :33] * ell * (ell + 1) / (2 * np.pi))
    assert_unbiased(found)
    assert np.mean(result["chi2"] / result["chi2_dof"]) == pytest.approx(1, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["bands", "splits", "noise_knee"])
def test_cleaned_bands_give_r_without_bias(case):
    """The dust has more B modes at 145 GHz than r = 0.1 has."""
    like, count, found = blank(5), 25, []
    rms, knee = (
        rough_rms(like),
        {"noise_knee": 8, "noise_slope": -2} if case == "noise_knee" else {},
    )
    dusty = at_multipoles("EE", 2, 32, 0.02) + at_multipoles("BB", 2, 32, 0.01)
    options = BASE | knee | by_inverse_variance(rms) | {"pixwin": False, "mask": band_mask(8, 0.2)}
    options["foregrounds"] = {"dust": {"beta": 1.54, "temperature": 19.6}}
    for seed in range(count):
        channels = []
        for nu, fwhm in ((93, 1500), (145, 1500 if knee else 1400), (280, 1500 if knee else 1400)):
            x, y = 0.017608 * np.array([nu, 145]), 0.047992 / 19.6 * np.array([nu, 145])
            sed = x**0.54 / np.expm1(y) * np.expm1(x) ** 2 / np.exp(x)
            dust = sed[0] / sed[1] * harmonics(count + seed, fwhm, 32, dusty)
            sky = sampled(harmonics(seed, fwhm, 32) + dust, like)[1:]
            if knee:
                sky += red_noise(count * nu + seed, rms, *knee.values())
            for split in range(1 + (case == "splits")):
                own = {"map": sky + noise([seed, nu, split], rms, 2), "frequency_GHz": nu}
                channels.append(
                    own | {"fwhm_arcmin": fwhm, "split": split if case == "splits" else None}
                )
        found.append(median_r(eclipse.RLikelihood(options | {"channels": channels})))
    middles, widths = np.transpose(found)
    assert abs(middles.mean() - 0.02) < 3 * widths.mean() / np.sqrt(count)
    assert 0.6 < middles.std() / widths.mean() < 1.4


@pytest.mark.slow
def test_the_commands_take_car_maps():
    like = blank(2.5)[:, :60]
    sky, rms = sampled(harmonics(0, 1200, 32), like)[1:], pixel_rms(4, like)
    options = BASE | WHITE | {"map": sky + noise(1, rms, 2), "pixwin": False}
    prepared = eclipse.prepare(nside=4, **options)
    assert not said(eclipse.estimate(**prepared.options))
    halves = one_sky() + noise(2, pixel_rms(4, BAND), 2, 2)
    (null,) = eclipse.nulls(**options | {"map": halves[0], "map2": halves[1]})
    assert null.probability["all"] > 0.01
    assert eclipse.validate(**options | {"map": halves[0]}, skies=200).r.coverage(0.95) > 0.9
