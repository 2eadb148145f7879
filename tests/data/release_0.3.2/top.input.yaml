likelihood:
  cobaya_eclipse.RLikelihood:
    units: uK
    mask: mask.fits
    fwhm_arcmin: 2400.0
    pixwin: false
    noise_uK_arcmin: 4.0
    bins: null
    map: map.fits
    cache: false
    lmax_signal: 10
    lmax: 4
    ell_range:
    - 2
    - 4
params:
  r:
    prior:
      min: 0
      max: 0.5
    ref: 0.05
    proposal: 0.02
sampler:
  mcmc:
    max_samples: 40
    seed: 1
    measure_speeds: false
output: top
