"""Bands that cannot measure how an index varies must not take rounding for a measurement."""

import numpy as np
import pytest
from galactic_sky import FIVE, observed
from inside import job_of
from support import toy_dl, write_fiducial

from cobaya_eclipse.cleaning import cleaned
from cobaya_eclipse.files.storage.cache import Cache

LOW, CMB, SECOND_CMB, _, HIGH = FIVE
DUST = {"foregrounds": ["dust"]}
ALL, NONE, SYNCHROTRON = [True] * 3, [False] * 3, [False, False, True]


@pytest.fixture
def job(tmp_path):
    fiducial = write_fiducial(tmp_path / "fiducial.dat", toy_dl(32))

    def of(bands, seed=0, nside=4, excess_noise=1.0, **changes):
        options = observed(toy_dl(32), nside, bands, seed, excess_noise=excess_noise)
        return job_of(options | {"fiducial": fiducial} | changes)

    return of


def residual_over_map(cleaning):
    """The variance that the residual is said to have, over that of the map which holds it."""
    cl = cleaning.separation.residual_cl
    variance = (2 * np.arange(len(cl)) + 1) @ cl / (4 * np.pi)
    return variance / np.nanmean(cleaning.arrays()["cleaned_map"] ** 2)


@pytest.mark.parametrize(
    ("bands", "changes", "assumed"),
    [
        ([LOW, CMB, HIGH], {}, ALL),
        ([LOW, CMB, SECOND_CMB, HIGH], {}, ALL),
        (FIVE, {}, SYNCHROTRON),
        ([(40, 20.0), *FIVE], {}, NONE),
        ([*FIVE, HIGH], {}, SYNCHROTRON),
        ([LOW, CMB, (93.00001, 3.0), HIGH], {}, ALL),
        ([CMB, HIGH], DUST, ALL[:2]),
        ([CMB, CMB, HIGH], DUST, ALL[:2]),
        (FIVE, {"foregrounds": {"dust": {}, "synchrotron": {"beta": -3}}}, NONE),
    ],
    ids=["3", "4", "5", "6", "5+1", "3+1", "dust 2", "dust 2+1", "5, synchrotron fixed"],
)
def test_the_residual_is_no_larger_than_the_map(job, bands, changes, assumed):
    opened = job(bands, **changes)
    assert opened.cleaning.separation.assumed.tolist() == assumed
    assert not opened.cleaning.separation.overstrained.any()
    assert residual_over_map(opened.cleaning) < 2


@pytest.mark.slow
@pytest.mark.parametrize("bands", [[LOW, CMB, SECOND_CMB, HIGH], FIVE], ids=["4", "5"])
def test_no_sky_of_many_has_a_residual_from_small_scales(job, bands, caplog):
    for seed in range(6):
        assert not job(bands, seed, nside=8).cleaning.separation.small_scale_cl.any()
    assert "WARNING" not in caplog.text


@pytest.mark.slow
def test_understated_noise_in_two_close_bands_is_not_taken_for_variation(job, caplog):
    opened = job([*FIVE, (93.1, 3.0)], nside=8, excess_noise=1.6)
    assert residual_over_map(opened.cleaning) < 2
    assert "credible variation of synchrotron beta" in caplog.text


def test_a_cleaning_that_release_0_2_1_cached_is_not_read(job, tmp_path, monkeypatch):
    """That release keyed it by the arguments of `separate` alone."""
    separate, arguments = cleaned.separate, []
    monkeypatch.setattr(cleaned, "separate", lambda *a: arguments.append(a) or separate(*a))
    right, folder = job(FIVE).cleaning.separation, tmp_path / "cache"
    Cache(folder).fetch(
        "cleaning", arguments.pop, lambda: vars(right) | {"residual_cl": right.residual_cl + 1e9}
    )
    for _ in range(2):
        again = job(FIVE, cache=folder)
        np.testing.assert_array_equal(again.cleaning.separation.residual_cl, right.residual_cl)
    assert len(arguments) == 1
