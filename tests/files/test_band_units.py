"""Rayleigh-Jeans and flux units in maps, their noise and their spectra, against astropy."""

import healpy as hp
import numpy as np
import pytest
from astropy import units as u

from cobaya_eclipse import EclipseError
from cobaya_eclipse.files import units
from cobaya_eclipse.files.bandpass import Band
from cobaya_eclipse.files.spectrum import read_spectrum
from cobaya_eclipse.observation.reading.headers import read_headers
from cobaya_eclipse.observation.reading.reader import read_dataset
from cobaya_eclipse.options.options import Options
from cobaya_eclipse.runtime.doubts import keeping_doubts
from cobaya_eclipse.sky.residual import Residual

BAND, NPIX = Band(np.array([217.0]), np.ones(1)), 48
ELL = np.arange(9)
DL = 1e-3 * ELL * (ELL > 1)


def jansky(frequency):
    """One uK_CMB in Jy/sr."""
    return u.uK.to(u.Jy / u.sr, 1, u.thermodynamic_temperature(frequency * u.GHz, 2.7255 * u.K))


RJ = (u.Jy / u.sr).to(u.uK, jansky(217), u.brightness_temperature(217 * u.GHz))
# One uK_CMB in each unit.
IN_UNITS = {"uK_RJ": RJ, "K_RJ": 1e-6 * RJ, "MJy/sr": 1e-6 * jansky(217), "Jy / sr": jansky(217)}


def channel(**options):
    entry = {"map": np.ones((2, NPIX)), "units": "uK", "frequency_GHz": 217, "fwhm_arcmin": 0}
    return read_dataset(
        read_headers(Options.of({"channels": [entry | options], "lmax": 4, "pixwin": False}))
    ).maps[0]


def spectrum(tmp_path, header, *columns):
    np.savetxt(tmp_path / "dl.txt", np.transpose([ELL, *columns]), header=header)
    return tmp_path / "dl.txt"


@pytest.mark.parametrize("power", [1, 2, -2])
def test_fluxes_as_astropy_spells_them(power):
    for unit in (u.Jy / u.sr, u.kJy / u.sr, u.MJy / u.sr, u.W / u.m**2 / u.Hz / u.sr):
        right = (unit.to(u.Jy / u.sr) / jansky(217)) ** power
        spellings = [(unit**power).to_string(form) for form in ("generic", "fits")]
        for text in spellings:
            assert units.resolve(text, None, "units", "a map", power, BAND) == pytest.approx(right)


@pytest.mark.parametrize(
    ("text", "power", "unit"),
    [
        ("(MJy/sr)^2", 2, "MJy/sr"),
        ("1/(MJy/sr)^2", -2, "MJy/sr"),
        ("MJY/SR", 1, "MJy/sr"),
        ("10**6 Jy sr-1", 1, "MJy/sr"),
        ("uK_RJ^2", 2, "uK_RJ"),
        ("1 / K_RJ2", -2, "K_RJ"),
        ("(K_RJ)**-2", -2, "K_RJ"),
    ],
)
def test_units_as_headers_spell_them(text, power, unit):
    assert units.parse(text, power, BAND) == pytest.approx(1 / IN_UNITS[unit])
    assert units.parse(text, power) is None


def test_a_flux_is_quoted_at_the_nominal_frequency():
    nu = np.linspace(190, 250, 31)
    response = np.random.default_rng(1).random(31)
    right = 1e6 * np.trapezoid(response * 217 / nu, nu) / np.trapezoid(response * jansky(nu), nu)
    assert Band(nu, response, 217).megajansky == pytest.approx(right)


@pytest.mark.parametrize("unit", IN_UNITS)
def test_every_unit_of_a_map_serves_its_noise(unit):
    rms, eye = np.full((2, NPIX), 3 * IN_UNITS[unit]), np.eye(2 * NPIX)
    for options in (
        {"noise_map": rms, "noise_type": "rms"},
        {"noise_map": rms**-2, "noise_type": "inverse_variance"},
        {"noise_map": np.full(NPIX, 4.0), "noise_type": "hits", "noise_sigma0": 2 * rms[0, 0]},
        {"noise_covariance": eye * rms[0, 0] ** 2},
        {"noise_covariance": eye / rms[0, 0] ** 2, "noise_type": "inverse_covariance"},
    ):
        np.testing.assert_allclose(channel(noise_units=unit, **options).noise.diagonal(), 9, 1e-6)


@pytest.mark.parametrize("unit", IN_UNITS)
def test_a_noise_spectrum_in_the_units_of_its_band(unit, tmp_path):
    path = spectrum(tmp_path, f"l EE BB\nC_l in ({unit})^2", *[DL * IN_UNITS[unit] ** 2] * 2)
    cl = channel(noise_spectrum=path).harmonics.noise_spectrum(8)
    np.testing.assert_allclose(cl[:, 1, 1], DL, 1e-6)
    with pytest.raises(EclipseError, match="Rayleigh-Jeans or flux"):
        Residual.of({"file": path}, "EB")


def test_noise_in_a_bare_kelvin_is_questioned_beside_a_rayleigh_jeans_map(tmp_path):
    hp.write_map(tmp_path / "rms.fits", np.ones(NPIX), column_units="uK", dtype=float)
    noise = {"units": "uK_RJ", "noise_map": tmp_path / "rms.fits", "noise_type": "rms"}
    noise["noise_spectrum"] = spectrum(tmp_path, "l EE BB Cl uK^2", DL, DL)
    settled = {"noise_units": "uK_RJ", "noise_spectrum_format": "uK_RJ"}
    for options, scale, count in ((noise, 1, 2), (noise | settled, RJ**-2, 0)):
        with keeping_doubts(doubts := []):
            one = channel(**options)
            np.testing.assert_allclose(one.noise.diagonal(), scale, 1e-6)
            np.testing.assert_allclose(one.harmonics.noise_spectrum(8)[:, 0, 0], scale * DL, 1e-6)
        assert sum("read as thermodynamic" in text for text in doubts) == count


@pytest.mark.parametrize(
    ("header", "right"), [("", 1 / RJ), ("uK", 1 / RJ), ("mK", 1e3 / RJ), ("uK_CMB", 1)]
)
def test_a_maps_units_say_which_kelvin_a_foreground_map_is_in(header, right):
    given = units.like_the_map(header, "uK_RJ")
    assert units.resolve(header, given, "units", "a map", 1, BAND) == pytest.approx(right)


def test_a_template_with_a_prior_must_be_thermodynamic():
    assert units.of_template("mK_CMB", "uK_RJ", "a template") == 1e3
    for header, map_units in (("MJy/sr", "uK"), ("", "uK_RJ")):
        with pytest.raises(EclipseError, match="depends on the band"):
            units.of_template(header, map_units, "a template")


def test_a_residual_may_lack_an_auto_spectrum_and_noise_may_not(tmp_path):
    path = spectrum(tmp_path, "l BB error Dl uK^2", np.where(ELL < 2, np.nan, DL), DL)
    right = DL[:, None, None] * np.diag([0, 1])
    np.testing.assert_allclose(Residual.of({"file": path}, "EB").dl, right)
    with pytest.raises(EclipseError, match="has no EE"):
        read_spectrum(path, "noise_spectrum", "EB", noise=True)
    with pytest.raises(EclipseError, match="unless the column EE_DUST"):
        Residual.of({"file": spectrum(tmp_path, "l EE_dust BB Dl uK^2", DL, DL)}, "EB")
