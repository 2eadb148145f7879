# r from the cross-spectra of two maps.
# From the top folder: cobaya-eclipse demo --data-only && cobaya-run yaml_examples/cross.yaml
likelihood:
  cobaya_eclipse.RLikelihood: !defaults [../likelihoods/space, ../likelihoods/cross]

params:
  r:
    prior: {min: 0, max: 0.1}
    ref: 0.01
    proposal: 0.002
    latex: r

sampler:
  mcmc:
    seed: 1
    learn_every: 500d

output: chains/cross
