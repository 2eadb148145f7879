"""`cobaya-eclipse ini` and `estimate` against the Fortran ECLIPSE's own results."""

import shutil

import numpy as np
import pytest
from dense import assert_same_statistics
from support import SHARED, assert_matches_fortran, needs_shared, numbers

from cobaya_eclipse import estimate
from cobaya_eclipse.cli.main import main

pytestmark = needs_shared
REFERENCE = SHARED / "reference"
CASES = sorted(path.parent.name for path in REFERENCE.glob("*/case.ini"))


@pytest.fixture(autouse=True)
def in_reference_folder(monkeypatch):
    monkeypatch.chdir(REFERENCE)


def run(case, out, **changes):
    lines = (REFERENCE / case / "case.ini").read_text().splitlines()
    keys = dict(line.split(" = ") for line in lines) | changes
    path = out / "case.ini"
    path.write_text("".join(f"{k} = {v}  # note\n" for k, v in keys.items() if v is not None))
    return main(["ini", case.split("_")[0], str(path), "--out", str(out / "out")])


@pytest.mark.parametrize("case", CASES)
def test_every_file_of_every_case(case, tmp_path):
    assert run(case, tmp_path) == 0
    assert_matches_fortran(tmp_path / "out", REFERENCE / case / "expected")


@pytest.mark.parametrize("route", ["harmonic", "pixel"])
def test_estimate_gives_the_fortran_statistics(route):
    case = "teb_n8_parity_aniso"
    result = estimate(
        map=f"{case}/maps.fits", units="uK", fields="TEB", mask=f"{case}/masks.fits",
        mask_column=1, mask_pol_column=2, fwhm_arcmin=1055.381425710307,
        pixwin="../data/pixel_windows/pixel_window_n0008.fits", lmax=16, lmax_signal=16,
        noise_map=f"{case}/noise.fits", noise_type="rms", noise_columns=["C0", "C1", "C1"],
        noise_units="uK", fiducial=f"{case}/fiducial.dat", marginalise_monopole_dipole=False,
        route=route,
    )  # fmt: skip
    power, bias, fisher = (
        numbers(f"{case}/expected/{name}.dat")
        for name in ("CoupledPower", "NoiseBias", "FisherMatrix")
    )
    expected = {
        "y": power.reshape(3, -1) - bias,
        "noise_bias": bias,
        "fisher": fisher.reshape(90, 90),
    }
    assert_same_statistics(result, expected)


def test_a_second_run_reuses_the_fisher_matrix(tmp_path):
    assert run("teb_n8", tmp_path, Compute_Spectrum=0) == 0
    written = {path.stem for path in (tmp_path / "out").iterdir()}
    assert written == {"CoupledPower", "NoiseBias", "FisherMatrix", "ChiSquare"}
    assert run("teb_n8", tmp_path, Compute_Fisher_Matrix=0) == 0
    assert_matches_fortran(tmp_path / "out", REFERENCE / "teb_n8" / "expected")


def test_the_fortran_example_files(tmp_path):
    shutil.copytree(
        SHARED / "data" / "eclipse_example", tmp_path / "data", copy_function=shutil.copyfile
    )
    (tmp_path / "data").chmod(0o700)
    shutil.copyfile("teb_n8/maps.fits", tmp_path / "data" / "maps.fits")
    masks = "Three_Masks_NSide8.fits"
    status = run(
        "teb_n8", tmp_path, Data_Folder=f"'{tmp_path / 'data'}'", Binned=1,
        Fiducial_FileName="Dl_Planck.dat", Binnig_Limits_FileName="BinLimits.dat",
        Intensity_Mask_FileName=masks, Intensity_Mask_NumMap=3, Polarization_Mask_NumMap=1,
        Polarization_Mask_FileName=masks, Maps2Cross_FileName="[Do not leave it blank]",
    )  # fmt: skip
    assert status == 0
    mean, fiducial, error = (
        numbers(tmp_path / "out" / f"{name}.dat")
        for name in ("MeanBinnedDl", "BinnedFiducial", "FisherErrorBinnedDl")
    )
    assert len(mean) == 24
    assert np.abs((mean - fiducial) / error).max() < 3


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"Nside": 8}, "Did you mean NSide"),
        ({"Beam_FWHM": None}, "Beam_FWHM is missing"),
        ({"Number_of_Maps": 4}, "Number_of_Maps"),
        ({"Binned": 2}, "Binned is '2'"),
        ({"NSide": 16}, "Nside 8"),
        ({"Compute_Fisher_Matrix": 0}, "FisherMatrix.dat does not exist"),
    ],
)
def test_bad_keys_are_named(changes, words, tmp_path, capsys):
    assert run("teb_n8", tmp_path, **changes) == 1
    assert words in capsys.readouterr().err
