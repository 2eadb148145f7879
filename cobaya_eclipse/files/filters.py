"""Observation matrices."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from ..errors import EclipseError
from .opening import first_bytes, where_is


def where_of(origin: Any) -> str:
    return where_is(origin, "filter")


def read_matrix(origin: Any) -> sparse.csr_array:
    """From scipy.sparse.save_npz, as TOAST writes it, from numpy.save, or from memory."""
    matrix = origin
    if isinstance(origin, Path):
        packed = first_bytes(origin, "filter", 2) == b"PK"
        try:
            matrix = sparse.load_npz(origin) if packed else np.load(origin, allow_pickle=False)
            if packed:
                sparse.csr_array(matrix).check_format()
        except MemoryError:
            raise
        except Exception:  # damaged bytes make zipfile and NumPy raise almost anything
            raise EclipseError(
                f"{where_of(origin)} is damaged, or holds no matrix. Write it with "
                "scipy.sparse.save_npz or numpy.save."
            ) from None
    if matrix.ndim != 2 or matrix.dtype.kind not in "biuf":
        raise EclipseError(
            f"{where_of(origin)} has shape {matrix.shape}. Give a real square matrix."
        )
    matrix = sparse.csr_array(matrix, dtype=float)
    if not np.isfinite(matrix.data).all():
        raise EclipseError(f"{where_of(origin)} holds NaN or infinity. Correct those values.")
    return matrix
