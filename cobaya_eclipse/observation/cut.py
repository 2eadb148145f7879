"""Taking the lowest multipoles out of the data, for `ell_range`.

A mask spreads those modes over their neighbours. So the patterns that they can make on the
kept pixels become templates of unknown amplitude, down to the faintest that matters.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg, sparse

from ..engine.basis import Basis
from ..engine.dense.tiles import Tiles
from ..engine.dense.weighting import fill_weighted
from ..engine.indexing import Modes, Pixels
from ..engine.instrument import Instrument, as_array, extended, shared
from ..errors import EclipseError
from ..runtime.memory import memory_limit, require_memory
from ..runtime.progress import log, stage
from ..runtime.threads import safe_for

# A pattern stays in the data only if contamination with this D_l in uK^2, 30,000 times the
# CMB's, would be lost in its noise. These do not follow the fiducial, so neither does the cut.
CONTAMINATION = {"T": 3e7, "EB": 300.0}
# The faintest sky that is measured, as white noise in uK^2 sr: T at l = 100, and lensing.
FAINTEST = {"T": 0.6, "EB": 2e-6}
# An eigenvalue below this share of the largest is rounding.
_ROUNDING = 1e-14


def weakest_pattern(instrument: Instrument, fields: str, lowest: int) -> float:
    """The pixel variance that a D_l of 1 uK^2 below `lowest` may put in a pattern that stays."""
    pixels, column = instrument.pixels, instrument.pixels.fields.index(fields[0])
    noise = np.median(instrument.noise.diagonal()[pixels.spans[column]])
    beam = instrument.beam[min(2 * lowest, instrument.lmax), column]
    return float(noise + FAINTEST[fields] * beam**2 / pixels.area) / CONTAMINATION[fields]


def _amplitudes(
    instruments: Sequence[Instrument], fields: str, lowest: int
) -> tuple[Basis, np.ndarray]:
    """The (modes, patterns) harmonics of T, or of Q and U, as the most sensitive map sees them."""
    whole = instruments[0].pixels
    part = slice(0, 1) if fields == "T" else slice(-2, None)
    pixels, modes = Pixels(whole.nside, fields, whole.kept[part]), Modes(fields, 2, lowest - 1)
    require_memory(40.0 * modes.size**2, memory_limit(), "ell_range", "Lower its first multipole.")
    scales = [
        instrument.response[:lowest, part] / weakest_pattern(instrument, fields, lowest) ** 0.5
        for instrument in instruments
    ]
    scale = np.max(scales, axis=0)[modes.ell].reshape(-1, 1)
    basis, gram = Basis(pixels, modes), Tiles(modes.size)
    fill_weighted(gram, basis, sparse.eye_array(pixels.size, format="csr"))
    with safe_for(modes.size):
        values, vectors = linalg.eigh(scale * gram.corner(0, modes.size) * scale.T, driver="evd")
    strong = values > max(1.0, _ROUNDING * values[-1])
    return basis, scale * vectors[:, strong] / np.sqrt(values[strong])


def _halves(pixels: Pixels) -> list[str]:
    return [name for name in ("T", "EB") if name in pixels.fields]


def _report(count: int, lowest: int) -> None:
    log.info("ell_range: %d patterns that l < %d can make are projected out.", count, lowest)


def low_patterns(instruments: Sequence[Instrument], lowest: int) -> np.ndarray:
    """The patterns as (modes below `lowest`, patterns) harmonic vectors."""
    fields, parts = instruments[0].pixels.fields, []
    for half in _halves(instruments[0].pixels):
        found, first = _amplitudes(instruments, half, lowest)[1], fields.index(half)
        spread = np.zeros((lowest**2 - 4, len(fields), found.shape[1]))
        spread[:, first : first + len(half)] = found.reshape(len(spread), len(half), -1)
        parts.append(spread.reshape(len(spread) * len(fields), -1))
    _report(sum(part.shape[1] for part in parts), lowest)
    return np.hstack(parts)


def without_low_multipoles(instruments: Sequence[Instrument], lowest: int) -> list[Instrument]:
    """Marginalise the multipoles below `lowest`, by adding their patterns to the templates."""
    pixels, templates = instruments[0].pixels, as_array(instruments[0].templates)
    if any(split.pixels is not pixels for split in instruments):  # each mask has its own patterns
        return shared(instruments, lambda split: without_low_multipoles([split], lowest)[0])
    with stage("Cutting the low multipoles"):
        for fields in _halves(pixels):
            basis, found = _amplitudes(instruments, fields, lowest)
            if not found.size:
                continue
            needed = 32.0 * pixels.size * found.shape[1]
            require_memory(needed, memory_limit(), "ell_range", "Use route: iterative.")
            before = 0 if fields == "T" else pixels.size - basis.pixels.size
            new = np.pad(
                basis.synthesise(found),
                ((before, pixels.size - before - basis.pixels.size), (0, 0)),
            )
            templates = extended(templates, new)
    if templates.shape[1] >= pixels.size:
        raise EclipseError(
            f"ell_range starts at l = {lowest}, and on this mask the multipoles below that can "
            "make any map at all. Start it lower, or use a higher Nside or more sky."
        )
    _report(templates.shape[1] - instruments[0].templates.shape[1], lowest)
    return shared(instruments, lambda instrument: replace(instrument, templates=templates))
