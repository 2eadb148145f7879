"""Masks of any numeric type and Nside."""

import numpy as np

from ..errors import EclipseError
from ..runtime.progress import log
from .healpix import Source, ring_to_nest


def regrade(values: np.ndarray, nside: int) -> np.ndarray:
    """A RING map at another Nside: sub-pixels are averaged, or copy their parent."""
    given = round((len(values) / 12) ** 0.5)
    if given == nside:
        return values
    nested = np.empty_like(values, dtype=float)
    nested[ring_to_nest(given)] = values
    if given > nside:
        nested = nested.reshape(12 * nside**2, -1).mean(axis=1)
    else:
        nested = np.repeat(nested, (nside // given) ** 2)
    return nested[ring_to_nest(nside)]


def read_mask(
    source: Source, column: int | str | None, nside: int, threshold: float = 0.5, stokes: str = "T"
) -> np.ndarray:
    """Which RING pixels at `nside` are kept. A pixel with no value is not."""
    option = f"{source.option}_column"
    chosen = source.columns[:3] if column is None else [source.find(column, option)]
    maps = (np.nan_to_num(values) for values in source.read(chosen))
    values = next(maps)
    if any((other != values).any() for other in maps):
        log.warning("%s has columns that differ. Using the first; %s picks.", source, option)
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
    if source.nside != nside:
        if source.nside.bit_count() != 1 or nside.bit_count() != 1:
            raise EclipseError(
                f"{source} has Nside {source.nside}, which cannot be brought to Nside "
                f"{nside}. Give a mask at the map's Nside."
            )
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
