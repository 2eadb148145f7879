"""A job's bins: those that are stated, the default ones, and whether its simulations suffice."""

from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np

from ..engine.iterative.effort import coupling_width
from ..errors import EclipseError
from ..estimates.binning import even_edges, upper_edges
from ..estimates.simulated import require_enough
from ..files.tables.edges import read_edges
from ..forms.selection import Selection
from ..options.options import Options
from ..runtime.progress import log
from ..spectra import names
from .setup import Setup

Bins: TypeAlias = int | Sequence[int] | None

# A likelihood's default bins leave this many simulations for each bandpower. The noise of their
# covariance then widens the posterior by a tenth.
_SIMULATIONS_PER_BANDPOWER = 6


def stated_bins(options: Options) -> int | list[int] | None:
    """The option `bins`, with any file of edges read."""
    return read_edges(options.bins, "bins") if isinstance(options.bins, Path) else options.bins


def require_enough_simulations(count: int, bins: Bins, selection: Selection, option: str) -> None:
    """Refuse too few for the covariance of the bandpowers from the start of `ell_range` on."""
    edges = upper_edges(bins, selection.lmax)
    require_enough(count, edges[edges >= selection.low], len(names(selection.fields)), option)


def check_simulation_counts(given: Setup, bins: Bins, selection: Selection | None) -> None:
    """Refuse too few. Without a `selection` the bins are not settled yet, and two are enough."""
    dataset, shrinkage = given.dataset, given.options.shrinkage
    counts = {kind: dataset.count(kind) for kind in ("simulations", "noise_simulations")}
    for kind in (kind for kind, count in counts.items() if count == 1):
        raise EclipseError(f"{dataset.maps[0].label(kind)} holds one sky. Give many.")
    main = next((kind for kind, count in counts.items() if count), None)
    if main and selection and not shrinkage:
        label = (given.cleaning.bands if given.cleaning else dataset).maps[0].label(main)
        require_enough_simulations(counts[main], bins, selection, label)


def default_bins(
    setup: Setup, selection: Selection, iterative: bool, simulations: int
) -> list[int] | None:
    """As wide as the route resolves, and as so many simulations need, if that is not 0."""
    width = coupling_width(setup.dataset.pixels) if iterative else 1
    ends, spectra = (
        (selection.low - 1, selection.high, selection.lmax),
        len(names(selection.fields)),
    )
    while simulations and width < selection.lmax:
        bandpowers = spectra * sum(edge >= selection.low for edge in even_edges(ends, width))
        if _SIMULATIONS_PER_BANDPOWER * bandpowers <= simulations:
            break
        width += 1
    if width == 1:
        return None
    log.info("Bandpowers take bins of about %d multipoles.", width)
    return even_edges(ends, width)


def are_resolved(bins: Bins, setup: Setup) -> bool:
    """Whether these bins, but for the last, are as wide as the iterative route resolves F."""
    widths = np.diff(upper_edges(bins, setup.lmax), prepend=1)
    return bool((widths[:-1] >= coupling_width(setup.dataset.pixels)).all())


def at_least_resolved(bins: Bins, setup: Setup, selection: Selection) -> Bins:
    """These bins if the iterative route resolves them, and otherwise its default ones."""
    if are_resolved(bins, setup):
        return bins
    ends = selection.low - 1, selection.high, selection.lmax
    return even_edges(ends, coupling_width(setup.dataset.pixels))
