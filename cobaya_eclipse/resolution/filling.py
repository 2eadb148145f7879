"""Filling a mask with a sky that the kept pixels allow: a constrained realisation."""

from collections.abc import Iterator

import ducc0
import numpy as np

from ..engine.instrument import Instrument
from ..engine.iterative.conjugate import ConjugateSolver
from ..engine.iterative.effort import COARSE_TOLERANCE
from ..engine.iterative.operator import NoiseWeight
from ..engine.maps import Maps
from ..engine.transform import ByMultipole, Transform
from ..observation.noise import seed_from
from ..observation.sphere import whole_sphere
from ..runtime import threads
from ..runtime.progress import stage
from ..spectra import root


def _filled(
    solver: ConjugateSolver,
    whole: Transform,
    dl: np.ndarray,
    data: np.ndarray,
    seed: list[int],
    count: int,
) -> np.ndarray:
    """A random sky, plus the Wiener estimate of what the data have beyond it."""
    instrument, rng = solver.operator.instrument, np.random.default_rng([*seed, 5])
    pixels = instrument.pixels
    drawn = ByMultipole(root(instrument.observed(dl)), whole.ell)(
        rng.standard_normal((len(pixels.kept), len(whole.ell)))
    )
    # Two halves that are filled apart share the drawn sky, as they must, and not its noise.
    rng = np.random.default_rng([*seed, seed_from([data])])
    noise = instrument.blockwise(root) @ rng.standard_normal(pixels.size)
    beyond = data - pixels.take(whole.synthesise(drawn, count)) - noise
    maps = whole.synthesise(drawn + solver.wiener_filter(beyond, COARSE_TOLERANCE, count), count)
    if instrument.templates.size and "T" in pixels.fields:  # the solve leaves out T's offsets
        sphere = ducc0.healpix.Healpix_Base(pixels.nside, "RING").pix2vec(np.arange(pixels.npix))
        shapes, kept = np.column_stack([np.ones(pixels.npix), sphere]), pixels.kept[0]
        maps[0] += shapes @ np.linalg.lstsq(shapes[kept], data[: len(kept)] - maps[0, kept])[0]
    variance = instrument.noise.diagonal()
    for row, span, kept in zip(maps, pixels.spans, pixels.kept, strict=True):
        row += np.sqrt(variance[span].mean()) * rng.standard_normal(len(row))
        row[kept] = data[span]
    return maps


def filled_maps(
    instrument: Instrument, data: Maps, dl: np.ndarray, seed: int
) -> Iterator[np.ndarray]:
    """Inpaint each sky over the whole sphere, as (Stokes, pixels) with noise of the mean level.

    Under the fiducial `dl` it has the statistics of an unmasked map.
    """
    pixels, solver = instrument.pixels, ConjugateSolver(NoiseWeight(instrument), dl)
    everywhere = whole_sphere(pixels.nside, pixels.fields)
    whole, workers = Transform(everywhere, instrument.lmax), min(threads.count(), data.count)

    def filled_map(i: int) -> np.ndarray:
        vector = data.read(slice(i, i + 1))[:, 0]
        return _filled(solver, whole, dl, vector, [seed, i], threads.count() // workers)

    with stage("Filling the holes", data.count) as advance:
        for start in range(0, data.count, 4 * workers):
            batch = range(start, min(start + 4 * workers, data.count))
            yield from threads.parallel(filled_map, batch, np.inf)
            advance(len(batch))
