"""Bad values, big files, and resolutions that are no power of two."""

import sys

import h5py
import healpy as hp
import hooks
import numpy as np
import pytest
from astropy.io import fits
from cobaya import get_model
from cobaya.log import LoggedError
from drawn_jobs import Linear
from plain_sky import camb_cl, instrument, noise, said, sky, splits, untuned
from support import assert_unbiased, band_mask

import cobaya_eclipse as eclipse
from cobaya_eclipse.files.masks import regrade
from cobaya_eclipse.options.options import Options

BAD = {
    "cosmology: tau": ({"cosmology": {"tau": np.nan}}, {}),
    "A_lens = -5": ({"nuisance": {"A_lens": -5}}, {}),
    "A_lens = -4": ({}, {"A_lens": -4}),
    "pol_angle is nan": ({}, {"pol_angle": np.nan}),
    "calibration is 0": ({}, {"calibration": 0}),
    "calibration of 0": ({"nuisance": {"calibration": 0}}, {}),
    # Rounding decides whether the dense block or the solve fails first.
    "noise is so far below|times the noise": ({"noise_uK_arcmin": 1e-9, "route": "iterative"}, {}),
}


@pytest.mark.parametrize("words", BAD)
def test_a_bad_value_is_refused_by_name(words):
    options, params = BAD[words]
    block = {"cobaya_eclipse.RLikelihood": untuned(0.01, lmax_signal=12, **options)}
    with pytest.raises(LoggedError, match=words):
        get_model({"likelihood": block, "params": {"r": {"prior": [0, 1]}} | params})


def test_a_large_file_is_refused_by_its_header_before_it_is_hashed(tmp_path, monkeypatch):
    columns = [fits.Column(name, "1024B", "uK") for name in "QU"]
    header = fits.BinTableHDU.from_columns(columns, nrows=0).header
    header.update(NAXIS2=12 * 8192**2 // 1024, ORDERING="RING", NSIDE=8192)
    with open(path := tmp_path / "huge.fits", "wb") as file:
        file.write((fits.PrimaryHDU().header.tostring() + header.tostring()).encode())
        file.truncate(file.tell() + -(-24 * 8192**2 // 2880) * 2880)
    monkeypatch.setattr(Options, "hashes", property(lambda _: pytest.fail("It was hashed.")))
    block = {"cobaya_eclipse.RLikelihood": instrument(map=str(path), mask=None)}
    with pytest.raises(LoggedError, match="8192"):
        get_model({"likelihood": block, "params": {"r": {"prior": [0, 1]}}})


@pytest.mark.parametrize(("given", "nside"), [(16, 4), (4, 16)])
def test_regrading_between_powers_of_two_is_healpys(given, nside):
    values = np.random.default_rng(0).random(12 * given**2)
    np.testing.assert_allclose(regrade(values, nside), hp.ud_grade(values, nside))


@pytest.mark.parametrize(("given", "nside"), [(36, 12), (32, 12), (25, 8), (12, 32)])
def test_regrading_keeps_a_smooth_map_in_place(given, nside):
    before, after = (sum(hp.pix2vec(n, np.arange(12 * n**2))) for n in (given, nside))
    assert np.std(regrade(before, nside) - after) < 0.5 / given


@pytest.fixture
def low_working_nside(monkeypatch):
    hooks.downgrade_to(monkeypatch, 8, above=16)


@pytest.mark.parametrize(("nside", "working"), [(24, 8), (18, 9)])
def test_any_nside_is_downgraded_without_bias(nside, working, low_working_nside, caplog):
    maps = sky(0, 150, nside=nside, fwhm=1100) + noise(1, 150, nside=nside)
    options = instrument(nside, map=maps, fwhm_arcmin=1100, mask=band_mask(32), lmax=11, bins=2)
    with caplog.at_level("DEBUG", "eclipse"):
        result = eclipse.estimate(**options)
    assert f"Working at Nside {working}" in caplog.text
    ell = np.arange(2, 12)
    truth = np.r_[(camb_cl()[1:3, ell] * ell * (ell + 1) / (2 * np.pi)).ravel(), 0 * ell]
    errors = np.sqrt(result["covariance"].diagonal())
    assert_unbiased((result["dl"] - result["windows"] @ truth) / errors)


def test_a_prime_nside_that_is_far_too_high_is_refused(low_working_nside):
    with pytest.raises(eclipse.EclipseError, match=r"Nside 37.*multiple of 8"):
        eclipse.estimate(**instrument(37, map=noise(0, nside=37), fwhm_arcmin=1100, lmax=11))


def test_prepare_takes_any_nside():
    whole = sky(0, nside=18, fwhm=600)
    options = instrument(18, map=whole, mask=None, fwhm_arcmin=600)
    low = eclipse.prepare(nside=3, new_fwhm_arcmin=3000, **options)
    alm = hp.map2alm([0 * whole[0], *whole], lmax=12)
    right = hp.alm2map(alm, 3, fwhm=np.radians((3000**2 - 600**2) ** 0.5 / 60))[1:]
    assert np.std(low.maps[0] - right) < 0.02 * right.std()


def test_a_thin_strip_is_not_taken_for_nested():
    strip = 1.0 * (np.abs(hp.pix2vec(16, np.arange(3072))[2]) < 0.07)
    options = instrument(16, map=noise(0, nside=16), lmax=8, lmax_signal=8, bins=7)
    assert "NESTED" not in said(eclipse.estimate(**options | {"mask": strip}))
    shredded = hp.reorder(band_mask(16), r2n=True)
    assert "NESTED" in said(eclipse.estimate(**options | {"mask": shredded}))


def test_the_plan_counts_every_pair_of_unequal_splits(monkeypatch):
    monkeypatch.setattr(sys.modules[eclipse.plan.__module__], "flop_rate", lambda: 1e3)

    def seconds(count):
        entries = [{"noise_uK_arcmin": 4 + 0.1 * i} for i in range(count)]
        return eclipse.plan(**splits(*entries)).seconds

    assert 3 < seconds(16) / seconds(8) < 4.5


def test_maps_are_in_the_units_of_firas_whatever_the_model_has():
    class Hot(Linear):
        def get_Cl(self, ell_factor, units):
            scale = 1 if units.startswith("FIRAS") else 1.2
            return {k: scale * one for k, one in super().get_Cl(ell_factor, units).items()}

    def loglike(theory):
        info = {"likelihood": {"cobaya_eclipse.ClLikelihood": untuned(0.01)}, "params": {"r": 0.01}}
        return get_model(info | {"theory": {"theory": theory}}).loglike({}, return_derived=False)

    assert loglike(Hot) == pytest.approx(loglike(Linear))


def test_in_simulations_is_refused_beside_a_fiducial_file():
    residual = {"BB": 1e-4, "in_simulations": True}
    with pytest.raises(eclipse.EclipseError, match=r"in_simulations.*`fiducial` file"):
        eclipse.estimate(**untuned(0, fiducial="any.txt", residual=residual))


@pytest.mark.parametrize("column", [0, 1])
def test_each_column_of_a_beam_must_be_normalised(column):
    beam = hp.gauss_beam(np.radians(40), 16, pol=True)[:, 1:3]
    beam[:, column] *= 1.3
    assert "not normalised" in said(eclipse.estimate(**untuned(0, fwhm_arcmin=None, beam=beam)))


@pytest.mark.parametrize(
    "header", [{"pol_convention": "IAU"}, {"convention": "iau"}, {"iau": True}]
)
def test_an_archive_may_state_the_sign_of_u_in_its_own_words(header, tmp_path):
    options = untuned(0.01, fiducial_r=0.01)
    np.savez(tmp_path / "m.npz", Q=options["map"][0], U=-options["map"][1], nest=False, **header)
    found = eclipse.estimate(**options | {"map": tmp_path / "m.npz"})
    np.testing.assert_allclose(found["dl"], eclipse.estimate(**options)["dl"])


@pytest.mark.parametrize("header", [{"BSCALE": 1.1}, {"columns": ["Q", "U", "I"]}])
def test_an_attribute_that_would_change_the_values_is_refused(header, tmp_path):
    with h5py.File(tmp_path / "m.h5", "w") as file:
        file.create_dataset("map", data=noise(0, stokes=3)).attrs.update(
            header | {"ordering": "RING"}
        )
    with pytest.raises(eclipse.EclipseError, match=next(iter(header))):
        eclipse.estimate(**untuned(0, map=tmp_path / "m.h5"))


def test_a_noise_map_whose_name_speaks_against_its_type_draws_a_warning(tmp_path):
    np.savez(tmp_path / "n.npz", ivar=np.ones(192), nest=False)
    stated = {"noise_map": tmp_path / "n.npz", "noise_type": "variance", "noise_units": "uK"}
    assert "is called ivar" in said(eclipse.estimate(**untuned(0, noise_uK_arcmin=None, **stated)))
