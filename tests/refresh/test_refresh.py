"""The refresh of the fiducial, by its three rules."""

import numpy as np
import pytest
from cobaya.model import get_model
from scipy.optimize import minimize, minimize_scalar
from support import patch_mask, small_case, toy_dl, write_fiducial, write_input

from cobaya_eclipse import estimate
from cobaya_eclipse.cli.main import main
from cobaya_eclipse.pipeline import fiducial
from cobaya_eclipse.pipeline.sources import dense as measurement
from cobaya_eclipse.refresh.smoothing import smooth

R = {"r": {"prior": {"min": 0, "max": 1}, "ref": 0.1}}


@pytest.fixture
def options(tmp_path, planck):
    case = small_case(tmp_path, dl=planck(0.05, 16), seed=1)
    return case | {"fiducial": None, "iterations": 20, "refresh_tolerance": 1e-3}


@pytest.fixture
def inversions(monkeypatch):
    calls, measure = [], measurement.measure
    monkeypatch.setattr(measurement, "measure", lambda *a: calls.append(1) or measure(*a))
    return calls


def most_likely_r(options):
    model = get_model({"likelihood": {"cobaya_eclipse.RLikelihood": options}, "params": R})
    found = minimize_scalar(lambda r: -model.logpost([r]), bounds=(0, 1), options={"xatol": 1e-7})
    return found.x


@pytest.mark.parametrize("start", [0, 0.5])
def test_r_hat_ends_at_the_maximum_of_the_pixel_likelihood(start, options, inversions, monkeypatch):
    refreshes, refresh = [], fiducial.refresh
    monkeypatch.setattr(
        fiducial, "refresh", lambda *a: refreshes.append(refresh(*a)) or refreshes[-1]
    )
    best = most_likely_r(options | {"fiducial_r": start})
    assert len(inversions) == 1  # the steps run on the exact form's eigenvalues
    result = estimate(**options, fiducial_r=start)
    assert result["refresh_converged"]
    assert result["refresh_history"][-1, 1] == pytest.approx(best, rel=2e-3)
    np.testing.assert_allclose(refreshes[0][1], result["refresh_history"], atol=1e-6)


def test_binned_r_hat_forgets_its_start(options):
    ends = [estimate(**options, bins=2, fiducial_r=r)["refresh_history"][-1, 1] for r in (0, 0.5)]
    assert ends[0] == pytest.approx(ends[1], rel=5e-3)


def test_the_model_rule_finds_the_best_fit(options, tmp_path):
    best = most_likely_r(options | {"iterations": 0})
    path = write_input(tmp_path, options | {"refresh": "model"}, "RLikelihood", params=R)
    assert main(["estimate", path, "--out", str(tmp_path / "out.npz")]) == 0
    with np.load(tmp_path / "out.npz") as result:
        assert result["refresh_converged"]
        assert result["refresh_history"][-1, 1] == pytest.approx(best, rel=3e-3)


def test_an_unconverged_refresh_says_so_and_is_cached(options, tmp_path, caplog, inversions):
    options |= {
        "iterations": 1,
        "cache": tmp_path / "cache",
        "fiducial": write_fiducial(tmp_path / "f", toy_dl(r=0)),
        "refresh": "smooth",
    }
    for _ in range(2):
        caplog.clear()
        assert not estimate(**options)["refresh_converged"]
        assert "has not converged" in caplog.text
        assert len(inversions) == 2


@pytest.mark.parametrize("seed", range(6))
def test_smoothing_keeps_every_sky_physical(seed, tmp_path):
    changes = [{}, {"bins": 2}, {"mask": patch_mask(4, 0.3), "bins": 4}][seed % 3]
    options = small_case(tmp_path, "TEB", seed=seed, refresh="smooth", iterations=30, **changes)
    options["fiducial"] = write_fiducial(tmp_path / "start", 2 * toy_dl(16, r=0))
    result = estimate(**options)
    assert result["refresh_converged"]
    assert np.linalg.eigvalsh(result["fiducial"][2:]).min() > 0


@pytest.mark.parametrize("seed", range(3))
def test_smoothing_minimises_the_function_of_the_paper(seed):
    rng = np.random.default_rng(seed)
    d, e, w = rng.normal(size=8), rng.uniform(0.5, 2, 8), rng.uniform(0.5, 7, 8)

    def delta(q):
        return sum(
            ((q[i + 1] - q[i]) ** 2 / (e[i + 1] ** 2 + e[i] ** 2) + 1)
            * (w[i] + (((q[i + 1] - d[i + 1]) / e[i + 1]) ** 2 + ((q[i] - d[i]) / e[i]) ** 2) / 2)
            for i in range(7)
        )

    np.testing.assert_allclose(smooth(d, e, w, d), minimize(delta, d).x, atol=1e-3)
