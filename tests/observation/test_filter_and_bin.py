"""Maps that are binned from several scans, each filtered alone, and their observation matrix."""

from functools import cache

import healpy as hp
import numpy as np
import pytest
from plain_sky import NPIX, camb_cl, instrument, median_r, noise, said, sky
from scipy import linalg, sparse
from support import assert_same_result, pulls

import cobaya_eclipse as eclipse

LEVEL, COUNT = 25.0, 300
DL = camb_cl()[:, :17] * np.arange(17) * np.arange(1, 18) / (2 * np.pi)


@cache
def scans(uneven=True):
    """For each observation, its hits and the matrix that takes the mean out of each sweep."""
    rng, found = np.random.default_rng(0), []
    for _ in range(5):
        height = rng.normal(size=3) @ hp.pix2vec(4, np.arange(NPIX))
        sweeps = 1.0 * (height.argsort().argsort()[:, None] // 4 == np.arange(NPIX // 4))
        hits = sweeps @ rng.uniform(0.1, 2, NPIX // 4) if uneven else np.ones(NPIX)
        found.append((hits, np.eye(NPIX) - sweeps @ sweeps.T / 4))
    return found


def binned(uneven=True):
    """The hits, the observation matrix of one Stokes map, and many maps."""
    hits, skies = sum(own for own, _ in scans(uneven)), sky(0, COUNT)
    matrix = sum(own[:, None] * each for own, each in scans(uneven)) / hits[:, None]
    maps = sum(
        own * ((skies + noise(i, COUNT, level=LEVEL) * np.sqrt(hits.mean() / own)) @ each)
        for i, (own, each) in enumerate(scans(uneven))
    )
    return hits, matrix, maps / hits


def options_of(hits, matrix, maps, mask=None, **given):
    mask = np.ones(NPIX) if mask is None else mask
    level = LEVEL * np.sqrt(hits.mean() / hits[mask > 0].mean())
    given = {"matrix": linalg.block_diag(matrix, matrix), "ordering": "RING"} | given
    return instrument(
        map=maps, mask=mask, noise_map=hits, noise_type="hits", noise_uK_arcmin=level, filter=given
    )


def worst_bias(result):
    return np.abs(pulls(result, DL).mean(axis=0)).max()


@pytest.mark.parametrize("masked", [False, True])
def test_the_noise_is_right_by_default(masked):
    mask = 1.0 * (hp.pix2vec(4, np.arange(NPIX))[2] > -0.5) if masked else None
    result = eclipse.estimate(**options_of(*binned(), mask))
    assert worst_bias(result) < 0.2
    assert pulls(result, DL).std() == pytest.approx(1, abs=0.06)
    assert not said(result)
    wrong = eclipse.estimate(**options_of(*binned(), mask, noise="before"))
    assert worst_bias(wrong) > 1
    assert "the maps prefer `noise: binned`" in said(wrong)


def test_pixels_that_the_map_maker_cut_need_no_noise():
    (hits, matrix, maps), mask = binned(), 1.0 * (np.arange(NPIX) > 20)
    options = options_of(hits, matrix * mask[:, None], maps[0] * mask, mask)
    cut = eclipse.estimate(**options | {"noise_map": hits * mask})
    assert_same_result(cut, eclipse.estimate(**options), 1e-6)


def test_a_matrix_that_acted_on_the_finished_map_is_told_by_the_map():
    hits, matrix, _ = binned(uneven=False)
    options = options_of(hits, matrix, (sky(0) + noise(1, level=LEVEL)) @ matrix)
    stated = eclipse.estimate(**options | {"filter": options["filter"] | {"noise": "before"}})
    assert_same_result(eclipse.estimate(**options), stated)


def test_noise_without_its_hits_is_questioned():
    options = options_of(*binned()) | {"noise_map": None, "noise_type": None}
    assert "own hits or covariance" in said(eclipse.estimate(**options))


def test_simulate_draws_that_noise_and_the_iterative_route_refuses_it():
    options = options_of(*binned())
    drawn = eclipse.simulate(**options | {"map": None}, skies=COUNT).maps
    assert worst_bias(eclipse.estimate(**options | {"map": drawn})) < 0.2
    with pytest.raises(eclipse.EclipseError, match=r"filter.*route: iterative"):
        eclipse.estimate(**options, route="iterative")


def test_an_ordering_is_questioned_unless_the_map_rules_the_other_out(tmp_path):
    def warnings(matrix, mask):
        sparse.save_npz(tmp_path / "m.npz", sparse.csr_array(np.kron(np.eye(3), matrix)))
        maps = (sky(0) + noise(1)) @ matrix
        given = {"matrix": tmp_path / "m.npz", "noise": "before"}
        return said(eclipse.estimate(**instrument(map=maps, mask=mask, filter=given)))

    (_, one_scan), mixed = scans(False)[0], binned(False)[1]
    assert not warnings(one_scan, np.ones(NPIX))
    # The mean of several scans loses only the monopole, which is the same in both orderings.
    assert "`ordering`" in warnings(mixed, np.ones(NPIX))
    assert "`ordering`" in warnings(mixed, 1.0 * (np.arange(NPIX) > 20))


def test_a_leak_of_t_is_refused_where_it_matters_and_teb_accounts_for_it():
    maps = sky(0, stokes=slice(3)) + noise(1, stokes=3) * [[1000], [1], [1]]

    def leaking(share, **changes):
        matrix = np.eye(3 * NPIX) + share * np.eye(3 * NPIX, k=-NPIX) * (np.arange(3 * NPIX) < NPIX)
        given = {"matrix": matrix, "ordering": "RING"}
        return instrument(map=(matrix @ maps.ravel()).reshape(3, -1), filter=given, **changes)

    with pytest.raises(eclipse.EclipseError, match=r"leaks T into Q and U.*fields: TEB"):
        eclipse.estimate(**leaking(5e-4))
    assert not said(eclipse.estimate(**leaking(1e-7)))
    with_t = {"fields": "TEB", "noise_uK_arcmin": 4000, "noise_pol_uK_arcmin": 4}
    found, right = (median_r(eclipse.RLikelihood(leaking(s, **with_t))) for s in (5e-4, 0))
    assert found == pytest.approx(right, rel=1e-3)


def test_a_noise_weighted_matrix_is_refused():
    hits, matrix, maps = binned()
    with pytest.raises(eclipse.EclipseError, match="noise-weighted"):
        eclipse.estimate(**options_of(hits, 1e10 * hits[:, None] * matrix, maps))
