"""Simulations and splits that are not what their options say."""

import healpy as hp
import numpy as np
import pytest
from cobaya.yaml import yaml_load_file
from inside import posteriors_of
from plain_sky import NPIX, camb_cl, instrument, noise, said, sky, splits, striped
from support import assert_same_result, band_mask, pulls, write_map

import cobaya_eclipse as eclipse

COUNT, ELL = 40, np.arange(17)
ONLY_E, ONLY_B = np.c_[[1, 1, 0, 0]], np.c_[[1, 0, 1, 0]]


def one_map(**changes):
    return instrument(map=sky(0) + noise(1), **changes)


def outcome(options):
    """The error, or else the warnings."""
    try:
        return said(eclipse.estimate(**options))
    except eclipse.EclipseError as error:
        return f"Refused: {error}"


def skies(r=0.02, count=COUNT):
    return sky(5, count, camb_cl(r))


def in_splits(kind, a, b):
    return splits({kind: a}, {kind: b})


def swapped(maps):
    return maps[[1, 0, *range(2, len(maps))]]


SOUND = {
    "skies": lambda: one_map(simulations=skies() + noise(2, COUNT)),
    "rough noise": lambda: one_map(noise_simulations=noise(2, COUNT), noise_uK_arcmin=8),
    "both": lambda: one_map(
        simulations=skies() + noise(2, COUNT), noise_simulations=noise(2, COUNT)
    ),
    "split skies": lambda: in_splits("simulations", *(skies() + noise(2, 2, COUNT))),
    "split noise": lambda: in_splits("noise_simulations", *noise(2, 2, COUNT)),
}
FAULTY = {
    "two skies swapped": (
        lambda: in_splits(
            "simulations", skies() + noise(2, COUNT), swapped(skies()) + noise(3, COUNT)
        ),
        r"Refused.*\(sky 1\).*different skies, as 2 of 40",
    ),
    "other seeds in each split": (
        lambda: in_splits(
            "simulations", skies() + noise(2, COUNT), sky(6, COUNT) + noise(3, COUNT)
        ),
        "Refused.*the same in every split",
    ),
    "one noise for both splits": (
        lambda: in_splits("noise_simulations", noise(2, COUNT), 1.1 * noise(2, COUNT)),
        "Refused.*noise_simulations are correlated",
    ),
    "some noise shared": (
        lambda: in_splits("noise_simulations", *(noise(2, 2, COUNT) + 0.4 * noise(3, COUNT))),
        "^channels.*are correlated, by 0.1",
    ),
    "noise shared within skies": (
        lambda: in_splits("simulations", *(skies() + noise(2, 2, COUNT) + 9 * noise(3, COUNT))),
        "do not hold the fiducial's spectra",
    ),
    "map2 with none": (
        lambda: one_map(map2=sky(0) + noise(3), noise_simulations=noise(2, COUNT)),
        "Refused.*noise_simulations2",
    ),
    "one sky twice": (
        lambda: one_map(noise_simulations=noise(2, COUNT)[[*range(COUNT), 3]]),
        r"Refused.*\(sky 4\).*\(sky 41\) hold the same",
    ),
    "skies as noise": (
        lambda: one_map(noise_simulations=skies() + noise(2, COUNT)),
        "Refused: noise_simulations hold a sky",
    ),
    "skies as noise in T": (
        lambda: instrument(
            fields="T",
            map=sky(0, stokes=slice(1)),
            noise_uK_arcmin=3000,
            noise_simulations=sky(1, COUNT, stokes=slice(1)),
        ),
        "Refused: noise_simulations hold a sky",
    ),
    "one sky among the noise": (
        lambda: one_map(noise_simulations=np.r_[noise(2, COUNT), sky(7, 1)]),
        r"Refused.*\(sky 41\) has an rms",
    ),
    "noise as skies": (lambda: one_map(simulations=noise(2, COUNT)), "Refused.*little or none"),
    "a power law": (
        lambda: one_map(
            simulations=sky(5, COUNT, np.outer([0, 1, 1, 0], 0.02 / (ELL + 1) ** 2))
            + noise(2, COUNT)
        ),
        "simulations",
    ),
    "too much r": (
        lambda: one_map(simulations=skies(0.05, 100) + noise(2, 100)),
        r"r that differs.* \+0.0[23]",
    ),
    "too little r": (lambda: one_map(simulations=skies(0) + noise(2, COUNT)), "do not hold.*BB"),
    "too much E": (
        lambda: one_map(
            simulations=sky(5, COUNT, camb_cl() * np.c_[[1, 2, 1, 1]]) + noise(2, COUNT)
        ),
        "do not hold.*EE",
    ),
    "one CMB for all": (
        lambda: instrument(
            map=sky(0) + noise(1) / 4, simulations=sky(0) + noise(2, COUNT) / 4, noise_uK_arcmin=1
        ),
        "a sky of its own",
    ),
    "U of the other sign": (
        lambda: splits({}, {}, {"map": (sky(0) + noise(9)) * [[1], [-1]]}),
        "difference of split 0 and split 2",
    ),
    "another sky, with simulations": (
        lambda: splits(
            {"noise_simulations": noise(2, COUNT)},
            {"noise_simulations": noise(3, COUNT), "map": sky(4) + noise(9)},
        ),
        "do not show one sky",
    ),
    "zeros": (
        lambda: instrument(map=(sky(0) + noise(1)) * (np.arange(NPIX) >= 12)),
        "exactly zero in 12 of the pixels",
    ),
}


@pytest.mark.parametrize("name", SOUND)
def test_sound_simulations_pass(name):
    assert outcome(SOUND[name]()) == ""


@pytest.mark.parametrize("name", FAULTY)
def test_a_fault_is_named(name):
    options, words = FAULTY[name]
    with pytest.raises(AssertionError, match=words):
        raise AssertionError(outcome(options()))


def test_a_gzipped_copy_is_named(tmp_path):
    for i, one in enumerate(noise(2, 15)):
        write_map(tmp_path / f"n{i}.fits", one, column_names=["Q", "U"])
    write_map(tmp_path / "n7.fits.gz", noise(2, 15)[7], column_names=["Q", "U"])
    text = outcome(one_map(noise_simulations=str(tmp_path / "n*")))
    assert "n7.fits and" in text
    assert "n7.fits.gz hold the same values" in text


def test_a_ring_filter_may_leave_zeros():
    maps, rings = (
        sky(0) + noise(1),
        np.unique(hp.pix2ang(4, np.arange(NPIX))[0], return_inverse=True)[1],
    )
    mask = 1.0 * (np.arange(NPIX) > 2)
    for here in (np.flatnonzero((rings == ring) & (mask > 0)) for ring in range(15)):
        maps[:, here] -= maps[:, here].mean(axis=1, keepdims=True)
    assert not maps[:, 3].any()
    assert outcome(instrument(map=maps, mask=mask, filter={"remove_m": 0})) == ""


def test_pure_skies_of_a_power_law_serve_once_it_is_stated(tmp_path):
    law, gain = 1 / (ELL + 10.0) ** 2, 0.7
    pure = {"pure_e": gain * sky(1, 200, ONLY_E * law), "pure_b": gain * sky(2, 200, ONLY_B * law)}
    options = instrument(
        map=gain * sky(3, 300, camb_cl(0.06)) + noise(3, 300),
        simulations=gain * skies(count=300) + noise(4, 300),
    )
    assert "state it in the filter as pure_spectrum" in outcome(options | {"filter": pure})
    weak = {name: 1e-3 * maps for name, maps in pure.items()}
    assert "pure_spectrum" in outcome(options | {"filter": weak})
    exchanged = {"pure_e": pure["pure_b"], "pure_b": pure["pure_e"], "pure_spectrum": law}
    assert "exchanged" in outcome(options | {"filter": exchanged})

    np.savetxt(tmp_path / "law.txt", np.c_[ELL, law, law], header="l EE BB Cl uK^2")
    forms = {"amp": 1, "delta_ell": 10, "power_law_index": 2}, law, tmp_path / "law.txt"
    first, *others = (
        eclipse.estimate(**options, filter=pure | {"pure_spectrum": one}) for one in forms
    )
    assert not said(first)
    found = pulls(first, camb_cl(0.06)[:, :17] * ELL * (ELL + 1) / (2 * np.pi))
    assert np.abs(found.mean(axis=0) / found.std(axis=0)).max() < 0.3
    for other in others:
        assert_same_result(other, first)


@pytest.mark.slow
def test_the_score_form_of_few_simulations_does_not_run_away_to_zero():
    """Stripes in wide bins at low l, under a fiducial with too much B. An upper limit must hold."""
    ranks = []
    for seed in range(100, 104):
        options = instrument(map=sky(seed, 80, camb_cl(0.008)) + striped([seed, 0], 80))
        options |= {"noise_simulations": striped([seed, 1], COUNT), "fiducial_r": 0.05}
        ranks += [*posteriors_of(options, "score").rank(0.008)]
    assert np.mean(np.array(ranks) > 0.975) < 0.04


def test_one_map_given_twice_is_refused_under_another_mask_too():
    options = splits({}, {"mask": band_mask(4, 0.4)})
    options["channels"][1]["map"] = options["channels"][0]["map"]
    with pytest.raises(eclipse.EclipseError, match="same values"):
        eclipse.estimate(**options)


def test_splits_that_share_half_their_noise_are_questioned():
    options = splits({}, {}, nside=8)
    options["channels"][1]["map"] = (
        sky(0, nside=8) + (noise(1, nside=8) + 3**0.5 * noise(2, nside=8)) / 2
    )
    assert "differ by only 0.5" in said(eclipse.estimate(**options))


def test_simulations_set_the_expected_difference_of_splits():
    entries = ({"noise_simulations": noise([7, i], COUNT)} for i in range(2))
    assert not said(eclipse.estimate(**splits(*entries, noise_uK_arcmin=6)))


def test_noise_that_splits_really_share_is_taken_from_their_simulations():
    def shared(which, seed, count):
        return (noise([seed, which], count, nside=8) + noise([seed, 2], count, nside=8)) / 2**0.5

    skies = sky(3, 100, nside=8)
    channels = [
        {"map": skies + shared(i, 0, 100), "noise_simulations": shared(i, 1, 200)} for i in (0, 1)
    ]
    result = eclipse.estimate(**instrument(8, channels=channels))
    assert (
        np.abs(pulls(result, camb_cl()[:, :17] * ELL * (ELL + 1) / (2 * np.pi)).mean(axis=0)).max()
        < 0.4
    )


def test_simulations_with_one_draw_of_noise_are_questioned():
    options = instrument(8, map=sky(0, nside=8) + noise(0, nside=8))
    skies = sky(1, 60, nside=8) + noise(1, nside=8)
    assert "holds noise of its own" in said(eclipse.estimate(**options, simulations=skies))


def test_zeros_in_simulations_are_noticed():
    simulations = noise(2, COUNT)
    simulations[..., :30] = 0
    result = eclipse.estimate(**instrument(map=sky(0) + noise(1), noise_simulations=simulations))
    assert "noise_simulations: the array (sky 1) is exactly zero" in said(result)


def test_the_warnings_of_prepare_stay_with_its_map(tmp_path):
    maps = sky(0, nside=16) + noise(1, nside=16)
    maps[:, :150] = 0
    prepared = eclipse.prepare(nside=4, out=tmp_path, **instrument(16, map=maps))
    written = yaml_load_file(str(tmp_path / "likelihood.yaml"))
    assert "exactly zero" in said(eclipse.estimate(**prepared.options))
    assert "exactly zero" in " ".join(eclipse.RLikelihood(written).warnings)
