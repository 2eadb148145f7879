# The paper's ground experiment at Nside 16, on the SIMULATED sky (r = 0.01) that
# `cobaya-eclipse demo --data-only` writes. Its 8.4% of the sky needs bins.
map: eclipse_demo/ground_simulated.fits
mask: eclipse_demo/ground_mask.fits
fields: EB
fwhm_arcmin: 527.7
noise_uK_arcmin: 1.0
lmax: 32
# This sky has no power above l = 32. For a real map, leave lmax_signal out.
lmax_signal: 32
bins: [10, 20, 32]
