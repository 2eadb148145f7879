"""Where simulations stop, and their correction, on made-up solves whose answer is known."""

from types import SimpleNamespace

import numpy as np
import pytest

from cobaya_eclipse.engine.iterative.effort import Effort
from cobaya_eclipse.engine.iterative.skies import Gauge, SimulationSet

LMAX, COUNT, STEPS = 101, 60, 30
EFFORT = Effort(5, 1, (2, 2), 0.07, False, 0, 1e-4, 1.0, 1.0, stops_early=True, in_pixels=False)
GAUGE = Gauge("T", np.ones((LMAX + 1, 1)), np.ones((LMAX + 1, 1, 1)), 2, 5)


class Solves:
    """After k steps the power is too high by 1000 / 2^k, and scatters by `left(k)` of its own."""

    lmax = LMAX

    def __init__(self, seed, left):
        self.final, self.error = np.random.default_rng(seed).normal(size=(2, COUNT, LMAX + 1, 1, 1))
        self.left, self.steps = left, {}

    def sky_at_stops(self, maps, tolerance, stops, index, threads):
        taken = sorted({min(stop, STEPS) for stop in stops})
        self.steps[index] = taken[-1]
        power = [
            self.final[index] + (k < STEPS) * (1000 / 2**k + self.left(k) * self.error[index])
            for k in taken
        ]
        return {"power": power, "chi2": [[index + 100 / k] for k in taken], "steps": taken[-1:]}

    def solved(self):
        forecast = SimpleNamespace(map_steps=lambda tolerance: STEPS)
        own, results = SimulationSet(self, [None], range(COUNT), EFFORT, forecast, GAUGE), {}
        results |= {name: task.run(1) for name, task in own.first_tasks().items()}
        results |= {name: task.run(1) for name, task in own.other_tasks(results).items()}
        return own.solved(results)


@pytest.mark.parametrize("seed", range(5))
def test_they_stop_where_the_scatter_is_small_and_get_their_mean_back(seed):
    solves = Solves(seed, lambda k: 1.0 if k < 9 else 0.01)
    found = solves.solved()
    assert list(solves.steps.values()) == [STEPS] * 8 + [9] * (COUNT - 8)
    gaps = np.array([one["power"] for one in found]) - solves.final
    assert not gaps[:8].any()
    assert gaps[8:].std() == pytest.approx(0.01, rel=0.15) and abs(gaps.mean()) < 0.002
    np.testing.assert_allclose([one["chi2"][0] for one in found], np.arange(COUNT) + 100 / STEPS)


def test_a_lucky_early_step_does_not_count():
    solves = Solves(0, lambda k: 0.0 if k == 5 or k > 11 else 1.0)
    solves.solved()
    assert 11 < solves.steps[COUNT - 1] < 14


def test_solves_that_settle_only_at_their_end_are_not_cut_short():
    solves = Solves(0, lambda k: 1.0)
    found = solves.solved()
    np.testing.assert_array_equal([one["power"] for one in found], solves.final)
