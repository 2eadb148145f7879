# A ground experiment like the Simons Observatory's small-aperture telescopes: six bands, with
# white noise in Q and U. It names no mask. For SIMULATED maps under these names:
#   cobaya-eclipse simulate INPUT.yaml --nside 256 --out simons.fits
channels:
  - {map: simons_1.fits, frequency_GHz: 27, noise_uK_arcmin: 21, fwhm_arcmin: 91}
  - {map: simons_2.fits, frequency_GHz: 39, noise_uK_arcmin: 13, fwhm_arcmin: 63}
  - {map: simons_3.fits, frequency_GHz: 93, noise_uK_arcmin: 3.4, fwhm_arcmin: 30}
  - {map: simons_4.fits, frequency_GHz: 145, noise_uK_arcmin: 4.3, fwhm_arcmin: 17}
  - {map: simons_5.fits, frequency_GHz: 225, noise_uK_arcmin: 8.6, fwhm_arcmin: 11}
  - {map: simons_6.fits, frequency_GHz: 280, noise_uK_arcmin: 22, fwhm_arcmin: 9}
# The atmosphere spoils larger scales.
ell_range: [30, 250]
