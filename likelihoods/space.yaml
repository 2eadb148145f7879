# The paper's space experiment at Nside 16, on the SIMULATED sky (r = 0.01) that
# `cobaya-eclipse demo --data-only` writes. Paths start from the working directory.
map: eclipse_demo/space_simulated.fits
mask: eclipse_demo/space_mask.fits
fields: EB
fwhm_arcmin: 527.7
noise_uK_arcmin: 2.5
lmax: 32
# This sky has no power above l = 32. For a real map, leave lmax_signal out.
lmax_signal: 32
