# r from 15 SIMULATED bands, with dust and synchrotron removed. From the top folder:
#   cobaya-eclipse demo --data-only
#   cobaya-eclipse simulate yaml_examples/foregrounds.yaml --r 0.01 --out eclipse_demo/band.fits
#   cobaya-run yaml_examples/foregrounds.yaml
likelihood:
  cobaya_eclipse.RLikelihood:
    mask: eclipse_demo/space_mask.fits
    fwhm_arcmin: 528
    channels:
      - {map: eclipse_demo/band_1.fits, frequency_GHz: 40, noise_uK_arcmin: 37.42}
      - {map: eclipse_demo/band_2.fits, frequency_GHz: 50, noise_uK_arcmin: 33.46}
      - {map: eclipse_demo/band_3.fits, frequency_GHz: 60, noise_uK_arcmin: 21.31}
      - {map: eclipse_demo/band_4.fits, frequency_GHz: 68, noise_uK_arcmin: 16.87}
      - {map: eclipse_demo/band_5.fits, frequency_GHz: 78, noise_uK_arcmin: 12.07}
      - {map: eclipse_demo/band_6.fits, frequency_GHz: 89, noise_uK_arcmin: 11.3}
      - {map: eclipse_demo/band_7.fits, frequency_GHz: 100, noise_uK_arcmin: 6.56}
      - {map: eclipse_demo/band_8.fits, frequency_GHz: 119, noise_uK_arcmin: 4.58}
      - {map: eclipse_demo/band_9.fits, frequency_GHz: 140, noise_uK_arcmin: 4.79}
      - {map: eclipse_demo/band_10.fits, frequency_GHz: 166, noise_uK_arcmin: 5.57}
      - {map: eclipse_demo/band_11.fits, frequency_GHz: 195, noise_uK_arcmin: 5.85}
      - {map: eclipse_demo/band_12.fits, frequency_GHz: 235, noise_uK_arcmin: 10.79}
      - {map: eclipse_demo/band_13.fits, frequency_GHz: 280, noise_uK_arcmin: 13.8}
      - {map: eclipse_demo/band_14.fits, frequency_GHz: 337, noise_uK_arcmin: 21.95}
      - {map: eclipse_demo/band_15.fits, frequency_GHz: 402, noise_uK_arcmin: 47.45}

params:
  r:
    prior: {min: 0, max: 0.1}
    latex: r

sampler:
  mcmc:
    Rminus1_stop: 0.0001

output: chains/foregrounds
