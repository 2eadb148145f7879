"""`logp` and `loglike` as a program calls them, and the one zero of ln L."""

import numpy as np
import pytest
from cobaya import get_model
from cobaya.log import LoggedError
from plain_sky import camb_cl, untuned

import cobaya_eclipse as eclipse

R = "cobaya_eclipse.RLikelihood"


@pytest.fixture(scope="module")
def of_r():
    return eclipse.RLikelihood(untuned(0.05, nuisance={"pol_angle": 0.0}))


@pytest.fixture(scope="module")
def of_cl():
    return eclipse.ClLikelihood(untuned(0.05))


@pytest.fixture
def dl(planck):
    return dict(zip(("tt", "ee", "bb", "te"), planck(0.05), strict=True))


@pytest.mark.parametrize(
    ("params", "words"),
    [
        ({"r": 0.1, "Alens": 1}, "Did you mean A_lens"),
        ({"r": 0.1, "tau": 0.06}, "no parameter tau"),
        ({"r": 0.1, "pol_angle": 1}, "no parameter pol_angle"),
        ({"r": 0.1, "A_residual": 1}, "no parameter A_residual"),
        ({"A_lens": 1}, "needs the parameter r"),
        ({"r": "0.1"}, "Give a number"),
        ({"r": [0.1, 0.2], "A_lens": [1, 2, 3]}, "do not match"),
    ],
)
def test_logp_refuses_what_it_would_have_to_guess(params, words, of_r):
    with pytest.raises(LoggedError, match=words):
        of_r.logp(**params)


def test_logp_takes_arrays_and_forgets_its_calls(of_r):
    before, r, lensing = of_r.logp(r=0.03), np.array([[0.03], [0.06]]), [0.5, 1, 2]
    each = [[of_r.logp(r=one, A_lens=other) for other in lensing] for (one,) in r]
    np.testing.assert_array_equal(of_r.logp(r=r, A_lens=lensing), each)
    assert len(set(np.ravel(each))) == 6
    assert of_r.logp(r=0.03) == before == of_r.logp(r=np.array(0.03))


def test_logp_in_a_model_takes_only_that_models_parameters():
    params = {"r": {"prior": [0, 1]}, "A_lens": 0.5, "calibration": {"prior": [0.5, 2]}}
    model = get_model({"likelihood": {R: untuned(0.05)}, "params": params})
    like, point = model.likelihood[R], {"r": 0.05, "calibration": 1.1}
    assert like.logp(**point) == model.loglike(point, return_derived=False)
    for more, words in (({"A_lens": 1}, "fixes A_lens"), ({"pol_angle": 1}, "no parameter")):
        with pytest.raises(LoggedError, match=words):
            like.logp(**point, **more)
    with pytest.raises(LoggedError, match="needs the parameter calibration"):
        like.logp(r=0.05)


def test_loglike_takes_a_spectrum_under_any_of_its_names(of_cl, dl, caplog):
    eb = 0.3 * np.sqrt(dl["ee"] * dl["bb"])
    right = of_cl.loglike(dl | {"eb": eb})
    assert abs(right - of_cl.loglike(dl)) > 0.1
    capitals = {name.upper(): values for name, values in dl.items()}
    for name in ("EB", "be", "Be"):
        assert of_cl.loglike(capitals | {name: list(eb), "ell": np.arange(65), "pp": eb}) == right
    assert not caplog.text
    of_cl.loglike(dl | {"Dl_EB": eb})
    assert "'Dl_EB' is no spectrum" in caplog.text


def test_loglike_refuses_what_it_would_have_to_guess(of_cl, dl):
    faults = {
        "given twice": {"BB": 2 * dl["bb"]},
        "every l from 0": {"ell": np.arange(2, 67)},
        "one sky at a time": {"bb": np.array([dl["bb"]] * 20)},
    }
    for words, more in faults.items():
        with pytest.raises(LoggedError, match=words):
            of_cl.loglike(dl | more)
    with pytest.raises(LoggedError, match="needs a Cobaya model"):
        of_cl.logp(r=0.1)


@pytest.mark.parametrize(
    ("r", "gain"), [(0, 1), pytest.param(0.3, 1, marks=pytest.mark.slow), (0.02, 1.5)]
)
def test_ln_l_has_one_zero_whatever_is_sampled(r, gain, planck, tmp_path):
    options = untuned(r, cl=gain**2 * camb_cl(r))
    fixed = options | {"nuisance": {"calibration": gain}}
    np.savez(tmp_path / "p.npz", **eclipse.estimate(**fixed), format_version=2)
    like = eclipse.RLikelihood(options)
    dl = dict(zip(("tt", "ee", "bb"), gain**2 * planck(r), strict=False))
    found = [
        like.logp(r=r, calibration=gain),
        like.logp(r=r, calibration=gain, A_lens=1, pol_angle=0),
        eclipse.ClLikelihood(options).loglike(dl),
        *(
            eclipse.RLikelihood(one).logp(r=r)
            for one in (
                fixed,
                fixed | {"fiducial_r": 0.05},
                fixed | {"form": "hybrid", "exact_lmax": 8},
                {"product": tmp_path / "p.npz"},
            )
        ),
    ]
    assert np.ptp(found) < 0.05
    assert -10 < found[0] < 0.05  # the truth lies a little below the best fit of five parameters
