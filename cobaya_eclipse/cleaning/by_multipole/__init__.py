"""Component separation with weights for each multipole.

Every band keeps its own beam, and no noise is added. The steps are these:

1. `survey` finds the sky that can be used, and each band's noise power.
2. `brightness` maps how bright each foreground is on small scales.
3. `cross_spectra` measures the spectra of all pairs of bands, in wide bins.
4. `posterior` fits the spectral indices to those, and the `moments` of their variation.
5. `weights` combines the bands, and `fitted_foregrounds` gives the residual that is left.
6. `forecast` says what that does to r, and leaves out the sky where it does most harm.
7. `cmb_map` makes the map, with the noise of `cleaned_noise` and the modes of `leaks`.

`fit` takes one sky through the steps from 2 to 6.
"""
