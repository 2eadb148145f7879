"""Spectra, beams and bins in the forms that other programs and people write."""

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from support import as_matrix, assert_same_result, small_case, toy_dl, write_fiducial

from cobaya_eclipse import EclipseError, estimate
from cobaya_eclipse.files.spectrum import read_spectrum

DL = toy_dl(24)
ELL = np.arange(25.0)
TT, EE, BB, TE = DL
TO_CL = 2 * np.pi / np.maximum(ELL * (ELL + 1), 1)
ZERO = 0 * ELL
CLASS = """# dimensionless total lensed [l(l+1)/2pi] C_l's
# for l=2 to 24, i.e. number of multipoles equal to 23
#
# -> if you prefer output in CAMB/HealPix/LensPix units/order, set 'format' to 'camb'
#
#  1:l   2:TT   3:EE   4:TE   5:BB   6:phiphi
"""


def text(columns, header="", start=0, separator=" ", end="\n"):
    rows = np.transpose(columns)[start:]
    return header + "".join(separator.join(f"{v:.15e}" for v in row) + end for row in rows)


SEVEN = [ELL, TT, EE, BB, TE, ZERO, ZERO]
SPECTRA = {
    "eclipse": (text(SEVEN), None),
    "from l = 2": (text(SEVEN, start=2), None),
    "commas": (text(SEVEN, "l,TT,EE,BB,TE,TB,EB\n", separator=", "), None),
    "semicolons": (text(SEVEN, separator=";", end=";\r\n"), None),
    "mark and tabs": ("\ufeff" + text(SEVEN, separator="\t"), None),
    "fortran": (text(SEVEN).replace("e", "D"), None),
    "camb": (text(SEVEN[:5], "#    L    TT    EE    BB    TE\n", 2), None),
    "planck": (text([ELL, TT, TE, EE, BB, ZERO], "#  L  TT  TE  EE  BB  PP\n", 2), None),
    "class": (text([ELL, *(DL[[0, 1, 3, 2]] / 2.7255e6**2), ZERO], CLASS, 2), None),
    "described": (
        text([ELL, *(DL[::-1] * TO_CL / 1e12)], "# C_l in K^2\n# ell TE BB EE TT\n"),
        None,
    ),
    "in names": (text(SEVEN[:5], "ell Dl_TT[uK^2] Dl_EE[uK^2] Dl_BB[uK^2] Dl_TE[uK^2]\n"), None),
    "by option": (text([ELL, TE, *(DL * TO_CL / 1e6)]), "l - TT EE BB TE Cl mK"),
}


@pytest.mark.parametrize("form", SPECTRA)
def test_spectrum_forms(form, tmp_path):
    content, given = SPECTRA[form]
    (tmp_path / "s").write_text(content, "utf-8", newline="")
    np.testing.assert_allclose(
        read_spectrum(tmp_path / "s", "fiducial", "TEB", given), as_matrix(DL), rtol=1e-12
    )


def test_a_healpix_table_needs_its_units(tmp_path):
    hp.write_cl(str(tmp_path / "s.fits"), DL * TO_CL)
    with pytest.raises(EclipseError, match=r"units.*fiducial_format"):
        read_spectrum(tmp_path / "s.fits", "fiducial", "TEB")
    np.testing.assert_allclose(
        read_spectrum(tmp_path / "s.fits", "fiducial", "TEB", "uK"), as_matrix(DL)
    )


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (text(SEVEN[:5]), "what its 5 columns are"),
        (text([ELL, *(DL * TO_CL)], "# L TT EE BB TE\n"), "C_l or D_l"),
        (text([ELL, *(DL / 1e12)], "# L TT EE BB TE\n"), "C_l or D_l"),
        (text(SEVEN[:5], "# C_l, not D_l, in K^2\n# l TT EE BB TE\n"), "C_l or D_l"),
        (text(SEVEN, start=3), "count up by 1"),
        (text(SEVEN)[:-60], "truncated"),
        (text(SEVEN, separator=";").replace(".", ","), "decimal point"),
        (text(SEVEN).replace("9.100000000000000e+02", "nan"), "not a finite number"),
        (text([ELL, TT, EE, TE], "# L TT EE TE\n"), "has no BB"),
        (text([ELL, TT, EE, -BB, TE, ZERO, ZERO]), "not positive semi-definite at l = 2"),
        (text([ELL, TT, EE, BB, 9 * TE, ZERO, ZERO]), "not positive semi-definite"),
        (text(np.array(SEVEN)[:, :6]), "too short: it ends at l = 5"),
        ("", "holds no numbers"),
    ],
    ids=lambda value: value[-25:],
)
def test_bad_spectra_are_refused(content, words, tmp_path):
    (tmp_path / "s").write_text(content)
    with pytest.raises(EclipseError, match=words):
        estimate(**small_case(tmp_path, "TEB", fiducial=tmp_path / "s"))


def test_a_fiducial_that_ends_under_strong_signal_is_refused(tmp_path):
    short = write_fiducial(tmp_path / "s", toy_dl(8))
    with pytest.raises(EclipseError, match=r"too short.*lmax_signal: 8"):
        estimate(**small_case(tmp_path, fiducial=short, lmax_signal=None))


def test_beam_and_bin_forms(tmp_path):
    case = small_case(tmp_path, bins=[4, 6, 8])
    expected = estimate(**case)
    t, p = hp.gauss_beam(np.radians(case.pop("fwhm_arcmin") / 60), 24, pol=True).T[:2]
    (tmp_path / "bins").write_text("\ufeff# upper edges\r\n4\r\n6\r\n12\r\n16\r\n", "utf-8")
    table = fits.BinTableHDU.from_columns(
        [fits.Column(n, "D", array=v) for n, v in zip("TEB", (t, p, p), strict=True)]
    )
    table.writeto(tmp_path / "b.fits")
    assert_same_result(
        estimate(**case | {"beam": tmp_path / "b.fits", "bins": tmp_path / "bins"}), expected
    )
    for content, given in [
        (text([ELL, p], start=2), None),
        (text([ELL, p, t], "# ell, pol, T\n", separator=","), None),
        (text([ELL, t, p]), "l T P"),
    ]:
        (tmp_path / "b").write_text(content)
        assert_same_result(estimate(**case, beam=tmp_path / "b", beam_format=given), expected)
    for content, words in [
        (text([ELL, t, p]), "beam_format"),
        (text([t], start=2), "Add an l column"),
    ]:
        (tmp_path / "b").write_text(content)
        with pytest.raises(EclipseError, match=words):
            estimate(**case, beam=tmp_path / "b")
