# r from the cross-spectra of two maps.
# From the top folder: cobaya-eclipse demo --data-only && cobaya-run yaml_examples/cross.yaml
likelihood:
  cobaya_eclipse.RLikelihood: !defaults [../likelihoods/space, ../likelihoods/cross]

params:
  r:
    prior: {min: 0, max: 0.1}
    latex: r

sampler:
  mcmc:
    Rminus1_stop: 0.0001

output: chains/cross
