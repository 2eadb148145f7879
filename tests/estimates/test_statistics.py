"""Estimates over many healpy skies: unbiased, with the scatter that is claimed."""

import healpy as hp
import numpy as np
import pytest
from support import (
    SHARED,
    assert_same_result,
    assert_unbiased,
    band_mask,
    needs_shared,
    patch_mask,
    pixel_rms,
    pulls,
    skies,
    small_case,
    toy_dl,
)

from cobaya_eclipse import EclipseError, estimate
from cobaya_eclipse.estimates.binning import make_binning, upper_edges
from cobaya_eclipse.observation.windows import pixel_window

DL = toy_dl(32)


def test_unbiased_with_power_above_lmax(tmp_path, caplog):
    options = small_case(
        tmp_path, "TEB", nside=8, lmax=12, lmax_signal=None, mask_pol=band_mask(8, 0.25)
    )
    maps = skies(DL, 8, options["fwhm_arcmin"], (500, 2.5), 1000, seed=1)
    maps[:, 0] += 3e3 + 1e3 * hp.pix2vec(8, np.arange(768))[1]  # a monopole and a dipole
    with caplog.at_level("INFO"):
        result = estimate(**options | {"map": maps})
    assert "lmax_signal = " in caplog.text
    assert_unbiased(pulls(result, DL))
    assert result["chi2"].mean() / result["chi2_dof"] == pytest.approx(1, abs=0.005)
    truncated = estimate(**options | {"map": maps, "lmax_signal": 12})
    assert np.abs(pulls(truncated, DL).mean(axis=0)).max() > 1


def test_bins_on_a_small_patch(tmp_path):
    options = small_case(tmp_path, nside=8, count=1000, mask=patch_mask(8, 0.88))
    with pytest.raises(EclipseError, match="singular") as refusal:
        estimate(**options)
    proposed = str(refusal.value).split("[")[1].split("]")[0]
    result = estimate(**options, bins=[int(edge) for edge in proposed.split(",")])
    assert_unbiased(pulls(result, DL))
    assert_same_result(estimate(**options, bins=result["ell_high"], route="harmonic"), result, 1e-6)


def test_windows_stay_exact_under_a_wrong_fiducial(tmp_path):
    options = small_case(tmp_path, dl=toy_dl(16, r=0.0), bins=3)
    sky = toy_dl(8, r=0.05)
    result = estimate(**options | {"map": skies(sky, 4, options["fwhm_arcmin"], (500, 2.5), 2000)})
    pull = pulls(result, sky)
    assert np.abs(pull.mean(axis=0) / pull.std(axis=0)).max() < 4 / np.sqrt(2000)


def test_cross_spectra_of_two_instruments(tmp_path):
    options = small_case(tmp_path, "TEB", count=1500, seed=3)
    second = skies(toy_dl(8), 4, 1500, (900, 6), 1500, seed=3, noise_seed=99)
    result = estimate(
        **options, map2=second, fwhm_arcmin2=1500, noise_uK_arcmin2=900, noise_pol_uK_arcmin2=6
    )
    assert_unbiased(pulls(result, DL))
    assert not result["noise_bias"].any()


def test_regularising_noise_is_accounted_for(tmp_path):
    options = small_case(tmp_path, count=1000, regularising_noise_uK_arcmin=5)
    result = estimate(**options)
    assert_unbiased(pulls(result, DL))
    assert result["chi2"].mean() / result["chi2_dof"] == pytest.approx(1, abs=0.015)
    assert_same_result(estimate(**options), result)


def test_a_noise_spectrum_adds_to_the_pixel_noise(tmp_path):
    options, ell = small_case(tmp_path, count=1000), np.arange(17)
    cl = pixel_rms(2.5, 4) ** 2 * hp.nside2pixarea(4) * 30 / np.maximum(ell, 1)
    np.savetxt(tmp_path / "n.txt", np.c_[ell, cl, 2 * cl], header="C_l [uK^2]\nl EE BB")
    extra = np.outer([0, 1, 2, 0], cl * ell * (ell + 1) / (2 * np.pi))[:, :9]
    options["map"] += skies(extra, 4, 0, (0, 0), 1000, seed=8)
    assert_unbiased(pulls(estimate(**options, noise_spectrum=tmp_path / "n.txt"), DL))


def test_te_zero_gives_the_polarisation_of_eb_sky_by_sky(tmp_path):
    eb = estimate(**small_case(tmp_path, count=3))
    teb = estimate(**small_case(tmp_path, "TEB", count=3, fiducial_te=False))
    gap = teb["dl"].reshape(3, 6, -1)[:, [1, 2, 5]].reshape(3, -1) - eb["dl"]
    assert np.abs(gap / np.sqrt(eb["covariance"].diagonal())).max() < 1e-8


@pytest.mark.parametrize("seed", range(10))
def test_bins_hold_the_fiducial_or_are_flat(seed):
    rng = np.random.default_rng(seed)
    lmax = int(rng.integers(6, 30))
    edges = upper_edges(np.unique(rng.integers(2, 35, 4)).tolist(), lmax)
    fiducial = np.tile(np.eye(2), (lmax + 1, 1, 1)) * rng.uniform(1, 2, (lmax + 1, 1, 1))
    fiducial[:, 0, 1] = fiducial[:, 1, 0] = np.cos(np.arange(lmax + 1) / 3) / 2
    binning = make_binning(edges, "EB", fiducial, np.ones((lmax + 1, 2)))
    filled = (binning.matrix @ binning.fiducial).reshape(3, -1)
    np.testing.assert_allclose(filled[0], fiducial[2:, 0, 0])
    for low, high in zip(binning.low, binning.high, strict=True):
        eb, found = fiducial[low : high + 1, 0, 1], filled[2, low - 2 : high - 1]
        np.testing.assert_allclose(found, found[0] if eb.min() < 0 < eb.max() else eb)


@needs_shared
@pytest.mark.parametrize("nside", [2, 4, 8, 16, 32, 64, 128, 256])
def test_pixel_windows_match_the_healpix_tables(nside):
    table = hp.read_cl(SHARED / "data" / "pixel_windows" / f"pixel_window_n{nside:04d}.fits")
    error = np.abs(pixel_window(nside, 4 * nside, "TE")[2:] / table.T[2:] - 1)
    assert error.max() < 5e-4


def test_the_pixel_window_is_that_of_averaged_maps():
    ell, nside = 6, 4
    power = 0
    for m in range(ell + 1):
        alm = np.zeros(hp.Alm.getsize(ell), complex)
        alm[hp.Alm.getidx(ell, ell, m)] = 1
        power += np.mean(hp.ud_grade(hp.alm2map(alm, 256), nside) ** 2)
        if m:
            power += np.mean(hp.ud_grade(hp.alm2map(1j * alm, 256), nside) ** 2)
        else:
            power *= 2
    expected = np.sqrt(power / 2 * 4 * np.pi / (2 * ell + 1))
    assert pixel_window(nside, ell, "T")[ell, 0] == pytest.approx(expected, abs=2e-4)
