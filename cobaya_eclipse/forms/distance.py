"""How far apart two skies lie, in the sigma of a likelihood.

For spectra that differ by d, it is sqrt(d^T F d), where F is the Fisher matrix. No parameter's best
fit moves by more than that many of its own sigma, if one sky is taken for the other.
"""

import numpy as np

from ..spectra import diagonal, outer, quotient, restrict, to_vector
from .recipes import FromBandpowers, FromExpansion, OverResiduals, SkyRecipe


class SkyDistance:
    """That of one likelihood.

    `form: exact` keeps no Fisher matrix. It is given that of a full sky with no noise, which
    overstates every distance.
    """

    def __init__(self, recipe: SkyRecipe) -> None:
        form = recipe.form if isinstance(recipe, OverResiduals) else recipe
        self._selection, self._expansion = form.selection, None
        if isinstance(form, FromExpansion):
            self._expansion = form.expansion.turned_to(0)
        elif isinstance(form, FromBandpowers):
            self._expansion = form.products.expanded().turned_to(0)

    def __call__(self, dl: np.ndarray, true: np.ndarray) -> float:
        """Of two (multipoles, 3, 3) D_l of T, E and B from l = 0, with the `true` sky's errors."""
        selection, expansion = self._selection, self._expansion
        end = (expansion or selection).lmax + 1
        dl, true = (restrict(sky[2:end], selection.fields) for sky in (dl, true))
        selected = np.pad(selection.mask, ((0, end), (0, 0), (0, 0)), mode="edge")[2:end]
        change, power = (dl - true) * selected, np.abs(diagonal(true))
        if expansion is None:
            unit = outer(np.sqrt(power))
            terms = np.linalg.pinv(quotient(true, unit)) @ quotient(change, unit)
            return float(np.sqrt(np.einsum("l,lij,lji", np.arange(2, end) + 0.5, terms, terms)))
        # F is that of the fiducial, and errors go as signal plus noise.
        growth = quotient(diagonal(expansion.total), power + np.maximum(expansion.noise, 0))
        vector = to_vector(change * outer(np.sqrt(np.abs(growth))), selection.fields)
        fishers = (own for own in (expansion.fisher, expansion.far_fisher) if own is not None)
        return float(np.sqrt(np.max([abs(vector @ fisher @ vector) for fisher in fishers])))
