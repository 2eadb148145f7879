# A ground experiment like the Simons Observatory's small-aperture telescopes: six bands, with white
# and 1/f noise in Q and U. The depths, knees and slopes are those of section 6 of the CCAT-prime science
# paper (arXiv:2107.10364), whose depths of T are multiplied here by the root of 2. It names no mask and
# no hit map. For SIMULATED maps under these names:
#   cobaya-eclipse simulate INPUT.yaml --nside 128 --out simons.fits
channels:
  - {map: simons_1.fits, frequency_GHz: 27, fwhm_arcmin: 91, noise_uK_arcmin: 49.5, noise_knee: 30, noise_slope: -2.4}
  - {map: simons_2.fits, frequency_GHz: 39, fwhm_arcmin: 63, noise_uK_arcmin: 29.7, noise_knee: 30, noise_slope: -2.4}
  - {map: simons_3.fits, frequency_GHz: 93, fwhm_arcmin: 30, noise_uK_arcmin: 3.7, noise_knee: 50, noise_slope: -2.5}
  - {map: simons_4.fits, frequency_GHz: 145, fwhm_arcmin: 17, noise_uK_arcmin: 4.7, noise_knee: 50, noise_slope: -3}
  - {map: simons_5.fits, frequency_GHz: 225, fwhm_arcmin: 11, noise_uK_arcmin: 8.9, noise_knee: 70, noise_slope: -3}
  - {map: simons_6.fits, frequency_GHz: 280, fwhm_arcmin: 9, noise_uK_arcmin: 22.6, noise_knee: 100, noise_slope: -3}
# The atmosphere spoils larger scales.
ell_range: [30, 250]
