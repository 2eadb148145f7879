"""Which parameters act on which block, and chains that an earlier release began."""

import pytest
from cobaya import get_model, run
from cobaya.log import LoggedError
from support import on_disk, small_case

from cobaya_eclipse import RLikelihood

R = "cobaya_eclipse.RLikelihood"
FREE = {"prior": [0, 2], "ref": 1, "proposal": 0.01}


def two(tmp_path, a, b, **params):
    blocks = {
        name: {"class": R, **small_case(tmp_path), **own} for name, own in (("a", a), ("b", b))
    }
    return get_model({"likelihood": blocks, "params": {"r": 0.01, **params}})


def moves(model, name):
    point = dict.fromkeys(model.parameterization.sampled_params(), 1.0)
    return (model.loglikes(point)[0] != model.loglikes(point | {name: 1.1})[0]).tolist()


def test_each_block_names_its_own_calibration(tmp_path):
    a, b = ({"nuisance": {"calibration": name}} for name in ("cal_a", "cal_b"))
    model = two(tmp_path, a, b, cal_a=FREE, cal_b=FREE)
    assert (moves(model, "cal_a"), moves(model, "cal_b")) == ([True, False], [False, True])
    assert moves(two(tmp_path, {"params": {"calibration": FREE}}, {}), "calibration") == [
        True,
        False,
    ]
    assert moves(two(tmp_path, {}, {}, calibration=FREE), "calibration") == [True, True]


@pytest.mark.parametrize(
    "own", [{"nuisance": {"calibration": "A_planck"}}, {"params": {"A_planck": None}}]
)
def test_a_planck_divides_the_spectra(own, tmp_path):
    model = two(tmp_path, own, {}, A_planck=FREE, calibration=FREE)
    a, b = model.loglikes({"A_planck": 1.25, "calibration": 0.8})[0]
    assert a == pytest.approx(b) != model.loglikes({"A_planck": 1, "calibration": 0.8})[0][0]


@pytest.mark.parametrize(
    ("own", "params", "words"),
    [
        ({"input_params": ["r", "cal_a"]}, {"cal_a": FREE}, "cal_a is sampled, but"),
        ({"fields": "T"}, {"pol_angle": FREE}, "pol_angle is sampled, but"),
        ({"spectra": ["EE"]}, {"A_lens": FREE}, "A_lens is sampled, but"),
        ({"nuisance": {"calibration": "cal"}}, {}, "no such parameter"),
        ({"nuisance": {"calibraton": 1}}, {}, "Did you mean calibration"),
    ],
)
def test_a_parameter_that_cannot_act_is_refused(own, params, words, tmp_path):
    with pytest.raises(LoggedError, match=words):
        two(tmp_path, own, own, **params)


def test_a_direct_call_takes_nuisance_parameters(tmp_path):
    options = small_case(tmp_path, form="gaussian")
    fixed = RLikelihood(options | {"nuisance": {"calibration": 1.2}})
    assert RLikelihood(options).logp(r=0.01, calibration=1.2) == pytest.approx(fixed.logp(r=0.01))


def test_a_chain_does_not_resume_under_another_later_option(tmp_path):
    def info(last):
        options = on_disk(tmp_path, small_case(tmp_path)) | {"exact_lmax": last}
        sampler = {"mcmc": {"max_samples": 20, "seed": 1, "measure_speeds": False}}
        blocks = {"params": {"r": FREE}, "sampler": sampler, "output": str(tmp_path / "c")}
        return {"likelihood": {R: options}, **blocks}

    run(info(4))
    with pytest.raises(LoggedError, match="not compatible"):
        run(info(5), resume=True)
