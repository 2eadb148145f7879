likelihood:
  cobaya_eclipse.RLikelihood:
    map: map.fits
    mask: mask.fits
    units: uK
    fwhm_arcmin: 2110
    pixwin: false
    noise_uK_arcmin: 2.5
    fiducial_r: 0.01
    ell_range:
    - 4
    - 8
params:
  r:
    prior:
      min: 0
      max: 1
    ref: 0.02
    proposal: 0.02
sampler:
  mcmc:
    max_samples: 30
    seed: 1
    measure_speeds: false
output: cut
