"""No result depends on the size of the numbers: maps, noise and fiducial may be scaled together."""

import numpy as np
import pytest
import sacc
from galactic_sky import FIVE, observed
from support import NAMES, assert_same_result, small_case, toy_dl, write_fiducial

import cobaya_eclipse as eclipse
from cobaya_eclipse.spectra import lowest_correlation, root

# About 1e-35 and 1e12: larger values would be read as UNSEEN. Powers of 2 change no digit.
FACTORS = (2.0**-116, 2.0**40)
SIZES = ("map", "map2", "noise_uK_arcmin", "noise_pol_uK_arcmin")


def scaled(options, factor):
    changes = {name: factor * options[name] for name in SIZES if name in options}
    if "channels" in options:
        changes["channels"] = [scaled(one, factor) for one in options["channels"]]
    return options | changes


@pytest.fixture
def rescaled(tmp_path):
    def of(options, factor):
        path = write_fiducial(tmp_path / f"{factor:g}.dat", factor**2 * toy_dl(32))
        return scaled(options, factor) | {"fiducial": path}

    return of


def in_first_units(result, factor):
    return {"dl": result["dl"] / factor**2, "covariance": result["covariance"] / factor**4}


@pytest.mark.parametrize("crossed", [False, True], ids=["auto", "cross"])
@pytest.mark.parametrize(
    "route", ["pixel", "harmonic", pytest.param("iterative", marks=pytest.mark.slow)]
)
def test_estimates(tmp_path, rescaled, route, crossed):
    options = small_case(tmp_path, "TEB", seed=1, route=route, bins=4)
    if crossed:
        options["map2"] = options["map"] + np.random.default_rng(2).normal(0, 4e-3, (3, 192))
    expected = eclipse.estimate(**rescaled(options, 1))
    for factor in FACTORS:
        result = eclipse.estimate(**rescaled(options, factor))
        assert_same_result(in_first_units(result, factor), expected)


@pytest.mark.parametrize("form", ["exact", "hybrid", "score", "hl", "gaussian"])
def test_likelihoods(tmp_path, rescaled, form):
    """The last sky has no B at all."""
    options = small_case(tmp_path, seed=3, form=form, bins=4)
    skies = [toy_dl(32), toy_dl(32, 0.05), toy_dl(32) * [[1], [1], [0], [1]]]

    def differences(factor):
        likelihood = eclipse.ClLikelihood(rescaled(options, factor))
        spectra = [dict(zip(NAMES, factor**2 * dl, strict=True)) for dl in skies]
        return np.diff([likelihood.loglike(one) for one in spectra])

    expected = differences(1)
    for factor in FACTORS:
        np.testing.assert_allclose(differences(factor), expected, rtol=1e-8)


@pytest.mark.slow
def test_cleaning_and_the_frequency_spectra(tmp_path, rescaled):
    """With noise to spare, so that there is a residual from above the fields' end as well."""
    options = observed(toy_dl(32), 4, [(40, 20.0), *FIVE], excess_noise=2.5)

    def outputs(factor):
        path = tmp_path / "bands.fits"
        result = eclipse.estimate(**rescaled(options, factor), frequency_spectra=path)
        spectra = sacc.Sacc.load_fits(str(path))
        bands = {"dl": spectra.mean, "covariance": spectra.covariance.dense}
        return [in_first_units(one, factor) for one in (result, bands)]

    expected = outputs(1)
    for factor in FACTORS:
        for one, right in zip(outputs(factor), expected, strict=True):
            assert_same_result(one, right, 1e-6)


@pytest.mark.parametrize("size", [1e-250, 1.0, 1e250])
def test_a_field_with_no_power_is_exactly_empty_at_any_size(size):
    matrix = np.array([[4.0, 1, 0], [1, 1, 0], [0, 0, 0]])
    factor = root(size * matrix)
    np.testing.assert_allclose(factor @ factor.T, size * matrix, rtol=1e-13)
    assert lowest_correlation(size * matrix[:2, :2]) == pytest.approx(0.5)
    assert lowest_correlation(size * matrix) == 0
    matrix[0, 2] = matrix[2, 0] = 1e-9
    assert lowest_correlation(size * matrix) < -1
