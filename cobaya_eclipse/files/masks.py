"""Masks of any numeric type and Nside."""

from collections.abc import Iterable, Sequence
from functools import reduce

import ducc0
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ..errors import EclipseError
from ..runtime.doubts import doubt
from ..runtime.progress import log
from . import units
from .car.source import CarSource
from .healpix import Source, children, neighbour_pairs, ring_to_nest
from .labels import Word
from .notes import note
from .planes import Column

# The fields that a column may be named for, to mask T, or Q and U.
_FIELDS = {"T": ("T",), "QU": ("P", "Q", "U", "QU")}


def regrade(values: np.ndarray, nside: int) -> np.ndarray:
    """A RING map at another Nside: sub-pixels are averaged, or copy their parent.

    Where neither Nside is a multiple of the other, the map is first read at the centres of
    sub-pixels that are no larger than its own.
    """
    given = round((len(values) / 12) ** 0.5)
    if given == nside:
        return values
    fine = nside * -(-given // nside)
    old, parts = (ducc0.healpix.Healpix_Base(n, "RING") for n in (given, fine))

    def mean(pixels: np.ndarray) -> np.ndarray:
        inside = children(pixels, nside, fine)
        return np.asarray(
            values[inside if fine == given else old.vec2pix(parts.pix2vec(inside))].mean(axis=1)
        )

    chunks = np.array_split(np.arange(12 * nside**2), min(fine**2 // 10**5 + 1, 12 * nside**2))
    return np.concatenate([mean(pixels) for pixels in chunks])


def _named_for(source: Source, stokes: str) -> list[Column]:
    """A name that says mask comes first: beside PMASK or MASK, Q_STOKES is the map itself."""
    words = Word.MASK, Word.SKY, Word.SIGNAL, Word.POLARISATION
    plain = [
        column
        for column in source.columns
        if column.label.has_only(*words) and not column.label.number
    ]
    named = [column for column in plain if column.label.letters in _FIELDS[stokes]]
    masks = [column for column in named if column.label.has(Word.MASK)]
    if not masks and all(
        column.label.has(Word.SKY) or units.parse(column.unit) for column in named
    ):
        masks = [
            column
            for column in plain
            if named and column.label.has(Word.MASK) and not column.label.fields
        ]
    return (masks or named)[: len(stokes)]


def mask_columns(source: Source, column: int | str | None, stokes: str) -> tuple[Column, ...]:
    """The columns that mask T, or Q and U. A pixel is kept where all of them keep it."""
    what, option = f"columns of {stokes}", f"{source.option}_column"
    if column is not None:
        chosen, why = [source.find(column, option)], "by the option"
    else:
        chosen, why = _named_for(source, stokes), "by name"
    if not chosen:
        chosen, why, others = [source.columns[0]], "the first", source.columns[1:3]
        if others and _differ(next(source.read(chosen)), source.read(others)):
            doubt("%s has columns that differ. Using the first; %s picks.", source, option)
    note(
        source, what, f"{stokes} masked by {', '.join(candidate.name for candidate in chosen)}", why
    )
    return tuple(chosen)


def _differ(first: np.ndarray, others: Iterable[np.ndarray]) -> bool:
    return any((np.nan_to_num(other) != np.nan_to_num(first)).any() for other in others)


def _pieces(nside: int, kept: np.ndarray) -> int:
    """Into how many regions, kept or cut, a mask divides the sky. A shared corner joins two."""
    around = ducc0.healpix.Healpix_Base(nside, "RING").neighbors(np.arange(len(kept)))
    pixel, side = np.nonzero((around >= 0) & (kept[around] == kept[:, None]))
    links = sparse.coo_array((pixel >= 0, (pixel, around[pixel, side])), (len(kept),) * 2)
    return int(csgraph.connected_components(links, directed=False)[0])


def _check_ordering(source: Source, kept: np.ndarray) -> None:
    """A mask read in the wrong ordering falls into shreds. A thin strip is ragged, but whole."""
    if not 4 <= source.nside <= 64 or source.nside.bit_count() != 1:
        return
    place = ring_to_nest(source.nside)
    other = kept[np.argsort(place)] if source.nested else kept[place]
    a, b = neighbour_pairs(source.nside, np.arange(len(kept)))
    is_ragged = (kept[a] != kept[b]).sum() > 2 * (other[a] != other[b]).sum()
    if is_ragged and _pieces(source.nside, kept) > 2 * _pieces(source.nside, other):
        now, better = ("NESTED", "RING") if source.nested else ("RING", "NESTED")
        doubt(
            "%s is read as %s, but has far smoother edges as %s. Check its ordering.",
            source,
            now,
            better,
        )


def read_mask(
    source: Source, columns: Sequence[Column], nside: int, threshold: float = 0.5
) -> np.ndarray:
    """Which RING pixels at `nside` are kept. A pixel with no value is not."""
    option = f"{source.option}_column"
    values = reduce(
        np.minimum, (np.nan_to_num(mask_values, copy=False) for mask_values in source.read(columns))
    )
    top = values.max()
    binary = top > 0 and ((values == 0) | (values == top)).all()
    if binary and top >= 1:
        values = values / top  # such as 0 and 255
    elif values.min() < -1e-3 or top > 1 + 1e-3:
        raise EclipseError(
            f"{source} runs from {values.min():g} to {top:g}, which is no mask. Give "
            "values from 0 (cut) to 1 (kept)."
        )
    elif top > 0:
        log.warning(
            "%s is apodised. QML needs no apodisation: keeping the pixels at or above "
            "mask_threshold = %g, with equal weight.",
            source,
            threshold,
        )
    if isinstance(source, CarSource):
        values = 1.0 * source.wholly(values >= threshold - 1e-12)
    else:
        _check_ordering(source, values >= threshold)
    if source.nside != nside:
        rule = f"keeping pixels whose mean over sub-pixels is at least {threshold:g}"
        log.warning(
            "%s has Nside %d, the map Nside %d: %s.",
            source,
            source.nside,
            nside,
            rule if source.nside > nside else "each pixel takes its parent's value",
        )
    kept = regrade(values, nside) >= threshold - 1e-12
    if not kept.any():
        raise EclipseError(
            f"{source} is empty: it keeps no pixel. Kept pixels are 1, cut ones 0; check "
            f"{option} and mask_threshold."
        )
    return kept
