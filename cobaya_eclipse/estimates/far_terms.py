"""What holds the score form in check far from its fiducial.

Only the hybrid does without it, since its exact part holds the multipoles that move furthest.

On a small patch F couples many multipoles. Where a model falls far below the fiducial, and more so
at some of those than at others, the coupled form can then fall without bound. So can one whose
measured power is negative, as a cross-spectrum's may be.
"""

from dataclasses import replace

import numpy as np

from ..spectra import diagonal, names, outer, quotient, to_vector
from .expansion import Expansion

# The effective noise is only rough. So this share of it is taken to be left when a model removes
# the rest, which errs on the side of a wider likelihood.
_LEAST_LEFT = 0.05


def with_room_for(expansion: Expansion, removable: np.ndarray) -> Expansion:
    """Raise the effective noise, so that it stays positive if a model subtracts `removable`.

    That is a (multipoles, fields) D_l.
    """
    return replace(expansion, noise=np.maximum(expansion.noise, (1 + _LEAST_LEFT) * removable))


def _with_leakage(expansion: Expansion, fisher: np.ndarray, removable: np.ndarray) -> Expansion:
    """Make the effective noise smooth in l, and let it count the leakage between E and B.

    `fisher` is (spectra, multipoles, spectra, multipoles).
    """
    fields, total, noise = expansion.fields, diagonal(expansion.total), expansion.noise - removable
    for own, field in enumerate(fields):
        block = np.abs(fisher[own, :, own])
        power = block @ noise[:, own]
        if field != "T":
            other = fields.index("B" if field == "E" else "E")
            power += np.maximum(fisher[own, :, other] @ total[:, other], 0)
        noise[:, own] = np.where(power > 0, quotient(power, block.sum(axis=1)), noise[:, own])
    return with_room_for(replace(expansion, noise=noise + removable), removable)


def with_uncoupled_far_terms(
    expansion: Expansion, removable: np.ndarray | float = 0.0
) -> Expansion:
    """Add the terms that shape ln L far from the fiducial, with no coupling of multipoles.

    Each multipole is given a positive measured power.

    Their curvature is the sum of F over the multipoles that it couples. That is F's own for a
    change that is even in l, and on the full sky for any. `removable` is the part of the noise that
    a model may take away. The result has no low block.
    """
    angle, fiducial, expansion = expansion.angle, expansion.fiducial, expansion.turned_to(0)
    fields, count, spectra = expansion.fields, len(expansion.noise), len(names(expansion.fields))
    score = expansion.score if expansion.far_score is None else expansion.far_score
    coupled = expansion.fisher if expansion.far_fisher is None else expansion.far_fisher
    coupled = coupled.reshape(spectra, count, spectra, count)
    expansion = _with_leakage(expansion, coupled, removable + 0 * expansion.noise)
    scale = to_vector(outer(np.sqrt(diagonal(expansion.total))), fields).reshape(spectra, count)
    sums = np.einsum("albm,bm->lab", coupled, scale) / scale.T[:, None]
    if "B" in fields:  # the noise has that coupling now
        sums[:, fields.index("E"), fields.index("B")] = sums[
            :, fields.index("B"), fields.index("E")
        ] = 0
    fisher = np.einsum("lab,lm->albm", sums + sums.mT, np.eye(count) / 2).reshape(
        spectra * count, -1
    )
    least = -np.maximum(fisher @ to_vector(expansion.total, fields), 0)
    least[len(fields) * count :] = -np.inf  # only an auto-spectrum must be positive
    found = replace(expansion, far_score=np.maximum(score, least), far_fisher=fisher)
    return replace(found.turned_to(angle), fiducial=fiducial)
