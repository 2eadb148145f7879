"""Cross-spectra on a patch with few modes, against the exact likelihood of the added splits."""

import healpy as hp
import numpy as np
import pytest
from inside import posteriors_of
from plain_sky import camb_cl
from support import pixel_rms

R, FWHM, LEVEL = 0.05, 1300, 2.0
THETA, PHI = hp.pix2ang(8, np.arange(768))
MASK = np.sin(THETA) * np.cos(PHI) > 0.6
SHARED = {
    "mask": 1.0 * MASK, "fwhm_arcmin": FWHM, "pixwin": False, "filter": {"polynomial": 1},
    "fiducial_r": R, "units": "uK", "cache": False,
}  # fmt: skip


def splits(count):
    """(splits, skies, Q and U, pixels) that have lost an offset and a slope along each ring."""
    np.random.seed(0)
    cl, width = camb_cl(R)[:, :33], np.radians(FWHM / 60)
    skies = np.array([hp.synfast(cl, 8, 32, fwhm=width, new=True)[1:] for _ in range(count)])
    maps = skies + pixel_rms(LEVEL, 8) * np.random.normal(size=(4, *skies.shape))
    for ring in np.unique(THETA[MASK]):
        own = MASK & (ring == THETA)
        shapes = np.vander((PHI[own] + np.pi) % (2 * np.pi), 2)
        maps[..., own] -= maps[..., own] @ shapes @ np.linalg.pinv(shapes)
    return maps


def crossed(maps):
    channels = [{"map": own, "split": k} for k, own in enumerate(maps)]
    return SHARED | {"channels": channels, "noise_uK_arcmin": LEVEL}


def both(maps):
    added = SHARED | {"map": maps.mean(axis=0), "noise_uK_arcmin": LEVEL / 2}
    return posteriors_of(crossed(maps), "score", R), posteriors_of(added, "exact", R)


def test_no_sky_runs_away():
    cross, exact = both(splits(60))
    assert np.abs((cross.quantile(0.5) - exact.quantile(0.5)) / exact.width()).max() < 1.2
    assert np.abs(np.log(cross.width() / exact.width())).max() < 0.5


@pytest.mark.slow
def test_they_cover_as_the_exact_likelihood_does(record_property):
    cross, exact = (found.coverage(R, 0.95) for found in both(splits(1000)))
    record_property("coverage", f"{cross:.3f} against {exact:.3f}")
    assert abs(cross - exact) < 0.02
