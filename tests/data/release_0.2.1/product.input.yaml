likelihood:
  cobaya_eclipse.RLikelihood:
    product: product.npz
    cache: false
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
output: product
