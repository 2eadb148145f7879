"""The solver for small patches, against the dense definition and the pixel route."""

import numpy as np
import pytest

from cobaya_eclipse.engine.basis import Basis
from cobaya_eclipse.engine.correlations import Correlations
from cobaya_eclipse.engine.indexing import Modes, Pixels


@pytest.mark.parametrize("fields", ["T", "EB", "TEB"])
def test_correlation_functions_give_the_covariance_and_its_transpose(fields):
    rng, width = np.random.default_rng(0), len(fields)
    kept = np.sort(rng.choice(192, 50, replace=False))
    pixels, modes = Pixels(4, fields, (kept,) * width), Modes(fields, 2, 11)
    mix = rng.normal(size=(12, width, width))
    cl = mix @ mix.mT
    y = Basis(pixels, modes).synthesise(np.eye(modes.size))[pixels.sites.ravel()]
    correlations, sites = Correlations(pixels, cl), np.arange(50)
    expected = y @ modes.times(cl, y.T)
    np.testing.assert_allclose(correlations.between(sites), expected, atol=3e-6 * expected.max())
    g = np.cov(rng.normal(size=(len(y), 20)))
    blocks = np.einsum("ifig->ifg", (y.T @ g @ y).reshape(modes.count, width, modes.count, width))
    sums = np.array([blocks[modes.ell == ell].sum(axis=0) for ell in range(12)])
    found = correlations.traces(correlations.moments(sites, g))
    np.testing.assert_allclose(found, sums, atol=3e-6 * sums.max())
