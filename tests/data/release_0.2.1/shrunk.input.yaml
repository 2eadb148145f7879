likelihood:
  cobaya_eclipse.RLikelihood:
    mask: mask.fits
    fwhm_arcmin: 2110
    pixwin: false
    noise_uK_arcmin: 4
    lmax_signal: 12
    fiducial_r: 0.02
    cache: false
    map: a.fits
    noise_simulations: noise.fits
    shrinkage: 0.5
    bins: 4
params:
  r:
    prior:
      min: 0
      max: 0.5
    ref: 0.02
    proposal: 0.01
sampler:
  mcmc:
    max_samples: 30
    seed: 1
    measure_speeds: false
output: shrunk
