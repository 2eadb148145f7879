"""The threads that a job takes."""

import os

import pytest
from threadpoolctl import threadpool_limits

from cobaya_eclipse.runtime import threads


@pytest.mark.skipif((os.cpu_count() or 1) < 2, reason="needs two cores")
def test_sharing_the_machine_keeps_a_caller_s_lower_limit(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    with threadpool_limits(1), threads.shared_by(1):
        assert threads.count() == 1
