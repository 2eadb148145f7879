"""The foreground residual of the cleaned map, as modes and spectra that a covariance can take.

The residual has two sources. One is the posterior uncertainty of the index fields, which end at a
low multipole. The other is the indices' variation above that multipole, which is not subtracted:
only its power is estimated.
"""

from collections.abc import Sequence

import numpy as np

from ..engine.indexing import Pixels
from ..engine.pseudo_spectra import PseudoSpectra
from .spectral_fit import Moments, marginalise_other_indices
from .variation import covariance_root
from .wiener import MomentPosterior

# The residual's C_l is the mean of this many draws from the posterior.
# For a residual with many modes, the Monte Carlo error is a quarter of the scatter of one sky.
_DRAWS = 16
# Above the fields' last multipole, the moments have C_l proportional to l^-slope times the beam's
# power, with whichever of these slopes is detected most strongly.
_TRIAL_SLOPES = np.arange(1.0, 4.1, 0.5)
# That power counts only if it is detected at this many sigma. A lower threshold would more often
# add noise to the covariance as if it were a residual, and a higher one would miss a real one.
_DETECTION_SIGMAS = 4.0


def _mean_cl(pixels: Pixels, maps: np.ndarray, lmax: int) -> np.ndarray:
    """Return the pseudo-C_l of complex (pixels, maps) Q + iU, averaged over E, B and the maps."""
    spectra = PseudoSpectra(pixels, np.ones(len(maps)), lmax)
    each = [spectra.power(spectra.harmonics(np.r_[sky.real, sky.imag]))[:2] for sky in maps.T]
    return np.asarray(np.mean(each, axis=(0, 1)))


def compress_residual(
    posterior: MomentPosterior, cmb_variance: np.ndarray, pixels: Pixels, lmax: int, most_modes: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Split the residual's covariance U U^T into some leading modes and an isotropic remainder.

    The leading modes are those that stand highest above the (pixels,) noise variance N of the CMB
    map. They span U^T N^-1 U times a random matrix, which is the randomised range finder of Halko,
    Martinsson and Tropp 2011 (arXiv:0909.4061). The spectra are those of maps weighted by N^-1, so
    that they describe the residual where the map is deepest.

    Returns
    -------
    modes
        (Q and U pixels, modes) in uK: the leading modes, whose amplitudes have unit variance.
    other_cl, total_cl
        The C_l of all the other modes, and that of the whole residual.
    """
    rng, weight = np.random.default_rng(0), 1 / cmb_variance[:, None]
    leading = np.eye(posterior.size, most_modes)[:, : posterior.size]
    if 0 < most_modes < posterior.size:
        probes = rng.standard_normal((posterior.size, most_modes))
        sketch = posterior.residual_adjoint(weight * posterior.residual_maps(probes))
        leading = np.linalg.qr(sketch)[0]
    modes = posterior.residual_maps(leading)
    draws = rng.standard_normal((posterior.size, _DRAWS))
    weight /= np.sqrt(np.mean(weight**2))
    other_cl, total_cl = (
        _mean_cl(pixels, weight * posterior.residual_maps(vectors), lmax)
        for vectors in (draws - leading @ (leading.T @ draws), draws)
    )
    return np.vstack([modes.real, modes.imag]), other_cl, total_cl


def small_scale_residual(
    moments: Moments,
    indices: Sequence[int],
    index_covariance: np.ndarray,
    pixels: Pixels,
    lmin: int,
    beam: np.ndarray,
) -> tuple[np.ndarray, float, np.ndarray]:
    """Estimate what the variation of one foreground's indices leaves from l = `lmin` on.

    The moments there are taken to be m = R z, where R R^T = `index_covariance` is that of the
    resolved fields, and the z are independent fields with one spectrum C_l. With G = R^T F R, the
    score R^T g then has the power

        C_l tr(G^2) + (pixel area) tr(G),

    summed over its entries and averaged over the pixels. The second term is noise. A power law for
    C_l is fitted to the excess by least squares, with each multipole weighted by its number of
    modes.

    Parameters
    ----------
    moments
        Their score holds only what the fields have not explained.
    indices
        The positions of that foreground's indices.

    Returns
    -------
    cl
        The C_l that the variation leaves in the CMB map.
    chi2
        How much of the spectral fit's chi2 it accounts for.
    index_rms
        The rms that each of the indices would need on those scales to cause it.
    """
    root = covariance_root(index_covariance)
    score, fisher = marginalise_other_indices(moments, indices)
    fisher, ell, count = root.T @ fisher @ root, np.arange(len(beam)), len(fisher)
    noise, response = np.einsum("pii->", fisher) / count, (fisher**2).sum() / count
    mode_counts = (4 * ell + 2) * count / pixels.npix  # 2 (2l + 1) f_sky, for E and B
    trial_cl = (ell >= lmin) * beam**2 / np.maximum(ell, 1) ** _TRIAL_SLOPES[:, None]
    norms = np.sqrt(trial_cl**2 @ mode_counts)
    undetected = 0 * beam, 0.0, np.zeros(len(indices))
    if not response or not norms.all():
        return undetected

    excess = len(indices) * _mean_cl(pixels, score @ root, ell[-1]) - noise * pixels.area
    # Under noise alone, each of these projections has the rms sqrt(2 tr(G^2)) times the pixel area.
    projections = trial_cl @ (mode_counts * excess) / norms
    best = projections.argmax()
    if projections[best] < _DETECTION_SIGMAS * np.sqrt(2 * response) * pixels.area:
        return undetected

    cl = trial_cl[best] * projections[best] / norms[best] / response
    leaked_share = ((moments.leakage[:, indices] @ root) ** 2).sum(axis=1).mean()
    stokes_power = np.mean(np.abs(moments.amplitude[:, indices[0]]) ** 2) / 2  # of Q, or of U
    index_variance = index_covariance.diagonal() * ((2 * ell + 1) @ cl) / (4 * np.pi) / stokes_power
    chi2 = float(mode_counts @ cl * noise / pixels.area)
    return leaked_share * cl, chi2, np.sqrt(index_variance)
