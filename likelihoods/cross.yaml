# Goes after space.yaml: the same sky with independent noise, for cross-spectra.
# Options such as fwhm_arcmin2 and noise_uK_arcmin2 give it a beam or noise of its own.
map2: eclipse_demo/space_simulated2.fits
