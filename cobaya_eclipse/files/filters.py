"""Observation matrices."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from ..errors import EclipseError
from ..options.checks import is_sparse_archive
from .containers.reading import only_matrix, read_parts
from .opening import reporting_damage, where_is


def where_of(origin: Any) -> str:
    return where_is(origin, "filter")


def _from_file(path: Path) -> Any:
    if is_sparse_archive(path):
        with reporting_damage(path, "filter", "a matrix of scipy.sparse.save_npz"):
            matrix = sparse.csr_array(sparse.load_npz(path))
            matrix.check_format()
        return matrix
    if part := only_matrix(read_parts(path, "filter"), where_of(path)):
        return part.load([(0, ())])[0] * 1.0  # in this machine's byte order
    raise EclipseError(
        f"{where_of(path)} holds no matrix. Write it with scipy.sparse.save_npz or numpy.save."
    )


def read_matrix(origin: Any) -> sparse.csr_array:
    """From scipy.sparse.save_npz, as TOAST writes it, from an array in a file, or from memory."""
    matrix = _from_file(origin) if isinstance(origin, Path) else origin
    if matrix.ndim != 2 or matrix.dtype.kind not in "biuf":
        raise EclipseError(
            f"{where_of(origin)} has shape {matrix.shape}. Give a real square matrix."
        )
    matrix = sparse.csr_array(matrix, dtype=float)
    if not np.isfinite(matrix.data).all():
        raise EclipseError(f"{where_of(origin)} holds NaN or infinity. Correct those values.")
    return matrix
