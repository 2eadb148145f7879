"""Seeds for the noise that the package adds to a map, such as after smoothing it."""

import zlib
from collections.abc import Iterable

import numpy as np


def seed_from(vectors: Iterable[np.ndarray]) -> int:
    """A number that is the same for the same data vectors, and differs with their noise.

    Two jobs on different maps then add independent noise, so their results may be crossed or
    averaged. Only the signs enter, so that neither units nor single precision change it.
    """
    seed = 0
    for vector in vectors:
        seed = zlib.crc32(np.packbits(vector > 0).tobytes(), seed)
    return seed
