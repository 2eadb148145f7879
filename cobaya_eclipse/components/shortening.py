"""The shortest exact part of the hybrid form that a chain needs.

The exact part is chosen from the mask, to serve any sky, and each sample costs the cube of its
order. A chain visits only its posterior, where a much shorter one often gives the same ln L. That
is tried at draws from the posterior. If two ln L differ there by x rms, no mean differs by more
than x sigma.
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ..forms.recipes import FromExpansion
from ..pipeline.ready import Ready
from .model_fit import Fitted

if TYPE_CHECKING:
    from .base import QMLLikelihood

# The rms in ln L that all blocks together may change by. It moves no width by more than 1.5%.
_TOLERANCE = 0.02
# So many draws give that rms to about a fifth.
_DRAWS = 32
# These shares of the multipoles are tried in turn. Each costs about twice the last.
_SHARES = (0.5, 0.56, 0.63, 0.71, 0.79, 0.89)
# Below this order the factorisation takes no longer than the rest of a step.
_LEAST_ORDER = 600
# The draws come from a Metropolis chain on the score form. It has so many rounds, each of so many
# steps for each parameter, and takes the proposal of each round from the last.
_ROUNDS, _STEPS = 4, 120


def can_shorten(block: "QMLLikelihood") -> bool:
    """Only for a new chain, which stores the result, and never against the user's exact_lmax."""
    recipe = block._ready().recipe
    if not (block._job and block._chain) or block._chain.has_samples or block._options.exact_lmax:
        return False
    low = recipe.expansion.low if isinstance(recipe, FromExpansion) else None
    return bool(low and low.modes.size > _LEAST_ORDER)


def posterior_draws(fitted: Fitted) -> np.ndarray:
    """The (draws, parameters) points, which follow any degeneracy between the parameters."""
    logp, widths, random = fitted.rough or fitted.logp, fitted.peak.widths, np.random.default_rng(0)
    point, count, covariance = fitted.peak.point, len(widths), np.eye(len(widths))
    height = logp(point)
    for _ in range(_ROUNDS):
        # 2.4 is the scale at which a Gaussian is explored fastest.
        steps = random.multivariate_normal(np.zeros(count), covariance / count, _STEPS * count)
        chain = []
        for step in 2.4 * steps * widths:
            if (trial := logp(point + step)) > height - random.exponential():
                point, height = point + step, trial
            chain.append(point)
        covariance = np.atleast_2d(np.cov((chain / widths).T))
    return np.array(chain[:: len(chain) // _DRAWS])


@dataclass(frozen=True)
class Shortening:
    """An exact part that ends at `lmax` raises ln L by `offset`, give or take `rms`."""

    lmax: int
    offset: float
    rms: float

    @classmethod
    def of(
        cls, block: "QMLLikelihood", fitted: Fitted, draws: np.ndarray, sharing: int
    ) -> "Shortening | None":
        """None if only the whole exact part will do. So many blocks are `sharing` the tolerance."""
        built = block._ready()
        assert built.of_sky and isinstance(built.recipe, FromExpansion)
        low = built.recipe.expansion.low
        assert low
        skies = [
            block._sky(built.lmax, block._own(fitted.inputs(at)), fitted.spectra(at).get(block))
            for at in draws
        ]
        whole = np.array([built.of_sky(sky)[0] for sky in skies])
        for lmax in sorted({round(share * low.modes.lmax) for share in _SHARES}):
            form = _cut(built.recipe, lmax).build()
            with np.errstate(invalid="ignore"):
                gaps = np.array([form(sky)[0] for sky in skies]) - whole
                if gaps.std() < _TOLERANCE / sharing:
                    return cls(lmax, float(gaps.mean()), float(gaps.std()))
        return None

    def applied_to(self, built: Ready) -> Ready:
        assert isinstance(built.recipe, FromExpansion)
        recipe = _cut(built.recipe, self.lmax)
        return replace(built, recipe=recipe, of_sky=recipe.build(), zero=built.zero + self.offset)

    @property
    def words(self) -> str:
        return (
            f"the chain is exact up to l = {self.lmax}, which is quicker and moves its posterior "
            f"by under {self.rms:.1g} sigma. Set exact_lmax to choose for yourself."
        )


def _cut(recipe: FromExpansion, lmax: int) -> FromExpansion:
    return replace(recipe, expansion=recipe.expansion.with_low_block_to(lmax))
