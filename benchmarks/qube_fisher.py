"""QUBE's Fisher matrix for a case of speed.py. Runs in QUBE's own environment."""

import sys
import time
from pathlib import Path

import numpy as np
from qube import Fisher

folder = Path(sys.argv[1])
case = dict(np.load(folder / "qube_input.npz"))
nside, lmax = round((len(case["mask"]) / 12) ** 0.5), len(case["beam"]) - 1
ell = np.arange(lmax + 1)
to_cl = 2 * np.pi / np.maximum(ell * (ell + 1), 1)
cl = {name: case["dl"][:, i] * to_cl for name, i in (("EE", 1), ("BB", 2), ("EB", 5))}


def fisher() -> tuple[np.ndarray, float]:
    settings = {
        "nside": nside,
        "spins": [2],
        "labels": ["E", "B"],
        "lmax": lmax,
        "lmax_signal": lmax,
        "do_cross": False,
        "ordering": "RING",
        "smoothing_type": "file",
        "apply_pixwin": False,
        "feedback": 0,
    }
    noise, start = np.diag(case["variance"]), time.perf_counter()
    job = Fisher(
        settings,
        mask=np.column_stack([case["mask"]] * 2),
        noise_cov1=noise,
        cls_data=cl,
        fiducial_cls=cl,
        beam=np.array([case["beam"]] * 3),
    )
    job.run()
    return job.get_fisher_matrix(), time.perf_counter() - start


if nside <= 16:
    fisher()  # so that compiling its kernels is not timed
matrix, seconds = fisher()
scale = np.tile(to_cl[2:], 3)
np.save(folder / "qube_fisher.npy", matrix * np.outer(scale, scale))
print(seconds)
