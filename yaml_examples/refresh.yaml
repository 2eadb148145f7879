# r after a refresh of the fiducial, which starts at r = 0.
# From the top folder: cobaya-eclipse demo --data-only && cobaya-run yaml_examples/refresh.yaml
likelihood:
  cobaya_eclipse.RLikelihood: !defaults [../likelihoods/space, ../likelihoods/refresh]

params:
  r:
    prior: {min: 0, max: 0.1}
    latex: r

sampler:
  mcmc:
    Rminus1_stop: 0.0001

output: chains/refresh
