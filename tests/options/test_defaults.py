"""What an entry of `channels`, and `map2`, take from the top level."""

import healpy as hp
import numpy as np
import pytest
from plain_sky import NPIX, instrument, noise, said, sky, splits
from support import assert_same_result, band_mask, pixel_rms, write_map

import cobaya_eclipse as eclipse
from cobaya_eclipse.options.options import Options

HITS = {"noise_map": np.exp(hp.pix2vec(4, np.arange(NPIX))[2]), "noise_type": "hits"}
RED = {"noise_spectrum": 1e-5 / (1 + np.arange(17.0))}
RMS = {"noise_map": np.full(NPIX, pixel_rms(5, 4)), "noise_type": "rms", "noise_units": "uK"}
DENSE = {"noise_covariance": pixel_rms(5, 4) ** 2 * np.eye(2 * NPIX), "noise_units": "uK"}
LEVEL, OWN = {"noise_uK_arcmin": 4}, {"noise_uK_arcmin": 5}


def only(options, *names):
    return {name: options[name] for name in names}


@pytest.mark.parametrize(
    ("top", "own", "whole"),
    [
        (LEVEL | HITS | RED, OWN, OWN | HITS | RED),
        (LEVEL | HITS, RED, LEVEL | HITS | RED),
        (LEVEL | {"noise_type": "hits"}, only(HITS, "noise_map"), LEVEL | HITS),
        (LEVEL | RED, RMS, RMS | RED),
        (RMS | RED, OWN, OWN | RED),
        (DENSE, OWN, OWN),
        (LEVEL | HITS, DENSE, DENSE),
        (only(RMS, "noise_type", "noise_units"), only(RMS, "noise_map"), RMS),
        (LEVEL | {"noise_pol_uK_arcmin": 3}, OWN, OWN),
        (LEVEL | HITS | RED, {"noise_map": False, "noise_spectrum": False}, LEVEL),
    ],
)
def test_an_entry_takes_each_option_that_its_own_do_not_contradict(top, own, whole):
    bare = {"noise_uK_arcmin": None}
    assert_same_result(
        eclipse.estimate(**splits(own, own, **bare | top)),
        eclipse.estimate(**splits(whole, whole, **bare)),
    )


def test_an_entry_keeps_all_that_it_states_and_has_one_pixel_noise():
    rng, kinds = np.random.default_rng(0), [{}, LEVEL, LEVEL | HITS, RMS, DENSE]
    for _ in range(200):
        top, own = (kinds[rng.integers(5)] | (RED if rng.integers(2) else {}) for _ in range(2))
        (entry,) = Options.of(top | {"channels": [own]}).maps
        assert all(entry.values[name] is not None for name in own)
        given = [entry.noise_uK_arcmin, entry.noise_covariance, entry.noise_type == "rms" or None]
        assert sum(one is not None for one in given) == bool((set(top) | set(own)) - set(RED))
        assert (entry.noise_spectrum is not None) == ("noise_spectrum" in top | own)


def test_with_t_an_entrys_level_and_mask_leave_those_of_q_and_u():
    maps = [sky(0, stokes=slice(3)) + noise(i, stokes=3) for i in (1, 2)]
    top = {"noise_pol_uK_arcmin": 4, "mask_pol": band_mask(4, 0.4)}
    own = {"noise_uK_arcmin": 3000, "mask": band_mask(4, 0.1)}

    def result(top, own):
        channels = [own | {"map": one} for one in maps]
        return eclipse.estimate(**instrument(fields="TEB", channels=channels, **top))

    assert_same_result(result(top, own), result({}, own | top))


def test_a_default_format_serves_an_entrys_file_unless_its_header_contradicts_it(tmp_path):
    ell, beam = np.arange(17), hp.gauss_beam(0.7, 16)
    np.savetxt(tmp_path / "w.txt", np.c_[ell, beam**2])
    rms = write_map(tmp_path / "rms.fits", RMS["noise_map"] / 1e3, column_units="mK")
    own = {"beam": tmp_path / "w.txt", "noise_map": rms}
    found = splits(own, own, beam_format="squared", noise_type="rms", noise_units="uK")
    right = OWN | {"beam": beam}
    assert_same_result(eclipse.estimate(**found), eclipse.estimate(**splits(right, right)))


def test_map2_says_what_it_does_not_take():
    pair = instrument(map=sky(0) + noise(1), map2=sky(0) + noise(2), noise_uK_arcmin2=4, **HITS)
    silent, spoken = (eclipse.estimate(**pair, noise_map2=one) for one in (False, None))
    assert "does not take the first map's noise_map" in said(spoken)
    assert not said(silent)
    assert_same_result(spoken, silent)


def test_splits_whose_bands_differ_a_little_are_crossed():
    near = splits({"frequency_GHz": 92.6}, {"frequency_GHz": 93.4})
    assert_same_result(eclipse.estimate(**near), eclipse.estimate(**splits({}, {})))
    with pytest.raises(eclipse.EclipseError, match="2 frequencies"):
        eclipse.estimate(**splits({"frequency_GHz": 93}, {"frequency_GHz": 145}))
