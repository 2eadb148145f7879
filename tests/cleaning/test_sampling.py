"""The sampler of both cleanings, against posteriors that are known exactly or by quadrature."""

import numpy as np
import pytest
from scipy import special

from cobaya_eclipse import EclipseError
from cobaya_eclipse.cleaning.field_covariance import FieldData, infer_covariance
from cobaya_eclipse.cleaning.sampling import sample_posterior


def linear_problem(seed, rows, size):
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(rows, size)) * np.geomspace(1, 300, rows)[:, None]
    data = design @ rng.normal(size=size)
    return design, data, lambda points: ((points @ design.T - data) ** 2).sum(axis=1)


@pytest.mark.parametrize("seed", range(2))
def test_the_sampler_finds_a_narrow_gaussian_in_twelve_dimensions(seed):
    design, data, deviance = linear_problem(seed, 8, 12)
    samples, _ = sample_posterior(deviance, 12, 400)
    precision = np.eye(12) + design.T @ design
    white = (samples - np.linalg.solve(precision, design.T @ data)) @ np.linalg.cholesky(precision)
    assert np.abs(white.mean(axis=0)).max() < 0.2
    assert np.abs(np.cov(white.T) - np.eye(12)).max() < 0.2


@pytest.mark.parametrize("seed", range(3))
def test_the_evidence_is_that_of_a_linear_model(seed):
    design, data, deviance = linear_problem(seed, 3, 3)
    covariance = np.eye(3) + design @ design.T
    expected = -(data @ np.linalg.solve(covariance, data) + np.linalg.slogdet(covariance)[1]) / 2
    assert sample_posterior(deviance, 3, 400)[1] == pytest.approx(expected, abs=0.5)


def test_a_posterior_that_is_out_of_reach_is_an_error():
    """The peak is a billionth of the prior's width, in each of fifty dimensions."""
    with pytest.raises(EclipseError, match="indices cannot be fitted"):
        sample_posterior(lambda points: 1e18 * (points**2).sum(axis=1), 50, 200)


def field_data(root, information, modes=200):
    """The data on fields whose covariance has this root, with this Fisher information a mode."""
    rng, count = np.random.default_rng(0), len(root)
    fields, noise = rng.normal(size=(2, modes, count))
    score = information * fields @ np.transpose(root) + information**0.5 * noise
    return FieldData(np.eye(count), np.full((1, modes), information), score[None], np.zeros(1))


@pytest.mark.parametrize(("rms", "information"), [(1e-3, 1e8), (1, 1), (30, 1), (0, 1), (0, 1e3)])
def test_one_field_s_variance_is_that_of_a_quadrature(rms, information):
    """With no field, it is scaled by the odds of one, whose Monte Carlo error is the larger."""
    data, log_a = field_data([[rms]], information), np.linspace(-14, 6, 4000)
    a = np.exp(log_a)
    log_density = data.log_likelihood(a[:, None, None])[:, 0] - a**2 / 2 + log_a
    log_odds = special.logsumexp(log_density, b=np.sqrt(2 / np.pi) * (log_a[1] - log_a[0]))
    log_odds = max(log_odds, (log_density - log_a).max() - 5)
    expected = special.softmax(log_density) @ a**2 * np.exp(min(log_odds, 0))
    assert infer_covariance(data)[0][0, 0] == pytest.approx(expected, rel=0.05 if rms else 0.4)


@pytest.mark.parametrize(
    "root", [[[1e-3, 0], [-1e-3, 5e-4]], [[1, 0], [0.5, 1]], [[8, 0], [4, 8]], [[0.2, 0], [0, 1.2]]]
)
def test_two_fields_have_the_covariance_of_their_coefficients(root):
    """The data measure 1000 coefficients with next to no noise, so the prior hardly matters."""
    information = 1e3 / root[0][0] ** 2
    data = field_data(root, information, modes=1000)
    expected = np.cov(data.score[0].T / information)
    whitening = np.linalg.inv(np.linalg.cholesky(expected))
    assert np.abs(whitening @ infer_covariance(data)[0] @ whitening.T - np.eye(2)).max() < 0.1
