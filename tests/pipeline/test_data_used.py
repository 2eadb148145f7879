"""A likelihood uses the multipoles that it is given, and two blocks do not share any in silence."""

import healpy as hp
import numpy as np
import pytest
from cobaya import get_model
from plain_sky import median_r, noise, sky, untuned
from support import write_map

import cobaya_eclipse as eclipse

X, _, Z = hp.pix2vec(4, np.arange(192))


@pytest.mark.parametrize(
    "changes", [{}, {"form": "hybrid", "exact_lmax": 4}, {"form": "hl"}, {"route": "iterative"}]
)
@pytest.mark.parametrize("lmax", [6, 8])
def test_no_multipole_outside_ell_range_acts(lmax, changes, planck):
    like = eclipse.ClLikelihood(untuned(0.02, ell_range=[3, 6], lmax=lmax, **changes))
    ell = np.arange(65)

    def loglike(where):
        return like.loglike(dict(zip(("ee", "bb"), planck(0.02)[1:] * (1 + where), strict=False)))

    assert loglike((ell < 3) | (ell > 6)) == loglike(0) != loglike(ell == 6)


@pytest.mark.parametrize("seed", range(3))
def test_a_field_that_is_left_out_is_held_where_the_data_put_it(seed):
    options = untuned(0.1, seed, spectra=["EE"])
    right, width = median_r(eclipse.RLikelihood(options | {"fiducial_r": 0.1}), 3)
    assert median_r(eclipse.RLikelihood(options), 3)[0] == pytest.approx(right, abs=0.1 * width)


def overlap(first, second):
    blocks = {"one": first, "other": second}
    blocks = {k: v | {"class": "cobaya_eclipse.RLikelihood"} for k, v in blocks.items()}
    model = get_model({"likelihood": blocks, "params": {"r": {"prior": [0, 1]}}})
    said = [[text for text in one.warnings if "twice" in text] for one in model.likelihood.values()]
    assert said[0] == said[1]
    assert all("one and other" in text for text in said[0])
    return "".join(said[0])


@pytest.mark.parametrize(
    ("first", "second", "words"),
    [
        ({}, {}, "E and B modes at l = 2 to"),
        ({"ell_range": [2, 5]}, {"ell_range": [5, 8]}, "at l = 5 to 5"),
        ({"ell_range": [2, 4]}, {"ell_range": [5, 8]}, None),
        ({"lmax": 4}, {"ell_range": [5, 8]}, "at l = 5 to 8"),
        ({"spectra": ["EE"]}, {"spectra": ["BB"]}, None),
        ({"mask": 1.0 * (Z > 0)}, {"mask": 1.0 * (Z <= 0)}, None),
        ({"mask": 1.0 * (Z > 0)}, {"mask": 1.0 * (X > 0)}, "masks that overlap by"),
    ],
)
def test_blocks_that_share_data_are_named(first, second, words):
    said = overlap(untuned(0.02, **first), untuned(0.02, **second))
    assert words in said if words else not said


@pytest.mark.slow
def test_the_sky_is_compared_across_products_resolutions_and_frames(tmp_path):
    def saved(name, options, *without):
        result = {k: v for k, v in eclipse.estimate(**options).items() if k not in without}
        np.savez(tmp_path / name, **result, format_version=2)
        return {"product": tmp_path / name}

    def cap(frame, longitude, latitude):
        centre = hp.ang2vec(longitude, latitude, lonlat=True)
        mask = 1.0 * (centre @ hp.pix2vec(4, np.arange(192)) > 0.7)
        return untuned(
            0.02, mask=write_map(tmp_path / f"{frame}{latitude}.fits", mask, coord=frame)
        )

    north, south = (untuned(0.02, mask=1.0 * (sign * Z > 0.1), bins=4) for sign in (1, -1))
    finer = {"map": sky(0, nside=8, fwhm=2400) + noise(0, nside=8), "lmax": 8, "lmax_signal": 12}
    finer["mask"] = 1.0 * (hp.pix2vec(8, np.arange(768))[2] < 0)
    assert not overlap(saved("north.npz", north), south | finer)
    assert "overlap by" in overlap(saved("south.npz", south), south | finer)
    assert "perhaps" in overlap(saved("old.npz", north, "footprint"), south)
    # The north Galactic pole lies at a right ascension of 193 degrees and a declination of 27.
    assert "overlap by" in overlap(cap("G", 0, 90), cap("C", 193, 27))
    assert not overlap(cap("G", 0, -90), cap("C", 193, 27))
