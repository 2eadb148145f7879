"""Null tests of each band's splits, and between the bands."""

import healpy as hp
import numpy as np
import pytest
from galactic_sky import observed
from ground_sky import BANDS, band_skies, in_bands, noise
from scipy import stats
from support import pixel_rms, toy_dl, write_input

import cobaya_eclipse as eclipse
from cobaya_eclipse.cli.main import main
from cobaya_eclipse.estimates.null_statistics import judged

NSIDE = 8


def ground(seed, count=0):
    """Six bands with 1/f noise in two splits, which are cleaned by multipole."""
    skies, options = band_skies(NSIDE, seed, 0.03), in_bands(np.zeros((6, 2, 12 * NSIDE**2)))
    channels = [
        entry
        | {"map": sky + noise(NSIDE, *band[2:]), "split": split}
        | ({"noise_simulations": [noise(NSIDE, *band[2:]) for _ in range(count)]} if count else {})
        for split in "ab"
        for entry, sky, band in zip(options["channels"], skies, BANDS, strict=True)
    ]
    return options | {"channels": channels, "bins": [5, 10, 16]}


def satellite(seed, count=0):
    """Five bands in two splits, which are cleaned by pixel."""
    options, rng = observed(toy_dl(24), NSIDE, seed=seed, splits=2), np.random.default_rng(seed)
    for entry in options["channels"] if count else ():
        draws = rng.normal(size=(count, *entry["map"].shape))
        entry["noise_simulations"] = pixel_rms(entry["noise_uK_arcmin"], NSIDE) * draws
    return options


def probabilities(options):
    found = eclipse.nulls(each_band=True, **options)
    return {" - ".join(null.names): null.probability["all"] for null in found}


def with_pickup(options, *which):
    """A pattern of three times the noise's rms, in some channels."""
    x, y, z = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))
    for entry in (options["channels"][i] for i in which):
        rms = entry["noise_uK_arcmin"] / hp.nside2resol(NSIDE, arcmin=True)
        entry["map"] = entry["map"] + 3 * rms * np.array([np.sin(9 * x), np.cos(7 * y + 5 * z)])
    return options


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "in_one_split", "both", "name"),
    [
        (lambda: ground(1, 20), [3], [3, 9], "a - split b"),
        (lambda: satellite(1, 40), [4], [4, 5], "0 - split 1"),
    ],
    ids=["by multipole", "by pixel"],
)
def test_a_fault_is_found_in_its_band(options, in_one_split, both, name):
    found = probabilities(with_pickup(options(), *in_one_split))
    assert found.pop(f"145 GHz, split {name}") < 1e-4
    assert min(value for key, value in found.items() if "GHz, split" in key) > 0.003
    found = probabilities(with_pickup(options(), *both))
    assert min(value for key, value in found.items() if "split" in key) > 0.003
    assert found["93 GHz - 145 GHz"] < 1e-4


@pytest.mark.slow
def test_the_command_names_the_test_that_fails(tmp_path, capsys):
    options = with_pickup(ground(2, 20), 0)
    for i, entry in enumerate(options["channels"]):
        entry["fwhm_arcmin"] = float(entry["fwhm_arcmin"])
        for key in ("map", "noise_map", "noise_simulations"):
            maps = np.nan_to_num(entry[key] if key == "noise_simulations" else [entry[key]])
            entry[key] = str(tmp_path / f"{key}{i}_{'*' if maps[1:].size else 0}.fits")
            for k, own in enumerate(maps):
                names = ["Q", "U"] if own.ndim == 2 else None
                hp.write_map(tmp_path / f"{key}{i}_{k}.fits", own, column_names=names, dtype=float)
    assert main(["nulls", write_input(tmp_path, options), "--out", str(tmp_path / "n.png")]) == 0
    assert "FAILS at 2%: 27 GHz, split a - split b" in capsys.readouterr().out


@pytest.mark.slow
def test_bands_with_no_splits_are_tested_against_each_other():
    options = satellite(3)
    options["channels"] = [entry | {"split": None} for entry in options["channels"][::2]]
    assert eclipse.nulls(**options)[1].names == ("93 GHz", "145 GHz")
    with pytest.raises(eclipse.EclipseError, match="nothing to test"):
        eclipse.nulls(**options | {"channels": options["channels"][::2]})


@pytest.mark.slow
def test_four_bands_with_constant_indices_pass():
    four = [(39, 20.0), (93, 3.0), (145, 3.5), (280, 15.0)]
    skies = (observed(toy_dl(24), NSIDE, four, seed) for seed in range(12))
    found = [probabilities(options)["39 GHz - 93 GHz"] for options in skies]
    assert min(found) > 0.002
    assert np.mean(found) > 0.3


@pytest.mark.parametrize("correlated", [True, False])
def test_few_simulations_can_fail_a_test_and_seldom_do_by_chance(correlated):
    def probability(dl):
        found = judged(("a", "b"), ["EE", "BB"], np.ones(6), dl[0], dl[1:], correlated=correlated)
        return found.probability["all"]

    spectra = np.random.default_rng(0).chisquare(20, (1500, 31, 6))
    found = np.array(list(map(probability, spectra)))
    assert stats.kstest(found, "uniform").statistic < 0.06
    assert np.mean(found < 0.004) < 0.012
    spectra[0, 0, 2] *= 20
    assert probability(spectra[0]) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [lambda seed: ground(seed, 60), ground, satellite], ids=range(3)
)
def test_clean_bands_have_even_probabilities(options):
    found = [probabilities(options(seed)) for seed in range(10, 16)]
    within = [value for of_sky in found for key, value in of_sky.items() if "split" in key]
    assert stats.kstest(within, "uniform").pvalue > 0.01
    between = [value for of_sky in found for key, value in of_sky.items() if "split" not in key]
    assert min(between) > 0.002
    assert 0.25 < np.mean(between) < 0.8
