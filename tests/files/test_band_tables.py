"""Bandpasses and transfer functions, under the headers and in the containers that they come in."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from cobaya_eclipse import EclipseError
from cobaya_eclipse.files.bandpass import Band
from cobaya_eclipse.files.beams import read_beam
from cobaya_eclipse.files.notes import taking_notes
from cobaya_eclipse.files.storage.cache import digest
from cobaya_eclipse.files.tables.bandpasses import read_band
from cobaya_eclipse.files.tables.transfer import read_transfer
from cobaya_eclipse.options.nested import filter_
from cobaya_eclipse.runtime.doubts import keeping_doubts

NU = np.linspace(120.5, 180.5, 25)
PASS = np.exp(-(((NU - 148) / 17) ** 4))
OTHER = np.exp(-(((NU - 165) / 9) ** 2))
PER_CM, MM, ROW = NU / 29.9792458, 299.792458 / NU, np.arange(25)
ELL = np.arange(30)
T, E, B = (1 - np.exp(-(ELL + 1) / knee) for knee in (2, 4, 7))


@pytest.fixture
def text(tmp_path):
    def write(header, *columns, separator=" "):
        path = tmp_path / "table.txt"
        np.savetxt(path, np.transpose(columns), header=header, comments="", delimiter=separator)
        return path

    return write


@pytest.fixture
def doubts():
    with keeping_doubts(kept := []):
        yield kept


def assert_band(origin, frequency=NU, nominal=None, response=PASS):
    band = read_band(nominal, origin, "bandpass")
    np.testing.assert_allclose(band.frequency, frequency, rtol=1e-12)
    np.testing.assert_allclose(
        band.transmission / band.transmission.max(), response / response.max()
    )


def extension(name, unit, **columns):
    hdu = fits.table_to_hdu(Table(columns))
    hdu.name, hdu.columns[0].unit = name, unit
    return hdu


# Each has its header and its columns.
BANDPASSES = [
    ("", (NU, PASS)),
    ("", (1e9 * NU, PASS, 0.01 * OTHER, ROW % 2)),
    ("", (ROW, NU, PASS)),
    ("# Bandpass GHz", (NU, PASS)),
    ("# freq_GHz bandpass beam_efficiency", (NU, PASS, 0 * NU + 0.95)),
    ("# freq_GHz passband atm_transmission", (NU, PASS, OTHER)),
    ("# freq_GHz weight efficiency", (NU, PASS, 0 * NU + 0.3)),
    ("# nu(GHz) tau(nu)", (NU, PASS)),
    ("# SO MF2 bandpass", (NU, PASS, 0.01 * OTHER)),
    ("nu response", (ROW, NU, PASS)),
    ("# Frequency and transmission", (NU, PASS, 0.01 * OTHER)),
    ("# A mm-wave band at 2 mm, sampled at 100 MHz, -3 dB at 133 GHz", (NU, PASS)),
    ("# Frequencies in GHz, converted from cm^-1", (NU, PASS)),
    ("# wavenumber (cm-1) spectral response", (PER_CM, PASS)),
    ("# wavenumber transmission", (PER_CM, PASS)),
    ("# k[1/cm] T", (PER_CM, PASS)),
    ("# freq_MHz gain", (1e3 * NU, PASS)),
    ("# nu / THz  tau", (1e-3 * NU, PASS)),
    ("# wavelength [mm] throughput", (MM, PASS)),
    ("# The wavelength is in microns.", (1e3 * MM, PASS)),
    ("lambda response\num -", (1e3 * MM, PASS)),
    ("# flag error transmission GHz", (ROW % 2, OTHER, PASS, NU)),
    ("# nu transmission uncertainty", (NU, PASS, np.nan * PASS)),
    ('"Frequency (GHz)" "S21 (dB)"', (NU, 10 * np.log10(PASS))),
    ("# GHz response_RJ", (NU, PASS * NU**2)),
    (
        "# Column 1 = error\n# Column 2 = frequency in THz\n# Column 3 = response",
        (OTHER, NU / 1e3, PASS),
    ),
    ("|bandpass_frequency|bandpass_weight|\n|double|double|\n|THz||", (NU / 1e3, PASS)),
]


@pytest.mark.parametrize(("header", "columns"), BANDPASSES)
def test_a_bandpass_is_read_as_its_header_says(header, columns, text, doubts):
    assert_band(text(header, *columns))
    assert not doubts


def test_bandpasses_with_any_order_unit_and_separator(text):
    rng = np.random.default_rng(3)
    axes = {
        "freq [GHz]": NU,
        "nu (Hz)": 1e9 * NU,
        "wavenumber [cm^-1]": PER_CM,
        "wavelength_mm": MM,
    }
    for _ in range(40):
        axis, separator = rng.choice(list(axes)), rng.choice([" ", ",", ";", "\t"])
        columns = {axis: axes[axis], "transmission": PASS, "sigma": rng.random(25), "row": ROW}
        order, step = rng.permutation(list(columns)), rng.choice([1, -1])
        values = (columns[name][::step] for name in order)
        assert_band(text(separator.join(order), *values, separator=separator))


def test_frequencies_in_steps_of_one_are_no_row_numbers(text):
    assert_band(text("# nu response", ROW + 140, PASS, 0.01 * OTHER), ROW + 140)


def test_a_wavenumber_is_never_read_as_a_length(text, doubts):
    assert_band(text("# Wavenumber [cm] response", PER_CM, PASS))
    assert "does not confirm" in doubts[0]


def test_bandpasses_in_other_containers(tmp_path):
    table = Table({"weight": PASS, "x": PER_CM}, units={"x": "1/cm"})
    table.write(tmp_path / "b.ecsv")
    table.write(tmp_path / "b.fits")
    fits.writeto(tmp_path / "image.fits", np.array([NU, PASS]))
    np.save(tmp_path / "b.npy", np.rec.fromarrays([PASS, NU / 1e3], names="response,THz"))
    np.savetxt(tmp_path / "rows.txt", [NU, PASS])
    for origin in (*tmp_path.iterdir(), np.array([NU, PASS]), np.transpose([NU, PASS])):
        assert_band(origin)


def test_plancks_instrument_model(tmp_path):
    rest = {"TRANSMISSION": PASS, "UNCERTAINTY": OTHER, "FLAG": ROW > 9}
    bands = [
        extension("BANDPASS_F143", "1/cm", WAVENUMBER=PER_CM, **rest),
        extension("BANDPASS_030", "GHz", WAVENUMBER=NU / 5, **rest),
        extension("BANDPASS_044", None, WAVENUMBER=0.3 * NU, **rest),
    ]
    fits.HDUList([fits.PrimaryHDU(), *bands]).writeto(tmp_path / "rimo.fits")
    assert_band(tmp_path / "rimo.fits[bandpass_f143]")
    for name, frequency in (("2", NU / 5), ("BANDPASS_044", 0.3 * NU)):  # responses to temperature
        assert_band(tmp_path / f"rimo.fits[{name}]", frequency, response=PASS / NU**2)
    with pytest.raises(EclipseError, match=r"several extensions.*BANDPASS_030"):
        read_band(None, tmp_path / "rimo.fits", "bandpass")


@pytest.mark.parametrize(
    ("header", "columns", "words"),
    [
        ("# GHz f150 f165", (NU, PASS, OTHER), "several bands"),
        ("", (NU, PASS, OTHER), "several bands"),
        ("band GHz response", (ROW > 12, NU, PASS), "several bands"),
        ("# wavenumber response", (NU / 5, PASS), "does not settle the unit"),
        ("# wavelength response", (MM, PASS), "does not settle the unit"),
        ("# um response", (MM, PASS), "outside 1 to 3000 GHz"),
        ("", (NU, 10 * np.log10(PASS)), "dB"),
        ("# GHz loss[dB]", (NU, -10 * np.log10(PASS)), "no transmission"),
        ("", (NU, np.where(ROW == 4, np.nan, PASS)), "line 5"),
        ("", (NU,), "lacks a column"),
        ("response,GHz\n,119.5", (PASS, NU), "line 2"),
        ("response GHz error\nn/a 119.5 0.1", (PASS, NU, OTHER), "'n/a' is not"),
    ],
)
def test_an_unclear_bandpass_is_refused(header, columns, words, text):
    with pytest.raises(EclipseError, match=f"table.txt.*{words}"):
        read_band(None, text(header, *columns), "bandpass")


def test_the_nominal_frequency(text, doubts):
    assert_band(text("", PER_CM, PASS), nominal=143)
    assert not doubts
    assert_band(text("", PER_CM, PASS), PER_CM)
    assert "does not confirm" in doubts[0]
    path = text("# GHz response", NU, PASS)
    assert digest(read_band(143, path, "bandpass")) == digest(read_band(None, path, "bandpass"))
    with pytest.raises(EclipseError, match="frequency_GHz says 217"):
        read_band(217, path, "bandpass")
    with taking_notes() as notes:
        read_band(24.0, None, "channels[1].bandpass")
    assert notes.summary() == ["channels[1].frequency_GHz: 24 GHz."]


@pytest.mark.parametrize(
    ("header", "columns", "right"),
    [
        ("", (E,), (E, E)),
        ("", (E, B), (E, B)),
        ("", (T, E, B), (E, B)),
        ("# Simulated BB transfer", (E, B), (E, B)),
        ("# l T_l", (E,), (E, E)),
        ("# l transfer", (E, B), (E, B)),
        ("# l EE BB EB", (E, B, T), (E, B)),
        ("# BB EE", (B, E), (E, B)),
        ("# ell T P", (T, E), (E, E)),
        ("# l TT EE BB TE", (T, E, B, T), (E, B)),
        ("# l transfer error", (E, T), (E, E)),
        ("# l T_BB T_BB_err T_EE sigma_EE", (B, T, E, T), (E, B)),
        ("# l BB_to_BB EE_to_BB EE->EE", (B, 0 * B, E), (E, B)),
        ("# 1:l 2:F_l^BB 3:F_l^EE", (B, E), (E, B)),
        ("# l EE[%] BB[%]", (100 * E, 100 * B), (E, B)),
        ("# l amplitude", (E**0.5,), (E, E)),
        ("# l F_EE^0.5 F_BB^0.5", (E**0.5, B**0.5), (E, B)),
        ("# Amplitudes, not power\n# l EE_amp BB_amp", (E**0.5, B**0.5), (E, B)),
        ("# Power, not amplitude\n# l EE BB", (E, B), (E, B)),
        ("# From skies with amplitude r = 0.1\n# l EE BB", (E, B), (E, B)),
    ],
)
def test_a_transfer_function_goes_by_its_names(header, columns, right, text, doubts):
    share = read_transfer(text(header, ELL, *columns), "EB")
    np.testing.assert_allclose(share.T, right)
    assert not doubts


def test_transfer_functions_in_any_order(text):
    rng = np.random.default_rng(4)
    for _ in range(30):
        columns = {"ell": ELL, "TT": T, "EE": E, "BB": B, "TE": rng.random(30), "err": 0.1 * B}
        order, start = rng.permutation(list(columns)), rng.integers(3)
        path = text(",".join(order), *(columns[name][start:] for name in order), separator=",")
        np.testing.assert_allclose(read_transfer(path, "TEB")[2:].T, np.array([T, E, B])[:, 2:])


def test_transfer_functions_in_other_containers(tmp_path):
    table = Table({"BB": np.where(ELL < 2, np.nan, B), "ell": ELL, "EE": E})
    table.write(tmp_path / "t.ecsv")
    table.write(tmp_path / "t.fits")
    np.save(tmp_path / "t.npy", [ELL, E, B])
    rows = (f"{ell - 1},{ell},{E[ell]},{B[ell]}" for ell in ELL[2:])
    (tmp_path / "t.csv").write_text("\n".join([",l,EE,BB", "0,1,,", *rows]))
    for origin in (*tmp_path.iterdir(), np.transpose([E, B])):
        np.testing.assert_allclose(read_transfer(origin, "EB")[2:].T, [E[2:], B[2:]])


def test_a_bare_npy_file_is_a_transfer_function_if_it_has_one_axis(tmp_path):
    for kind, array in (("transfer", E), ("matrix", np.eye(24))):
        np.save(tmp_path / "f.npy", array)
        assert filter_(tmp_path / "f.npy") == {kind: tmp_path / "f.npy"}


@pytest.mark.parametrize(
    ("header", "columns", "words"),
    [
        ("# l EE BB", (10 * ELL + 5, E, B), "binned"),
        ("", (E, B), "no column of every l"),
        ("", (ELL, T, E, B, T), "which of its columns"),
        ("# It has the multipole, BB and then EE", (ELL, B, E), "which of its columns"),
        ("# l transfer_90 transfer_150", (ELL, E, B), "one column for each"),
        ("# l EE mystery", (ELL, E, B), "one column for each"),
        ("# Amplitudes, not power\n# l EE BB", (ELL, E, B), "speaks of amplitudes"),
        ("# It multiplies the a_lm\n# l EE BB", (ELL, E, B), "speaks of amplitudes"),
        ("# amplitude or power\n# l EE BB", (ELL, E, B), "speaks of amplitudes"),
        ("# l EE BB", (ELL, E, np.where(ELL == 2, np.nan, B)), "line 4"),
        ("# l EE BB", (ELL, E, 9 * B), "no transfer function"),
        ("# l EE_loss BB_loss", (ELL, 1 - E, 1 - B), "power that is left"),
        ("# l 1-F_EE 1-F_BB", (ELL, 1 - E, 1 - B), "power that is left"),
        ("# Fraction of power removed\n# l EE BB", (ELL, 1 - E, 1 - B), "power that is left"),
    ],
)
def test_an_unclear_transfer_function_is_refused(header, columns, words, text):
    with pytest.raises(EclipseError, match=f"table.txt.*{words}"):
        read_transfer(text(header, *columns), "EB")


@pytest.mark.parametrize(
    ("header", "columns", "words"),
    [
        ("# l EE_to_EE BB_to_BB EE_to_BB", (E, B, 0.01 * E), "EE_to_BB is not used"),
        ("# l BB", (B,), "serves every field"),
        ("# l bl_E bl_B", (E, B), "a beam's name"),
        ("", (E, 0.02 * E), "by position"),
    ],
)
def test_a_doubtful_transfer_function_draws_a_warning(header, columns, words, text, doubts):
    read_transfer(text(header, ELL, *columns), "EB")
    assert words in doubts[0]


@pytest.mark.parametrize(
    "remark", ["Skies of the usual amplitude.", "Fitted (with free amplitude)"]
)
def test_a_comment_never_squares_a_transfer_function(remark, text, doubts):
    share = read_transfer(text(f"# {remark}\n# l EE BB", ELL, E, B), "EB")
    np.testing.assert_allclose(share.T, [E, B])
    assert "read as power" in doubts[0]


@pytest.mark.parametrize("seed", range(4))
def test_a_bandpass_is_integrated_as_it_was_measured(seed, text, doubts):
    """By trapezoids on an uneven grid, with its negative noise, whatever a comment says of dB."""
    rng = np.random.default_rng(seed)
    nu = np.sort(rng.uniform(60, 260, 300))
    response = 0.8 * np.exp(-(((nu - 150) / 20) ** 4)) + 0.04 * rng.normal(size=300)
    band = read_band(None, text("# The noise is given in dB\n# GHz response", nu, response), "b")
    x = 0.04799243 * nu / 2.7255
    cmb, dust = x**2 * np.exp(x) / np.expm1(x) ** 2, nu**1.6
    right = np.trapezoid(response * nu**2 * dust, nu) / np.trapezoid(response * nu**2 * cmb, nu)
    assert band.in_cmb(dust) == pytest.approx(right, rel=1e-6)
    assert band.centre == pytest.approx(
        np.trapezoid(response * nu, nu) / np.trapezoid(response, nu)
    )
    assert not doubts


def test_a_band_that_its_noise_outweighs_is_refused(text):
    nu, response = np.r_[NU / 10, 19, 300], np.r_[PASS, 0, -0.01]
    with pytest.raises(EclipseError, match="not positive"):
        read_band(15, text("# GHz response", nu, response), "bandpass")


def test_a_copy_of_lfis_table_is_questioned_unless_it_says_its_convention(text, doubts):
    assert_band(text("# WAVENUMBER[GHz] response_radiance", NU / 5, PASS), NU / 5)
    assert not doubts
    assert_band(text("# WAVENUMBER[GHz] TRANSMISSION", NU / 5, PASS), NU / 5)
    assert "response_RJ" in doubts[0]


def test_a_beam_comes_through_the_same_reader(tmp_path, text):
    beam = np.exp(-ELL * (ELL + 1) / 900)
    np.save(tmp_path / "b.npy", beam)
    gaps = np.where(ELL < 2, np.nan, beam)[1:]
    for path in (tmp_path / "b.npy", text(",l,B_l", ELL[:-1], ELL[1:], gaps, separator=",")):
        np.testing.assert_allclose(read_beam(path, "beam", "EB")[2:, 1], beam[2:])


def test_a_table_does_not_share_a_cache_with_another_rule_of_integration():
    band = read_band(None, np.c_[NU, PASS], "bandpass")
    assert digest(band) != digest(Band(band.frequency, band.transmission))
