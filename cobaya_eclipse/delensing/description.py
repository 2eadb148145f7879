"""A template's spectrum and its cross-spectrum with the sky: from a table, or from simulations."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..engine.indexing import Pixels
from ..engine.pseudo_spectra import PseudoSpectra, coupled, mode_sums
from ..engine.transform import multipoles
from ..errors import EclipseError
from ..files.masks import regrade
from ..files.notes import note
from ..files.opening import where_is
from ..files.text import read_rows
from ..observation.sphere import apodised
from ..options.checks import Given
from ..runtime.progress import stage
from ..spectra import dl_to_cl, quotient
from .b_modes import BModes

# Simulated spectra are averaged over bins of this many modes in all, which gives each to 2%. The
# bins are at least so many multipoles wide, and at most so many, within which lensing is smooth.
_MODES_IN_BIN, _NARROWEST, _WIDEST = 5000, 3, 60
# At the lowest multipoles of a patch, E and B cannot be told apart. The leak is then taken as no
# more than this share of what stays, so that undoing it does not magnify the scatter without end.
_MOST_LEAK = 0.7
# A template that removes less than this share of the lensing is described wrongly, or of no use.
_LEAST_SHARE = 0.01
# A template whose beam has fallen to this holds too little of the sky to divide the beam out.
LEAST_BEAM = 0.01


@dataclass(frozen=True, eq=False)
class Description:
    """The C_l of T and X from l = 0, with no beam. `where` names the input that gave them."""

    auto: np.ndarray
    cross: np.ndarray
    where: str

    @property
    def lmax(self) -> int:
        return len(self.auto) - 1

    def up_to(self, lmax: int) -> "Description":
        return Description(self.auto[: lmax + 1], self.cross[: lmax + 1], self.where)

    @property
    def weights(self) -> np.ndarray:
        """X / T, the multiple of the template that leaves the least power."""
        return quotient(self.cross, self.auto)

    @property
    def removed(self) -> np.ndarray:
        """The C_l that this takes from the sky, X^2 / T."""
        return np.asarray(self.cross * self.weights)


def _interpolated(ell: np.ndarray, cl: np.ndarray, lmax: int, outside: float | None) -> np.ndarray:
    every = np.arange(lmax + 1)
    return np.asarray(np.interp(every, ell, cl, outside, outside) * (every > 1))


def from_table(given: Given) -> Description:
    """The option `lensing_spectra`. Rows may be bins. Outside them the template is not used."""
    where = where_is(given, "lensing_spectra")
    table = read_rows(given, "lensing_spectra") if isinstance(given, Path) else None
    rows = table.values if table else np.asarray(given)
    names = re.split(r"[\s,;]+", table.header[-1]) if table and table.header else []
    if len(names) == 3 and re.search(r"(?i)cross|^x$", names[1]):
        raise EclipseError(
            f"{where} calls its second column {names[1]!r}, but the cross-spectrum must be the "
            "third. Give l, the template's own spectrum, and then the cross-spectrum."
        )
    if rows.shape[1:] != (3,) or not np.isfinite(rows).all():
        raise EclipseError(
            f"{where} must have three columns of numbers: l, the template's D_l, and its cross-"
            "spectrum with the lensing B modes, in uK^2."
        )
    ell, auto, cross = rows[rows[:, 0] >= 2].T
    if len(ell) < 2 or (np.diff(ell) <= 0).any():
        raise EclipseError(f"{where}: its first column must hold rising multipoles. Correct it.")
    if (auto < 0).any() or not (cross * auto).any():
        raise EclipseError(
            f"{where}: its second column is the template's own spectrum, and must be positive "
            "wherever the cross-spectrum in the third is not zero. Check their order."
        )
    note(where, "columns", f"D_l of the template and of the cross, from l = {ell[0]:g}", "by order")
    to_cl, lmax = 2 * np.pi / (ell * (ell + 1)), int(min(ell[-1], 10**5))
    auto, cross = (_interpolated(ell, dl * to_cl, lmax, 0) for dl in (auto, cross))
    return Description(auto, cross, where)


def _window(footprint: Pixels, valid: Sequence[np.ndarray | None], lmax: int) -> PseudoSpectra:
    """It falls smoothly to zero at the edge of the maps' sky, and of some `valid` pixels."""
    nside = 2 ** int(np.ceil(np.log2(lmax / 2)))
    kept = regrade(footprint.paint(np.ones(footprint.size), 0.0)[-1], nside) >= 0.5
    for mask in (mask for mask in valid if mask is not None):
        kept &= regrade(1.0 * mask, nside) == 1
    if not kept.any():
        raise EclipseError(
            "lensing_simulations: the templates, the skies and the maps have no pixel in common. "
            "Check their masks and their frames."
        )
    pixels = Pixels(nside, "EB", (np.flatnonzero(kept),) * 2)
    return PseudoSpectra(pixels, apodised(pixels), lmax)


def from_simulations(
    templates: Sequence[BModes], skies: Sequence[BModes], beam: np.ndarray, footprint: Pixels
) -> Description:
    """From pseudo-spectra, as far as the templates' `beam` goes. The skies have no beam.

    They are taken on the `footprint` of the maps, since a template may be better elsewhere.
    A window turns a share of each B mode into E, and as much of E into B, and both are undone.
    """
    lmax, ell, skies_valid = len(beam) - 1, np.arange(len(beam)), skies[0].valid()
    pseudo = _window(footprint, [templates[0].valid(), skies_valid], lmax)
    deconvolved, sums = 1 / beam[multipoles(lmax)], np.zeros((5, lmax + 1))
    with stage("Lensing simulations", len(templates)) as advance:
        for template, sky in zip(templates, skies, strict=True):
            t = pseudo.of_alm(template.alm(lmax) * deconvolved)
            b = sky.alm(lmax) * [[0], [1]]
            _, seen, cross = pseudo.power(np.array([t[1], pseudo.of_alm(b)[1]]))
            sums += [*pseudo.power(t)[:2], cross, seen, mode_sums(b[1], b[1]) / (2 * ell + 1)]
            advance(1)
    window_cl = pseudo.window_cl
    modes = (2 * ell + 1.0) * len(templates) / np.sum((2 * ell + 1) * window_cl) * window_cl[0]
    # White B modes up to lmax would leave this much in B, and this much in E and B together.
    stays, either = (coupled(1.0 * (ell > 1), window_cl, alone) for alone in (True, False))
    edges = [2]
    while edges[-1] <= lmax:
        enough = np.searchsorted(modes[edges[-1] :].cumsum(), _MODES_IN_BIN)
        edges.append(edges[-1] + int(np.clip(enough, _NARROWEST, _WIDEST)))
    rows = np.array([ell, stays, either, *sums / len(templates)])
    sums_in_bins = np.add.reduceat(modes * np.vstack([ell**0, rows]), edges[:-2] or [2], axis=1)
    centres, stays, either, ee, bb, cross, seen, whole = sums_in_bins[1:] / sums_in_bins[0]
    if skies_valid is None:
        # Whole skies show by how much their patch happens to be too bright, which is most of the
        # scatter of the spectra.
        ee, bb, cross = np.array([ee, bb, cross]) * quotient(stays * whole, seen)
    leaks = np.minimum(either - stays, _MOST_LEAK * stays)
    auto = np.maximum(stays * bb - leaks * ee, 0) / (stays**2 - leaks**2)
    auto, cross = (_interpolated(centres, cl, lmax, None) for cl in (auto, cross / stays))
    return Description(auto, cross, "lensing_simulations")


def check_against_lensing(description: Description, lensing: np.ndarray) -> float:
    """The share of this D_l that the template removes, weighted by the modes. It cannot pass 1."""
    lmax = min(description.lmax, len(lensing) - 1)
    modes, cl = 2 * np.arange(lmax + 1) + 1, lensing[: lmax + 1] * dl_to_cl(lmax)
    share = float(modes @ description.removed[: lmax + 1] / max(modes @ cl, 1e-30))
    if share < _LEAST_SHARE:
        raise EclipseError(
            f"{description.where} says that the template removes {share:.1g} of the lensing B "
            "modes. Spectra must be D_l in uK^2. Simulated templates and skies must be in the same "
            "order, and in the maps' units unless their headers say otherwise."
        )
    if share > 1:
        raise EclipseError(
            f"{description.where} says that the template removes {share:.3g} times the lensing B "
            "modes that there are. Check the units and the order of its spectra, and A_lens. A "
            "template that was built from the sky's own B modes does this too, and would bias r "
            "low."
        )
    return share
