"""Bands that each went through a filter of their own."""

import healpy as hp
import numpy as np
import pytest
from cleaning_step import cleaned
from ground_sky import BANDS, R, band_skies, in_bands, noise, smoothed
from inside import cleaned_recovery, job_of
from plain_sky import camb_cl, instrument, median_r, sky
from plain_sky import noise as white_noise

import cobaya_eclipse as eclipse

NSIDE, ELL = 16, np.arange(200)
TRANSFERS = [1 - 0.7 * np.exp(-ELL / scale) for scale in (8, 8, 14, 12, 18, 20)]
THETA = hp.pix2ang(NSIDE, np.arange(12 * NSIDE**2))[0]
RINGS = np.unique(THETA, return_inverse=True)[1]


def filtered(skies, leaking=False):
    """A leaking filter also takes each whole ring's mean from Q and U, which turns E into B."""
    maps = []
    for qu, transfer in zip(skies, TRANSFERS, strict=True):
        alms = [hp.almxfl(alm, transfer**0.5) for alm in hp.map2alm([0 * THETA, *qu])]
        own = hp.alm2map(alms, NSIDE)[1:]
        means = np.array([np.bincount(RINGS, row) / np.bincount(RINGS) for row in own])
        maps.append(own - leaking * means[:, RINGS])
    return np.array(maps)


def observed(skies, leaking=False):
    return filtered(skies, leaking) + [noise(NSIDE, *band[2:]) for band in BANDS]


def cmb(seed, cl):
    np.random.seed(10**6 + seed)
    alms = hp.synalm(cl[:, : 3 * NSIDE], new=True)
    return np.array([smoothed(alms, NSIDE, band[1]) for band in BANDS])


def with_transfers():
    options = in_bands(observed(band_skies(NSIDE, 0)))
    for entry, transfer in zip(options["channels"], TRANSFERS, strict=True):
        entry["filter"] = transfer
    return options


def with_pure_skies(count=30, pure=20, leaking=True):
    options = in_bands(observed(band_skies(NSIDE, 0), leaking)) | {"bins": [9, 17, 32]}
    e, b = (
        np.array([filtered(cmb(k, camb_cl(R) * np.c_[own]), leaking) for k in range(pure)])
        for own in ([0, 1, 0, 0], [0, 0, 1, 0])
    )
    simulations = np.array([observed(cmb(99 + k, camb_cl(R)), leaking) for k in range(count)])
    for i, entry in enumerate(options["channels"]):
        entry |= {
            "filter": {"pure_e": e[:, i], "pure_b": b[:, i]},
            "simulations": simulations[:, i],
        }
    return options


def test_an_entry_s_transfer_function_is_its_beam_s_square():
    options = with_transfers()
    by_beams = [dict(entry) for entry in options["channels"]]
    for entry in by_beams:
        width = np.radians(entry.pop("fwhm_arcmin") / 60)
        entry["beam"] = hp.gauss_beam(width, 199, pol=True)[:, 1] * entry.pop("filter") ** 0.5
    own, other = (
        cleaned(given).cleaning.arrays() for given in (options, options | {"channels": by_beams})
    )
    np.testing.assert_allclose(own["cleaned_map"], other["cleaned_map"], atol=2e-3)
    assert own["spectral_chi2"][1] / own["spectral_dof"] == pytest.approx(1, abs=0.1)


def test_it_replaces_the_top_level_s_and_holds_beside_a_ring_filter():
    halves = [{"map": sky(0) + white_noise(seed), "split": seed} for seed in (1, 2)]
    halves[0]["filter"] = np.full(20, 0.25)
    for top, left in ((np.full(20, 0.81), 0.9), ({"remove_m": 0}, 1.0)):
        first, second = job_of(instrument(channels=halves, filter=top)).maps.whole.given
        np.testing.assert_allclose(first.beam / second.beam, 0.5 / left)
        assert bool(first.templates.size) == (left == 1)


def test_pure_skies_measure_each_band_s_transfer_function():
    options = with_pure_skies(20, leaking=False)
    bands = cleaned(options).cleaning.bands.maps
    found = np.array([next(iter(band.harmonics.transfers.values()))[10:30] ** 2 for band in bands])
    ratios = found / np.array(TRANSFERS)[:, 10:30, None]
    np.testing.assert_allclose(ratios, 1, atol=0.1)
    # The skies' own variance cancels between the bands.
    np.testing.assert_allclose(ratios / ratios.mean(axis=0), 1, atol=0.015)


@pytest.mark.slow
def test_pure_skies_of_each_band_serve_both_classes():
    options = with_pure_skies()
    of_r, of_cl = eclipse.RLikelihood(options), eclipse.ClLikelihood(options)
    median, width = median_r(of_r)
    assert abs(median - R) < 3 * width < 3 * R
    assert not of_r.warnings
    spectra = [camb_cl(r)[1:3, :200] * ELL * (ELL + 1) / (2 * np.pi) for r in (0.02, 0.04)]
    low, high = (of_cl.loglike({"ee": ee, "bb": bb}) for ee, bb in spectra)
    assert high - low == pytest.approx(of_r.logp(r=0.04) - of_r.logp(r=0.02), abs=0.05)


def test_faulty_pure_skies_are_named():
    options = with_pure_skies(20, 4)
    own = options["channels"][2]["filter"]

    def cleaned_with(**keys):
        options["channels"][2]["filter"] = own | keys
        return cleaned(options)

    with pytest.raises(eclipse.EclipseError, match=r"channels\[3\].filter: pure_e.*exchanged"):
        cleaned_with(pure_e=own["pure_b"], pure_b=own["pure_e"])
    with pytest.raises(eclipse.EclipseError, match=r"channels\[3\].filter: pure_b.*pure_spectrum"):
        cleaned_with(pure_b=3 * own["pure_b"])
    assert "ratio of their bands" in cleaned_with(pure_e=own["pure_e"][::-1]).warnings[0]
    assert "only a function of l" in cleaned_with(pure_b=own["pure_b"][::-1]).warnings[0]


def test_the_pure_skies_of_splits_measure_the_response_of_a_filter_in_m():
    """The data have ten times the simulations' r, so that a wrong response shows."""
    theta, phi = hp.pix2ang(8, np.arange(768))
    means = np.equal.outer(theta, theta) / np.equal.outer(theta, theta).sum(axis=1)
    kept = np.eye(768) - means * (1 + 2 * np.cos(phi[:, None] - phi))

    def skies(seed, count, cl):
        return sky(seed, count, cl, nside=8) @ kept

    e, b = (skies(k, 100, camb_cl(R) * np.eye(4)[k, :, None]) for k in (1, 2))
    data, simulations = skies(3, 300, camb_cl(10 * R)), skies(4, 300, camb_cl(R))
    channels = [
        {"map": data + white_noise(i, 300, nside=8), "filter": {"pure_e": e, "pure_b": b}}
        | {"simulations": simulations + white_noise(9 + i, 300, nside=8)}
        for i in (0, 1)
    ]
    result = eclipse.estimate(**instrument(8, channels=channels, bins=[7, 16]))
    truth = camb_cl(10 * R)[1:3, 2:17] * np.cumsum(ELL)[2:17] / np.pi
    expected = result["windows"] @ np.r_[truth.ravel(), np.zeros(15)]
    np.testing.assert_allclose(result["dl"].mean(axis=0)[2:4], expected[2:4], rtol=0.1)


def test_other_filters_must_be_shared():
    def entries(*filters):
        pairs = enumerate(filters)
        return instrument(channels=[{"map": white_noise(i), "filter": own} for i, own in pairs])

    rings = {"polynomial": 1}
    assert job_of(entries(rings, rings)).maps.whole.given[0].templates.size
    for filters in ((rings, None), (rings, {"polynomial": 2}), (rings, np.ones(20))):
        with pytest.raises(eclipse.EclipseError, match=r"channels\[1\].filter.*same for all maps"):
            job_of(entries(*filters))
    with pytest.raises(eclipse.EclipseError, match=r"channels\[2\].filter.*matrix.*pure skies"):
        job_of(entries(None, np.eye(384)))
    pure = dict.fromkeys(("pure_e", "pure_b"), white_noise(0, 3))
    with pytest.raises(eclipse.EclipseError, match="count twice"):
        job_of(entries(pure, pure) | {"filter": rings})


@pytest.mark.slow
@pytest.mark.parametrize("pure", [False, True])
def test_r_is_unbiased_and_its_intervals_cover(pure):
    options = with_pure_skies(200) if pure else with_transfers()
    skies = (observed(band_skies(NSIDE, seed, 0.015), pure) for seed in range(1, 81))
    pulls, ranks = cleaned_recovery(options, skies, 80, R)
    assert abs(pulls.mean()) < 0.4
    assert np.mean(np.abs(ranks - 0.5) < 0.475) > 0.87
