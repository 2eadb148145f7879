"""QUBE's Fisher matrix for a case of speed.py. Runs in QUBE's own environment."""

import sys
import time
from pathlib import Path

import numpy as np
from qube import Fisher


def fisher(
    mask: np.ndarray, dl: np.ndarray, beam: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, float]:
    """The Fisher matrix of D_l, and the seconds it took."""
    lmax = len(beam) - 1
    ell = np.arange(lmax + 1)
    to_cl = 2 * np.pi / np.maximum(ell * (ell + 1), 1)
    cl = {name: dl[: lmax + 1, i] * to_cl for name, i in (("EE", 1), ("BB", 2), ("EB", 5))}
    settings = {
        "nside": round((len(mask) / 12) ** 0.5),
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
    noise, start = np.diag(variance), time.perf_counter()
    job = Fisher(
        settings,
        mask=np.column_stack([mask] * 2),
        noise_cov1=noise,
        cls_data=cl,
        fiducial_cls=cl,
        beam=np.array([beam] * 3),
    )
    job.run()
    matrix, seconds = job.get_fisher_matrix(), time.perf_counter() - start
    scale = np.tile(to_cl[2:], 3)
    return matrix * np.outer(scale, scale), seconds


folder = Path(sys.argv[1])
case = dict(np.load(folder / "qube_input.npz"))
# A small sky first, so that compiling QUBE's kernels is not timed.
fisher(1.0 * (np.arange(768) < 500), case["dl"], case["beam"][:17], np.ones(1000))
matrix, seconds = fisher(**case)
np.save(folder / "qube_fisher.npy", matrix)
print(seconds)
