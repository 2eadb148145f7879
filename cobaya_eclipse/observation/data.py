"""Data vectors and templates: the values of maps at the kept pixels."""

from collections.abc import Sequence

import ducc0
import numpy as np
from scipy import linalg

from ..engine.indexing import Pixels
from ..errors import EclipseError
from ..files import units
from ..files.healpix import Source
from ..files.maps import Sky, read_skies, stokes_columns


def check_no_gaps(sky: Sky, maps: np.ndarray, pixels: Pixels) -> None:
    for column, values, kept in zip(sky.columns, maps, pixels.kept, strict=True):
        gaps = kept[np.isnan(values)[kept]]
        if len(gaps):
            raise EclipseError(
                f"{sky.source} has NaN, UNSEEN or no value in {len(gaps)} kept pixels of "
                f"column {column.name!r} (the first is RING pixel {gaps[0]}). Mask them."
            )


def data_vectors(pixels: Pixels, skies: Sequence[Sky]) -> np.ndarray:
    """(pixels, skies), refusing any gap in the kept pixels."""
    data = np.empty((len(skies), pixels.size))
    for row, (sky, maps) in zip(data, read_skies(skies), strict=True):
        row[:] = pixels.take(maps)
        if np.isnan(row).any():
            check_no_gaps(sky, maps, pixels)
    return np.ascontiguousarray(data.T)


def _monopole_and_dipole(pixels: Pixels) -> list[np.ndarray]:
    direction = ducc0.healpix.Healpix_Base(pixels.nside, "RING").pix2vec(pixels.kept[0])
    rest = pixels.size - len(direction)
    return [np.pad(values, (0, rest)) for values in (np.ones(len(direction)), *direction.T)]


def templates_in(source: Source, pixels: Pixels, unit: str | None = None) -> list[np.ndarray]:
    """A vector for each sky of a source. A Stokes map that it lacks is zero.

    With `unit`, which serves where the header has none, they are in uK.
    """
    groups = stokes_columns(source)
    if not groups or not all(set(group) & set(pixels.stokes) for group in groups):
        raise EclipseError(
            f"{source} has no column named as {', '.join(pixels.stokes)}; it has "
            f"{source.listing()}. Name the columns, or remove the template."
        )
    vectors = np.zeros((len(groups), pixels.size))
    for vector, group in zip(vectors, groups, strict=True):
        for s, kept, span in zip(pixels.stokes, pixels.kept, pixels.spans, strict=True):
            if s in group:
                scale = units.of_template(group[s].unit, unit, str(source)) if unit else 1
                sky = Sky(source, (group[s],), (scale * source.sign(s),))
                vector[span] = data_vectors(Pixels(pixels.nside, "T", (kept,)), [sky])[:, 0]
    return list(vectors)


def _orthonormal(vectors: list[np.ndarray], size: int) -> np.ndarray:
    if not vectors:
        return np.zeros((size, 0))
    matrix = np.array(vectors).T
    rows = matrix.any(axis=1)  # so that exact zeros stay exact
    # The templates have unit norm here, so a singular value this small means that one repeats.
    basis = linalg.orth(matrix[rows] / np.linalg.norm(matrix, axis=0), rcond=1e-10)
    result = np.zeros((size, basis.shape[1]))
    result[rows] = basis
    return result


def template_basis(
    pixels: Pixels, given: Sequence[np.ndarray], dipole: bool, lost: np.ndarray | None = None
) -> np.ndarray:
    """Orthonormal (pixels, templates) vectors that span all that is marginalised.

    `lost` are orthonormal already.
    """
    vectors = _monopole_and_dipole(pixels) if dipole and "T" in pixels.fields else []
    vectors += [vector for vector in given if vector.any()]
    if lost is not None:
        rests = [v - lost @ (lost.T @ v) for v in vectors]
        pairs = zip(rests, vectors, strict=True)
        vectors = [rest for rest, v in pairs if np.linalg.norm(rest) > 1e-8 * np.linalg.norm(v)]
    # Templates of T alone, and of Q and U alone, stay apart so that T and P can split.
    cut = len(pixels.kept[0]) if pixels.fields == "TEB" else 0
    parts = [[v for v in vectors if v[:cut].any()], [v for v in vectors if v[cut:].any()]]
    if any(v[cut:].any() for v in parts[0]):
        parts = [vectors]
    basis = np.hstack(
        [_orthonormal(part, pixels.size) for part in parts] + ([] if lost is None else [lost])
    )
    if basis.shape[1] >= pixels.size:
        raise EclipseError("The mask keeps no more pixels than there are templates. Keep more.")
    return basis
