"""Component separation with weights for each multipole, for bands with 1/f noise.

Every band keeps its own beam, and no noise is added. The steps are these:

1. `survey` finds the sky that can be used, and each band's noise power.
2. `cross_spectra` measures the spectra of all pairs of bands, in wide bins.
3. `posterior` fits the spectral indices to those, and the rms with which each varies. It gives
   samples of the foreground residual that any weights leave.
4. `cmb_map` applies the weights of the best fit, and describes the noise of the result.
"""
