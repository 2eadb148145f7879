# A LiteBIRD-like satellite: 15 bands, with the depths in Q and U and about the beams of its
# forecasts. It names no mask. For SIMULATED maps under these names:
#   cobaya-eclipse simulate INPUT.yaml --nside 256 --out litebird.fits
channels:
  - {map: litebird_1.fits, frequency_GHz: 40, noise_uK_arcmin: 37.42, fwhm_arcmin: 70.5}
  - {map: litebird_2.fits, frequency_GHz: 50, noise_uK_arcmin: 33.46, fwhm_arcmin: 58.5}
  - {map: litebird_3.fits, frequency_GHz: 60, noise_uK_arcmin: 21.31, fwhm_arcmin: 51.1}
  - {map: litebird_4.fits, frequency_GHz: 68, noise_uK_arcmin: 16.87, fwhm_arcmin: 47.1}
  - {map: litebird_5.fits, frequency_GHz: 78, noise_uK_arcmin: 12.07, fwhm_arcmin: 43.8}
  - {map: litebird_6.fits, frequency_GHz: 89, noise_uK_arcmin: 11.3, fwhm_arcmin: 41.5}
  - {map: litebird_7.fits, frequency_GHz: 100, noise_uK_arcmin: 6.56, fwhm_arcmin: 37.8}
  - {map: litebird_8.fits, frequency_GHz: 119, noise_uK_arcmin: 4.58, fwhm_arcmin: 33.6}
  - {map: litebird_9.fits, frequency_GHz: 140, noise_uK_arcmin: 4.79, fwhm_arcmin: 30.8}
  - {map: litebird_10.fits, frequency_GHz: 166, noise_uK_arcmin: 5.57, fwhm_arcmin: 28.9}
  - {map: litebird_11.fits, frequency_GHz: 195, noise_uK_arcmin: 5.85, fwhm_arcmin: 28.0}
  - {map: litebird_12.fits, frequency_GHz: 235, noise_uK_arcmin: 10.79, fwhm_arcmin: 24.7}
  - {map: litebird_13.fits, frequency_GHz: 280, noise_uK_arcmin: 13.8, fwhm_arcmin: 22.5}
  - {map: litebird_14.fits, frequency_GHz: 337, noise_uK_arcmin: 21.95, fwhm_arcmin: 20.9}
  - {map: litebird_15.fits, frequency_GHz: 402, noise_uK_arcmin: 47.45, fwhm_arcmin: 17.9}
