"""Bands with their own beams are downgraded from Nside 32 to 8, and then cleaned."""

import healpy as hp
import numpy as np
import pytest
from galactic_sky import FIVE, KNOWN, foreground_dl, seds
from hooks import downgrade_to
from plain_sky import camb_cl
from support import band_mask, pixel_rms, pulls

import cobaya_eclipse as eclipse

FINE, WORKING, LMAX, R = 32, 8, 64, 0.02
# In arcmin. The second is so near the widest that it is smoothed only after the downgrade.
BEAMS = (800.0, 780.0, 600.0, 500.0, 400.0)
TO_DL = np.arange(LMAX + 1) * np.arange(1, LMAX + 2) / (2 * np.pi)


@pytest.fixture(autouse=True)
def small_limits(monkeypatch):
    """Any map finer than `WORKING` then counts as too large to be cleaned as it is."""
    downgrade_to(monkeypatch, WORKING)


def cleaned(seed, foregrounds):
    """The result for a new CMB, Galaxy and noise, and that CMB's T, E and B harmonics."""
    np.random.seed(seed)
    spectra = [camb_cl(R)[:, : LMAX + 1], *(dl / TO_DL.clip(1e-9) for dl in foreground_dl(LMAX))]
    components = np.array([hp.synalm(cl, new=True) for cl in spectra])
    mask, rng, channels = band_mask(FINE, 0.1), np.random.default_rng(seed), []
    for (nu, depth), fwhm in zip(FIVE, BEAMS, strict=True):
        sky = hp.alm2map(np.tensordot(seds(nu), components, 1), FINE, fwhm=np.radians(fwhm / 60))
        maps = sky[1:] + pixel_rms(depth, FINE) * rng.normal(size=(2, len(mask)))
        channels.append(
            {"map": maps, "frequency_GHz": nu, "fwhm_arcmin": fwhm, "noise_uK_arcmin": depth}
        )
    result = eclipse.estimate(
        channels=channels, units="uK", mask=mask, pixwin=False, fiducial_r=R, lmax=16, bins=5,
        foregrounds=foregrounds, cache=False,
    )  # fmt: skip
    assert result["cleaned_map"].shape == (2, 12 * WORKING**2)
    return result, components[0]


def map_error(result, alm):
    """The cleaned map less the CMB through the stated beam, in units of the stated noise."""
    beam = result["cleaned_beam"][:, 1]
    cmb = hp.alm2map([hp.almxfl(field, beam) for field in alm], WORKING)[1:]
    return (result["cleaned_map"] - cmb) / result["cleaned_rms"]


def test_the_map_is_the_cmb_with_the_stated_beam_and_noise():
    """With known indices the noise is all that is left. Its 2,900 values give its rms to 1.3%."""
    errors = np.array([map_error(*cleaned(seed, KNOWN)) for seed in range(4)])
    assert np.isfinite(errors).mean() > 0.4
    assert np.sqrt(np.nanmean(errors**2)) == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_bandpowers_and_fitted_indices_are_unbiased():
    constant = {"dust": {"varying": False}, "synchrotron": {"varying": False}}
    results = [cleaned(seed, constant)[0] for seed in range(32)]
    bandpowers = np.concatenate(
        [pulls(result, camb_cl(R)[:, : LMAX + 1] * TO_DL) for result in results]
    )
    indices = [
        (result["index_values"] - [1.54, 19.6, -3]) / result["index_errors"] for result in results
    ]
    for found in (bandpowers, indices):
        assert np.abs(np.mean(found, axis=0)).max() < 3.5 / np.sqrt(len(results))
    assert bandpowers.std() == pytest.approx(1, abs=3.5 / np.sqrt(2 * bandpowers.size))
    for value, count in (("chi2", "chi2_dof"), ("spectral_chi2", "spectral_dof")):
        chi2, dof = (
            sum(result[value][-1] for result in results),
            sum(result[count] for result in results),
        )
        assert chi2 / dof == pytest.approx(1, abs=3.5 * np.sqrt(2 / dof))
    assert not any(result["warnings"].size for result in results)
