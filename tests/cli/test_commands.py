"""simulate, validate, prepare, plot and plan."""

import re
import subprocess
import sys

import healpy as hp
import numpy as np
import pytest
import yaml
from cobaya.yaml import yaml_load_file
from matplotlib.image import imread
from support import (
    assert_unbiased,
    band_mask,
    pixel_rms,
    pulls,
    skies,
    small_case,
    toy_dl,
    write_fiducial,
    write_input,
    write_map,
)

from cobaya_eclipse import EclipseError, estimate
from cobaya_eclipse.cli.main import main
from cobaya_eclipse.files.cobaya_input import read_cobaya_input


@pytest.mark.slow
def test_simulated_skies_are_seeded_and_unbiased(tmp_path):
    options = small_case(
        tmp_path, "TEB", pixwin=True, lmax_signal=12, regularising_noise_uK_arcmin=3
    )
    options |= {
        "map": str(tmp_path / "later.fits"),
        "map2": str(tmp_path / "later2.fits"),
        "fwhm_arcmin2": 1500,
    }
    path = write_input(tmp_path, options)
    for name, count in (("many", "1000"), ("one", "1")):
        outputs = [
            "--out",
            str(tmp_path / f"{name}.fits"),
            "--out2",
            str(tmp_path / f"{name}2.fits"),
        ]
        assert main(["simulate", path, *outputs, "--skies", count, "--seed", "4"]) == 0
    first = [hp.read_map(tmp_path / f"{name}.fits", field=(0, 1, 2)) for name in ("one", "many")]
    np.testing.assert_allclose(*first, rtol=1e-9)
    options |= {"map": tmp_path / "many.fits", "map2": tmp_path / "many2.fits"}
    assert_unbiased(pulls(estimate(**options), toy_dl()))
    assert_unbiased(pulls(estimate(**options | {"map2": None, "fwhm_arcmin2": None}), toy_dl()))


def test_validate_reports_coverage_and_a_bad_fit(tmp_path, planck, capsys):
    options = small_case(tmp_path, dl=planck(0.05, 16)) | {"fiducial": None, "fiducial_r": 0.05}
    reports = []
    for scale in (1, 2):
        path = write_input(tmp_path, options | {"map": scale * options["map"]}, "RLikelihood")
        assert main(["validate", path, "--out", str(tmp_path / "v.png")]) == 0
        reports.append(capsys.readouterr().out)
    assert 90 < float(re.search(r"95% interval ([\d.]+)%", reports[0])[1]) < 98
    good, bad = (float(re.search(r"pixels: .* by ([\d.]+)%", text)[1]) for text in reports)
    assert 1 < good < 99
    assert bad == 0
    assert imread(tmp_path / "v.png").std() > 0


@pytest.mark.parametrize("hits", [False, True])
@pytest.mark.slow
def test_prepared_skies_are_unbiased(hits, tmp_path):
    high, count, dl = 32, 500, toy_dl(64)
    mask = 1.0 * (hp.pix2vec(high, np.arange(12 * high**2))[2] > -0.9)
    depth = 1 + 3 * hits * band_mask(high)
    rms = pixel_rms(np.array([500, 4, 4]), high)[:, None] * np.sqrt(depth[mask > 0].mean() / depth)
    maps = skies(dl, high, 200, (0, 0), count, seed=2)
    maps += rms * np.random.default_rng(3).normal(size=maps.shape) + 1e4 * (1 - mask)
    names = [f"{s}{i}" for i in range(count) for s in "IQU"]
    files = [
        write_map(
            tmp_path / f"{i}.fits",
            maps[i : i + 100].reshape(300, -1),
            column_names=names[:300],
            dtype=np.float32,
        )
        for i in range(0, count, 100)
    ]
    options = {
        "map": files,
        "units": "uK",
        "mask": mask,
        "fields": "TEB",
        "fwhm_arcmin": 200,
        "pixwin": False,
        "noise_uK_arcmin": 500,
        "noise_pol_uK_arcmin": 4,
        "fiducial": write_fiducial(tmp_path / "f.dat", dl),
    } | ({"noise_map": depth, "noise_type": "hits"} if hits else {})
    assert (
        main(
            [
                "prepare",
                write_input(tmp_path, options),
                "--nside",
                "8",
                "--out",
                str(tmp_path / "low"),
            ]
        )
        == 0
    )
    block = yaml.safe_load((tmp_path / "low" / "likelihood.yaml").read_text())
    result = estimate(**block, cache=False)
    assert_unbiased(pulls(result, dl))
    assert result["chi2"].mean() / result["chi2_dof"] == pytest.approx(1, abs=0.02)


def test_plots_of_a_result_with_an_awkward_name(tmp_path):
    path = write_input(tmp_path, small_case(tmp_path, "TEB", refresh="smooth", iterations=2))
    result = str(tmp_path / "$\\frac{é$.npz")
    assert main(["estimate", path, "--out", result]) == 0
    assert main(["plot", result, "--out", str(tmp_path / "plots")]) == 0
    for name in ("spectra", "correlation", "refresh"):
        assert imread(tmp_path / "plots" / f"{name}.png").std() > 0


@pytest.mark.slow
def test_plan_does_no_work_and_imports_little(tmp_path):
    fiducial = write_fiducial(tmp_path / "f.dat", toy_dl(256))
    options = {"map": "absent.fits", "mask": band_mask(64), "fwhm_arcmin": 132, "lmax_signal": 128}
    path = write_input(tmp_path, options | {"noise_uK_arcmin": 2.5, "fiducial": fiducial})
    code = "import sys; from cobaya_eclipse.cli.main import main; main(); print(*sys.modules)"
    out = subprocess.run(
        [sys.executable, "-c", code, "plan", path], capture_output=True, text=True
    ).stdout
    assert re.search(r"(?s)route: +iterative.*cobaya-run.*route: +harmonic\norder: +33,274", out)
    of_likelihood, of_estimate = map(float, re.findall(r"memory: +([\d.]+) GB", out))
    assert of_likelihood < 1.2
    assert 4.5 < of_estimate < 7
    assert not {"camb", "matplotlib", "cobaya", "healpy"} & set(out.split())


def test_an_input_is_read_as_cobaya_reads_it(tmp_path, monkeypatch):
    monkeypatch.setenv("SKY", "/data")
    (tmp_path / "base.yaml").write_text("lmax: 8")
    rng, path = np.random.default_rng(0), tmp_path / "in.yaml"
    numbers = ["".join(rng.choice(list("0011e.E-+_:"), rng.integers(1, 6))) for _ in range(1500)]
    others = ["${SKY}/m.fits", "!defaults base", "{b: 1, b: 2}", "{<<: {b: 1}}", "[&b 1e3, *b]"]
    floats = 0
    for value in [*numbers, *others, "'1e3'", "1.5e3", "off", "~", "2020-13-45", "{[1]: 2}"]:
        path.write_text(f"a: {value}\n")
        try:
            expected = yaml_load_file(str(path))
        except Exception:
            with pytest.raises(EclipseError, match="no valid Cobaya input"):
                read_cobaya_input(path)
        else:
            assert repr(read_cobaya_input(path)) == repr(expected), value
            floats += "e" in value and isinstance(expected["a"], float)
    assert floats > 10


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("likelihood: [", "no valid Cobaya input"),
        ("params: {}", "has no block"),
        ("likelihood: {cobaya_eclipse.RLikelihood: {mapp: x}}", "Did you mean map"),
        ("likelihood: {cobaya_eclipse.RLikelihood: }", "No map is given"),
        (
            "likelihood: {a: {class: cobaya_eclipse.RLikelihood}, cobaya_eclipse.ClLikelihood: }",
            "--likelihood",
        ),
    ],
)
def test_bad_inputs_end_in_a_message(content, words, tmp_path, capsys):
    (tmp_path / "in.yaml").write_text(content)
    assert main(["estimate", str(tmp_path / "in.yaml"), "--out", str(tmp_path / "o.npz")]) == 1
    assert words in capsys.readouterr().err
