"""Dense pixel covariances and their inverses, as an array in any file or as raw floats."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import linalg

from ..errors import EclipseError
from ..options.checks import split_extension
from ..runtime.doubts import doubt
from ..runtime.memory import memory_limit, require_memory
from ..runtime.threads import safe_for
from . import units
from .bandpass import Band
from .containers.part import Part, held
from .containers.reading import format_of, only_matrix, read_parts
from .healpix import neighbour_pairs, ring_to_nest
from .notes import note
from .opening import where_is

_ORDERINGS = ("RING", "NESTED")


@dataclass(frozen=True)
class Request:
    """The pixels wanted of a matrix, and what the options say of it.

    `ordering` is the matrix's own option, and `general` the one for maps. `band` and
    `map_units` are those of the map whose noise it is.
    """

    option: str
    nside: int
    stokes: str
    kept: Sequence[np.ndarray]
    inverse: bool
    units: str | None
    ordering: str | None
    general: str | None
    band: Band | None = None
    map_units: str | None = None

    def label(self, name: str) -> str:
        return self.option.replace("noise_covariance", name)

    def rows(self, ordering: str) -> dict[int, list[np.ndarray]]:
        """For each order that a matrix may have, the rows of each Stokes map's kept pixels."""
        npix, kept = 12 * self.nside**2, list(self.kept)
        if ordering == "NESTED":
            kept = [ring_to_nest(self.nside)[pixels] for pixels in kept]
        starts = np.cumsum([0, *map(len, kept)])
        layouts = {
            int(starts[-1]): [a + p.argsort().argsort() for a, p in zip(starts, kept, strict=False)]
        }
        for order in ("TQU", self.stokes):
            parts = zip(self.stokes, kept, strict=True)
            layouts[len(order) * npix] = [order.index(s) * npix + pixels for s, pixels in parts]
        return layouts


def _raw(path: Path, where: str, orders: Sequence[int]) -> np.ndarray:
    """Floats of either size and byte order, perhaps as one Fortran record."""
    size = path.stat().st_size
    for order, width, marker in ((n, w, m) for n in orders for w in (8, 4) for m in (0, 4, 8)):
        for endian in "<>" if size == width * order**2 + 2 * marker else "":
            matrix = np.memmap(path, f"{endian}f{width}", "r", marker, (order, order))
            with np.errstate(invalid="ignore"):
                variance = matrix.diagonal().astype(float)
            seen = variance[variance != 0]
            if len(seen) and 1e-30 < seen.min() <= seen.max() < min(1e30, 1e15 * seen.min()):
                note(where, "format", f"raw {8 * width}-bit floats of order {order}", "by its size")
                return matrix
    raise EclipseError(
        f"{where} is truncated, or neither NumPy, FITS, HDF5, nor raw floats of order "
        f"{' or '.join(map(str, sorted(orders)))}. Write it with numpy.save."
    )


def _ordering_by_values(matrix: np.ndarray, request: Request) -> str | None:
    """In the right ordering, neighbours have like variances, or are the most correlated."""
    if request.nside.bit_count() != 1:
        return "RING"
    a, b = neighbour_pairs(request.nside, request.kept[-1])
    variance, rough, linked = np.abs(np.array(matrix.diagonal(), float)) + 1e-300, [], []
    for ordering in _ORDERINGS if len(a) > 50 else ():
        rows = request.rows(ordering)[len(matrix)][-1]
        i, j = rows[a], rows[b]
        rough.append(np.abs(np.log(variance[i] / variance[j])).mean() + 1e-4)
        linked.append(
            np.mean(np.abs(matrix[i, j]) / variance[i] ** 0.5 / variance[j] ** 0.5) + 1e-4
        )
    votes = {
        _ORDERINGS[int(pick(scores))]
        for scores, pick in ((rough, np.argmin), (linked, np.argmax))
        if scores and max(scores) > 1.5 * min(scores)
    }
    return votes.pop() if len(votes) == 1 else None


def _ordering(
    matrix: np.ndarray, stated: str | None, raw: bool, request: Request, where: str
) -> str:
    option, seen = request.label("noise_ordering"), _ordering_by_values(matrix, request)
    if stated and request.ordering not in (None, stated):
        raise EclipseError(f"{where} has ORDERING = {stated}, but {option} differs. Correct one.")
    if chosen := stated or request.ordering:
        why = "by the header" if stated else f"by {option}"
        if seen not in (None, chosen):
            doubt("%s is read as %s %s, but its values look %s.", where, chosen, why, seen)
        elif stated and request.general not in (None, stated):
            doubt("%s is read as %s %s, although `ordering` differs.", where, chosen, why)
    elif seen == "NESTED" and request.general == "NESTED":
        chosen, why = seen, "by `ordering`, and the values agree"
    elif raw and (seen or request.general) and seen in (None, request.general or seen):
        chosen, why = str(seen or request.general), "by the values" if seen else "by `ordering`"
    elif raw or seen == "NESTED":
        looks = f", and its values look {seen}" if seen else ""
        raise EclipseError(
            f"{where} does not say its ordering{looks}. Set {option} to {seen or 'RING or NESTED'}"
            + (" (Planck's matrices are NESTED)." if raw else ".")
        )
    else:
        chosen, why = "RING", "the default of a matrix"
        if request.general == "NESTED":
            doubt("%s is read as RING: `ordering` is for maps. Set %s to say.", where, option)
    note(where, "ordering", chosen, why)
    return chosen


def _check_symmetric(matrix: np.ndarray, where: str) -> None:
    scale = np.sqrt(np.abs(matrix.diagonal()))
    for start in range(0, len(matrix), 256):
        rows = slice(start, start + 256)
        gap = np.abs(matrix[rows] - matrix[:, rows].T)
        if not (gap <= 1e-5 * np.outer(scale[rows], scale)).all() or matrix.diagonal().min() < 0:
            raise EclipseError(
                f"{where} is not symmetric, or has NaN or a negative variance in the kept "
                "pixels. Give a covariance matrix."
            )


def _inverted(stored: np.ndarray, rows: np.ndarray, where: str) -> tuple[np.ndarray, np.ndarray]:
    """The covariance at some rows of its inverse, and the modes there that have no weight."""
    require_memory(40.0 * stored.size, memory_limit(), where, "Give the covariance itself.")
    weight = np.array(stored, float)
    _check_symmetric(weight, where)
    diagonal = weight.diagonal().copy()
    scale = np.sqrt(np.where(diagonal > 1e-12 * np.median(diagonal), diagonal, diagonal.max()))[
        :, None
    ]
    weight /= scale * scale.T
    with safe_for(len(weight)):
        values, vectors = linalg.eigh(weight, overwrite_a=True, driver="evd")
    rounding = (3e-6 if stored.dtype.itemsize <= 4 else 1e-11) * values[-1]
    if values[0] < -10 * rounding or not values[-1] > 0:
        raise EclipseError(f"{where} is not positive semi-definite. Give an inverse covariance.")
    null, vectors = values <= rounding, vectors[rows]
    left, strength, _ = np.linalg.svd(vectors[:, null], full_matrices=False)
    vectors /= np.sqrt(np.where(null, 1, values)) * scale[rows]
    lost = left[:, strength > 1e-4] / scale[rows]
    if lost.size:
        note(
            where, "rank", f"{lost.shape[1]} modes marginalised", "the inverse gives them no weight"
        )
    return vectors @ vectors.T, lost


def _cut(part: Part, request: Request) -> tuple[np.ndarray, np.ndarray]:
    (matrix,), where = part.load([(0, ())]), part.where
    orders, npix = request.rows("RING"), 12 * request.nside**2
    if matrix.dtype.kind not in "fiu" or matrix.shape not in [(n, n) for n in orders]:
        raise EclipseError(
            f"{where} has shape {matrix.shape}. Give a real square matrix of order "
            f"{sum(map(len, request.kept))} (the kept pixels) or {len(request.stokes) * npix} (the "
            "whole sky)."
        )
    ordering = _ordering(matrix, part.ordering, part.format == "raw", request, where)
    parts = request.rows(ordering)[len(matrix)]
    rows, power = np.concatenate(parts), -2 if request.inverse else 2
    unit = units.resolve(
        part.arrays[0].unit or part.card("BUNIT", "UNITS"),
        request.units,
        request.label("noise_units"),
        where,
        power,
        request.band,
        request.map_units,
    )
    note(where, "convention", "an inverse" if request.inverse else "a covariance", "by noise_type")
    if request.inverse:
        covariance, lost = _inverted(matrix, rows, where)
    else:
        covariance, lost = matrix[np.ix_(rows, rows)].astype(float), np.zeros((len(rows), 0))
        _check_symmetric(covariance, where)
    covariance *= 1 / unit if request.inverse else unit
    if "U" in request.stokes and part.convention == "IAU":
        u = slice(len(rows) - len(parts[-1]), None)
        covariance[u] *= -1
        covariance[:, u] *= -1
        lost[u] *= -1
    return np.asarray(covariance), lost


def read_covariance(origin: Path | np.ndarray, request: Request) -> tuple[np.ndarray, np.ndarray]:
    """The kept pixels' RING covariance in uK^2, and the (pixels, modes) of infinite variance.

    The matrix runs over T, then Q, then U, for the kept pixels or for the whole sky.
    """
    option, where = request.option, where_is(origin, request.option)
    if isinstance(origin, Path) and format_of(origin, option) is None:
        matrix = _raw(split_extension(origin)[0], where, list(request.rows("RING")))
        return _cut(held(where, "raw", [matrix]), request)
    part = only_matrix(read_parts(origin, option), where)
    if part is None:
        raise EclipseError(
            f"{where} holds no image or array with two axes. Give a matrix, or use "
            f"{request.label('noise_map')} for a table of noise per pixel."
        )
    return _cut(part, request)
