"""Observation matrices and transfer functions."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from ..errors import EclipseError
from .notes import note
from .opening import first_bytes
from .text import from_zero, multipole_column, read_table


def where_of(origin: Any) -> str:
    return f"filter: {origin if isinstance(origin, Path) else 'the array'}"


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


def read_transfer(origin: Path | np.ndarray, fields: str) -> np.ndarray:
    """(multipoles, fields) from l = 0: the share of each auto-spectrum that the filter leaves."""
    where = where_of(origin)
    if isinstance(origin, Path):
        values = read_table(origin, "filter").values
        if multipole_column(values) != 0:
            raise EclipseError(f"{where} does not start with a column of every l. Add one.")
        values = from_zero(values[:, 0], values[:, 1:], where)
    else:
        values = origin.reshape(len(origin), -1).astype(float)
    if values.shape[1] == 3:
        values = values[:, ["TEB".index(field) for field in fields]]
    if values.shape[1] not in (1, len(fields)) or not -1e-3 <= values.min() <= values.max() < 2:
        raise EclipseError(
            f"{where} is no transfer function. Give the share of power that is left, from 0 to 1, "
            f"in one column or in one for each of {', '.join(fields)}."
        )
    note(
        where, "convention", f"a transfer function of power, to l = {len(values) - 1}", "as always"
    )
    return np.asarray(np.maximum(values, 1e-12) * np.ones(len(fields)))
