"""A chain takes a shorter exact part only where that leaves its posterior alone."""

import numpy as np
import pytest
from cobaya import get_model, run
from support import on_disk, small_case

from cobaya_eclipse.components import shortening
from cobaya_eclipse.components.model_fit import Fitted
from cobaya_eclipse.forms.peak import Peak

PARAMS = {"r": {"prior": [0, 0.3]}, "calibration": {"prior": [0.7, 1.3]}}
LINE = "the chain is exact up to l ="


@pytest.fixture
def info(tmp_path, planck, monkeypatch):
    """Gives the input of a chain, whose small exact part counts as slow."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(shortening, "_LEAST_ORDER", 0)
    options = on_disk(tmp_path, small_case(tmp_path, "EB", 8, planck(0.05), form="hybrid"))

    def made(kind="RLikelihood", samples=3, **changes):
        return {
            "likelihood": {f"cobaya_eclipse.{kind}": options | {"cache": True} | changes},
            "theory": {"cobaya_eclipse.TensorTemplates": None} if kind == "ClLikelihood" else None,
            "params": PARAMS,
            "sampler": {"mcmc": {"max_samples": samples, "seed": 1, "measure_speeds": False}},
            "output": "chain",
        }

    return made


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["RLikelihood", "ClLikelihood"])
def test_the_chain_has_the_whole_exact_parts_ln_l_and_resumes(kind, info, capsys):
    chain = run(info(kind, 30))[1].products()["sample"]
    assert LINE in capsys.readouterr().out
    points, recorded = chain[list(PARAMS)].to_numpy(), -chain["chi2"].to_numpy() / 2
    whole, resumed = get_model(info(kind)), run(info(kind, 31), resume=True)[1].model
    gaps = [whole.loglike(point)[0] for point in points] - recorded
    assert 1e-6 < np.sqrt(np.mean(gaps**2)) < 0.04
    np.testing.assert_allclose([resumed.loglike(at)[0] for at in points], recorded, atol=1e-6)


@pytest.mark.slow
def test_the_users_exact_lmax_and_a_failed_check_keep_the_whole(info, capsys, monkeypatch):
    run(info(exact_lmax=15))
    monkeypatch.setattr(shortening, "_TOLERANCE", 1e-5)
    run(info(), force=True)
    text = capsys.readouterr().out
    assert LINE not in text and "not fitted" not in text


def test_the_draws_follow_a_degeneracy():
    """The peak's widths are those at fixed values of the others, a seventh of the true ones."""
    precision, bounds = np.linalg.inv([[1, 0.99], [0.99, 1]]), np.array([[-9, 9], [-9, 9]])
    peak = Peak(np.zeros(2), precision.diagonal() ** -0.5)
    fitted = Fitted(["a", "b"], bounds, lambda x: -x @ precision @ x / 2, peak, dict, dict)
    np.testing.assert_allclose(shortening.posterior_draws(fitted).std(axis=0), 1, rtol=0.35)
