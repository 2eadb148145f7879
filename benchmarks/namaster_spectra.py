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
window = nmt.mask_apodization(mask, 10, "Smooth")
field = nmt.NmtField(window, maps, purify_b=True, beam=beam, lmax=lmax, lmax_mask=lmax, n_iter=0)
workspace = nmt.NmtWorkspace.from_fields(field, field, nmt.NmtBin.from_lmax_linear(lmax, 9))
assert np.isfinite(workspace.decouple_cell(nmt.compute_coupled_cell(field, field))).all()
