"""A template's spectrum and its cross-spectrum with the sky: from a table, or from simulations."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..engine.indexing import Pixels
from ..engine.transform import multipoles
from ..errors import EclipseError
from ..files.masks import regrade
from ..files.notes import note
from ..files.opening import where_is
from ..files.text import read_rows
from ..observation.sphere import analysed, apodised, mode_sums, synthesised
from ..options.checks import Given
from ..runtime.progress import stage
from ..spectra import dl_to_cl, quotient
from .b_modes import BModes

# Simulated spectra are averaged over bins of this many modes in all, which gives each to 2%. The
# bins are at least so many multipoles wide, and at most so many, within which lensing is smooth.
_MODES_IN_BIN, _NARROWEST, _WIDEST = 5000, 10, 60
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
    rows = read_rows(given, "lensing_spectra").values if isinstance(given, Path) else given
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


def _windowed(alm: np.ndarray, window: np.ndarray | None, lmax: int) -> np.ndarray:
    if window is None:
        return alm
    nside = round((len(window) / 12) ** 0.5)
    return analysed(synthesised(alm, nside, lmax) * window, lmax, 1)


def _window(masks: Sequence[np.ndarray | None], lmax: int) -> np.ndarray | None:
    """It falls smoothly to zero at the edge of the sky that all these masks keep."""
    if not (partial := [mask for mask in masks if mask is not None]):
        return None
    nside = 2 ** int(np.ceil(np.log2(lmax / 2)))
    kept = np.flatnonzero(np.all([regrade(1.0 * mask, nside) == 1 for mask in partial], axis=0))
    pixels = Pixels(nside, "EB", (kept, kept))
    if not pixels.size:
        raise EclipseError(
            "lensing_simulations: the templates and the skies have no pixel in common. Check them."
        )
    return np.asarray(pixels.paint(np.tile(apodised(pixels), 2), 0.0)[0])


def from_simulations(
    templates: Sequence[BModes], skies: Sequence[BModes], beam: np.ndarray
) -> Description:
    """From pseudo-spectra, as far as the templates' `beam` goes. The skies have no beam.

    A window turns a share of each B mode into E, and as much of E into B. That share is measured on
    the skies' own B modes, and both are undone.
    """
    lmax = len(beam) - 1
    window = _window([templates[0].valid(), skies[0].valid()], lmax)
    deconvolved, sums = 1 / beam[multipoles(lmax)], np.zeros((5, lmax + 1))
    with stage("Lensing simulations", len(templates)) as advance:
        for template, sky in zip(templates, skies, strict=True):
            t = _windowed(template.alm(lmax), window, lmax) * deconvolved
            b = _windowed(sky.alm(lmax) * [[0], [1]], window, lmax)
            pairs = (t[0], t[0]), (t[1], t[1]), (t[1], b[1]), (b[0], b[0]), (b[1], b[1])
            sums += [mode_sums(*pair) for pair in pairs]
            advance(1)
    ell, share = np.arange(lmax + 1), 1.0 if window is None else np.mean(window**2)
    modes = len(templates) * share * (2 * ell + 1.0)
    # A template may begin at any multipole, and is zero below it.
    low = max(int(np.argmax(sums[1] / modes > 1e-6 * np.max(sums[1] / modes))), 2)
    edges = [low]
    while edges[-1] <= lmax:
        enough = np.searchsorted(modes[edges[-1] :].cumsum(), _MODES_IN_BIN)
        edges.append(edges[-1] + int(np.clip(enough, _NARROWEST, _WIDEST)))
    starts = edges[:-2] or edges[:1]
    count = np.add.reduceat(modes, starts)
    ee, bb, cross, leaked, kept = np.add.reduceat(sums, starts, axis=1) / count
    stays = np.clip(quotient(kept, kept + leaked), 0.6, 1)
    auto = np.maximum(stays * bb - (1 - stays) * ee, 0) / (2 * stays - 1)
    centres = np.add.reduceat(modes * ell, starts) / count
    auto, cross = (
        _interpolated(centres, cl, lmax, None) * (ell >= low) for cl in (auto, cross / stays)
    )
    return Description(auto, cross, "lensing_simulations")


def check_against_lensing(description: Description, lensing: np.ndarray) -> float:
    """The share of this D_l that the template removes, weighted by the modes. It cannot pass 1."""
    lmax = min(description.lmax, len(lensing) - 1)
    modes, cl = 2 * np.arange(lmax + 1) + 1, lensing[: lmax + 1] * dl_to_cl(lmax)
    share = float(modes @ description.removed[: lmax + 1] / (modes @ cl))
    if share > 1:
        raise EclipseError(
            f"{description.where} says that the template removes {share:.3g} times the lensing B "
            "modes that there are. Check the units and the order of its spectra. A template that "
            "was built from the sky's own B modes does this too, and would bias r low."
        )
    return share
