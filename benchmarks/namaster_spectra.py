"""NaMaster's purified spectra for a case of ladder.py. Runs in NaMaster's own environment."""

import sys
from pathlib import Path

import healpy as hp
import numpy as np
import pymaster as nmt

folder, fwhm_arcmin = Path(sys.argv[1]), float(sys.argv[2])
maps, mask = hp.read_map(folder / "map.fits", None), hp.read_map(folder / "mask.fits")
nside = hp.npix2nside(len(mask))
lmax = min(2 * nside, 600)
beam = hp.gauss_beam(np.radians(fwhm_arcmin / 60), lmax, pol=True)[:, 1]
# NaMaster's own apodisation searches a disc about each masked pixel, which is slow on a large map.
inside = hp.smoothing(mask, np.radians(10), lmax=min(lmax, 100), iter=0)
window = mask * np.sin(np.pi * np.clip(inside - 0.5, 0, 0.5)) ** 2
field = nmt.NmtField(window, maps, purify_b=True, beam=beam, lmax=lmax, lmax_mask=lmax, n_iter=0)
workspace = nmt.NmtWorkspace.from_fields(field, field, nmt.NmtBin.from_lmax_linear(lmax, 9))
assert np.isfinite(workspace.decouple_cell(nmt.compute_coupled_cell(field, field))).all()
