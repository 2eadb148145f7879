"""An order at which SciPy's threaded dpotrf crashes."""

import os
import subprocess
import sys

import pytest

PROGRAM = """
import numpy as np
from cobaya_eclipse.engine.dense.tiles import Tiles

rng = np.random.default_rng(0)
low_rank, x = rng.normal(size=(16_200, 3)), rng.normal(size=(16_200, 1))
matrix = Tiles(len(x))
matrix.set_diagonal(np.ones(len(x)))
matrix.add_outer(low_rank, 1.0)
matrix.cholesky()
print(np.abs(matrix.solve(x + low_rank @ (low_rank.T @ x)) - x).max())
"""


@pytest.mark.slow
def test_order_16200_factorises_on_two_threads():
    threads = {"OMP_NUM_THREADS": "2", "OPENBLAS_NUM_THREADS": "2"}
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM], env=os.environ | threads, capture_output=True, check=True
    )
    assert float(done.stdout) < 1e-8
