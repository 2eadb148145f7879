"""The peak and the marginal of a posterior, against distributions whose own are known."""

import numpy as np
import pytest
from scipy import stats

from cobaya_eclipse.forms.peak import find_peak, ridge, scan


def marginal(logp, peak, i, bounds, share):
    point_at = ridge(logp, peak, i, bounds)
    return scan(lambda value: logp(point_at(value)), peak.nodes(i, bounds), share)[2]


SHARES = [0.16, 0.5, 0.84, 0.95]


@pytest.mark.parametrize("seed", range(12))
def test_one_parameter_of_any_width_and_tail(seed):
    """Like the posterior of r from few modes: skewed, cut at zero, and far inside its prior."""
    rng = np.random.default_rng(seed)
    scale, modes = 10 ** rng.uniform(-5, -2), rng.uniform(4, 200)
    law = stats.invgamma(modes, loc=-scale * rng.uniform(0, 1.3), scale=scale * modes)
    bounds = np.array([[0.0, 2.0]])

    def logp(x):
        return law.logpdf(x[0])

    peak = find_peak(logp, np.ones(1), bounds)
    right = law.ppf(law.cdf(0) + law.sf(0) * np.array(SHARES))
    width, mode = (right[2] - right[0]) / 2, law.kwds["loc"] + scale * modes / (modes + 1)
    assert peak.point[0] == pytest.approx(max(mode, 0), abs=0.05 * width)
    assert peak.widths[0] == pytest.approx(width, rel=0.25)
    found = marginal(logp, peak, 0, bounds, 0.08)
    np.testing.assert_allclose([found.quantile(s)[0] for s in SHARES], right, atol=0.04 * width)


@pytest.mark.parametrize("seed", range(6))
def test_correlated_parameters_are_marginalised(seed):
    rng = np.random.default_rng(seed)
    scales, mixing = 10 ** rng.uniform(-4, -1.5, 3), np.eye(3) + 0.7 * rng.normal(size=(3, 3))
    correlation = np.corrcoef(mixing @ rng.normal(size=(3, 50)))
    centre, bounds = rng.uniform(0.3, 0.7, 3), np.array([[0.0, 1.0]] * 3)
    inverse = np.linalg.inv(correlation)

    def logp(x):
        pulls = (x - centre) / scales
        return -0.5 * pulls @ inverse @ pulls if x[1] < 0.95 else -np.inf

    peak = find_peak(logp, np.full(3, 0.1), bounds)
    assert logp(peak.point) > -0.01
    np.testing.assert_allclose(peak.widths, scales / np.sqrt(inverse.diagonal()), rtol=0.25)
    assert marginal(logp, peak, 0, bounds, 0.08).width()[0] == pytest.approx(scales[0], rel=0.05)
