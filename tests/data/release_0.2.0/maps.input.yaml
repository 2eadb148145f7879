likelihood:
  cobaya_eclipse.RLikelihood:
    fwhm_arcmin: 600.0
    noise_uK_arcmin: 2.5
    pixwin: false
    lmax: 16
    lmax_signal: 20
    fiducial_r: 0.01
    map: map.fits
    mask: mask.fits
    units: uK
    route: iterative
params:
  r:
    prior:
      min: 0
      max: 1
    ref: 0.01
    proposal: 0.006
sampler:
  mcmc:
    max_samples: 30
    seed: 1
    measure_speeds: false
output: maps
