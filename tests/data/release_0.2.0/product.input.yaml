likelihood:
  cobaya_eclipse.RLikelihood:
    product: iterative.npz
params:
  r:
    prior:
      min: 0
      max: 1
    ref: 0.003
    proposal: 0.004
sampler:
  mcmc:
    max_samples: 30
    seed: 1
    measure_speeds: false
output: product
