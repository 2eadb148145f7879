"""The fit of a cleaning by multipole, against the dense definition."""

import numpy as np
import pytest
from galactic_sky import seds

from cobaya_eclipse.cleaning.by_multipole.cross_spectra import BandSpectra
from cobaya_eclipse.cleaning.by_multipole.moments import ForegroundPrior
from cobaya_eclipse.cleaning.by_multipole.posterior import deviance_and_chi2
from cobaya_eclipse.cleaning.power_laws import PowerLaws
from cobaya_eclipse.cleaning.seds import ForegroundModel
from cobaya_eclipse.files.bandpass import Band

NU = np.array([27, 39, 93, 145, 225, 280, 350.0])
MODEL = ForegroundModel.of(None, [Band(np.array([nu]), np.ones(1)) for nu in NU])


@pytest.mark.parametrize("seed", range(3))
def test_the_deviance_is_that_of_the_wishart_at_its_best_spectra(seed):
    rng = np.random.default_rng(seed)
    noise, modes = rng.uniform(0.5, 2, (2, len(NU))), np.array([200.0, 300.0])
    draws = seds(NU).T @ rng.normal(size=(2, 2, 3, 200)) * 5
    draws += np.sqrt(noise)[..., None] * rng.normal(size=draws.shape)
    spectra = BandSpectra(np.array([30, 50, 90]), draws @ draws.mT / 200, np.zeros(0), noise, modes)
    laws, prior = (
        PowerLaws(np.full((2, 2), 25.0), np.array([-0.4, -0.8]), 50.0, 20, 90),
        ForegroundPrior(MODEL, np.ones(3)),
    )
    samples = prior(rng.normal(size=(4, prior.size)))
    rms, dense = np.sqrt(samples.moment_power(MODEL, laws, spectra.centres)), np.zeros(4)
    for sample, field, bin_ in np.ndindex(4, 2, 2):
        values, data = samples.values[sample], spectra.power[field, bin_]
        mixing = MODEL.mixing(values)
        moments = MODEL.sed_derivatives(values) * rms[sample, field, bin_] @ samples.roots[sample]
        rest = np.diag(noise[bin_]) + moments @ moments.T
        weights = np.linalg.solve(
            mixing.T @ np.linalg.solve(rest, mixing), np.linalg.solve(rest, mixing).T
        )
        mean = mixing @ weights @ (data - rest) @ weights.T @ mixing.T + rest
        dense[sample] += modes[bin_] * (
            np.trace(np.linalg.solve(mean, data)) + np.linalg.slogdet(mean)[1]
        )
    found = deviance_and_chi2(MODEL, spectra, laws, samples)[0]
    np.testing.assert_allclose(found - found[0], dense - dense[0], rtol=1e-6, atol=1e-4)
