"""Choosing and building the form of an analysis."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..analysis import Analysis
from ..bandpowers import Bandpowers, bandpowers, invert, propose_bins, well_separated
from ..engine import exact
from ..engine.tiles import Tiles, tile_width
from ..errors import EclipseError
from ..files.archive import Arrays
from ..progress import log
from ..spectra import names
from .exact import Exact
from .gaussian import Gaussian
from .hl import HamimecheLewis

Form = Callable[[np.ndarray], np.ndarray]

# The largest orders at which `auto` takes the exact form: one eigendecomposition of a
# few minutes on a laptop, or a factorisation that costs less than a call to CAMB.
AFFORDABLE_ONCE = 9000
AFFORDABLE_PER_SAMPLE = 3500


def _why_not_exact(analysis: Analysis) -> str | None:
    options, selection = analysis.options, analysis.selection
    if options.product is not None:
        return "a saved product holds no maps"
    if options.map2 is not None:
        return "a cross-spectrum has no pixel likelihood"
    fields, used = selection.fields, "".join(selection.spectra)
    fiducial = analysis.start[selection.low : selection.high + 1]
    for name in names(fields):
        held = name not in selection.spectra
        present = fiducial[:, fields.index(name[0]), fields.index(name[1])].any()
        if held and present and set(name) & set(used):
            return f"holding {name} fixed while its fields vary can make C indefinite"
    return None


def choose(analysis: Analysis, only_r: bool) -> tuple[str, str]:
    """The form and the reason. `only_r`: nothing but r will vary."""
    asked, obstacle = analysis.options.form, _why_not_exact(analysis)
    if asked == "exact" and obstacle:
        raise EclipseError(f"form: exact is not possible, since {obstacle}. Use form: hl.")
    if asked == "exact":
        analysis.require_exact_memory(only_r)
    if asked != "auto":
        return asked, "as the input asks"
    if obstacle:
        return "hl", f"exact is not possible, since {obstacle}"
    order = analysis.exact_order
    price = "one eigendecomposition" if only_r else "a factorisation for each sample"
    if order <= (AFFORDABLE_ONCE if only_r else AFFORDABLE_PER_SAMPLE):
        analysis.require_exact_memory(only_r)
        return "exact", f"it is affordable, at {price} of order {order:,}"
    return "hl", f"exact would take {price} of order {order:,}"


def usable_bands(analysis: Analysis) -> Bandpowers:
    """Estimates in the user's bins. With none, in bins that the mask supports."""
    products, binning = analysis.products, analysis.binning
    weights, selection = analysis.options.bin_weights, analysis.selection
    if not well_separated(products, binning):
        edges = propose_bins(products, weights)
        if analysis.bins is None and edges:
            ends = {selection.low - 1, selection.high} - {1}
            near = (edges[0] - 1) / 2
            edges = [e for e in edges[:-1] if all(abs(e - end) > near for end in ends)]
            edges = sorted({*edges, *ends, products.lmax})
            log.warning("This mask blurs single multipoles together: using bins: %s.", edges)
            binning = analysis.binning_for(products, edges)
        elif invert(binning.matrix.T @ products.statistics.fisher @ binning.matrix) is not None:
            log.warning(
                "These bins are narrower than the mask resolves, which makes form: hl "
                "unreliable. Try bins: %s, and run `cobaya-eclipse validate`.",
                edges,
            )
    return bandpowers(products, binning, weights)


def _exact(analysis: Analysis) -> Exact:
    engine, modes, data = analysis.engines[0], analysis.exact_modes, analysis.data
    fiducial, selection = analysis.fiducial, analysis.selection
    if exact.in_pixels(engine.instrument, modes):
        return Exact(partial(exact.pixel_deviance, engine, data=data), fiducial, selection)
    base = fiducial.copy()
    base[modes.lmin : modes.lmax + 1] = 0

    def compute() -> Arrays:
        matrix, filtered = exact.compress(engine, base, modes, data)
        return {"tiles": np.concatenate([b.values.ravel() for b in matrix.blocks]), "u": filtered}

    stored = analysis.fetch("exact", (base, modes, tile_width(modes.size)), compute)
    matrix, start = Tiles(modes.size), 0
    for block in matrix.blocks:
        block.values.ravel()[:] = stored["tiles"][start : start + block.values.size]
        start += block.values.size
    deviance = partial(exact.harmonic_deviance, Tiles(modes.size), matrix, stored["u"], modes)
    return Exact(deviance, fiducial, selection)


def build(analysis: Analysis, name: str) -> Form:
    if name == "exact":
        return _exact(analysis)
    if name == "hl":
        return HamimecheLewis(analysis.products, usable_bands(analysis), analysis.selection)
    return Gaussian(analysis.products, analysis.binning, analysis.selection)


def build_for_r(analysis: Analysis, name: str) -> Callable[[float], np.ndarray]:
    """ln L of every map as a function of r alone."""
    if name == "exact":
        return analysis.exact_in_r(analysis.fiducial)
    form, templates = build(analysis, name), analysis.templates
    return lambda r: form(templates.at(r, analysis.selection.lmax))
