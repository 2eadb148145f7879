"""Names and layouts of power spectra.

A *matrix* spectrum has shape (multipoles, fields, fields). A *vector* runs
spectrum by spectrum, in the order of `SPECTRA`, and then by multipole.
"""

from collections.abc import Sequence

import numpy as np

SPECTRA = ("TT", "EE", "BB", "TE", "TB", "EB")
STOKES = {"T": "T", "EB": "QU", "TEB": "TQU"}
# Some fifty roundings. This share of each auto-spectrum lets fully correlated fields be factorised.
_NUDGE = 1e-14


def names(fields: str) -> list[str]:
    """The spectra of these fields."""
    return [name for name in SPECTRA if set(name) <= set(fields)]


def pairs(fields: str) -> tuple[np.ndarray, np.ndarray]:
    """Row and column of each spectrum in the field matrix."""
    rows, cols = np.array([[fields.index(f) for f in name] for name in names(fields)]).T
    return rows, cols


def to_vector(matrix: np.ndarray, fields: str) -> np.ndarray:
    """(..., multipoles, fields, fields) to (..., values)."""
    rows, cols = pairs(fields)
    return matrix[..., rows, cols].swapaxes(-1, -2).reshape(*matrix.shape[:-3], -1)


def to_matrix(vector: np.ndarray, fields: str) -> np.ndarray:
    """(..., values) to (..., multipoles, fields, fields)."""
    rows, cols = pairs(fields)
    table = vector.reshape(*vector.shape[:-1], len(rows), -1).swapaxes(-1, -2)
    matrix = np.empty((*table.shape[:-1], len(fields), len(fields)))
    matrix[..., rows, cols] = matrix[..., cols, rows] = table
    return matrix


def restrict(matrix: np.ndarray, fields: str, within: str = "TEB") -> np.ndarray:
    """The part of a field matrix that belongs to some of its fields."""
    index = np.array([within.index(f) for f in fields])
    return matrix[..., index[:, None], index]


def from_columns(columns: dict[str, np.ndarray], length: int) -> np.ndarray:
    """A T, E, B matrix from named spectra that start at l = 0. Absent ones are 0."""
    table = [columns[n][:length] if n in columns else np.zeros(length) for n in SPECTRA]
    return to_matrix(np.concatenate(table), "TEB")


def without_te(dl: np.ndarray) -> np.ndarray:
    """The spectrum with TE = TB = 0."""
    dl = dl.copy()
    if dl.shape[1] == 3:
        dl[:, 0, 1:] = dl[:, 1:, 0] = 0
    return dl


def turned(dl: np.ndarray, degrees: float) -> np.ndarray:
    """The (..., fields, fields) spectra of a sky whose Q + iU is turned by exp(2i angle)."""
    if not degrees or dl.shape[-1] == 1:
        return dl
    cos, sin = np.cos(np.radians(2 * degrees)), np.sin(np.radians(2 * degrees))
    turn = np.array([[1, 0, 0], [0, cos, -sin], [0, sin, cos]])[-dl.shape[-1] :, -dl.shape[-1] :]
    return np.asarray(turn @ dl @ turn.T)


def turned_slopes(slopes: np.ndarray, fields: str, degrees: float, axes: int = 1) -> np.ndarray:
    """The derivatives with respect to turned spectra, along the last `axes` axes of values.

    A score and a coupled power have one such axis, and a Fisher matrix has two.
    """
    for _ in range(axes if degrees else 0):
        # A cross-spectrum stands twice in its matrix.
        count = 2 - np.eye(len(fields))
        slopes = to_vector(turned(to_matrix(slopes, fields) / count, degrees) * count, fields)
        slopes = slopes.swapaxes(-1, -axes)
    return slopes


def angle_of(dl: np.ndarray) -> float:
    """In degrees, the turn that best explains the EB of a (multipoles, fields, fields) D_l."""
    if dl.shape[-1] == 1 or not (eb := dl[:, -2, -1].sum()):
        return 0.0
    return float(np.degrees(np.arctan2(2 * eb, (dl[:, -2, -2] - dl[:, -1, -1]).sum())) / 4)


def dl_to_cl(lmax: int) -> np.ndarray:
    """2 pi / l(l + 1) from l = 0, where it is 0."""
    ell = np.arange(1.0, lmax + 1)
    return np.concatenate([[0.0], 2 * np.pi / (ell * (ell + 1))])


def diagonal(matrix: np.ndarray) -> np.ndarray:
    """The auto-spectra, (..., fields)."""
    return np.einsum("...ii->...i", matrix)


def outer(vector: np.ndarray) -> np.ndarray:
    """v v^T over the last axis."""
    return vector[..., :, None] * vector[..., None, :]


def quotient(numerator: np.ndarray | float, denominator: np.ndarray | float) -> np.ndarray:
    """The ratio where the denominator is not exactly zero, and 0 where it is."""
    return np.asarray(numerator / np.where(denominator == 0, np.inf, denominator))


def lowest_correlation(matrix: np.ndarray) -> np.ndarray:
    """Least eigenvalue of each correlation matrix: negative where no sky fits."""
    scale = outer(np.sqrt(np.abs(diagonal(matrix))))
    crossed_with_nothing = ((scale == 0) & (matrix != 0)).any(axis=(-2, -1))
    least = np.linalg.eigvalsh(quotient(matrix, scale))[..., 0]
    return np.where(crossed_with_nothing, -np.inf, least)


def nearest_physical(matrix: np.ndarray, margin: float = 0.0) -> np.ndarray:
    """Zero negative auto-spectra, and shrink cross-spectra until they fit.

    The result's correlation matrices have no eigenvalue below `margin`.
    """
    autos = np.maximum(diagonal(matrix), 0)
    eye = np.eye(matrix.shape[-1])
    cross = matrix * (1 - eye) * outer(autos > 0)
    least = np.linalg.eigvalsh(cross / outer(np.sqrt(autos + (autos == 0))))[..., 0]
    shrink = (1 - margin) / np.maximum(-least, 1 - margin)
    return autos[..., None] * eye + shrink[..., None, None] * cross


def root(matrix: np.ndarray, added_power: np.ndarray | float = 0.0) -> np.ndarray:
    """Lower triangular s with s s^T = matrix, even where that is singular.

    `added_power` is added to each auto-spectrum. s has an inverse unless one of them is still zero.
    """
    nudge = added_power + _NUDGE * diagonal(matrix)
    empty = nudge == 0  # which includes power so faint that it underflows
    factor = np.linalg.cholesky(matrix + (nudge + empty)[..., None] * np.eye(matrix.shape[-1]))
    return np.asarray(factor * outer(~empty))


def value_index(fields: str, chosen: Sequence[str], inside: np.ndarray) -> np.ndarray:
    """Positions in a vector of the chosen spectra at the multipoles marked `inside`."""
    return np.flatnonzero(np.outer([name in chosen for name in names(fields)], inside))
