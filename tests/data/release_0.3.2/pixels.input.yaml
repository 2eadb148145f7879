likelihood:
  cobaya_eclipse.RLikelihood:
    units: uK
    mask: mask.fits
    fwhm_arcmin: 2400.0
    pixwin: false
    noise_uK_arcmin: 4.0
    fiducial_r: 0.02
    bins: 4
    map: map.fits
    cache: false
    form: exact
    lmax_signal: 16
params:
  r:
    prior:
      min: 0
      max: 0.3
    proposal: 0.01
    ref: 0.02
  calibration:
    prior:
      min: 0.8
      max: 1.2
    proposal: 0.02
sampler:
  mcmc:
    max_samples: 8
    seed: 1
    measure_speeds: false
output: pixels
