"""Bands in splits, through a filter, and with noise that only simulations describe."""

from functools import cache

import healpy as hp
import numpy as np
import pytest
from galactic_sky import KNOWN
from ground_sky import BANDS, R, band_skies, in_bands, mask, noise, smoothed
from inside import cleaned_recovery, job_of
from plain_sky import camb_cl, median_r

import cobaya_eclipse as eclipse

NSIDE, ELL = 16, np.arange(200)
THETA, PHI = hp.pix2ang(NSIDE, np.arange(12 * NSIDE**2))
RINGS = np.unique(THETA, return_inverse=True)[1]
TRANSFER = 1 - 0.9 * np.exp(-ELL / 12)


@cache
def ring_fits(kind):
    """For each ring, its kept pixels and the projection on the shapes that are taken from them."""
    fits = []
    for ring in np.unique(RINGS[mask(NSIDE) > 0]):
        own = np.flatnonzero((ring == RINGS) & (mask(NSIDE) > 0))
        gaps = np.diff(PHI[own], prepend=PHI[own[-1]] - 2 * np.pi).round(9)
        angle = (PHI[own] - PHI[own[gaps.argmax()]]) % (2 * np.pi)
        shapes = (
            np.vander(angle, 2)
            if kind == "polynomial"
            else np.c_[angle**0, np.cos(angle), np.sin(angle)]
        )
        fits.append((own, shapes @ np.linalg.pinv(shapes, 1e-9)))
    return fits


class Experiment:
    """The stripes double the noise's variance, and the options know nothing of them."""

    def __init__(self, splits=1, filter_=None, simulated=None, count=60):
        self.splits, self.filter, self.simulated, self.count = splits, filter_, simulated, count

    def noise(self, level, knee, slope):
        own = noise(NSIDE, level * self.splits**0.5, knee, slope)
        if not self.simulated:
            return own
        waves = np.random.normal(size=(2, RINGS.max() + 1, 2)) @ [1, 1j]
        stripes = (waves[:, RINGS] * np.exp(9j * PHI)).real
        return own + stripes * level * self.splits**0.5 / hp.nside2resol(NSIDE, arcmin=True)

    def observed(self, skies):
        """From (bands, Q and U, pixels) with no noise to (channels, Q and U, pixels)."""
        if self.filter == "transfer":
            alms = (hp.map2alm([0 * PHI, *sky]) for sky in skies)
            skies = [
                hp.alm2map([hp.almxfl(a, TRANSFER**0.5) for a in alm], NSIDE)[1:] for alm in alms
            ]
        pairs = list(zip(skies, BANDS, strict=True)) * self.splits
        maps = np.array([sky + self.noise(*band[2:]) for sky, band in pairs])
        for own, fit in ring_fits(self.filter) if self.filter in ("polynomial", "remove_m") else []:
            maps[..., own] -= maps[..., own] @ fit
        return maps

    def maps(self, seed):
        return self.observed(band_skies(NSIDE, seed, 0.015))

    def simulation(self, seed):
        np.random.seed(10**6 + seed)
        alms = hp.synalm(camb_cl(R)[:, : 3 * NSIDE], new=True) * (self.simulated == "simulations")
        return self.observed(np.array([smoothed(alms, NSIDE, band[1]) for band in BANDS]))

    def options(self):
        maps, options = self.maps(0), in_bands(np.zeros((6, 2, len(PHI))))
        simulations = np.array(
            [self.simulation(k) for k in range(self.count if self.simulated else 0)]
        )
        channels = []
        for i, entry in enumerate(options["channels"] * self.splits):
            channels.append(
                entry
                | {"map": maps[i], "noise_uK_arcmin": entry["noise_uK_arcmin"] * self.splits**0.5}
            )
            channels[i] |= {"split": i // 6} if self.splits > 1 else {}
            channels[i] |= {self.simulated: simulations[:, i]} if self.simulated else {}
        stated = {None: None, "transfer": TRANSFER}.get(self.filter, {self.filter: 1})
        return options | {"channels": channels, "filter": stated, "bins": [9, 17, 32]}


@pytest.mark.slow
def test_everything_at_once_serves_both_classes():
    options = Experiment(2, "polynomial", "noise_simulations", 30).options()
    of_r, of_cl = eclipse.RLikelihood(options), eclipse.ClLikelihood(options)
    median, width = median_r(of_r)
    assert abs(median - R) < 3 * width
    assert width < R
    assert not of_r.warnings
    spectra = [camb_cl(r)[1:3, :200] * ELL * (ELL + 1) / (2 * np.pi) for r in (0.01, 0.03)]
    low, high = (of_cl.loglike({"ee": ee, "bb": bb}) for ee, bb in spectra)
    assert high - low == pytest.approx(of_r.logp(r=0.03) - of_r.logp(r=0.01), abs=0.05)


@pytest.mark.parametrize("kind", ["simulations", "noise_simulations"])
def test_simulations_with_a_galaxy_are_refused(kind):
    options = Experiment(1, None, kind, 20).options()
    galaxy = band_skies(NSIDE, 5) - band_skies(NSIDE, 5, brightness=0)
    for entry, own in zip(options["channels"], galaxy, strict=True):
        entry[kind] = entry[kind] + own
    with pytest.raises(eclipse.EclipseError, match=f"{kind} hold dust.*with no foregrounds"):
        job_of(options)


def test_splits_of_one_band_need_one_beam():
    options = Experiment(2).options()
    options["channels"][7]["fwhm_arcmin"] *= 1.5
    with pytest.raises(
        eclipse.EclipseError, match=r"channels\[8\].map and channels\[2\].map.*one beam"
    ):
        job_of(options)


def test_splits_measure_the_noise_of_the_spectral_fit():
    """The stated noise is a tenth too low, which would pass for a large residual."""
    options = Experiment(2).options()
    right = job_of(options).cleaning.arrays()
    low = [
        entry | {"noise_uK_arcmin": 0.9 * entry["noise_uK_arcmin"]} for entry in options["channels"]
    ]
    found = job_of(options | {"channels": low}).cleaning.arrays()
    assert found["spectral_chi2"][1] / found["spectral_dof"] == pytest.approx(1, abs=0.15)
    np.testing.assert_allclose(found["index_rms"], right["index_rms"], rtol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(
    "features",
    [
        (2, "polynomial", "noise_simulations"),
        (1, "remove_m", None),
        (1, "transfer", "simulations"),
        (3, None, None),
    ],
    ids=str,
)
def test_r_is_unbiased_and_its_intervals_cover(features):
    experiment = Experiment(*features, count=200)
    pulls, ranks = cleaned_recovery(experiment.options(), map(experiment.maps, range(1, 81)), 80, R)
    assert abs(pulls.mean()) < 0.4
    assert np.mean(np.abs(ranks - 0.5) < 0.475) > 0.87


@pytest.mark.slow
def test_validate_takes_its_noise_from_the_simulations():
    """The indices are known, since the residual of one Galaxy would not scatter from sky to sky."""
    options = Experiment(2, "polynomial", "noise_simulations", 120).options()
    checked = eclipse.validate(skies=40, foregrounds=KNOWN, **options)
    assert abs(checked.r.estimates.mean() - R) < 3 * checked.r.error / 40**0.5
    assert 0.85 < checked.pulls.std() < 1.15
